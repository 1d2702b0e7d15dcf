"""Reading a response as numbers or as labels, within what its family allows."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from crossmix.design.categories import check_categories, ordered_categories
from crossmix.design.evaluation.labels import Labels
from crossmix.design.evaluation.survey import LevelCounts, NumberRange
from crossmix.design.evaluation.values import Values
from crossmix.exceptions import DataError
from crossmix.formula.parser import is_counts_code, plain_name
from crossmix.runtime.arrays import Array
from crossmix.sources.columns import first_non_number

# Error messages use this to say what a binary response may be.
BINARY_FORMS = (
    "A binary response is 0/1, Boolean, two labels, cbind(successes, failures), or a proportion "
    "with its trials as weights=."
)
_LABELS_SHOWN = 5  # A message lists at most this many labels, to stay short.


class ResponseRules(Protocol):
    """As much of a family as reading a response needs. ``families.family.Family`` has the rest."""

    name: str
    takes_trials: bool
    has_residual_variance: bool
    is_ordered: bool

    def check_numbers(self, code: str, values: Array) -> None:
        """Raise a ``DataError`` if some of these values are impossible."""

    def with_categories(self, scores: Array, counts: Array) -> "ResponseRules":
        """Return the family for ordered categories with these scores and numbers of rows."""


@dataclass(frozen=True)
class Response:
    """A model's response: its code in the formula, its family, and its labels if it has any."""

    code: str
    family: ResponseRules
    levels: pd.Index | None  # When it is labels: failure and success, or the categories in order.

    @property
    def has_trials(self) -> bool:
        """Whether it is given as successes and failures."""
        return self.family.takes_trials and is_counts_code(self.code)


def check_values(code: str, family: ResponseRules, value: Values) -> None:
    """Raise a ``DataError`` for whatever one batch of the response shows to be wrong."""
    if isinstance(value, Labels):
        if family.is_ordered:
            check_categories(code, value.levels, value.is_ordered)
        elif not family.takes_trials:
            raise DataError(
                f"The response {code!r} is not numeric: it holds {first_non_number(value.levels)!r}"
                ". Convert it with pandas.to_numeric, or read it with read_csv's decimal, "
                "thousands and na_values. For two labels, use crossmix.logit, and for "
                "ordered ones, crossmix.ordinal."
            )
        return
    if value.ndim == 2 and not (family.takes_trials and is_counts_code(code)):
        raise DataError(
            f"The response {code!r} has {value.shape[1]} columns. Fit one response at a time; "
            "cbind(successes, failures) is for the binomial family."
        )
    family.check_numbers(code, value)


def make_response(code: str, family: ResponseRules, seen: NumberRange | LevelCounts) -> Response:
    """Describe a response from what the survey saw of it. A constant one is refused."""
    if isinstance(seen, LevelCounts) and family.is_ordered:
        if len(seen.levels) > 1:
            levels, scores, counts = ordered_categories(code, seen)
            return Response(code, family.with_categories(scores, counts), levels)
    elif isinstance(seen, LevelCounts):
        if len(seen.levels) > 2:
            shown = ", ".join(map(repr, seen.levels[:_LABELS_SHOWN]))
            raise DataError(
                f"The response {code!r} has {len(seen.levels):,} labels ({shown}). {BINARY_FORMS} "
                f"Say what success is, as in I({code} == {seen.levels[-1]!r}). For ordered "
                "labels, use crossmix.ordinal."
            )
        if len(seen.levels) == 2:
            return Response(code, family, seen.levels)
    elif (seen.low < seen.high).any() and (len(seen.high) == 1 or seen.high.all()):
        return Response(code, family, None)
    raise constant_response(code)


def constant_response(code: str) -> DataError:
    """Return the error for a response that does not vary."""
    return DataError(
        f"The response {plain_name(code)!r} is constant on the rows used, so there is nothing "
        "to fit. Check the column and the selection of rows."
    )


def code_response(value: Array) -> tuple[Array, Array]:
    """Return the response as floats, and the trials. Binomial counts become a proportion, and any
    other response has an empty array of trials."""
    if value.ndim == 1:
        return value.astype(float, copy=False), np.empty(0)
    trials = value.sum(axis=1)
    return value[:, 0] / trials, trials
