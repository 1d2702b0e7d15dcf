"""Expectation propagation's step for one level of the lead: from its cavity to its rows' sites.

A *site* is the normal curve exp(-w (z - eta)^2 / 2) that stands in for a row's likelihood, so w
and z are a weight and a working response. Matching each row's moments alone (Minka, 2001) is
biased where a level's responses are nearly all alike, for its posterior is then skewed. So the
sites of a level are found together, from its exact posterior.

Write a row's linear predictor as base + r't + e, as in ``levels.cavities``, with v the variance of
e. Let g and c be the slope and minus the curvature of its log likelihood smoothed over e, and let
E and Cov be over the level's posterior of t. Then

    W = sum of E c r r'           what the rows, one by one, say of t
    K = -Cov(sum of g r, t) Cov(t)^-1        what they say of it together
    X = K^-1 - W^-1               the level's *excess*, which is added to the variance of t
    w = E c / (1 - v E c),        z = base + r'(I + X) E t + E g / E c.

By Stein's identity the Gaussian model then gives t its true mean and covariance, and gives each
row its true mean score and curvature. For a normal likelihood the excess is zero.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from crossmix.estimators.generalized.levels.cavities import (
    LEAST_VARIANCE,
    Cavity,
    find_cavity,
    level_grams,
)
from crossmix.estimators.generalized.levels.integral import LevelPosteriors, integrate
from crossmix.estimators.generalized.levels.other_terms import block_uncertainty
from crossmix.estimators.generalized.own.scores import own_sums
from crossmix.estimators.generalized.propagation import floors, one_column
from crossmix.estimators.generalized.working import LinearPredictor, fixed_part
from crossmix.estimators.sample import less_offset
from crossmix.families.family import LEAST_WEIGHT, GeneralizedFamily
from crossmix.families.integrals.accuracy import IntegralAccuracy
from crossmix.runtime.arrays import Array
from crossmix.shards import per_level
from crossmix.shards.shard import Shard
from crossmix.solvers.system import with_shrinkage

# Added to K and W before they are inverted: relative to the prior's information, and, since a
# level's rows may all have the same slope column, relative to the rows' own.
_NO_INFORMATION, _NO_SPREAD = 1e-8, 1e-6
SHARPEST = 1e-10  # The least 1 - v E c: rounding would let it reach zero.


class Sites(NamedTuple):
    """A shard's sites, under the names of the shard's own fields."""

    weights: Array  # (rows,)
    response: Array  # (rows,) less the offset
    excess: Array  # (levels, width, width) in the coordinates of the lead's effects


@dataclass(frozen=True)
class SiteUpdate:
    """What a shard needs from the rest of the fit, in order to renew its sites."""

    family: GeneralizedFamily
    accuracy: IntegralAccuracy
    predictor: LinearPredictor  # With the coefficients and the block terms' effects.
    lead_covariance: Array
    block_variances: dict[int, Array]  # From ``levels.other_terms.merge_nested``.
    solved_covariance: Array  # The lead's covariance in the solution that those come from.

    def _cavity(self, shard: Shard) -> tuple[Array, Array, Cavity]:
        """Return each row's linear predictor and score under the present sites, and the cavity."""
        layout, shard = self.predictor.layout, with_shrinkage(shard, self.solved_covariance)[0]
        others = block_uncertainty(shard, layout, self.block_variances)
        eta = fixed_part(shard.rows, self.predictor.coefficients)
        if self.predictor.block_effects is not None:
            shard.add_block_part(eta, self.predictor.block_effects)
        residuals = shard.response - less_offset(shard.rows, eta)
        if shard.width == 1:
            return _cavity_of_one_column(shard, self.lead_covariance, others, eta, residuals)
        if not np.array_equal(self.lead_covariance, self.solved_covariance):
            shard = with_shrinkage(shard, self.lead_covariance)[0]
        columns = shard.rows.lead_value

        def lead_part(effects: Array) -> Array:
            return per_level.row_dots(columns, shard.for_rows(effects[:, :, 0]))

        sums = shard.level_sums(columns * (shard.weights * residuals)[:, None])[:, :, None]
        absorbed = per_level.times(shard.shrinkage, sums)  # By the effects and by the excess.
        scores = shard.weights * (residuals - lead_part(absorbed))
        sums -= per_level.times(shard.lead_gram, absorbed)
        eta += lead_part(per_level.each_times(self.lead_covariance, sums))
        return eta, scores, find_cavity(shard, layout, others, eta, scores)

    def renew(self, shard: Shard) -> tuple[Shard, Any]:
        """Return a shard without sums, whose trail ends in the present sites and the new ones. Also
        return its sums for the gradient: the correction of the lead's trace, and then any
        ``own_sums``. If some level could not be integrated, return None and no trail."""
        eta, _, cavity = self._cavity(shard)
        with_own = self.family.estimated != self.family.held
        posterior = integrate(self.family, self.accuracy, shard, cavity, with_own)
        bare = Shard(shard.first, shard.starts, shard.rows, predictor=less_offset(shard.rows, eta))
        if not posterior.resolved:
            return bare, None
        means = eta, cavity.base, posterior.slopes, posterior.local_scores
        own = own_sums(self.family, shard.rows, *means) if with_own else ()
        posterior, trace = floors.floored(self.family, shard, cavity, posterior)
        matched = _matched_in_one_column if shard.width == 1 else _matched
        step = _present(shard), matched(shard, cavity, posterior)
        return replace(bare, trail=(*shard.trail, step)), (trace, *own)

    def deviance(self, shard: Shard) -> float:
        """Return what a shard's levels add to the deviance of the Gaussian model.

        That is -2 sum of (log Z - log Y), where Z is a level's true likelihood integrated over its
        cavity, by quadrature, and Y is the same integral of its sites. In the symbols above, with s
        a row's score, m = sum of s r and A = sum of w r r' / (1 + w v),

            -2 log Y = log det(I + (I + X) A) + m'(I + X) m
                       + sum of (log(1 + w v) + s^2 (1 + w v) / w).

        Z leaves out ``family.constant``. This is the evidence of Minka (2001), with a level in
        place of a row: see Rasmussen and Williams (2006), Gaussian Processes for Machine Learning,
        section 3.6, and the module ``evidence``.
        """
        _, scores, cavity = self._cavity(shard)
        flattening, axes = 1 + shard.weights * cavity.own, cavity.means.shape[1]
        grams = level_grams(shard, shard.weights / flattening, cavity.loadings)
        to_grid = per_level.inverses(cavity.roots)[:, :axes]
        priors = np.eye(axes) + to_grid @ _present(shard).excess @ per_level.transposed(to_grid)
        of_sites = per_level.widened_shrinkage(grams, priors)[1] + np.log(flattening).sum()
        of_sites += (scores * scores * flattening / shard.weights).sum()
        of_sites += per_level.quadratic_forms(cavity.means, priors).sum()
        logs = integrate(self.family, self.accuracy, shard, cavity).log_integrals
        return float(-2 * logs.sum() - of_sites)


def _present(shard: Shard) -> Sites:
    """Return a shard's present sites. The first, from reweighted least squares, have no excess."""
    excess = shard.excess if len(shard.excess) else np.zeros_like(shard.lead_gram)
    return Sites(shard.weights, shard.response, excess)


def _matched(shard: Shard, cavity: Cavity, posterior: LevelPosteriors) -> Sites:
    """Return the new sites, by the formulas at the top of this file. There ``one_by_one`` is called
    W, and ``together`` is K."""
    rows, loadings = shard.rows, cavity.loadings
    least = LEAST_WEIGHT * rows.weights if len(rows.weights) else LEAST_WEIGHT
    curvatures = np.maximum(posterior.curvatures, least)
    roots = cavity.roots[:, :, : loadings.shape[1]]
    one_by_one = level_grams(shard, curvatures, loadings)
    together = floors.together(shard, cavity, posterior)
    together += 0.0 if posterior.added is None else posterior.added
    sizes = per_level.times(per_level.transposed(roots), roots)
    typical = np.einsum("iaa->i", np.linalg.solve(sizes, one_by_one))
    ridge = (_NO_INFORMATION + _NO_SPREAD * typical)[:, None, None] * sizes
    excess = per_level.inverses(together + ridge) - per_level.inverses(one_by_one + ridge)
    means = posterior.means + per_level.times(excess, posterior.means[:, :, None])[:, :, 0]
    response = cavity.base + per_level.row_dots(loadings, shard.for_rows(means))
    return Sites(
        weights=curvatures / np.maximum(1 - curvatures * cavity.own, SHARPEST),
        response=less_offset(rows, response + posterior.slopes / curvatures),
        excess=per_level.times(per_level.times(roots, excess), per_level.transposed(roots)),
    )


def _cavity_of_one_column(
    shard: Shard, covariance: Array, others: tuple[Array, Array], eta: Array, residuals: Array
) -> tuple[Array, Array, Cavity]:
    """Return what ``SiteUpdate._cavity`` does. ``eta`` lacks the lead's part, and gains it."""
    own, shared = others
    (scores, base, loadings), (means, deviations, roots) = (
        [np.empty(length) for _ in range(3)] for length in (len(eta), shard.levels)
    )
    rows = shard.rows.lead_value, shard.weights, residuals, own
    levels = shard.lead_gram.ravel(), _present(shard).excess.ravel(), shared
    out = eta, scores, base, loadings, means, deviations, roots
    one_column.fill_cavities(shard.starts, rows, levels, covariance.item(), LEAST_VARIANCE, out)
    of_levels = means[:, None], deviations[:, None], roots[:, None, None]
    return eta, scores, Cavity(base, loadings[:, None], own, *of_levels)


def _matched_in_one_column(shard: Shard, cavity: Cavity, posterior: LevelPosteriors) -> Sites:
    """Return what ``_matched`` does."""
    weights, response, excess = map(np.empty, (len(shard.rows), len(shard.rows), shard.levels))
    of_rows = posterior.slopes, posterior.slope_covariances.ravel(), posterior.curvatures
    added = np.zeros(shard.levels) if posterior.added is None else posterior.added.ravel()
    one_column.fill_sites(
        shard.starts,
        (cavity.base, cavity.loadings.ravel(), cavity.own, cavity.roots.ravel()),
        (*of_rows, posterior.means.ravel(), posterior.covariances.ravel(), added),
        shard.rows.weights,
        (LEAST_WEIGHT, _NO_INFORMATION, SHARPEST),
        (weights, response, excess),
    )
    return Sites(weights, less_offset(shard.rows, response), excess[:, None, None])
