"""The deviance of a linear model with few effects, from the dense cross-products of [Z X y].

A small fit spends its time on calls, and not on arithmetic. This needs a few dozen calls, and gives
the exact Hessian too, so that the search takes half as many steps.

With V the responses' covariance over the scale and P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1, all
comes from T = Z'P Z and the scores s = Z'P y. Those are (I + A G)^-1 times A and b, where G is the
effects' covariance over the scale, and A and b are Z'WZ and Z'Wy once X is projected out. ML's
traces have V^-1 in place of P, which leaves X in A.
"""

from functools import partial
from itertools import accumulate

import numpy as np
from scipy.linalg import lapack

from crossmix.estimators.job import FitJob
from crossmix.estimators.linear.deviance import GaussianDeviance, require_residual
from crossmix.estimators.variances.newton import DeviancePoint
from crossmix.estimators.variances.scoring import scaled_information, to_scale
from crossmix.runtime.arrays import Array

# From this relative change on, steps use the Hessian. Further away its expectation is the safer.
_NEAR = 0.02
_MOST_NUMBERS = 400_000  # The most numbers in the products of T with each entry's direction.


class DenseDeviance(GaussianDeviance):
    """A ``GaussianDeviance`` whose calls need no solver."""

    def __init__(self, job: FitJob, restricted: bool, products: Array) -> None:
        super().__init__(job, restricted)
        size = len(products) - job.sample.p - 1
        of_x, others = slice(size, -1), np.append(np.arange(size), -1)
        crossed = products[of_x, others]
        left = products[others][:, others] - crossed.T @ np.linalg.solve(
            products[of_x, of_x], crossed
        )
        self._projected, self._squares = left[:-1], left[-1, -1]
        self._whole, self._identity = products[:size, :size], np.eye(size)
        terms, places = job.sample.layout.terms, self.space.entries.places
        edges = [0, *accumulate(term.levels * term.width for term in terms)]
        # An entry's direction E takes each effect to at most one other, its partner.
        self._partners = np.zeros((len(places), size), np.intp)
        self._has_partner, effects = np.zeros(self._partners.shape), np.arange(size)
        for j, (k, a, b) in enumerate(places):
            for pair in {(a, b), (b, a)}:
                own, other = (slice(edges[k] + c, edges[k + 1], terms[k].width) for c in pair)
                self._partners[j, own], self._has_partner[j, own] = effects[other], 1.0
        self._entries, lines = np.nonzero(self._has_partner)
        self._cells = lines, self._partners[self._entries, lines]

    def _solved(self, covariance: Array, sides: Array) -> tuple[Array, float]:
        """Return (I + A G)^-1 sides and log det(I + A G), where A is the first square of sides."""
        matrix = self._identity + sides[:, : len(sides)] @ covariance
        factors, _, solved, _ = lapack.dgesv(matrix, sides)
        return solved, float(np.log(np.abs(factors.diagonal())).sum())

    def __call__(self, theta: Array, change: float) -> DeviancePoint:
        space, count, entries = self.space, self.count, self.space.entries_at(theta)
        relative, covariance = entries / entries[-1], np.zeros(self._identity.shape)
        covariance[self._cells] = relative[self._entries]
        solved, logdet = self._solved(covariance, self._projected)
        of_p, scores = solved[:, :-1], solved[:, -1]
        rss = float(self._squares - self._projected[:, -1] @ covariance @ scores)
        require_residual(self.job, rss)
        of_traces, logdet = (
            (of_p, logdet) if self.restricted else self._solved(covariance, self._whole)
        )
        growth = rss / count / entries[-1] if space.is_proportional else 1.0
        theta, scale = theta * growth, entries[-1] * growth

        # As in ``scoring``, the last direction scales all of V.
        variates = scores[self._partners] * self._has_partner / scale
        products = of_traces[self._partners] * (self._has_partner / scale)[:, :, None]
        parts = np.empty((2, len(entries), len(entries)))
        expected, average = parts
        lines = products.reshape(len(products), -1)
        expected[:-1, :-1] = lines @ products.transpose(0, 2, 1).reshape(lines.shape).T
        expected[-1, :-1] = expected[:-1, -1] = products.trace(axis1=1, axis2=2)
        average[:-1, :-1] = variates @ of_p @ variates.T / scale
        average[-1, :-1] = average[:-1, -1] = variates @ scores / scale
        expected[-1, -1], average[-1, -1] = count, rss / scale

        turn, jacobian = to_scale(relative, scale), space.jacobian(theta)
        sides = expected[-1] @ turn, average[-1] @ turn
        expected, average = turn.T @ parts @ turn
        bends = np.diag(space.bends(theta, sides[0] - sides[1]))
        curvature = jacobian.T @ expected @ jacobian + bends
        if change < _NEAR:
            hessian = jacobian.T @ (2 * average - expected) @ jacobian + bends
            curvature = curvature if lapack.dpotrf(hessian)[1] else hessian
        deviance = count * np.log(2 * np.pi * scale) + rss / scale + logdet + self._constant
        of_entries = average, *sides, expected.diagonal() / 2
        information = partial(scaled_information, space, theta, of_entries, may_turn=True)
        return DeviancePoint(
            theta, (sides[0] - sides[1])[None] @ jacobian, information, float(deviance), curvature
        )

    @property
    def _constant(self) -> float:
        """The part of the deviance that no variance changes. X is orthonormal."""
        sample = self.job.sample
        return self.restricted * sample.basis.logdet - sample.log_weights


def make_deviance(job: FitJob, restricted: bool) -> GaussianDeviance:
    """Return the job's deviance, in the form that is the faster to search."""
    is_worth = len(job.space) and job.space.entries.places
    products = job.solver.cross_products(job.sample.linear) if is_worth else None
    if products is None or products.size * len(job.space.entries.places) > _MOST_NUMBERS:
        return GaussianDeviance(job, restricted)
    return DenseDeviance(job, restricted, products)
