"""The linear model's side of a fit that alternates between it and a further part.

The further part changes the rows' weights or their response. After each change, the variances take
one of Newton's steps, so that both sides converge together.
"""

from dataclasses import replace

import numpy as np

from crossmix.estimators.estimate import Estimate, HistoryLine
from crossmix.estimators.job import FitJob, WarmStart
from crossmix.estimators.linear.dense import make_deviance
from crossmix.estimators.linear.deviance import GaussianDeviance
from crossmix.estimators.linear.reml import fit_likelihood
from crossmix.estimators.moments.estimator import starting_values
from crossmix.estimators.variances.boundary import turned_step
from crossmix.estimators.variances.newton import minimize, step_units
from crossmix.runtime.arrays import Array
from crossmix.runtime.progress import announce
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.solution import PenalizedSolution

_START_TOL = 0.2  # The first variances need only be near enough for single steps to be safe.
_LONGEST_STEP = 1.0  # No step changes a variance by a larger share, since none is checked.
# The loop ends when no step is longer than the job's tolerance times this, in standard errors.
ERRORS_PER_TOL = 500


def in_errors(step: Array, information: Array) -> float:
    """Return a step's length in standard errors, given the deviance's Hessian."""
    return float(np.sqrt(max(step @ information @ step, 0.0) / 2))


class Alternation:
    """The variances of the linear model. ``step`` changes ``theta``, ``scale`` and ``history``."""

    def __init__(self, job: FitJob, restricted: bool) -> None:
        self._job, self._objective = job, GaussianDeviance(job, restricted)
        self.theta, self.history, self._change = np.empty(0), list[HistoryLine](), _START_TOL
        if len(space := job.space):
            start = space.start(*starting_values(job.sample.linear, job.sample.crossing))
            rough = replace(job, tol=_START_TOL)
            self.theta = minimize(make_deviance(rough, restricted), space, start, rough).theta
        self.scale = space.unpack(self.theta)[1]

    def change_problem(self, problem: LeastSquaresProblem, log_weights: float) -> None:
        """Let later steps be for this problem, whose weights have this sum of logs."""
        sample = self._job.sample.with_problem(problem, log_weights)
        self._objective.job = replace(self._job, sample=sample)

    def step(self) -> tuple[PenalizedSolution, float]:
        """Return the solution at the present variances, which ``scale`` is for. Then move them, and
        return how many standard errors that was."""
        objective, space, length = self._objective, self._objective.space, 0.0
        solution = objective.solve(self.theta, self._job.solve_tol(self._change))
        self.theta = objective.profiled(self.theta, solution)
        entries, self.scale = space.entries_at(self.theta), space.unpack(self.theta)[1]
        if len(space):
            point = objective.point(self.theta, solution)
            information = point.information()
            step = turned_step(space, self.theta, point.gradient, information)
            self._change = float(np.abs(step / step_units(space, self.theta, information)).max())
            self.theta = self.theta + step / max(self._change / _LONGEST_STEP, 1.0)
            length = in_errors(step, information)
        self.history.append(HistoryLine(entries, self._change, self._job.solver.state.sweeps))
        announce(f"iteration {len(self.history)}, change {self._change:.0e}")
        return solution, length

    def finish(self, failure: str | None) -> Estimate:
        """Return the linear model's estimate for the last problem."""
        objective = self._objective
        start = WarmStart(np.empty(0), *objective.space.unpack(self.theta), None)
        found = fit_likelihood(replace(objective.job, start=start), objective.restricted)
        return replace(
            found, history=self.history + found.history, failure=failure or found.failure
        )
