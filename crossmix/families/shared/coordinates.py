"""The coordinates in which a search moves a family's own parameters.

A step of one in any of them is a large change, and none is bounded except by its ``floor``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from crossmix.families.shared.numerics import safe_exp
from crossmix.runtime.arrays import Array


class Coordinates(ABC):
    """A map from a *place* in the search to the value of one parameter, which is a vector."""

    floor = -np.inf  # The least that a place may be.

    @abstractmethod
    def value(self, place: Array) -> Array:
        """Return the parameter at this place."""

    @abstractmethod
    def place(self, value: Array) -> Array:
        """Return the place at which the parameter has this value."""

    @abstractmethod
    def jacobian(self, place: Array) -> Array:
        """Return the derivatives of the value, with a column for each coordinate."""


class Logarithm(Coordinates):
    """The log of a positive parameter."""

    def value(self, place: Array) -> Array:
        return safe_exp(place)

    def place(self, value: Array) -> Array:
        return np.log(value)

    def jacobian(self, place: Array) -> Array:
        return np.diag(self.value(place))


@dataclass(frozen=True)
class FromZero(Coordinates):
    """log(1 + value / unit), which is like a logarithm but lets the parameter reach zero."""

    unit: float
    floor = 0.0

    def value(self, place: Array) -> Array:
        return self.unit * (safe_exp(place) - 1)

    def place(self, value: Array) -> Array:
        return np.log1p(value / self.unit)

    def jacobian(self, place: Array) -> Array:
        return np.diag(self.unit * safe_exp(place))


@dataclass(frozen=True)
class Gaps(Coordinates):
    """The gaps between increasing numbers, whose weighted mean stays at ``centre``. An intercept
    takes the place of that mean. A gap is log(1 + exp(place)), which keeps a narrow one positive,
    and lets a wide one grow in a straight line with the coefficients."""

    weights: Array  # They add up to one.
    centre: float

    def value(self, place: Array) -> Array:
        numbers = np.append(0.0, np.cumsum(np.logaddexp(0, place)))
        return numbers + (self.centre - self.weights @ numbers)

    def place(self, value: Array) -> Array:
        gaps = np.diff(value)
        return gaps + np.log(-np.expm1(-gaps))

    def jacobian(self, place: Array) -> Array:
        slopes = np.tri(len(place) + 1, len(place), -1) / (1 + safe_exp(-place))
        return slopes - self.weights @ slopes


@dataclass(frozen=True)
class Combinations(Coordinates):
    """Regression coefficients, as ``matrix`` times those of well-conditioned columns."""

    matrix: Array

    def value(self, place: Array) -> Array:
        return self.matrix @ place

    def place(self, value: Array) -> Array:
        return np.linalg.solve(self.matrix, value)

    def jacobian(self, place: Array) -> Array:
        return self.matrix
