"""Orthonormal columns in place of X, so that no estimator depends on X's units or origin."""

from dataclasses import dataclass

import numpy as np

from crossmix.design.coding import Coding
from crossmix.design.rows import CONSTANT, RESPONSE_COLUMN, RawRows
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array, triangular_inverse

# Eigenvalues of the scaled cross-products below this share of the largest are rounding error.
_RANK_CUTOFF = 1e-13
# A column is aliased if the earlier ones leave less than this share of its spread.
ALIASED_BELOW = 1e-6
_ROUNDING = 1e-14  # The share of a column's length that rounding alone may leave of it.
_ROW_SLACK = 100  # One row may miss an alias by this many times what the rows may on average.
_NEARLY_CONSTANT = 1e3  # A column this many times longer than its spread counts as nearly constant.


@dataclass(frozen=True)
class OrthonormalBasis:
    """The p orthonormal combinations of the raw columns that estimators use in place of X.

    The raw columns are the fixed part before contrasts, and the user's columns are those of X.
    """

    columns: Array  # (raw columns, p): makes columns that are orthonormal under the prior weights
    kept: Array  # (p,) which of the user's columns are not aliased
    to_user: Array  # (p, p): coefficients of our columns to those of the kept ones
    logdet: float  # log det X'WX for the kept columns
    beyond: Array  # (raw columns, p): what new rows need besides. It is zero on the fit's rows.
    limits: Array  # (user's columns,): a remainder shorter than this counts as none
    aliases: Array | None  # (p, dropped): the dropped columns in terms of ours, where known
    blind: Array  # (raw columns, some): combinations that are zero on all rows of the fit
    slack: Array  # (some,) how far from zero each of those may be on one row

    @property
    def with_response(self) -> Array:
        """The (raw columns, p + 1) matrix that takes the raw columns to [X y]."""
        response = np.arange(len(self.columns)) == RESPONSE_COLUMN
        return np.concatenate([self.columns, response[:, None]], axis=1)

    @property
    def for_new_rows(self) -> Array:
        """This is ``columns``, made to agree with the user's on rows unlike any in the fit."""
        return self.columns + self.beyond

    def shares(self, combinations: Array) -> Array:
        """Return the (p, k) matrix that takes ``columns`` to these (raw columns, k)
        combinations."""
        sizes = np.linalg.norm(self.columns, axis=1, keepdims=True)
        sizes[sizes == 0] = 1.0
        return np.linalg.lstsq(self.columns / sizes, combinations / sizes, rcond=None)[0]

    @property
    def model_columns(self) -> Array:
        """The user's columns in terms of ours, as (p, user's columns). Unknown ones are zero."""
        found = np.zeros((len(self.kept), len(self.limits)))
        found[:, self.kept] = np.linalg.inv(self.to_user)
        if self.aliases is not None:
            found[:, np.delete(np.arange(len(self.limits)), self.kept)] = self.aliases
        return found

    def estimable(self, rows: RawRows) -> Array:
        """Say whether each row's mean is the same whichever aliased columns are dropped."""
        sizes = RawRows(np.abs(rows.dense), rows.index, np.abs(rows.value)) @ np.abs(self.blind)
        near_zero = np.abs(rows @ self.blind) <= self.slack + ALIASED_BELOW * sizes
        return np.asarray(near_zero.all(axis=1))

    def estimable_combinations(self, lines: Array) -> Array:
        """Do as ``estimable`` does, for averages or differences of rows' raw columns."""
        limits = self.slack + ALIASED_BELOW * np.abs(lines) @ np.abs(self.blind)
        return np.asarray((np.abs(lines @ self.blind) <= limits).all(axis=1))


def find_basis(raw_gram: Array, coding: Coding) -> OrthonormalBasis:
    """Return the basis, given the raw columns' cross-products under the prior weights. A column of
    X that the earlier ones span is aliased, and is dropped."""
    (root, inverse), matrix = _root(raw_gram), coding.matrix()
    columns = root @ matrix
    lengths = np.linalg.norm(columns, axis=0)
    spreads = np.linalg.norm(root @ coding.matrix(with_centres=False), axis=0)
    # A timestamp is nearly constant. Taken first, it would make the true constant look aliased.
    order = np.argsort(lengths > _NEARLY_CONSTANT * spreads, kind="stable")
    limits = ALIASED_BELOW * spreads + _ROUNDING * lengths
    orthonormal, chosen = _gram_schmidt(columns[:, order], limits[order])
    kept = order[chosen]
    triangle = np.triu(orthonormal.T @ columns[:, kept])
    to_user = triangular_inverse(triangle.T).T
    logdet = 2 * float(np.log(np.abs(np.diag(triangle))).sum())
    # Some combinations of the raw columns are zero on the fit's rows, and need not be on new
    # ones. Only there do we follow the user's columns, which would lose a timestamp's digits.
    ours = inverse @ orthonormal
    gap = matrix[:, kept] @ to_user - ours
    beyond = gap - inverse @ (root @ gap)
    dropped = np.flatnonzero(np.bincount(kept, minlength=len(limits)) == 0)
    aliases = orthonormal.T @ columns[:, dropped]
    return OrthonormalBasis(
        columns=ours,
        kept=np.sort(kept),
        to_user=to_user[np.argsort(kept)],
        logdet=logdet,
        beyond=beyond,
        limits=limits,
        aliases=aliases,
        blind=matrix[:, dropped] - (ours + beyond) @ aliases,
        slack=_ROW_SLACK * limits[dropped] / np.sqrt(raw_gram[CONSTANT, CONSTANT]),
    )


def secondary_basis(raw_gram: Array, coding: Coding, what: str) -> OrthonormalBasis:
    """Do as ``find_basis``, for the columns of ``what``: an inflation or a dispersion. None of
    those may be aliased."""
    basis = find_basis(raw_gram, coding)
    if aliased := [name for k, name in enumerate(coding.names) if k not in basis.kept]:
        raise DataError(
            f"In the {what}, {aliased[0]!r} is empty or a combination of the other columns. "
            "Remove its term, or merge levels."
        )
    return basis


def orthonormal_span(columns: Array, limits: Array) -> Array:
    """Return an orthonormal basis for some of the user's columns. As in ``find_basis``, nearly
    constant ones are taken last, and a remainder within its limit counts as none."""
    lengths = np.linalg.norm(columns, axis=0)
    order = np.argsort(ALIASED_BELOW * lengths > _NEARLY_CONSTANT * limits, kind="stable")
    return _gram_schmidt(columns[:, order], limits[order])[0]


def _root(gram: Array) -> tuple[Array, Array]:
    """Return F with F'F = gram on the predictors' raw columns, and its right inverse."""
    sizes = np.sqrt(np.diag(gram))
    sizes[RESPONSE_COLUMN] = 0.0
    scaling = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    values, vectors = np.linalg.eigh(gram * scaling * scaling[:, None])
    used = values > _RANK_CUTOFF * values[-1]
    roots, vectors = np.sqrt(values[used]), vectors[:, used]
    return (vectors * roots).T * sizes, vectors / roots * scaling[:, None]


def _gram_schmidt(columns: Array, limits: Array) -> tuple[Array, list[int]]:
    """Return orthonormal columns, and the positions of the given ones that they come from. A column
    is left out if its remainder is no longer than its limit."""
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
