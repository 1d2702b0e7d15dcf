"""What every solver offers. The estimators are loops around this."""

from dataclasses import dataclass
from typing import Protocol

from crossmix.runtime.arrays import Array
from crossmix.solvers.system import System

Tolerance = float | Array  # For all columns, or for each.


@dataclass(frozen=True)
class Solved:
    solution: Array  # (block size, columns)
    residual: Array  # rhs - S solution

    def inner(self, rhs: Array) -> Array:
        """rhs' S^-1 rhs, in the form whose error is the square of the residual's."""
        return rhs.T @ self.solution + self.solution.T @ self.residual


@dataclass(frozen=True)
class Traces:
    """For each term, the sum over its levels of the diagonal blocks of Z'V^-1 Z."""

    replicates: list[Array]  # (replicates, width, width): independent estimates, or one exact

    @property
    def mean(self) -> list[Array]:
        return [each.mean(axis=0) for each in self.replicates]


class Factor(Protocol):
    """A system made ready for solving."""

    system: System

    def solve(
        self, rhs: Array, tol: Tolerance, purpose: str, totals: Array | None = None
    ) -> Solved:
        """Solve S v = rhs, so that the quadratic form wanted is right to about tol^2.

        That form is ``totals - rhs'S^-1 rhs``, and ``totals`` defaults to ``rhs'rhs``.
        A solve may start from the last one for the same purpose.
        """

    def polish(self, solved: Solved) -> Array:
        """The solution, accurate even in a term whose variance is too small for the tolerance
        to notice it."""

    def traces(self, tol: float) -> Traces: ...

    def logdet(self) -> tuple[float, float]:
        """log det S, and its Monte Carlo error."""

    def level_covariances(self) -> list[Array]:
        """For each term, (levels, width, width): the effects' covariance given y and beta."""


class Solver(Protocol):
    """The state of one fit's solves."""

    name: str
    exact: bool
    sweeps: int
    coefficients: Array | None  # Of the last solution, if that helps the next.
    stalled: bool  # Whether a solve for the latest system missed its tolerance.

    def factorize(self, system: System) -> Factor: ...

    def refine(self) -> bool:
        """Make the traces more accurate, and say whether that was possible."""
