"""Average marginal effects: how the mean response changes with each predictor."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.coding import Categorical, Numeric
from crossmix.design.design import CodedBatch
from crossmix.design.evaluation.values import PREDICTOR
from crossmix.design.learn import ModelData
from crossmix.exceptions import AliasedWarning, InferenceWarning, warn
from crossmix.formula.parser import plain_name
from crossmix.results.prediction.predictor import Predictor
from crossmix.results.questions.delta import Linearized, own_moves
from crossmix.results.record import FitRecord
from crossmix.results.report import Report, Table, listing, number
from crossmix.results.wald import quantile, two_sided
from crossmix.runtime.arrays import Array, chunks
from crossmix.runtime.reduce import total
from crossmix.runtime.threads import ordered_map

_STEP = 1e-4  # A derivative is a central difference over this share of a predictor's usual range.
_CHUNK_ROWS = 65_536  # The rows that are computed at once, which bounds the temporary arrays.


@dataclass(frozen=True)
class _Change:
    """A change in one predictor: in a column of a number, or from a factor's first level to
    another. It is a derivative, unless it ``is_discrete``."""

    name: str
    code: str
    place: int  # The column, or the level.
    is_discrete: bool

    def ends(self, predictor: Numeric | Categorical, values: Array) -> tuple[Array, Array, float]:
        """Return the predictor's values before and after, and the length of the change."""
        if isinstance(predictor, Categorical):
            return np.zeros_like(values), np.full_like(values, self.place), 1.0
        length = float(predictor.high[self.place] - predictor.low[self.place]) or 1.0
        before, after = (values.reshape(len(values), -1).astype(float) for _ in range(2))
        if self.is_discrete:
            before[:, self.place], after[:, self.place], length = 0.0, 1.0, 1.0
        else:
            after[:, self.place] += length
        return before, after, length


class _Point:
    """Some rows at one value of the predictors."""

    def __init__(self, predictor: Predictor, rows: CodedBatch) -> None:
        design = predictor.record.design
        self.eta, self.fixed = predictor.linear(rows), design.fixed_rows(rows)
        self.inflation = design.inflation_rows(rows)


def _effect(
    predictor: Predictor, here: _Point, ends: list[_Point], is_discrete: bool, copies: Array
) -> tuple:
    """Return the rows' total change in the mean, and its derivatives as ``Linearized`` has them.

    The linear predictor is linear in each predictor. So a derivative compares the two points that
    lie a little way from ``here``, along the line between the ends.
    """
    record, points, step = predictor.record, [here, *ends], 1.0 if is_discrete else _STEP
    sides = np.array(
        [[0, 1, 0], [0, 0, 1]]
        if is_discrete
        else [[1, step / 2, -step / 2], [1, -step / 2, step / 2]]
    )
    etas = sides @ np.array([each.eta for each in points])

    def at_sides(family: Any) -> list[Any]:
        logits = sides @ np.array([family.logits(each.inflation) for each in points])
        return [family.with_logits(each) for each in logits]

    def change(family: Any) -> Array:
        low, high = (own.mean(eta) for own, eta in zip(at_sides(family), etas, strict=True))
        return np.array([(high - low) @ copies / step])

    slopes = np.array(
        [own.mean_slope(eta) for own, eta in zip(at_sides(record.family), etas, strict=True)]
    )
    weights, width = (sides.T * [-1, 1]) @ slopes * copies / step, record.design.fixed.raw_width
    raw = sum(
        each.fixed.transposed_times(own[:, None], width)
        for each, own in zip(points, weights, strict=True)
    )
    return change(record.family), np.transpose(raw), own_moves(record, change)


def _sums(predictor: Predictor, changes: list[_Change], rows: CodedBatch) -> tuple:
    """Return the rows' totals of each change's ``_effect``, and of how far it is from estimable.
    Last comes their number, with their copies."""
    design, here, found = predictor.record.design, _Point(predictor, rows), []
    copies = design.copies(rows)
    for each in changes:
        key = PREDICTOR, each.code
        *values, length = each.ends(design.predictors[each.code], rows.values[key])
        ends = [_Point(predictor, replace(rows, values=rows.values | {key: own})) for own in values]
        unknown = (
            sum((~predictor.record.basis.estimable(end.fixed)).sum() for end in ends)
            if len(predictor.record.basis.slack)
            else 0
        )
        parts = (part / length for part in _effect(predictor, here, ends, each.is_discrete, copies))
        found.append((*parts, np.array([unknown])))
    return *(np.concatenate(each) for each in zip(*found, strict=True)), copies.sum()


def _over_parts(task: Any, design: Any, batch: Any, frame: pd.DataFrame) -> Any:
    """Return a task's result for each chunk of a frame's usable rows, in a list."""
    batch = design.evaluate(frame) if batch is None else batch
    rows = design.code(batch)
    return list(ordered_map(task, [rows[part] for part in chunks(rows.length, _CHUNK_ROWS)]))


def _is_indicator(design: Any, code: str, batch: Any, frame: pd.DataFrame) -> int:
    """Return how many of a frame's values of a number are neither zero nor one."""
    batch = design.evaluate(frame) if batch is None else batch
    return int((~np.isin(batch.values[PREDICTOR, code], (0, 1))).sum()) if batch.length else 0


def _changes(record: FitRecord, data: ModelData, dummy: bool) -> list[_Change]:
    """Return a change for each column of each number, and for each level of a factor but its
    first."""
    design, found = record.design, []
    codings = filter(None, [design.fixed, design.inflation])
    for code in dict.fromkeys(
        code for each in codings for subterm in each.subterms for code in subterm.variables
    ):
        predictor, name = design.predictors[code], plain_name(code) if record.from_arrays else code
        if isinstance(predictor, Categorical):
            found += [
                _Change(f"{name}[T.{level}]", code, k, dummy)
                for k, level in enumerate(predictor.levels)
                if k
            ]
        elif (width := len(predictor.low)) > 1:
            found += [_Change(f"{name}[{k}]", code, k, False) for k in range(width)]
        elif not (record.from_arrays and predictor.low == predictor.high == 1):  # The constant.
            is_indicator = dummy and not data.source.total(
                partial(_is_indicator, design, code, data.batch)
            )
            found.append(_Change(name, code, 0, is_indicator))
    return found


def _warn_of_shared_columns(record: FitRecord, changes: list[_Change]) -> None:
    """Warn of a column that enters through several numbers, which cannot change one at a time."""
    design = record.design
    once = {
        (each.code, each.place * isinstance(design.predictors[each.code], Numeric))
        for each in changes
    }
    uses = Counter(
        name for code, _ in once for name in design.variables.expressions[PREDICTOR, code].columns
    )
    if shared := sorted(name for name, count in uses.items() if count > 1):
        warn(
            f"{listing(shared)} enters through several predictors, as in x + I(x**2). Each line "
            "changes one and holds the others, so none is the effect of the column itself. Use "
            "marginal_means with at=, or predict.",
            InferenceWarning,
        )


class MarginalEffects:
    """The average marginal effects that ``get_margeff`` returns.

    Attributes
    ----------
    margeff, margeff_se : Series
        The effects, and their standard errors by the delta method.

    Examples
    --------
    >>> import crossmix as cm
    >>> wine = cm.datasets.load("wine")
    >>> liked = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine).fit()
    >>> effects = liked.get_margeff(dummy=True)
    >>> effects.margeff_se.round(2).to_dict()
    {'temp[T.warm]': 0.11}
    """

    def __init__(self, predictor: Predictor, data: ModelData, dummy: bool) -> None:
        record = predictor.record
        if not (changes := _changes(record, data, dummy)):
            raise ValueError("The model has no predictor, so there is no marginal effect.")
        _warn_of_shared_columns(record, changes)
        task = partial(_over_parts, partial(_sums, predictor, changes), record.design, data.batch)
        *sums, unknown, count = total(data.source.total(task))
        found, names = (
            Linearized(record, *(each / count for each in sums)),
            [each.name for each in changes],
        )
        self._response = record.response_name
        self.margeff, self.margeff_se = (
            pd.Series(each, names).mask(unknown > 0) for each in (found.values, found.errors)
        )
        if unknown.any():
            warn(
                f"The effects of {listing(list(self.margeff.index[unknown > 0]))} are not "
                f"estimable, and are NaN. They depend on columns that were dropped as aliased "
                f"({listing(record.dropped_names)}). Fit a model without those terms.",
                AliasedWarning,
            )

    @property
    def tvalues(self) -> pd.Series:
        """Each effect over its standard error.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> liked = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine).fit()
        >>> effects = liked.get_margeff(dummy=True)
        >>> effects.tvalues.round(0).to_dict()
        {'temp[T.warm]': 4.0}
        """
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values, from the normal distribution.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> liked = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine).fit()
        >>> effects = liked.get_margeff(dummy=True)
        >>> (effects.pvalues < 0.01).to_dict()
        {'temp[T.warm]': True}
        """
        return self.tvalues.apply(two_sided, args=(np.inf,)).astype(float)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects' confidence intervals, with the ends in the columns 0 and 1.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> liked = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine).fit()
        >>> effects = liked.get_margeff(dummy=True)
        >>> effects.conf_int().round(2)
                         0     1
        temp[T.warm]  0.22  0.64
        """
        reach = quantile(alpha) * self.margeff_se
        return pd.DataFrame({0: self.margeff - reach, 1: self.margeff + reach})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects with their tests and intervals, under statsmodels' column names.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> liked = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine).fit()
        >>> effects = liked.get_margeff(dummy=True)
        >>> effects.summary_frame()[["dy/dx", "Std. Err."]].round(2)
                      dy/dx  Std. Err.
        temp[T.warm]   0.43       0.11
        """
        parts = self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)
        names = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.concat(parts, axis=1).set_axis(names, axis=1)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return a report of the effects, as text, HTML or LaTeX.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> liked = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine).fit()
        >>> effects = liked.get_margeff(dummy=True)
        >>> effects.summary().title
        'Average Marginal Effects'
        """
        headers = ["", "dy/dx", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        rows = [
            [
                str(name),
                *map(number, line[:2]),
                f"{line[2]:.3f}",
                f"{line[3]:.3f}",
                *map(number, line[4:]),
            ]
            for name, *line in self.summary_frame(alpha).itertuples()
        ]
        return Report(
            "Average Marginal Effects", [Table(headers, rows)], (), f"On {self._response}"
        )

    def __repr__(self) -> str:
        return str(self.summary())
