"""How finely the integrals over random effects are taken, in generalized models.

They use the trapezoid rule, whose error falls exponentially with the spacing on the smooth,
vanishing curves met here. A normal curve of standard deviation s, sampled every h, has a relative
error near exp(-2 pi^2 s^2 / h^2). A likelihood that bends within about one unit of the linear
predictor, as a run of zeros does, adds one near exp(-pi^2 / h). Gauss-Hermite nodes are used only
where the curve is nearly normal: on a skewed one they need several times as many points.
"""

from dataclasses import dataclass
from math import factorial

import numpy as np

from crossmix.families.shared.numerics import normal_nodes
from crossmix.runtime.arrays import LANES, Array
from crossmix.runtime.caching import cached_property

_HERMITE_SIZES = 1, 2, 3, 4, 5, 7  # The numbers of nodes of the Gauss-Hermite rules.
# This many of the ``normal_rules`` come first and are Gauss-Hermite rules, which suit any smooth
# curve.
HERMITE_RULES = len(_HERMITE_SIZES)
# The scratch space that is kept for one rule's nodes. No rule may have more.
MOST_RULE_NODES = 1024
# The single node's limit on the variance, times this, is about the relative error that is allowed.
ERROR_PER_LIMIT = 0.27
_LARGEST_TABULATED_VARIANCE = 128.0  # Beyond it, exp of the farthest node nears overflow.
_ONE_ROW_WIDENING = 1.5  # One row bends less sharply than many, so its nodes lie this much wider.
# A margin, in standard deviations, beyond where the normal has fallen by ``drop``.
_EXTRA_REACH = 0.5


@dataclass(frozen=True)
class IntegralAccuracy:
    """The settings that give a level's integral a relative error of about ``error``."""

    error: float
    spacing_in_deviations: float  # The widest spacing, in posterior standard deviations,
    spacing_in_predictor: float  # and in units of the linear predictor.
    drop: float  # How far the log density must have fallen from its peak at the ends.

    def settings(self, sharpness: float) -> tuple[float, float, float]:
        """Return the two spacings and the drop, for a link that is this much sharper than logit."""
        return self.spacing_in_deviations, self.spacing_in_predictor / sharpness, self.drop

    @cached_property
    def normal_rules(self) -> tuple[Array, Array, Array, Array]:
        """Quadrature rules for averaging a logistic curve over a normal, by increasing variance.

        The four arrays are the largest variance that each rule serves, where each rule starts in
        the last two, and all the rules' nodes and weights.
        """
        limits = [self._hermite_limit(size) for size in _HERMITE_SIZES]
        rules = [normal_nodes(size) for size in _HERMITE_SIZES]
        while limits[-1] < _LARGEST_TABULATED_VARIANCE:
            limits.append(2 * limits[-1])
            rules.append(self._trapezoid_rule(limits[-1]))
        starts = np.cumsum([0, *(len(nodes) for nodes, _ in rules)], dtype=np.int64)
        nodes, weights = map(np.concatenate, zip(*rules, strict=True))
        # The nodes are padded because the kernels read them eight at a time.
        return np.array(limits), starts, np.pad(nodes, (0, LANES)), weights

    def _hermite_limit(self, size: int) -> float:
        """Return the largest variance at which ``size`` Gauss-Hermite nodes are accurate enough.

        The logistic's poles at +-i pi make the error about size! (variance / pi^2)^size.
        """
        growth = factorial(size) * (2 * size / np.pi + 1) ** 2
        return np.pi**2 * (self.error / growth) ** (1 / size)

    def _trapezoid_rule(self, variance: float) -> tuple[Array, Array]:
        """Return standard normal nodes and weights that serve up to this variance.

        They reach further upward, since an unlikely response shifts the normal that way, by at most
        its variance.
        """
        predictor = _ONE_ROW_WIDENING * self.spacing_in_predictor
        spacing = (self.spacing_in_deviations**-2 + variance / predictor**2) ** -0.5
        reach = np.sqrt(2 * self.drop) + _EXTRA_REACH
        nodes = spacing * np.arange(-(reach // spacing), (reach + variance**0.5) // spacing + 1)
        weights = np.exp(-(nodes**2) / 2)
        return nodes, weights / weights.sum()


# The two accuracies on offer. The coarse one needs fewer nodes.
FINE = IntegralAccuracy(1e-8, spacing_in_deviations=0.9, spacing_in_predictor=0.6, drop=17.0)
COARSE = IntegralAccuracy(1e-4, spacing_in_deviations=1.3, spacing_in_predictor=1.1, drop=8.0)
