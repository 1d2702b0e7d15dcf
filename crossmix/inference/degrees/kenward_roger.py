"""Kenward and Roger's (1997) covariance and F tests, without any N x N matrix.

With Phi = (X'V^-1 X)^-1, V_i the derivatives of V in the variances, and W the inverse of their
expected information tr(P V_i P V_j) / 2, the adjusted covariance is

    Phi + 2 sum of W_ij f_i'P f_j,    where f_i = V_i V^-1 X Phi.

The lead A is eliminated as in ``solvers.system``. That leaves the columns C = [Z_B X], and

    P = H - H C Gamma C'H,    K = C'H C,    U = Z_A'H C,    D = Z_A'H Z_A,

where Gamma inverts K plus the block's prior precision. K and Gamma are dense, U is sparse, and D
has one small matrix for each level. All is in units of the scale, until the last step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from crossmix.design.rows import TermLayout
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.job import FitJob
from crossmix.estimators.variances.entries import CovarianceEntries
from crossmix.estimators.variances.scoring import to_scale
from crossmix.exceptions import TooLargeError
from crossmix.inference.degrees.satterthwaite import CovarianceChanges, Satterthwaite
from crossmix.runtime.arrays import (
    TINY,
    Array,
    chunks,
    matrix_root,
    positive_inverse,
    symmetric,
)
from crossmix.shards import lead_sums, per_level
from crossmix.shards.shard import Shard
from crossmix.solvers.projection import block_matrix, lead_matrix, row_weights
from crossmix.solvers.system import PenalizedSystem, retention

# The most dense columns, with one variance in the lead. The work grows as their cube.
MOST_COLUMNS = 3000
_MOST_WORK = 2e10  # The most rows times slots times dense columns. That is about ten seconds.
_CHUNK_NUMBERS = 1_000_000  # About the most numbers of U Gamma that are formed at once.


def require_small(layout: TermLayout, coefficients: int) -> None:
    """Raise a ``TooLargeError`` if the design would take too long."""
    columns, entries = (
        layout.block_size + coefficients,
        len(CovarianceEntries(layout).directions[0]),
    )
    slots = layout.lead.width * sum(term.width for term in layout.rest)
    if entries * columns**3 > MOST_COLUMNS**3 or layout.nobs * slots * columns > _MOST_WORK:
        raise TooLargeError(
            f"ddf='kenward-roger' needs dense matrices for the {columns:,} coefficients and "
            f"effects outside {layout.lead.name!r}, which is too much with {layout.nobs:,} rows. "
            "Use ddf='satterthwaite', which costs O(N). The two differ little with many levels."
        )


def _lead_parts(shard: Shard, basis: Array, size: int) -> tuple[Any, Any, Array]:
    """Return the shard's Z_A'W C, its U, and its D."""
    crossed = lead_matrix(shard).T @ block_matrix(shard, size).multiply(row_weights(shard)[:, None])
    of_x = per_level.flat(lead_sums.times(shard, basis))[:, : basis.shape[1]]
    sums, kept = sparse.hstack([crossed, sparse.csr_array(of_x)], format="csr"), retention(shard)
    return sums, lead_sums.block_diagonal(kept) @ sums, per_level.times(kept, shard.lead_gram)


def _each_level(matrix: Array, levels: int) -> Any:
    """Return the sparse matrix that has this one on its diagonal for each level."""
    return lead_sums.block_diagonal(np.tile(matrix, (levels, 1, 1)))


def _first_pass(shard: Shard, basis: Array, size: int, directions: Array) -> tuple[Array, ...]:
    """Return the shard's part of Z_B'W Z_B, of what the lead takes from C'W C, and of U'E U for
    each of the lead's directions E."""
    sums, lines, _ = _lead_parts(shard, basis, size)
    block = block_matrix(shard, size)
    return (
        (block.T @ block.multiply(row_weights(shard)[:, None])).toarray(),
        (sums.T @ (lead_sums.block_diagonal(shard.shrinkage) @ sums)).toarray(),
        np.array(
            [(lines.T @ (_each_level(e, shard.levels) @ lines)).toarray() for e in directions]
        ),
    )


def _second_pass(shard: Shard, basis: Array, directions: Array, gamma: Array) -> tuple[Array, ...]:
    """Return for each pair of the lead's directions the shard's part of tr(E_i D E_j (D - 2 U Gamma
    U')), and of S'E_i D E_j S, where S = Z_A'V^-1 X Phi. Also return the sum of D's blocks."""
    size, width = len(gamma) - basis.shape[1], shard.width
    _, lines, own = _lead_parts(shard, basis, size)
    taken = np.empty_like(own)
    for part in chunks(shard.levels, _CHUNK_NUMBERS // (len(gamma) * width) + 1):
        some = lines[part.start * width : part.stop * width]
        left, right = (
            each.reshape(-1, width, len(gamma)) for each in (some @ gamma, some.toarray())
        )
        taken[part] = np.einsum("iak,ibk->iab", left, right)
    sides = (np.array([e @ each for e in directions]) for each in (own, own - 2 * taken))
    traces = np.einsum("jiab,liba->jl", *sides, optimize=True)
    scores = (lines @ gamma[:, size:]).reshape(shard.levels, width, -1)
    variates = [e @ scores for e in directions]
    forms = [[per_level.flat(a).T @ per_level.flat(own @ b) for b in variates] for a in variates]
    return traces, np.array(forms), own.sum(axis=0)


class _Products:
    """The traces and the forms that the method needs, for each entry of the covariances.

    Attributes
    ----------
    traces : (entries,) tr(P V_i).
    pairs : (entries, entries) tr(P V_i P V_j).
    slopes : (entries, p, p) the derivatives of Phi.
    """

    def __init__(self, system: PenalizedSystem, entries: CovarianceEntries) -> None:
        problem, size, lead = system.problem, system.size, entries.directions[0]
        basis, self._own = problem.basis[:, :-1], len(lead)
        of_block, taken, squares = system.shards.sum(_first_pass, basis, size, lead)
        of_x = problem.block_sums[:, :-1]
        self._gram = gram = np.block([[of_block, of_x], [of_x.T, problem.gram[:-1, :-1]]]) - taken
        self._gamma = gamma = _gamma(system, gram)
        pairs, self._lead_forms, lead_trace = system.shards.sum(_second_pass, basis, lead, gamma)
        self.covariance, moves = gamma[size:, size:], gamma[:, size:]
        blocks = list(_block_directions(entries))
        left = np.eye(len(gram), size) - gamma @ gram[:, :size]
        whole = gram[:size] @ left
        halves = [[gamma @ each for each in squares], [each @ whole for each in blocks]]
        within = [np.array([[np.sum(a * b.T) for b in own] for a in own]) for own in halves]
        between = np.array(
            [
                [e.multiply(seen).sum() for e in blocks]
                for seen in (left.T @ o @ left for o in squares)
            ]
        )
        self.pairs = np.block(
            [[pairs + within[0], between], [between.T, within[1].reshape(len(blocks), len(blocks))]]
        )
        self.traces = np.array([np.trace(each) for own in halves for each in own])
        self.traces[: self._own] = (
            np.einsum("jab,ba->j", lead, lead_trace) - self.traces[: self._own]
        )
        scores = gram[:size] @ moves
        # f_i is Z_A times the lead's variates, whose sums with U are the first of these, or else C
        # times the second.
        self._sums = np.array([each @ moves for each in squares])
        variates = np.reshape([each @ scores for each in blocks], (len(blocks), *scores.shape))
        self._variates = np.pad(variates, ((0, 0), (0, len(gram) - size), (0, 0)))
        self.slopes = np.concatenate([moves.T @ self._sums, scores.T @ variates])

    def form(self, direction: Array) -> Array:
        """Return f'P f, where f is the combination of the f_i that has these weights."""
        of_lead, of_block = np.split(direction, [self._own])
        sums, variates = (
            np.tensordot(of_lead, self._sums, 1),
            np.tensordot(of_block, self._variates, 1),
        )
        whole = sums + self._gram @ variates
        lead = np.tensordot(np.outer(of_lead, of_lead), self._lead_forms, 2)
        return symmetric(lead + (sums + whole).T @ variates - whole.T @ self._gamma @ whole)


def _block_directions(entries: CovarianceEntries) -> Iterator[Any]:
    """Yield each block entry's direction, as a sparse matrix that acts on all the block's
    effects."""
    layout = entries.layout
    for term, span, own in zip(layout.rest, layout.spans, entries.directions[1:], strict=True):
        placed = sparse.eye_array(span.stop - span.start, layout.block_size, k=span.start)
        yield from ((placed.T @ _each_level(each, term.levels) @ placed).tocsr() for each in own)


def _gamma(system: PenalizedSystem, gram: Array) -> Array:
    """Return Gamma, by way of the block's root L, so that a variance may be zero."""
    size = system.size

    def times_root(matrix: Array, apply: Any) -> Array:
        return np.vstack([apply(matrix[:size]), matrix[size:]])

    matrix = times_root(times_root(gram, system.pull).T, system.pull)
    matrix[np.diag_indices(size)] += 1.0
    inverse = linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(matrix)))
    return symmetric(times_root(times_root(inverse, system.push).T, system.push))


def kenward_roger(job: FitJob, estimate: Estimate) -> tuple[Array, CovarianceChanges]:
    """Return a REML fit's adjusted covariance, and the changes that its tests need."""
    space, system, scale = job.space, estimate.solution.system, estimate.scale
    products, count = _Products(system, space.entries), system.layout.nobs - job.sample.p
    # As in ``scoring``, the last direction scales all of V. It leaves f'P f as it is.
    traces = products.traces[None] / scale
    information = np.block([[products.pairs / scale**2, traces.T], [traces, count]])
    turn = to_scale(space.entries.pack(system.covariances, 1.0), scale)
    jacobian = space.jacobian(estimate.theta)
    lines = turn @ jacobian
    steps = matrix_root(2 * positive_inverse(symmetric(lines.T @ information @ lines))).T
    directions, unadjusted = steps @ lines.T, scale * products.covariance
    added = sum((products.form(each[:-1]) for each in directions), 0 * unadjusted)
    slopes = np.concatenate([products.slopes, unadjusted[None]])
    changes = CovarianceChanges(
        coefficients=np.tensordot(directions, slopes, 1),
        covariances=space.covariance_changes(estimate.theta, steps),
        scale=steps @ jacobian[-1],
        unadjusted=unadjusted,
    )
    return unadjusted + 2 * added / scale, changes


@dataclass(frozen=True)
class KenwardRoger(Satterthwaite):
    """Their degrees of freedom, from the unadjusted covariance. For one contrast they have
    Satterthwaite's form."""

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """Match the mean and the variance of the Wald statistic to those of a multiple of F."""
        count = len(contrasts)
        shares = np.linalg.solve(
            contrasts @ self.covariance @ contrasts.T, contrasts @ self.changes @ contrasts.T
        )
        first = float((np.trace(shares, axis1=1, axis2=2) ** 2).sum())
        second = float(np.einsum("dab,dba->", shares, shares))
        if second < TINY:
            return np.inf, 1.0
        if np.isclose(first, count * second, rtol=1e-9, atol=0):  # The F test is exact.
            return 2 * count / second, 1.0
        g = ((count + 1) * first - (count + 4) * second) / ((count + 2) * second)
        c1, c2, c3 = np.array([g, count - g, count + 2 - g]) / (3 * count + 2 * (1 - g))
        b, over_mean = (first + 6 * second) / (2 * count), 1 - second / count
        ratio = (over_mean / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b)
        degrees = 4 + (count + 2) / (ratio - 1)
        return float(degrees), float(degrees * over_mean / (degrees - 2))
