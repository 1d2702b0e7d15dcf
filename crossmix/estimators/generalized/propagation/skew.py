"""Telling when the levels of a term other than the lead have too skewed a posterior.

Only the lead's levels are integrated exactly. Every other effect's posterior is taken to be normal,
which it is not if the term's variance is large and a level has few events. The variance then comes
out too small. The first term that the likelihood loses is the sum over levels of skew^2 / 12
(Opper, Paquet and Winther, 2013, Journal of Machine Learning Research 14). The ratio of the squared
skews' sum to the levels' information on the log of the variance so gives the relative bias.
"""

import numpy as np

from crossmix.estimators.generalized.working import LinearPredictor
from crossmix.estimators.sample import EstimationSample
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import TINY, Array
from crossmix.shards.shard import Shard
from crossmix.solvers.solution import PenalizedSolution

# bias = _BIAS_SLOPE r / (1 + _BIAS_BEND r), for r the ratio above. These were fitted to simulations
# of the three links with 4 to 100 rows a level, where they were mostly right within a factor of 2.
_BIAS_SLOPE, _BIAS_BEND = 0.25, 0.5


def _third_derivatives(
    shard: Shard, family: GeneralizedFamily, predictor: LinearPredictor, terms: list[int]
) -> tuple[Array, ...]:
    """Return for each term (2, levels): the sums of the rows' third derivatives, and of their
    squares. A row's is taken as its site's weight times the slope in eta of its log curvature."""
    eta, layout = predictor(shard), predictor.layout
    thirds = shard.weights * family.weight_growth(shard.rows.y, eta)

    def level_sums(k: int, values: Array) -> Array:
        return np.bincount(layout.codes(shard.rows, k), values, layout.terms[k].levels)

    return tuple(np.array([level_sums(k, thirds), level_sums(k, thirds**2)]) for k in terms)


def skew_shortfalls(
    sample: EstimationSample, family: GeneralizedFamily, solution: PenalizedSolution
) -> tuple[dict[int, float], float]:
    """Return, by each block term's number, roughly the share by which its intercept's variance is
    too small. Also return roughly how much too small the log likelihood is."""
    layout, system = sample.layout, solution.system
    terms = [k for k in range(1, len(layout.terms)) if layout.terms[k].has_intercept]
    if not terms:
        return {}, 0.0
    predictor = LinearPredictor.of(sample, solution.coefficients, solution.effects)
    sums = solution.effects.shards.sum(_third_derivatives, family, predictor, terms)
    found, lost = {}, 0.0
    for k, (total, squares) in zip(terms, sums, strict=True):
        variance = system.covariances[k][0, 0]
        known = np.maximum(system.level_information[k - 1][:, 0, 0], 0)
        posterior = variance / (1 + variance * known)
        # The lead's effects absorb a part of each move. A row's own skew is already allowed for.
        unabsorbed = known / system.problem.block_grams[k - 1][:, 0, 0]
        squared_skews = posterior**3 * unabsorbed**6 * (total**2 - squares)
        ratio = max(squared_skews.sum(), 0.0) / max(((posterior * known) ** 2).sum(), TINY)
        found[k] = float(_BIAS_SLOPE * ratio / (1 + _BIAS_BEND * ratio))
        # Later terms of the expansion offset the first. This damping matched exact likelihoods of
        # the three links to about 20%, and at worst to 70%.
        lost += max(float(squared_skews.sum()), 0.0) / 12 / (1 + ratio)
    return found, lost
