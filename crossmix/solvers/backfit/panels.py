"""Compiled arithmetic on one *panel*: eight columns, with a row for each effect in the block.

With hundreds of thousands of effects, a step of conjugate gradients spends longer on these vectors
than on the rows. So each kernel does all that it can in its one pass over them.
"""

from typing import Any

import numpy as np
from scipy import sparse

from crossmix.runtime.arrays import LANES, Array
from crossmix.runtime.jit import kernel, u
from crossmix.runtime.vectors import load, plus_times, store, zeros

_NOTHING = np.zeros(LANES)  # As multipliers, these drop the base of a product.


@kernel
def _product(matrix: Any, x: Array, multipliers: Array, base: Array, out: Any) -> None:
    """Do the work of ``SparseMap.into``. ``out`` holds the result, ``other`` and the dots."""
    (starts, columns, values), (result, other, dots) = matrix, out
    scaling, total = load(multipliers, 0), zeros()
    for row in range(len(starts) - 1):
        line = scaling * load(base, row * LANES)
        for entry in range(starts[u(row)], starts[u(row + 1)]):
            line = plus_times(line, values[u(entry)], load(x, columns[u(entry)] * LANES))
        store(result, row * LANES, line)
        total += line * load(other, row * LANES)
    store(dots, 0, total)


class SparseMap:
    """A square sparse matrix A that multiplies panels."""

    def __init__(self, matrix: Any) -> None:
        rows = sparse.csr_array(matrix)
        self._arrays = (
            rows.indptr.astype(np.int32 if rows.nnz < 2**31 else np.int64, copy=False),
            rows.indices.astype(np.int32, copy=False),
            rows.data,
        )

    def into(
        self,
        out: Array,
        x: Array,
        base: Array | None = None,
        multipliers: Array = _NOTHING,
        other: Array | None = None,
    ) -> Array:
        """Overwrite ``out`` with A x + multipliers * base, which may be ``out`` itself. Return each
        column's inner product with ``other``, or with itself."""
        dots = np.empty(LANES)
        results = out, out if other is None else other, dots
        _product(self._arrays, x, multipliers, x if base is None else base, results)
        return dots


@kernel
def advance(lengths: Array, direction: Array, product: Array, state: Any, sums: Array) -> None:
    """Take a step of these lengths along a direction, whose product with S is given.

    ``state`` holds the solution x and the residual r, which are changed. ``sums`` gets r'r, and the
    rise in x'(b + r), for each column. b is the right-hand side.
    """
    (solution, residual), length = state, load(lengths, 0)
    squares = rise = zeros()
    for at in range(0, len(solution) * LANES, LANES):
        step, before = length * load(direction, at), load(residual, at)
        after = before - length * load(product, at)
        store(solution, at, load(solution, at) + step)
        store(residual, at, after)
        squares, rise = squares + after * after, rise + step * (before + after)
    store(sums, 0, squares)
    store(sums, LANES, rise)
