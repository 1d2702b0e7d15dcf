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

from typing import Any

import numpy as np

from crossmix.runtime.arrays import LANES, Array, chunks, padded, symmetric
from crossmix.shards import per_level
from crossmix.shards.shard import Shard, to_panels
from crossmix.solvers.backfit.conjugate import ConjugateGradients, dots
from crossmix.solvers.backfit.hierarchy import HierarchicalBasis
from crossmix.solvers.backfit.trees import Trees
from crossmix.solvers.interface import SolverState, Traces
from crossmix.solvers.system import PenalizedSystem, retention

MAX_PROBES = 256  # No more probes are added beyond this many, which bounds the cost of the traces.
# A fit starts with about this many probes times effects, or with one panel if that is more.
_PROBED_EFFECTS = 16_384
_SPARE_PROBES = 1.3  # When probes are added, it is this many times as many as seem to be needed.
_BATCH_NUMBERS = 4_000_000  # About the most numbers in the probes that are worked on together.


def first_count(size: int, least: int | None = None) -> int:
    """Return the number of probes with which a block of this many effects starts.

    That is at least ``least``, but at most the size. Then the probes are the identity, and exact.
    """
    return min(padded(max(_PROBED_EFFECTS // max(size, 1), least or 1)), size)


def _lead_products(shard: Shard, probes: Array, solutions: Array) -> Array:
    """Return for each column the sum over the shard's levels of (R N z)(R N x)'.

    R is the lead's ``retention``. z and x are the columns of ``probes`` and ``solutions``, which
    are panels that have been multiplied by L. No solutions means that they equal the probes.
    """
    kept, products = retention(shard), []
    for panel in range(len(probes)):
        first = second = per_level.times(kept, shard.unexplained(probes[panel : panel + 1]))
        if len(solutions):
            second = per_level.times(kept, shard.unexplained(solutions[panel : panel + 1]))
        products.append(per_level.column_outer_sums(first, second))
    return np.concatenate(products)


def _inherited_variances(system: PenalizedSystem, method: ConjugateGradients) -> list[Any]:
    """Return for each block term the sum over its levels of the diagonal blocks of U U'."""
    basis, found = method.basis, []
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


def _forms(
    system: PenalizedSystem, method: ConjugateGradients, left: Any, right: Any
) -> list[Array]:
    """Return for each term, the lead first, what each column takes from its traces.

    ``left`` holds T z, z and E z, and ``right`` holds T x and E x.
    """
    (moved, probes, coupled), (solutions, solved_coupled), basis = left, right, method.basis
    first, second = basis.scaling @ coupled, basis.scaling @ solved_coupled
    pairs = [(first, second)]
    if basis.answers is not None:
        inherited = moved - basis.scaling @ probes
        first -= 2 * inherited
        pairs.append((inherited, -(basis.answers @ second)))
    panels = to_panels(system.push(moved))
    others = to_panels(system.push(solutions)) if solutions is not moved else panels[:0]
    found = [system.shards.sum(_lead_products, panels, others)[: moved.shape[1]]]
    for k, inverse_root in enumerate(system.inverse_roots):
        split = [[system.layout.split(side)[k] for side in pair] for pair in pairs]
        own: Any = sum(per_level.column_outer_sums(*pair) for pair in split)
        found.append(per_level.congruent(inverse_root.T, own))
    return list(map(symmetric, found))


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

    def _sample(
        self, factorization: Any, part: slice, tol: float, state: SolverState
    ) -> list[Array]:
        """Return ``_forms`` for some of the probes. Their solve starts from the last one in
        ``state``, and is kept there."""
        method, probes = factorization.method, self._columns(part)
        basis, coarse, purpose = method.basis, method.coarse, f"probes from {part.start}"
        importance = _importance(factorization.solver.trees, basis)
        left, probes = probes / importance, probes * importance
        moved, rhs = basis.matrix @ left, basis.inverse.T @ probes
        coupled = basis.matrix.T @ method.multiply(moved) - left
        last = state.last_solves.get(purpose)
        is_known = last is not None and last.shape == probes.shape
        guess = basis.matrix @ (probes - last) if is_known else None
        solved = factorization.solve_from(
            guess, rhs, tol, dots(rhs, rhs) + 2 * dots(probes, probes)
        )
        change = probes - basis.inverse @ solved.solution - basis.matrix.T @ solved.residual
        state.last_solves[purpose] = change.astype(np.float32)
        amounts = coarse.directions.T @ rhs
        right = solved.solution - coarse.directions @ amounts, change - coarse.couplings @ amounts
        return _forms(factorization.system, method, (moved, left, coupled), right)

    def traces(self, factorization: Any, tol: float, state: SolverState) -> Traces:
        """Estimate the traces by solving for the probes, which changes ``state``."""
        system = factorization.system
        if not system.size:
            return Traces([system.lead_trace[None]])
        method = factorization.method
        basis, coarse = method.basis, method.coarse
        known = [system.lead_trace]
        parts = system.inverse_roots, basis.inverses, _inherited_variances(system, method)
        for root, own, inherited in zip(*parts, strict=True):
            known.append(root.T @ ((np.eye(len(root)) - own).sum(axis=0) - inherited) @ root)
        sides = (
            (coarse.directions, coarse.in_basis, coarse.couplings),
            (coarse.directions, coarse.couplings),
        )
        exact = [each.sum(axis=0) for each in _forms(system, method, *sides)]
        batches = chunks(self.count, padded(max(_BATCH_NUMBERS // self.size, LANES)))
        sampled = zip(
            *(self._sample(factorization, part, tol, state) for part in batches), strict=True
        )
        replicates = [np.concatenate(each) for each in sampled]
        if self.count == self.size:
            replicates = [each.sum(axis=0)[None] for each in replicates]
        return Traces([a - b - c for a, b, c in zip(known, exact, replicates, strict=True)])
