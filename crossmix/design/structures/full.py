"""The covariance of ``(x|g)``, in which every variance and covariance is a parameter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crossmix.design.structures.structure import CovarianceStructure, unit_pair
from crossmix.runtime.arrays import Array


@dataclass(frozen=True)
class Full(CovarianceStructure):
    """A covariance whose entries are the parameters, so that it is its own parameter matrix.

    ``uncorrelated`` has the pairs of columns that no written term joins, as x and z in
    ``(x|g) + (z|g)``.
    """

    uncorrelated: tuple[tuple[int, int], ...] = ()

    is_linear = is_unrestricted = holds_variances = True

    def for_fit(self, given: Array, to_user: Array) -> "Full":
        """Beside held columns, replace the wholly free ones by directions at right angles to them.

        The model is the same. In the user's own columns, a slope for the calendar year has a
        correlation so near to minus one with the intercept that no search would find it.
        """
        own, changed = np.array(self.columns), to_user.copy()
        is_free = np.isnan(given[own[:, None], own]).all(axis=1)
        if is_free.any() and not is_free.all():
            held_lines = to_user[np.ix_(own[~is_free], own)]
            others = np.linalg.qr(held_lines.T, mode="complete")[0][:, len(held_lines) :]
            changed[np.ix_(own[is_free], own)] = others.T
        return super().for_fit(given, changed)

    def bounds(self) -> list[Array]:
        return [self.held]

    def start(self, covariance: Array) -> list[Array]:
        """Start at the covariance, or at its diagonal if any entry is held. Beside held entries,
        only covariances of zero are sure to be inside the bound."""
        return [covariance if np.isnan(self.held).all() else np.diag(np.diag(covariance))]

    def covariance(self, matrices: list[Array]) -> Array:
        return matrices[0]

    def derivatives(self, matrices: list[Array]) -> list[Array]:
        size, is_free = len(self.held), np.isnan(self.held)
        return [unit_pair(size, a, b) for a in range(size) for b in range(a + 1) if is_free[a, b]]

    @property
    def zeros(self) -> tuple[tuple[int, int], ...]:
        return self.uncorrelated

    def saved(self) -> dict[str, list[Any]]:
        return {"blocks": [self.columns], "uncorrelated": list(self.uncorrelated)}
