"""The terms' covariances and the scale as one vector, the *entries*.

It holds the lower triangle of each block of correlated columns, term by term, and then the scale.
A likelihood is first differentiated in the entries, whatever the covariance structures are.
"""

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.design.structures.structure import unit_pair
from crossmix.runtime.arrays import Array


class CovarianceEntries:
    """Converts between covariances and entries. ``places`` has each one's term, row and column."""

    def __init__(self, layout: TermLayout) -> None:
        self.layout = layout
        self.places = [
            (k, a, b)
            for k, term in enumerate(layout.terms)
            for block in term.blocks
            for a in block
            for b in block
            if b <= a
        ]
        # For each term, (entries, width, width): its covariance's derivative in each entry.
        self.directions = [
            np.array(
                [unit_pair(term.width, a, b) for own, a, b in self.places if own == k]
            ).reshape(-1, term.width, term.width)
            for k, term in enumerate(layout.terms)
        ]

    def pack(self, covariances: list[Array], scale: float) -> Array:
        """Return the entries of these covariances and this scale."""
        return np.array([*(covariances[k][a, b] for k, a, b in self.places), scale])

    def unpack(self, entries: Array) -> tuple[list[Array], float]:
        """Return each term's covariance, and the scale."""
        covariances = [np.zeros((term.width, term.width)) for term in self.layout.terms]
        for (k, a, b), value in zip(self.places, entries, strict=False):
            covariances[k][a, b] = covariances[k][b, a] = value
        return covariances, float(entries[-1])

    def inner(self, matrices: list[Array]) -> Array:
        """Return tr(E A) for each entry's direction E, and its term's A. Leading axes are kept."""
        parts = zip(matrices, self.directions, strict=True)
        return np.concatenate([np.einsum("...ab,jab->...j", *part) for part in parts], axis=-1)

    def to_user(self, term: int) -> Array:
        """Return the matrix that takes the entries to a term's variances in the user's columns."""
        matrix = self.layout.terms[term].to_user
        out = np.zeros((len(matrix), len(self.places) + 1))
        for position, (k, a, b) in enumerate(self.places):
            if k == term:
                out[:, position] = matrix[:, a] * matrix[:, b] * (1 + (a != b))
        return out
