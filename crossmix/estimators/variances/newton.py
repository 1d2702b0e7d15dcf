"""Minimising a deviance over the variances, from its gradient and its average information."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from crossmix.estimators.estimate import HistoryLine
from crossmix.estimators.job import FitJob
from crossmix.estimators.variances.boundary import above_floors, turned_step
from crossmix.estimators.variances.parameters import VarianceSpace
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import TINY, Array, positive_inverse
from crossmix.runtime.progress import announce

# The most trials of a step that does not lower the deviance. The last is taken anyway.
_HALVINGS = 12
# A step to variances that cannot be computed with is divided by the first number. If that happens
# more often than the second in one search, the deviance does fall that way.
_RETREAT, _MOST_RETREATS = 10, 4
# Without the deviance no relative step is longer than this, since gradients cannot judge it.
_LONGEST_UNSEEN = 30
_FLAT = 1e-15  # A step that gains less deviance than this follows only rounding errors.
_SAME_INFORMATION = 0.01  # After a relative step below this, the information is not computed again.
_QUADRATIC = 0.2  # A relative step below this is short enough to measure the curvature.
_SAFE = 1e-3  # A relative step below this is taken without a check of the deviance.
# A coefficient's step is measured against this over the root of its information.
_COEFFICIENT_UNIT = 10
# A secant is ignored unless its curvature lies between these multiples of the expected one, which
# keeps the Hessian positive definite.
_LEAST_CURVATURE, _MOST_CURVATURE = 1e-3, 50
# An evaluation is made accurate enough for a step this many times shorter than the last.
_NEXT_CHANGE = 10
_ROUNDING = 1e-12  # A relative rise in the deviance that is put down to rounding.
_NO_PLACES = np.empty(0)


@dataclass(frozen=True)
class DeviancePoint:
    """The deviance and its derivatives at one point. ``theta`` holds the variance parameters, and
    after them any unconstrained ones, such as Laplace's coefficients."""

    theta: Array
    gradients: Array  # (replicates, parameters): independent estimates, or one exact
    information: Callable[[], Array]  # Approximates the Hessian.
    deviance: float | None  # None where it would cost too much.
    curvature: Array | None = None  # If given, steps use it in place of the information.

    @property
    def gradient(self) -> Array:
        return self.gradients[0] if len(self.gradients) == 1 else self.gradients.mean(axis=0)


@dataclass(frozen=True)
class SearchEnd:
    """Where a search stopped. ``failure`` says why it did not converge, or is None."""

    theta: Array
    information: Array
    history: list[HistoryLine]
    failure: str | None
    noise: float = 0.0  # See ``probe_noise``.


def out_of_steps(job: FitJob, change: float) -> str:
    """Return the message for a fit that has used all its iterations."""
    return (
        f"the estimates still changed by {change:.1e} after maxiter={job.maxiter} iterations. "
        "Raise maxiter, or simplify the random terms"
    )


def step_units(space: VarianceSpace, theta: Array, information: Array) -> Array:
    """Return what a step in each parameter is divided by, to make it a relative change."""
    count = len(space)
    own = space.units(theta[:count], information[:count, :count])
    return np.concatenate([own, _COEFFICIENT_UNIT / np.sqrt(np.diag(information)[count:])])


def probe_noise(gradients: Array, information: Array) -> float:
    """Return the largest Monte Carlo error of a parameter, as a share of its standard error. The
    spread of the gradient's replicates shows it."""
    if len(gradients) == 1:
        return 0.0
    inverse = positive_inverse(information)
    noise = (gradients @ inverse).std(axis=0, ddof=1) / np.sqrt(len(gradients))
    return float((noise / np.maximum(np.sqrt(2 * np.diag(inverse)), TINY)).max(initial=0.0))


def refine_if_noisy(job: FitJob, gradients: Array, information: Array) -> bool:
    """Refine the job's solver if the gradient is noisier than the job allows. Say if it was."""
    excess = probe_noise(gradients, information) / job.noise
    return excess > 1 and job.solver.refine(excess)


def with_secants(information: Array, secants: list[tuple[Array, Array]]) -> Array:
    """Return the information after BFGS updates by the latest secants, each a step and the
    gradient's change over it. With few levels the average information is only roughly the Hessian.
    """
    for step, change in secants[-len(information) - 1 :]:
        product = information @ step
        expected, found = step @ product, step @ change
        if _LEAST_CURVATURE * expected < found < _MOST_CURVATURE * expected:
            information = information + np.outer(change, change / found)
            information -= np.outer(product, product / expected)
    return information


def minimize(
    evaluate: Callable[[Array, float], DeviancePoint],
    space: VarianceSpace,
    start: Array,
    job: FitJob,
    floors: Array = _NO_PLACES,
    reason_to_stop: Callable[[Array], str | None] | None = None,
) -> SearchEnd:
    """Take Newton's steps from ``start`` until their relative size is within the job's tolerance.

    ``evaluate`` is given theta and the relative change to expect, which shows how accurate it must
    be. If the gradient is too noisy, the job's solver is refined, and stays so. ``floors`` has the
    least value of each place of the family's own parameters, which follow the variances.
    ``reason_to_stop`` is given each theta.
    """
    point, change = evaluate(start, np.inf), np.inf
    history: list[HistoryLine] = []
    secants: list[tuple[Array, Array]] = []
    information, retreats = np.empty((0, 0)), 0
    find_step: Callable[..., Array] = partial(turned_step, space)
    places, moved = slice(len(space), len(space) + len(floors)), np.inf
    if len(floors):
        least = np.full(len(start), -np.inf)
        least[places] = floors
        find_step = partial(above_floors, find_step, floors=least)
    for iteration in range(1, job.maxiter + 1):
        if point.curvature is not None:
            information, secants = point.curvature, []
        else:
            information = point.information() if moved > _SAME_INFORMATION else information
            point = replace(point, information=information.copy)  # This frees its solution.
        units = step_units(space, point.theta, information)
        hessian = with_secants(information, secants)
        step = find_step(point.theta, point.gradient, hessian)
        change = float(np.abs(step / units).max())
        moved = np.abs(step[places]).max(initial=change)  # Their units grow where they are flat.
        variances, rest = point.theta[: len(space)], point.theta[len(space) :]
        history.append(
            HistoryLine(space.entries_at(variances), change, job.solver.state.sweeps, rest)
        )
        announce(f"iteration {iteration}, change {change:.0e}")
        if reason_to_stop and (reason := reason_to_stop(point.theta)):
            return SearchEnd(point.theta, information, history, reason)
        if change < _QUADRATIC and refine_if_noisy(job, point.gradients, information):
            point, secants = evaluate(point.theta + step, change / _NEXT_CHANGE), []
            continue
        is_done = change <= job.tol or abs(point.gradient @ step) < _FLAT
        is_rough = iteration == 1 and len(point.gradients) > 1  # Its probes are solved loosely.
        if is_done and not is_rough:
            noise = probe_noise(point.gradients, information)
            return SearchEnd(point.theta + step, point.information(), history, None, noise)
        if point.deviance is None:
            step = step / max(change / _LONGEST_UNSEEN, 1.0)
        for _ in range(_HALVINGS):
            try:
                trial = evaluate(point.theta + step, change / _NEXT_CHANGE)
            except DataError:  # The variances are too large to compute with: perhaps an overshoot.
                if (retreats := retreats + 1) > _MOST_RETREATS:
                    raise
                step, trial = step / _RETREAT, point
                continue
            if np.abs(step / units).max() < _SAFE or _improves(point, trial):
                break
            step = step / 2
        secants.append((trial.theta - point.theta, trial.gradient - point.gradient))
        point, secants = trial, secants if np.abs(step / units).max() < _QUADRATIC else []
        del trial
    return SearchEnd(point.theta, information, history, out_of_steps(job, change))


def _improves(before: DeviancePoint, after: DeviancePoint) -> bool:
    """Say whether the deviance did not rise. Where it is unknown, the two gradients tell."""
    if before.deviance is None or after.deviance is None:  # Use the trapezoid rule.
        return bool((before.gradient + after.gradient) @ (after.theta - before.theta) <= 0)
    return after.deviance <= before.deviance + _ROUNDING * abs(before.deviance)
