"""A model matrix as sparse raw columns times a small matrix.

patsy names the columns and chooses the contrasts, but sees only the distinct levels.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from crossmix.design.evaluation.contrasts import Contrast
from crossmix.design.rows import CONSTANT, FIRST_DENSE, RawRows
from crossmix.exceptions import DataError, FormulaError, TooLargeError
from crossmix.formula.parser import Terms
from crossmix.runtime.arrays import FEW_ROWS, Array
from crossmix.runtime.caching import cached_property

MAX_COLUMNS = 4_000  # This bounds the columns before contrasts, whose cross-products are dense.
# A predictor is centred if its middle is more than this many times its range from zero, since its
# cross-products would then lose digits.
_FAR_FROM_ZERO = 2
_SIZES_IN_RANGE = 4  # A range of two standard deviations each way is this many typical sizes.

# A simulation fits one model many times, so this many codings are kept, if no factor in them has
# more than these levels.
_MOST_REMEMBERED, _REMEMBERED_LEVELS = 256, 50
_remembered: dict[Any, tuple["Subterm", ...]] = {}

# Numeric columns to multiply, each given as a variable and the number of its column.
Numbers = tuple[tuple[str, int], ...]
# A slot is such a product with some factors. It has a raw column for each combination of levels.
Slot = tuple[Numbers, tuple[str, ...]]


@dataclass(frozen=True)
class Numeric:
    """A numeric predictor, described by the range in which most of its values lie. The range serves
    only to centre and scale them."""

    low: Array  # (columns,)
    high: Array


@dataclass(frozen=True)
class Categorical:
    """A categorical predictor: its levels in order, and any contrast that ``C()`` asked for."""

    levels: pd.Index
    contrast: Contrast | None = None
    times: Array | None = None  # Each level's place on a scale, if the levels have an order.


Predictors = Mapping[str, Numeric | Categorical]


@dataclass(frozen=True)
class Subterm:
    """Adjacent columns of the model matrix that come from one term. They are the products of these
    variables' columns, with the first varying fastest."""

    term: tuple[str, ...]
    variables: tuple[str, ...]
    contrasts: dict[str, Array]
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _StandIn:
    """What patsy calls a factor, with a variable's name and type but no data."""

    code: str
    predictor: Numeric | Categorical
    origin: None = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if isinstance(self.predictor, Numeric):
            return np.zeros((1, len(self.predictor.low)))
        levels, contrast = self.predictor.levels, self.predictor.contrast
        chosen = None if contrast is None else contrast.for_levels(self.code, levels)
        return patsy.builtins.C([], chosen, list(levels))


def choose_subterms(terms: Terms, predictors: Predictors) -> tuple[Subterm, ...]:
    """Return the model matrix's subterms, with the order, contrasts and names that patsy gives."""
    _check_size(terms, predictors)
    key = terms, tuple(_signature(predictors[code]) for term in terms for code in term)
    if None in key[1]:
        return _ask_patsy(terms, predictors)
    if (found := _remembered.get(key)) is None:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        found = _remembered[key] = _ask_patsy(terms, predictors)
    return found


def _signature(predictor: Numeric | Categorical) -> Any:
    """Return all that patsy's coding of a predictor depends on, or None if that is too much."""
    if isinstance(predictor, Numeric):
        return len(predictor.low)
    is_plain = predictor.contrast is None and len(predictor.levels) <= _REMEMBERED_LEVELS
    return tuple((type(level), repr(level)) for level in predictor.levels) if is_plain else None


def _ask_patsy(terms: Terms, predictors: Predictors) -> tuple[Subterm, ...]:
    """Do the work of ``choose_subterms``."""
    stand_ins = {code: _StandIn(code, predictors[code]) for term in terms for code in term}
    termlist = [patsy.Term([stand_ins[code] for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except (DataError, FormulaError):
        raise
    except (
        patsy.PatsyError,
        IndexError,
        ValueError,
        TypeError,
        AttributeError,
        AssertionError,
    ) as error:
        factors = [c for c in stand_ins if isinstance(predictors[c], Categorical)]
        raise FormulaError(f"Cannot code the contrasts of {', '.join(factors)}: {error}") from None
    names = iter(info.column_names)
    subterms = []
    for term, codings in info.term_codings.items():
        for coding in codings:
            contrasts = {f.code: c.matrix for f, c in coding.contrast_matrices.items()}
            for code, matrix in contrasts.items():
                if len(matrix) != size_of(predictors[code]):
                    raise FormulaError(f"The contrast of {code!r} needs one row for each level.")
            subterms.append(
                Subterm(
                    tuple(factor.code for factor in term.factors),
                    tuple(factor.code for factor in coding.factors),
                    contrasts,
                    tuple(itertools.islice(names, coding.num_columns)),
                )
            )
    return tuple(subterms)


def size_of(predictor: Numeric | Categorical) -> int:
    """Return a numeric predictor's number of columns, or a categorical one's number of levels."""
    return len(predictor.low if isinstance(predictor, Numeric) else predictor.levels)


def _check_size(terms: Terms, predictors: Predictors) -> None:
    """Refuse terms that would have more than ``MAX_COLUMNS`` columns before contrasts."""
    sizes = {term: math.prod(size_of(predictors[code]) for code in term) for term in terms}
    if sum(sizes.values()) > MAX_COLUMNS:
        largest = max(sizes, key=sizes.__getitem__)
        raise TooLargeError(
            f"{':'.join(largest)!r} would make {sizes[largest]:,} columns, and the limit for all "
            f"terms together is {MAX_COLUMNS:,}. Make a factor with many levels a random term, as "
            "in (1|factor); if it should be a number, convert it with pandas.to_numeric."
        )


@dataclass(frozen=True)
class Coding:
    """Makes a model matrix from predictors: ``coding.raw_rows(...) @ coding.matrix()`` is patsy's.

    A number far from zero, such as a timestamp, enters the raw columns less its centre, and
    the centre goes into the small matrix: cross-products then keep their digits.
    """

    subterms: tuple[Subterm, ...]
    predictors: Predictors
    centre_all: bool = False  # Otherwise numbers near zero are left as they are.

    @property
    def names(self) -> list[str]:
        """The names of the model matrix's columns."""
        return [name for subterm in self.subterms for name in subterm.names]

    @cached_property
    def _centres(self) -> dict[str, Array]:
        """The number subtracted from each column of each numeric predictor, which may be zero."""
        centres = {}
        for code, predictor in self.predictors.items():
            if isinstance(predictor, Numeric):
                middle = predictor.low / 2 + predictor.high / 2
                far = np.abs(middle) > _FAR_FROM_ZERO * (predictor.high - predictor.low)
                centres[code] = np.where(far | self.centre_all, middle, 0.0)
        return centres

    @cached_property
    def _pieces(self) -> list[tuple[Slot, float, Array, Array, bool]]:
        return list(self._find_pieces())

    def _find_pieces(self) -> Iterator[tuple[Slot, float, Array, Array, bool]]:
        """Yield each slot's part in some columns of the model matrix.

        A piece is the slot, a multiplier, a contrast, the columns, and whether the part is the
        product itself and not a by-product of centring. With x = (x - c) + c, the column x has the
        product x - c, and the by-product c times the constant.
        """
        first = 0
        for subterm in self.subterms:
            factors = sorted(subterm.contrasts)
            numeric = sorted(set(subterm.variables) - set(factors))
            if not subterm.variables:
                yield ((), ()), 1.0, np.ones((1, 1)), np.array([first]), True
                first += 1
                continue
            sizes = [
                subterm.contrasts[code].shape[1]
                if code in factors
                else size_of(self.predictors[code])
                for code in subterm.variables
            ]
            columns = (first + np.arange(len(subterm.names))).reshape(sizes, order="F")
            columns = columns.transpose([subterm.variables.index(c) for c in numeric + factors])
            contrast: Array = np.ones((1, 1))
            for code in factors:
                contrast = np.kron(contrast, subterm.contrasts[code])
            for choice in itertools.product(*map(range, columns.shape[: len(numeric)])):
                numbers = tuple(zip(numeric, choice, strict=True))
                shifted = [number for number in numbers if self._centres[number[0]][number[1]]]
                for count in range(len(shifted) + 1):
                    for out in itertools.combinations(shifted, count):
                        slot = (tuple(n for n in numbers if n not in out), tuple(factors))
                        multiplier = math.prod(self._centres[code][column] for code, column in out)
                        yield slot, multiplier, contrast, columns[choice].ravel(), count == 0
            first += len(subterm.names)

    @cached_property
    def slots(self) -> dict[Slot, slice]:
        """The raw columns of each slot. Slots without a factor, which are dense, come first."""
        found = dict.fromkeys(slot for slot, *_ in self._pieces if slot != ((), ()))
        slots: dict[Slot, slice] = {((), ()): slice(CONSTANT, CONSTANT + 1)}
        start = FIRST_DENSE
        for slot in sorted(found, key=lambda slot: bool(slot[1])):
            size = math.prod(size_of(self.predictors[code]) for code in slot[1])
            slots[slot], start = slice(start, start + size), start + size
        return slots

    @property
    def raw_width(self) -> int:
        """The number of raw columns, including those of the constant and the response."""
        return max(FIRST_DENSE, *(span.stop for span in self.slots.values()))

    @property
    def dense_width(self) -> int:
        """The number of raw columns that belong to no factor, as ``raw_width`` counts them."""
        return FIRST_DENSE + sum(bool(numbers) and not factors for numbers, factors in self.slots)

    def matrix(self, with_centres: bool = True) -> Array:
        """Return the (raw columns, model columns) matrix that takes raw rows to the model matrix.
        Without centres, it gives the model matrix of the centred numbers."""
        out = np.zeros((self.raw_width, len(self.names)))
        for slot, multiplier, contrast, columns, is_product in self._pieces:
            if is_product or with_centres:
                out[self.slots[slot], columns] += multiplier * contrast
        return out

    def typical_sizes(self) -> Array:
        """Return a rough size of the values in each centred raw column."""
        sizes = np.ones(self.raw_width)
        for (numbers, _), span in self.slots.items():
            for code, column in numbers:
                predictor: Any = self.predictors[code]
                spread = predictor.high[column] - predictor.low[column]
                sizes[span] *= spread / _SIZES_IN_RANGE or 1.0
        return sizes

    def raw_rows(self, values: Mapping[str, Array], length: int) -> RawRows:
        """Return the raw columns, given each predictor's numbers or the codes of its levels."""
        dense = [slot for slot in self.slots if slot[0] and not slot[1]]
        sparse = [slot for slot in self.slots if slot[1]]
        valued = any(numbers for numbers, _ in sparse)
        is_narrow = length > FEW_ROWS and all(self._is_narrow(each, values) for each, _ in dense)
        rows = RawRows(
            np.empty((len(dense), length), np.float32 if dense and is_narrow else float),
            np.empty((length, len(sparse)), np.int32),
            np.ones((length if valued else 0, len(sparse))),
        )
        for position, (numbers, _) in enumerate(dense):
            self._multiply(numbers, values, rows.dense[position])
        for position, (numbers, factors) in enumerate(sparse):
            cell = values[factors[0]].astype(np.int32, copy=False)
            for code in factors[1:]:
                cell = cell * size_of(self.predictors[code]) + values[code]
            np.add(cell, self.slots[numbers, factors].start, out=rows.index[:, position])
            if numbers:
                self._multiply(numbers, values, rows.value[:, position])
        return rows

    def _is_narrow(self, numbers: Numbers, values: Mapping[str, Array]) -> bool:
        """Say whether single precision holds a product of centred numeric columns exactly."""
        (code, column), *others = numbers
        is_plain = not others and not self._centres[code][column]
        return is_plain and np.can_cast(values[code].dtype, np.float32)

    def _multiply(self, numbers: Numbers, values: Mapping[str, Array], out: Array) -> None:
        """Write the product of these centred numeric columns into ``out``."""
        for position, (code, column) in enumerate(numbers):
            number = values[code] if values[code].ndim == 1 else values[code][:, column]
            if centre := self._centres[code][column]:
                number = np.subtract(number, centre, dtype=float)
            if position:
                out *= number
            else:
                out[:] = number
