"""The loop of Schall's algorithm.

Each iteration solves the working problem, steps the variances as for a linear model, and makes
new weights and a new working response.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from crossmix.estimators.estimate import Estimate, HistoryLine, PlainFit
from crossmix.estimators.generalized.runaway import RunawayWatch
from crossmix.estimators.generalized.start import STEPS_WHEN_SEPARATED, link_scale_start
from crossmix.estimators.job import FINAL_TOL, FitJob
from crossmix.estimators.variances.boundary import constrained_step
from crossmix.estimators.variances.newton import out_of_steps, probe_noise, refine_if_noisy
from crossmix.estimators.variances.parameters import HeldVariances, VarianceSpace
from crossmix.estimators.variances.scoring import DevianceDerivatives, is_unidentified, uncertainty
from crossmix.exceptions import DataError
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import TINY, Array
from crossmix.runtime.progress import announce
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.interface import Traces
from crossmix.solvers.solution import PenalizedSolution

_SAME_INFORMATION = 0.03  # The information is reused until the relative steps add up to this.
_LARGEST_STRETCH = 25.0  # The most by which extrapolation may multiply a step.
_LARGEST_STEP = 3.0  # The largest relative change that one step makes in a variance.
_ERRORS_PER_UNIT = 30  # A relative change of 1e-4 counts as 0.003 standard errors of beta.
_MOVE_PER_UNIT = 10  # A move of the linear predictor counts as a relative change this much smaller.
_SOLVE_LOOSENESS = 10  # Working problems are solved as for a change this many times the last.
_NEAR = 0.1  # After a relative step below this, the probes' noise is checked.
_SWINGING = -0.6  # Steps swing if each is less than this multiple of the one before, twice running.
_LEAST_SHARE = 0.1  # Damping leaves at least this share of a step.
# Steps are extrapolated if their ratio is over the first number, and has changed by less than the
# second times its distance from one.
_SLOW, _STEADY = 0.3, 0.2
_BROKE_DOWN = (
    "Schall's iteration broke down, and these are its last usable estimates. Use method='ep'"
)


class Reweighting(Protocol):
    """What the loop needs from a method that keeps a working problem."""

    name: str
    family: GeneralizedFamily

    @property
    def problem(self) -> LeastSquaresProblem:
        """The present working problem."""

    def traces(self, solution: PenalizedSolution) -> Traces:
        """Return the traces that enter the gradient in the variances."""

    def dispersion(self, solution: PenalizedSolution) -> float:
        """Return the scale for the next iteration."""

    def reweigh(self, solution: PenalizedSolution, covariances: list[Array]) -> float:
        """Replace ``problem`` by that for these next covariances, which are relative to the scale.
        Return how far the linear predictor moved."""


class _Variances:
    """Newton's steps for the variances, on working problems that keep changing.

    A step changes ``theta``, ``information``, the probes' ``noise``, ``_travelled``, the latest
    ``_steps``, and the ``_share`` of a step that damping leaves.
    """

    def __init__(self, job: FitJob, method: Reweighting) -> None:
        self.job, self.method, sample = job, method, job.sample
        self.space = VarianceSpace(sample.layout, HeldVariances(job.held.covariances, 1.0))
        self.theta = self.space.start(link_scale_start(method.problem, sample.crossing), 1.0)
        self.information, self.noise = np.zeros((0, 0)), 0.0
        self._travelled = np.inf  # The steps' total length since the information was computed.
        self._share = 1.0
        self._steps: list[Array] = []

    @property
    def covariances(self) -> list[Array]:
        return self.space.unpack(self.theta)[0]

    def step(self, solution: PenalizedSolution, scale: float) -> float:
        """Move ``theta``, and return the relative size of Newton's step. If the gradient is too
        noisy, refine the solver and return a size that keeps the loop going."""
        space, theta = self.space, self.theta
        if not len(space):
            return 0.0
        score = DevianceDerivatives(
            space, theta, solution, solution.effects, self.method.traces(solution), scale=scale
        )
        if self._travelled > _SAME_INFORMATION:
            self.information, self._travelled = score.information(), 0.0
        gradient, units = score.gradients.mean(axis=0), space.units(theta, self.information)
        step = constrained_step(space, theta, gradient, self.information)
        size = float(np.abs(step / units).max())
        if (stretch := self._stretch(step, units)) != 1:
            step = constrained_step(space, theta, stretch * gradient, self.information)
        length = float(np.abs(step / units).max())
        self.theta = theta + step / max(1.0, length / _LARGEST_STEP)
        self._travelled += length
        self.noise = probe_noise(score.gradients, self.information)
        is_refined = size < _NEAR and refine_if_noisy(self.job, score.gradients, self.information)
        return max(size, 2 * self.job.tol) if is_refined else size

    def _stretch(self, step: Array, units: Array) -> float:
        """Return the number by which to multiply this step. Update ``_steps`` and ``_share``.

        A step does not allow for the change that it will cause in the working problem, so steps may
        keep falling short or overshooting. Where they shrink slowly and steadily, take their whole
        geometric sum (Aitken's extrapolation). Where they swing back and forth, take less.
        """
        self._steps.append(step)
        if len(self._steps) < 3:
            return self._share
        a, b, c = (each / units for each in self._steps[-3:])
        before, rate = (float(new @ old / (old @ old + TINY)) for old, new in ((a, b), (b, c)))
        if max(before, rate) < _SWINGING:
            self._steps, self._share = [], max(self._share / 2, _LEAST_SHARE)
        elif _SLOW < rate < 1 and abs(rate - before) < _STEADY * (1 - rate):
            stretch = self._share / (1 - rate)
            self._steps, self._share = [], min(2 * self._share, 1.0)
            return min(stretch, _LARGEST_STRETCH)
        return self._share


def _finite_solution(
    job: FitJob, method: Reweighting, covariances: list[Array], tol: float
) -> PenalizedSolution:
    """Solve the working problem, or raise ``LinAlgError`` if that overflows."""
    with np.errstate(all="ignore"):
        solution = PenalizedSolution(method.problem, covariances, job.solver, tol)
    if not np.isfinite(solution.coefficients).all():
        raise np.linalg.LinAlgError("The working problem overflowed.")
    return solution


def iterate(job: FitJob, method: Reweighting, plain: PlainFit) -> Estimate:
    """Run the loop until the variances, the scale, the coefficients and the linear predictor stop
    changing, and return the estimate. If a step cannot be computed, the estimate is the last one
    that could. This changes ``method`` and the solver's state."""
    solver, variances = job.solver, _Variances(job, method)
    space, scale = variances.space, job.held.scale or 1.0
    watch = RunawayWatch(job.sample, plain, space)
    maxiter = job.maxiter if plain.separation is None else min(job.maxiter, STEPS_WHEN_SEPARATED)
    coefficients, change, moved, failure = plain.coefficients, np.inf, np.inf, None
    history: list[HistoryLine] = []
    good: tuple[list[Array], float] | None = None  # The variances of the last ``solution``.
    try:
        for iteration in range(1, maxiter + 1):
            covariances = variances.covariances
            tol = job.solve_tol(_SOLVE_LOOSENESS * change)
            solution = _finite_solution(job, method, [each / scale for each in covariances], tol)
            good = covariances, scale
            shift, coefficients = solution.coefficients - coefficients, solution.coefficients
            errors = solution.in_errors(shift) / np.sqrt(scale)
            new_scale = job.held.scale or method.dispersion(solution)
            size = variances.step(solution, scale)
            change = max(
                size, abs(new_scale / scale - 1), errors / _ERRORS_PER_UNIT, moved / _MOVE_PER_UNIT
            )
            history.append(
                HistoryLine(space.entries.pack(covariances, scale), change, solver.state.sweeps)
            )
            announce(f"iteration {iteration}, change {change:.0e}")
            if change <= job.tol or (failure := watch.reason_to_stop(method.family, covariances)):
                break
            scale = new_scale
            moved = method.reweigh(solution, [each / scale for each in variances.covariances])
        else:
            failure = out_of_steps(replace(job, maxiter=maxiter), change)
            covariances = variances.covariances
        solution = _finite_solution(job, method, [each / scale for each in covariances], FINAL_TOL)
        entry_covariance = uncertainty(space, variances.theta, variances.information)
        unidentified = is_unidentified(space, variances.theta, variances.information)
    except (DataError, np.linalg.LinAlgError):
        if good is None:
            raise
        (covariances, scale), failure, unidentified = good, failure or _BROKE_DOWN, False
        entry_covariance = np.full((len(space.base),) * 2, np.nan)
    return Estimate(
        method=method.name,
        coefficients=solution.coefficients,
        covariance=scale * solution.covariance,
        covariances=covariances,
        scale=scale,
        solution=solution,
        effects=solution.effects,
        entry_covariance=entry_covariance,
        deviance_less_logdet=None,  # There is no likelihood.
        failure=failure,
        history=history,
        plain=plain,
        unidentified=unidentified,
        noise=variances.noise,
    )
