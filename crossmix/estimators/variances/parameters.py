"""The free variance parameters, theta, and the covariances that they stand for.

Every covariance structure states its parameters as entries of small matrices that must stay
positive semidefinite. Here those are joined into one block-diagonal matrix, whose free entries are
theta. A free scale is its last diagonal entry.
"""

from dataclasses import dataclass

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.design.structures.full import Full
from crossmix.design.structures.structure import CovarianceStructure, unit_pair
from crossmix.estimators.variances.entries import CovarianceEntries
from crossmix.runtime.arrays import TINY, Array, block_diagonal

# A variance under this many standard errors is too small to measure a step against.
_NEAR_ZERO = 0.1
IDLE_INFORMATION = 1e-6  # An idle parameter gets this, so that the information can be scaled.
_NEARLY_SINGULAR = 1e-2  # A ratio of a parameter matrix's least eigenvalue to its largest.


@dataclass(frozen=True)
class HeldVariances:
    """Variances that are given, in the user's coordinates. NaN marks a free entry."""

    covariances: list[Array]
    scale: float | None
    series: tuple[float, float] | None = None  # Its variance, and its nearest times' correlation.


@dataclass(frozen=True)
class ParameterMatrix:
    """One of a structure's parameter matrices."""

    term: int
    frame: Array  # (width, some): the directions, among the term's columns, that it acts on
    held: Array  # (size, size), NaN where free
    span: slice  # Where it lies in the joined matrix.

    @property
    def is_free(self) -> bool:
        """Whether none of the matrix's entries is held."""
        return bool(np.isnan(self.held).all())


@dataclass(frozen=True)
class _PlacedStructure:
    """A structure, with its term's number and its parameter matrices' places in the joined one."""

    term: int
    structure: CovarianceStructure
    spans: list[slice]

    def matrices(self, joined: Array) -> list[Array]:
        """Return the structure's own parameter matrices, as views of the joined one."""
        return [joined[span, span] for span in self.spans]


class VarianceSpace:
    """The values that theta can take, and the map from it to the entries.

    Attributes
    ----------
    matrices : the parameter matrices, in order.
    rows, columns : each parameter's place in the joined matrix.
    slopes : (parameters, size, size), the joined matrix's derivative in each.
    base : the entries where theta is zero, which are those of the held covariances.
    """

    def __init__(self, layout: TermLayout, held: HeldVariances) -> None:
        self.entries, self.held_scale = CovarianceEntries(layout), held.scale
        self.matrices: list[ParameterMatrix] = []
        self._structures: list[_PlacedStructure] = []
        for k, (term, given) in enumerate(zip(layout.terms, held.covariances, strict=True)):
            for structure in term.structures:
                self._place(
                    k, _allowing_for(structure, given, term.name).for_fit(given, term.to_user)
                )
        parts = [part.held for part in self.matrices] + [np.full((1, 1), np.nan)] * (
            held.scale is None
        )
        joined = block_diagonal(parts)
        self.rows, self.columns = np.nonzero(np.tril(np.isnan(joined)))
        self._given = np.where(np.isnan(joined), 0.0, joined)
        pairs = [unit_pair(len(joined), a, b) for a, b in zip(self.rows, self.columns, strict=True)]
        self.slopes = np.reshape(pairs, (len(pairs), *joined.shape))
        self._is_linear = all(each.structure.is_linear for each in self._structures)
        self.base, self._jacobian = self._entries_of(self._given), self._jacobian_of(self._given)

    def _place(self, term: int, structure: CovarianceStructure) -> None:
        """Append a structure and its parameter matrices to this space, unless it has no columns."""
        if not structure.frame.size:
            return
        spans = []
        for bound, frame in zip(structure.bounds(), structure.frames(), strict=True):
            first = self.matrices[-1].span.stop if self.matrices else 0
            spans.append(slice(first, first + len(bound)))
            self.matrices.append(ParameterMatrix(term, frame, bound, spans[-1]))
        self._structures.append(_PlacedStructure(term, structure, spans))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_proportional(self) -> bool:
        """Whether multiplying theta by a number multiplies all entries by it, with none held."""
        return self._is_linear and len(self) == len(self.base)

    def _zeros(self) -> list[Array]:
        """Return a covariance of zeros for each term."""
        return [np.zeros((term.width,) * 2) for term in self.entries.layout.terms]

    def _entries_of(self, joined: Array) -> Array:
        """Return the entries that a joined parameter matrix stands for."""
        covariances = self._zeros()
        for each in self._structures:
            frame = each.structure.frame
            own = each.structure.covariance(each.matrices(joined))
            covariances[each.term] += frame @ own @ frame.T
        return self.entries.pack(covariances, self.held_scale or joined[-1, -1])

    def _jacobian_of(self, joined: Array) -> Array:
        """Return the derivatives of the entries in theta, at a joined parameter matrix."""
        lines = []
        for each in self._structures:
            frame, changes = each.structure.frame, self._zeros()
            for derivative in each.structure.derivatives(each.matrices(joined)):
                changes[each.term] = frame @ derivative @ frame.T
                lines.append(self.entries.pack(changes, 0.0))
        if self.held_scale is None:
            lines.append(self.entries.pack(self._zeros(), 1.0))
        return np.reshape(lines, (len(self), len(self.entries.places) + 1)).T

    def matrix(self, theta: Array) -> Array:
        """Return the joined parameter matrix, which must be positive semidefinite."""
        matrix = self._given.copy()
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = theta
        return matrix

    def entries_at(self, theta: Array) -> Array:
        """Return the entries of the covariances and the scale that theta stands for."""
        if self._is_linear:
            return self.base + self._jacobian @ theta
        return self._entries_of(self.matrix(theta))

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of the entries in theta, as (entries, parameters)."""
        return self._jacobian if self._is_linear else self._jacobian_of(self.matrix(theta))

    @property
    def is_correlation(self) -> Array:
        """Whether each parameter is the one free entry of a matrix of two rows."""
        lone = [p.span.start for p in self.matrices if len(p.held) == 2 == np.isnan(p.held).sum()]
        return np.isin(self.columns, lone) & (self.rows > self.columns)

    @property
    def autoregressions(self) -> list[int]:
        """The position of each free ``ar1`` term's variance, which its correlation follows."""
        own = (each for each in self._structures if each.structure.may_absorb_noise)
        return [int(np.searchsorted(self.rows, each.spans[0].start)) for each in own]

    def bends(self, theta: Array, gradient: Array) -> Array:
        """Return the size of the curvature that each parameter gains because the entries, which
        have this gradient, are not linear in it. Near zero, a standard deviation has no other."""
        if self._is_linear:
            return np.zeros(len(self))
        found, here = IDLE_INFORMATION * self.idle(theta), self.entries_at(theta)
        for j in np.flatnonzero(self.rows == self.columns):
            move = np.eye(len(self))[j] * (abs(theta[j]) or 1.0)
            change = self.entries_at(theta + move) + self.entries_at(theta - move) - 2 * here
            found[j] += abs(gradient @ change) / move[j] ** 2
        return found

    def idle(self, theta: Array) -> Array:
        """Return whether each parameter changes nothing at theta, as a structure's correlation does
        where its variance is zero."""
        return np.count_nonzero(self.jacobian(theta[: len(self)]), axis=0) == 0

    def turning(self, theta: Array) -> Array | None:
        """Return R with theta = R phi, where phi has each free matrix that is nearly singular in
        its own eigenvectors. Return None if there is no such matrix. Any parameters beyond the
        space's own are left as they are.

        A large covariance with a correlation near one is known far better across its long axis than
        along it. Only in phi does scaling the information's diagonal make it well conditioned.
        """
        matrix, axes = self.matrix(theta[: len(self)]), None
        for part in (part for part in self.matrices if len(part.held) > 1 and part.is_free):
            values, vectors = np.linalg.eigh(matrix[part.span, part.span])
            if values[0] < _NEARLY_SINGULAR * values[-1]:
                axes = np.eye(len(matrix)) if axes is None else axes
                axes[part.span, part.span] = vectors
        if axes is None:
            return None
        own = (axes @ self.slopes @ axes.T)[:, self.rows, self.columns].T
        return block_diagonal([own, np.eye(len(theta) - len(self))])

    def typical_jacobian(self) -> Array:
        """Return the Jacobian somewhere inside the bounds."""
        if self._is_linear:
            return self._jacobian
        return self.jacobian(self.start([np.eye(t.width) for t in self.entries.layout.terms], 1.0))

    def entry_covariance(self, theta: Array, of_theta: Array) -> Array:
        """Turn a covariance of the estimate theta into that of the entries, by the delta method."""
        jacobian = self.jacobian(theta)
        return jacobian @ of_theta @ jacobian.T

    def covariance_changes(self, theta: Array, steps: Array) -> list[Array]:
        """Return each term's change, (steps, width, width), for small steps (steps, parameters)."""
        changes = [self.entries.unpack(line)[0] for line in steps @ self.jacobian(theta).T]
        return [
            np.reshape([each[k] for each in changes], (len(steps), term.width, term.width))
            for k, term in enumerate(self.entries.layout.terms)
        ]

    def unpack(self, theta: Array) -> tuple[list[Array], float]:
        """Return each term's covariance, and the scale."""
        return self.entries.unpack(self.entries_at(theta))

    def start(self, covariances: list[Array], scale: float) -> Array:
        """Return a feasible theta whose covariances and scale are near these."""
        parts = []
        for each in self._structures:
            frame = each.structure.frame
            is_orthonormal = (frame.T @ frame == np.eye(frame.shape[1])).all()
            inverse = frame.T if is_orthonormal else np.linalg.pinv(frame)
            parts += each.structure.start(inverse @ covariances[each.term] @ inverse.T)
        return block_diagonal([*parts, np.full((1, 1), scale)])[self.rows, self.columns]

    def units(self, theta: Array, information: Array) -> Array:
        """Return what a step in each parameter is measured against. That is the geometric mean of
        the diagonal entries in its row and column, or near zero a share of their errors."""
        sizes, own = np.diag(self.matrix(theta)).copy(), self.rows == self.columns
        floors = _NEAR_ZERO / np.sqrt(np.maximum(np.diag(information)[own], TINY))
        sizes[self.rows[own]] = np.maximum(theta[own], floors)
        return np.sqrt(sizes[self.rows]) * np.sqrt(sizes[self.columns])


def _allowing_for(structure: CovarianceStructure, given: Array, name: str) -> CovarianceStructure:
    """Return the structure, or a full one in its place if its whole covariance is held."""
    if structure.holds_variances:
        return structure
    is_free = np.isnan(given[np.ix_(structure.columns, structure.columns)])
    if is_free.all():
        return structure
    if is_free.any():
        raise ValueError(
            f"The variances of {structure.keyword}() for {name!r} cannot be held or profiled one "
            "at a time. Hold its whole covariance matrix, or none of it."
        )
    return Full(structure.columns)
