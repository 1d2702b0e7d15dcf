"""Minimising the deviance over theta, with the sites settled after every step.

The steps are Newton's. The Hessian is written as R C R', where R R' is the Gaussian model's
information, which changes quickly with the variances but is always at hand. The *correction* C
changes slowly, and is learnt from the steps by the BFGS update. A step must lower the deviance, as
the gradients at its two ends tell by the trapezoid rule. Otherwise it is halved, so the search
always holds its last good point.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from crossmix.estimators.estimate import HistoryLine
from crossmix.estimators.generalized.own.space import longest_moves
from crossmix.estimators.generalized.propagation.evidence import (
    LOOSEST_MISMATCH,
    SettledPoint,
    SiteDeviance,
)
from crossmix.estimators.generalized.runaway import RunawayWatch
from crossmix.estimators.generalized.start import STEPS_WHEN_SEPARATED
from crossmix.estimators.variances.boundary import above_floors, constrained_step
from crossmix.estimators.variances.newton import out_of_steps, refine_if_noisy
from crossmix.runtime.arrays import TINY, Array, block_diagonal, positive_inverse
from crossmix.runtime.progress import announce

# A step's *length* is its largest change in a variance, relative to that variance.
_LONGEST_STEP = 3.0  # No step is longer than this, since the Hessian holds only nearby.
_DEEPEST_FALL = 0.75  # The share of a variance that one step may take, beyond a standard error.
_HALVINGS = 12  # The most trials of a step, after which the search is stuck.
_SAME_INFORMATION = 0.03  # After a step shorter than this, the information is not computed again.
_NEAR = 0.1  # Before a step shorter than this, the probes' noise is checked.
_SAFE = 1e-3  # A step shorter than this is taken without a check of the deviance.
_MISMATCH_PER_LENGTH = 0.03  # After a step, the sites must settle to this share of its length.
# A step updates the correction only if the mismatch at its start was under this multiple of what
# its length asks for. Otherwise the gradient's change would mislead.
_CLEAR_OF_LAG = 3.0
_LAST_STEP = 30.0  # At the end, the sites must be settled as after a step of this many tolerances.
# On a flat ridge, as at a correlation of one with few events, steps shrink slowly. After this many
# iterations, one that gains less deviance than this (a step of 0.0003 standard errors) is the last.
_PATIENCE, _CREEPING = 20, 2e-7
_BRISK = 0.5  # While each step is under this share of the last, mismatches may be foreseen.
# One step may multiply the curvature along it by a number between these.
_LEAST_CURVATURE, _MOST_CURVATURE = 0.15, 10.0
# With few events the information is often singular by chance, and its flat direction swings about.
# So it is kept this far from singular, and the correction stays within these bounds.
_LEAST_INFORMATION = 0.03
_CORRECTION_BOUNDS = 1e-3, 30.0
_ROUNDING = 1e-14  # The information on a family's own parameters is kept only this far from it.
# However short a step, its length asks for no mismatch below the job's tolerance over this.
_TOL_MARGIN = 10
_RADIUS_GROWTH = 3  # After a good step, the next may be this many times as long.
# Sites that may have misled a step are settled as for one this many times shorter.
_RESETTLING = 10

_STUCK = (
    "no step from these estimates improved the likelihood. Simplify the random terms, or try "
    "method='laplace'"
)
_UNSETTLED = (
    "expectation propagation did not settle at these variances. Hold smaller ones, or try "
    "method='laplace'"
)


@dataclass(frozen=True)
class SettledSearchEnd:
    """Where the search stopped. ``failure`` says why it did not converge, or is None."""

    point: SettledPoint
    history: list[HistoryLine]
    failure: str | None
    softest: float = 0.0  # At convergence: the true curvature's least share of the Gaussian one.


def _root(information: Array, count: int) -> Array:
    """Return R with R R' = information, in a form that changes smoothly and ignores the units. The
    block of the first ``count`` parameters, the variances, is made less singular if it nearly
    is."""
    sizes, roots = np.sqrt(np.diag(information)), []
    scaled = information / sizes / sizes[:, None]
    for part, least in ((slice(count), _LEAST_INFORMATION), (slice(count, None), _ROUNDING)):
        values, vectors = np.linalg.eigh(scaled[part, part])
        roots.append(vectors * np.sqrt(np.maximum(values, least)) @ vectors.T)
    return sizes[:, None] * block_diagonal(roots)


def _learnt(correction: Array, before: SettledPoint, after: SettledPoint, count: int) -> Array:
    """Return the correction after the BFGS update for a step. A curvature far from that expected
    only rescales the correction along the step. ``count`` is as in ``_root``."""
    root = (_root(before.information, count) + _root(after.information, count)) / 2
    step = root.T @ (after.theta - before.theta)
    change, product = np.linalg.solve(root, after.gradient - before.gradient), correction @ step
    expected, found = step @ product, step @ change
    if not expected > TINY:
        return correction
    target = np.clip(found, _LEAST_CURVATURE * expected, _MOST_CURVATURE * expected)
    if target != found:
        change = product * target / expected
    added = np.outer(change, change / target) - np.outer(product, product / expected)
    values, vectors = np.linalg.eigh(correction + added)
    return vectors * np.clip(values, *_CORRECTION_BOUNDS) @ vectors.T


class _Search:
    """The state of one search. These change as it goes: ``point``, the last good one; the
    ``correction`` C; ``radius``, the longest step allowed; and the state of ``evidence``."""

    def __init__(self, evidence: SiteDeviance, start: SettledPoint) -> None:
        self.evidence, self.point = evidence, start
        self.correction, self.radius = np.eye(len(start.theta)), _LONGEST_STEP

    @property
    def softest(self) -> float:
        """The true curvature's least share of the Gaussian model's, as learnt so far, up to one."""
        return float(np.linalg.eigvalsh(self.correction).min(initial=1.0))

    def mismatch_for(self, length: float) -> float:
        """Return the mismatch to which the sites must settle after a step of this length. What is
        left misleads the gradient most where the true curvature is a small share of the Gaussian
        model's."""
        least = self.evidence.job.tol / _TOL_MARGIN
        return self.softest * min(max(_MISMATCH_PER_LENGTH * length, least), LOOSEST_MISMATCH)

    def newton_step(self) -> Array:
        """Return Newton's step from the present point, within the feasible covariances."""
        point, space = self.point, self.evidence.space
        root = _root(point.information, len(space))
        floors = np.append(np.full(len(space), -np.inf), self.evidence.own.floors)
        hessian, find_step = root @ self.correction @ root.T, partial(constrained_step, space)
        return above_floors(find_step, point.theta, point.gradient, hessian, floors)

    def add_probes(self) -> bool:
        """Refine the solver and renew ``point`` if the gradient is too noisy. Say whether
        it was."""
        point = self.point
        if not refine_if_noisy(self.evidence.job, point.gradients, point.information):
            return False
        self.point = self.evidence.with_new_probes(point)
        return True

    def move(self, step: Array, units: Array) -> bool:
        """Move ``point`` by as much of a step as improves the fit, and learn from the trials. If
        poorly settled sites may have misled the step, settle them again instead. Say whether either
        worked."""
        evidence, before, space = self.evidence, self.point, self.evidence.space
        (_, variances, information), count = evidence.of_variances(before), len(space)
        errors = np.sqrt(2 * np.diag(positive_inverse(information)))
        falls = (-step[:count] / (_DEEPEST_FALL * variances + errors))[space.rows == space.columns]
        excesses = (
            np.abs(step / units) / self.radius,
            falls,
            np.abs(step[count:]) / longest_moves(before.theta[count:]),
        )
        step = step / np.concatenate(excesses).max(initial=1.0)
        for _ in range(_HALVINGS):
            length = float(np.abs(step / units).max())
            tol = self.mismatch_for(length)
            after = evidence.at(before.theta + step, before, tol, length < _SAME_INFORMATION)
            if after and (after.mismatch <= tol or evidence.plain.separation is not None):
                is_clear = before.mismatch < _CLEAR_OF_LAG * self.mismatch_for(length)
                if length and is_clear:
                    self.correction = _learnt(self.correction, before, after, count)
                    evidence.learn_drift(before, after)
                # A misled gradient cannot judge a step. A short one is taken, for its better sites.
                is_safe = length < (_SAFE if is_clear else _NEAR)
                if is_safe or (before.gradient + after.gradient) @ step <= 0:
                    self.point = after
                    self.radius = min(max(self.radius, _RADIUS_GROWTH * length), _LONGEST_STEP)
                    return True
            evidence.propagation.distrust()
            step, self.radius = step / 2, max(length / 2, _SAFE)
            if before.mismatch > self.mismatch_for(length / 2):
                return self.stay(length / _RESETTLING)  # The gradient may have misled.
        return False

    def stay(self, length: float) -> bool:
        """Settle the sites of ``point`` again, well enough for a step of this length, and say
        whether that was reached."""
        tol = self.mismatch_for(length)
        again = self.evidence.at(self.point.theta, self.point, tol)
        self.point = again or self.point
        return again is not None and again.mismatch <= tol


def find_variances(
    evidence: SiteDeviance,
    start: SettledPoint,
    until: Callable[[Array], bool] | None = None,
    least_gain: float = 0.0,
) -> SettledSearchEnd:
    """Minimise the deviance from ``start``, which changes the state of ``evidence`` and its solver.
    The search ends early at variances of which ``until`` is true, or where a step would gain less
    deviance than ``least_gain``."""
    job, space, search = evidence.job, evidence.space, _Search(evidence, start)
    del start
    if not len(evidence):
        failure = None if search.stay(0.0) else _UNSETTLED
        return SettledSearchEnd(
            search.point, [HistoryLine(space.base, 0.0, job.solver.state.sweeps)], failure
        )
    if evidence.plain.separation is not None:
        job = replace(job, maxiter=min(job.maxiter, STEPS_WHEN_SEPARATED))
    history: list[HistoryLine] = []
    watch = RunawayWatch(job.sample, evidence.plain, space)
    for iteration in range(1, job.maxiter + 1):
        theta = search.point.theta
        if until and until(theta):
            return SettledSearchEnd(search.point, history, None)
        step, units = search.newton_step(), evidence.units(search.point)
        while np.abs(step / units).max() < _NEAR and search.add_probes():
            step = search.newton_step()
        change = float(np.abs(step / units).max())
        if history and change > _BRISK * history[-1].change:
            evidence.propagation.distrust()
        entries, family = space.entries_at(theta[: len(space)]), evidence.family(theta)
        history.append(HistoryLine(entries, change, job.solver.state.sweeps, theta[len(space) :]))
        announce(f"iteration {iteration}, change {change:.0e}")
        gain = -float(search.point.gradient @ step)
        if iteration > 1 and gain < least_gain:
            return SettledSearchEnd(search.point, history, None)
        is_done = change <= job.tol or (iteration > _PATIENCE and gain < _CREEPING)
        if is_done and search.point.mismatch <= search.mismatch_for(
            _LAST_STEP * max(change, job.tol)
        ):
            return SettledSearchEnd(search.point, history, None, search.softest)
        if failure := watch.reason_to_stop(family, evidence.covariances(theta)):
            return SettledSearchEnd(search.point, history, failure)
        if not search.move(step, units):
            return SettledSearchEnd(search.point, history, None if gain < _CREEPING else _STUCK)
    return SettledSearchEnd(search.point, history, out_of_steps(job, change))
