"""Backfitting accelerated by conjugate gradients.

The system S v = rhs is defined in ``solvers.system``. The preconditioner is T T', for the basis T
of ``backfit.hierarchy``. The coarse space of ``backfit.coarse`` is solved at the start, and every
step is kept conjugate to it (Saad, Yeung, Erhel and Guyomarc'h, 2000, SIAM Journal on Scientific
Computing 21). Columns go eight at a time, in *panels*, and each takes its own steps. If they are
slow, the correction of ``backfit.communities`` joins the preconditioner.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from crossmix.runtime.arrays import CACHED_NUMBERS, LANES, Array, aligned_zeros, chunks, padded
from crossmix.runtime.threads import ordered_map
from crossmix.shards.shard import from_panels, to_panels
from crossmix.solvers.backfit.coarse import find_coarse_space
from crossmix.solvers.backfit.communities import Communities, Correction
from crossmix.solvers.backfit.hierarchy import HierarchicalBasis
from crossmix.solvers.backfit.panels import SparseMap, advance
from crossmix.solvers.backfit.trees import FoldedProduct, Trees
from crossmix.solvers.interface import BlockSolution, SolverState, Tolerance
from crossmix.solvers.system import PenalizedSystem

Operator = Callable[[Array], Array]  # A function that multiplies its argument by a fixed matrix.
# A quadratic form counts as at least this share of its total, so that a solve can finish even if
# the form is zero.
_LEAST_FORM = 1e-12
_THREADED_SIZE = 10_000  # From this many effects, a panel's own arithmetic is worth a thread.
# The most numbers in the panels that are solved together, each of which needs six times its size.
_BATCH_NUMBERS = 2_000_000
_LEAST_BATCH = 2  # A batch has at least these panels, so that two threads have work.
# A solve is slow if a run of this many sweeps, after the first such run, leaves this share of r'r.
_WATCHED_SWEEPS, _SLOW_SHARE = 8, 0.03


def dots(first: Array, second: Array) -> Array:
    """Return the inner product of each column of ``first`` with the same column of ``second``."""
    return np.einsum("ij,ij->j", first, second)


def ratio(top: Array, bottom: Array) -> Array:
    """Return top / bottom, or zero where ``bottom`` is not positive."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def unfinished(squares: Array, forms: Array, totals: Array, tol: Tolerance) -> Array:
    """Return for each column whether ``totals - rhs'S^-1 rhs`` may err by a share above tol^2.

    ``squares`` is r'r for the residual r, and ``forms`` is the present value of rhs'S^-1 rhs. Since
    S >= I, the error is at most r'r. A rule on the size of a step would stop early wherever
    convergence is slow.
    """
    return squares > tol**2 * np.maximum(totals - forms, _LEAST_FORM * totals)


class ConjugateGradients:
    """Solves one system. Making it costs a sweep, and all sweeps are counted in ``state``."""

    def __init__(self, trees: Trees, system: PenalizedSystem, state: SolverState) -> None:
        self.size, self._state, self._trees, self._system = system.size, state, trees, system
        self.correction: Correction | None = None
        if state.communities is not None:
            self._correct()
        self.product, self.basis = FoldedProduct(trees, system), HierarchicalBasis(trees, system)
        self.to_basis, self.from_basis = map(SparseMap, (self.basis.matrix.T, self.basis.matrix))
        self.coarse = find_coarse_space(system, self.basis, self.multiply)

    def _correct(self) -> None:
        """Add the communities' correction, first finding them if the state has none."""
        state, system = self._state, self._system
        state.communities = state.communities or Communities(system)
        roots = self._trees.block_diagonal(system.roots)
        self.correction = state.communities.correction(system, roots)

    def multiply(self, block: Array) -> Array:
        """Return S block."""
        self._state.sweeps += 1
        parts = chunks(block.shape[1], max(_BATCH_NUMBERS // (self.size * LANES), 1) * LANES)
        out = np.empty(block.shape)
        for part in parts:
            out[:, part] = from_panels(
                self.product(to_panels(block[:, part])), part.stop - part.start
            )
        return out

    def solve(
        self, rhs: Array, guess: Array | None, totals: Array, tol: Tolerance, maxiter: int
    ) -> tuple[BlockSolution, bool]:
        """Solve S v = rhs from the best multiple of each column of ``guess``, if there is one.
        Return the solution, and whether all columns converged as ``unfinished`` has it."""
        columns, done = rhs.shape[1], True
        limits = np.zeros((2, padded(columns)))
        limits[0, :columns], limits[1, :columns] = totals, tol
        solutions, residuals = [], []
        per_batch = max(_BATCH_NUMBERS // (self.size * LANES), _LEAST_BATCH)
        before, most = self._state.sweeps, 0
        for batch in chunks(-(-columns // LANES), per_batch):
            spans = [slice(k * LANES, (k + 1) * LANES) for k in range(batch.start, batch.stop)]

            def start(span: slice) -> _Panel:
                return _Panel(
                    self, rhs[:, span], guess if guess is None else guess[:, span], limits[:, span]
                )

            panels = self._each(start, spans)
            most = max(most, self._iterate(panels, maxiter))
            done &= all(panel.is_done for panel in panels)
            solutions += [panel.solution for panel in panels]
            residuals += [panel.residual for panel in panels]
            del panels
        self._state.sweeps = before + most
        solution = np.ascontiguousarray(from_panels(solutions, columns))
        del solutions
        return BlockSolution(solution, np.ascontiguousarray(from_panels(residuals, columns))), done

    def _each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Return the function's value for each item, on several threads if that pays."""
        return list((ordered_map if self.size >= _THREADED_SIZE else map)(function, list(items)))

    def _iterate(self, panels: list["_Panel"], maxiter: int) -> int:
        """Improve the panels until all are done, and return how many sweeps that took."""
        room = aligned_zeros(len(panels), self.size, LANES)
        for sweeps in range(maxiter):
            if not (panels := [panel for panel in panels if not panel.is_done]):
                return sweeps
            is_watched = self.correction is None and sweeps and sweeps % _WATCHED_SWEEPS == 0
            if is_watched and sum(panel.has_been_slow() for panel in panels):
                self._correct()
                self._each(_Panel.restart, panels)
            effects = room[: len(panels)]
            self._each(lambda pair: pair[0].aim(pair[1]), zip(panels, effects, strict=True))
            parts = zip(panels, effects, self.product.sweep(effects), strict=True)
            self._each(lambda part: part[0].step(*part[1:]), parts)
            del parts
        return maxiter


class _Panel:
    """The state of eight columns during a solve. A round is ``aim``, a sweep, and ``step``.

    The first direction is the guess, if there is one. ``limits`` holds the totals and tolerances.
    """

    def __init__(
        self, method: ConjugateGradients, rhs: Array, guess: Array | None, limits: Array
    ) -> None:
        self._method, self._limits, self._is_guessing = method, limits, guess is not None
        self.solution, self.residual, self._direction = (
            aligned_zeros(len(rhs), LANES) for _ in range(3)
        )
        self.residual[:, : rhs.shape[1]] = rhs
        self._energy, self._forms, self.is_done = np.zeros(LANES), np.zeros(LANES), False
        self._squares = self._watched = np.full(LANES, np.inf)  # r'r: now, and when last asked.
        if guess is None:
            self._solve_coarse(aligned_zeros(len(rhs), LANES))
        else:
            self._direction[:, : rhs.shape[1]] = guess

    def _advance(self, lengths: Array, product: Array) -> None:
        """Move along the direction, whose product with S is given, and set ``is_done``."""
        sums = np.empty((2, LANES))
        advance(lengths, self._direction, product, (self.solution, self.residual), sums)
        self._forms += sums[1]
        wanting = unfinished(sums[0], self._forms, *self._limits)
        self.is_done, self._squares = not wanting.any(), sums[0] * wanting

    def has_been_slow(self) -> bool:
        """Say whether the unfinished columns have mostly gained little since the last call."""
        slow, self._watched = self._squares > _SLOW_SHARE * self._watched, self._squares
        return 2 * slow.sum() > np.count_nonzero(self._squares)

    def restart(self) -> None:
        """Forget the last direction."""
        self._energy = np.zeros(LANES)

    def _solve_coarse(self, work: Array) -> None:
        """Make the solution exact in the coarse space, and forget the last direction."""
        coarse = self._method.coarse
        amounts = coarse.directions.T @ self.residual
        np.matmul(coarse.directions, amounts, out=self._direction)
        np.matmul(coarse.products, amounts, out=work)
        self._advance(np.ones(LANES), work)
        self.restart()

    def aim(self, effects: Array) -> None:
        """Choose the next direction, and overwrite ``effects`` with what the sweep needs of it."""
        method, coarse, direction = self._method, self._method.coarse, self._direction
        if not self._is_guessing:
            energy = method.to_basis.into(effects, self.residual)
            extra = method.correction(self.residual) if method.correction else None
            energy += 0.0 if extra is None else dots(self.residual, extra)
            method.from_basis.into(direction, effects, direction, ratio(energy, self._energy))
            if extra is not None:
                direction += extra
            # The second part is zero but for rounding, which would grow if it were left out.
            amounts = coarse.products.T @ direction - coarse.directions.T @ self.residual
            self._energy = energy
            for part in chunks(method.size, CACHED_NUMBERS // LANES):
                direction[part] -= coarse.directions[part] @ amounts
        method.product.spread(direction, effects)

    def step(self, effects: Array, swept: Array) -> None:
        """Take the best step along the direction, given the result of its sweep. Both arguments are
        overwritten."""
        curvatures = self._method.product.collect(self._direction, effects, swept, effects)
        slopes = dots(self._direction, self.residual) if self._is_guessing else self._energy
        self._advance(ratio(slopes, curvatures), effects)
        if self._is_guessing:
            self._is_guessing = False
            self._solve_coarse(effects)
