"""Orthonormal columns in place of X, so that no estimator depends on X's units or origin."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from crossmix.design.coding import Coding
from crossmix.design.rows import RESPONSE_COLUMN
from crossmix.runtime.arrays import Array

_RANK_CUTOFF = 1e-13  # Of the eigenvalues of the scaled cross-products.
ALIASED_BELOW = 1e-6  # The share of a column's length that the earlier ones must leave.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Basis:
    columns: Array  # (raw columns, p): makes columns that are orthonormal under the prior weights
    kept: Array  # (p,) which of the user's columns are not aliased
    to_user: Array  # (p, p): coefficients of our columns to those of the kept ones
    logdet: float  # log det X'WX for the kept columns

    @property
    def with_response(self) -> Array:
        """(raw columns, p + 1): makes [X y]."""
        response = np.arange(len(self.columns)) == RESPONSE_COLUMN
        return np.column_stack([self.columns, response])


def find_basis(raw_gram: Array, coding: Coding) -> Basis:
    root, inverse = _root(raw_gram)
    columns = root @ coding.matrix()
    lengths = np.linalg.norm(columns, axis=0)
    spreads = np.linalg.norm(root @ coding.matrix(with_centres=False), axis=0)
    # A timestamp is nearly constant. Taken first, it would make the true constant look aliased.
    order = np.argsort(lengths > 1e3 * spreads, kind="stable")
    limits = ALIASED_BELOW * spreads + _ROUNDING * lengths
    orthonormal, chosen = _gram_schmidt(columns[:, order], limits[order])
    kept = order[chosen]
    triangle = np.triu(orthonormal.T @ columns[:, kept])
    to_user = solve_triangular(triangle, np.eye(len(kept))) if len(kept) else triangle
    logdet = 2 * float(np.log(np.abs(np.diag(triangle))).sum())
    return Basis(inverse @ orthonormal, np.sort(kept), to_user[np.argsort(kept)], logdet)


def _root(gram: Array) -> tuple[Array, Array]:
    """F with F'F = gram on the predictors' raw columns, and its right inverse."""
    sizes = np.sqrt(np.diag(gram))
    sizes[RESPONSE_COLUMN] = 0.0
    scaling = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    values, vectors = np.linalg.eigh(gram * scaling * scaling[:, None])
    used = values > _RANK_CUTOFF * values[-1]
    roots, vectors = np.sqrt(values[used]), vectors[:, used]
    return (vectors * roots).T * sizes, vectors / roots * scaling[:, None]


def _gram_schmidt(columns: Array, limits: Array) -> tuple[Array, list[int]]:
    """Leaves out each column whose remainder is no longer than its limit."""
    found = np.empty((columns.shape[1], len(columns)))
    chosen: list[int] = []
    for position, column in enumerate(columns.T):
        earlier = found[: len(chosen)]
        for _ in range(2):
            column = column - (earlier @ column) @ earlier
        if (length := np.linalg.norm(column)) > limits[position]:
            found[len(chosen)] = column / length
            chosen.append(position)
    return found[: len(chosen)].T, chosen
