"""The plain backfitting iterations of Ghosh, Hastie and Owen: M0 to M3, and clubbing.

Centring the lead's effects, or refitting beta along with them, changes S by a matrix of low
rank. The iteration solves that changed system, and a small correction along the changed
directions restores the solution of S. For X this is the papers' sandwich covariance, and it
stays valid when X has no intercept.

The system S v = rhs, the lead A with its shrinkage M, and the block B are defined in
``solvers.system``. The centrings M0 to M3 are described under ``Backfit``.
"""

from typing import Any

import numpy as np

from crossmix.runtime.arrays import Array, pad_columns, positive_inverse
from crossmix.shards import per_level
from crossmix.shards.shard import Shard, from_panels
from crossmix.solvers.backfit.conjugate import Operator, dots, unfinished
from crossmix.solvers.interface import BlockSolution, Tolerance
from crossmix.solvers.system import PenalizedSystem, spread

UPDATES = ("M0", "M1", "M2", "M3")  # The names of the centrings.
# The correction drops directions with a scaled eigenvalue up to this, which are lost in rounding.
_LEAST_EIGENVALUE = 1e-14


def _lead_means(shard: Shard, size: int) -> tuple[Any, ...]:
    """Return the shard's part of Z_B'W Z_A [m 1] as panels, and of the sum of m.

    The lead must be a random intercept, and m is the vector of its levels' shrinkages.
    """
    effects = np.concatenate([shard.shrinkage, np.ones_like(shard.shrinkage)], axis=2)
    return spread(shard, pad_columns(effects), size), float(shard.shrinkage.sum())


def centring(system: PenalizedSystem, update: str) -> tuple[Array, Array]:
    """Return (left, right) such that centring the lead's effects turns S into S + left right'."""
    panels, total = system.shards.sum(_lead_means, system.size)
    weighted, simple = np.hsplit(system.pull(from_panels(panels, 2)), 2)
    if update == "M0" or total == 0:
        return weighted[:, :0], weighted[:, :0]
    return (simple / system.layout.lead.levels if update == "M1" else weighted / total), weighted


def smoothers(system: PenalizedSystem, update: str) -> list[Operator]:
    """Return for each block term a function from its part of the residual to its step in v."""
    problem, made = system.problem, []
    parts = zip(system.roots, problem.block_grams, system.layout.spans, strict=True)
    for root, grams, span in parts:
        inverse = per_level.shifted_inverse(per_level.congruent(root.T, grams))[0]
        if update == "clubbed":  # Woodbury's formula for refitting beta with the term.
            edge, corner = system.pull(problem.block_sums)[span, :-1], problem.gram[:-1, :-1]
        else:  # M3 holds the sum of the effects at zero.
            count = int(update == "M3")
            edge, corner = np.ones((span.stop - span.start, count)), np.zeros((count, count))
        made.append(_bordered(inverse, edge, corner))
    return made


def _bordered(inverse: Array, edge: Array, corner: Array) -> Operator:
    """Return the function that takes r to the x that solves A x + E t = r and E'x + C t = 0.

    A is block diagonal, and ``inverse`` holds its blocks' inverses. E is ``edge``, and C is
    ``corner``.
    """

    def shrink(part: Array) -> Array:
        return per_level.flat(
            per_level.times(inverse, part.reshape(*inverse.shape[:2], part.shape[1]))
        )

    shrunk = shrink(edge)
    middle = np.linalg.inv(corner - edge.T @ shrunk)
    return lambda part: shrink(part) + shrunk @ (middle @ (shrunk.T @ part))


def plain_iteration(
    system: PenalizedSystem,
    multiply: Operator,
    update: str,
    rhs: Array,
    totals: Array,
    tol: Tolerance,
    maxiter: int,
) -> tuple[BlockSolution, bool]:
    """Solve S v = rhs by updating the terms in turn. Return the solution and whether it converged.

    ``multiply`` multiplies by S, and ``update`` is one of ``UPDATES`` or ``"clubbed"``. ``totals``
    and ``tol`` are as in ``unfinished``.
    """
    spans, columns = system.layout.spans, rhs.shape[1]
    if update == "clubbed":
        right = system.rhs[:, :-1]
        left = -right @ np.linalg.inv(system.gram[:-1, :-1])
    else:
        left, right = centring(system, update)
    constants = np.zeros((system.size, len(spans) if update == "M3" else 0))
    for number in range(constants.shape[1]):
        constants[spans[number], number] = 1.0
    moved = multiply(constants) if constants.size else constants
    wanted = np.hstack([rhs, left, moved])
    solution, product = np.zeros_like(wanted), np.zeros_like(wanted)
    updates = smoothers(system, update)
    solved = BlockSolution(np.zeros_like(rhs), rhs)
    for _ in range(maxiter):
        for span, smoother in zip(spans, updates, strict=True):
            residual = wanted - product - left @ (right.T @ solution)
            solution[span] += smoother(residual[span])
            product = multiply(solution)
        extra = np.hstack([solution[:, columns:], constants])
        extra_product = np.hstack([product[:, columns:], moved])
        residual = rhs - product[:, :columns]
        amounts = positive_inverse(extra.T @ extra_product, _LEAST_EIGENVALUE) @ (
            extra.T @ residual
        )
        solved = BlockSolution(
            solution[:, :columns] + extra @ amounts, residual - extra_product @ amounts
        )
        forms = dots(solved.solution, rhs + solved.residual)
        if not unfinished(dots(solved.residual, solved.residual), forms, totals, tol).any():
            return solved, True
    return solved, False
