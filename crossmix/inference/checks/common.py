"""What all the checks are given, and what they give back."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from crossmix.runtime.arrays import TINY, Array
from crossmix.runtime.caching import cached_property
from crossmix.shards.shard import Shard

SLOPE, INTERACTION, CORRELATED = "random slope", "interaction", "correlated effects"
UNEQUAL, OVERDISPERSION, ZEROS = "unequal variance", "overdispersion", "excess zeros"

_LEAST_RATIO = 0.01  # A variance is never said to fall below this share of the stated one.


class Impact(NamedTuple):
    """What a fault does to the coefficient that it affects the most."""

    coefficient: int = -1  # Its position among those that are watched.
    se_ratio: float = np.nan  # Its right standard error, over the stated one.
    shift: float = np.nan  # How far it would move, in standard errors.

    @classmethod
    def of_variances(cls, ratios: Array) -> "Impact":
        """Return the impact, given each coefficient's right variance over its stated one. There may
        be several lines of such ratios."""
        ratios = np.maximum(np.atleast_2d(ratios), _LEAST_RATIO)
        if not ratios.size:
            return cls()
        line, worst = np.unravel_index(np.abs(np.log(ratios)).argmax(), ratios.shape)
        return cls(int(worst), float(np.sqrt(ratios[line, worst])))


@dataclass(frozen=True)
class Finding:
    """The result of one test."""

    check: str
    variables: tuple[str, ...]  # The code of the predictors that it is about, if any.
    terms: tuple[int, ...]  # The places in the layout of the factors that it is about, if any.
    statistic: float
    pvalue: float
    impact: Impact = Impact()
    is_partly_aliased: bool = False  # Whether the fixed part spans some of the repair's columns.


def copies_of(shard: Shard, are_precisions: bool) -> Array:
    """Return how many rows each one counts as. In a generalized model that is its weight, without
    the trials. A linear model's weights ``are_precisions``, and no row is a copy."""
    rows = shard.rows
    if are_precisions or not len(rows.weights):
        return np.ones(len(rows))
    return np.maximum(rows.weights / rows.trials if len(rows.trials) else rows.weights, 1.0)


@dataclass(frozen=True)
class RowView:
    """A shard's residuals, in units in which the scale is one."""

    # (rows, 1 + simulations): the data's scores, then those of responses drawn from the model
    scores: Array
    weights: Array  # (rows,) of the least squares problem
    leverages: Array  # (rows,) estimated from the simulations
    copies: Array  # (rows,)

    @cached_property
    def moments(self) -> Array:
        """As (5, rows): each squared score and its variance under the model, the squares of both,
        and a one. A row with several copies has the sum over them."""
        squares = self.scores[:, 0] ** 2 / self.copies
        variances = self.weights * (1 - self.leverages)
        fourths = squares**2 / self.copies, variances**2 / self.copies
        return np.array([squares, variances, *fourths, self.copies])

    @cached_property
    def sizes(self) -> Array:
        """As (4, rows): one less the leverage, times the absolute studentized residual to the
        powers zero, one, two and four."""
        left = 1 - self.leverages
        squares = self.scores[:, 0] ** 2 / (self.weights * left + TINY)
        return left * np.array([np.ones(len(left)), np.sqrt(squares), squares, squares**2])


class Check(Protocol):
    """One test, in four stages. The last two run only if it was significant.

    An *influence* is the change in a coefficient for a unit change in a row's response, over that
    coefficient's standard error. ``of_model`` has the Gram matrices of the model's own variances,
    for the same columns: see ``missing_terms``.
    """

    def sums(self, shard: Shard, view: RowView) -> Any:
        """Return a shard's part of what ``test`` needs."""

    def test(self, sums: Any, of_model: Array) -> tuple[Finding, Any] | None:
        """Return the finding and an estimate of the fault, or None if the data allow no test."""

    def influence_sums(self, shard: Shard, influences: Array, copies: Array, fault: Any) -> Any:
        """Return a shard's part of what ``impact`` needs, from its rows' influences."""

    def impact(self, sums: Any, fault: Any, of_model: Array) -> Impact:
        """Return what the fault does to the coefficients."""
