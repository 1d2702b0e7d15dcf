"""The O(N) solver: its settings, and its state during one fit.

It solves the system S v = rhs of ``solvers.system`` by sweeps, which are products with S.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.exceptions import NotAvailableError
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property
from crossmix.runtime.memory import release_freed_memory
from crossmix.shards import per_level
from crossmix.shards.crossing import Crossing
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers import posterior
from crossmix.solvers.backfit.conjugate import ConjugateGradients, dots
from crossmix.solvers.backfit.lanczos import estimate_logdet
from crossmix.solvers.backfit.plain import UPDATES, plain_iteration
from crossmix.solvers.backfit.probes import Probes
from crossmix.solvers.backfit.trees import Trees
from crossmix.solvers.interface import BlockSolution, SolverState, Tolerance, Traces
from crossmix.solvers.system import PenalizedSystem

_LARGE_BLOCK = 200_000  # From this many effects, the solves set a fit's peak of memory.
_MANY_NUMBERS = 500_000  # A larger solution is kept in single precision, since it is only a start.


@dataclass(frozen=True)
class Backfit:
    """Settings for backfitting, to pass as ``fit(solver=...)``.

    Parameters
    ----------
    accelerate : bool, optional
        Use conjugate gradients. That is the default, unless a plain iteration is named.
    centering : {"M0", "M1", "M2", "M3"} or 0 to 3, optional
        A plain iteration. M0 centres nothing, M1 centres the largest factor's effects by their
        mean, M2 by the optimal weighted mean, and M3 centres every factor that way. Centring is
        for random intercepts. The default is M3, and clubbing when there are slopes.
    clubbing : bool
        The plain iteration that refits the coefficients together with each factor.
    probes : int, optional
        The least number of random probes for the traces.
    maxiter : int
        The most sweeps in one solve.

    Examples
    --------
    >>> import crossmix as cm
    >>> cm.Backfit(accelerate=False, centering="M2").update
    'M2'
    """

    accelerate: bool | None = None
    centering: str | int | None = None
    clubbing: bool = False
    probes: int | None = None
    maxiter: int = 10_000

    def __post_init__(self) -> None:
        if self.centering not in (None, *UPDATES, 0, 1, 2, 3) or isinstance(self.centering, bool):
            raise ValueError(f"centering must be one of {UPDATES}, not {self.centering!r}.")
        if self.clubbing and self.centering not in (None, "M0", 0):
            raise ValueError("Clubbing replaces centring. Choose one of the two.")
        if self.accelerate and self.update:
            raise ValueError("Centring and clubbing are plain iterations. Pass accelerate=False.")
        for name, value in (("probes", self.probes), ("maxiter", self.maxiter)):
            if value is not None and (not isinstance(value, Integral) or value < 1):
                raise ValueError(f"{name} must be a positive whole number, not {value!r}.")

    @property
    def update(self) -> str | None:
        """The plain iteration that was named, if any.

        Examples
        --------
        >>> import crossmix as cm
        >>> cm.Backfit(accelerate=False, centering="M2").update
        'M2'
        """
        if self.clubbing:
            return "clubbed"
        return UPDATES[self.centering] if isinstance(self.centering, int) else self.centering


class BackfitSolver:
    """The ``Solver`` that iterates, and estimates traces from random probes."""

    name = "backfit"
    exact = False

    def __init__(
        self, settings: Backfit, layout: TermLayout, crossing: Crossing, seed: int
    ) -> None:
        self.update, self.maxiter, self.seed = settings.update, settings.maxiter, seed
        intercepts = all(term.is_intercept for term in layout.terms)
        if self.update is None and settings.accelerate is False:
            self.update = "M3" if intercepts else "clubbed"
        if self.update in UPDATES[1:] and not intercepts:
            raise ValueError(
                f"The centring {self.update} is for random intercepts. With slopes, use "
                "Backfit(clubbing=True), or solver='backfit'."
            )
        self.trees = Trees(layout, crossing)
        self.probes = Probes(layout.block_size, seed, settings.probes)
        self.state = SolverState()

    def factorize(self, system: PenalizedSystem) -> "BackfitFactorization":
        self.state.stalled = False
        return BackfitFactorization(self, system)

    def refine(self, excess: float) -> bool:
        return self.probes.add(excess)

    def cross_products(self, problem: LeastSquaresProblem) -> None:
        return None


class BackfitFactorization:
    """The ``Factorization`` of backfitting, which never forms S.

    Its solves count their sweeps in the solver's state, and record there whether they stalled and
    where the next may start.
    """

    has_logdet = False

    def __init__(self, solver: BackfitSolver, system: PenalizedSystem) -> None:
        self.solver, self.system = solver, system
        self.trees, self.state = solver.trees, solver.state

    @cached_property
    def method(self) -> ConjugateGradients:
        """The hierarchical basis and the coarse space, which the probes need under any update."""
        return ConjugateGradients(self.trees, self.system, self.state)

    def _multiply(self, block: Array) -> Array:
        """Return S block, and count the sweep in the solver's state."""
        self.solver.state.sweeps += 1
        return self.system.multiply(block)

    def solve_from(
        self, guess: Array | None, rhs: Array, tol: Tolerance, totals: Array
    ) -> BlockSolution:
        """Solve as ``solve`` does. Conjugate gradients start from ``guess``, if there is one."""
        solver = self.solver
        if self.system.size >= _LARGE_BLOCK:
            release_freed_memory()
        if solver.update:
            solved, done = plain_iteration(
                system=self.system,
                multiply=self._multiply,
                update=solver.update,
                rhs=rhs,
                totals=totals,
                tol=tol,
                maxiter=solver.maxiter,
            )
        else:
            solved, done = self.method.solve(rhs, guess, totals, tol, solver.maxiter)
        solver.state.stalled |= not done
        return solved

    def solve(
        self, rhs: Array, tol: Tolerance, purpose: str, totals: Array | None = None
    ) -> BlockSolution:
        if not rhs.size:
            return BlockSolution(rhs, rhs)
        # Effects change less from one system to the next than v does.
        system, memory = self.system, self.solver.state.last_solves
        last = memory.pop(purpose, None)
        guess = None
        if last is not None and last.shape == rhs.shape:
            guess = system.whiten(last).astype(last.dtype, copy=False)
        del last
        solved = self.solve_from(guess, rhs, tol, dots(rhs, rhs) if totals is None else totals)
        if purpose:
            kind = np.float32 if rhs.size > _MANY_NUMBERS else float
            memory[purpose] = system.push(solved.solution).astype(kind, copy=False)
        return solved

    def polish(self, solved: BlockSolution) -> Array:
        return solved.solution + self.system.by_term(self.system.diagonal_inverse, solved.residual)

    def traces(self, tol: float) -> Traces:
        return self.solver.probes.traces(self, tol)

    def unsampled_traces(self) -> Traces:
        system = self.system
        parts = zip(system.problem.block_grams, system.uncoupled_shrinkage, strict=True)
        own = [per_level.times(per_level.retention(*part), part[0]).sum(axis=0) for part in parts]
        return Traces([trace[None] for trace in (system.lead_trace, *own)])

    def logdet(self) -> tuple[float, float]:
        return estimate_logdet(self, self.solver.seed)

    def level_covariances(self) -> list[Array]:
        return posterior.sample_level_covariances(self, self.solver.seed)

    def row_variances(self) -> Callable[[Shard], Array]:
        raise NotAvailableError("Exact variances of the rows need solver='direct'.")
