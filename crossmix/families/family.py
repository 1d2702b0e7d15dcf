"""What a family must say about its response. A family here includes its link.

Throughout, eta is the linear predictor, and a density is that of one row with a weight of one. A
binomial response y is the proportion of successes, and its trials are part of its weight.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from crossmix.design.rows import RawRows
from crossmix.families.shared.numerics import averaging_nodes
from crossmix.families.shared.own_parameters import OwnParameters
from crossmix.runtime.arrays import TINY, Array

_Self = TypeVar("_Self", bound="Family")
# A row's curvature is at least this, since the working response divides by it.
LEAST_WEIGHT = 1e-11


class Outcome(NamedTuple):
    """A response that each row may have, with its chance and that chance's slope in eta."""

    y: Array
    chance: Array
    slope: Array


class Family(OwnParameters, ABC):
    """Everything that checking a response, and using a fit of it, needs to know.

    Attributes
    ----------
    name, link : as the user writes them. Together they are the key in ``table.FAMILIES``.
    is_linear : whether least squares fits the model exactly, with no reweighting.
    has_residual_variance : whether a row's variance is the scale over its weight. Otherwise a
        weight counts copies of the row, and the scale is at most a dispersion.
    takes_trials : whether the response may be two labels, or successes and failures.
    takes_inflation : whether structural zeros may be added.
    has_latent_scale : whether the response only shows on which side of some thresholds a latent
        variable fell, so that single trials cannot show that variable's scale.
    is_ordered : whether the response is ordered categories, whose thresholds replace the intercept.
    is_discrete : whether all responses are whole numbers or categories.
    has_atoms : whether some single response has a chance above zero.
    special_cases : the names of the families that this one contains.
    """

    name: str
    link: str
    is_linear = False
    has_residual_variance = False
    takes_trials = False
    takes_inflation = False
    has_latent_scale = False
    is_ordered = False
    is_discrete = True
    has_atoms = True
    special_cases: tuple[str, ...] = ()

    def with_power(self: _Self, var_power: Any) -> _Self:
        """Return the family with this ``var_power``. By default there is none to give."""
        if var_power is not None:
            raise ValueError(f"var_power is for family='tweedie', and this is {self.name!r}.")
        return self

    def with_categories(self: _Self, scores: Array, counts: Array) -> _Self:
        """Return the family for ordered categories with these scores and numbers of rows."""
        return self

    def logits(self, columns: RawRows) -> Array:
        """Return each row's logit of a structural zero, from the inflation's raw columns."""
        return np.empty(0)

    def with_logits(self: _Self, logits: Array) -> _Self:
        """Return the family for rows that have these ``logits``. Without inflation, all rows have
        the same family."""
        return self

    def on(self: _Self, columns: RawRows) -> _Self:
        """Return the family for rows that have these raw columns of the inflation."""
        return self

    def value_of(self, y: Array) -> Array:
        """Return the responses in the units of their mean."""
        return y

    @abstractmethod
    def check_numbers(self, code: str, values: Array) -> None:
        """Raise a ``DataError`` if some of these values of the response ``code`` are impossible.
        Successes and failures come as two columns."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """Return the response's mean, which is the inverse of the link."""

    @abstractmethod
    def mean_slope(self, eta: Array) -> Array:
        """Return the derivative of the mean in eta."""

    @abstractmethod
    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Return the log density's slope in eta, and minus its second derivative."""

    @abstractmethod
    def information(self, eta: Array) -> Array:
        """Return the expected curvature in eta, which is the weight of Fisher scoring."""

    @abstractmethod
    def residuals(self, kind: str, y: Array, eta: Array, weights: Array, scale: float) -> Array:
        """Return the ``"pearson"`` or the ``"deviance"`` residuals."""

    @abstractmethod
    def chances(self, y: Array, eta: Array, sizes: Array, scale: float) -> tuple[Array, Array]:
        """Return P(response < y) and P(response <= y). ``draw`` says what the sizes are."""

    @abstractmethod
    def draw(self, eta: Array, sizes: Array, scale: float, random: np.random.Generator) -> Array:
        """Simulate responses. A row's size is its trials or, with a residual variance, its
        weight. ``eta`` has a column for each simulation, and ``sizes`` has one column."""

    @abstractmethod
    def latent_parts(self, eta: Array, variance: Array, weights: Array) -> Array:
        """Return a value for each row, whose mean is the ``mean_part`` of ``latent_variance``.

        ``eta`` is the fixed part, and ``variance`` is that of the random part.
        """

    @abstractmethod
    def latent_variance(self, mean_part: float, scale: float) -> float:
        """Return the response's own variance on the link scale, for R-squared and the ICC."""

    def averaged(self, eta: Array, variance: Array) -> tuple[Array, Array, Array]:
        """Average the mean, its slope and its square over a normal error added to eta."""
        spread, totals = np.sqrt(variance), np.zeros((3, len(eta)))
        for node, weight in zip(*averaging_nodes(variance), strict=True):
            point = eta + node * spread
            mean = self.mean(point)
            totals += weight * np.array([mean, self.mean_slope(point), mean * mean])
        return totals[0], totals[1], totals[2]


class GeneralizedFamily(Family):
    """A family that is fitted by reweighting, and so must give its likelihood too.

    Attributes
    ----------
    canonical : whether the observed curvature equals the expected one.
    is_concave : whether the observed curvature is never negative.
    least_curvature : where the slope is negative, a working weight is at least this share of its
        size. Otherwise a row far below its mean could have a boundless working response.
    sharpness : how sharply the likelihood bends in eta, beside the logit's. The nodes of an
        integral over eta lie that much closer.
    """

    canonical = True
    is_concave = True
    least_curvature = 0.0
    sharpness = 1.0

    @abstractmethod
    def row_variance(self, eta: Array) -> Array:
        """Return the response's variance."""

    @abstractmethod
    def log_density(self, y: Array, eta: Array) -> Array:
        """Return the log density, less the terms that do not depend on eta."""

    @abstractmethod
    def saturated(self, y: Array) -> Array:
        """Return the largest value that ``log_density`` takes at each y."""

    @abstractmethod
    def constant(self, y: Array, trials: Array) -> Array:
        """Return the terms that ``log_density`` leaves out."""

    @abstractmethod
    def laplace_weight(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Return the curvature that enters Laplace's determinant, and its slope in eta."""

    @abstractmethod
    def start(self, y: Array) -> Array:
        """Return a finite linear predictor near each response."""

    @abstractmethod
    def pull(self, y: Array) -> Array:
        """Return +1 or -1 where a row's likelihood rises for ever with eta or against it, and
        otherwise 0. This is how separation is recognised."""

    @abstractmethod
    def on_grid(self, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
        """Write each row's likelihood at the nodes of its level's grid to ``out``.

        Expectation propagation and quadrature use this. ``families.integrals.smoothing`` defines
        the arguments.
        """

    @abstractmethod
    def quantile(
        self, level: float, eta: Array, spread: Array, sizes: Array, dispersion: float
    ) -> Array:
        """Return a quantile of a new response, whose linear predictor is normal with this mean
        and standard deviation. For trials it is a proportion."""

    def dispersion(self, scale: float, has_trials: bool) -> float:
        """Return the number by which a fit's scale multiplies the response's own variance."""
        return scale

    def shared_variance(self, variance: Array) -> Array:
        """Return the covariance of two rows' means that a shared random intercept of this
        variance causes, over the product of their mean slopes. By default this is first order."""
        return variance

    def with_derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Return ``log_density`` and then its ``derivatives``."""
        return self.log_density(y, eta), *self.derivatives(y, eta)

    def weight_growth(self, y: Array, eta: Array) -> Array:
        """Return the slope in eta of the log of a row's weight."""
        weight, slope = self.laplace_weight(y, eta)
        return slope / np.maximum(weight, LEAST_WEIGHT)

    def outcomes(self, eta: Array, variance: Array, random: Any) -> Iterator[Outcome]:
        """Yield responses over which a sum gives expectations, when a normal error of this variance
        is added to eta. Only a family that is not an ``ExponentialFamily`` is asked."""
        raise TypeError("Two moments describe this family's rows.")

    def residuals(self, kind: str, y: Array, eta: Array, weights: Array, scale: float) -> Array:
        left = self.value_of(y) - self.mean(eta)
        if kind == "pearson":
            return left * np.sqrt(weights / np.maximum(self.row_variance(eta), TINY))
        deviance = 2 * weights * (self.saturated(y) - self.log_density(y, eta))
        return np.sign(left) * np.sqrt(np.maximum(deviance, 0.0))
