"""The derivatives of a Gaussian deviance in the variances.

With V the covariance over the scale, s = Z'V^-1 (y - X beta) and tau = Z'V^-1 Z, the gradient
along a direction E is tr(E tau) / scale - tr(E s s') / scale^2. Fellner's update multiplies a
variance by the ratio of those two parts.
"""

import numpy as np

from crossmix.estimators.variances.parameters import VarianceSpace
from crossmix.runtime.arrays import TINY, Array, positive_inverse
from crossmix.solvers.interface import Traces
from crossmix.solvers.solution import PenalizedSolution, PredictedEffects

_LARGEST_RATIO = 1e4  # Bounds Fellner's ratios, which are infinite where a term's scores vanish.
# An eigenvalue of the information, scaled to a unit diagonal, counts as zero below this.
_NO_INFORMATION = 1e-8


def to_scale(relative: Array, scale: float) -> Array:
    """Return the matrix that takes derivatives to those in the entries, where the last one at hand
    is along a scaling of all of V. ``relative`` has the entries over the scale."""
    matrix = np.eye(len(relative))
    matrix[:-1, -1], matrix[-1, -1] = -relative[:-1], 1 / scale
    return matrix


def scaled_information(
    space: VarianceSpace,
    jacobian: Array,
    average: Array,
    expected: Array,
    found: Array,
    least: Array,
) -> Array:
    """Return the average information in theta, scaled by Fellner's ratios towards the expected one.
    Far from the optimum a step then goes most of the way, where it would at most double a variance.

    The last four arguments are in the entries: the average information, the gradient's two parts,
    and a floor for the diagonal. A covariance takes the geometric mean of its variances' ratios.
    """
    expected, places = np.abs(expected), space.entries.places
    found = np.maximum(np.abs(found), expected / _LARGEST_RATIO + TINY)
    ratios = np.maximum(expected / found, 1 / _LARGEST_RATIO)
    own = dict(zip(places, ratios, strict=False))
    multipliers = np.sqrt(
        [*((own[k, a, a] * own[k, b, b]) ** 0.5 for k, a, b in places), ratios[-1]]
    )
    information = average * multipliers * multipliers[:, None]
    np.fill_diagonal(information, np.maximum(information.diagonal(), least))
    return jacobian.T @ information @ jacobian


class DevianceDerivatives:
    """The gradient and the information in theta, at one solution.

    The gradient is an *expected* part, from the traces, less a *found* part, from the scores s.
    ``count`` is the power of the scale in the likelihood: N, or N - p for REML.
    """

    def __init__(
        self,
        space: VarianceSpace,
        theta: Array,
        solution: PenalizedSolution,
        effects: PredictedEffects,
        traces: Traces,
        *,
        scale: float = 1.0,
        count: float = 0.0,
    ) -> None:
        self._space, self._solution, self._effects = space, solution, effects
        self._traces, self._scale, self._jacobian = traces, scale, space.jacobian(theta)
        relative = space.entries.pack(solution.system.covariances, 1.0)
        self._to_scale = to_scale(relative, scale)
        expected = space.entries.inner(traces.replicates) / scale
        self._found = np.append(space.entries.inner(effects.squares) / scale, solution.rss) / scale
        self._expected = np.column_stack([expected, np.full(len(expected), count)])

    @property
    def gradients(self) -> Array:
        """The gradient from each replicate of the traces, as (replicates, parameters)."""
        return (self._expected - self._found) @ self._to_scale @ self._jacobian

    def information(self) -> Array:
        """Return the average information, as ``scaled_information`` has it."""
        entries = self._space.entries
        average = np.empty((len(self._found),) * 2)
        average[:-1, :-1] = self._solution.average_information(self._effects, entries.directions)
        average[:-1, :-1] /= self._scale**3
        average[-1] = average[:, -1] = self._found
        average = self._to_scale.T @ average @ self._to_scale
        expected, found = self._expected.mean(axis=0) @ self._to_scale, self._found @ self._to_scale
        least = self._least_information()
        return scaled_information(self._space, self._jacobian, average, expected, found, least)

    def _least_information(self) -> Array:
        """Return half a lower bound on each entry's expected information. It serves when the scores
        vanish by chance."""
        entries, bounds = self._space.entries, []
        for term, trace, each in zip(
            entries.layout.terms, self._traces.mean, entries.directions, strict=True
        ):
            products = each @ trace / self._scale
            bounds += list(np.einsum("jab,jba->j", products, products) / term.levels / 2)
        of_scale = self._expected.mean(axis=0) @ self._to_scale[:, -1]
        return np.array([*bounds, of_scale**2 / entries.layout.nobs / 2])


def uncertainty(space: VarianceSpace, theta: Array, information: Array) -> Array:
    """Return the covariance of the entries, given the deviance's Hessian in theta."""
    return space.entry_covariance(theta, 2 * positive_inverse(information))


def is_unidentified(information: Array) -> bool:
    """Say whether some combination of the parameters has no information."""
    sizes = np.sqrt(np.maximum(np.diag(information), TINY))
    least = np.linalg.eigvalsh(information / sizes / sizes[:, None]).min(initial=1.0)
    return bool(least < _NO_INFORMATION)
