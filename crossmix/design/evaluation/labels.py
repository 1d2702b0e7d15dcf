"""Turning labels into integer codes: within a batch, across batches, and for new data."""

import threading
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from patsy.util import SortAnythingKey

from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array, chunks
from crossmix.runtime.reduce import total
from crossmix.runtime.threads import hold_during_forks, ordered_map
from crossmix.sources.columns import EXACT_IN_FLOATS

_INDEX_LOCK = threading.Lock()  # pandas builds an index's hash table lazily, and not safely.
hold_during_forks(_INDEX_LOCK)

# Integers are coded by a table if their range is at most this many times the rows. A wider range
# is hashed, so that the table's memory stays in proportion to the data.
_TABLE_ENTRIES_PER_ROW = 8
_COUNTED_PARTS = 16  # The most parts in which a column is counted, since each has all the levels.
_RUN_ROWS = 131_072  # The rows that one thread codes at once, with temporary arrays in its cache.


@dataclass(frozen=True)
class Labels:
    """A column as ``levels[codes]``. A missing value has the code -1."""

    codes: Array
    levels: pd.Index
    declared: pd.Index | None = None  # The user's own order, unused levels included.
    contrast: Any = None
    is_ordered: bool = False  # Whether the user said that the declared order is a ranking.

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Array) -> "Labels":
        kept = _compact(self.codes[rows], self.levels)
        return replace(self, codes=kept.codes, levels=kept.levels)


def factorize(column: pd.Series) -> Labels:
    """Return a column as codes of the levels that occur. Those are in a categorical's order, and
    otherwise sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = _compact(column.array.codes, column.dtype.categories)
        return replace(
            used, declared=column.dtype.categories, is_ordered=bool(column.dtype.ordered)
        )
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return _factorize_integers(column.to_numpy())
    if column.dtype == object or getattr(column.dtype, "storage", None) == "python":
        # pandas cuts each label at its first NUL if all are text, so one that is not is added.
        codes, uniques = pd.factorize(np.append(column.to_numpy(object), np.array([None])))
        levels = pd.Index(uniques, column.dtype, tupleize_cols=False)
        order = sort_order(levels)
        return Labels(_renumber(codes[:-1], order, len(order)), levels.take(order))
    if isinstance(column.dtype, pd.StringDtype):  # Text always sorts, and one index is made.
        codes, texts = column.array.factorize()
        order = texts.argsort()
        return Labels(_renumber(codes, order, len(order)), pd.Index(texts.take(order), copy=False))
    codes, uniques = pd.factorize(column)
    order = sort_order(uniques)
    return Labels(_renumber(codes, order, len(order)), uniques.take(order))


def _factorize_integers(values: Array) -> Labels:
    if values.dtype.kind == "b":
        return _compact(values.view(np.int8), pd.Index([False, True]))
    parts = list(chunks(len(values), _RUN_ROWS))
    ends = list(ordered_map(lambda part: (int(values[part].min()), int(values[part].max())), parts))
    low, high = (min(ends)[0], max(end for _, end in ends)) if ends else (0, 0)
    if high - low > _TABLE_ENTRIES_PER_ROW * len(values) or high >= 2**63:
        codes, uniques = pd.factorize(values, sort=True)
        return Labels(codes.astype(np.int32), pd.Index(uniques))

    # A table indexed by the label itself is several times as fast as hashing.
    def offsets(part: slice) -> Array:
        return np.subtract(values[part], low, dtype=np.int64, casting="unsafe")

    seen, codes = np.zeros(high - low + 1, bool), np.empty(len(values), np.int32)
    list(ordered_map(lambda part: seen.__setitem__(offsets(part), True), parts))
    used = np.flatnonzero(seen)
    table = _positions(used, len(seen))
    list(ordered_map(lambda part: table.take(offsets(part), out=codes[part], mode="clip"), parts))
    return Labels(codes, pd.Index((used + low).astype(values.dtype), copy=False))


def _positions(chosen: Array, size: int) -> Array:
    """Return a table of each of ``size`` codes' position in ``chosen``, or -1."""
    table = np.full(size + 1, -1, np.int32)  # The last entry keeps -1 as it is.
    table[chosen] = np.arange(len(chosen), dtype=np.int32)
    return table


def _renumber(codes: Array, chosen: Array, size: int) -> Array:
    """Return each code's position in ``chosen``, or -1. There are ``size`` possible codes."""
    return _positions(chosen, size).take(codes)


def _compact(codes: Array, levels: pd.Index) -> Labels:
    """Return the labels without the levels that do not occur."""
    seen = np.zeros(len(levels) + 1, bool)
    for part in chunks(len(codes), _RUN_ROWS):
        seen[codes[part]] = True
        if len(levels) < _RUN_ROWS and seen[:-1].all():
            break
    used = np.flatnonzero(seen[:-1])
    if len(used) == len(levels):
        return Labels(codes.copy(), levels)
    return Labels(_renumber(codes, used, len(levels)), levels.take(used))


def count_codes(codes: Array, size: int) -> Array:
    """Return how often each of ``size`` codes occurs."""
    parts = list(chunks(len(codes), max(_RUN_ROWS, size, len(codes) // _COUNTED_PARTS + 1)))
    counts = ordered_map(lambda part: np.bincount(codes[part], minlength=size), parts)
    return total(counts) if parts else np.zeros(size, np.intp)


def sort_order(levels: pd.Index) -> Array:
    """Return the positions that sort the levels, even if their types are mixed."""
    try:
        return levels.argsort()
    except TypeError:  # Mixed types: sort them as patsy does.
        keys = [SortAnythingKey(level) for level in levels]
        return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def interact(factors: list[Labels], names: list[str]) -> Labels:
    """Return the factor whose levels are the combinations of these factors' levels. Only those that
    occur are formed, never all that could."""
    codes = factors[0].codes
    if len(factors) == 1:
        return factors[0]
    for factor in factors[1:]:
        combined = _factorize_integers(codes.astype(np.int64) * len(factor.levels) + factor.codes)
        codes = combined.codes
    example = np.empty(len(combined.levels), np.intp)
    example[codes] = np.arange(len(codes))
    levels = pd.MultiIndex(
        [factor.levels for factor in factors],
        [factor.codes[example] for factor in factors],
        names=names,
        verify_integrity=False,
    )
    return Labels(codes, levels)


def match(levels: pd.Index, labels: pd.Index) -> Array:
    """Return each label's position among the levels, by value, or -1 if it is not there."""
    if isinstance(levels, pd.MultiIndex):
        # Translate each part to the levels' own numbering, then match the numbers.
        parts = zip(levels.levels, labels.levels, labels.codes, strict=True)
        wanted = [match(known, new)[codes] for known, new, codes in parts]
        return pd.MultiIndex.from_arrays(levels.codes).get_indexer(
            pd.MultiIndex.from_arrays(wanted)
        )
    kinds = {levels.dtype.kind, labels.dtype.kind}
    if kinds == {"M", "O"} and {levels.inferred_type, labels.inferred_type} & {"date", "datetime"}:
        levels, labels = pd.DatetimeIndex(levels), pd.DatetimeIndex(labels)
    elif len(kinds) > 1 or levels.dtype == object or labels.dtype == object:
        # Python compares 2**53 + 1 with a float exactly, where pandas would round it.
        ours, theirs = levels.tolist(), labels.tolist()
        if {levels.inferred_type, labels.inferred_type} == {"decimal", "floating"}:
            ours, theirs = _as_written(ours), _as_written(theirs)
        positions = {level: position for position, level in enumerate(ours)}
        return np.array([positions.get(label, -1) for label in theirs], dtype=np.intp)
    elif len(labels) > _RUN_ROWS and (found := _match_by_table(levels, labels)) is not None:
        return found
    with _INDEX_LOCK:
        return levels.get_indexer(labels)


def _match_by_table(levels: pd.Index, labels: pd.Index) -> Array | None:
    """Return ``match`` by a table that the label itself indexes, which needs no hashing and no
    lock. Return None unless both hold integers in a narrow range."""
    if not all(
        isinstance(each.dtype, np.dtype) and each.dtype.kind == "i" for each in (levels, labels)
    ):
        return None
    ours, theirs = (each.to_numpy(np.int64) for each in (levels, labels))
    low, high = int(ours.min(initial=theirs.min())), int(ours.max(initial=theirs.max()))
    if high - low > _TABLE_ENTRIES_PER_ROW * len(theirs):
        return None
    table = np.full(high - low + 1, -1, np.intp)
    table[ours - low] = np.arange(len(ours))
    return table[theirs - low]


def _as_written(numbers: list[Any]) -> list[Any]:
    """Return the numbers with fractional floats as the decimals that they print as. The float 0.1
    stands for the decimal 0.1, though the two are not equal."""
    return [Decimal(str(x)) if isinstance(x, float) and x % 1 else x for x in numbers]


def recode(labels: Labels, levels: pd.Index) -> Array:
    """Return each row's position among ``levels``, or -1 for a label that is not among them."""
    if labels.levels is levels:
        return labels.codes
    return match(levels, labels.levels).astype(np.int32).take(labels.codes)


def label_kinds(levels: pd.Index) -> tuple[str, ...]:
    """Return "text", "numbers" or "dates" for each variable that makes up the labels. Different
    kinds never match."""
    if isinstance(levels, pd.MultiIndex):
        return tuple(label_kinds(part)[0] for part in levels.levels)
    inferred = levels.inferred_type
    if inferred in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
        return ("numbers",)
    return ("dates" if inferred.startswith("date") else "text",)


class GrowingLevels:
    """The levels of a factor, in order of arrival, as batch after batch is seen."""

    def __init__(self, name: str, levels: pd.Index) -> None:
        self.name, self.levels = name, levels

    def include(self, labels: pd.Index) -> Array:
        """Add the labels that are new, and return the positions of all."""
        if len(self.levels) == 0:
            self.levels = labels
            return np.arange(len(labels))
        if len(labels) and label_kinds(labels) != label_kinds(self.levels):
            raise DataError(
                f"The labels of {self.name!r} are {'/'.join(label_kinds(self.levels))} in one "
                f"part of the data and {'/'.join(label_kinds(labels))} in another, such as "
                f"{labels[0]!r}. Read the column with one dtype, for example dtype=str."
            )
        positions = match(self.levels, labels)
        new = np.flatnonzero(positions < 0)
        if len(new):
            positions[new] = len(self.levels) + np.arange(len(new))
            self.levels = _joined(self.levels, labels.take(new))
        return positions


def _joined(first: pd.Index, second: pd.Index) -> pd.Index:
    """Return one index after the other, as objects if floats would round their labels. That can
    happen when one part has integers and another has floats."""
    joined = first.append(second)
    became_floats = first.dtype != second.dtype and joined.dtype.kind == "f"
    if became_floats and np.abs(joined.to_numpy()).max() >= EXACT_IN_FLOATS:
        return pd.Index([*first.tolist(), *second.tolist()], dtype=object)
    return joined
