"""Coded rows, as plain arrays: what the design hands to the layers below it.

An array with no rows stands for all ones (values, weights) or all zeros (offsets).
"""

from dataclasses import dataclass, field, fields
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from crossmix.design.structures.series import Series
from crossmix.design.structures.structure import CovarianceStructure, correlated_blocks
from crossmix.runtime.arrays import CACHED_NUMBERS, Array, chunks
from crossmix.runtime.caching import cached_property

# The raw columns are the constant, the response, the dense columns, then the sparse ones.
CONSTANT, RESPONSE_COLUMN, FIRST_DENSE = 0, 1, 2


def slot_matrix(index: Array, value: Array, size: int) -> Any:
    """Return the sparse (rows, size) matrix that has each row's values in the columns ``index``."""
    values = value.ravel() if len(value) else np.ones(index.size)
    starts = (
        np.arange(len(index) + 1, dtype=np.int32 if index.size < 2**31 else int) * index.shape[1]
    )
    return sparse.csr_array((values, index.ravel(), starts), (len(index), size))


@dataclass(frozen=True)
class RawRows:
    """The raw columns of some rows: a model matrix before contrasts, with numbers as they are, and
    one index for all of a factor's indicators. Any model matrix is this one times a small matrix.

    The sparse columns are stored in *slots*. In each row, a slot names one column and its value.
    """

    dense: Array  # (dense columns, rows), in single precision if that holds many rows exactly
    index: Array  # (rows, slots) int32: the raw column that each slot fills
    value: Array  # (rows, slots)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: slice) -> "RawRows":
        return RawRows(self.dense[:, rows], self.index[rows], self.value[rows])

    def dense_product(self, coefficients: Array) -> Array:
        """Return the part of ``self @ coefficients`` that the constant and dense columns give."""
        own = coefficients[FIRST_DENSE : FIRST_DENSE + len(self.dense)]
        if self.dense.dtype == own.dtype:
            out = np.dot(self.dense.T, own)
        else:  # Single precision is widened a little at a time, within the cache.
            out = np.empty((len(self), *own.shape[1:]))
            for part in chunks(len(self), CACHED_NUMBERS // max(len(own), 1) + 1):
                out[part] = np.dot(self.dense[:, part].astype(float).T, own)
        out += coefficients[CONSTANT]
        return out

    def __matmul__(self, coefficients: Array) -> Array:
        """Return the product with a vector or a matrix that has one row for each raw column."""
        out = self.dense_product(coefficients)
        for slot in range(self.index.shape[1]):
            part = coefficients.take(self.index[:, slot], axis=0)
            out += (part.T * self.value[:, slot]).T if len(self.value) else part
        return out

    def as_array(self, width: int) -> Array:
        """Return the ``width`` raw columns as a dense (rows, width) matrix."""
        out = slot_matrix(self.index, self.value, width).toarray()
        out[:, CONSTANT], out[:, FIRST_DENSE : FIRST_DENSE + len(self.dense)] = 1.0, self.dense.T
        return out

    @classmethod
    def of_array(cls, columns: Array) -> "RawRows":
        """Undo ``as_array``, but keep all columns dense."""
        return cls(
            columns[:, FIRST_DENSE:].T, np.empty((len(columns), 0), np.int32), np.empty((0, 0))
        )

    def transposed_times(self, values: Array, width: int) -> Array:
        """Return the sums of (rows, columns) values times each of the ``width`` raw columns."""
        out = slot_matrix(self.index, self.value, width).T @ values
        out[CONSTANT] = np.ones(len(self)) @ values
        out[FIRST_DENSE : FIRST_DENSE + len(self.dense)] = self.dense.astype(float) @ values
        return out


NO_COLUMNS = RawRows(np.empty((0, 0)), np.empty((0, 0), np.int32), np.empty((0, 0)))


@dataclass(frozen=True)
class Rows:
    """Observations as the solvers read them. The lead is the random term with the most levels, and
    the others form the block. A row has one *slot* for each column of each block term."""

    lead: Array  # (rows,) int32: the lead's level
    lead_value: Array  # (rows, lead's width)
    index: Array  # (rows, slots) int32: the block's columns that the row touches
    value: Array  # (rows, slots)
    fixed: RawRows
    y: Array  # (rows,); a proportion for binomial counts
    weights: Array  # (rows,) prior weights, times the trials
    trials: Array  # (rows,)
    offset: Array  # (rows,)
    inflation: RawRows  # The raw columns for the logit of a structural zero, or ``NO_COLUMNS``
    dispersion: RawRows = NO_COLUMNS  # Those for the log of the residual variance
    times: Array = field(default_factory=lambda: np.empty(0, np.int32))  # Their ranks in a series
    # (rows, ways): the clusters that are no random term's levels, if robust errors need any
    clusters: Array = field(default_factory=lambda: np.empty(0, np.int32))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> "Rows":
        return Rows(*(getattr(self, each.name)[rows] for each in fields(self)))


@dataclass(frozen=True)
class Term:
    """A random term, which is a factor with a few columns. A random intercept has one column."""

    name: str
    levels: int
    structures: tuple[CovarianceStructure, ...]  # Each of the columns is in one.
    to_user: Array  # (width, width): takes effects on the solvers' scaled columns to the user's.
    has_intercept: bool  # The first column is constant at one.
    classes: int = 0  # The most columns that stand for one categorical predictor's classes.

    @property
    def blocks(self) -> list[tuple[int, ...]]:
        """The sets of columns that may be correlated with each other."""
        return correlated_blocks(self.structures)

    @cached_property
    def width(self) -> int:
        return len(self.to_user)

    @property
    def is_intercept(self) -> bool:
        """Whether the term is a random intercept and nothing else."""
        return self.has_intercept and self.width == 1


@dataclass(frozen=True)
class TermLayout:
    """Where each random term's effects lie. The lead has the most levels, and the others form the
    block, in which each level of a term has ``width`` adjacent columns."""

    terms: tuple[Term, ...]  # By decreasing number of levels.
    raw_width: int
    nobs: int
    series: Series | None = None  # The group that has one is the lead, whatever its levels.

    @property
    def lead(self) -> Term:
        return self.terms[0]

    @property
    def rest(self) -> tuple[Term, ...]:
        """The terms of the block, which are all but the lead."""
        return self.terms[1:]

    @cached_property
    def spans(self) -> list[slice]:
        """Each block term's columns in the block."""
        return _adjacent([term.levels * term.width for term in self.rest])

    @cached_property
    def slots(self) -> list[slice]:
        """Each block term's slots in a row."""
        return _adjacent([term.width for term in self.rest])

    @property
    def block_size(self) -> int:
        """The number of effects in the block."""
        return self.spans[-1].stop if self.spans else 0

    @property
    def block_width(self) -> int:
        """The greatest width of a block term, or one if there is none."""
        return max((term.width for term in self.rest), default=1)

    def square_blocks(self, lines: Array) -> list[Array]:
        """Return views of a (block size, block width) array as (levels, width, width), one for each
        block term."""
        return [part[:, :, : part.shape[1]] for part in self.split(lines)]

    def split(self, block: Array) -> list[Array]:
        """Return views of a (block size, ...) array as (levels, width, ...), one for each block
        term."""
        return [
            block[span].reshape(term.levels, term.width, *block.shape[1:])
            for term, span in zip(self.rest, self.spans, strict=True)
        ]

    def codes(self, rows: Rows, term: int) -> Array:
        """Return each row's level of the term at this position."""
        if term == 0:
            return rows.lead
        codes = rows.index[:, self.slots[term - 1].start] - self.spans[term - 1].start
        return codes if self.terms[term].width == 1 else codes // self.terms[term].width

    def columns(self, rows: Rows, term: int) -> Array:
        """Return the columns of the term at this position, as (rows, width)."""
        values = rows.lead_value if term == 0 else rows.value[:, self.slots[term - 1]]
        return values if len(values) else np.ones((len(rows), 1))


def _adjacent(sizes: list[int]) -> list[slice]:
    """Return consecutive slices of these sizes, starting at zero."""
    edges = [0, *accumulate(sizes)]
    return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]
