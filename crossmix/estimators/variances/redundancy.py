"""Finding the changes of the variances that leave the responses' covariance as it was.

That covariance is linear in the entries: V = sum of entry_j V_j, with V_j = Z E_j Z' for a
random term and diag(1 / weight) for the scale. So the entries are identified exactly when the
V_j are linearly independent, which their Gram matrix tr(V_j V_l) shows. With C the sum of
z_k z_l' over the rows of one cell of two terms,

    tr(V_j V_l) = sum over the cells of tr(E_j C E_l C'),

which costs O(N). The fixed effects are left aside here.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.rows import Rows, TermLayout
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.variances.entries import CovarianceEntries
from crossmix.estimators.variances.parameters import VarianceSpace
from crossmix.families.family import Family
from crossmix.runtime.arrays import Array
from crossmix.shards.shard import Shard

# What some rows identify, all the rows do. So a large design first shows a few runs of rows from
# each shard, and that is nearly always enough.
_LARGE_ROWS, _RUNS, _RUN_ROWS = 20_000, 8, 128
# An eigenvalue of the scaled Gram matrix below this counts as zero. Rounding leaves about 1e-14.
_DEPENDENT = 1e-11
_FAR_FROM_COLLINEAR = 1e-3  # The least ratio of the extreme eigenvalues of a level's Z'Z.
_LEAST_NORM = 1e-100  # This keeps the norm of each V_j, and the product of two, from zero.


def redundant_directions(sample: EstimationSample, space: VarianceSpace, family: Family) -> Array:
    """Return, one to a line, the free changes of the entries that no data on this design show.

    For a binary response the last entry is the variance of the link's latent variable. It is
    one by convention, so a change in it stands for rescaling the whole model. For a family with
    ``row_noise`` it stands for that parameter.
    """
    if not len(space) or _is_plainly_identified(sample) or _one_level_identifies(sample):
        return np.empty((0, len(space.base)))
    layout, has_residual = sample.layout, family.has_residual_variance
    if layout.nobs > _LARGE_ROWS:
        found = _null_space(
            space, family, _row_sums(sample.shards.sum(_runs), layout, has_residual)
        )
        if not len(found):
            return found
    return _null_space(space, family, sample.shards.sum(_shard_sums, layout, has_residual))


def _is_plainly_identified(sample: EstimationSample) -> bool:
    """Say whether the model is one or two random intercepts that group the rows differently,
    neither with a level for each row. Up to three different matrices of zeros and ones, with ones
    on the diagonal, are independent, so such a model needs no further check."""
    terms, crossing = sample.layout.terms, sample.crossing
    if len(terms) > 2 or terms[0].levels == sample.layout.nobs:
        return False
    are_the_same = len(terms) == 2 and crossing.nested(0, 1) and crossing.nested(1, 0)
    return all(term.is_intercept for term in terms) and not are_the_same


def _one_level_identifies(sample: EstimationSample) -> bool:
    """Say whether the model has one term, whose covariance is unrestricted, and a level with more
    rows than columns in which those are far from collinear. That level's V_j are independent."""
    lead = sample.layout.lead
    if sample.layout.rest or not all(each.is_unrestricted for each in lead.structures):
        return False
    return bool(sample.shards.sum(_longest_level_has_full_rank, sample.layout))


def _longest_level_has_full_rank(shard: Shard, layout: TermLayout) -> int:
    """Return one if a shard's longest level is as ``_one_level_identifies`` asks, or else zero."""
    level = (shard.starts[1:] - shard.starts[:-1]).argmax()
    columns = layout.columns(shard.rows, 0)[shard.starts[level] : shard.starts[level + 1]]
    values = np.linalg.eigvalsh(columns.T @ columns)
    return int(len(columns) > len(values) and values[0] > _FAR_FROM_COLLINEAR * values[-1])


def _runs(shard: Shard) -> list[Rows]:
    """Return a few evenly spaced runs of a shard's rows."""
    firsts = range(0, len(shard.rows), max(len(shard.rows) // _RUNS + 1, _RUN_ROWS))
    return [shard.rows[first : first + _RUN_ROWS] for first in firsts]


def _shard_sums(shard: Shard, layout: TermLayout, has_residual: bool) -> tuple[Any, ...]:
    """Return ``_row_sums`` for all of a shard's rows."""
    return _row_sums([shard.rows], layout, has_residual)


def _pairs(layout: TermLayout) -> list[tuple[int, int]]:
    """Return the pairs (k, l) of the terms' numbers with k <= l."""
    return list(combinations_with_replacement(range(len(layout.terms)), 2))


def _row_sums(runs: list[Rows], layout: TermLayout, has_residual: bool) -> tuple[Any, ...]:
    """Return what ``_null_space`` needs, in a form that adds up over shards.

    With v a row's residual variance over the scale, that is: a table of cells for each pair of
    terms, each term's sum of v z z', the sum of v^2, the count of responses strictly between zero
    and one, and the offset's extremes.
    """
    y, weights, offset = (
        np.concatenate([getattr(rows, name) for rows in runs])
        for name in ("y", "weights", "offset")
    )
    noise = 1 / weights if has_residual and len(weights) else np.ones(len(y))
    columns, codes, terms = [], [], layout.terms
    for k in range(len(terms)):
        columns.append(np.concatenate([layout.columns(rows, k) for rows in runs]))
        codes.append(np.concatenate([layout.codes(rows, k) for rows in runs], dtype=np.int64))
    with_noise = [values.T * noise @ values for values in columns]
    # A cell of the lead lies within one shard. Other cells must be added up before squaring.
    tables = []
    for k, other in _pairs(layout):
        if k:
            sides = (_model_matrix(columns[j], codes[j], terms[j].levels) for j in (k, other))
            tables.append(next(sides).T @ next(sides))
        else:
            cells = codes[0] * terms[other].levels + codes[other]
            tables.append(_products(_cell_sums(cells, columns[0], columns[other])))
    proportions = int(((y > 0) & (y < 1)).sum())
    offsets = [offset.min(), offset.max()] if len(offset) else [0.0]
    return tuple(tables), tuple(with_noise), float(noise @ noise), proportions, offsets


def _model_matrix(values: Array, codes: Array, levels: int) -> Any:
    """Return a term's sparse Z, given each row's columns and level."""
    width = values.shape[1]
    index, starts = codes[:, None] * width + np.arange(width), np.arange(len(codes) + 1) * width
    return sparse.csr_array((values.ravel(), index.ravel(), starts), (len(codes), levels * width))


def _cell_sums(cells: Array, first: Array, second: Array) -> Array:
    """Return each cell's C, given each row's cell and its columns of the two terms."""
    order = cells.argsort(kind="stable")
    cells, first, second = cells[order], first[order], second[order]
    starts = np.append(0, (cells[1:] != cells[:-1]).nonzero()[0] + 1)
    return np.stack([np.add.reduceat(line[:, None] * second, starts) for line in first.T], axis=1)


def _products(cells: Array) -> Array:
    """Return the sum over the cells of C_ab C_cd, with those four axes."""
    lines = cells.reshape(len(cells), -1)
    return (lines.T @ lines).reshape(cells.shape[1:] * 2)


def _gram(entries: CovarianceEntries, tables: Any, with_noise: Any, noise_squares: float) -> Array:
    """Return the Gram matrix tr(V_j V_l) of all entries, from the sums of ``_row_sums``."""
    layout, directions = entries.layout, entries.directions
    edges = np.cumsum([0, *map(len, directions)])
    gram = np.empty((edges[-1] + 1,) * 2)
    for (k, other), table in zip(_pairs(layout), tables, strict=True):
        widths = layout.terms[k].width, layout.terms[other].width
        products = _products(table.tocsr().tobsr(widths).data) if k else table
        sides = (directions[j].reshape(-1, layout.terms[j].width ** 2) for j in (k, other))
        middle = products.transpose(0, 2, 1, 3).reshape(widths[0] ** 2, -1)
        part = next(sides) @ middle @ next(sides).T
        lines, columns = slice(*edges[k : k + 2]), slice(*edges[other : other + 2])
        gram[lines, columns], gram[columns, lines] = part, part.T
    gram[-1] = gram[:, -1] = np.append(entries.inner(list(with_noise)), noise_squares)
    return gram


def _null_space(space: VarianceSpace, family: Family, sums: tuple[Any, ...]) -> Array:
    """Return, one to a line, the free changes of the entries that the Gram matrix takes to zero."""
    tables, with_noise, noise_squares, proportions, offsets = sums
    gram = _gram(space.entries, tables, with_noise, noise_squares)
    free = space.typical_jacobian()
    if not family.has_residual_variance:
        free = free[:, free[-1] == 0]  # A dispersion does not multiply diag(1 / weight) alone.
    if family.row_noise:
        free = np.column_stack([free, np.eye(len(free))[-1]])
    # A row with both outcomes, or an offset that varies, shows the scale of the latent variable.
    if family.has_latent_scale and not proportions and min(offsets) == max(offsets):
        free = np.column_stack([free, np.append(space.base[:-1], 1.0)])
    # A covariance is measured by its two variances, since its own V_j may be rounding error.
    places, norms = space.entries.places, np.sqrt(np.diag(gram)) + _LEAST_NORM
    own = dict(zip(places, norms, strict=False))
    sizes = np.array([*(np.sqrt(own[k, a, a] * own[k, b, b]) for k, a, b in places), norms[-1]])
    basis = np.linalg.qr(free * sizes[:, None])[0]
    values, vectors = np.linalg.eigh(basis.T @ (gram / sizes / sizes[:, None]) @ basis)
    found = (basis @ vectors[:, values < _DEPENDENT]).T
    return np.where(np.abs(found) > np.sqrt(_DEPENDENT), found, 0.0) / sizes
