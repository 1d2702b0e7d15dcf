"""REML and maximum likelihood for the linear model, with either solver."""

from dataclasses import replace
from functools import partial

import numpy as np

from crossmix.estimators.estimate import Estimate, HistoryLine
from crossmix.estimators.job import FINAL_TOL, FitJob
from crossmix.estimators.moments.estimator import starting_values
from crossmix.estimators.variances.boundary import BoundaryChart
from crossmix.estimators.variances.newton import DeviancePoint, SearchEnd, minimize, out_of_steps
from crossmix.estimators.variances.parameters import VarianceSpace
from crossmix.estimators.variances.restarts import (
    lower_minimum,
    newton_descent,
    other_starts,
    rough_job,
)
from crossmix.estimators.variances.scoring import DevianceDerivatives, is_unidentified, uncertainty
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array, positive_inverse
from crossmix.solvers.interface import Traces
from crossmix.solvers.solution import PenalizedSolution

# Probes are solved this much more loosely, since a trace's error is the square of its solve's.
_PROBE_LOOSENESS = 100
_LOOSEST_PROBE_TOL = 0.02  # No solve for the probes is looser than this.
# A fit that needs more iterations than this is creeping along the boundary, and tries a leap.
_PATIENCE = 25
_DIFFERENCE = 1e-3  # A relative change that shows the curvature, well above the solves' errors.
_LONGEST_LEAP = 0.3  # A relative change over which that curvature can be trusted.
# The most searches for a higher maximum. Each one found is searched around in its turn.
_MOST_SEARCHES = 3
# If less than this share of the sum of squares is left, the fit counts as exact.
_EXACT_FIT = 1e-10
_ALLOWED_DRIFT = 0.04  # Fixed traces are reused until they may be out by this share of the noise.
_NO_RESIDUAL = (
    "these estimates are at a local maximum, and the likelihood is higher where the random effects "
    "fit the response exactly. Simplify the random terms, or hold the residual variance with scale="
)


class GaussianDeviance:
    """The deviance as a function of theta, the free variance parameters.

    With scale * V the responses' covariance, r the residuals and ``count`` equal to N, it is

        count log(2 pi scale) + r'V^-1 r / scale + log det V.

    If ``restricted`` (REML), ``count`` is N - p and log det X'V^-1 X is added. A call returns the
    derivatives at the profiled theta. Evaluating changes the solver's state, and ``_known``.
    """

    def __init__(self, job: FitJob, restricted: bool) -> None:
        self.job, self.restricted = job, restricted
        self.space = VarianceSpace(job.sample.layout, job.held)
        self.count = job.sample.layout.nobs - restricted * job.sample.p
        self.tol = job.solve_tol(0.0)
        self._known: tuple[Array, list[Array]] | None = None  # See ``_restricted``.

    def solve(self, theta: Array, tol: float) -> PenalizedSolution:
        """Return the solution at theta. Raise a ``DataError`` if it leaves a free scale nothing."""
        covariances, scale = self.space.unpack(theta)
        problem = self.job.sample.linear
        solution = PenalizedSolution(
            problem, [each / scale for each in covariances], self.job.solver, tol
        )
        if self.space.held_scale is None and solution.rss <= _EXACT_FIT * problem.gram[-1, -1]:
            raise DataError(
                "The random effects fit the response exactly, or to ten digits of its variance, so "
                "no residual variance can be estimated. Check whether the response is constant "
                "within groups, or rows are duplicated."
            )
        return solution

    def profiled(self, theta: Array, solution: PenalizedSolution) -> Array:
        """Return the multiple of theta with the least deviance, which needs no new solve. If a
        multiple of theta would not scale all variances together, return theta itself."""
        return (
            theta * (solution.rss / self.count / theta[-1]) if self.space.is_proportional else theta
        )

    def deviance_less_logdet(self, solution: PenalizedSolution, scale: float) -> float:
        """Return the deviance, without the term ``solution.logdet()``, which may be costly."""
        sample = self.job.sample
        value = self.count * np.log(2 * np.pi * scale) + solution.rss / scale - sample.log_weights
        return float(value + self.restricted * (solution.logdet_information + sample.basis.logdet))

    def _restricted(self, solution: PenalizedSolution, traces: Traces) -> Traces:
        """Return REML's traces: ML's, less the *fixed traces* that estimating beta takes away.

        They are small beside the traces, and cost a pass over the rows for every eight of X's
        columns. So under backfitting they are stored in ``_known``, with the traces at the time,
        and are only rescaled until that could move a variance by a share of the allowed noise.
        """
        sizes, fixed = np.concatenate([np.diag(each) for each in traces.mean]), None
        if self._known is not None and traces.are_sampled:
            before, known = self._known
            drift = np.abs(sizes / before - 1).max()
            terms = zip(known, traces.mean, self.job.sample.layout.terms, strict=True)
            # What each term's whole fixed trace does to its variances, in standard errors.
            pull = max((np.diag(a) / np.diag(b)).max() * np.sqrt(t.levels / 2) for a, b, t in terms)
            if drift * pull < _ALLOWED_DRIFT * self.job.noise:
                edges = np.cumsum([len(each) for each in known])[:-1]
                growths = np.split(np.sqrt(sizes / before), edges)
                fixed = [each * np.outer(by, by) for each, by in zip(known, growths, strict=True)]
        if fixed is None:
            fixed = solution.fixed_traces()
            self._known = (sizes, fixed) if (sizes > 0).all() else None
        elif not solution.is_update:
            fixed = solution.fixed_traces(fixed[0])
        return Traces([whole - part for whole, part in zip(traces.replicates, fixed, strict=True)])

    def point(self, theta: Array, solution: PenalizedSolution) -> DeviancePoint:
        """Return the derivatives at theta, and the deviance too if it costs nothing more."""
        scale = self.space.unpack(theta)[1]
        traces = solution.factorization.traces(
            min(_PROBE_LOOSENESS * solution.tol, _LOOSEST_PROBE_TOL)
        )
        if self.restricted:
            traces = self._restricted(solution, traces)
        score = DevianceDerivatives(
            self.space, theta, solution, solution.effects, traces, scale=scale, count=self.count
        )
        deviance = None
        if solution.factorization.has_logdet:
            deviance = self.deviance_less_logdet(solution, scale) + solution.logdet()[0]
        return DeviancePoint(theta, score.gradients, score.information, deviance)

    def __call__(self, theta: Array, change: float) -> DeviancePoint:
        solution = self.solve(theta, self.job.solve_tol(change))
        return self.point(self.profiled(theta, solution), solution)

    def deviance(self, theta: Array) -> float:
        """Return the deviance at the profiled theta. Under backfitting this is an estimate, and
        costs more than a gradient."""
        solution = self.solve(theta, self.tol)
        scale = self.space.unpack(self.profiled(theta, solution))[1]
        return self.deviance_less_logdet(solution, scale) + solution.logdet()[0]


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
    if is_unidentified(found.information):  # A ridge of maxima, which the fit warns of.
        return None
    scale = space.unpack(found.theta)[1]
    starts = [
        space.start([scale * each for each in relative], scale)
        for relative in other_starts(job.sample, space, solution, solution.effects, scale)
    ]
    if not starts:
        return None
    rough = rough_job(job)
    if rough.solver is not job.solver:
        objective = GaussianDeviance(replace(job, solver=rough.solver), objective.restricted)
    descend = partial(newton_descent, objective, space, rough)
    return lower_minimum(descend, objective.deviance, space, found, starts)


def _maximize(objective: GaussianDeviance) -> tuple[SearchEnd, PenalizedSolution]:
    """Return the highest maximum of the likelihood that is found, and the solution there. The
    search starts from the moments, and again from any better start."""
    job, space = objective.job, objective.space
    if not len(space):
        nothing = SearchEnd(np.zeros(0), np.zeros((0, 0)), [], None)
        return nothing, objective.solve(nothing.theta, FINAL_TOL)
    first = space.start(*starting_values(job.sample.linear, job.sample.crossing))
    found, solution = _descend(objective, first)
    for _ in range(_MOST_SEARCHES):
        if found.failure or (start := _better_start(objective, found, solution)) is None:
            break
        try:
            found, solution = _descend(objective, start)
        except DataError:
            return replace(found, failure=_NO_RESIDUAL), solution
    return found, solution


def fit_likelihood(job: FitJob, restricted: bool) -> Estimate:
    """Fit a linear model by REML if ``restricted``, and otherwise by maximum likelihood."""
    sample, objective = job.sample, GaussianDeviance(job, restricted)
    space, (found, solution) = objective.space, _maximize(objective)
    theta = objective.profiled(found.theta, solution)
    covariances, scale = space.unpack(theta)
    entry_covariance = uncertainty(space, theta, found.information)
    unidentified = is_unidentified(found.information)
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
