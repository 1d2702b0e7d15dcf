"""REML and maximum likelihood for the linear model, with either solver."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from crossmix.estimators.estimate import Estimate, HistoryLine
from crossmix.estimators.job import FINAL_TOL, FitJob
from crossmix.estimators.linear.dense import make_deviance
from crossmix.estimators.linear.deviance import LEAST_SCALE, GaussianDeviance
from crossmix.estimators.moments.estimator import starting_values
from crossmix.estimators.variances.boundary import BoundaryChart
from crossmix.estimators.variances.correlations import other_correlations
from crossmix.estimators.variances.newton import SearchEnd, minimize, out_of_steps
from crossmix.estimators.variances.redundancy import redundant_directions
from crossmix.estimators.variances.restarts import (
    lower_minimum,
    newton_descent,
    other_starts,
    rough_job,
)
from crossmix.estimators.variances.scoring import is_unidentified, uncertainty
from crossmix.exceptions import DataError
from crossmix.families.table import GAUSSIAN
from crossmix.runtime.arrays import Array, positive_inverse
from crossmix.solvers.solution import PenalizedSolution

# A fit that needs more iterations than this is creeping along the boundary, and tries a leap.
_PATIENCE = 25
_DIFFERENCE = 1e-3  # A relative change that shows the curvature, well above the solves' errors.
_LONGEST_LEAP = 0.3  # A relative change over which that curvature can be trusted.
# The most searches for a higher maximum. Each one found is searched around in its turn.
_MOST_SEARCHES = 3
_RIDGE_TOL = 0.005  # The tolerance of a search that must stop on a ridge before it reaches zero.
_NOISELESS_TOL = 1e-3  # That of a search at the least scale, where sums have lost five digits.
_NO_RESIDUAL = (
    "these estimates are at a local maximum, and the likelihood is higher where the random effects "
    "fit the response exactly. Simplify the random terms, or hold the residual variance with scale="
)


def _leap(objective: GaussianDeviance, theta: Array) -> Array:
    """Return theta after Newton's step with the observed curvature, or as it is if that step is
    long. The covariances keep their rank. At a correlation of one the average information, which
    the usual steps use, can overstate the curvature many times over."""
    chart = BoundaryChart(objective.space, theta)

    def gradient(place: Array) -> Array:
        moved, jacobian = chart(place)
        solution = objective.solve(moved, FINAL_TOL)
        return objective.point(moved, solution).gradient @ jacobian

    if not len(chart):
        return theta
    moves = _DIFFERENCE * np.eye(len(chart))
    hessian = np.array([gradient(move) - gradient(-move) for move in moves]) / (2 * _DIFFERENCE)
    step = -positive_inverse(hessian) @ gradient(np.zeros(len(chart)))
    return chart(step)[0] if np.abs(step).max() < _LONGEST_LEAP else theta


def _descend(objective: GaussianDeviance, start: Array) -> tuple[SearchEnd, PenalizedSolution]:
    """Return the minimum of the deviance that ``start`` leads to, and the solution there."""
    job = objective.job
    history: list[HistoryLine] = []
    while True:
        stint = replace(job, maxiter=min(_PATIENCE, job.maxiter - len(history)))
        found = minimize(objective, objective.space, start, stint)
        history += found.history
        if not found.failure or len(history) == job.maxiter:
            break
        start = _leap(objective, found.theta)
    failure = found.failure and out_of_steps(job, history[-1].change)
    found = replace(found, history=history, failure=failure)
    return found, objective.solve(found.theta, FINAL_TOL)


def _better_start(
    objective: GaussianDeviance, found: SearchEnd, solution: PenalizedSolution
) -> Array | None:
    """Return variances that are more likely than those found, if other starts lead to any."""
    job, space = objective.job, objective.space
    if is_unidentified(space, found.theta, found.information):
        return None  # A ridge of maxima, which the fit warns of.
    scale = space.unpack(found.theta)[1]
    starts = [
        space.start([scale * each for each in relative], scale)
        for relative in other_starts(job.sample, space, solution, solution.effects, scale)
    ]
    starts += other_correlations(space, found.theta, found.information)
    if not starts:
        return None
    rough = rough_job(job)
    if rough.solver is not job.solver:
        objective = make_deviance(replace(job, solver=rough.solver), objective.restricted)
    descend = partial(newton_descent, objective, space, rough)
    return lower_minimum(descend, objective.deviance, space, found, starts)


def _maximize(objective: GaussianDeviance) -> tuple[SearchEnd, PenalizedSolution]:
    """Return the highest maximum of the likelihood that is found, and the solution there. The
    search starts from the moments or the job's own start, and again from any better start."""
    job, space = objective.job, objective.space
    if not len(space):
        nothing = SearchEnd(np.zeros(0), np.zeros((0, 0)), [], None)
        return nothing, objective.solve(nothing.theta, FINAL_TOL)
    if job.start and job.start.surroundings and (near := job.start.surroundings.search(objective)):
        return near
    if job.start is None:
        first = space.start(*starting_values(job.sample.linear, job.sample.crossing))
    else:
        first = space.start(job.start.covariances, job.start.scale)
    try:
        found, solution = _descend(objective, first)
    except DataError:
        # Where the design leaves the scale undetermined, steps may drift along that ridge to zero.
        # Any point on it will do, and the fit warns of it.
        if not redundant_directions(job.sample, space, GAUSSIAN)[:, -1].any():
            raise
        rough = make_deviance(replace(job, tol=max(job.tol, _RIDGE_TOL)), objective.restricted)
        return _descend(rough, first)
    for _ in range(_MOST_SEARCHES):
        if found.failure or (start := _better_start(objective, found, solution)) is None:
            break
        try:
            found, solution = _descend(objective, start)
        except DataError:
            return replace(found, failure=_NO_RESIDUAL), solution
    return found, solution


def fit_likelihood(job: FitJob, restricted: bool) -> Estimate:
    """Fit a linear model by REML if ``restricted``, and otherwise by maximum likelihood.

    An ``ar1`` term can take all of the residual variance, and the likelihood stays finite. That
    variance is then held just above zero.
    """
    if job.held.scale is not None or not job.space.autoregressions:
        return _fit(job, restricted)
    least = LEAST_SCALE * starting_values(job.sample.linear, job.sample.crossing)[1]
    with suppress(DataError):
        if (found := _fit(job, restricted)).scale > least and found.failure != _NO_RESIDUAL:
            return found
    held = replace(job.held, scale=least)
    found = _fit(replace(job, held=held, tol=max(job.tol, _NOISELESS_TOL)), restricted)
    return replace(found, theta=np.append(found.theta, least), lacks_noise=True)


def _fit(job: FitJob, restricted: bool) -> Estimate:
    """Return the estimate at the highest maximum that is found."""
    sample, objective = job.sample, make_deviance(job, restricted)
    space, (found, solution) = objective.space, _maximize(objective)
    theta = objective.profiled(found.theta, solution)
    covariances, scale = space.unpack(theta)
    entry_covariance = uncertainty(space, theta, found.information)
    unidentified = is_unidentified(space, found.theta, found.information)
    return Estimate(
        method="reml" if restricted else "ml",
        coefficients=sample.shift + solution.coefficients,
        covariance=scale * solution.covariance,
        covariances=covariances,
        scale=scale,
        solution=solution,
        effects=solution.effects,
        entry_covariance=entry_covariance,
        deviance_less_logdet=objective.deviance_less_logdet(solution, scale),
        failure=found.failure,
        history=found.history,
        unidentified=unidentified,
        noise=found.noise,
        theta=theta,
    )
