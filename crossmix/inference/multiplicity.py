"""Allowing for the number of tests in a family. NaN stands for a test that was not made."""

from functools import lru_cache

import numpy as np
from scipy import special

from crossmix.runtime.arrays import Array

ADJUSTMENTS = ("tukey", "holm", "bonferroni", "none")
_NORMAL_FROM = 1e5  # From these degrees of freedom, t is taken to be normal.
# The studentized range is integrated only to about this. A smaller tail is Bonferroni's bound,
# which is then nearly exact.
_LEAST_TAIL = 1e-8
_KNOTS = 4  # The degrees of freedom at which a critical value of Tukey's is found, which is slow.


def holm(pvalues: Array) -> Array:
    """Return the p-values after Holm's (1979) adjustment."""
    order = np.argsort(pvalues)[: np.isfinite(pvalues).sum()]
    found = np.full(len(pvalues), np.nan)
    found[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(found, 1.0)


def _means(pairs: int) -> float:
    """Return the number of means that have this many pairs."""
    return (1 + np.sqrt(1 + 8 * pairs)) / 2


def adjusted(pvalues: Array, method: str, statistics: Array, degrees: Array) -> Array:
    """Return the two-sided p-values of a family of t statistics, adjusted. For Tukey's method the
    family is all pairs of some means."""
    count = int(np.isfinite(pvalues).sum())
    if method == "none" or count < 2:
        return pvalues
    if method == "holm":
        return holm(pvalues)
    found = np.minimum(count * pvalues, 1.0)
    if method == "tukey":
        from scipy.stats import studentized_range

        own = found > _LEAST_TAIL
        ranges, degrees = np.sqrt(2) * np.abs(statistics[own]), degrees[own]
        tails = studentized_range.sf(ranges, _means(count), np.minimum(degrees, _NORMAL_FROM))
        found[own] = np.clip(tails, pvalues[own], found[own])
    return found


@lru_cache(maxsize=256)
def _tukey_value(alpha: float, means: float, degrees: float) -> float:
    from scipy.stats import studentized_range

    return float(studentized_range.isf(alpha, means, degrees) / np.sqrt(2))


def critical_values(alpha: float, method: str, degrees: Array) -> Array:
    """Return the multiples of their standard errors that make a family's simultaneous intervals."""
    made, degrees = ~np.isnan(degrees), np.minimum(degrees, _NORMAL_FROM)
    count = 1 if method == "none" else max(int(made.sum()), 1)
    found = special.stdtrit(degrees, 1 - alpha / count / 2)
    if method == "tukey" and count > 1:
        # Its ratio to Bonferroni's changes so slowly that a few values give the rest.
        knots = np.unique(np.geomspace(degrees[made].min(), degrees[made].max(), _KNOTS).round(3))
        exact = [_tukey_value(alpha, _means(count), each) for each in knots]
        ratios = exact / special.stdtrit(knots, 1 - alpha / count / 2)
        found *= np.interp(-1 / degrees, -1 / knots, ratios)
    return found
