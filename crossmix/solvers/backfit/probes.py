"""Traces from one block of random sign probes, which serves all terms and all their columns.

The traces need the diagonal blocks of S^-1 = T (I + E)^-1 T', with T = D + U the basis of
``backfit.hierarchy`` and U = C D. Write

    (I + E)^-1 = I - E + E (I + E)^-1 E.

The first part is known, and E has no diagonal blocks, so these two are control variates and only
what is left is sampled. With z a probe and x = (I + E)^-1 z, a level's block of S^-1 is that of

    T T' + mean of [(D E z - 2 U z)(D E x)' - (U z)(U E x)'],

made symmetric. Every sampled part shrinks in step with its term's variance, so one term's noise
never swamps another's small trace. The coarse space's share of x is taken out, and added exactly.
Where z is solved for it is weighted, and where it stands on the left it is weighted inversely: see
``_importance``.

The symbols S, L and N, and the lead and the block, are defined in ``solvers.system``.
"""

from typing import Any, Protocol

import numpy as np

from crossmix.runtime.arrays import LANES, Array, chunks, padded, symmetric
from crossmix.runtime.reduce import total
from crossmix.shards import per_level
from crossmix.shards.shard import Shard, to_panels
from crossmix.solvers.backfit.coarse import CoarseSpace
from crossmix.solvers.backfit.conjugate import ConjugateGradients, dots
from crossmix.solvers.backfit.hierarchy import HierarchicalBasis
from crossmix.solvers.backfit.trees import Trees
from crossmix.solvers.interface import BlockSolution, SolverState, Traces
from crossmix.solvers.system import PenalizedSystem, retention

MAX_PROBES = 256  # No more probes are added beyond this many, which bounds the cost of the traces.
# A fit starts with about this many probes times effects, or with one panel if that is more.
_PROBED_EFFECTS = 16_384
_SPARE_PROBES = 1.3  # When probes are added, it is this many times as many as seem to be needed.
_FORM_NUMBERS, _FEWEST_COLUMNS = 1_000_000, 4  # See ``_columns_at_once``.
_RUN_LEVELS = 16_384  # The lead's levels whose products with a panel are held at once.
_BATCH_NUMBERS = 4_000_000  # About the most numbers in the probes that are worked on together.


class ProbedSystem(Protocol):
    """What the probes need of backfitting's factorization."""

    system: PenalizedSystem
    trees: Trees
    state: SolverState

    @property
    def method(self) -> ConjugateGradients: ...

    def solve_from(
        self, guess: Array | None, rhs: Array, tol: float, totals: Array
    ) -> BlockSolution: ...


def first_count(size: int, least: int | None = None) -> int:
    """Return the number of probes with which a block of this many effects starts.

    That is at least ``least``, but at most the size. Then the probes are the identity, and exact.
    """
    return min(padded(max(_PROBED_EFFECTS // max(size, 1), least or 1)), size)


def _lead_products(shard: Shard, sides: tuple[Array, ...]) -> Array:
    """Return for each column the sum over the shard's levels of (R N z)(R N x)'.

    R is the lead's ``retention``. ``sides`` has the panels L z, and L x unless x is z.
    """
    kept = retention(shard)

    def of_levels(panel: int, levels: slice) -> Array:
        run = shard.run(levels)
        found = [
            per_level.times(kept[levels], run.unexplained(z[panel : panel + 1])) for z in sides
        ]
        return per_level.column_outer_sums(found[0], found[-1])

    runs = list(chunks(shard.levels, _RUN_LEVELS))
    return np.concatenate([total(of_levels(k, run) for run in runs) for k in range(len(sides[0]))])


def _inherited_variances(system: PenalizedSystem, basis: HierarchicalBasis) -> list[Any]:
    """Return for each block term the sum over its levels of the diagonal blocks of U U'."""
    found = []
    if basis.answers is None:
        return [0.0] * len(system.roots)
    inherited = basis.answers @ basis.scaling
    for term, span in zip(system.layout.rest, system.layout.spans, strict=True):
        lines = [inherited[span.start + a : span.stop : term.width] for a in range(term.width)]
        found.append(
            np.array([[first.multiply(other).sum() for first in lines] for other in lines])
        )
    return found


def _importance(trees: Trees, basis: HierarchicalBasis) -> Array:
    """Return the weight of each effect in the probes, as a column.

    A unit of a leaf's variable is its own small error, whereas a unit of an ancestor's is about a
    prior deviation of the whole family. Unweighted, the leaves' signs would drown the ancestors'.
    """
    weights = np.ones((trees.layout.block_size, 1))
    for term, chain in trees.chains.items():
        variances = np.einsum("iaa->ia", basis.inverses[chain[0] - 1])
        weights[trees.layout.spans[term - 1]] = variances.mean() ** -0.5
    return weights


def _columns_at_once(system: PenalizedSystem) -> int:
    """Return how many columns may go through ``_block_forms``, which makes five copies of them."""
    return max(_FORM_NUMBERS // system.size, _FEWEST_COLUMNS)


def _effects(system: PenalizedSystem, block: Array) -> Array:
    """Return L block as panels."""
    return to_panels(system.push(block))


def _lead_forms(system: PenalizedSystem, columns: int, *panels: Array) -> Array:
    """Return what each column takes from the lead's traces, given the ``_effects`` of T z, and of
    T x unless x is z."""
    return symmetric(system.shards.sum(_lead_products, panels)[:columns])


def _block_forms(
    system: PenalizedSystem, basis: HierarchicalBasis, probes: Array, coupled: Array, solved: Array
) -> list[Array]:
    """Return what each column takes from each block term's traces, given z, E z and E x."""

    def by_term(left: Array, right: Array) -> tuple[Array, ...]:
        return tuple(map(per_level.column_outer_sums, *map(system.layout.split, (left, right))))

    first, second = basis.scaling @ coupled, basis.scaling @ solved
    forms = by_term(first, second)
    if basis.answers is not None:
        first = basis.answers @ (basis.scaling @ probes)
        second *= 2
        second += basis.answers @ second / 2
        forms = tuple(map(np.subtract, forms, by_term(first, second)))
    parts = zip(system.inverse_roots, forms, strict=True)
    return [per_level.congruent(root.T, symmetric(form)) for root, form in parts]


def _coarse_forms(
    system: PenalizedSystem, basis: HierarchicalBasis, coarse: CoarseSpace
) -> list[Array]:
    """Return what the coarse space takes from each term's traces, the lead's first."""
    found = []
    for part in chunks(coarse.directions.shape[1], _columns_at_once(system)):
        directions = coarse.directions[:, part]
        lead = _lead_forms(system, directions.shape[1], _effects(system, directions))
        own = basis.inverse @ directions
        coupled = basis.matrix.T @ coarse.products[:, part] - own
        forms = lead, *_block_forms(system, basis, own, coupled, coupled)
        found.append(tuple(each.sum(axis=0) for each in forms))
    return list(total(found)) if found else [np.zeros(())] * len(system.layout.terms)


class Probes:
    """The probes of one fit, which estimate its traces.

    They are fixed by the seed and reused, so that the estimated gradient is smooth.
    """

    def __init__(self, size: int, seed: int, least: int | None) -> None:
        self.size, self.seed, self.count = size, seed, first_count(size, least)
        self._signs = np.empty((size, 0), np.int8)

    def add(self, excess: float) -> bool:
        """Add enough probes to divide the error by ``excess``, as far as the limits allow, and say
        if any were added."""
        before, wanted = self.count, int(min(_SPARE_PROBES * excess**2 * self.count, MAX_PROBES))
        self.count = min(max(padded(wanted), before), self.size)
        return self.count > before

    def _columns(self, part: slice) -> Array:
        """Return some of the probes, with a row for each effect in the block."""
        if self.count == self.size:
            return np.eye(self.size, part.stop - part.start, -part.start)
        if self._signs.shape[1] < self.count:
            bits = np.random.default_rng(self.seed).integers(
                2, size=(self.count, self.size), dtype=np.int8
            )
            self._signs = np.ascontiguousarray(2 * bits.T - 1)
        return self._signs[:, part].astype(float)

    def _solved(
        self, factorization: ProbedSystem, part: slice, importance: Array, tol: float
    ) -> tuple[Array, Array]:
        """Return T x and E x for some weighted probes, less the coarse space's share. The solve
        starts from their last one in the solver's state, and is kept there."""
        basis, coarse = factorization.method.basis, factorization.method.coarse
        probes, purpose = self._columns(part) * importance, f"probes from {part.start}"
        memory, rhs = factorization.state.last_solves, basis.inverse.T @ probes
        guess: Any = memory.pop(purpose, np.empty(0))
        guess = (
            (basis.matrix @ (probes - guess)).astype(np.float32)
            if guess.shape == probes.shape
            else None
        )
        totals = dots(rhs, rhs) + 2 * dots(probes, probes)
        del probes  # With a large block, memory is at its peak during the solve.
        solved = factorization.solve_from(guess, rhs, tol, totals)
        del guess
        coupled = self._columns(part) * importance
        coupled -= basis.inverse @ solved.solution
        coupled -= basis.matrix.T @ solved.residual
        memory[purpose], amounts = coupled.astype(np.float32), coarse.directions.T @ rhs
        solution = solved.solution
        del solved, rhs
        coupled -= basis.matrix.T @ (coarse.products @ amounts)
        moved = coarse.directions @ amounts
        coupled += basis.inverse @ moved
        solution -= moved
        return solution, coupled

    def _sample(self, factorization: ProbedSystem, part: slice, tol: float) -> list[Array]:
        """Return what each of some probes takes from each term's traces, the lead's first."""
        system, method = factorization.system, factorization.method
        importance = _importance(factorization.trees, method.basis)
        solutions, solved = self._solved(factorization, part, importance, tol)
        solutions = _effects(system, solutions)
        moved = method.basis.matrix @ (self._columns(part) / importance)
        lead = _lead_forms(system, moved.shape[1], _effects(system, moved), solutions)
        del solutions
        coupled, found = method.multiply(moved), []
        del moved
        for some in chunks(len(lead), _columns_at_once(system)):
            probes = (
                self._columns(slice(part.start + some.start, part.start + some.stop)) / importance
            )
            sides = method.basis.matrix.T @ coupled[:, some] - probes, solved[:, some]
            found.append(_block_forms(system, method.basis, probes, *sides))
        return [lead, *map(np.concatenate, zip(*found, strict=True))]

    def traces(self, factorization: ProbedSystem, tol: float) -> Traces:
        """Estimate the traces by solving for the probes, which changes the solver's state."""
        system = factorization.system
        if not system.size:
            return Traces([system.lead_trace[None]])
        basis, coarse = factorization.method.basis, factorization.method.coarse
        known = [system.lead_trace]
        parts = system.inverse_roots, basis.inverses, _inherited_variances(system, basis)
        for root, own, inherited in zip(*parts, strict=True):
            known.append(root.T @ ((np.eye(len(root)) - own).sum(axis=0) - inherited) @ root)
        exact = _coarse_forms(system, basis, coarse)
        batches = chunks(self.count, max(_BATCH_NUMBERS // (self.size * LANES), 1) * LANES)
        sampled = [self._sample(factorization, part, tol) for part in batches]
        replicates = [np.concatenate(each) for each in zip(*sampled, strict=True)]
        if self.count == self.size:
            replicates = [each.sum(axis=0)[None] for each in replicates]
        return Traces([a - b - c for a, b, c in zip(known, exact, replicates, strict=True)])
