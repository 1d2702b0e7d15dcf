"""What is computed for each row: means, and intervals for means and for new rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.design import CodedBatch
from crossmix.exceptions import InferenceWarning, warn
from crossmix.families.family import Family, GeneralizedFamily
from crossmix.inference.degrees.satterthwaite import matched_degrees
from crossmix.results.prediction.extensions import log_variance
from crossmix.results.prediction.predictor import Predictor
from crossmix.results.prediction.row_sizes import sizes_of
from crossmix.results.record import FitRecord
from crossmix.results.wald import check_alpha, quantile
from crossmix.runtime.arrays import TINY, Array, chunks
from crossmix.runtime.threads import ordered_map

# The rows whose quantiles are found at once. With twenty nodes each, the arrays stay in the cache.
_CHUNK_ROWS = 8_192
_BEND_STEP = 1e-3  # In eta, for a central difference of the mean's slope.
_OWN_STEP = 1e-5  # In standard errors, for a difference in the family's own parameters.
# A prediction is the response's mean, the linear predictor, or the mean over the random effects.
SCALES = ("mean", "linear", "marginal")
# A row's intervals are made from its linear predictor; the variances from estimation error, from
# new levels, and from the groups not conditioned on; its size (its weight or trials); the
# degrees of freedom for its mean and for a new row; and any logit of a structural zero.
PARTS = ["linear", "error", "new", "left_out", "size", "mean_df", "row_df", "logit"]
# The columns of ``summary_frame``.
_FRAME = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]
_ANY_ALPHA = 0.05  # The alpha passed when only columns that do not depend on it are wanted.


def mean_of(predictor: Predictor, which: str, rows: CodedBatch) -> Array:
    """Return each row's prediction of the kind ``which``, one of ``SCALES``. A marginal mean is
    averaged over the effects of new levels and of the groups not conditioned on."""
    eta, record = predictor.linear(rows), predictor.record
    family = record.family.on(record.design.inflation_rows(rows))
    if family.is_linear or which == "linear":
        return eta
    if which == "mean":
        return family.mean(eta)
    variance = predictor.unknown_variance(rows, True) + predictor.unknown_variance(rows, False)
    return family.averaged(eta, variance)[0]


def parts_of(predictor: Predictor, which: str, rows: CodedBatch) -> Array:
    """Return what each row's intervals are made from, in the columns named in ``PARTS``."""
    error, sizes = predictor.error_variance(rows), sizes_of(predictor.record.design, rows)
    if predictor.record.dispersion is not None:  # A new row has the mean of its variance.
        mean, variance = log_variance(predictor.record, predictor.groups, rows)
        sizes = sizes * np.exp(-mean - variance / 2)
    new, left_out = (predictor.unknown_variance(rows, conditioned) for conditioned in (True, False))
    degrees = _degrees(predictor, rows, error, new, left_out, sizes)
    eta = predictor.linear(rows)
    record = predictor.record
    if which != "linear" and record.joint_errors is not None:
        averaged = np.nan_to_num(new + left_out) if which == "marginal" else None
        error = np.maximum(error + _joint_error(predictor, rows, eta, averaged), 0.0)
    logits = record.family.logits(record.design.inflation_rows(rows))
    return np.column_stack(
        [eta, error, new, left_out, sizes, *degrees, logits if len(logits) else 0 * eta]
    )


def coefficient_shifts(record: FitRecord, rows: CodedBatch) -> Array:
    """Return how far each row's fixed part moves along each direction of the joint errors."""
    if record.joint_errors is None:
        return np.empty((0, rows.length))
    moves = record.basis.for_new_rows @ record.joint_errors.coefficients.T
    return (record.design.fixed_rows(rows) @ moves).T


def own_changes(record: FitRecord, function: Callable[[Any], Array]) -> Iterator[Array | float]:
    """Yield the change in a function of the family, as its own parameters move along each direction
    of the joint errors."""
    family, joint = record.family, record.joint_errors
    here = function(family) if joint is not None and joint.own.any() else 0.0
    for move in () if joint is None else joint.own:
        moved = family.with_own_values(family.own_values + _OWN_STEP * move)
        yield (function(moved) - here) / _OWN_STEP if move.any() else 0.0


def _joint_error(
    predictor: Predictor, rows: CodedBatch, eta: Array, variance: Array | None
) -> Array:
    """Return what estimating the variances and the family's own parameters adds to a mean's error
    variance, on the scale of eta. ``variance`` is what the mean is averaged over, if anything. The
    result is often negative, as the coefficients grow with a variance that flattens the mean.

    A change in a parameter acts as one in eta that moves the mean m as far. If m is averaged over a
    normal of variance v, then dm/dv = m'' / 2.
    """
    record, joint, total = predictor.record, predictor.record.joint_errors, np.zeros(rows.length)
    if joint is None or (variance is None and not joint.own.any()):
        return total
    columns = record.design.inflation_rows(rows)

    def mean_and_slope(family: Family, at: Array) -> tuple[Array, ...]:
        own = family.on(columns)
        return (
            (own.mean(at), own.mean_slope(at)) if variance is None else own.averaged(at, variance)
        )

    lower, upper = (
        mean_and_slope(record.family, eta + step)[1] + TINY for step in (-_BEND_STEP, _BEND_STEP)
    )
    own = own_changes(record, lambda family: mean_and_slope(family, eta)[0])
    covariances = map(list, zip(*joint.covariances, strict=True))
    for shift, change, moved in zip(
        coefficient_shifts(record, rows), own, covariances, strict=True
    ):
        as_eta = 2 * change / (lower + upper)
        if variance is not None:
            widening = sum(predictor.unknown_variance(rows, each, moved) for each in (True, False))
            as_eta += widening * (np.log(upper) - np.log(lower)) / (4 * _BEND_STEP)
        total += as_eta * (2 * shift + as_eta)
    return total


def _degrees(
    predictor: Predictor, rows: CodedBatch, error: Array, new: Array, left_out: Array, sizes: Array
) -> tuple[Array, Array]:
    """Return the degrees of freedom for each row's mean and for a new row, or infinity
    if the fit has none.

    The error variance of a known level's mean is taken to be as uncertain, in proportion, as that
    of its fixed part, which is usually the more uncertain of the two.
    """
    record, changes = predictor.record, predictor.record.covariance_changes
    normal = np.full(rows.length, np.inf)
    if changes is None:
        return normal, normal
    lines = record.design.fixed_rows(rows) @ record.basis.for_new_rows
    fixed = (lines @ record.unadjusted_covariance * lines).sum(axis=1)
    of_mean = np.zeros((len(changes.coefficients), rows.length))
    for line, change in zip(of_mean, changes.coefficients, strict=True):
        line += error * (lines @ change * lines).sum(axis=1) / np.where(fixed > 0, fixed, np.inf)
    if changes.covariances is None or changes.scale is None:
        return normal if predictor.groups else matched_degrees(error, of_mean), normal
    shares = 1 / np.where(sizes > 0, sizes, np.inf)
    of_rest = np.outer(changes.scale, shares)
    for k, moved in enumerate(map(list, zip(*changes.covariances, strict=True))):
        of_mean[k] += predictor.unknown_variance(rows, True, moved)
        of_rest[k] += predictor.unknown_variance(rows, False, moved)
    total = error + new + left_out + record.scale * shares
    return matched_degrees(error + new, of_mean), matched_degrees(total, of_mean + of_rest)


@dataclass(frozen=True)
class Intervals:
    """A function that turns a frame of ``PARTS`` into means, standard errors and intervals."""

    family: Family
    scale: float
    has_trials: bool
    which: str  # One of ``SCALES``.
    alpha: float
    with_rows: bool = True  # Whether the interval for a new row is wanted.

    def __call__(self, parts: pd.DataFrame) -> pd.DataFrame:
        eta, error, new, left_out, sizes, mean_df, row_df, logits = (
            parts[name].to_numpy() for name in PARTS
        )
        family, z = self.family.with_logits(logits), quantile(self.alpha, mean_df)
        averaged = self.which == "marginal"
        spread, total = np.sqrt(error if averaged else error + new), error + new + left_out
        points = [eta, eta - z * spread, eta + z * spread]
        if not isinstance(family, GeneralizedFamily) or self.which == "linear":
            with np.errstate(divide="ignore"):
                reach = np.sqrt(total + self.scale / sizes if family.is_linear else total)
            reach *= quantile(self.alpha, row_df if self.with_rows else np.inf)
            columns = [eta, spread, *points[1:], eta - reach, eta + reach]
        else:
            over = np.nan_to_num(new + left_out)
            found = [
                family.averaged(each, over)[:2]
                if averaged
                else (family.mean(each), family.mean_slope(each))
                for each in points
            ]
            columns = [found[0][0], found[0][1] * spread, found[1][0], found[2][0]]
            columns += self._outcomes(family, eta, total, sizes, logits) if self.with_rows else []
        return pd.DataFrame(dict(zip(_FRAME, columns, strict=False)), parts.index, copy=False)

    def _outcomes(
        self, family: GeneralizedFamily, eta: Array, variance: Array, sizes: Array, logits: Array
    ) -> list[Array]:
        """Return the lower and upper quantiles of a new response, or proportion of successes.
        They are NaN, with a warning, where the trials are unknown."""
        ends = np.full((2, len(eta)), np.nan)
        if lacking := int((np.isnan(sizes) & ~np.isnan(eta)).sum()):
            warn(
                f"The trials of {lacking:,} of the rows are not in the data, so they have no "
                "interval for a new row. Add the response's columns, or pass the trials as "
                "weights=.",
                InferenceWarning,
            )
        known = np.flatnonzero(np.isfinite(eta + variance) & (sizes > 0))
        spread, dispersion = np.sqrt(variance), family.dispersion(self.scale, self.has_trials)

        def fill(part: slice) -> None:
            rows = known[part]
            own = family.with_logits(logits[rows])
            for end, level in zip(ends, (self.alpha / 2, 1 - self.alpha / 2), strict=True):
                end[rows] = own.quantile(level, eta[rows], spread[rows], sizes[rows], dispersion)

        list(ordered_map(fill, list(chunks(len(known), _CHUNK_ROWS))))
        return list(ends)


class Prediction:
    """Predictions with their uncertainty, as ``get_prediction`` returns them.

    The mean's error covers the coefficients, the predicted effects and the whole variance of a
    new level. The interval for a new row adds the groups left out, and the residual variance.
    For binomial counts it is an interval for the proportion of successes, as the mean is.

    Examples
    --------
    >>> import crossmix as cm
    >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
    >>> found = fit.get_prediction({"Days": [5], "Subject": [308]})
    >>> found.predicted_mean.round(1).tolist()
    [352.0]
    """

    def __init__(self, record: FitRecord, which: str, mapped: Any) -> None:
        # ``mapped(finish)`` applies ``finish`` to the rows' ``PARTS``, lazily if the data are.
        response = record.family, record.scale, record.design.response.has_trials
        self._intervals, self._mapped = partial(Intervals, *response, which), mapped

    def _frame(self, alpha: float, with_rows: bool, columns: Any) -> Any:
        """Return the chosen columns of the summary frame. ``with_rows`` says whether they include
        the interval for a new row."""
        check_alpha(alpha)
        return self._mapped(_Selected(self._intervals(alpha, with_rows), columns))

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """Return the mean, its standard error and interval, and the interval for a new row.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> found = fit.get_prediction({"Days": [5], "Subject": [308]})
        >>> found.summary_frame()[["mean", "mean_se", "obs_ci_lower", "obs_ci_upper"]].round(1)
            mean  mean_se  obs_ci_lower  obs_ci_upper
        0  352.0      8.0         299.4         404.6
        """
        return self._frame(alpha, True, _FRAME)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Any:
        """Return the interval for the mean, or with ``obs`` for a new row.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> found = fit.get_prediction({"Days": [5], "Subject": [308]})
        >>> found.conf_int(obs=True).round(1)
           obs_ci_lower  obs_ci_upper
        0         299.4         404.6
        """
        return self._frame(alpha, obs, _FRAME[4:] if obs else _FRAME[2:4])

    @property
    def predicted_mean(self) -> Any:
        """Each row's predicted mean.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> found = fit.get_prediction({"Days": [5], "Subject": [308]})
        >>> found.predicted_mean.round(1).tolist()
        [352.0]
        """
        return self._frame(_ANY_ALPHA, False, "mean")

    @property
    def se_mean(self) -> Any:
        """The standard error of each row's predicted mean.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> found = fit.get_prediction({"Days": [5], "Subject": [308]})
        >>> found.se_mean.round(1).tolist()
        [8.0]
        """
        return self._frame(_ANY_ALPHA, False, "mean_se")

    predicted, se = predicted_mean, se_mean


@dataclass(frozen=True)
class _Selected:
    """A function that applies ``intervals`` to a frame of ``PARTS`` and keeps some columns."""

    intervals: Intervals
    columns: Any

    def __call__(self, parts: pd.DataFrame) -> Any:
        return self.intervals(parts)[self.columns]
