"""How far the coefficients move without the rows of each level, with the variances held.

For the rows I, with e the scores and Psi = V^-1 X as in ``solvers.projection``, they move by about

    -(X'V^-1 X)^-1 Psi_I' Cov(y_I | all other rows) e_I.

That covariance is the rows' own noise, plus what the other rows leave unknown of each effect that
they meet. Taking those effects one at a time gives all levels in O(N). It leaves out the level's
own share in X'V^-1 X, so the levels with a large share are then solved for exactly, without their
rows. On small data all are.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.estimators.sample import EstimationSample
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array, matrix_root
from crossmix.runtime.memory import require_memory
from crossmix.shards import per_level
from crossmix.shards.cells import cell_sums, number_cells
from crossmix.shards.shard import Shard
from crossmix.solvers.interface import Solver
from crossmix.solvers.projection import Projected, combinations_of_x, row_weights
from crossmix.solvers.solution import PenalizedSolution

# All levels are solved for if that takes at most these seconds, on the scale of ``solvers.choice``.
_ALL_SECONDS = 20.0
# Otherwise a level is, if it has this share of what is known of some combination of coefficients.
_LARGE_SHARE, _MOST_SOLVES = 0.05, 40
_LEFT_OUT = 1e-10  # A row that is left out keeps this share of its weight, so that all is solvable.
# A coefficient whose variance grows this many times over rests on the level alone.
_UNDETERMINED = 1e6
_TOL = 1e-5  # The tolerance of a solve.


def _through_effects(
    shard: Shard, layout: TermLayout, term: int, other: int, grams: Array, root: Array, both: Array
) -> tuple[Array, Array]:
    """Return the level of ``term`` of each of its cells with ``other``, and the cell's part in the
    sum. ``both`` has Psi and then e, and ``grams`` has Z'WZ for the levels of ``other``."""
    rows, count = shard.rows, layout.terms[other].levels
    keys, cells, _ = number_cells(
        layout.codes(rows, term).astype(np.int64) * count + layout.codes(rows, other)
    )
    columns = layout.columns(rows, other)
    weighted = columns * row_weights(shard)[:, None]
    sums, inside = (
        np.stack([cell_sums(cells, len(keys), values, each) for each in columns.T], axis=1)
        for values in (both, weighted)
    )
    outside = grams[keys % count - shard.first * (other == 0)] - inside
    unknown = per_level.times(per_level.shrinkage(outside, root)[0], sums[:, :, -1:])
    return keys // count, (sums[:, :, :-1] * unknown).sum(axis=1)


def _approximate(
    shard: Shard,
    layout: TermLayout,
    term: int,
    projected: Projected,
    block_grams: list[Array],
    roots: list[Array],
    whole: list[int],
) -> Array | list[Array]:
    """Return a shard's part of Psi_I' Cov e_I for each level, then that of the level's share. The
    terms in ``whole`` are left out."""
    both, weights = projected(shard), row_weights(shard)
    first, levels = (0, layout.terms[term].levels) if term else (shard.first, shard.levels)
    codes, influences = layout.codes(shard.rows, term) - first, both[:, :-1]
    total = cell_sums(codes, levels, influences, both[:, -1] / weights)
    shares = np.bincount(codes, np.einsum("nk,nk->n", influences, influences) / weights, levels)
    for other, own in enumerate(zip([shard.lead_gram, *block_grams], roots, strict=True)):
        if other not in whole:
            owners, parts = _through_effects(shard, layout, term, other, *own, both)
            total += cell_sums(owners - first, levels, parts)
    if not term:
        of_lead = (
            shard.level_sums(both * each[:, None]) for each in layout.columns(shard.rows, 0).T
        )
        scores = per_level.each_times(roots[0].T, np.stack(list(of_lead), axis=1))
        shares += (scores[:, :, :-1] ** 2).sum(axis=(1, 2))
    found = np.column_stack([total, shares])
    return found if term else [found]


def _noise_shares(
    shard: Shard, layout: TermLayout, term: int, levels: Array, projected: Projected
) -> Array:
    """Return a shard's part of Psi_I' W^-1 Psi_I, as (levels, p, p) for the given levels."""
    codes, values = layout.codes(shard.rows, term), projected(shard)
    values /= np.sqrt(row_weights(shard))[:, None]
    return np.array([own.T @ own for own in (values[codes == level] for level in levels)])


def _with_large_shares(solution: PenalizedSolution, term: int, bounds: Array) -> Array:
    """Return the levels that must be solved for. Their ``bounds`` add up the shares in all of p
    combinations, so where one is large, the noise's part of it is replaced by the largest."""
    chosen, system = np.argsort(-bounds)[:_MOST_SOLVES], solution.system
    if not len(chosen := chosen[bounds[chosen] > _LARGE_SHARE]):
        return chosen
    influences = combinations_of_x(solution, solution.root)
    shares = np.linalg.eigvalsh(
        system.shards.sum(_noise_shares, system.layout, term, chosen, influences)
    )
    return chosen[bounds[chosen] - shares[:, :-1].sum(axis=1) > _LARGE_SHARE]


def _response_last(count: int, shard: Shard) -> Array:
    """Return ``count`` columns of zeros, and then the response."""
    return np.column_stack([np.zeros((len(shard.rows), count)), shard.response])


def _one_step(
    sample: EstimationSample, solution: PenalizedSolution, term: int
) -> tuple[Array, Array]:
    """Return each level's approximate move, and a bound on its share of what is known."""
    system, layout, p = solution.system, sample.layout, sample.p
    fixed, residual = (
        combinations_of_x(solution, solution.root),
        np.append(-solution.coefficients, 1),
    )
    solved = np.column_stack([solution.smoothed @ solution.whitening, solution.smoothed @ residual])
    raw = np.column_stack([fixed.raw, sample.basis.columns @ solution.coefficients])
    projected = Projected(partial(_response_last, p), raw, system.push(solved))
    roots = list(map(matrix_root, system.covariances))
    # A block term that lies within this one has levels that span shards. Its scores are at hand.
    parents = {k: each for (k, outer), each in sample.crossing.parents.items() if outer == term}
    parents |= {term: np.arange(layout.terms[term].levels)} if term else {}
    arguments = layout, term, projected, system.problem.block_grams, roots, list(parents)
    found = system.shards.sum(_approximate, *arguments)
    found = found if term else np.concatenate(found)
    for k, owners in parents.items():
        scores = per_level.each_times(roots[k].T, layout.split(system.scores(solved))[k - 1])
        parts = (scores[:, :, :-1] * scores[:, :, -1:]).sum(axis=1)
        shares = (scores[:, :, :-1] ** 2).sum(axis=(1, 2))
        found += cell_sums(owners, len(found), np.column_stack([parts, shares]))
    return -found[:, :-1] @ solution.root.T, found[:, -1]


def _without(layout: TermLayout, term: int, level: int, shard: Shard) -> tuple[Shard, int]:
    """Return the shard with next to no weight on a level's rows, and the zero for ``sum_up``."""
    is_out = layout.codes(shard.rows, term) == level
    return replace(shard, weights=row_weights(shard) * np.where(is_out, _LEFT_OUT, 1.0)), 0


def _exact(
    sample: EstimationSample, solution: PenalizedSolution, solver: Solver, term: int, level: int
) -> Array:
    """Return the move of the user's coefficients. It is NaN for those that the level's rows alone
    determine."""
    system, to_user = solution.system, sample.basis.to_user
    problem = sample.sum_up(system.problem.shards, partial(_without, sample.layout, term, level))[0]
    try:
        found = PenalizedSolution(problem, system.covariances, solver, _TOL)
    except DataError:
        return np.full(sample.p, np.nan)
    before, after = (((to_user @ each.root) ** 2).sum(axis=1) for each in (solution, found))
    moves = to_user @ (found.coefficients - solution.coefficients)
    return np.where(after > _UNDETERMINED * before, np.nan, moves)


def level_moves(
    sample: EstimationSample, solution: PenalizedSolution, solver: Solver, term: int
) -> Array:
    """Return the (levels, p) moves of the user's coefficients. The solves change the state of
    ``solver``."""
    levels, choice = sample.layout.terms[term].levels, sample.choice
    require_memory(
        8.0 * 4 * levels * sample.p,
        f"The moves of {sample.p:,} coefficients for {levels:,} levels",
        "Choose a factor with fewer levels.",
    )
    if choice.direct_within(_ALL_SECONDS / levels):
        moves, solver = np.empty((levels, sample.p)), choice.direct()
        chosen = np.arange(levels * bool(sample.p))
    else:
        moves, shares = _one_step(sample, solution, term)
        moves, chosen = moves @ sample.basis.to_user.T, _with_large_shares(solution, term, shares)
    for level in chosen:
        moves[level] = _exact(sample, solution, solver, term, int(level))
    return moves
