"""Quantiles of a count or an amount whose log mean is normal, from its distribution function.

The distribution function is averaged over the normal by quadrature. Its normal score is nearly a
straight line in the log of the response, so the secant method finds the quantile in a few steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from crossmix.families.shared.exponential import LogLink
from crossmix.families.shared.numerics import normal_nodes, safe_exp
from crossmix.runtime.arrays import Array

# Each pair is a largest ratio of the predictor's spread to the response's own, on the log scale,
# and the number of Gauss-Hermite nodes that serve up to it.
_NODES_UP_TO = ((0.1, 3), (0.3, 5), (0.6, 9))
# Beyond those, trapezoids reach this many standard deviations out. Their number doubles with the
# ratio, starting from the first here. With the most, even a step is located to 0.1%.
_REACH, _FEWEST_TRAPEZOIDS, _MOST_DOUBLINGS = 5.0, 16, 5
_TAIL = 2  # The response's own spread is taken this many standard deviations up, where it is less.
_MOST_STEPS = 60  # The most steps of the search, so that it always ends.
_TOL = 1e-4  # It ends after a step in the log of the response below this share of their spread.
_SURE = 1e-15  # Chances are kept this far from zero and one, so that normal scores are finite.
_ROUNDING = 1e-6  # A count this little above a whole number is that number.


def _rule(number: int) -> tuple[Array, Array]:
    """Return the standard normal nodes and weights of the rule with this number."""
    if number < len(_NODES_UP_TO):
        return normal_nodes(_NODES_UP_TO[number][1])
    nodes = np.linspace(-_REACH, _REACH, _FEWEST_TRAPEZOIDS * 2 ** (number - len(_NODES_UP_TO)))
    return nodes, special.softmax(-(nodes**2) / 2)


@dataclass(frozen=True)
class MixedResponse:
    """The distribution of each row's response, when its linear predictor is normal."""

    family: LogLink
    # P(response <= y) at each y and eta. For counts it must be smooth between the whole numbers.
    cdf: Callable[[Array, Array], Array]
    centre: Array  # The linear predictor's mean,
    spread: Array  # and its standard deviation.

    def _noise(self, eta: Array) -> Array:
        """Return roughly the change in eta that moves the distribution function much."""
        return 1 / np.sqrt(np.maximum(self.family.information(eta), 1.0))

    def _rules(self) -> Array:
        """Return the number of the quadrature rule that each row needs."""
        ratios = self.spread / self._noise(self.centre + _TAIL * self.spread)
        doublings = 2.0 ** np.arange(_MOST_DOUBLINGS)
        return np.searchsorted([*(limit for limit, _ in _NODES_UP_TO), *doublings], ratios)

    def _scores(self, rows: Array, rules: Array, y: Array) -> Array:
        """Return the normal score of P(response <= y) for these rows, each by its rule."""
        found = np.zeros(len(rows))
        for number in np.unique(rules):
            own = np.flatnonzero(rules == number)
            centre, spread = self.centre[rows[own]], self.spread[rows[own]]
            for node, weight in zip(*_rule(number), strict=True):
                found[own] += weight * self.cdf(y[own], centre + node * spread)
        return special.ndtri(np.clip(found, _SURE, 1 - _SURE))

    def quantile(self, level: float | Array) -> Array:
        """Return for each row the least response whose distribution function reaches ``level``."""
        rows, rules, shift = (
            np.arange(len(self.centre)),
            self._rules(),
            1.0 * self.family.is_discrete,
        )
        wanted = np.broadcast_to(special.ndtri(np.clip(level, _SURE, 1)), len(rows))
        found = np.zeros(len(rows))
        rows = rows[self._scores(rows, rules, found) < wanted]  # The others' quantile is zero.
        sizes = np.hypot(self.spread, self._noise(self.centre))[rows]
        logs = np.log(safe_exp(self.centre[rows] + wanted[rows] * sizes) + shift)

        def excess(some: Array, logs: Array) -> Array:
            own = rows[some]
            return self._scores(own, rules[own], safe_exp(logs) - shift) - wanted[own]

        found[rows] = safe_exp(_root(excess, logs, sizes, 0.0 if shift else -np.inf)) - shift
        return np.maximum(np.ceil(found - _ROUNDING), 0.0) if shift else found


def _root(excess: Callable[[Array, Array], Array], x: Array, sizes: Array, least: float) -> Array:
    """Return each row's root above ``least`` of an increasing function, starting from ``x``.

    ``excess`` takes some rows' numbers and their points, and rises by about one over ``sizes``. A
    secant step that leaves the bracket gives way to bisection, and no step more than doubles the
    distance gone.
    """
    rows, found = np.arange(len(x)), x.copy()
    low, high, slopes = np.full(len(x), least), np.full(len(x), np.inf), 1 / sizes
    values, limits = excess(rows, x), sizes.copy()
    for _ in range(_MOST_STEPS):
        low, high = np.where(values < 0, x, low), np.where(values < 0, high, x)
        limits = 2 * limits
        new = x + np.clip(-values / slopes, -limits, limits)
        new = np.where((new < low) | (new > high), (low + high) / 2, new)
        found[rows], going = new, np.abs(new - x) > _TOL * sizes
        if not going.any():
            break
        rows, x, new, values, low, high, limits, sizes = (
            each[going] for each in (rows, x, new, values, low, high, limits, sizes)
        )
        before, values = values, excess(rows, new)
        slopes, x = np.maximum((values - before) / (new - x), _SURE), new
    return found
