"""The derivatives of a Gaussian deviance in the variances.

With V the covariance over the scale, s = Z'V^-1 (y - X beta) and tau = Z'V^-1 Z, the gradient
along a direction E is tr(E tau) / scale - tr(E s s') / scale^2. Fellner's update multiplies a
variance by the ratio of those two parts.
"""

import numpy as np

from crossmix.estimators.variances.parameters import VarianceSpace
from crossmix.runtime.arrays import TINY, Array, positive_inverse, symmetric
from crossmix.solvers.interface import Traces
from crossmix.solvers.solution import PenalizedSolution, PredictedEffects

LARGEST_RATIO = 1e4  # Bounds Fellner's ratios, which are infinite where a term's scores vanish.
# An eigenvalue of the information, scaled to a unit diagonal, counts as zero below this.
_NO_INFORMATION = 1e-8
_NEAR_OPTIMUM = 0.05  # The most by which Fellner's update would then rescale a covariance.
_LEAST_SHARE = 0.1  # The share of a bound on the expected information that steps may count on.
_LEAST_BOUND = 1e-14  # That bound is rounding error below this share of its largest eigenvalue.


def to_scale(relative: Array, scale: float) -> Array:
    """Return the matrix that takes derivatives to those in the entries, where the last one at hand
    is along a scaling of all of V. ``relative`` has the entries over the scale."""
    matrix = np.eye(len(relative))
    matrix[:-1, -1], matrix[-1, -1] = -relative[:-1], 1 / scale
    return matrix


def scaled_information(
    space: VarianceSpace, theta: Array, parts: tuple[Array, ...], may_turn: bool
) -> Array:
    """Return the average information in theta, scaled by Fellner's ratios towards the expected one.
    Far from the optimum a step then goes most of the way, where it would at most double a variance.

    ``parts`` are in the entries: the average information, the gradient's expected and found parts,
    and a floor for the diagonal. If ``may_turn``, the ratios of a nearly singular covariance near
    its optimum are those along its eigenvectors. The entries' own would be its shortest axis's.
    """
    (average, expected, found, least), jacobian = parts, space.jacobian(theta)
    turning = space.turning(theta) if may_turn and space.is_proportional else None
    if turning is not None:
        turned = jacobian @ (theta * (np.count_nonzero(turning, axis=1) > 1))
        is_near = abs((expected - found) @ turned) < _NEAR_OPTIMUM * abs(expected @ turned)
    if turning is None or not is_near:
        lines = [
            space.entries.places.index((k, c, c)) for k, *own in space.entries.places for c in own
        ]
        scaled = _by_ratios(average, expected, found, least, [*lines, -1, -1])
        return jacobian.T @ scaled @ jacobian + np.diag(space.bends(theta, expected - found))
    forth, back = jacobian @ turning, np.linalg.inv(turning)
    least = least @ forth**2 * (np.count_nonzero(forth, axis=0) == 1)
    of_variances = np.flatnonzero(space.rows == space.columns)
    lines = of_variances[np.column_stack([space.rows, space.columns])].ravel().tolist()
    return (
        back.T
        @ _by_ratios(forth.T @ average @ forth, expected @ forth, found @ forth, least, lines)
        @ back
    )


def _by_ratios(
    average: Array, expected: Array, found: Array, least: Array, variances: list[int]
) -> Array:
    """Scale the information. A parameter takes the geometric mean of the ratios of its two
    ``variances``, which are listed in turn."""
    expected = np.abs(expected)
    found = np.maximum(np.abs(found), expected / LARGEST_RATIO + TINY)
    ratios = np.maximum(expected / found, 1 / LARGEST_RATIO)
    multipliers = (ratios[variances[::2]] * ratios[variances[1::2]]) ** 0.25
    information = average * multipliers * multipliers[:, None]
    np.fill_diagonal(information, np.maximum(information.diagonal(), least))
    return information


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
        self._theta = theta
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

    def information(self, may_turn: bool = False) -> Array:
        """Return the average information, as ``scaled_information`` has it."""
        entries = self._space.entries
        is_delicate = may_turn and self._space.turning(self._theta) is not None
        average = np.empty((len(self._found),) * 2)
        average[:-1, :-1] = self._solution.average_information(
            self._effects, entries.directions, is_delicate
        )
        average[:-1, :-1] /= self._scale**3
        average[-1] = average[:, -1] = self._found
        average = self._to_scale.T @ average @ self._to_scale
        expected, found = self._expected.mean(axis=0) @ self._to_scale, self._found @ self._to_scale
        parts = average, expected, found, self._least_information()
        return scaled_information(self._space, self._theta, parts, may_turn)

    def steady_information(self) -> Array:
        """Return ``information``, raised where a term's scores have almost no spread.

        With a correlation near one they all lie along one line. The average information across it
        is then nearly zero, and a step from afar would be boundless. The floor is a share of a
        lower bound on the expected information, in every direction.
        """
        information, entries, first = self.information(may_turn=True), self._space.entries, 0
        terms = zip(entries.layout.terms, self._traces.mean, entries.directions, strict=True)
        for term, trace, each in terms:
            lines, first = self._jacobian[first : first + len(each)], first + len(each)
            own = np.flatnonzero(lines.any(axis=0))
            if len(own) < 2:
                continue
            products = each @ trace / self._scale
            bound = np.einsum("jab,lba->jl", products, products) / term.levels
            values, vectors = np.linalg.eigh(symmetric(lines[:, own].T @ bound @ lines[:, own]))
            kept = values > _LEAST_BOUND * values[-1]
            roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
            part = (vectors / roots).T @ information[np.ix_(own, own)] @ (vectors / roots)
            shares, axes = np.linalg.eigh(part)
            lift = (vectors * roots) @ axes * np.sqrt(np.maximum(_LEAST_SHARE - shares, 0))
            information[np.ix_(own, own)] += lift @ lift.T
        return information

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


def _turned(space: VarianceSpace, theta: Array, information: Array) -> tuple[Array, Array]:
    """Return the space's ``turning`` at theta, and the information in its coordinates."""
    if (turning := space.turning(theta)) is None:
        return np.eye(len(information)), information
    return turning, turning.T @ information @ turning


def uncertainty(space: VarianceSpace, theta: Array, information: Array) -> Array:
    """Return the covariance of the entries, given the deviance's Hessian in theta."""
    turning, information = _turned(space, theta, information)
    return space.entry_covariance(theta, 2 * turning @ positive_inverse(information) @ turning.T)


def is_unidentified(space: VarianceSpace, theta: Array, information: Array) -> bool:
    """Say whether some combination of the parameters has no information. Idle ones do not count."""
    active = np.flatnonzero(~space.idle(theta))

    def is_singular(matrix: Array) -> bool:
        matrix = matrix[np.ix_(active, active)] if len(active) < len(space) else matrix
        sizes = np.sqrt(np.maximum(matrix.diagonal(), TINY))
        least = np.linalg.eigvalsh(matrix / sizes / sizes[:, None]).min(initial=1.0)
        return bool(least < _NO_INFORMATION)

    return is_singular(information) and is_singular(_turned(space, theta, information)[1])
