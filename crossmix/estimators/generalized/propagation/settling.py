"""Renewing the sites until they agree with the solution that they give, at fixed variances.

All sites are renewed at once, which can overshoot. So each step is judged by the mismatch that
follows it. A step that raises that much is taken back, and a shorter one is tried from the last
good sites.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from crossmix.estimators.generalized.anticipation import refit_levels
from crossmix.estimators.generalized.levels.other_terms import merge_nested
from crossmix.estimators.generalized.propagation.mixing import SiteProposal, propose, take_step
from crossmix.estimators.generalized.propagation.sites import SiteUpdate
from crossmix.estimators.generalized.working import LinearPredictor
from crossmix.estimators.job import FitJob
from crossmix.estimators.sample import EstimationSample
from crossmix.exceptions import DataError
from crossmix.families.family import GeneralizedFamily
from crossmix.families.integrals.accuracy import IntegralAccuracy
from crossmix.runtime.arrays import TINY, Array
from crossmix.shards import per_level
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.solution import PenalizedSolution

# A step may multiply the mismatch by this much. Far from the answer it need not fall at every step.
_ALLOWED_RISE = 1.3
_FAST = 0.25  # A mismatch that falls to this share in each step needs no mixing and no check.
_LEAST_SHARE = 1e-3  # Shortening leaves at least this share of a step.
# The most rows times steps, and the most steps, that are remembered for mixing. Each remembered
# step holds four numbers a row.
_REMEMBERED_ROWS, _MOST_MEMORY = 6_000_000, 6
# A solve's tolerance stays between these, whatever mismatch is wanted.
_LOOSEST_SOLVE, _TIGHTEST_SOLVE = 1e-3, 1e-11
_SOLVE_MARGIN = 10  # Within them, a solve is this many times more accurate than that mismatch.
_SHORTENING = 3  # An unmixed step that was taken back is tried again this many times shorter.


@dataclass(frozen=True)
class SiteApproximation:
    """Sites, and as much of their solution as is needed to renew them."""

    problem: LeastSquaresProblem
    coefficients: Array
    block_scores: Array
    block_effects: Array
    level_information: list[Array]
    lead_covariance: Array

    @classmethod
    def of(cls, solution: PenalizedSolution) -> "SiteApproximation":
        """Return the sites of a solution's problem, with what is needed of that solution."""
        system, effects = solution.system, solution.effects
        block = effects.block_scores, effects.block_effects, system.level_information
        return cls(system.problem, solution.coefficients, *block, system.covariances[0])

    def _refitted(self, covariances: list[Array]) -> tuple[Array, list[Array]]:
        """Return ``guess``, and the posterior covariances of each block term's levels."""
        layout = self.problem.layout
        scores, effects = layout.split(self.block_scores), layout.split(self.block_effects)
        found = list(map(refit_levels, self.level_information, scores, effects, covariances[1:]))
        block = [per_level.flat(effects)[:, 0] for _, _, effects in found]
        return np.concatenate([self.coefficients, *block]), [each[0] for each in found]

    def guess(self, covariances: list[Array]) -> Array:
        """Return the coefficients and then the block's effects, at covariances that may be other
        than those solved for. Each level is refitted as if all else stayed put, which needs no
        solve."""
        return self._refitted(covariances)[0]

    def update(
        self,
        sample: EstimationSample,
        family: GeneralizedFamily,
        accuracy: IntegralAccuracy,
        covariances: list[Array],
        drift: Array | float = 0.0,
    ) -> SiteUpdate:
        """Return what the shards need to renew their sites at the guess plus ``drift``."""
        (guess, posteriors), layout = self._refitted(covariances), sample.layout
        coefficients, block = np.split(guess + drift, [sample.p])
        variances = merge_nested(
            layout, sample.crossing, covariances[1:], self.level_information, posteriors
        )
        predictor = LinearPredictor(layout, sample.basis.columns @ coefficients, block)
        return SiteUpdate(
            family, accuracy, predictor, covariances[0], variances, self.lead_covariance
        )


@dataclass(frozen=True)
class SettledSites:
    """The solution that the last sites give, and the mismatch that remains."""

    solution: PenalizedSolution
    mismatch: float  # What is left. Where steps shrink fast it is foreseen, and not measured.
    sums: tuple[Any, ...] = ()  # For the gradient, if it was measured: see ``SiteUpdate.renew``.


class SiteSettler:
    """Settles the sites of one fit, again and again.

    Three attributes change, so that what one search learns serves the next. ``_share`` is how much
    of a step is taken. ``_first_rate`` is the share of the mismatch that a search's first step
    left, when that was last measured. ``_own_rate`` is the same for the error in the family's own
    parameters, had their gradient been taken from the first renewal.
    """

    def __init__(self, job: FitJob, accuracy: IntegralAccuracy, patience: int) -> None:
        self._job, self._accuracy, self._patience = job, accuracy, patience
        self._memory = min(_REMEMBERED_ROWS // job.sample.layout.nobs, _MOST_MEMORY)
        self._share = 1.0
        self._first_rate = self._own_rate = 1.0

    def distrust(self) -> None:
        """Reset ``_first_rate``, so that the next mismatch is measured and not foreseen."""
        self._first_rate = 1.0

    def _propose(
        self,
        found: SiteApproximation,
        family: GeneralizedFamily,
        covariances: list[Array],
        drift: Array | None = None,
    ) -> SiteProposal | None:
        """Return the new sites that ``found`` calls for, or None if they cannot be computed. A
        drift marks a new search, to which the old trail does not belong."""
        settings = self._job.sample, family, self._accuracy
        update = found.update(*settings, covariances, 0.0 if drift is None else drift)
        return propose(found.problem.shards, update, with_trail=drift is None)

    def _step(self, proposal: SiteProposal, mixed: bool, memory: int) -> LeastSquaresProblem:
        """Return the least squares problem after a step to the proposal, with Anderson's mixing if
        ``mixed``. ``memory`` steps stay in the trail."""
        step = partial(take_step, proposal.mixture if mixed else np.ones(1), self._share, memory)
        return self._job.sample.sum_up(proposal.shards, step)[0]

    def solve(
        self, problem: LeastSquaresProblem, covariances: list[Array], tol: float
    ) -> PenalizedSolution | None:
        """Return a solution that is accurate enough for a mismatch of ``tol``. If the weights have
        collapsed, return None and make the solver forget its last coefficients."""
        solver, tol = (
            self._job.solver,
            float(np.clip(tol / _SOLVE_MARGIN, _TIGHTEST_SOLVE, _LOOSEST_SOLVE)),
        )
        try:
            return PenalizedSolution(problem, covariances, solver, tol)
        except DataError:
            solver.state.coefficients = None
            return None

    def settle(
        self,
        start: SiteApproximation,
        family: GeneralizedFamily,
        covariances: list[Array],
        drift: Array,
        tol: float,
        own_gap: Callable[[Any, Any], float],
    ) -> SettledSites | None:
        """Renew the sites until the mismatch is under ``tol``, or patience runs out. Return None if
        not even the first step can be used. ``drift`` is added to the start's guess. ``own_gap``
        gives how far two renewals' sums disagree on the family's own parameters. This changes
        ``_share``, the rates and the solver's state."""
        good = self._propose(start, family, covariances, drift)
        if good is None:
            return None
        mixed, memory, is_first, rate = False, 0, True, self._first_rate
        for _ in range(self._patience):
            solution = self.solve(self._step(good, mixed, memory), covariances, tol)
            foreseen = rate * good.mismatch
            if family.estimated:
                foreseen = max(rate, self._own_rate) * good.mismatch
            if solution and not mixed and rate < _FAST and foreseen < tol:
                return SettledSites(solution, foreseen, good.sums)  # A check costs a whole renewal.
            new = solution and self._propose(SiteApproximation.of(solution), family, covariances)
            rate = new.mismatch / good.mismatch if new else np.inf
            if is_first:
                self._first_rate = rate
                self._own_rate = own_gap(good.sums, new.sums) / (good.mismatch + TINY) if new else 1
            if solution and new and new.mismatch <= tol:
                return SettledSites(solution, new.mismatch, new.sums)
            del solution
            # The first mismatch was for effects that were only guessed, and is no standard.
            if new and (is_first or rate < _ALLOWED_RISE):
                if not mixed:
                    self._share = min(2 * self._share, 1.0) if rate < 1 else self._share / 2
                good, mixed, is_first = new, len(new.products) > 1, False
            elif is_first:
                return None
            else:
                self._share, mixed = self._share / (1 if mixed else _SHORTENING), False
            self._share = max(self._share, _LEAST_SHARE)
            memory = self._memory if mixed else min(self._memory, int(rate > _FAST))
        solution = self.solve(self._step(good, False, 0), covariances, tol)
        return SettledSites(solution, good.mismatch, good.sums) if solution else None
