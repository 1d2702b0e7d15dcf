"""Intervals for the ranks of a factor's effects, from their joint posterior.

The posterior is normal, given the variances. It includes the uncertainty of the coefficients and of
all other effects, so two levels that share little data are compared less sharply than their own
standard deviations suggest.
"""

import numpy as np
from scipy import special

from crossmix.runtime.arrays import Array, chunks
from crossmix.shards import per_level
from crossmix.shards.shard import Shard, to_panels
from crossmix.solvers.posterior import DRAWS, block_draws, lead_response
from crossmix.solvers.solution import PenalizedSolution, lead_scores
from crossmix.solvers.system import lead_posterior

_RANKINGS = 1000  # The rankings that are drawn.
_SPLITS = np.array(
    [0.5, 0.25, 0.75, 0.0, 1.0]
)  # The shares of alpha in the first tail, by preference.
# Each ranking's errors come from a solve of their own, up to this many rows times solves. Beyond it
# they are random mixtures of fewer, which have the same distribution on average.
_MOST_WORK = 4_000_000
# With more levels, a level's rank hardly depends on the others' errors, and none are drawn.
_MOST_RANKED = 5000
_CHUNK_NUMBERS = 2_000_000  # About the most of the lead's errors that a shard holds at once.


def _lead_errors(
    shard: Shard, block: Array, raw: Array, covariance: Array, line: Array
) -> tuple[list[Array], list[Array]]:
    """Return the loadings of the shard's levels of the lead, and their
    variances beyond those. ``block`` has the block's loadings, of which the first are on beta."""
    count = raw.shape[1]
    on_beta = lead_scores(shard, to_panels(block[:, :count]), raw)
    found = [line @ per_level.each_times(covariance, on_beta)]
    for part in chunks(block.shape[1] - count, max(_CHUNK_NUMBERS // shard.levels, 8)):
        some = block[:, count:][:, part]
        found.append(line @ lead_response(shard, to_panels(some), some.shape[1]))
    own = np.einsum("a,iab,b->i", line, lead_posterior(shard)[0], line)
    return [np.hstack(found)], [own]


def _errors(solution: PenalizedSolution, term: int, line: Array, seed: int) -> tuple[Array, Array]:
    """Return the errors of a combination ``line`` of each level's effects, over the root of the
    scale: (levels, some) loadings on shared standard normals, and an independent variance."""
    system, layout = solution.system, solution.system.layout
    rounds = int(np.clip(_MOST_WORK // layout.nobs, DRAWS, _RANKINGS)) // DRAWS
    draws = np.hstack([block_draws(solution.factorization, seed, k) for k in range(rounds)])
    combination = -solution.whitening
    block = system.push(
        np.hstack([solution.smoothed @ combination, draws / np.sqrt(rounds * DRAWS)])
    )
    if term:
        loadings = line @ layout.split(block)[term - 1]
        return loadings, np.zeros(len(loadings))
    arguments = block, system.problem.basis @ combination, system.covariances[0], line
    loadings, own = system.shards.sum(_lead_errors, *arguments)
    return np.concatenate(loadings), np.concatenate(own)


def rank_intervals(
    solution: PenalizedSolution, term: int, line: Array, effects: Array, alpha: float, seed: int
) -> Array:
    """Return the (levels, 2) ends of each level's interval, where the largest effect has the rank
    one. ``effects`` are the combination ``line`` of a term's effects, over the root of the
    scale."""
    loadings, own = _errors(solution, term, line, seed)
    loadings -= loadings.mean(axis=0)  # A shift of all levels changes no rank.
    random, levels = np.random.default_rng([seed, 5]), len(effects)
    if levels > _MOST_RANKED:
        spreads = np.sqrt(np.einsum("ik,ik->i", loadings, loadings) + own)
        truths = np.sort(effects + spreads * random.normal(size=levels))
        reach = np.outer(spreads, special.ndtri([1 - alpha / 2, alpha / 2]))
        return np.clip(levels + 1 - np.searchsorted(truths, effects[:, None] + reach), 1, levels)
    drawn = effects + random.normal(size=(_RANKINGS, loadings.shape[1])) @ loadings.T
    if own.any():
        drawn += np.sqrt(own) * random.normal(size=drawn.shape)
    ranks = np.empty(drawn.shape, np.int16)
    np.put_along_axis(ranks, np.argsort(-drawn, axis=1), np.arange(1, levels + 1), axis=1)
    # Ranks are whole numbers, so equal tails would hold too much. Take the shortest of a few
    # splits.
    outside, ordered = int(alpha * _RANKINGS), np.sort(ranks.T.copy(), axis=1, kind="stable")
    below = (outside * _SPLITS).astype(int)
    ends = np.stack([ordered[:, below], ordered[:, below - outside - 1]], axis=2).astype(int)
    return ends[np.arange(levels), np.diff(ends)[:, :, 0].argmin(axis=1)]
