"""The covariance of the random effects given the data, beyond its diagonal blocks.

Its large, shared part lies in a few directions: each term's mean, and the terms with few
levels. Those are solved for exactly, and only the rest is ever sampled or approximated.

The symbols S, L, H, M and N, and the lead A and the block B, are defined in ``solvers.system``. The
solves here may change the solver's state.
"""

from dataclasses import replace

import numpy as np

from crossmix.design.rows import TermLayout, slot_matrix
from crossmix.runtime.arrays import LANES, Array, matrix_root, positive_inverse
from crossmix.shards import per_level
from crossmix.shards.shard import Shard, from_panels, to_panels
from crossmix.solvers.interface import Factorization
from crossmix.solvers.system import PenalizedSystem, lead_posterior

DRAWS = 128  # The posterior draws from which the rest is estimated. Each is one column to solve.
EXACT_NUMBERS = 400_000  # The most numbers spent on treating whole terms exactly.
_TOL = 1e-7  # The tolerance of the solve for the shared directions, which is treated as exact.
_DRAW_TOL = 1e-4  # That of the draws, which can be looser since they have Monte Carlo error anyway.
_SCALED_DRAW_TOL = (
    3e-3  # The same, relative to the draws themselves and not to the right-hand side.
)
# Combinations of the shared directions with a scaled eigenvalue up to this are lost in rounding,
# and are dropped.
_LEAST_EIGENVALUE = 1e-14


def _whole_terms(layout: TermLayout) -> list[bool]:
    """Return whether each block term is treated exactly. The smallest are, while there is room."""
    room = EXACT_NUMBERS // sum(term.levels * term.width for term in layout.terms)
    sizes = np.cumsum([term.levels * term.width for term in reversed(layout.rest)])
    return list(sizes[::-1] <= room)


def shared_directions(factorization: Factorization) -> Array:
    """Return K such that K K' is the part of S^-1 that the shared directions explain.

    With those directions as the columns of F, K K' = S^-1 F (F'S^-1 F)^-1 F'S^-1. On small data
    that is all of S^-1.
    """
    layout = factorization.system.layout
    functionals = [np.zeros((layout.block_size, 0))]
    for term, span, whole in zip(layout.rest, layout.spans, _whole_terms(layout), strict=True):
        part = (
            np.eye(span.stop - span.start)
            if whole
            else np.tile(np.eye(term.width), (term.levels, 1))
        )
        functionals.append(np.pad(part, ((span.start, layout.block_size - span.stop), (0, 0))))
    rhs = np.hstack(functionals)
    if not rhs.size:
        return rhs
    solved = factorization.solve(rhs, _TOL, "")
    return solved.solution @ matrix_root(positive_inverse(solved.inner(rhs), _LEAST_EIGENVALUE))


def lead_response(shard: Shard, panels: Array, columns: int) -> Array:
    """Return how the lead's effects move when the block's move by the panels b: -M N b.

    Where a level has an excess, its gain from ``lead_posterior`` stands in for M.
    """
    return per_level.times(lead_posterior(shard)[1], shard.unexplained(panels)[:, :, :columns])


def lead_roots(shard: Shard) -> Array:
    """Return a square root of each lead level's covariance plus its excess, as a stack."""
    if not len(shard.excess):
        return np.tile(matrix_root(shard.lead_covariance), (shard.levels, 1, 1))
    values, vectors = np.linalg.eigh(shard.lead_covariance + shard.excess)
    return vectors * np.sqrt(np.maximum(values, 0))[:, None]


def _noise(shard: Shard, size: int, seed: list[int]) -> Array:
    """Return the shard's part of ``DRAWS`` random vectors with covariance Z_B'H Z_B, as panels.

    Each is Z_B'H y, for a y that is simulated from the lead's effects and the errors alone.
    """
    rows, random = shard.rows, np.random.default_rng([seed[0], shard.first, 1, *seed[1:]])
    scale = np.sqrt(shard.weights)[:, None] if len(shard.weights) else np.ones((len(rows), 1))
    lead, block = (
        slot_matrix(index, scale * (value if len(value) else np.ones(index.shape)), count).T
        for index, value, count in (
            (shard.lead_index(), rows.lead_value, shard.levels * shard.width),
            (rows.index, rows.value, size),
        )
    )
    panels, roots = [], lead_roots(shard)
    plain = replace(shard, shrinkage=np.tile(np.eye(shard.width), (shard.levels, 1, 1)))
    for _ in range(DRAWS // LANES):
        errors = random_signs(random, len(rows), LANES)
        effects = per_level.times(roots, random_signs(random, shard.levels, shard.width, LANES))
        # The effects reach the block through N (I - M Z'WZ), so they need not meet the rows.
        sums = (lead @ errors).reshape(effects.shape) + per_level.times(shard.lead_gram, effects)
        left = effects - per_level.times(shard.shrinkage, sums)
        panels.append(block @ errors + plain.absorb(left, size)[0])
    return np.array(panels)


def random_signs(random: np.random.Generator, *shape: int) -> Array:
    """Return an array of independent random signs, -1.0 or 1.0."""
    return (random.integers(2, size=shape, dtype=np.int8) * np.int8(2) - np.int8(1)).astype(float)


def _drawn_sides(system: PenalizedSystem, seed: list[int]) -> Array:
    """Return ``DRAWS`` random columns with the covariance S."""
    noise = from_panels(system.shards.sum(_noise, system.size, seed), DRAWS)
    random = np.random.default_rng([seed[0], 2, *seed[1:]])
    return system.pull(noise) + random_signs(random, *noise.shape)


def block_draws(factorization: Factorization, seed: int, batch: int = 0) -> Array:
    """Return ``DRAWS`` random columns with the covariance S^-1, which is that of the solution v
    given y and beta. Each ``batch`` of a seed has others."""
    if not factorization.system.size:
        return np.zeros((0, DRAWS))
    rhs = _drawn_sides(factorization.system, [seed, batch + 1])
    totals = np.full(DRAWS, 2.0 * len(rhs))  # A draw's own quadratic form is about half of this.
    return factorization.polish(factorization.solve(rhs, _SCALED_DRAW_TOL, "", totals))


def _lead_covariances(shard: Shard, panels: Array) -> list[Array]:
    """Return the posterior covariance of each lead level's effects, in a list so that shards join.

    The panels hold a matrix R such that R R' is the posterior covariance of the block's effects.
    """
    total, gain = lead_posterior(shard)
    for panel in range(len(panels)):
        moved = per_level.times(gain, shard.unexplained(panels[panel : panel + 1]))
        total = total + per_level.times(moved, per_level.transposed(moved))
    return [total]


def sample_level_covariances(factorization: Factorization, seed: int) -> list[Array]:
    """Estimate each level's covariance given y and beta, as (levels, width, width) for each term.

    A level's variance given all other effects is known. What is sampled is the variance of its mean
    given them, and only outside the shared directions.
    """
    system = factorization.system
    shared = draws = shared_directions(factorization)
    if shared.shape[1] < system.size:
        rhs = _drawn_sides(system, [seed])
        rest = factorization.solve(rhs, _DRAW_TOL, "").solution - shared @ (shared.T @ rhs)
        draws = np.hstack([shared, rest / np.sqrt(DRAWS)])
    lead = np.concatenate(system.shards.sum(_lead_covariances, to_panels(system.push(draws))))
    if not system.size:
        return [lead]
    means = draws - system.by_term(system.diagonal_inverse, system.multiply(draws))
    found, layout = [lead], system.layout
    parts = system.diagonal_inverse, layout.split(means), layout.split(shared), _whole_terms(layout)
    for root, own, mean, exact, whole in zip(system.roots, *parts, strict=True):
        spread = exact if whole else mean
        squares = per_level.times(spread, per_level.transposed(spread))
        found.append(per_level.congruent(root, squares if whole else own + squares))
    return found
