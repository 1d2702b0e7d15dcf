"""The normal response of a linear model, whose variance is the scale over the row's weight."""

import numpy as np
from scipy import special

from crossmix.families.family import Family
from crossmix.runtime.arrays import Array


class Gaussian(Family):
    """The normal family with the identity link. Its derivatives are for a scale of one."""

    name = "gaussian"
    link = "identity"
    is_linear = True
    has_residual_variance = True
    is_discrete = has_atoms = False

    def check_numbers(self, code: str, values: Array) -> None:
        """Do nothing, since any number is a possible response."""

    def mean(self, eta: Array) -> Array:
        return eta

    def mean_slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return y - eta, np.ones_like(eta)

    def information(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def averaged(self, eta: Array, variance: Array) -> tuple[Array, Array, Array]:
        return eta, np.ones_like(eta), eta**2 + variance

    def residuals(self, kind: str, y: Array, eta: Array, weights: Array, scale: float) -> Array:
        return (y - eta) * np.sqrt(weights / scale)

    def chances(self, y: Array, eta: Array, sizes: Array, scale: float) -> tuple[Array, Array]:
        below = special.ndtr(self.residuals("pearson", y, eta, sizes, scale))
        return below, below

    def draw(self, eta: Array, sizes: Array, scale: float, random: np.random.Generator) -> Array:
        """Simulate responses. A row with a weight of zero has no distribution, and gets NaN."""
        spread = np.sqrt(scale / np.where(sizes > 0, sizes, np.nan))
        return eta + spread * random.normal(size=eta.shape)

    def latent_parts(self, eta: Array, variance: Array, weights: Array) -> Array:
        return 1 / weights

    def latent_variance(self, mean_part: float, scale: float) -> float:
        return scale * mean_part
