"""Satterthwaite's degrees of freedom: match a contrast's estimated variance to a chi-square."""

from dataclasses import dataclass

import numpy as np

from crossmix.estimators.estimate import Estimate
from crossmix.estimators.job import FINAL_TOL, FitJob
from crossmix.estimators.linear.reml import GaussianDeviance
from crossmix.estimators.variances.boundary import BoundaryChart
from crossmix.runtime.arrays import Array, matrix_root, positive_inverse, symmetric

# The relative move of the variances for central differences, well above the solves' errors.
_STEP = 1e-3
# This is tight, so that REML reuses no stale trace from one move to the next.
_OBJECTIVE_TOL = 1e-7
_SAME_DEGREES = 1e-6  # Degrees of freedom that agree to this share count as equal.


@dataclass(frozen=True)
class CovarianceChanges:
    """How estimates move with one standard error along each independent direction of the
    variances. Fits saved in format 1 have only the first."""

    coefficients: Array  # (directions, p, p): their covariance
    covariances: list[Array] | None  # For each term, (directions, width, width)
    scale: Array | None  # (directions,)
    # Under Kenward and Roger's method, the coefficients' covariance before their adjustment.
    unadjusted: Array | None = None


def matched_degrees(variances: Array, changes: Array) -> Array:
    """Return 2 v^2 / Var(v) for each variance v, where Var(v) is the sum of the squares of its
    (directions, variances) ``changes``. A variance of zero has infinitely many degrees of freedom.
    """
    with np.errstate(divide="ignore"):
        relative = changes / np.where(variances > 0, variances, np.inf)
        return 2 / (relative**2).sum(axis=0)


def covariance_changes(job: FitJob, estimate: Estimate) -> CovarianceChanges:
    """Return the changes for a REML or ML fit. They and the variances' Hessian come from central
    differences, the latter of the exact gradient. The solves change the solver's state."""
    objective = GaussianDeviance(job, estimate.method == "reml")
    objective.tol, space = _OBJECTIVE_TOL, objective.space
    chart = BoundaryChart(space, estimate.theta)
    if not len(chart):
        none = [np.zeros((0, *each.shape)) for each in (estimate.covariance, *estimate.covariances)]
        return CovarianceChanges(none[0], none[1:], np.zeros(0))

    def at(point: Array) -> list[Array]:
        """Return the gradient, the scale and the covariances at a point of the chart."""
        theta, jacobian = chart(point)
        solution, (covariances, scale) = objective.solve(theta, FINAL_TOL), space.unpack(theta)
        gradient = objective.point(theta, solution).gradient @ jacobian
        return [gradient, np.array(scale), scale * solution.covariance, *covariances]

    steps = _STEP * np.eye(len(chart))
    forth, back = (zip(*map(at, each), strict=True) for each in (steps, -steps))
    hessian, *slopes = (np.subtract(a, b) / (2 * _STEP) for a, b in zip(forth, back, strict=True))
    directions = matrix_root(2 * positive_inverse(symmetric(hessian))).T
    scale, coefficients, *covariances = (np.tensordot(directions, each, 1) for each in slopes)
    return CovarianceChanges(coefficients, covariances, scale)


@dataclass(frozen=True)
class Satterthwaite:
    """Degrees of freedom for contrasts, from the coefficients' covariance and its changes with one
    standard error along each independent direction of the variances."""

    covariance: Array  # (p, p)
    changes: Array  # (directions, p, p)

    def each(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of the t statistic for each line of ``contrasts``."""
        variances = ((contrasts @ self.covariance) * contrasts).sum(axis=1)
        return matched_degrees(variances, ((contrasts @ self.changes) * contrasts).sum(axis=2))

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """Return the denominator degrees of freedom of the F statistic for independent lines, and
        a multiplier for that statistic. By Fai and Cornelius' rule the multiplier is one."""
        vectors = np.linalg.eigh(contrasts @ self.covariance @ contrasts.T)[1]
        degrees = self.each(vectors.T @ contrasts)
        if np.allclose(degrees, degrees[0], rtol=_SAME_DEGREES):
            return float(degrees.mean()), 1.0
        if degrees.min() <= 2:
            return 2.0, 1.0
        return 2 + len(degrees) / float((1 / (degrees - 2)).sum()), 1.0
