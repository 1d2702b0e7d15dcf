"""The free ones among a family's own parameters, as unconstrained coordinates: their *places*.

A search's theta holds the variance parameters, and then the places.
"""

from dataclasses import dataclass, replace

import numpy as np

from crossmix.estimators.estimate import HistoryLine, JointErrors
from crossmix.estimators.variances.boundary import BoundaryChart
from crossmix.estimators.variances.parameters import VarianceSpace
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import TINY, Array, block_diagonal

_LONGEST_MOVE = 2.0  # No step changes a place by more, since most are logarithms.
# But one that is this far out may be on its way to a step function, and may grow by this share.
_FAR, _GROWTH = 8.0, 0.4
# The deviance is flat along a combination of places whose second derivative is below this. That is
# a standard error of about fourteen, in a logarithm.
_FLAT = 0.01


def longest_moves(places: Array) -> Array:
    """Return the most by which one step may change each place."""
    return _LONGEST_MOVE + _GROWTH * np.maximum(np.abs(places) - _FAR, 0.0)


class OwnSpace:
    """The map from places to a family. ``start`` has the places of the family that it is made from,
    and ``floors`` the least that each may be."""

    def __init__(self, family: GeneralizedFamily) -> None:
        self.family, self._parts, first = family, [], 0
        starts, floors = [np.empty(0)], [np.empty(0)]
        for name, coordinates in family.coordinates().items():
            if name not in family.held:
                span = family.own_spans[name]
                starts.append(coordinates.place(family.own_values[span]))
                floors.append(np.full(len(starts[-1]), coordinates.floor))
                self._parts.append((coordinates, span, slice(first, first + len(starts[-1]))))
                first += len(starts[-1])
        self.start, self.floors = np.concatenate(starts), np.concatenate(floors)

    def __len__(self) -> int:
        return len(self.start)

    def family_at(self, places: Array) -> GeneralizedFamily:
        """Return the family at these places."""
        if not len(self):
            return self.family
        values = self.family.own_values
        for coordinates, span, own in self._parts:
            values[span] = coordinates.value(places[own])
        return self.family.with_own_values(values)

    def other_starts(self, places: Array) -> list[Array]:
        """Return places from which a search may reach another maximum than the one at these."""
        return [
            np.concatenate(
                [coordinates.place(values[span]) for coordinates, span, _ in self._parts]
            )
            for values in self.family_at(places).other_starts()
        ]

    def jacobian(self, places: Array) -> Array:
        """Return the derivatives of the family's ``own_values``, with a column for each place."""
        jacobian = np.zeros((len(self.family.own_values), len(self)))
        for coordinates, span, own in self._parts:
            jacobian[span, own] = coordinates.jacobian(places[own])
        return jacobian

    def with_scales(self, history: list[HistoryLine]) -> list[HistoryLine]:
        """Return a search's history, with the family's scale as each line's last entry if it has
        one."""
        if "scale" not in self.family.estimated:
            return history
        scales = (self.family_at(line.rest[: len(self)]).parameters["scale"] for line in history)
        return [
            replace(line, entries=np.append(line.entries[:-1], scale))
            for line, scale in zip(history, scales, strict=True)
        ]

    def directions(self, places: Array, information: Array) -> tuple[Array, Array, bool]:
        """Split the places' directions, as columns, into those along which the deviance has a
        minimum and the others, which are at a floor or flat. The others are one standard error
        long. Also say whether any is flat."""
        axes, has_floor = np.eye(len(self)), np.isfinite(self.floors)
        curvatures, vectors = np.linalg.eigh(information[~has_floor][:, ~has_floor])
        is_flat, is_low = curvatures < _FLAT, places <= self.floors
        others = axes[:, ~has_floor] @ vectors if is_flat.any() else axes[:, ~has_floor]
        resting = np.hstack([axes[:, is_low], others[:, is_flat]])
        sizes = np.abs(np.einsum("aj,ab,bj->j", resting, information, resting))
        moving = np.hstack([axes[:, has_floor & ~is_low], others[:, ~is_flat]])
        return moving, resting * np.sqrt(2 / (sizes + TINY)), bool(is_flat.any())


@dataclass(frozen=True)
class JointChart:
    """A ``BoundaryChart`` around an estimate, followed by the places' directions that can move."""

    space: VarianceSpace
    own: OwnSpace
    theta: Array
    variances: BoundaryChart
    moving: Array
    resting: Array

    @classmethod
    def at(
        cls, space: VarianceSpace, own: OwnSpace, theta: Array, information: Array
    ) -> "JointChart":
        """Return the chart at theta, where the deviance's Hessian is about ``information``."""
        places = slice(len(space), len(theta))
        moving, resting, _ = own.directions(theta[places], information[places, places])
        return cls(space, own, theta, BoundaryChart(space, theta[: len(space)]), moving, resting)

    def __len__(self) -> int:
        return len(self.variances) + self.moving.shape[1]

    def __call__(self, point: Array) -> tuple[Array, Array]:
        """Return theta at a point, and its Jacobian."""
        variances, jacobian = self.variances(point[: len(self.variances)])
        places = self.theta[len(self.space) :] + self.moving @ point[len(self.variances) :]
        return np.append(variances, places), block_diagonal([jacobian, self.moving])

    def joint_errors(self, steps: Array, responses: Array) -> JointErrors | None:
        """Return how the estimates move together, or None if nothing can move. ``steps`` has a line
        of theta's changes for each independent direction, and ``responses`` the coefficients'. A
        place that cannot move keeps the error that the information gave it."""
        count, resting = len(self.space), self.resting.T
        steps = np.vstack([steps, np.pad(resting, ((0, 0), (count, 0)))])
        if not len(steps):
            return None
        return JointErrors(
            np.pad(responses, ((0, len(resting)), (0, 0))),
            self.space.covariance_changes(self.theta[:count], steps[:, :count]),
            steps[:, count:] @ self.own.jacobian(self.theta[count:]).T,
        )
