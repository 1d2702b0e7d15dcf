"""Standard errors from the likelihood's true curvature.

The Gaussian model that the sites make overstates what is known, in two ways. Its information for
the parameters theta holds the sites fixed, though they move with theta. And its covariance for the
coefficients holds theta fixed. So theta is moved a little along each coordinate, and the sites are
settled again. The gradient's change gives the Hessian, and the coefficients' change gives J in

    Cov(beta) = Cov(beta | theta) + J Cov(theta) J'.
"""

from dataclasses import dataclass

import numpy as np

from crossmix.estimators.estimate import JointErrors
from crossmix.estimators.generalized.own.space import JointChart
from crossmix.estimators.generalized.propagation.evidence import SettledPoint, SiteDeviance
from crossmix.runtime.arrays import FEW_ROWS, Array, matrix_root, positive_inverse, symmetric

# A move is this share of a standard error, but within these relative changes of a standard
# deviation: a shorter one would measure how far the search was from its end.
_MOVE, _SHORTEST, _LONGEST = 0.007, 0.005, 0.3
# The mismatch that the sites may keep after a move lies between these shares of its size. A
# mismatch misleads less where the true curvature is near the Gaussian model's.
_LEAST_LAG, _MOST_LAG = 0.01, 0.04


@dataclass(frozen=True)
class TrueErrors:
    """The covariance of the variance parameters, and how the other estimates move with theta."""

    of_theta: Array  # (parameters, parameters) covariance
    joint: JointErrors | None  # None if nothing can move.


def true_errors(evidence: SiteDeviance, point: SettledPoint, softest: float) -> TrueErrors | None:
    """Return the errors, or None if the curvature cannot be measured or is not that of a minimum.

    A variance at zero is not moved, and keeps the Gaussian model's error. ``softest`` is the true
    curvature's least share of the Gaussian model's, as the search found it. Settling the sites
    changes the state of ``evidence``.
    """
    lag = max(_LEAST_LAG, _MOST_LAG * softest)
    count, coefficients = len(evidence.space), point.approximation.coefficients
    chart = JointChart.at(evidence.space, evidence.own, point.theta, point.information)
    origin, tangent = chart(np.zeros(len(chart)))
    gaussian = tangent.T @ point.information @ tangent
    hessian, responses = np.empty(gaussian.shape), np.empty((len(chart), len(coefficients)))
    # A gradient in the family's own parameters that is foreseen, and not checked by one more
    # renewal, leaves their standard errors a per cent or two out. On few rows the check is cheap.
    is_checked = len(evidence.own) and evidence.job.sample.layout.nobs <= FEW_ROWS
    for j in range(len(chart)):
        size = float(np.clip(_MOVE * np.sqrt(2 / gaussian[j, j]), _SHORTEST, _LONGEST))
        theta, turned = chart(size * np.eye(len(chart))[j])
        if is_checked:
            evidence.propagation.distrust()
        found = evidence.at(theta, point, lag * size, same_information=True)
        if found is None or found.mismatch > lag * size:
            return None
        length = tangent[:, j] @ (theta - origin) / (tangent[:, j] @ tangent[:, j])
        # On the boundary the gradient is not zero, and the chart's own bend counts too.
        bend = (turned - tangent).T @ point.gradient / size
        hessian[j] = tangent.T @ (found.gradient - point.gradient) / length + bend
        responses[j] = (found.approximation.coefficients - coefficients) / length
        del found
    hessian, sizes = symmetric(hessian), np.sqrt(np.diag(gaussian))
    if np.linalg.eigvalsh(hessian / sizes / sizes[:, None]).min(initial=1.0) <= 0:
        return None
    covariance, variances = 2 * positive_inverse(hessian), tangent[:count]
    at_zero, working = (
        ~variances.any(axis=1),
        2 * positive_inverse(point.information[:count, :count]),
    )
    of_theta = variances @ covariance @ variances.T + working * np.outer(at_zero, at_zero)
    steps = matrix_root(covariance).T
    return TrueErrors(of_theta, chart.joint_errors(steps @ tangent.T, steps @ responses))
