"""The joint uncertainty of the coefficients and the predicted effects, in O(levels) numbers.

Errors are loadings on a few shared standard normals, plus a remainder for each level. The
shared ones are the coefficients' and the solver's ``shared_directions``. On small data those
leave the block no remainder, and a prediction's variance is exact.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.estimators.sample import EstimationSample
from crossmix.runtime.arrays import Array, matrix_root
from crossmix.shards import per_level
from crossmix.shards.shard import Shard, to_panels
from crossmix.solvers.posterior import lead_response, shared_directions
from crossmix.solvers.series.solution import cell_loadings
from crossmix.solvers.solution import PenalizedSolution, lead_scores
from crossmix.solvers.system import lead_posterior

# The most loadings of the lead on beta that are stored. Each is O(p / levels), so beyond this they
# join the remainders.
_LEAD_NUMBERS = 2_000_000


@dataclass(frozen=True)
class NestedLevels:
    """The covariances of a nested term's remainders with its parents'. A level's error is opposite
    to its parent's, since the data see their sum. ``child`` and ``parent`` number the terms."""

    child: int
    parent: int
    parents: Array  # (child's levels,)
    covariances: Array  # (child's levels,) of the two remainders


@dataclass(frozen=True)
class Loadings:
    """The errors of the coefficients and of each term's effects, as loadings on shared standard
    normals. ``remainders`` has the covariance that those leave to each level."""

    fixed: Array  # (raw columns, shared)
    terms: list[Array]  # (levels, width, up to shared): on the last of the shared normals
    remainders: list[Array]  # (levels, width, width)
    nestings: list[NestedLevels]
    # (cells, shared): a series' own, besides those through the lead. None where they would be too
    # many, and are then so small that leaving them out widens an interval only a little.
    cells: Array | None = None


def _squares(loadings: Array) -> Array:
    """Return each level's covariance L L', from its loadings L."""
    return np.einsum("iak,ibk->iab", loadings, loadings)


def _lead(shard: Shard, block: Array, combination: Array, covariance: Array, keep: bool) -> Any:
    """Return the loadings of a shard's levels of the lead, and what must be added to their
    covariances given beta to make their remainders. Unless ``keep``, the loadings on beta go there.
    """
    p = combination.shape[1]
    on_beta = per_level.each_times(
        covariance, lead_scores(shard, to_panels(block[:, :p]), combination)
    )
    on_rest = lead_response(shard, to_panels(block[:, p:]), block.shape[1] - p)
    if keep:
        return [np.concatenate([on_beta, on_rest], axis=2)], [-_squares(on_rest)]
    return [on_rest], [_squares(on_beta) - _squares(on_rest)]


def find_loadings(
    sample: EstimationSample,
    solution: PenalizedSolution,
    covariance: Array,
    scale: float,
    levels: list[Array],
) -> Loadings:
    """Return a fit's loadings. ``covariance`` is that of beta, and ``levels`` has the covariances
    of each term's effects given beta."""
    system, layout, p = solution.system, sample.layout, sample.p
    root = matrix_root(covariance)
    combination = np.vstack([-root, np.zeros((1, p))])
    shared = np.sqrt(scale) * shared_directions(solution.factorization)
    block = system.push(np.hstack([solution.smoothed @ combination, shared]))
    keep = layout.lead.levels * layout.lead.width * p <= _LEAD_NUMBERS
    lead, change = system.shards.sum(
        _lead, block, system.problem.basis @ combination, system.covariances[0], keep
    )
    terms = [np.concatenate(lead), *layout.split(block)]
    remainders = [levels[0] + np.concatenate(change)]
    remainders += [
        own - _squares(each[:, :, p:]) for own, each in zip(levels[1:], terms[1:], strict=True)
    ]
    fixed = np.pad(sample.basis.columns @ root, ((0, 0), (0, shared.shape[1])))
    cells = None
    if layout.series and layout.nobs * fixed.shape[1] <= _LEAD_NUMBERS:
        cells = np.concatenate(system.shards.sum(cell_loadings, fixed, block))
    return Loadings(fixed, terms, remainders, _nestings(sample, solution, remainders), cells)


def _lead_parents(shard: Shard, layout: TermLayout, term: int) -> list[Array]:
    """Return the level of ``term`` in which each of a shard's levels of the lead is nested."""
    return [layout.codes(shard.rows, term)[shard.starts[:-1]]]


def _lead_reliability(shard: Shard) -> list[Array]:
    """Return for each level of the lead the share of its rows' mean residual that its
    effect takes."""
    return [(shard.lead_gram * lead_posterior(shard)[1])[:, 0, 0]]


def _nestings(
    sample: EstimationSample, solution: PenalizedSolution, remainders: list[Array]
) -> list[NestedLevels]:
    """Return the covariances between the remainders of nested intercepts. They are found from the
    coarsest term down: a level's effect offsets a share of its ancestors' summed error."""
    system, layout, crossing = solution.system, sample.layout, sample.crossing
    intercepts = [k for k, term in enumerate(layout.terms) if term.has_intercept]
    found: dict[tuple[int, int], NestedLevels] = {}
    for child in reversed(intercepts):
        ancestors = [k for k in intercepts if k > child and crossing.nested(child, k)]
        if not ancestors or not layout.terms[child].is_intercept:
            continue
        if child:
            share = 1 - system.diagonal_inverse[child - 1][:, 0, 0]
            parents = {k: crossing.parents[child, k] for k in ancestors}
        else:
            share = np.concatenate(system.shards.sum(_lead_reliability))
            parents = {
                k: np.concatenate(system.shards.sum(_lead_parents, layout, k)) for k in ancestors
            }
        for k in (k for k in ancestors if layout.terms[k].is_intercept):
            with_sum = remainders[k][parents[k], 0, 0]
            for other in ancestors:
                if between := found.get((min(k, other), max(k, other))):
                    with_sum += between.covariances[parents[between.child]]
            found[child, k] = NestedLevels(child, k, parents[k], -share * with_sum)
    return list(found.values())
