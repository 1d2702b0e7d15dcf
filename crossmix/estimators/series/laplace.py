"""Laplace's approximation for a model with a series. ``generalized.laplace`` has the formulas."""

from functools import partial
from typing import Any

import numpy as np

from crossmix.estimators.estimate import Estimate, PlainFit
from crossmix.estimators.generalized import laplace
from crossmix.estimators.generalized.runaway import RunawayWatch
from crossmix.estimators.generalized.working import deviance_constant
from crossmix.estimators.job import FitJob
from crossmix.estimators.series.derivatives import SeriesDerivatives
from crossmix.estimators.series.fitting import solved, with_series
from crossmix.estimators.series.modes import START_TOL, Mode, find_mode
from crossmix.estimators.series.space import SeriesSpace, series_start
from crossmix.estimators.variances.newton import DeviancePoint
from crossmix.runtime.arrays import Array, block_diagonal
from crossmix.solvers.series.cells import SeriesShard
from crossmix.solvers.series.solution import SeriesSolution
from crossmix.solvers.solution import PenalizedSolution, PredictedEffects


def _variances(shard: Any) -> Array:
    return shard.variances


def _through_weights(shard: SeriesShard) -> Array:
    """Return the products of the extra solve's scores with the variates."""
    return shard.row_scores @ shard.variates


class SeriesLaplace(laplace.LaplaceDeviance):
    """Laplace's deviance with a series. Its ``working`` is a ``Mode``."""

    space: SeriesSpace

    def __init__(self, job: FitJob, plain: PlainFit) -> None:
        super().__init__(job, plain)
        shards, self.space, *_ = series_start(job, self.working.problem, is_linear=False)
        self.working = Mode(shards, self.working.deviance, plain.coefficients)
        self._watch = RunawayWatch(job.sample, plain, self.space)

    def start(self) -> Array:
        theta = self.space.start(self._first_covariances, 1.0)
        model = self.own.family, self.space.relative(theta)
        self.working = find_mode(self.job.sample, self.working, *model, START_TOL)
        return np.concatenate([theta, self.own.start, self.working.coefficients])

    def _solved(self, parameters: Array) -> tuple[SeriesSolution, PredictedEffects, float]:
        """Do as ``mode`` does, but return the whole solution."""
        (theta, places, beta), sample = self.split(parameters), self.job.sample
        family, model = self.own.family_at(places), self.space.relative(theta)
        start, tol = self.working._replace(penalized=np.inf), laplace.mode_tol(family)
        self.working = find_mode(sample, start, family, model, tol, beta)
        shards = self.working.shards
        if not family.canonical:
            shards = shards.derive(partial(laplace.for_determinant, family))[0]
        solution = solved(sample, shards, *model)
        deviance = self.working.penalized + deviance_constant(sample.shards, family)
        return solution, solution.effects_at(beta)[0], deviance + solution.own_logdet

    def mode(self, parameters: Array) -> tuple[PenalizedSolution, PredictedEffects, float]:
        solution, effects, deviance = self._solved(parameters)
        return solution.rest, effects, deviance

    def _evaluate(self, parameters: Array) -> DeviancePoint:
        (theta, places, beta), sample = self.split(parameters), self.job.sample
        (solution, effects, deviance), family = self._solved(parameters), self.own.family_at(places)
        spread, gram = solution.with_variances(effects, False), solution.rest.gram
        score = SeriesDerivatives(self.space, theta, solution, *spread, sample.layout.nobs)
        shards = score.shards.derive(partial(laplace.adjoint_rows, family, _variances))[0]
        adjoint = solved(sample, shards, *self.space.relative(theta))
        moves, in_places = adjoint.effects_at(0 * beta)[0].shards, np.empty(0)
        if len(places):
            arguments = family, sample.layout, _variances, np.empty(0)
            in_places = moves.sum(laplace.own_gradient, *arguments) @ self.own.jacobian(places)
        in_beta = adjoint.rest.gram[:-1, -1] - 2 * gram[:-1] @ np.append(-beta, 1.0)
        gradient = np.concatenate(
            [score.gradient + moves.sum(_through_weights), in_places, in_beta]
        )

        def information() -> Array:
            rest = self._with_places(parameters, gradient, 2 * gram[:-1, :-1])
            return block_diagonal([score.information(), rest])

        deviance += solution.rest.logdet()[0]
        return DeviancePoint(parameters, gradient[None], information, deviance)


def fit_series_laplace(job: FitJob, plain: PlainFit, with_hessian: bool) -> Estimate:
    """Fit a generalized model with a series by Laplace's approximation."""
    found = laplace.fit_laplace(job, plain, with_hessian, SeriesLaplace)
    return with_series(found, job.held.series is not None)
