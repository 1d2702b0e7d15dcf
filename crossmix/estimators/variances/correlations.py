"""Other starts for a linear model with an ``ar1`` term that the data barely show.

Such a term can stand for noise, for a level's intercept or for nothing, and each reading can be a
maximum of its own. Where its variance is zero, the search cannot even move its correlation.
"""

import numpy as np

from crossmix.estimators.variances.parameters import VarianceSpace
from crossmix.runtime.arrays import Array, positive_inverse

_CLEAR = 5.0  # A variance that is this many standard errors above zero needs no other start.
# Each start's correlation, from -1 to 1 over its range, and the term's share of the noise.
_STARTS = (-0.5, 0.3), (0.0, 0.9), (0.5, 0.3), (0.95, 0.1)


def other_correlations(space: VarianceSpace, theta: Array, information: Array) -> list[Array]:
    """Return more values of theta to start from, given a minimum and its information."""
    errors, starts = np.sqrt(2 * np.diag(positive_inverse(information))), []
    has_scale = space.held_scale is None
    for own in space.autoregressions:
        is_clear = theta[own] > _CLEAR * errors[own] > 0
        total = theta[own] + (theta[-1] if has_scale else space.held_scale)
        for place, share in () if is_clear else _STARTS:
            starts.append(start := theta.copy())
            start[own : own + 2] = share * total, place
            start[-1] = (1 - share) * total if has_scale else start[-1]
    return starts
