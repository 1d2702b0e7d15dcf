"""REML and maximum likelihood for a linear model with a series."""

from functools import partial

import numpy as np

from crossmix.estimators.estimate import Estimate
from crossmix.estimators.job import FitJob
from crossmix.estimators.linear.deviance import GaussianDeviance, require_residual
from crossmix.estimators.series.derivatives import SeriesDerivatives
from crossmix.estimators.series.fitting import solved, with_series
from crossmix.estimators.series.space import series_start
from crossmix.estimators.variances.correlations import other_correlations
from crossmix.estimators.variances.newton import DeviancePoint, SearchEnd, minimize
from crossmix.estimators.variances.restarts import lower_minimum, newton_descent, rough_job
from crossmix.estimators.variances.scoring import is_unidentified, uncertainty
from crossmix.runtime.arrays import Array
from crossmix.solvers.series.solution import SeriesSolution


def fit_linear_series(job: FitJob, restricted: bool) -> Estimate:
    """Fit by REML if ``restricted``, and otherwise by maximum likelihood."""
    sample, usual = job.sample, GaussianDeviance(job, restricted)
    shards, space, covariances, scale = series_start(job, sample.linear, is_linear=True)

    def solve(theta: Array) -> tuple[SeriesSolution, float]:
        """Return the solution, and the deviance less the log determinant of its ``rest``."""
        found = solved(sample, shards, *space.relative(theta))
        require_residual(job, found.rest.rss)
        return found, usual.deviance_less_logdet(found.rest, space.scale(theta)) + found.own_logdet

    def whole_deviance(theta: Array) -> float:
        found, deviance = solve(theta)
        return deviance + found.rest.logdet()[0]

    def evaluate(theta: Array, change: float) -> DeviancePoint:
        found, deviance = solve(theta)
        effects = found.with_variances(found.effects_at(found.rest.coefficients)[0], restricted)
        score = SeriesDerivatives(space, theta, found, *effects, usual.count)
        deviance += found.rest.logdet()[0]
        return DeviancePoint(theta, score.gradient[None], score.information, deviance)

    end = SearchEnd(space.start(covariances, scale), np.zeros((0, 0)), [], None)
    if len(space):
        end = minimize(evaluate, space, end.theta, job)
        descend = partial(newton_descent, evaluate, space, rough_job(job))
        starts = other_correlations(space, end.theta, end.information)
        if (better := lower_minimum(descend, whole_deviance, space, end, starts)) is not None:
            end = minimize(evaluate, space, better, job)
    (found, deviance), scale = solve(end.theta), space.scale(end.theta)
    estimate = Estimate(
        method="reml" if restricted else "ml",
        coefficients=sample.shift + found.rest.coefficients,
        covariance=scale * found.rest.covariance,
        covariances=space.unpack(end.theta)[0][:-1],
        scale=scale,
        solution=found.rest,
        effects=found.effects_at(found.rest.coefficients)[0],
        entry_covariance=uncertainty(space, end.theta, end.information),
        deviance_less_logdet=deviance,
        failure=end.failure,
        history=end.history,
        lacks_noise=scale < 2 * space.floor,
        unidentified=is_unidentified(space, end.theta, end.information),
    )
    return with_series(estimate, space.is_held)
