"""The model without random effects, with the family's own parameters estimated too.

A mixed fit does not need it, and starts from the rougher ``fit_plain``. This is the fit that
``compare_naive`` shows. It is found by Newton's method, in the coefficients and the places at once.
"""

from dataclasses import replace

import numpy as np

from crossmix.estimators.estimate import PlainFit
from crossmix.estimators.generalized.own.scores import scores_at
from crossmix.estimators.generalized.own.space import OwnSpace, longest_moves
from crossmix.estimators.generalized.start import started_family
from crossmix.estimators.generalized.working import CHUNK, fixed_part, prior_weights
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.variances.boundary import above_floors
from crossmix.runtime.arrays import TINY, Array, chunks, positive_inverse, symmetric
from crossmix.shards.shard import Shard

_MOST_STEPS = 200  # Halved steps included, so that the fit always ends.
_DIFFERENCE = 1e-6  # The move in eta or in a place over which the scores are differenced.
_SETTLED = 1e-10  # A step that would gain less log likelihood than this ends the fit.
_ROUNDING = 1e-12  # A relative fall in the log likelihood that is put down to rounding.
_RANK_CUTOFF = 1e-14  # Eigenvalues of the scaled information below this are rounding error.
# With thresholds, it is separation if freeing them multiplies some variance of the coefficients by
# more than this. Newton's method then ends above 1e6, and on other data it stays far below.
_SEPARATED = 1e5
_CHUNK_NUMBERS = 1_000_000  # About the most numbers of the model matrix that are formed at once.


def _derivatives(
    shard: Shard, own: OwnSpace, columns: Array, point: Array
) -> tuple[float, Array, Array]:
    """Return a shard's log likelihood, gradient and information, at a point that has the
    coefficients and then the places."""
    p, value = columns.shape[1], 0.0
    gradient, information = np.zeros(len(point)), np.zeros((len(point),) * 2)
    here, *moved = (
        (own.family_at(places), own.jacobian(places).T)
        for places in (point[p:], *(point[p:] + _DIFFERENCE * np.eye(len(own))))
    )
    for part in chunks(len(shard.rows), min(CHUNK, _CHUNK_NUMBERS // (p + 1) + 1)):
        rows = shard.rows[part]
        x, eta = rows.fixed @ columns, fixed_part(rows, columns @ point[:p])
        prior, family = prior_weights(rows), here[0].on(rows.inflation)
        density, slope, curvature = family.with_derivatives(rows.y, eta)
        scores = here[1] @ scores_at(family, rows.y, eta)
        rises = (here[1] @ scores_at(family, rows.y, eta + _DIFFERENCE) - scores) / _DIFFERENCE
        value += prior @ (density + family.constant(rows.y, rows.trials))
        gradient += np.append(prior * slope @ x, scores @ prior)
        information[:p, :p] += x.T * (prior * curvature) @ x
        information[p:, :p] -= 2 * (rises * prior) @ x  # The caller makes the matrix symmetric.
        for j, (other, jacobian) in enumerate(moved, p):
            change = jacobian @ scores_at(other.on(rows.inflation), rows.y, eta) - scores
            information[j, p:] -= change @ prior / _DIFFERENCE
    return value, gradient, information


def _uphill(point: Array, gradient: Array, hessian: Array) -> Array:
    """Return Newton's step for a minimum, with any negative curvature taken as positive."""
    sizes = np.sqrt(np.abs(hessian.diagonal())) + TINY
    values, vectors = np.linalg.eigh(hessian / sizes / sizes[:, None])
    vectors /= sizes[:, None]
    return -vectors @ (gradient @ vectors / np.maximum(np.abs(values), _RANK_CUTOFF))


def _separation(covariance: Array, held_information: Array) -> Array | None:
    """Return the direction in which the coefficients can go on for ever if the thresholds follow
    them, or None if there is none. ``held_information`` is theirs with the thresholds held."""
    ratios, directions = np.linalg.eig(covariance @ held_information)
    if ratios.real.max(initial=0) < _SEPARATED:
        return None
    return directions[:, ratios.real.argmax()].real


def with_own_parameters(sample: EstimationSample, rough: PlainFit) -> PlainFit:
    """Return the maximum likelihood fit without random effects, starting from ``fit_plain``'s."""
    if rough.family is None or not rough.family.estimated or rough.separation is not None:
        return rough
    family, stretch = started_family(sample, rough, 0.0)
    own, p = OwnSpace(family), sample.p
    point, best = np.append(stretch * rough.coefficients, own.start), -np.inf
    step, floors = np.zeros(len(point)), np.append(np.full(p, -np.inf), own.floors)
    information = np.eye(len(point))
    for _ in range(_MOST_STEPS):
        value, gradient, found = sample.shards.sum(
            _derivatives, own, sample.basis.columns, point + step
        )
        if not value >= best - _ROUNDING * abs(best):
            step = step / 2
            continue
        point, best, information = point + step, value, symmetric(found)
        step = above_floors(_uphill, point, -gradient, information, floors)
        if step @ gradient < _SETTLED or own.family_at(point[p:]).runaway:
            break
        step /= np.abs(step[p:] / longest_moves(point[p:])).max(initial=1.0)
    free, covariance = np.ix_(point > floors, point > floors), np.zeros_like(information)
    covariance[free] = positive_inverse(information[free], _RANK_CUTOFF)
    return replace(
        rough,
        coefficients=point[:p],
        covariance=covariance[:p, :p],
        separation=(
            _separation(covariance[:p, :p], positive_inverse(rough.covariance, _RANK_CUTOFF))
            if family.is_ordered
            else None
        ),
        family=own.family_at(point[p:]),
        own_bread=covariance[:p, p:] @ own.jacobian(point[p:]).T,
    )
