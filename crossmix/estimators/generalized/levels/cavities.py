"""What the rest of the data say about the rows of one level of the lead.

That is the level's *cavity*: the distribution of its rows' linear predictors, with those rows
left out of the fit. It is taken to be

    eta_n = base_n + loadings_n . t + e_n,    t ~ Normal(0, I),    e_n ~ Normal(0, own_n),

with independent e_n. The level's effects are in t, and so is the uncertainty of other terms that
its rows share, as a pupil's rows share a school's. The rest of that uncertainty is in e.

In expectation propagation a cavity is the approximate posterior q with some sites divided out.
Up to a constant,

    cavity(eta) = q(eta) / product over n of exp(-w_n (z_n - eta_n)^2 / 2),

where w_n and z_n are the weight and the working response of row n's site. Here all the sites of a
level are divided out together. With s_n the row's score, and E the mean under q, that gives

    E t = sum of loadings_n s_n,    base_n = E eta_n - own_n s_n - loadings_n . E t.

See Minka (2001), Expectation propagation for approximate Bayesian inference, Uncertainty in
Artificial Intelligence; and for one site at a time, Rasmussen and Williams (2006), Gaussian
Processes for Machine Learning, section 3.6.
"""

from dataclasses import dataclass

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.estimators.generalized.levels.other_terms import LEAST_REMAINDER
from crossmix.runtime.arrays import TINY_ROOT, Array, matrix_root
from crossmix.shards import per_level
from crossmix.shards.shard import Shard

MOST_AXES = 2  # A grid's nodes grow as this power. Further columns of the lead join e.
# The least variance in each direction of the lead, so that its grid has some width.
LEAST_VARIANCE = 1e-5
_CALIBRATIONS = 4  # Rounds of matching the variance of e to the axes that it stands in for.


@dataclass(frozen=True)
class Cavity:
    """The cavities of a shard's levels, in the symbols of the formula above."""

    base: Array  # (rows,)
    loadings: Array  # (rows, axes)
    own: Array  # (rows,)
    means: Array  # (levels, axes) of t, given the rows' Gaussian sites
    deviations: Array  # (levels, axes) likewise
    roots: Array  # (levels, width, width): its first columns take t to the lead's effects


def level_grams(shard: Shard, weights: Array, columns: Array) -> Array:
    """Return each level's sum of weight * z z' over its rows z of ``columns``."""
    weighted = columns * weights[:, None]
    return np.stack([shard.level_sums(weighted * each[:, None]) for each in columns.T], axis=1)


def _principal_axes(
    shard: Shard, layout: TermLayout, priors: Array, weights: Array
) -> tuple[Array, ...]:
    """Find coordinates t for each level's effects that are independent both before and after seeing
    its rows, the best informed first. Return the rows' loadings on t, the roots that take t to the
    effects, and the information that a level's rows give on each axis."""
    columns = layout.columns(shard.rows, 0)
    grams = level_grams(shard, weights, columns)
    if len(shard.excess):
        grams = per_level.times(
            per_level.inverses(np.eye(shard.width) + per_level.times(grams, shard.excess)), grams
        )
    roots = np.linalg.cholesky(priors)
    information, vectors = np.linalg.eigh(per_level.transposed(roots) @ grams @ roots)
    roots = roots @ vectors[:, :, ::-1]
    loadings = np.zeros(columns.shape)
    for a in range(shard.width):
        loadings += shard.for_rows(roots[:, a]) * columns[:, a, None]
    return loadings, roots, np.maximum(information[:, ::-1], 0)


def _mean_axis(
    shard: Shard, weights: Array, loadings: Array, information: Array, roots: Array
) -> tuple[Array, ...]:
    """Turn the principal axes so that the first is the weighted mean of a level's rows. Return the
    loadings on it alone, its information, and the turned roots.

    Columns that stand for classes are about equally well informed. Their best two axes would keep
    changing places, and the sites would not settle.
    """
    mean = shard.level_sums(loadings * weights[:, None])
    mean[:, 0] += TINY_ROOT
    mean /= np.linalg.norm(mean, axis=1, keepdims=True)
    mean *= np.where(mean[:, :1] > 0, -1.0, 1.0)
    normal = mean - np.eye(shard.width)[0]  # Of the mirror that takes the first axis to the mean.
    turned = roots - roots @ normal[:, :, None] * (normal / -normal[:, :1])[:, None]
    kept = per_level.row_dots(loadings, shard.for_rows(mean))[:, None]
    return kept, (information * mean**2).sum(axis=1, keepdims=True), turned


def _with_further_axes(
    shard: Shard, loadings: Array, information: Array, own: Array, kept: Array
) -> Array:
    """Return the variance of e that stands in for the axes beyond the grid's. It leaves each row
    the cavity variance that it has under all the axes."""

    def without_row(variances: Array, smoothed: Array) -> Array:
        """Return each row's variance with its own site, of weight ``smoothed``, divided out."""
        return variances / np.maximum(1 - smoothed * variances, LEAST_REMAINDER)

    weights = shard.weights
    posterior = per_level.row_dots(loadings**2, shard.for_rows(1 / (1 + information)))
    wanted, found = own + without_row(posterior, weights / (1 + weights * own)), own
    for _ in range(_CALIBRATIONS):
        smoothed = weights / (1 + weights * found)
        covariances = per_level.shifted_inverse(level_grams(shard, smoothed, kept))[0]
        on_grid = per_level.quadratic_forms(kept, shard.for_rows(covariances))
        found = np.maximum(wanted - without_row(on_grid, smoothed), own)
    return found


def find_cavity(
    shard: Shard,
    layout: TermLayout,
    others: tuple[Array, Array],
    predictor: Array,
    scores: Array,
) -> Cavity:
    """Return the cavity that, together with the rows' sites, gives each row this posterior mean of
    its linear predictor and this score. ``others`` is from ``other_terms.block_uncertainty``."""
    own, shared = others
    root = matrix_root(shard.lead_covariance, LEAST_VARIANCE)
    priors = np.tile(root @ root.T, (shard.levels, 1, 1))
    priors[:, 0, 0] += shared
    smoothed = shard.weights / (1 + shard.weights * own)
    loadings, roots, information = _principal_axes(shard, layout, priors, smoothed)
    kept, known = np.ascontiguousarray(loadings[:, :MOST_AXES]), information[:, :MOST_AXES]
    if layout.lead.classes > MOST_AXES:
        kept, known, roots = _mean_axis(shard, smoothed, loadings, information, roots)
    if shard.width > MOST_AXES:
        own = _with_further_axes(shard, loadings, information, own, kept)
    loadings = kept
    means = shard.level_sums(loadings * scores[:, None])
    return Cavity(
        base=predictor - own * scores - per_level.row_dots(loadings, shard.for_rows(means)),
        loadings=loadings,
        own=own,
        means=means,
        deviations=1 / np.sqrt(1 + known),
        roots=roots,
    )
