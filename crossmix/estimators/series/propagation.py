"""Expectation propagation for a model with a series.

A level has too many effects to be integrated as a whole, so each row's site is matched alone
(Minka, 2001), from its exact variance in the Gaussian model. The search for the variances, and
their standard errors, are those of ``generalized.propagation``.
"""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from crossmix.estimators.estimate import Estimate, PlainFit
from crossmix.estimators.generalized.laplace import off_zero
from crossmix.estimators.generalized.levels.cavities import Cavity
from crossmix.estimators.generalized.levels.integral import integrate
from crossmix.estimators.generalized.own.scores import OwnSums, own_sums
from crossmix.estimators.generalized.propagation.estimator import with_errors
from crossmix.estimators.generalized.propagation.evidence import (
    LOOSEST_MISMATCH,
    SettledPoint,
    SiteDeviance,
)
from crossmix.estimators.generalized.propagation.search import find_variances
from crossmix.estimators.generalized.propagation.sites import SHARPEST
from crossmix.estimators.generalized.working import deviance_constant, fixed_part
from crossmix.estimators.job import FitJob
from crossmix.estimators.sample import less_offset
from crossmix.estimators.series.derivatives import SeriesDerivatives
from crossmix.estimators.series.fitting import solved, with_series
from crossmix.estimators.series.modes import START_TOL, Mode, find_mode
from crossmix.estimators.series.space import SeriesSpace, series_start
from crossmix.exceptions import DataError
from crossmix.families.family import GeneralizedFamily
from crossmix.families.integrals.accuracy import COARSE, FINE, IntegralAccuracy
from crossmix.runtime.arrays import Array, block_diagonal
from crossmix.runtime.reduce import total
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard
from crossmix.solvers.series.cells import SeriesShard
from crossmix.solvers.series.solution import SeriesSolution
from crossmix.solvers.solution import PenalizedSolution, PredictedEffects

_PATIENCE = 60  # The most renewals of the sites at one theta.
_ALLOWED_RISE = 1.5  # A step that multiplies the mismatch by more than this is taken back.
_LEAST_SHARE = 1 / 64  # The shortest step, as a share of the way to the new sites.
_LEAST_VARIANCE = 1e-8  # Of a row's linear predictor, so that its grid has some width.
_SMALL_WEIGHT = 0.01  # A change is measured against a row's weight plus this share of the mean one.
_NO_START = (
    "Expectation propagation could not start on these data. Try method='laplace', or simplify the "
    "random terms."
)


def _propose(
    shard: SeriesShard, family: GeneralizedFamily, accuracy: IntegralAccuracy, raw: Array
) -> tuple[Shard, Any]:
    """Return the shard with new sites in its ``trail``, as weights and weighted responses. Also
    return its parts of the squared mismatch, of what that is divided by and of the deviance, and
    any ``own_sums``."""
    rows, weights, scores = shard.rows, shard.weights, shard.row_scores
    eta, variances = fixed_part(rows, raw) + shard.random, shard.variances.clip(_LEAST_VARIANCE)
    kept = np.maximum(1 - weights * variances, SHARPEST)
    spreads = np.sqrt(variances / kept)
    base, line = eta - spreads**2 * scores, spreads[:, None]
    guess = line * scores[:, None], np.sqrt(np.minimum(kept, 1.0))[:, None]
    cavity = Cavity(base, line, np.zeros(len(rows)), *guess, line[:, :, None])
    with_own = family.estimated != family.held
    with np.errstate(all="ignore"):  # The caller refuses what is not finite.
        alone = Shard(0, np.arange(len(rows) + 1), rows)
        found = integrate(family, accuracy, alone, cavity, with_own)
        new = -found.slope_covariances[:, 0] / (spreads * found.covariances[:, 0, 0])
        means = base + spreads * found.means[:, 0]
        sizes = np.maximum(np.abs(new), np.abs(weights))
        sizes += _SMALL_WEIGHT * (sizes / (1 + sizes)).mean()
        changes = (new - weights) ** 2 + (found.slopes + new * (means - eta) - scores) ** 2
        squares = (changes / sizes / (1 + sizes)).sum() if found.resolved else np.nan
        averages = means, base, found.slopes, found.local_scores
        own = own_sums(family, rows, *averages) if with_own and found.resolved else ()
    deviance = np.log(kept).sum() - spreads**2 @ scores**2 - 2 * found.log_integrals.sum()
    sites = new, new * less_offset(rows, means) + found.slopes
    totals = np.array([squares, (sizes / (1 + sizes)).sum(), deviance])
    return replace(shard, trail=sites), (totals, [own])


def _step(shard: Shard, share: float) -> tuple[Shard, int]:
    """Return the shard with its sites this share of the way to the new ones."""
    here = shard.weights, shard.weights * shard.response
    weights, sums = (old + share * (new - old) for old, new in zip(here, shard.trail, strict=True))
    weights = off_zero(weights)
    return replace(shard, weights=weights, response=sums / weights), 0


@dataclass(frozen=True)
class _Renewal:
    """The Gaussian model that some sites make. Its effects' shards have the new sites."""

    solution: SeriesSolution
    effects: PredictedEffects
    traces: Array  # The second result of ``SeriesSolution.with_variances``.
    mismatch: float
    deviance: float  # Less the family's constant, and the log determinant of the solution's rest.
    sums: tuple[Any, ...]

    @property
    def coefficients(self) -> Array:
        return self.solution.rest.coefficients


class _SeriesSites(SiteDeviance):
    """Settles the sites of a model with a series. Each point's approximation is a ``_Renewal``."""

    space: SeriesSpace

    def start(self, theta: Array | None = None) -> SettledPoint:
        family, covariances, working = self._beginning.pop()
        shards, self.space, *_ = series_start(self.job, working.problem, is_linear=False)
        variances, first = self.space.start(covariances, 1.0), working.deviance
        theta, mode = np.append(variances, self.own.start), Mode(shards, first, np.empty(0))
        mode = find_mode(self.job.sample, mode, family, self.space.relative(variances), START_TOL)
        if (found := self._settled(mode.shards, theta, LOOSEST_MISMATCH, None)) is None:
            raise DataError(_NO_START)
        return found

    def at(
        self, theta: Array, start: SettledPoint, tol: float, same_information: bool = False
    ) -> SettledPoint | None:
        shards = cast(_Renewal, start.approximation).effects.shards
        return self._settled(shards, theta, tol, start.information if same_information else None)

    def solve(self, point: SettledPoint, tol: float) -> PenalizedSolution:
        return cast(_Renewal, point.approximation).solution.rest

    def learn_drift(self, before: SettledPoint, after: SettledPoint) -> None:
        """Nothing is guessed here, since every renewal solves the model first."""

    def _renewed(self, shards: Shards, theta: Array) -> _Renewal | None:
        """Return the model that the shards' sites make at theta, or None if they make none."""
        sample, model = self.job.sample, self.space.relative(theta[: len(self.space)])
        try:
            solution = solved(sample, shards, *model)
        except DataError:
            return None
        effects, penalty = solution.effects_at(solution.rest.coefficients)
        effects, traces = solution.with_variances(effects, False)
        raw = sample.basis.columns @ solution.rest.coefficients
        shards, (totals, sums) = effects.shards.derive(
            _propose, self.family(theta), self.accuracy, raw
        )
        if not np.isfinite(totals).all():
            return None
        mismatch, deviance = np.sqrt(totals[0] / totals[1]), totals[2] + penalty
        effects = replace(effects, shards=shards)
        return _Renewal(
            solution, effects, traces, mismatch, deviance + solution.own_logdet, total(sums)
        )

    def _settled(
        self, shards: Shards, theta: Array, tol: float, information: Array | None
    ) -> SettledPoint | None:
        """Renew the sites towards a mismatch of ``tol``, and return the point there. The variances'
        information is computed unless some is given."""
        if (good := self._renewed(shards, theta)) is None:
            return None
        share, count = 1.0, len(self.space)
        for _ in range(_PATIENCE):
            if good.mismatch <= tol:
                break
            new = self._renewed(good.effects.shards.derive(_step, share)[0], theta)
            rate = new.mismatch / good.mismatch if new else np.inf
            good = new if new and (rate < _ALLOWED_RISE or share == _LEAST_SHARE) else good
            share = min(2 * share, 1.0) if rate < 1 - share / 4 else max(share / 2, _LEAST_SHARE)
        nobs, spread = self.job.sample.layout.nobs, (good.effects, good.traces)
        score = SeriesDerivatives(self.space, theta[:count], good.solution, *spread, nobs)
        of_variances = score.information() if information is None else information[:count, :count]
        in_places, of_places = np.zeros(0), np.zeros((0, 0))
        if len(self.own):
            in_places, of_places = OwnSums(*good.sums).derivatives(self.own.jacobian(theta[count:]))
        return SettledPoint(
            theta=theta,
            gradients=np.append(score.gradient, in_places)[None],
            information=block_diagonal([of_variances, of_places]),
            approximation=cast(Any, good),
            mismatch=good.mismatch,
            solve_tol=0.0,
            sums=good.sums,
        )


def fit_series_ep(job: FitJob, plain: PlainFit, with_hessian: bool) -> Estimate:
    """Fit a generalized model with a series by expectation propagation."""
    evidence = _SeriesSites(job, plain, COARSE if job.tol >= COARSE.error else FINE)
    outcome = find_variances(evidence, evidence.start())
    found, family = (
        cast(_Renewal, outcome.point.approximation),
        evidence.family(outcome.point.theta),
    )
    deviance = found.deviance + deviance_constant(job.sample.shards, family)
    estimate = with_errors(evidence, outcome, "ep", with_hessian)
    estimate = replace(estimate, effects=found.effects, deviance_less_logdet=deviance)
    return with_series(estimate, job.held.series is not None)
