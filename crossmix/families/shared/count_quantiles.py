"""The quantiles of a Poisson or binomial count whose linear predictor is normal.

A Poisson count is at most k when a gamma variable of shape k + 1 exceeds its mean. A binomial
count is at most k when a beta variable of shapes k + 1 and n - k exceeds its chance. Call that
variable, on the link scale, the threshold. Then P(count <= k) = P(threshold > predictor). That is
an integral over either of the two, and the integrand is smooth if we take the narrower.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from crossmix.families.shared.exponential import ExponentialFamily
from crossmix.families.shared.numerics import normal_nodes
from crossmix.runtime.arrays import Array

# Each pair is a largest ratio of the predictor's spread to the threshold's, and the number of
# Gauss-Hermite nodes that serve up to it. Each rule errs by about 1e-4.
_NODES_UP_TO = ((0.15, 3), (0.4, 5), (0.8, 9))
# A trapezoid rule over the threshold, in units of its spread. The nodes are stretched outward
# because its tails are exponential.
_STEPS = np.linspace(-2.1, 2.1, 19)
_OFFSETS, _WIDTHS = 3 * np.sinh(_STEPS), np.cosh(_STEPS)
# The search stops at this relative width, since the error of the integral lets a large quantile be
# known no better.
_RELATIVE_TOL = 1e-4
_LARGEST_COUNT = 1e80  # The families cap their means near here. A larger quantile is infinite.
_NEWTON_STEPS = 6  # The most Newton steps, after which the search bisects. Two or three are usual.
# The most normal scores in one Newton step. A cdf of 0 or 1 would ask for infinity.
_LONGEST_STEP = 4
_GUESS_ROUNDS = 3  # How often the first guess renews the count's noise. It need only be rough.
_EXTRA_INFORMATION = 0.3  # Keeps that noise bounded where a count carries almost no information.


@dataclass(frozen=True)
class MixedCounts:
    """The distribution of each row's count, when its linear predictor is normal.

    With a dispersion d, a count is taken to be d times a count with 1/d of the mean and the trials.
    """

    family: ExponentialFamily
    centre: Array  # The linear predictor's mean,
    spread: Array  # and its standard deviation.
    trials: Array | None  # None for Poisson counts.
    dispersion: float = 1.0

    def __getitem__(self, rows: Array) -> "MixedCounts":
        trials = None if self.trials is None else self.trials[rows]
        return replace(self, centre=self.centre[rows], spread=self.spread[rows], trials=trials)

    def _shapes(self, counts: Array) -> tuple[Array, Array]:
        """Return the threshold's first shape, and the sum of a beta's shapes (one for a gamma)."""
        shape = (counts + 0.5) / self.dispersion + 0.5
        if self.trials is None:
            return shape, np.ones(len(counts))
        return shape, self.trials / self.dispersion + 1

    def _threshold(self, counts: Array) -> tuple[Array, Array]:
        """Return where the threshold lies on the link scale, and roughly its standard deviation."""
        shape, size = self._shapes(counts)
        place = self.family.link_of(shape / size)
        return place, 1 / np.sqrt(size * self.family.information(place))

    def cdf(self, counts: Array) -> Array:
        """Return P(count <= counts), for counts from zero to one less than the trials."""
        ratios = self.spread / self._threshold(counts)[1]
        rules = np.searchsorted([limit for limit, _ in _NODES_UP_TO], ratios)
        found = np.empty(len(counts))
        for rule in np.unique(rules):
            rows = np.flatnonzero(rules == rule)
            if rule < len(_NODES_UP_TO):
                found[rows] = self[rows]._over_predictor(counts[rows], _NODES_UP_TO[rule][1])
            else:
                found[rows] = self[rows]._over_threshold(counts[rows])
        return found

    def _over_predictor(self, counts: Array, node_count: int) -> Array:
        """Return the cdf as a Gauss-Hermite integral over the predictor, when that is narrower."""
        (shape, size), (nodes, weights) = self._shapes(counts), normal_nodes(node_count)
        means = self.family.mean(self.centre + nodes[:, None] * self.spread)
        if self.trials is None:
            return weights @ special.gammaincc(shape, means / self.dispersion)
        return 1 - weights @ special.betainc(shape, size - shape, means)

    def _over_threshold(self, counts: Array) -> Array:
        """Return the cdf as a trapezoid integral over the threshold, when the predictor is wide."""
        family, (shape, size) = self.family, self._shapes(counts)
        place, spread = self._threshold(counts)
        points = place + _OFFSETS[:, None] * spread
        logs = size * family.log_density(shape / size, points)
        weights = _WIDTHS[:, None] * np.exp(logs - logs.max(axis=0))
        if not family.canonical:
            weights *= family.information(points) / family.mean_slope(points)
        centre = self.centre - np.log(self.dispersion) * (self.trials is None)
        exceeds = special.ndtr((points - centre) / self.spread)
        return (weights * exceeds).sum(axis=0) / weights.sum(axis=0)

    def _guess(self, score: float) -> Array:
        """Return a first guess at the quantile that corresponds to a standard normal ``score``.

        The score is shared between the predictor and the count's own noise, and the latter's part
        is corrected for skewness.
        """
        family, eta = self.family, self.centre
        size = 1.0 if self.trials is None else self.trials
        for _ in range(_GUESS_ROUNDS):
            noise = self.dispersion / (size * family.information(eta) + _EXTRA_INFORMATION)
            own = score / np.sqrt(self.spread**2 + noise)
            eta = self.centre + own * self.spread**2
        mean, own = family.mean(eta), own * np.sqrt(noise)
        skew = (own**2 - 1) / 6 * (1 if self.trials is None else 1 - 2 * mean)
        reach = np.sqrt(self.dispersion * size * family.variance(mean))
        return size * mean + own * reach + skew - 0.5

    def _newton_step(self, counts: Array, scores_short: Array) -> Array:
        """Return the change in the counts that raises Phi^-1(cdf) by about ``scores_short``."""
        place, spread = self._threshold(counts)
        moved = place + np.clip(scores_short, -_LONGEST_STEP, _LONGEST_STEP) * np.hypot(
            spread, self.spread
        )
        change = self.family.mean(moved) - self.family.mean(place)
        return change * self._shapes(counts)[1] * self.dispersion

    def quantile(self, level: float) -> Array:
        """Return for each row the least count whose cdf reaches the probability ``level``."""
        score, rows = special.ndtri(level), np.arange(len(self.centre))
        below = np.full(len(rows), -1.0)
        reached = np.full(len(rows), np.inf) if self.trials is None else self.trials.astype(float)
        guess, steps = self._guess(score), 0
        while True:
            least_step = np.maximum(np.floor(_RELATIVE_TOL * below[rows]), 1)
            unsettled = reached[rows] > below[rows] + least_step
            unsettled &= below[rows] < _LARGEST_COUNT
            rows, guess, least_step = rows[unsettled], guess[unsettled], least_step[unsettled]
            if not len(rows):
                return reached
            low, high, own, steps = below[rows], reached[rows], self[rows], steps + 1
            if steps > _NEWTON_STEPS:
                guess = np.where(np.isinf(high), 2 * low + 2, (low + high) / 2)
            counts = np.maximum(np.minimum(np.ceil(guess), high - least_step), low + least_step)
            found = np.clip(own.cdf(counts), 0, 1)
            below[rows] = np.where(found < level, counts, low)
            reached[rows] = np.where(found < level, high, counts)
            guess = counts + own._newton_step(counts, score - special.ndtri(found))
