"""Generalized least squares from a solver: coefficients, effects and derivatives.

The symbols V, W, Z, G, H, L, S and D = [X y], and the lead A and the block B, are defined in
``solvers.system``. An argument named ``panels`` holds effects of the block: see ``to_panels``.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crossmix.runtime.arrays import LANES, Array, chunks, pad_columns, symmetric
from crossmix.runtime.caching import cached_property
from crossmix.shards import lead_sums, per_level
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard, from_panels, to_panels
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.columns import SolvedColumns, solve_columns, update_coefficients
from crossmix.solvers.interface import Solver
from crossmix.solvers.system import PenalizedSystem, retention, spread

# Solves for the average information are never tighter than this. The error in the information is
# about its square.
_TIGHTEST_INFORMATION_TOL = 1e-3
_DELICATE_TOL = 1e-7  # The exception, which leaves an error near that of rounding.
_SCORE_NUMBERS = 1_500_000  # About the most of the lead's scores that a shard holds at once.


@dataclass(frozen=True)
class PredictedEffects:
    """Predicted effects u = G s, from the scores s = Z'V^-1 (y - X beta)."""

    shards: Shards  # With the lead's scores and effects.
    block_scores: Array  # (block size, 1)
    block_effects: Array  # (block size, 1)
    squares: list[Array]  # For each term, the sum over its levels of s s'.


def lead_scores(shard: Shard, panels: Array, combination: Array) -> Array:
    """Return the shard's Z_A'V^-1 times a combination of the raw columns, given the block's effects
    for that combination."""
    sums = lead_sums.times(shard, combination)
    left = shard.unexplained(panels, sums)[:, :, : combination.shape[1]]
    return per_level.times(retention(shard), left)


def _effects(shard: Shard, panels: Array, combination: Array, covariance: Array) -> Any:
    """Return the shard with the lead's scores s and effects G_A s, and the levels' sum of s s'."""
    scores = lead_scores(shard, panels, combination)
    derived = replace(shard, scores=scores, effects=per_level.each_times(covariance, scores))
    return derived, per_level.outer_sum(scores, scores)


def _score_squares(shard: Shard, panels: Array, combination: Array) -> Array:
    """Return the sum of s s' over the shard's levels, where s is from ``lead_scores``."""
    total = np.zeros((shard.width, shard.width))
    for part in chunks(len(panels), max(_SCORE_NUMBERS // (LANES * shard.levels * shard.width), 1)):
        columns = combination[:, part.start * LANES : part.stop * LANES]
        scores = lead_scores(shard, panels[part], columns)
        total += per_level.outer_sum(scores, scores)
    return total


def _variates(scores: Array, directions: Array) -> Array:
    """Return E s for each level's scores s and each matrix E, as (levels, width, directions)."""
    flat = scores[:, :, 0] @ directions.transpose(2, 1, 0).reshape(scores.shape[1], -1)
    return flat.reshape(*scores.shape[:2], len(directions))


def _lead_variates(shard: Shard, directions: Array, size: int, raw_width: int) -> tuple[Array, ...]:
    """Return ``variate_sums`` of E s, for each matrix E in ``directions`` and the lead's scores
    s."""
    return variate_sums(shard, _variates(shard.scores, directions), size, raw_width)


def variate_sums(shard: Shard, variates: Array, size: int, raw_width: int) -> tuple[Array, ...]:
    """Return the shard's part of f'Hf, of R'Hf for the raw columns R, and of Z_B'Hf as panels. Here
    f is Z_A times the (levels, width, columns) ``variates``."""
    kept = per_level.times(per_level.transposed(retention(shard)), variates)
    return (
        per_level.flat(per_level.times(shard.lead_gram, variates)).T @ per_level.flat(kept),
        lead_sums.transposed_times(shard, kept, raw_width),
        spread(shard, pad_columns(kept), size),
    )


class PenalizedSolution:
    """The generalized least squares fit of a problem at given covariances.

    Making one changes ``solver.state``: it solves the system, and records the coefficients.

    Attributes
    ----------
    coefficients : the estimate of beta.
    rss : the penalized residual sum of squares, (y - X beta)'V^-1 (y - X beta).
    is_update : whether those came from ``update_coefficients``. Then ``columns``, and all that
        needs it, costs a solve for each of X's columns on first use.
    """

    def __init__(
        self, problem: LeastSquaresProblem, covariances: list[Array], solver: Solver, tol: float
    ):
        self.system = PenalizedSystem(problem, covariances)
        self.factorization, self.tol, self.p = solver.factorize(self.system), tol, problem.p
        self._solver = solver
        fitted = update_coefficients(self.factorization, solver.state, tol)
        self.is_update, fitted = fitted is not None, fitted or self.columns.fitted
        self.coefficients, self.rss, self._solution, self._rough_root = fitted
        solver.state.coefficients = None if solver.exact else self.coefficients

    @cached_property
    def columns(self) -> SolvedColumns:
        """The solve for each column of D, which changes the solver's state."""
        return solve_columns(self.factorization, self._solver.state, self.tol)

    @property
    def gram(self) -> Array:
        """D'V^-1 D."""
        return self.columns.gram

    @property
    def smoothed(self) -> Array:
        """S^-1 L'Z_B'H D, the system's solution for each column of D."""
        return self.columns.smoothed

    @property
    def root(self) -> Array:
        """A triangular matrix with root root' = (X'V^-1 X)^-1."""
        return self.columns.fitted.root

    @property
    def logdet_information(self) -> float:
        """log det(X'V^-1 X)."""
        return -2 * float(np.log(np.diag(self.root)).sum())

    @property
    def covariance(self) -> Array:
        """The coefficients' covariance (X'V^-1 X)^-1, in units of the scale."""
        return self.root @ self.root.T

    def in_errors(self, shift: Array) -> float:
        """Return roughly the length of a change in beta, in standard errors at a scale of one."""
        return float(np.linalg.norm(np.linalg.solve(self._rough_root, shift)))

    def logdet(self) -> tuple[float, float]:
        """Return log det(W V) and its Monte Carlo error. This may change the solver's state."""
        value, error = self.factorization.logdet()
        return self.system.lead_logdet + value, error

    @cached_property
    def effects(self) -> PredictedEffects:
        """The predicted effects at the estimated coefficients."""
        return self._effects_of(self.coefficients, self._solution)

    def effects_at(self, coefficients: Array) -> PredictedEffects:
        """Return the predicted effects and their scores, with beta set to these coefficients."""
        return self._effects_of(
            coefficients, self.smoothed @ np.append(-coefficients, 1.0)[:, None]
        )

    def _effects_of(self, coefficients: Array, solution: Array) -> PredictedEffects:
        """Return the effects at these coefficients, given the solution v for their residuals."""
        system = self.system
        combination = system.problem.basis @ np.append(-coefficients, 1.0)[:, None]
        panels = to_panels(system.push(solution))
        shards, lead = system.shards.derive(_effects, panels, combination, system.covariances[0])
        scores = system.scores(solution)
        squares = [per_level.outer_sum(part, part) for part in system.layout.split(scores)]
        effects = system.by_term(system.covariances[1:], scores)
        return PredictedEffects(shards, scores, effects, [lead, *squares])

    @property
    def whitening(self) -> Array:
        """The (p + 1, p) matrix that takes D to X's orthonormal combinations under V^-1."""
        return np.vstack([self.root, np.zeros((1, self.p))])

    def lead_fixed_trace(self, combinations: Array) -> Array:
        """Return the sum over the lead's levels of s s', for the scores s of D's combinations."""
        system = self.system
        panels = to_panels(system.push(self.smoothed @ combinations))
        return system.shards.sum(_score_squares, panels, system.problem.basis @ combinations)

    def fixed_traces(self, lead: Array | None = None) -> list[Array]:
        """Return what estimating beta takes from each term's traces, by which REML differs from ML.

        That is the sum of the diagonal blocks of Z'V^-1 X (X'V^-1 X)^-1 X'V^-1 Z. Only the lead's
        needs a pass over the rows, and a caller who knows it can pass it as ``lead``.
        """
        system, solution = self.system, self.smoothed @ self.whitening
        if lead is None:
            lead = self.lead_fixed_trace(self.whitening)
        parts = system.layout.split(system.scores(solution))
        return [lead, *(per_level.outer_sum(part, part) for part in parts)]

    def _variate_sums(
        self, effects: PredictedEffects, directions: list[Array]
    ) -> tuple[Array, ...]:
        """Return the first two of ``_lead_variates``, and a right-hand side for each variate."""
        system, layout, own = self.system, self.system.layout, len(directions[0])
        lead, crossed, panels = effects.shards.sum(
            _lead_variates, directions[0], system.size, layout.raw_width
        )
        variates = np.zeros((system.size, sum(map(len, directions))))
        first = own
        for part, scores, each in zip(
            layout.split(variates), layout.split(effects.block_scores), directions[1:], strict=True
        ):
            part[:, :, first : first + len(each)] = _variates(scores, each)
            first += len(each)
        # For block terms Z'V^-1 Z = L'^-1 (I - S^-1) L^-1, which needs no pass over the rows.
        rhs = system.whiten(variates)
        rhs[:, :own] = -system.pull(from_panels(panels, own))
        return lead, crossed, rhs

    def average_information(
        self, effects: PredictedEffects, directions: list[Array], is_delicate: bool = False
    ) -> Array:
        """Return f'Pf, where P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1.

        f has a column Z E s, called a variate, for each matrix E among each term's ``directions``,
        where s is that term's scores. The solve may change the solver's state. The result
        ``is_delicate`` if combinations far smaller than its entries matter.
        """
        system, own = self.system, len(directions[0])
        lead, crossed, rhs = self._variate_sums(effects, directions)
        products = rhs.T @ rhs
        products[:own], products[:, :own] = 0.0, 0.0
        products[:own, :own] = lead
        tol = _DELICATE_TOL if is_delicate else max(self.tol, _TIGHTEST_INFORMATION_TOL)
        solved = self.factorization.solve(rhs, tol, "variates", np.diag(products))
        fixed = system.against(solved.solution) if self.is_update else self.smoothed.T @ rhs
        fixed[:, :own] += system.problem.basis.T @ crossed
        fixed = self._rough_root.T @ fixed[:-1]
        return symmetric(products - solved.inner(rhs) - fixed.T @ fixed)
