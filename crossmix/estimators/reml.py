"""REML and maximum likelihood for the linear model, with either solver."""

import numpy as np

from crossmix.estimators.moments import starting_values
from crossmix.estimators.newton import Minimum, Point, minimize
from crossmix.estimators.scoring import Score, uncertainty
from crossmix.estimators.task import FINAL_TOL, Estimate, Task
from crossmix.estimators.variances import Space
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array
from crossmix.solvers.interface import Traces
from crossmix.solvers.solution import Solution

_PROBE_LOOSENESS = 100  # A trace's error is the square of its solve's.
_LOOSEST_PROBE_TOL = 0.02


class Likelihood:
    """The deviance as a function of the free variances."""

    def __init__(self, task: Task, restricted: bool) -> None:
        self.task, self.restricted = task, restricted
        self.space = Space(task.sample.layout, task.held)
        self.count = task.sample.layout.nobs - restricted * task.sample.p
        self.tol = task.solve_tol(0.0)
        self._known: tuple[Array, Array] | None = None  # Traces, and the lead's fixed trace there.

    def solve(self, theta: Array, tol: float) -> Solution:
        covariances, scale = self.space.unpack(theta)
        problem = self.task.sample.linear
        solution = Solution(problem, [each / scale for each in covariances], self.task.solver, tol)
        if self.space.held_scale is None and solution.rss <= 1e-10 * problem.gram[-1, -1]:
            raise DataError(
                "The random effects fit the response exactly, or to ten digits of its variance, so "
                "no residual variance can be estimated. Check whether the response is constant "
                "within groups, or rows are duplicated."
            )
        return solution

    def profiled(self, theta: Array, solution: Solution) -> Array:
        """Scaling all variances together changes no solve, so its best value is free."""
        return theta * (solution.rss / self.count / theta[-1]) if self.space.all_free else theta

    def deviance_less_logdet(self, solution: Solution, scale: float) -> float:
        sample = self.task.sample
        value = self.count * np.log(2 * np.pi * scale) + solution.rss / scale - sample.log_weights
        return float(value + self.restricted * (solution.logdet_information + sample.basis.logdet))

    def _restricted(self, solution: Solution, traces: Traces) -> Traces:
        """With many levels, the lead's fixed trace is too small to be worth keeping up to date:
        all of it moves a variance by about p / sqrt(levels) standard errors."""
        sample, lead = self.task.sample, None
        sizes = np.concatenate([np.diag(each) for each in traces.mean])
        if self._known is not None and not self.task.solver.exact:
            drift = np.abs(sizes - self._known[0]) * sample.p / np.sqrt(sample.layout.lead.levels)
            lead = self._known[1] if (drift < 100 * self.tol * sizes).all() else None
        fixed = solution.fixed_traces(lead)
        if lead is None:
            self._known = sizes, fixed[0]
        return Traces([whole - part for whole, part in zip(traces.replicates, fixed, strict=True)])

    def point(self, theta: Array, solution: Solution) -> Point:
        scale = self.space.unpack(theta)[1]
        traces = solution.factor.traces(min(_PROBE_LOOSENESS * solution.tol, _LOOSEST_PROBE_TOL))
        if self.restricted:
            traces = self._restricted(solution, traces)
        score = Score(self.space, solution, solution.effects, traces, scale, self.count)
        deviance = None
        if self.task.solver.exact:
            deviance = self.deviance_less_logdet(solution, scale) + solution.logdet()[0]
        return Point(theta, score.gradients, score.information, deviance)

    def __call__(self, theta: Array, change: float) -> Point:
        solution = self.solve(theta, self.task.solve_tol(change))
        return self.point(self.profiled(theta, solution), solution)


def fit_likelihood(task: Task, restricted: bool) -> Estimate:
    sample, likelihood = task.sample, Likelihood(task, restricted)
    space, found = likelihood.space, Minimum(np.zeros(0), np.zeros((0, 0)), [], None)
    if len(space):
        start = space.start(*starting_values(sample.linear, sample.structure))
        found = minimize(likelihood, space, start, task)
    solution = likelihood.solve(found.theta, FINAL_TOL)
    covariances, scale = space.unpack(likelihood.profiled(found.theta, solution))
    entry_covariance, unidentified = uncertainty(space, found.information)
    return Estimate(
        "reml" if restricted else "ml",
        sample.shift + solution.coefficients,
        scale * solution.covariance,
        covariances,
        scale,
        solution,
        solution.effects,
        entry_covariance,
        likelihood.deviance_less_logdet(solution, scale),
        found.failure,
        found.history,
        unidentified=unidentified,
    )
