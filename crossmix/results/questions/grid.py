"""The reference grid of marginal means: every level of each factor, and each number at its mean.

The grid is in terms of the data's columns, so that ``log(x)`` is taken at the mean of x. Its
*dimensions* are the things that take several values or one. A term depends on few of them, so each
term is averaged over its own, and the whole grid is never formed.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.coding import Categorical, Coding
from crossmix.design.design import CodedBatch, Design
from crossmix.design.evaluation.labels import Labels, match
from crossmix.design.evaluation.values import OFFSET, PREDICTOR, Key
from crossmix.design.learn import ModelData
from crossmix.exceptions import DataError, TooLargeError
from crossmix.formula.parser import plain_name, without_c
from crossmix.formula.scope import suggest_column
from crossmix.results.prediction.rowwise import needs_data
from crossmix.runtime.arrays import Array

_MOST_NUMBERS = 20_000_000  # The most numbers in a part of the grid, or in the result.


def _summary(values: Array, copies: Array) -> tuple[float, list[float]]:
    """Return the mean of some numbers, and their distinct values if those are at most two.
    Otherwise the list has three."""
    if (gaps := np.isnan(values)).any():
        values, copies = values[~gaps], copies[~gaps]
    if not len(values):
        return 0.0, []
    low, high = values.min(), values.max()
    between = (low < values) & (values < high)
    return values @ copies / copies.sum(), [
        low,
        high,
        *values[between.argmax()].repeat(between.any()),
    ]


def _totals(
    design: Design, columns: list[str], keys: list[Key], frame: Any, batch: Any = None
) -> tuple:
    """Return a frame's number of usable rows, their totals of these columns and variables, and a
    few of each column's values. A row counts as often as it has copies."""
    batch = design.variables.evaluate(frame) if batch is None else batch
    if not batch.length:
        return 0.0, (0.0,) * (len(columns) + len(keys)), tuple([] for _ in columns)
    used, copies = slice(None) if batch.kept is None else batch.kept, design.copies(batch)
    found = [
        _summary(frame[name].to_numpy(float, na_value=np.nan)[used], copies) for name in columns
    ]
    totals = [copies.sum() * mean for mean, _ in found] + [
        copies @ batch.values[key] for key in keys
    ]
    return float(copies.sum()), tuple(totals), tuple(ends for _, ends in found)


def _usual_values(mean: float, some: list[float]) -> pd.Index:
    """Return a number's mean, or its values if it has only two, as emmeans does."""
    distinct = np.unique(some)
    if len(distinct) != 2:
        return pd.Index([mean])
    return pd.Index(distinct.astype(int) if (distinct % 1 == 0).all() else distinct)


@dataclass(frozen=True)
class ReferenceGrid:
    """The dimensions' values, and how each variable of the formula follows from them.

    Attributes
    ----------
    values : each dimension's values. A dimension is a column, or else a factor that an expression
        makes, such as ``I(x > 3)``.
    uses : for each variable, the dimensions that it depends on.
    constants : the variables that are held at their own mean, since the columns' means cannot give
        them.
    """

    design: Design
    values: dict[str, pd.Index]
    uses: dict[Key, list[str]]
    constants: dict[Key, Any]

    def is_number(self, names: list[str]) -> bool:
        """Say whether these dimensions are one number, and no factor."""
        is_factor = names[0] in _dimensions(self.design)[0]
        return len(names) == 1 and not is_factor and self.values[names[0]].dtype.kind in "iuf"

    def _coded(self, varying: list[str]) -> CodedBatch:
        """Return the variables on all combinations of some dimensions, of which the last varies
        fastest. The others have their first value."""
        design, sizes = self.design, [len(self.values[name]) for name in varying]
        length = int(np.prod(sizes, dtype=float))
        if length * design.fixed.raw_width > _MOST_NUMBERS:
            raise TooLargeError(
                f"The grid over {varying} has {length:,} points. Choose fewer values with at=."
            )
        places = dict(zip(varying, np.indices(sizes).reshape(len(sizes), length), strict=True))
        frame = pd.DataFrame(
            {
                name: own.take(places.get(name, np.zeros(length, int)))
                for name, own in self.values.items()
            },
            pd.RangeIndex(length),
        )
        coded: dict[Key, Array] = {}
        for key, uses in self.uses.items():
            predictor = design.predictors[key[1]] if key[0] == PREDICTOR else None
            if key in self.constants:
                coded[key] = np.repeat(np.asarray(self.constants[key])[None], length, axis=0)
            elif isinstance(predictor, Categorical):
                coded[key] = match(predictor.levels, pd.Index(frame[uses[0]]))
            else:
                value = design.variables.value(key, frame, None)
                if isinstance(value, Labels) or not np.isfinite(value).all():
                    raise DataError(
                        f"{key[1]!r} is not a finite number on the grid. Give it numbers in at=."
                    )
                coded[key] = value.astype(float)
        return CodedBatch(coded, length)

    def _others(self, keys: Iterable[Key], wanted: list[str]) -> tuple[str, ...]:
        """Return the dimensions that these variables are averaged over."""
        used = {name for key in keys for name in self.uses[key]}
        return tuple(sorted(name for name in used - set(wanted) if len(self.values[name]) > 1))

    def averaged_rows(self, coding: Coding, wanted: list[str]) -> Array:
        """Return the mean raw columns for each combination of the ``wanted`` dimensions."""
        spans: dict[tuple[str, ...], list[slice]] = {}
        for (numbers, factors), span in coding.slots.items():
            keys = [(PREDICTOR, code) for code in (*(code for code, _ in numbers), *factors)]
            spans.setdefault(self._others(keys, wanted), []).append(span)
        count = int(np.prod([len(self.values[name]) for name in wanted], dtype=float))
        found = np.zeros((min(count, _MOST_NUMBERS // coding.raw_width), coding.raw_width))
        for others, own in spans.items():
            rows = self._coded([*wanted, *others])
            raw = coding.raw_rows(rows.of(PREDICTOR), rows.length).as_array(coding.raw_width)
            for span in own:
                found[:, span] = (
                    raw[:, span].reshape(count, -1, span.stop - span.start).mean(axis=1)
                )
        return found

    def averaged_offset(self, wanted: list[str]) -> Array | float:
        """Return the mean offset for each combination of the ``wanted`` dimensions."""
        if not (keys := [key for key in self.uses if key[0] == OFFSET]):
            return 0.0
        offsets = self._coded([*wanted, *self._others(keys, wanted)]).offset()
        return (
            offsets.reshape(*(len(self.values[name]) for name in wanted), -1).mean(axis=-1).ravel()
        )


def _dimensions(design: Design) -> tuple[dict[str, pd.Index], dict[Key, list[str]]]:
    """Return the factors' dimensions, and the dimensions that each variable uses."""
    values, uses = {}, {}
    for key in design.keys_to_predict((), ()):
        expression = design.variables.expressions[key]
        predictor = design.predictors[key[1]] if key[0] == PREDICTOR else None
        uses[key] = list(expression.columns)
        if isinstance(predictor, Categorical):
            uses[key] = [plain_name(without_c(key[1], with_options=True))]
            values[uses[key][0]] = predictor.levels
    return values, uses


def dimension_named(name: Any, design: Design) -> str:
    """Return the dimension that a user means by a column's name, or by a factor's code."""
    uses = _dimensions(design)[1]
    known = list(dict.fromkeys(each for own in uses.values() for each in own))
    if name in known:
        return name
    if len(own := uses.get((PREDICTOR, name), [])) == 1 and isinstance(
        design.predictors[name], Categorical
    ):
        return own[0]
    if name in design.groups:
        raise ValueError(
            f"{name!r} is a random factor, and marginal means are for fixed ones. Use "
            f"compare_levels({name!r})."
        )
    advice = suggest_column(str(name), known).replace("columns", "predictors")
    raise ValueError(f"The fixed part has no predictor {name!r}. {advice}")


def _chosen(name: str, given: Any, levels: pd.Index | None) -> pd.Index:
    """Return the values that ``at`` gives to one dimension."""
    values = pd.Index(list(given) if np.ndim(given) or isinstance(given, range) else [given])
    if not len(values) or values.hasnans or not values.is_unique:
        raise ValueError(f"at[{name!r}] must be one value or several distinct ones, not {given!r}.")
    if levels is None:
        return values
    if (places := match(levels, values)).min() < 0:
        raise ValueError(
            f"{name!r} has no level {values.tolist()[places.argmin()]!r}. Its levels are "
            f"{levels.tolist()}."
        )
    return levels.take(places)


def reference_grid(design: Design, data: ModelData | None, at: Mapping[str, Any]) -> ReferenceGrid:
    """Return the grid, with the values in ``at``. A fit that was loaded has no ``data``."""
    values, uses = _dimensions(design)
    for name, given in at.items():
        name = dimension_named(name, design)
        values[name] = _chosen(name, given, values.get(name))
    lacking = [name for own in uses.values() for name in own if name not in values]
    lacking = list(dict.fromkeys(lacking))
    if data is None and lacking:
        raise needs_data(f"The mean of {lacking[0]!r}", f"Give values for {lacking} in at=.")
    labels = {code for group in design.groups.values() for code in map(plain_name, group.grouping)}
    dtypes = {} if data is None else data.source.dtypes
    numeric = [name for name in lacking if dtypes[name].kind in "biuf"]
    held = []
    for key, own in uses.items():
        expression = design.variables.expressions[key]
        if key[0] == PREDICTOR and isinstance(design.predictors[key[1]], Categorical):
            continue
        by_level = expression.transforms and len(own) > 1 and labels & set(own)
        if key[1] in design.whole_column or by_level or set(own) & set(lacking) - set(numeric):
            if not by_level and (moved := [name for name in own if name in values]):
                raise DataError(
                    f"{key[1]!r} cannot be computed from chosen values of {moved[0]!r} alone. "
                    "Store it as a column, and fit that."
                )
            held.append(key)
    if held and data is None:
        raise needs_data(f"The mean of {held[0][1]!r}")
    means: list[Any] = []
    if data is not None and (numeric or held):
        task = partial(_totals, design, numeric, held, batch=data.batch)
        count, totals, some = data.source.total(task)
        means = [each / count for each in totals]
        values |= dict(zip(numeric, map(_usual_values, means, some), strict=True))
    constants = dict(zip(held, means[len(numeric) :], strict=True))
    return ReferenceGrid(design, values, uses | {key: [] for key in held}, constants)
