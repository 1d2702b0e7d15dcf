"""What every solver offers. The estimators are loops around this.

A solver solves S v = rhs, the equations that are left for the other random terms (the *block*) once
the largest is eliminated. S, Z and V are defined in ``solvers.system``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from crossmix.runtime.arrays import Array
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.system import PenalizedSystem

Tolerance = float | Array  # For all columns, or for each.


@dataclass(frozen=True)
class BlockSolution:
    """A solution of S v = rhs for several columns, perhaps approximate, with its residual."""

    solution: Array  # (block size, columns)
    residual: Array  # rhs - S solution

    def inner(self, rhs: Array) -> Array:
        """Return rhs' S^-1 rhs, by a formula whose error is of second order in the residual."""
        return (rhs + self.residual).T @ self.solution


@dataclass(frozen=True)
class Traces:
    """For each term, the sum over its levels of the diagonal blocks of Z'V^-1 Z."""

    replicates: list[Array]  # (replicates, width, width): independent estimates, or one exact

    @property
    def mean(self) -> list[Array]:
        """Each term's (width, width) estimate, averaged over the replicates."""
        return [each.mean(axis=0) for each in self.replicates]

    @property
    def are_sampled(self) -> bool:
        """Whether they are Monte Carlo estimates."""
        return len(self.replicates[0]) > 1


class Factorization(Protocol):
    """A system made ready for solving. ``has_logdet`` says whether that gave its log determinant
    too, so that ``logdet`` is exact and costs nothing."""

    system: PenalizedSystem
    has_logdet: bool

    def solve(
        self, rhs: Array, tol: Tolerance, purpose: str, totals: Array | None = None
    ) -> BlockSolution:
        """Solve S v = rhs, so that the quadratic form wanted is right to about tol^2.

        That form is ``totals - rhs'S^-1 rhs``, and ``totals`` defaults to ``rhs'rhs``.
        ``purpose`` is a label: a solve may start from the last one with the same label, unless
        that is empty. Solving may change the solver's ``state``.
        """

    def polish(self, solved: BlockSolution) -> Array:
        """Return the solution, made accurate even in a term whose variance is too small for the
        tolerance to notice it.
        """

    def traces(self, tol: float) -> Traces:
        """Return each term's traces. Any solves use ``tol``, and change the solver's ``state``."""

    def unsampled_traces(self) -> Traces:
        """Return the best traces that need no random probes: the exact ones, or else each term's
        as if it were the model's only term."""

    def logdet(self) -> tuple[float, float]:
        """Return log det S and its Monte Carlo error. Any solves change the solver's ``state``."""

    def level_covariances(self) -> list[Array]:
        """Return for each term the (levels, width, width) covariances of its effects.

        They are conditional on y and beta. Any solves change the solver's ``state``.
        """

    def row_variances(self) -> Callable[[Shard], Array]:
        """Return a task that gives the variance of each row's random part, given y and beta.
        Only an exact solver has one."""


@dataclass
class SolverState:
    """All that a solver changes during a fit, apart from the number of its probes. Factorizing,
    solving and making a solution write here, and nowhere else."""

    sweeps: int = 0  # The number of products with S so far.
    stalled: bool = False  # Whether a solve for the latest system missed its tolerance.
    coefficients: Array | None = None  # The last solution's beta. Exact solvers keep none.
    coefficient_root: Array | None = None  # A root of (X'V^-1 X)^-1, when that was last computed.
    last_solves: dict[str, Array] = field(default_factory=dict)  # Starting values, by purpose.
    communities: Any = None  # What backfitting has found of the design, once a solve was slow.


class Solver(Protocol):
    """One fit's solver. ``name`` is only for reports.

    An ``exact`` solver has no tolerance and no Monte Carlo error. That decides when another is
    worth making. An estimator never asks it, and goes by what a factorization gives.
    """

    name: str
    exact: bool
    state: SolverState

    def factorize(self, system: PenalizedSystem) -> Factorization:
        """Return the system made ready for solving. This may reset ``state.stalled``."""

    def refine(self, excess: float) -> bool:
        """Change the solver so that the error of its traces falls by the ratio ``excess``, or as
        near to that as it can. Say whether anything changed."""

    def cross_products(self, problem: LeastSquaresProblem) -> Array | None:
        """Return the dense weighted cross-products of [Z X y], with the lead's effects first, if
        they are few enough to work with in place of this solver. Otherwise return None."""
