"""Satterthwaite's degrees of freedom: match a contrast's estimated variance to a chi-square."""

from dataclasses import dataclass

import numpy as np

from crossmix.estimators.boundary import Chart
from crossmix.estimators.reml import Likelihood
from crossmix.estimators.task import FINAL_TOL, Estimate, Task
from crossmix.runtime.arrays import Array, matrix_root, positive_inverse, symmetric

_STEP = 1e-3


def covariance_changes(task: Task, estimate: Estimate) -> Array:
    """(directions, p, p): how cov(beta) moves with one standard error along each independent
    direction of the variances. Their Hessian comes from differences of the exact gradient."""
    likelihood = Likelihood(task, estimate.method == "reml")
    likelihood.tol, space = 1e-7, likelihood.space
    entries = space.entries.pack(estimate.covariances, estimate.scale)
    chart = Chart(space, np.linalg.lstsq(space.jacobian, entries - space.base, rcond=None)[0])
    if not len(chart):
        return np.zeros((0, *estimate.covariance.shape))

    def at(point: Array) -> tuple[Array, Array]:
        theta, jacobian = chart(point)
        solution = likelihood.solve(theta, FINAL_TOL)
        gradient = likelihood.point(theta, solution).gradient @ jacobian
        return gradient, space.unpack(theta)[1] * solution.covariance

    pairs = [(at(step), at(-step)) for step in _STEP * np.eye(len(chart))]
    hessian, slopes = (np.array([a[k] - b[k] for a, b in pairs]) / (2 * _STEP) for k in (0, 1))
    return np.tensordot(matrix_root(2 * positive_inverse(symmetric(hessian))).T, slopes, 1)


@dataclass(frozen=True)
class Satterthwaite:
    covariance: Array  # (p, p)
    changes: Array  # (directions, p, p)

    def each(self, contrasts: Array) -> Array:
        """For each line's t statistic."""
        variances = ((contrasts @ self.covariance) * contrasts).sum(axis=1)
        relative = ((contrasts @ self.changes) * contrasts).sum(axis=2) / variances
        with np.errstate(divide="ignore"):
            return 2 / (relative**2).sum(axis=0)

    def joint(self, contrasts: Array) -> float:
        """For the F statistic of independent lines, by Fai and Cornelius' rule."""
        vectors = np.linalg.eigh(contrasts @ self.covariance @ contrasts.T)[1]
        degrees = self.each(vectors.T @ contrasts)
        if np.allclose(degrees, degrees[0], rtol=1e-6):
            return float(degrees.mean())
        if degrees.min() <= 2:
            return 2.0
        return 2 + len(degrees) / float((1 / (degrees - 2)).sum())
