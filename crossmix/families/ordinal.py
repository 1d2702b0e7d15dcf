"""Ordered categories: the cumulative model, P(y <= k) = F(threshold_k - eta).

Here y is a category's position, from zero. A category's *score* is its label if that is a number,
and otherwise its position from one. The family's mean is the expected score.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from crossmix.families.family import Outcome
from crossmix.families.integrals import cumulative
from crossmix.families.integrals.single_ratings import single_ratings_on_grid
from crossmix.families.shared.compiled import CompiledFamily, with_scores
from crossmix.families.shared.coordinates import Coordinates, Gaps
from crossmix.families.shared.numerics import averaging_nodes, safe_exp
from crossmix.families.shared.own_parameters import Start
from crossmix.runtime.arrays import TINY, Array

_LEAST_NOISE_SHARE = 0.1  # At the start, the noise has at least this share of the latent variance.
_TABULATED = 256  # The values of eta in a table of the information.
_WIDE_GAP = (
    3.0  # A gap of this many standard deviations of the noise may be on its way to infinity.
)
_NARROWEST_GAP = 1e-12  # A narrower category is taken to be this wide, so that its log is finite.


class Ordinal(CompiledFamily):
    """What the cumulative models share, whatever their link.

    ``noise_variance`` is the variance of F. During a fit the linear predictor has an intercept, and
    the thresholds' mean stays where it started.
    """

    name = "ordinal"
    parameters = {"thresholds": np.array([-1.0, 0.0, 1.0]), "scores": np.arange(1.0, 5.0)}
    estimated = ("thresholds",)
    is_ordered = True
    has_latent_scale = True
    local_count = 1
    noise_variance: float

    @abstractmethod
    def _cdf(self, x: Array) -> Array:
        """Return F(x)."""

    @abstractmethod
    def _density(self, x: Array) -> Array:
        """Return the derivative of F."""

    @abstractmethod
    def _inverse(self, chance: Array) -> Array:
        """Return the x at which F has this value."""

    def _above(self, x: Array) -> Array:
        """Return 1 - F(x). This default is for a symmetric distribution."""
        return self._cdf(-x)

    @property
    def thresholds(self) -> Array:
        return self.parameters["thresholds"]

    @property
    def scores(self) -> Array:
        return self.parameters["scores"]

    @property
    def _edges(self) -> Array:
        """The thresholds, with one more far out at each end."""
        return np.concatenate([[-cumulative.BEYOND], self.thresholds, [cumulative.BEYOND]])

    @property
    def kernel_parameters(self) -> Array:
        edges = self._edges
        widths = np.maximum(np.diff(edges), _NARROWEST_GAP)
        inside = -np.expm1(-widths)
        return np.column_stack(
            [edges[:-1], edges[1:], np.log(inside), np.exp(-widths) / inside]
        ).ravel()

    def with_categories(self, scores: Array, counts: Array) -> "Ordinal":
        thresholds = self._inverse(np.cumsum(counts)[:-1] / counts.sum())
        return self.with_parameters({"thresholds": thresholds, "scores": scores})

    def check_numbers(self, code: str, values: Array) -> None:
        """Do nothing, since the response is read as labels."""

    def probabilities(self, eta: Array) -> Array:
        """Return each category's chance, as (categories, rows)."""
        gaps = self._edges[:, None] - eta
        return np.where(
            gaps[:-1] > 0, -np.diff(self._above(gaps), axis=0), np.diff(self._cdf(gaps), axis=0)
        )

    def probability_slopes(self, eta: Array) -> Array:
        """Return the derivatives of ``probabilities`` in eta."""
        return -np.diff(self._density(self._edges[:, None] - eta), axis=0)

    def _over_thresholds(self, function: Any, eta: Array, steps: Array) -> Array:
        """Return the sum over the thresholds of step * function(threshold - eta)."""
        parts = zip(steps, self.thresholds, strict=True)
        return sum((step * function(threshold - eta) for step, threshold in parts), np.zeros(()))

    def mean(self, eta: Array) -> Array:
        return self.scores[0] + self._over_thresholds(self._above, eta, np.diff(self.scores))

    def mean_slope(self, eta: Array) -> Array:
        return self._over_thresholds(self._density, eta, np.diff(self.scores))

    def row_variance(self, eta: Array) -> Array:
        gaps = self.scores[:, None] - self.mean(eta)
        return (self.probabilities(eta) * gaps**2).sum(axis=0)

    def information(self, eta: Array) -> Array:
        """Return the expected curvature. It only steers a search, so for many rows it is taken from
        the nearest of some evenly spaced values of eta."""
        if len(eta) > _TABULATED:
            low, spacing = eta.min(), np.ptp(eta) / (_TABULATED - 1) + TINY
            table = self.information(low + spacing * np.arange(_TABULATED))
            return table.take(((eta - low) / spacing + 0.5).astype(np.intp), mode="clip")
        return (self.probability_slopes(eta) ** 2 / (self.probabilities(eta) + TINY)).sum(axis=0)

    def value_of(self, y: Array) -> Array:
        return self.scores.take(y.astype(np.intp))

    def saturated(self, y: Array) -> Array:
        """Return zero, since a category of its own for each row would have the chance one."""
        return np.zeros(len(y))

    def constant(self, y: Array, trials: Array) -> Array:
        return np.zeros(len(y))

    def start(self, y: Array) -> Array:
        """Return the middle of the thresholds, where the categories have their overall chances."""
        return np.full(len(y), np.clip(0.0, self.thresholds[0] - 1, self.thresholds[-1] + 1))

    def pull(self, y: Array) -> Array:
        return (y == len(self.thresholds)) * 1.0 - (y == 0)

    def coordinates(self) -> dict[str, Coordinates]:
        """Return the gaps. A threshold's weight in their centre is about its share of the
        information on eta, so that a change in a gap hardly moves the intercept."""
        spread = np.sqrt(1 + np.ptp(self.thresholds) ** 2 / 16 / self.noise_variance)
        chances = np.diff(self._cdf(self._edges / spread))
        weights = self._density(self.thresholds / spread) * (chances[:-1] + chances[1:]) + TINY
        weights /= weights.sum()
        return {"thresholds": Gaps(weights, float(weights @ self.thresholds))}

    def own_scores(self, y: Array, slopes: Array, local: Array) -> Array:
        """A row's two thresholds and eta may move together, so their three scores add to zero."""
        scores, count = np.zeros((len(self.thresholds) + 2) * len(y)), len(y)
        below = y.astype(np.intp) * count + np.arange(count)
        scores[below], scores[below + count] = -slopes - local[0], local[0]
        return scores.reshape(-1, count)[1:-1]

    def started(self, y: Array, weights: Array, eta: Array, variance: float) -> Start:
        """Return thresholds that are wider than the plain fit's. Those were for the whole latent
        variable, of which the predictors and the effects have since explained a part."""
        if self.held:
            return Start(self)
        explained = np.cov(eta, aweights=weights, ddof=0) + variance
        stretch = 1 / np.sqrt(max(1 - explained / self.noise_variance, _LEAST_NOISE_SHARE))
        return Start(self.with_estimates({"thresholds": stretch * self.thresholds}), float(stretch))

    @property
    def has_wide_gap(self) -> bool:
        widest = np.diff(self.thresholds).max(initial=0)
        return not self.held and widest > _WIDE_GAP * np.sqrt(self.noise_variance)

    def _averaged(self, function: Any, eta: Array, variance: Array) -> Array:
        """Return a function of eta, averaged over a normal error of this variance."""
        nodes = zip(*averaging_nodes(variance * self.sharpness**2), strict=True)
        spread = np.sqrt(variance)
        return sum((weight * function(eta + node * spread) for node, weight in nodes), np.zeros(()))

    def outcomes(self, eta: Array, variance: Array, random: Any) -> Iterator[Outcome]:
        chances = self._averaged(self.probabilities, eta, variance)
        slopes = self._averaged(self.probability_slopes, eta, variance)
        for category, (chance, slope) in enumerate(zip(chances, slopes, strict=True)):
            yield Outcome(np.full(len(eta), float(category)), chance, slope)

    def chances(self, y: Array, eta: Array, sizes: Array, scale: float) -> tuple[Array, Array]:
        below, edges = y.astype(np.intp), self._edges
        return self._cdf(edges[below] - eta), self._cdf(edges[below + 1] - eta)

    def draw(self, eta: Array, sizes: Array, scale: float, random: np.random.Generator) -> Array:
        """Simulate scores."""
        latent = eta + self._inverse(random.random(eta.shape))
        return self.scores[np.searchsorted(self.thresholds, latent)]

    def quantile(
        self, level: float, eta: Array, spread: Array, sizes: Array, dispersion: float
    ) -> Array:
        up_to = self._averaged(lambda at: self._cdf(self.thresholds[:, None] - at), eta, spread**2)
        return self.scores[(up_to < level).sum(axis=0)]

    def latent_parts(self, eta: Array, variance: Array, weights: Array) -> Array:
        return np.zeros_like(eta)

    def latent_variance(self, mean_part: float, scale: float) -> float:
        return self.noise_variance


class OrdinalLogit(Ordinal):
    """The proportional odds model, whose F is logistic."""

    link = "logit"
    noise_variance = np.pi**2 / 3
    row_kernel, grid_kernel = cumulative.logit_by_row, cumulative.logit_on_grid

    def on_grid(self, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
        arguments = self.kernel_parameters, span, rows, grid, accuracy, with_scores(out)
        if len(rows[2]) or not single_ratings_on_grid(*arguments):
            out[0][:] = 0.0
            super().on_grid(span, rows, grid, accuracy, out)

    def _cdf(self, x: Array) -> Array:
        return special.expit(x)

    def _density(self, x: Array) -> Array:
        odds = safe_exp(-np.abs(x))
        return odds / (1 + odds) ** 2

    def _inverse(self, chance: Array) -> Array:
        return special.logit(chance)


class OrdinalProbit(Ordinal):
    """The cumulative model whose F is normal."""

    link = "probit"
    sharpness = 1.7
    noise_variance = 1.0
    row_kernel, grid_kernel = cumulative.probit_by_row, cumulative.probit_on_grid

    def _cdf(self, x: Array) -> Array:
        return special.ndtr(x)

    def _density(self, x: Array) -> Array:
        return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)

    def _inverse(self, chance: Array) -> Array:
        return special.ndtri(chance)


class OrdinalCloglog(Ordinal):
    """The proportional hazards model, whose F is 1 - exp(-exp(x))."""

    link = "cloglog"
    sharpness = 1.7
    noise_variance = np.pi**2 / 6
    row_kernel, grid_kernel = cumulative.cloglog_by_row, cumulative.cloglog_on_grid

    def _cdf(self, x: Array) -> Array:
        return -np.expm1(-safe_exp(x))

    def _above(self, x: Array) -> Array:
        return np.exp(-safe_exp(x))

    def _density(self, x: Array) -> Array:
        return np.exp(x - safe_exp(x))

    def _inverse(self, chance: Array) -> Array:
        return np.log(-np.log1p(-chance))
