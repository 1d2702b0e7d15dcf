"""Taking the fit out of any columns of values for the rows, in O(N).

With V the responses' covariance over the scale, P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1. For columns
F, P F is the weights W times what the coefficients and the effects leave of F. We call it the rows'
*scores*. H, the lead and the block are defined in ``solvers.system``. In a generalized model all
this is about the working least squares problem.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from crossmix.design.rows import TermLayout, slot_matrix
from crossmix.runtime.arrays import Array, chunks
from crossmix.shards import per_level
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard
from crossmix.solvers.posterior import lead_roots, random_signs
from crossmix.solvers.solution import PenalizedSolution

_TOL = 1e-5  # The tolerance of a solve. The error in a sum of squared scores is about its square.
COLUMNS_AT_ONCE = 16  # The columns that are held for all of a shard's rows, where there are many.

Columns = Callable[[Shard], Array]  # Gives the (rows, columns) values for a shard.


def row_weights(shard: Shard) -> Array:
    """Return each row's weight in the least squares problem."""
    return shard.weights if len(shard.weights) else np.ones(len(shard.rows))


def lead_matrix(shard: Shard) -> Any:
    """Return the lead's sparse model matrix, for the shard's own levels."""
    return slot_matrix(shard.lead_index(), shard.rows.lead_value, shard.levels * shard.width)


def block_matrix(shard: Shard, size: int) -> Any:
    """Return the sparse model matrix of the block, which has ``size`` effects."""
    return slot_matrix(shard.rows.index, shard.rows.value, size)


def level_scores(shard: Shard, layout: TermLayout, scores: Array) -> tuple[Array, Array]:
    """Return Z' times the rows' scores: the lead's as (levels, width, columns), and the shard's
    part of the block's as (block size, columns)."""
    lead = (lead_matrix(shard).T @ scores).reshape(shard.levels, shard.width, -1)
    return lead, block_matrix(shard, layout.block_size).T @ scores


def without_lead(shard: Shard, values: Array) -> Array:
    """Return H times the values, which are overwritten."""
    lead = lead_matrix(shard)
    if len(shard.weights):
        values *= shard.weights[:, None]
    sums = (lead.T @ values).reshape(shard.levels, shard.width, -1)
    fitted = lead @ per_level.flat(per_level.times(shard.shrinkage, sums))
    if len(shard.weights):
        fitted *= shard.weights[:, None]
    values -= fitted
    return values


@dataclass(frozen=True)
class Projected:
    """A task that gives the scores H (F - X b - Z_B u) of a shard's rows. None stands for F = 0."""

    columns: Columns | None
    raw: Array  # (raw columns, columns): b, as the coefficients of the raw columns
    block: Array  # (block size, columns): u

    def __call__(self, shard: Shard) -> Array:
        return self.of(shard, None if self.columns is None else self.columns(shard))

    def of(self, shard: Shard, values: Array | None) -> Array:
        """Do as a call does, given the shard's columns F."""
        left = shard.rows.fixed @ -self.raw
        left -= block_matrix(shard, len(self.block)) @ self.block
        if values is not None:
            left += values
        return without_lead(shard, left)


def squared_residuals(shard: Shard, projected: Projected) -> Array:
    """Return each row's sum of squares of what the effects leave of the projected columns."""
    total = np.zeros(len(shard.rows))
    for part in chunks(projected.raw.shape[1], COLUMNS_AT_ONCE):
        scores = Projected(None, projected.raw[:, part], projected.block[:, part])(shard)
        total += np.einsum("nk,nk->n", scores, scores)
    return total / row_weights(shard) ** 2


def _sums(shard: Shard, columns: Columns, layout: TermLayout) -> tuple[Array, Array, Array]:
    """Return a shard's part of Z_B'H F, of R'H F for the raw columns R, and of the diagonal of
    F'H F."""
    values = columns(shard)
    left = without_lead(shard, values.copy())
    return (
        block_matrix(shard, layout.block_size).T @ left,
        shard.rows.fixed.transposed_times(left, layout.raw_width),
        np.einsum("nk,nk->k", values, left),
    )


def project(
    solution: PenalizedSolution, columns: Columns, shards: Shards | None = None
) -> Projected:
    """Return the task that gives P times these columns, on the solution's ``shards``: by default
    its system's. The solve changes the solver's state."""
    system, factorization = solution.system, solution.factorization
    basis, smoothed = system.problem.basis[:, :-1], solution.smoothed[:, :-1]
    block, raw, totals = (shards or system.shards).sum(_sums, columns, system.layout)
    rhs = system.pull(block)
    solved = factorization.polish(factorization.solve(rhs, _TOL, "", np.abs(totals)))
    coefficients = solution.covariance @ (basis.T @ raw - system.rhs[:, :-1].T @ solved)
    return Projected(columns, basis @ coefficients, system.push(solved - smoothed @ coefficients))


def combinations_of_x(solution: PenalizedSolution, combinations: Array) -> Projected:
    """Return the task that gives V^-1 X times a (p, columns) matrix. It needs no solve."""
    system = solution.system
    block = system.push(solution.smoothed[:, :-1] @ combinations)
    return Projected(None, -system.problem.basis[:, :-1] @ combinations, block)


@dataclass(frozen=True)
class Simulated:
    """Columns of responses with the covariance V, the same on every call. Each effect and each
    error is a random sign times its standard deviation, which makes averages the less noisy."""

    block: Array  # (block size, columns): the block's effects
    seed: int

    @classmethod
    def of(cls, solution: PenalizedSolution, count: int, seed: int) -> "Simulated":
        """Return ``count`` columns for the solution's model."""
        random, system = np.random.default_rng([seed, 3]), solution.system
        return cls(system.push(random_signs(random, system.size, count)), seed)

    def parts(self, shard: Shard) -> tuple[Array, Array]:
        """Return the rows' errors, and their responses."""
        random, count = np.random.default_rng([self.seed, shard.first, 4]), self.block.shape[1]
        errors = random_signs(random, len(shard.rows), count)
        if len(shard.weights):
            errors /= np.sqrt(shard.weights)[:, None]
        signs = random_signs(random, shard.levels, shard.width, count)
        responses = lead_matrix(shard) @ per_level.flat(per_level.times(lead_roots(shard), signs))
        responses += block_matrix(shard, len(self.block)) @ self.block
        responses += errors
        return errors, responses

    def __call__(self, shard: Shard) -> Array:
        return self.parts(shard)[1]


def term_variates(
    shard: Shard, layout: TermLayout, directions: list[Array], block_scores: list[Array]
) -> Array:
    """Return the (rows, parameters) sums over the terms of Z E s. Each term has its scores s, and a
    matrix E for each parameter in ``directions``."""
    rows, out = shard.rows, np.zeros((len(shard.rows), len(directions[0])))
    for k, scores in enumerate([shard.scores, *block_scores]):
        moved = np.einsum("jab,ib->iaj", directions[k], scores[:, :, 0])
        picked = moved.take(layout.codes(rows, k) if k else shard.lead, axis=0)
        out += np.einsum("na,naj->nj", layout.columns(rows, k), picked)
    return out
