"""Choosing a solver by what each would cost on this design."""

from crossmix.design.rows import TermLayout
from crossmix.runtime.arrays import FEW_ROWS, LANES
from crossmix.runtime.memory import memory_budget, require_memory
from crossmix.shards.crossing import Crossing
from crossmix.shards.executor import Shards
from crossmix.shards.small import is_small
from crossmix.solvers.backfit.probes import first_count
from crossmix.solvers.backfit.solver import Backfit, BackfitSolver
from crossmix.solvers.direct.dense import DenseSolver
from crossmix.solvers.direct.ordering import TooCostly
from crossmix.solvers.direct.pattern import SparsityPattern, find_pattern, seconds_for_rows
from crossmix.solvers.direct.sparse import SparseSolver
from crossmix.solvers.interface import Solver

# Rough seconds that a sweep of one panel (eight columns) takes for each of a row's entries in the
# block. They are on the scale of the direct solver's estimates in ``direct.pattern``.
_PER_ROW_PANEL = 2e-9
_PER_BLOCK_PANEL = 2e-8  # The same for each of the block's effects.
_SWEEPS = 6  # The sweeps that one solve is assumed to need.
_OVERHEAD = 0.007  # The seconds of an iteration that do not depend on the data.
# The direct solver is exact, so it is chosen even if an iteration takes this many times as long.
_PREFERENCE = 1.15
# After a fit by backfitting, the likelihood and the effects' errors are computed exactly if a
# direct iteration takes at most these seconds, or this many of backfitting's. Sampling is as slow.
_CHEAP_SECONDS, _CHEAP_ITERATIONS = 0.5, 10
# An iteration solves this many panels besides the probes and the variates, and half a panel more
# for every eight fixed columns up to this number.
_EXTRA_PANELS, _SOLVED_COLUMNS = 2, 32
# Unless the user asks for the direct solver, it must fit in the memory budget divided by this.
_MEMORY_DIVISOR = 4


class SolverChoice:
    """Predicts what each solver would cost on one data set, and makes solvers for it."""

    def __init__(self, shards: Shards, layout: TermLayout, crossing: Crossing) -> None:
        self.shards, self.layout, self.crossing = shards, layout, crossing
        self._pattern: SparsityPattern | None = None
        self._least_seconds = seconds_for_rows(layout, crossing)  # What a direct iteration needs.

    @property
    def pattern(self) -> SparsityPattern:
        """The direct solver's sparsity pattern, with its predicted time and memory."""
        if self._pattern is None:
            self._pattern = find_pattern(self.shards, self.layout, self.crossing)
        return self._pattern

    def backfit_seconds(self) -> float:
        """Return a rough time for one iteration of a fit by backfitting."""
        layout = self.layout
        variates = sum(
            len(block) * (len(block) + 1) / 2 for t in layout.terms for block in t.blocks
        )
        columns = (
            first_count(layout.block_size) + variates + min(layout.raw_width, _SOLVED_COLUMNS) / 2
        )
        slots = sum(term.width for term in layout.rest)
        sweep = _PER_ROW_PANEL * layout.nobs * slots + _PER_BLOCK_PANEL * layout.block_size
        return _OVERHEAD + _SWEEPS * (columns / LANES + _EXTRA_PANELS) * sweep

    def direct_within(self, seconds: float) -> bool:
        """Return whether a direct iteration should take at most this long, and fit in memory."""
        if self._pattern is None:
            if seconds <= self._least_seconds:
                return False
            try:
                self._pattern = find_pattern(self.shards, self.layout, self.crossing, seconds)
            except TooCostly:
                self._least_seconds = seconds
                return False
        return (
            self.pattern.seconds <= seconds
            and self.pattern.bytes <= memory_budget() / _MEMORY_DIVISOR
        )

    def direct_is_cheap(self) -> bool:
        """Return whether one exact factorization is worth making after a fit by backfitting."""
        return self.direct_within(max(_CHEAP_SECONDS, _CHEAP_ITERATIONS * self.backfit_seconds()))

    def direct(self, way_out: str = "Use solver='backfit', which costs O(N).") -> Solver:
        """Return a direct solver, or raise a ``TooLargeError`` that advises ``way_out``."""
        if is_small(self.layout) or self.layout.series:
            return DenseSolver()
        pattern = self.pattern
        what = (
            f"The direct solver, with {pattern.tail:,} dense columns and about "
            f"{pattern.seconds:,.0f} seconds an iteration,"
        )
        require_memory(pattern.bytes, what, way_out)
        return SparseSolver(self.layout, pattern)

    def for_side_search(self, solver: Solver, exactly: bool) -> Solver:
        """Return a solver for work that must leave the state of the fit's own ``solver`` alone.

        An exact solver is returned itself. Otherwise the solver is new, and direct if ``exactly``.
        """
        return solver if solver.exact else self.solver("direct" if exactly else "backfit", 0)

    def for_one_solve(self, seed: int) -> Solver:
        """Return a solver for work that needs no traces. Backfitting is then so cheap that only few
        rows are worth an exact one."""
        return self.solver("auto" if self.layout.nobs <= FEW_ROWS else "backfit", seed)

    def solver(self, request: str | Backfit, seed: int) -> Solver:
        """Return a new solver for "auto", "direct", "backfit" or the settings in a ``Backfit``."""
        if request == "auto" and (is_small(self.layout) or self.layout.series):
            request = "direct"
        elif request == "auto":
            affordable = _PREFERENCE * self.backfit_seconds()
            request = "direct" if self.direct_within(affordable) else "backfit"
        if request == "direct":
            return self.direct()
        settings = request if isinstance(request, Backfit) else Backfit()
        return BackfitSolver(settings, self.layout, self.crossing, seed)
