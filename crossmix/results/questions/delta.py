"""Functions of a fit's estimates, with their errors by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from crossmix.results.intervals import own_changes
from crossmix.results.record import FitRecord
from crossmix.results.wald import Wald
from crossmix.runtime.arrays import Array


def own_moves(record: FitRecord, function: Callable[[Any], Array]) -> Array:
    """Return as (values, directions) how a function of the family changes, as the family's own
    parameters move along each direction of the joint errors."""
    zeros = np.zeros(len(function(record.family)))
    return np.reshape([zeros + each for each in own_changes(record, function)], (-1, len(zeros))).T


@dataclass(frozen=True)
class Linearized:
    """Some values, with their derivatives."""

    record: FitRecord
    values: Array  # (values,)
    raw: Array  # (values, raw columns): the derivatives in the raw columns' coefficients
    own: Array  # (values, directions): from ``own_moves``

    def differences(self, first: Array, second: Array) -> "Linearized":
        """Return the values at the positions ``first``, less those at ``second``."""
        parts = (each[first] - each[second] for each in (self.values, self.raw, self.own))
        return Linearized(self.record, *parts)

    @property
    def _lines(self) -> Array:
        return self.raw @ self.record.basis.for_new_rows

    @property
    def errors(self) -> Array:
        """The standard errors. The coefficients move with the family's own parameters."""
        variances, joint = Wald(self.record).errors(self._lines) ** 2, self.record.joint_errors
        if joint is not None:
            shifts = self._lines @ joint.coefficients.T
            variances = variances + (self.own * (2 * shifts + self.own)).sum(axis=1)
        return np.sqrt(np.maximum(variances, 0.0))

    @property
    def degrees(self) -> Array:
        """The degrees of freedom, which are infinite unless the fit has ``ddf``."""
        return Wald(self.record).degrees(self._lines)
