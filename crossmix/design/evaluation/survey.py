"""What one pass learns of every variable: its range, or its levels. Surveys of parts add up."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.evaluation.labels import (
    GrowingLevels,
    Labels,
    count_codes,
    interact,
    match,
    sort_order,
)
from crossmix.design.evaluation.values import GROUP, RESPONSE, Key
from crossmix.design.evaluation.variables import Batch
from crossmix.exceptions import DataError
from crossmix.formula.parser import plain_name
from crossmix.runtime.arrays import Array

_BULK_DEVIATIONS = 2  # Most values lie within this many standard deviations of their mean.


@dataclass
class NumberRange:
    """The least and greatest value in each column of a numeric variable, and perhaps its
    moments."""

    low: Array  # (columns,)
    high: Array
    count: int = 0  # Zero where the mean and the squares about it were not wanted.
    mean: Any = 0.0
    squares: Any = 0.0

    @classmethod
    def of(cls, value: Array, with_moments: bool) -> "NumberRange":
        """Return the range of these values, with their mean and squares about it if asked."""
        columns = value.reshape(len(value), -1)
        low, high = (np.array(end(axis=0), float, ndmin=1) for end in (value.min, value.max))
        if not with_moments:
            return cls(low, high)
        shifted = columns - low
        with np.errstate(over="ignore"):  # Numbers that large are refused later, by name.
            return cls(
                low, high, len(value), low + shifted.mean(axis=0), len(value) * shifted.var(axis=0)
            )

    def merge(self, other: "NumberRange") -> None:
        """Update this range and its moments in place, to cover another part's rows too."""
        self.low, self.high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        if other.count:
            gap, share = other.mean - self.mean, other.count / (self.count + other.count)
            self.squares = self.squares + other.squares + gap**2 * self.count * share
            self.mean, self.count = self.mean + gap * share, self.count + other.count

    @property
    def bulk(self) -> tuple[Array, Array]:
        """The mean plus and minus two standard deviations if known, and otherwise the range."""
        if not self.count:
            return self.low, self.high
        reach = _BULK_DEVIATIONS * np.sqrt(self.squares / self.count)
        return self.mean - reach, self.mean + reach


class LevelCounts:
    """The levels of a variable, with the number of rows in each if ``counted``, or else zeros.

    ``ranking`` has the user's ordered categories, unused ones included, if all parts agree on them.
    """

    def __init__(self, name: str, labels: Labels, counted: bool) -> None:
        self._growing = GrowingLevels(name, labels.levels)
        self._declared = labels.declared
        self.ranking = labels.declared if labels.is_ordered else None
        self._merged = False
        self.contrast: Any = labels.contrast
        size = len(labels.levels)
        self.counts = count_codes(labels.codes, size) if counted else np.zeros(size, int)

    def merge(self, other: "LevelCounts") -> None:
        """Add another part's levels and counts to these, in place."""
        self._growing = copy(self._growing)  # Like ``counts``, it may be shared with a copy.
        positions = self._growing.include(other._growing.levels)
        self.counts = np.pad(self.counts, (0, len(self._growing.levels) - len(self.counts)))
        self.counts[positions] += other.counts
        if self._declared is not None and not self._declared.equals(other._declared):
            self._declared = None
        if self._declared is None or other.ranking is None:
            self.ranking = None
        self._merged = True

    @property
    def levels(self) -> pd.Index:
        """The levels, in the order that the user declared or else sorted. Reading this also puts
        ``counts`` in that order."""
        levels = self._growing.levels
        if self._merged or self._declared is not None:
            declared = self._declared
            order = sort_order(levels) if declared is None else np.argsort(match(declared, levels))
            if (np.diff(order) < 0).any():
                self._growing.levels, self.counts = levels.take(order), self.counts[order]
            self._merged, self._declared = False, None
        return self._growing.levels


@dataclass
class Survey:
    """What some rows showed: how many were used or dropped, and each variable's range or levels.

    The surveys of parts are added with ``+=``.
    """

    length: int = 0
    incomplete: int = 0  # The rows dropped for a missing value.
    weightless: int = 0  # The rows dropped for having no weight or no trials.
    variables: dict[Key, NumberRange | LevelCounts] = field(default_factory=dict)
    whole_column: list[str] = field(default_factory=list)  # The terms that read other rows.

    def __iadd__(self, other: "Survey") -> "Survey":
        self.length += other.length
        self.incomplete += other.incomplete
        self.weightless += other.weightless
        self.whole_column = list(dict.fromkeys(self.whole_column + other.whole_column))
        for key, theirs in other.variables.items():
            if key not in self.variables:  # A copy, or the next merge would change ``other``.
                self.variables[key] = copy(theirs)
                continue
            ours: Any = self.variables[key]
            if isinstance(ours, NumberRange) != isinstance(theirs, NumberRange):
                raise DataError(
                    f"{key[1]!r} is numbers in one part of the data and labels in another. "
                    "Store it with one type."
                )
            ours.merge(theirs)
        return self


def with_groups(batch: Batch, groupings: dict[str, tuple[str, ...]]) -> Batch:
    """Return the batch with its grouping variables replaced by the factors that they form, keyed by
    the group's name."""
    values: dict[Key, Any] = {key: v for key, v in batch.values.items() if key[0] != GROUP}
    for name, codes in groupings.items() if batch.length else ():
        parts: list[Any] = [batch.values[GROUP, code] for code in codes]
        values[GROUP, name] = interact(parts, [plain_name(code) for code in codes])
    return Batch(values, batch.kept, batch.length, batch.incomplete, batch.weightless)


def survey_batch(batch: Batch, slopes: set[str]) -> Survey:
    """Return the survey of one batch. Random ``slopes`` get their moments too, and are scaled by
    those, since an outlier would set their range."""
    survey = Survey(batch.length, batch.incomplete, batch.weightless)
    for key, value in batch.values.items():
        if isinstance(value, Labels):
            survey.variables[key] = LevelCounts(key[1], value, counted=key[0] in (GROUP, RESPONSE))
        else:
            survey.variables[key] = NumberRange.of(value, with_moments=key[1] in slopes)
    return survey
