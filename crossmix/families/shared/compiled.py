"""The families whose likelihood is written once, as compiled terms: see ``integrals.terms``."""

from abc import abstractmethod
from typing import Any

import numpy as np

from crossmix.families.family import GeneralizedFamily
from crossmix.families.integrals.terms import series_limit
from crossmix.runtime.arrays import Array

_NO_ODDS = np.empty(0)  # The odds of a structural zero, where there is no inflation.
_NO_SCORES = np.empty((0, 0))  # The room for local scores, where none is wanted.


def with_scores(out: tuple[Array, ...]) -> tuple[Array, ...]:
    """Return the argument ``out`` of ``on_grid`` with an array for local scores, if only an empty
    one."""
    return out if len(out) > 4 else (*out, _NO_SCORES)


class CompiledFamily(GeneralizedFamily):
    """A family that gets its log density and all its derivatives from two kernels.

    Attributes
    ----------
    row_kernel : a kernel that runs ``terms_by_row`` on the family's terms.
    grid_kernel : a kernel that runs ``terms_on_grid`` on them.
    """

    canonical = False
    row_kernel: Any
    grid_kernel: Any

    @property
    @abstractmethod
    def kernel_parameters(self) -> Array:
        """The numbers that the compiled terms are given."""

    def _terms(self, y: Array, eta: Array) -> Array:
        """Return the five lines of ``terms_by_row``."""
        both = np.broadcast_arrays(y, eta)
        y, eta = (np.require(each, float, ["C", "W"]).ravel() for each in both)
        out = np.empty((5, len(y)))
        type(self).row_kernel(self.kernel_parameters, y, eta, out)
        return out.reshape(5, *both[0].shape)

    def log_density(self, y: Array, eta: Array) -> Array:
        return self._terms(y, eta)[0]

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self.with_derivatives(y, eta)[1:]

    def with_derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature, *_ = self._terms(y, eta)
        return value, slope, curvature

    def laplace_weight(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Return the observed curvature and its slope, as glmmTMB and clmm do."""
        terms = self._terms(y, eta)
        return terms[2], terms[3]

    def local_scores(self, y: Array, eta: Array) -> tuple[Array, Array]:
        terms = self._terms(y, eta)
        return terms[1], terms[4 : 4 + self.local_count]

    def on_grid(self, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
        self.inflated_on_grid(_NO_ODDS, span, rows, grid, accuracy, out)

    def inflated_on_grid(
        self, odds: Array, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any
    ) -> None:
        """Do as ``on_grid``, where each row has these odds of being a structural zero."""
        settings = self.kernel_parameters, odds, series_limit(accuracy, self.sharpness)
        type(self).grid_kernel(settings, span, rows, grid, accuracy, with_scores(out))
