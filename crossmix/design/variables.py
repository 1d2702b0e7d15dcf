"""Evaluating a formula's variables on a frame, and dropping the rows that lack one."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from crossmix.design.columns import is_missing, plain, widened
from crossmix.design.labels import Labels
from crossmix.design.values import GROUP, RESPONSE, WEIGHT, Key, Values, interpret, undefined_rows
from crossmix.exceptions import DataError
from crossmix.formula.expression import Expression
from crossmix.runtime.arrays import Array


@dataclass(frozen=True)
class Batch:
    """The usable rows of one frame."""

    values: dict[Key, Values]
    kept: Array | None  # Their positions in the frame, or None for all.
    length: int
    incomplete: int
    weightless: int


class _Columns(Mapping[str, pd.Series]):
    """A frame's columns in plain dtypes, each converted when first used."""

    def __init__(self, columns: dict[str, pd.Series], kept: Array | None) -> None:
        self._columns, self._kept = columns, kept
        self._widened: dict[str, pd.Series] = {}

    def narrow(self, name: str, as_labels: bool) -> pd.Series:
        column = self._columns[name]
        values = column.array if self._kept is None else column.array.take(self._kept)
        return plain(pd.Series(values, dtype=column.dtype, name=name, copy=False), as_labels)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._widened:
            self._widened[name] = widened(self.narrow(name, as_labels=False))
        return self._widened[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


@dataclass(frozen=True)
class Variables:
    """Every expression of a model, by role."""

    expressions: dict[Key, Expression]
    categorical: frozenset[Key] = frozenset()  # Read as labels, whatever their dtype.
    missing: str = "drop"

    @property
    def columns(self) -> list[str]:
        used = (name for each in self.expressions.values() for name in each.columns)
        return list(dict.fromkeys(used))

    def only(self, keys: Iterable[Key]) -> "Variables":
        return replace(self, expressions={key: self.expressions[key] for key in keys})

    def learn(self, frames: Callable[[], Iterable[pd.DataFrame]]) -> None:
        """Let stateful transforms see every usable row."""
        for which_pass in range(max(each.passes for each in self.expressions.values())):
            seen = False
            for frame in frames():
                batch = self._stateless(frame)
                if batch.length:
                    seen = True
                    data = _Columns(self._select(frame), batch.kept)
                    for expression in self.expressions.values():
                        expression.memorize(which_pass, data)
            for expression in self.expressions.values() if seen else ():
                expression.finish(which_pass)

    def evaluate(self, frame: pd.DataFrame) -> Batch:
        batch = self._stateless(frame)
        stateful = [key for key, each in self.expressions.items() if each.transforms]
        if batch.length and stateful:
            data = _Columns(self._select(frame), batch.kept)
            for key in stateful:
                batch.values[key] = self._value(key, data, batch.length)
                if undefined_rows(key[1], batch.values[key]) is not None:
                    raise DataError(
                        f"{key[1]!r} is NaN on some complete rows. Check that its argument "
                        "varies, or compute it as a column."
                    )
        return batch

    def whole_column(self, frame: pd.DataFrame, batch: Batch) -> list[str]:
        """The expressions, like ``x - x.mean()``, whose value depends on other rows."""
        computed = [key for key, each in self.expressions.items() if each.column is None]
        if not computed or batch.length < 2:
            return []
        found = []
        picks = np.unique(np.linspace(0, batch.length - 1, 5).astype(np.intp))
        for rows in (picks[1::2], picks[-1:]):
            data = _Columns(self._select(frame), rows if batch.kept is None else batch.kept[rows])
            for key in computed:
                try:
                    same = _agree(self._value(key, data, len(rows)), batch.values[key], rows)
                except ValueError:
                    same = False
                if not same:
                    found.append(key[1])
        return found

    def _select(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        return {name: frame[name] for name in self.columns}

    def _stateless(self, frame: pd.DataFrame) -> Batch:
        """Drop the unusable rows, and evaluate whatever has nothing to learn."""
        columns = self._select(frame)
        gaps = {name: is_missing(column) for name, column in columns.items()}
        kept = self._without(gaps)
        complete = len(frame) if kept is None else len(kept)
        weightless = 0
        for key in self.expressions:
            counts_rows = key[0] == WEIGHT or (key[0] == RESPONSE and key[1].startswith("cbind"))
            if counts_rows and complete > weightless:
                zero = _all_zero(self._value(key, _Columns(columns, kept), complete - weightless))
                if zero is not None:
                    kept = np.flatnonzero(~zero) if kept is None else kept[~zero]
                    weightless += int(zero.sum())
        length = complete - weightless
        values: dict[Key, Values] = {}
        data, gaps = _Columns(columns, kept), {}
        for key, expression in self.expressions.items() if length else ():
            if not expression.transforms:
                values[key] = self._value(key, data, length)
                gaps[key[1]] = undefined_rows(key[1], values[key])
                continue
            for number, argument in enumerate(map(np.asarray, expression.transform_inputs(data))):
                if argument.shape[:1] == (length,):
                    gaps[key[1] + " " * number] = undefined_rows(key[1], argument)
        if (defined := self._without(gaps)) is not None:
            values = {key: value[defined] for key, value in values.items()}
            kept, length = (defined if kept is None else kept[defined]), len(defined)
        return Batch(values, kept, length, len(frame) - length - weightless, weightless)

    def _without(self, gaps: dict[str, Array | None]) -> Array | None:
        """The rows outside all these gaps, or None when that is every row."""
        found = {name: gap for name, gap in gaps.items() if gap is not None}
        if found and self.missing == "raise":
            raise DataError(
                f"There are missing values in {', '.join(map(repr, found))}. Fill them in, or "
                "pass missing='drop' to leave those rows out."
            )
        return np.flatnonzero(~np.logical_or.reduce(list(found.values()))) if found else None

    def _value(self, key: Key, data: _Columns, length: int) -> Values:
        expression = self.expressions[key]
        as_labels = key[0] == GROUP or key in self.categorical
        if expression.column is not None:
            value = data.narrow(expression.column, as_labels)
        else:
            value = expression.evaluate(data)
        return interpret(key, value, length, as_labels)


def _all_zero(value: Values) -> Array | None:
    """The rows with a weight of zero, or with neither successes nor failures."""
    if isinstance(value, Labels):
        return None
    zero = (value.reshape(len(value), -1) == 0).all(axis=1)
    return zero if zero.any() else None


def _agree(alone: Values, whole: Values, rows: Array) -> bool:
    if isinstance(alone, Labels) and isinstance(whole, Labels):
        return alone.levels[alone.codes].tolist() == whole.levels[whole.codes[rows]].tolist()
    if isinstance(alone, Labels) or isinstance(whole, Labels):
        return False
    return bool(np.allclose(alone, whole[rows], rtol=1e-9, atol=1e-12))
