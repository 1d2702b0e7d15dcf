"""The mixed model equations with the largest term eliminated.

The response has the covariance V = W^-1 + Z G Z', in units of the scale. W holds the rows' weights,
Z is the random effects' model matrix, and G is their covariance. The *lead*, A, is the term with
the most levels. Its *shrinkage* M = (Z_A'WZ_A + G_A^-1)^-1 is one small matrix for each level.
Eliminating the lead replaces W by H = W - W Z_A M Z_A'W, and leaves for the other terms, which
form the *block* B,

    S v = L'Z_B'H y,    S = I + L'Z_B'H Z_B L,    G_B = L L',    effects = L v.

We also write D = [X y] and N = Z_A'W Z_B. An argument named ``block`` has a row for each of the
block's effects, and ``size`` is their number.

In a generalized model, G_A in M may have an *excess* added for each level: see ``Shard.excess``.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from crossmix.runtime.arrays import Array, matrix_root, symmetric
from crossmix.runtime.caching import cached_property
from crossmix.shards import lead_sums, per_level
from crossmix.shards.shard import Shard, from_panels, to_panels
from crossmix.shards.sums import LeastSquaresProblem

# A block term's variance counts as at least this share of a typical level's sampling
# variance. L is then invertible, which gives the gradient at a variance of zero.
_FLOOR = 1e-9
_LEAST_TRACE = 1e-100  # Keeps that floor finite for a term whose weights or columns are all zero.


def with_shrinkage(shard: Shard, covariance: Array) -> tuple[Shard, float]:
    """Return the shard with M for this covariance of the lead, and log det(I + G_A Z_A'WZ_A)."""
    if len(shard.excess):
        shrinkage, logdet = per_level.widened_shrinkage(shard.lead_gram, covariance + shard.excess)
    else:
        shrinkage, logdet = per_level.shrinkage(shard.lead_gram, matrix_root(covariance))
    return replace(shard, lead_covariance=covariance, shrinkage=shrinkage), logdet


def _eliminate(shard: Shard, covariance: Array) -> tuple[Shard, Any]:
    """Return the shard with its shrinkage M. Also return its part of log det(I + G_A Z_A'WZ_A), and
    of the sum of the diagonal blocks of Z_A'H Z_A."""
    shard, logdet = with_shrinkage(shard, covariance)
    return shard, (logdet, per_level.times(retention(shard), shard.lead_gram).sum(axis=0))


def _absorbed_columns(shard: Shard, size: int, raw_width: int) -> tuple[Array, Array]:
    """Return the shard's part of A'M A and of N'M A, for the raw columns' sums A."""
    explained = lead_sums.weighted_gram(shard, shard.shrinkage, raw_width)
    return explained, lead_sums.absorbed(shard, size, raw_width)


def _absorbed_combination(shard: Shard, size: int, raw: Array) -> tuple[Array, Array]:
    """Return the shard's part of A'M a and, as panels, of N'M a, where a = A raw."""
    sums = lead_sums.times(shard, raw)
    shrunk = per_level.times(shard.shrinkage, sums[:, :, : raw.shape[1]])
    return lead_sums.transposed_times(shard, shrunk, len(raw)), shard.absorb(sums, size)


def _absorbed_effects(shard: Shard, panels: Array, columns: int, raw_width: int) -> Array:
    """Return the shard's part of -A'M N b, for the first columns of the panels b."""
    shrunk = per_level.times(shard.shrinkage, shard.unexplained(panels)[:, :, :columns])
    return lead_sums.transposed_times(shard, shrunk, raw_width)


def retention(shard: Shard) -> Array:
    """Return U = I - Z_A'WZ_A M for each of the shard's levels, so that Z_A'H = U Z_A'W."""
    return per_level.retention(shard.lead_gram, shard.shrinkage)


def lead_posterior(shard: Shard) -> tuple[Array, Array]:
    """Return the covariance of each lead level's effects given the other terms, and its gain.

    The gain takes the level's weighted sums of residuals to its effects. Both are M, unless the
    level has an excess.
    """
    if not len(shard.excess):
        return shard.shrinkage, shard.shrinkage
    kept = per_level.inverses(np.eye(shard.width) + per_level.times(shard.lead_gram, shard.excess))
    information = symmetric(per_level.times(kept, shard.lead_gram))
    covariance = per_level.shrinkage(information, matrix_root(shard.lead_covariance))[0]
    return covariance, per_level.times(covariance, kept)


def spread(shard: Shard, effects: Array, size: int) -> Array:
    """Return Z_B'W Z_A effects, as panels. The effects must have been through ``pad_columns``."""
    identity = np.tile(np.eye(shard.width), (shard.levels, 1, 1))
    return replace(shard, shrinkage=identity).absorb(effects, size)


class PenalizedSystem:
    """The equations S v = rhs of a problem at given covariances, which are relative to the scale.

    Attributes
    ----------
    shards : the problem's, with the lead's shrinkage M.
    roots, inverse_roots : L and its inverse, for each block term.
    lead_logdet : log det(I + G_A Z_A'WZ_A).
    lead_trace : the sum of the diagonal blocks of Z_A'H Z_A.
    """

    def __init__(self, problem: LeastSquaresProblem, covariances: list[Array]) -> None:
        self.problem, self.layout, self.covariances = problem, problem.layout, covariances
        self.size = self.layout.block_size
        self.roots = [
            matrix_root(covariance, _FLOOR * grams.shape[0] * grams.shape[1] / _trace(grams))
            for covariance, grams in zip(covariances[1:], problem.block_grams, strict=True)
        ]
        # The roots' columns are orthogonal, and dividing by their lengths loses nothing.
        self.inverse_roots = [(root / (root**2).sum(axis=0)).T for root in self.roots]
        self.shards, totals = problem.shards.derive(_eliminate, covariances[0])
        self.lead_logdet, self.lead_trace = totals

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """The pair of ``gram`` and ``rhs``, from one pass over the shards."""
        problem, basis = self.problem, self.problem.basis
        explained, absorbed = self.shards.sum(_absorbed_columns, self.size, len(basis))
        rhs = self.pull((problem.raw_block_sums - absorbed) @ basis)
        return symmetric(problem.gram - basis.T @ explained @ basis), rhs

    @property
    def gram(self) -> Array:
        """D'HD."""
        return self._columns[0]

    @property
    def rhs(self) -> Array:
        """L'Z_B'H D."""
        return self._columns[1]

    def along(self, combinations: Array) -> tuple[Array, Array]:
        """Return ``gram`` and ``rhs``, each times a few combinations, without forming either."""
        problem, raw = self.problem, self.problem.basis @ combinations
        explained, panels = self.shards.sum(_absorbed_combination, self.size, raw)
        sums = problem.raw_block_sums @ raw - from_panels(panels, raw.shape[1])
        return problem.gram @ combinations - problem.basis.T @ explained, self.pull(sums)

    def against(self, block: Array) -> Array:
        """Return ``rhs.T @ block`` without forming ``rhs``."""
        problem, effects = self.problem, self.push(block)
        sizes = block.shape[1], len(problem.basis)
        absorbed = self.shards.sum(_absorbed_effects, to_panels(effects), *sizes)
        return problem.basis.T @ (problem.raw_block_sums.T @ effects + absorbed)

    def by_term(self, matrices: list[Array], block: Array) -> Array:
        """Multiply each level of ``block`` by its term's matrix, or by its own if each has one."""
        out = np.empty(block.shape)
        for matrix, part, own in zip(matrices, *map(self.layout.split, (block, out)), strict=True):
            if matrix.shape[-2:] == (1, 1):
                np.multiply(matrix, part, out=own)
            else:
                own[:] = (per_level.each_times if matrix.ndim == 2 else per_level.times)(
                    matrix, part
                )
        return out

    def push(self, block: Array) -> Array:
        """Return L block, which turns a solution v into effects."""
        return self.by_term(self.roots, block)

    def pull(self, block: Array) -> Array:
        """Return L' block, which turns sums over the levels into a right-hand side."""
        return self.by_term([root.T for root in self.roots], block)

    def whiten(self, block: Array) -> Array:
        """Return L^-1 block, which undoes ``push``."""
        return self.by_term(self.inverse_roots, block)

    def scores(self, block: Array) -> Array:
        """Return L'^-1 block. For the solution v, that is the scores Z_B'V^-1 y."""
        return self.by_term([root.T for root in self.inverse_roots], block)

    def multiply(self, block: Array) -> Array:
        """Return S block, which takes one sweep over the rows."""
        effects, several = self.push(block), len(self.layout.rest) > 1
        panels = self.shards.sum(Shard.sweep, to_panels(effects), several)
        product = from_panels(panels, block.shape[1])
        if not several:  # One term's Z'WZ is block diagonal, and needs no rows.
            product += self.by_term(self.problem.block_grams, effects)
        return block + self.pull(product)

    @cached_property
    def level_information(self) -> list[Array]:
        """The diagonal blocks of Z_B'H Z_B, for each block term.

        Each is the rows' information about one level's effects, with the lead integrated out and
        all other effects known.
        """
        if not self.size:
            return []
        found = self.shards.sum(Shard.level_information, self.layout)
        return list(map(symmetric, self.layout.square_blocks(found)))

    @cached_property
    def diagonal(self) -> list[Array]:
        """The diagonal blocks of S - I, for each block term."""
        parts = zip(self.roots, self.level_information, strict=True)
        return [per_level.congruent(root.T, information) for root, information in parts]

    @cached_property
    def diagonal_inverse(self) -> list[Array]:
        """The inverses of the diagonal blocks of S, for each block term."""
        return [per_level.shifted_inverse(part)[0] for part in self.diagonal]

    @cached_property
    def uncoupled_shrinkage(self) -> list[Array]:
        """M for each block term, as if it were the model's only term."""
        parts = zip(self.problem.block_grams, self.roots, strict=True)
        return [per_level.shrinkage(grams, root)[0] for grams, root in parts]


def _trace(grams: Array) -> float:
    """Return the sum of the traces of the levels' matrices, kept above zero."""
    return max(float(np.einsum("iaa->", grams)), _LEAST_TRACE)
