"""Reading a response of ordered categories: whole numbers, or labels that the user has ordered."""

import numpy as np
import pandas as pd

from crossmix.design.evaluation.labels import label_kinds, match
from crossmix.design.evaluation.survey import LevelCounts
from crossmix.exceptions import DataError, DataWarning, warn
from crossmix.formula.parser import plain_name
from crossmix.formula.scanner import quote
from crossmix.runtime.arrays import Array

MAX_CATEGORIES = 101  # A scale from 0 to 100. Each has a threshold, whose error takes a few passes.
_SHOWN = 8  # A message lists at most this many labels, to stay short.


def _shown(labels: pd.Index | Array) -> str:
    """Return the first labels as text for a message."""
    return ", ".join(map(repr, labels[:_SHOWN].tolist())) + ", ..." * (len(labels) > _SHOWN)


def _are_numbers(levels: pd.Index) -> bool:
    return label_kinds(levels) == ("numbers",)


def places_in_order(levels: pd.Index, ranking: pd.Index | None) -> Array | None:
    """Return where labels lie on a scale, or None if they have no order. Numbers and dates have
    their own distances. Ordered labels are one apart, counting those that do not occur."""
    if levels.dtype == object and levels.inferred_type in ("date", "datetime"):
        levels = pd.to_datetime(levels, utc=True)
    if isinstance(levels, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex):
        return (levels.asi8 - levels.asi8.min()).astype(float)
    if _are_numbers(levels) and (ranking is None or levels.is_monotonic_increasing):
        is_whole = levels.dtype.kind in "iu"  # Large ones lose digits as floats.
        return (levels - levels.min() if is_whole else levels).to_numpy(float)
    return None if ranking is None else match(ranking, levels).astype(float)


def check_categories(code: str, levels: pd.Index, is_ordered: bool) -> None:
    """Raise a ``DataError`` unless these labels of the response are few, and have an order."""
    name = plain_name(code)
    column = name if name.isidentifier() or name != code else "y"  # Not the code of an expression.
    term = column if column.isidentifier() else quote(column)
    how = f"data[{column!r}] = pd.Categorical(data[{column!r}], categories=[...], ordered=True)"
    if not is_ordered and not _are_numbers(levels):
        raise DataError(
            f"The response {name!r} holds labels with no order ({_shown(levels)}). List them from "
            f"lowest to highest, as in {how}, or in the formula as C({term}, levels=[...]). Data "
            "in several parts need the same categories in each."
        )
    if not is_ordered and len(fractions := levels[levels.to_numpy(float) % 1 != 0]):
        raise DataError(
            f"The response {name!r} holds {fractions.tolist()[0]!r}, and ordinal categories are "
            f"whole numbers or ordered labels. For half points, write I(2 * {code}), or use {how}. "
            "For a measurement, use crossmix.gls."
        )
    if len(levels) > MAX_CATEGORIES:
        raise DataError(
            f"The response {name!r} has at least {len(levels):,} categories, and the limit is "
            f"{MAX_CATEGORIES}. Merge some, or use crossmix.gls, or for counts "
            "family='negative_binomial'."
        )


def ordered_categories(code: str, seen: LevelCounts) -> tuple[pd.Index, Array, Array]:
    """Return the categories that occur, from lowest to highest, with their scores and their numbers
    of rows. Warn of any that does not occur."""
    levels, counts, ranking = seen.levels, seen.counts, seen.ranking
    check_categories(code, levels, ranking is not None)
    if ranking is None:  # Numbers have their own order, whatever a categorical's is.
        order = np.argsort(levels.to_numpy(float))
        levels, counts = levels.take(order), counts[order]
        whole = levels.to_numpy(float).astype(np.int64)
        step = int(np.gcd.reduce(np.diff(whole)))
        unused = np.setdiff1d(range(whole[0], whole[-1], step)[: 2 * MAX_CATEGORIES], whole)
        scores = levels.to_numpy(float)
    else:
        unused, scores = ranking[match(levels, ranking) < 0], 1.0 + match(ranking, levels)
        if _are_numbers(levels) and levels.is_monotonic_increasing:
            scores = levels.to_numpy(float)
    if len(unused):
        warn(
            f"No row of {plain_name(code)!r} is in the categor{'ies' if len(unused) > 1 else 'y'} "
            f"{_shown(unused)}. An unused category has no threshold, so it is dropped, and is "
            "never predicted.",
            DataWarning,
        )
    return levels, scores, counts
