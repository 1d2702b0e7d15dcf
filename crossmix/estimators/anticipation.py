"""The effects at new variances, guessed from a solution at the old ones without a solve.

Each level is refitted as if all other effects stayed put. Making the next working problem from
this guess, and not from the old solution, saves about half of the iterations. At the fixed
point the two are the same.
"""

from dataclasses import dataclass, replace

import numpy as np

from crossmix.runtime.arrays import Array, matrix_root
from crossmix.shards import blocks
from crossmix.shards.shard import Shard
from crossmix.solvers.solution import Effects, Solution


@dataclass(frozen=True)
class Guess:
    coefficients: Array
    covariances: list[Array]  # Relative to the scale.
    effects: Effects  # Its shards hold the lead's shrinkage.
    shrinkages: list[Array]  # For each block term, as if it were the only term.
    widening: float = 0.0  # The rise in a typical row's posterior variance.

    @classmethod
    def of(cls, solution: Solution) -> "Guess":
        system = solution.system
        return cls(
            solution.coefficients, system.covariances, solution.effects, system.uncoupled_shrinkage
        )


def _refit(grams: Array, scores: Array, effects: Array, covariance: Array) -> tuple[Array, ...]:
    shrinkage = blocks.shrinkage(grams, matrix_root(covariance))[0]
    sums = scores + blocks.times(grams, effects)
    effects = blocks.times(shrinkage, sums)
    return shrinkage, sums - blocks.times(grams, effects), effects


def _refit_lead(shard: Shard, covariance: Array) -> tuple[Shard, tuple[Array, float]]:
    shrinkage, scores, effects = _refit(shard.lead_gram, shard.scores, shard.effects, covariance)
    derived = replace(shard, shrinkage=shrinkage, scores=scores, effects=effects)
    widening = np.einsum("iaa->", shrinkage) - np.einsum("iaa->", shard.shrinkage)
    return derived, (blocks.outer_sum(scores, scores), widening)


def anticipate(solution: Solution, covariances: list[Array]) -> Guess:
    old, problem = solution.effects, solution.system.problem
    shards, (lead, widening) = old.shards.derive(_refit_lead, covariances[0])
    widening /= problem.layout.lead.levels
    scores, effects = old.block_scores.copy(), old.block_effects.copy()
    squares, shrinkages = [lead], []
    parts = (
        problem.block_grams,
        problem.layout.split(scores),
        problem.layout.split(effects),
        covariances[1:],
    )
    for grams, own_scores, own_effects, covariance in zip(*parts, strict=True):
        shrinkage, own_scores[:], own_effects[:] = _refit(
            grams, own_scores, own_effects, covariance
        )
        shrinkages.append(shrinkage)
        squares.append(blocks.outer_sum(own_scores, own_scores))
    for new, before in zip(shrinkages, solution.system.uncoupled_shrinkage, strict=True):
        widening += np.einsum("iaa->", new - before) / len(new)
    found = Effects(shards, scores, effects, squares)
    return Guess(solution.coefficients, covariances, found, shrinkages, float(widening))
