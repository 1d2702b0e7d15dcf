"""Newton's step among positive semidefinite covariances.

The step solves the constrained quadratic problem. So a variance reaches zero, or a correlation
one, in a single step, and leaves again as soon as the gradient says so.
"""

from collections.abc import Callable

import numpy as np

from crossmix.estimators.variances.parameters import VarianceSpace
from crossmix.runtime.arrays import TINY, Array

# This is added to the Hessian's unit diagonal, so that a singular one can be solved.
_RIDGE = 1e-10
# The barrier's final weight, which bounds how far it keeps a step from the boundary.
_LAST_BARRIER = 1e-11
_ON_BOUNDARY = 3e-5  # An eigenvalue within this many standard errors of zero is set to zero.
_SCALE_FALL = 0.1  # The least share of the scale that one step leaves.
_GUESSES = 6  # The most guesses of which variances a step leaves at zero.
_BARRIER_STEPS = 400  # The most Newton steps along the barrier's path, so that it always ends.
_TO_BOUNDARY = 0.97  # Each goes at most this share of the way to the boundary, and so stays inside.
# Once a step gains less than this share of the barrier's weight, the minimum for that weight is
# near, and the weight is divided by the second number.
_CENTRED, _BARRIER_FALL = 0.5, 30
_RANK_CUTOFF = 1e-10  # An eigenvalue below this share of the largest does not count to the rank.


def above_floors(
    find_step: Callable[[Array, Array, Array], Array],
    theta: Array,
    gradient: Array,
    hessian: Array,
    floors: Array,
) -> Array:
    """Return the step that ``find_step`` gives for theta, the gradient and the Hessian. A parameter
    that would fall below its floor goes just to it, and the others' step is found again."""
    step = find_step(theta, gradient, hessian)
    if (low := theta + step < floors).any():
        step = np.where(low, floors - theta, 0.0)
        if len(rest := np.flatnonzero(~low)):
            left = (gradient + hessian @ step)[rest]
            step[rest] = find_step(theta[rest], left, hessian[np.ix_(rest, rest)])
    return step


def turned_step(space: VarianceSpace, theta: Array, gradient: Array, hessian: Array) -> Array:
    """Return ``constrained_step``, computed in the coordinates of the space's ``turning``."""
    if (turning := space.turning(theta)) is None:
        return constrained_step(space, theta, gradient, hessian)
    turned = np.linalg.solve(turning, theta), gradient @ turning, turning.T @ hessian @ turning
    return turning @ constrained_step(space, *turned)


def constrained_step(space: VarianceSpace, theta: Array, gradient: Array, hessian: Array) -> Array:
    """Return the step d that minimises g'd + d'Hd / 2, for the gradient g and the Hessian H, while
    theta + d stays feasible. Coordinates beyond the space's own are unconstrained."""
    count = len(space)
    units = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), TINY))
    gradient, hessian = gradient * units, hessian * units * units[:, None]
    hessian = hessian + _RIDGE * np.eye(len(units))
    if _cholesky(hessian) is None:  # Rounding has left a direction in which no step would end.
        values, vectors = np.linalg.eigh(hessian)
        hessian = vectors * np.maximum(np.abs(values), _RIDGE * values[-1]) @ vectors.T
    step = -np.linalg.solve(hessian, gradient)
    if not count:
        return step * units
    origin = space.matrix(theta[:count])
    if space.held_scale is None:
        origin[-1, -1] *= 1 - _SCALE_FALL
    slopes = np.zeros((len(units), *origin.shape))
    slopes[:count] = space.slopes * units[:count, None, None]
    # Blocks that are wholly held may be singular, and constrain nothing.
    moving = space.slopes.any(axis=(0, 1))
    if not moving.all():
        origin, slopes = origin[np.ix_(moving, moving)], slopes[:, moving][:, :, moving]
    if _cholesky(origin + slopes.T @ step) is not None:
        return step * units
    found = None
    if all(len(part.held) == 1 for part in space.matrices):
        floors = np.append(-origin.diagonal() / units[:count], np.full(len(units) - count, -np.inf))
        found = _by_guessing(gradient, hessian, floors, step < floors)
    if found is None:
        inside = np.zeros(len(units))
        inside[:count] = np.where(space.rows == space.columns, 1.0, -theta[:count] / units[:count])
        found = _barrier(gradient, hessian, origin, slopes, inside)
    step = found * units
    step[:count] = _snapped(space, theta[:count] + step[:count], units[:count]) - theta[:count]
    return step


def _cholesky(matrix: Array) -> Array | None:
    """Return the lower triangle of Cholesky's factorization, or None if there is none."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None


def _by_guessing(gradient: Array, hessian: Array, floors: Array, on_floor: Array) -> Array | None:
    """Return the constrained step where each parameter only has a floor, as lone variances do.

    ``on_floor`` is a guess of those that rest on theirs, which is corrected until it is right. That
    is far quicker than the barrier, but may go round in circles, and then gives None.
    """
    for _ in range(_GUESSES):
        step, free = np.where(on_floor, floors, 0.0), ~on_floor
        step[free] = -np.linalg.solve(hessian[free][:, free], (gradient + hessian @ step)[free])
        wrong = np.where(on_floor, gradient + hessian @ step < 0, step < floors)
        if not wrong.any():
            return step
        on_floor = on_floor ^ wrong
    return None


def _barrier(gradient: Array, hessian: Array, origin: Array, slopes: Array, step: Array) -> Array:
    """Return the constrained step by an interior point method, from the feasible ``step``. It
    follows the minimum of the quadratic less weight * log det(origin + slopes' step) as the weight
    falls."""
    weight, last = max(1.0, float(np.abs(gradient + hessian @ step).max())), step
    for _ in range(_BARRIER_STEPS):
        lower = _cholesky(origin + slopes.T @ step)
        if lower is None:  # Rounding has reached the boundary.
            return last
        inverse = np.linalg.inv(lower)
        whitened = inverse @ slopes @ inverse.T
        lines = whitened.reshape(len(slopes), -1)
        slope = gradient + hessian @ step - weight * np.einsum("jaa->j", whitened)
        try:
            move = -np.linalg.solve(hessian + weight * lines @ lines.T, slope)
            towards_boundary = -np.linalg.eigvalsh(whitened.T @ move)[0]
        except np.linalg.LinAlgError:
            break
        last, step = step, step + move * _TO_BOUNDARY / max(towards_boundary, _TO_BOUNDARY)
        if -slope @ move < _CENTRED * weight:
            if weight == _LAST_BARRIER:
                break
            weight = max(weight / _BARRIER_FALL, _LAST_BARRIER)
    return step


def _snapped(space: VarianceSpace, theta: Array, units: Array) -> Array:
    """Return theta with zero for the eigenvalues that only the barrier keeps from zero."""
    matrix, errors = space.matrix(theta), np.diag(space.matrix(units))
    for part in space.matrices:
        if part.is_free:
            sizes = np.outer(*[np.sqrt(errors[part.span])] * 2)
            values, vectors = np.linalg.eigh(matrix[part.span, part.span] / sizes)
            values[values < _ON_BOUNDARY] = 0.0
            matrix[part.span, part.span] = vectors * values @ vectors.T * sizes
    return matrix[space.rows, space.columns]


class BoundaryChart:
    """Coordinates around an estimate in which every small move is feasible. A free parameter matrix
    is written A A', with as many columns in A as its rank. A variance at zero has no coordinate,
    and nor has a correlation that is idle or at its bound."""

    def __init__(self, space: VarianceSpace, theta: Array) -> None:
        self._space, matrix = space, space.matrix(theta)
        self._root, self._moves = np.zeros_like(matrix), []
        curved = np.zeros(len(matrix), bool)
        for part in (part for part in space.matrices if part.is_free):
            curved[part.span] = True
            values, vectors = np.linalg.eigh(matrix[part.span, part.span])
            for a in np.flatnonzero(values > _RANK_CUTOFF * values[-1]):
                self._root[part.span, part.span.start + a] = vectors[:, a] * np.sqrt(values[a])
                for b in range(a + 1):
                    move = np.zeros_like(matrix)
                    move[part.span, part.span.start + a] = vectors[:, b] * np.sqrt(values[a])
                    self._moves.append(move)
        flat, sizes = ~curved[space.rows], np.sqrt(np.abs(np.diag(matrix)))
        reaches = sizes[space.rows] * sizes[space.columns]
        # A lone correlation moves by a share of the room that it has.
        shares = np.where(space.is_correlation, 1 - (theta / (reaches + TINY)) ** 2, 1.0)
        moving = flat & (shares > _RANK_CUTOFF) & ~space.idle(theta)
        self._flat = np.diag(reaches * shares)[:, moving]
        self._origin = theta * flat

    def __len__(self) -> int:
        return len(self._moves) + self._flat.shape[1]

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """Return theta at a point, and its Jacobian. The coordinates are relative changes."""
        free = self._space.rows, self._space.columns
        root = self._root + sum(x * move for x, move in zip(point, self._moves, strict=False))
        theta = self._origin + (root @ root.T)[free] + self._flat @ point[len(self._moves) :]
        slopes = [(move @ root.T + root @ move.T)[free] for move in self._moves]
        return theta, np.column_stack([*slopes, self._flat])
