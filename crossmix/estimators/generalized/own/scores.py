"""The deviance's gradient in a family's own parameters, and roughly its Hessian, from rows' scores.

Once the sites have settled, the gradient is the sum of the scores' posterior means. The Hessian
need only steer a search. It is the sum of their products, less what a shift and a stretch of the
linear predictor could do in the parameters' place. Far from the maximum, the products of a scale's
or an alpha's scores are many times its curvature, so for that parameter the curvature is a ceiling.
"""

from typing import Any, NamedTuple

import numpy as np

from crossmix.design.rows import Rows
from crossmix.estimators.generalized.working import CHUNK, prior_weights
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import Array, chunks, positive_inverse, symmetric

_STAND_INS = 2  # The shift and the stretch, whose scores follow the parameters' in the products.
# Those two take at most this share of the information, since a few rows may make them look perfect.
_MOST_TAKEN = 0.9
_LEAST_INFORMATION = 1e-9  # This keeps the Hessian positive definite.
# The curvature is found from at most this many rows of a shard, by moves of this size in the place.
_CURVATURE_ROWS, _MOVE = 4000, 0.05
_LEAST_SHARE = 0.01  # As a ceiling, it leaves at least this share of the products.


class OwnSums(NamedTuple):
    """Weighted sums over rows, in the family's ``own_values``."""

    scores: Array
    products: Array  # Of the scores, with those of the shift and the stretch after them.
    bend: Array  # See ``OwnParameters.own_bend``.
    noise_curvature: float  # See ``_noise_curvature``.

    def derivatives(self, jacobian: Array) -> tuple[Array, Array]:
        """Return the deviance's gradient and its rough Hessian in the places."""
        own, others = slice(-_STAND_INS), slice(-_STAND_INS, None)
        crossed = self.products[own, others]
        taken = crossed @ positive_inverse(self.products[others, others]) @ crossed.T
        information = jacobian.T @ (self.products[own, own] - _MOST_TAKEN * taken) @ jacobian
        if self.noise_curvature and information[0, 0] > 0:  # That parameter always comes first.
            sizes = np.ones(len(information))
            sizes[0] = np.sqrt(
                np.clip(abs(self.noise_curvature) / information[0, 0], _LEAST_SHARE, 1)
            )
            information *= np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh(symmetric(jacobian.T @ self.bend @ jacobian))
        information += vectors * (np.abs(values) + _LEAST_INFORMATION) @ vectors.T
        return -2 * self.scores @ jacobian, 2 * information


def _noise_curvature(family: GeneralizedFamily, rows: Rows, eta: Array) -> float:
    """Return minus the log likelihood's second derivative in the place of the family's
    ``row_noise``, at a known linear predictor. It is zero if there is no such parameter."""
    if (name := family.row_noise) is None:
        return 0.0
    some = slice(None, None, len(rows) // _CURVATURE_ROWS + 1)
    coordinates, rows, eta = family.coordinates()[name], rows[some], eta[some]
    place, family = coordinates.place(np.array(family.parameters[name])), family.on(rows.inflation)
    moved = (
        family.with_parameters({name: float(coordinates.value(place + k * _MOVE))})
        for k in range(3)
    )
    logs = [
        (each.log_density(rows.y, eta) + each.constant(rows.y, rows.trials)) @ prior_weights(rows)
        for each in moved
    ]
    return float(-np.diff(logs, 2).item() * some.step / _MOVE**2)


def own_sums(
    family: GeneralizedFamily, rows: Rows, eta: Array, base: Array, slopes: Array, local: Array
) -> tuple[Any, ...]:
    """Return the fields of ``OwnSums`` for some rows, from the means of their slopes and local
    scores. The slopes include the prior weights. ``eta`` is the mean of the linear
    predictor, and ``base`` the part of it that may be stretched."""
    count, prior = len(family.own_values), prior_weights(rows)
    totals, products, bend = (
        np.zeros(count),
        np.zeros((count + _STAND_INS,) * 2),
        np.zeros((count,) * 2),
    )
    for part in chunks(len(rows), CHUNK):
        own, weights = family.on(rows.inflation[part]), prior[part]
        slope = slopes[part] / weights
        scores = np.vstack(
            [own.own_scores(rows.y[part], slope, local[:, part]), slope, slope * base[part]]
        )
        weighted = scores * weights if len(rows.weights) else scores
        totals += weighted[:count].sum(axis=1)
        products += weighted @ scores.T
        bend += own.own_bend(local[:, part], weights)
    return totals, products, bend, _noise_curvature(family, rows, eta)


def scores_at(family: GeneralizedFamily, y: Array, eta: Array) -> Array:
    """Return the (values, rows) scores for the own parameters, at a known linear predictor."""
    return family.own_scores(y, *family.local_scores(y, eta))
