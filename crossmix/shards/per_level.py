"""Linear algebra on one small matrix for each level: arrays of shape (levels, width, ...).

In formulas, Z'WZ is the weighted cross-product of a term's columns within one level, which the
arguments call ``grams``, and G is the covariance of a level's effects.
"""

import numpy as np

from crossmix.runtime.arrays import CACHED_NUMBERS, Array, chunks, symmetric
from crossmix.runtime.jit import kernel, u
from crossmix.runtime.reduce import total

# The most columns for which ``column_outer_sums`` uses BLAS, whose wasted work grows as the square
# of their number.
_MOST_BLAS_COLUMNS = 32
_FEW_LEVELS = 500  # With up to this many levels, NumPy's overhead for each is not worth a compiler.


@kernel
def _multiply(left: Array, right: Array, out: Array) -> None:
    """Overwrite ``out`` with ``left @ right`` for each level."""
    columns = u(out.shape[2])
    for level in range(u(len(out))):
        for a in range(u(out.shape[1])):
            multiplier = left[level, a, 0]
            for column in range(columns):
                out[level, a, column] = multiplier * right[level, 0, column]
            for b in range(u(1), u(left.shape[2])):
                multiplier = left[level, a, b]
                for column in range(columns):
                    out[level, a, column] += multiplier * right[level, b, column]


def times(left: Array, right: Array) -> Array:
    """Return ``left @ right`` for each level, without the overhead that matmul has for each."""
    if left.shape[1:] == (1, 1):
        return left * right
    if len(left) <= _FEW_LEVELS:
        return left @ right
    out = np.empty((len(left), left.shape[1], right.shape[2]))
    _multiply(np.ascontiguousarray(left), np.ascontiguousarray(right), out)
    return out


def each_times(matrix: Array, blocks: Array) -> Array:
    """Return ``matrix @ blocks``: the same matrix times each level's."""
    if matrix.shape == (1, 1):
        return matrix[0, 0] * blocks
    if len(blocks) <= _FEW_LEVELS:
        return matrix @ blocks
    return times(matrix[None].repeat(len(blocks), axis=0), blocks)


def flat(blocks: Array) -> Array:
    """Stack the levels' matrices into one of shape (levels * width, columns)."""
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])


def times_each(blocks: Array, matrix: Array) -> Array:
    """Return ``blocks @ matrix``: each level's matrix times the same one."""
    return np.dot(flat(blocks), matrix).reshape(*blocks.shape[:2], matrix.shape[1])


def transposed(blocks: Array) -> Array:
    """Return a view in which each level's matrix is transposed."""
    return blocks.transpose(0, 2, 1)


def congruent(matrix: Array, blocks: Array) -> Array:
    """Return ``matrix @ blocks @ matrix.T`` for each level."""
    if matrix.shape == (1, 1):
        return matrix[0, 0] ** 2 * blocks
    pairs = (matrix[:, None, :, None] * matrix[:, None, :]).reshape(len(matrix) ** 2, -1)
    lines = blocks.reshape(len(blocks), pairs.shape[1]) @ pairs.T
    return lines.reshape(len(blocks), len(matrix), len(matrix))


def weighted_gram(sums: Array, middles: Array) -> Array:
    """Return the sum over levels of A'B A, with A from ``sums`` and B from ``middles``."""
    parts = chunks(len(sums), CACHED_NUMBERS // (sums[0].size + 1) + 1)
    return total(flat(sums[part]).T @ flat(times(middles[part], sums[part])) for part in parts)


def column_outer_sums(left: Array, right: Array) -> Array:
    """For each column, sum over levels the outer product of that column of ``left`` and ``right``.

    The result has the shape (columns, width, width).
    """
    shape = left.shape[1:]
    if shape[0] == 1 or shape[1] > _MOST_BLAS_COLUMNS:
        return np.einsum("iak,ibk->kab", left, right)
    # BLAS computes far more than is kept, and is still the faster.
    lines = [each.reshape(len(each), shape[0] * shape[1]) for each in (left, right)]
    return np.einsum("akbk->kab", (lines[0].T @ lines[1]).reshape(shape + shape))


def outer_sum(left: Array, right: Array) -> Array:
    """Return the sum over levels of ``left @ right.T``."""
    if left.shape[1] == 1:
        return np.array([[np.vdot(left, right)]])
    return column_outer_sums(left, right).sum(axis=0)


@kernel
def _invert(blocks: Array) -> float:
    """Invert each level's matrix in place, and return the sum of their log determinants.

    The method is Gauss-Jordan. The matrices must be positive definite, so they need no pivoting.
    """
    width, logdet = blocks.shape[1], 0.0
    for level in range(len(blocks)):
        for k in range(width):
            pivot = blocks[level, k, k]
            logdet += np.log(pivot)
            blocks[level, k, k] = 1.0
            for j in range(width):
                blocks[level, k, j] /= pivot
            for i in range(width):
                if i != k:
                    multiplier, blocks[level, i, k] = blocks[level, i, k], 0.0
                    for j in range(width):
                        blocks[level, i, j] -= multiplier * blocks[level, k, j]
    return logdet


def shifted_inverse(blocks: Array) -> tuple[Array, float]:
    """Return (I + B)^-1 for each level's matrix B, and the sum of log det(I + B)."""
    if blocks.shape[1] == 1:
        return 1 / (1 + blocks), float(np.log1p(blocks).sum())
    inverse = np.ascontiguousarray(blocks + np.eye(blocks.shape[1]))
    if len(blocks) <= _FEW_LEVELS:
        return np.linalg.inv(inverse), float(np.linalg.slogdet(inverse)[1].sum())
    return inverse, _invert(inverse)


def shrinkage(grams: Array, root: Array) -> tuple[Array, float]:
    """Return each level's M = (Z'WZ + G^-1)^-1, and the sum of log det(I + L'Z'WZ L).

    L is ``root``, with G = L L'. M is computed as L (I + L'Z'WZ L)^-1 L', which exists for a
    singular G too.
    """
    inverse, logdet = shifted_inverse(congruent(root.T, grams))
    return congruent(root, inverse), logdet


def widened_shrinkage(grams: Array, covariances: Array) -> tuple[Array, float]:
    """Return what ``shrinkage`` does, where each level has a covariance G of its own.

    M is computed as (I + G Z'WZ)^-1 G, so G need not be positive semidefinite.
    """
    growth = np.eye(grams.shape[1]) + times(covariances, grams)
    if grams.shape[1] == 1:
        return covariances / growth, float(np.log(growth).sum())
    return symmetric(np.linalg.solve(growth, covariances)), float(
        np.linalg.slogdet(growth)[1].sum()
    )


def inverses(blocks: Array) -> Array:
    """Return the inverse of each level's matrix."""
    return 1 / blocks if blocks.shape[1] == 1 else np.linalg.inv(blocks)


def retention(grams: Array, shrinkages: Array) -> Array:
    """Return U = I - Z'WZ M for each level, where M is its shrinkage.

    U takes a level's weighted sums to the part of them that its own effects leave unexplained.
    """
    return np.eye(grams.shape[1]) - times(grams, shrinkages)


def row_dots(first: Array, second: Array) -> Array:
    """Return the inner product of each pair of rows of two (rows, width) arrays."""
    if first.shape[1] == 1:
        return first[:, 0] * second[:, 0]
    return np.einsum("na,na->n", first, second)


def quadratic_forms(vectors: Array, blocks: Array) -> Array:
    """Return v'B v for each row's vector v and matrix B."""
    if blocks.shape[1] == 1:
        return vectors[:, 0] ** 2 * blocks[:, 0, 0]
    return np.einsum("na,nab,nb->n", vectors, blocks, vectors)
