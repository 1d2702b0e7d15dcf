"""Array conventions shared by all layers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

LANES = 8  # The number of doubles in one vector of the kernels, and in one cache line.
TINY = 1e-300  # Keeps a divisor from zero, and changes no number that matters.
TINY_ROOT = 1e-150  # The same, for a length that is divided by twice.
# The most numbers in a temporary array that should stay in the CPU's cache.
CACHED_NUMBERS = 65_536
FEW_ROWS = 5000  # Up to this many rows, NumPy does a kernel's work, and no compiler is waited for.
_UNALIGNED = 1024  # With up to this many numbers, aligning an array costs more than it saves.
_LEAST_EIGENVALUE = 1e-10  # With a unit diagonal, an eigenvalue up to this counts as zero.


def padded(width: int) -> int:
    """Round a number of columns up to a positive multiple of ``LANES``."""
    return max(-(-width // LANES), 1) * LANES


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that start on a cache line, so that no kernel's vector straddles two lines."""
    size = 1
    for length in shape:
        size *= length
    if size <= _UNALIGNED:
        return np.zeros(shape)
    buffer = np.zeros(size + LANES)
    skip = -buffer.__array_interface__["data"][0] // 8 % LANES
    return buffer[skip : skip + size].reshape(shape)


def pad_columns(array: Array) -> Array:
    """Return an aligned copy whose last axis is filled with zeros to a multiple of ``LANES``."""
    out = aligned_zeros(*array.shape[:-1], padded(array.shape[-1]))
    out[..., : array.shape[-1]] = array
    return out


def chunks(length: int, size: int) -> Iterator[slice]:
    """Yield consecutive slices of at most ``size`` items that cover ``range(length)``."""
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


def symmetric(matrix: Array) -> Array:
    """Return (A + A') / 2 for a matrix A, or for each matrix of a stack."""
    return (matrix + matrix.swapaxes(-1, -2)) / 2


def block_diagonal(blocks: list[Array]) -> Array:
    """Return the matrix with these blocks on its diagonal. SciPy's is far slower."""
    out = np.zeros((sum(map(len, blocks)), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        out[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return out


def matrix_root(covariance: Array, floor: float = 0.0) -> Array:
    """Return L with L L' = covariance, after raising smaller eigenvalues to ``floor``.

    L's columns are scaled eigenvectors, so they are orthogonal and L is not triangular.
    """
    if covariance.size <= 1:
        return np.sqrt(np.maximum(covariance, floor))
    values, vectors = np.linalg.eigh(covariance)
    # Fixed signs keep the root continuous, so that one solve can start from the last.
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return vectors * signs * np.sqrt(np.maximum(values, floor))


def triangular_inverse(lower: Array) -> Array:
    """Return the inverse of a lower triangular matrix."""
    # The transpose needs no pivoting, so the general routine only substitutes, and keeps the zeros.
    return np.linalg.inv(lower.T).T


def positive_inverse(matrix: Array, cutoff: float = _LEAST_EIGENVALUE) -> Array:
    """Invert a symmetric matrix along its directions of positive curvature, and ignore the rest.

    The matrix is first scaled to a unit diagonal, so that its units do not affect which eigenvalues
    exceed ``cutoff``.
    """
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    sizes[sizes == 0] = 1.0
    values, vectors = np.linalg.eigh(symmetric(matrix) / np.outer(sizes, sizes))
    kept = vectors[:, values > cutoff] / sizes[:, None]
    return kept / values[values > cutoff] @ kept.T
