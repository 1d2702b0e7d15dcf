"""Evaluating a formula's variables on a frame, and dropping the rows that lack one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.evaluation.labels import Labels
from crossmix.design.evaluation.term_rows import taken, term_value, transform_arguments
from crossmix.design.evaluation.values import (
    GROUP,
    RESPONSE,
    WEIGHT,
    Key,
    Values,
    interpret,
    undefined_rows,
)
from crossmix.exceptions import DataError
from crossmix.formula.expression import Expression
from crossmix.formula.parser import is_counts_code
from crossmix.runtime.arrays import Array
from crossmix.sources.columns import is_missing, plain


@dataclass(frozen=True)
class Batch:
    """The variables' values on the usable rows of one frame."""

    values: dict[Key, Values]
    kept: Array | None  # Their positions in the frame, or None for all.
    length: int
    incomplete: int  # The rows dropped for a missing value.
    weightless: int  # The rows dropped for having no weight or no trials.


@dataclass(frozen=True)
class Variables:
    """Every expression of a model, by role."""

    expressions: dict[Key, Expression]
    categorical: frozenset[Key] = frozenset()  # Read as labels, whatever their dtype.
    missing: str = "drop"

    @property
    def columns(self) -> list[str]:
        """The data's columns that any of the expressions reads."""
        used = (name for each in self.expressions.values() for name in each.columns)
        return list(dict.fromkeys(used))

    def only(self, keys: Iterable[Key]) -> "Variables":
        """Return just these variables. They share their expressions with the original."""
        return replace(self, expressions={key: self.expressions[key] for key in keys})

    def learn(self, frames: Callable[[], Iterable[pd.DataFrame]]) -> None:
        """Let the stateful transforms, such as ``center``, learn from every usable row."""
        for which_pass in range(max(each.passes for each in self.expressions.values())):
            seen = False
            for frame in frames():
                batch = self._stateless(frame)
                if batch.length:
                    seen = True
                    for each in self.expressions.values():
                        if which_pass < each.passes:
                            each.memorize(transform_arguments(each, which_pass, frame, batch.kept))
            for expression in self.expressions.values() if seen else ():
                expression.finish(which_pass)

    def evaluate(self, frame: pd.DataFrame) -> Batch:
        """Drop a frame's unusable rows, and return every variable on the others."""
        batch = self._stateless(frame)
        for key, expression in self.expressions.items() if batch.length else ():
            if expression.transforms:
                batch.values[key] = self.value(key, frame, batch.kept)
                if undefined_rows(key[1], batch.values[key]) is not None:
                    raise DataError(
                        f"{key[1]!r} is NaN on some complete rows. Check that its argument "
                        "varies, or compute it as a column."
                    )
        return batch

    def value(self, key: Key, frame: pd.DataFrame, kept: Array | None) -> Values:
        """Return one variable on the ``kept`` rows, which have the columns that it requires."""
        return self._value(key, frame, frame, kept)

    def _value(self, key: Key, frame: pd.DataFrame, columns: Any, kept: Array | None) -> Values:
        """Do the work of ``value``. ``columns`` gives the frame's required columns by name."""
        expression = self.expressions[key]
        as_labels = key[0] == GROUP or key in self.categorical
        if expression.column is not None:
            column = columns[expression.column]
            value = plain(column if kept is None else taken(column, kept), as_labels)
        else:
            value = term_value(expression, frame, kept)
        return interpret(key, value, len(frame) if kept is None else len(kept), as_labels)

    def _stateless(self, frame: pd.DataFrame) -> Batch:
        """Drop the unusable rows, and evaluate whatever has nothing to learn."""
        required = (name for each in self.expressions.values() for name in each.reach.required)
        columns = {name: frame[name] for name in dict.fromkeys(required)}
        kept = self._without({name: is_missing(column) for name, column in columns.items()})
        complete = len(frame) if kept is None else len(kept)
        weightless = 0
        for key in self.expressions:
            counts_rows = key[0] == WEIGHT or (key[0] == RESPONSE and is_counts_code(key[1]))
            if counts_rows and complete > weightless:
                zero = _all_zero(self.value(key, frame, kept))
                if zero is not None:
                    kept = np.flatnonzero(~zero) if kept is None else kept[~zero]
                    weightless += int(zero.sum())
        length = complete - weightless
        values: dict[Key, Values] = {}
        gaps: dict[str, Array | None] = {}
        for key, expression in self.expressions.items() if length else ():
            if not expression.transforms:
                values[key] = self._value(key, frame, columns, kept)
                gaps[key[1]] = undefined_rows(key[1], values[key])
                continue
            found = transform_arguments(expression, 0, frame, kept).values()
            inputs = [each for args, kwargs in found for each in (*args, *kwargs.values())]
            for number, argument in enumerate(inputs):
                if getattr(argument, "shape", ())[:1] == (length,):
                    gaps[key[1] + " " * number] = undefined_rows(key[1], np.asarray(argument))
        if (defined := self._without(gaps)) is not None:
            values = {key: value[defined] for key, value in values.items() if len(defined)}
            kept, length = (defined if kept is None else kept[defined]), len(defined)
        return Batch(values, kept, length, len(frame) - length - weightless, weightless)

    def _without(self, gaps: dict[str, Array | None]) -> Array | None:
        """Return the positions of the rows outside all these gaps, or None if that is every row.
        With ``missing="raise"``, a gap is an error."""
        found = {name: gap for name, gap in gaps.items() if gap is not None}
        if found and self.missing == "raise":
            raise DataError(
                f"There are missing values in {', '.join(map(repr, found))}. Fill them in, or "
                "pass missing='drop' to leave those rows out."
            )
        return np.flatnonzero(~np.logical_or.reduce(list(found.values()))) if found else None


def _all_zero(value: Values) -> Array | None:
    """Return a mask of the rows with a weight of zero, or with neither successes nor failures. It
    is None if there are no such rows."""
    if isinstance(value, Labels):
        return None
    zero = (value.reshape(len(value), -1) == 0).all(axis=1)
    return zero if zero.any() else None
