"""Counts with extra zeros. A row is a *structural* zero with a chance whose logit is a regression
of its own, and otherwise a Poisson or negative binomial count.

The likelihood of a zero is not concave in eta: it flattens out once the count could not be zero.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np
from scipy import special

from crossmix.design.rows import RawRows
from crossmix.families.family import Family, GeneralizedFamily, Outcome
from crossmix.families.negative_binomial import NegativeBinomial
from crossmix.families.shared.coordinates import Combinations, Coordinates
from crossmix.families.shared.numerics import normal_nodes, safe_exp
from crossmix.families.shared.own_parameters import Start
from crossmix.runtime.arrays import TINY, Array

# The likelihood counts this small part of a row as a structural zero, and as much as none. Where
# the data call for no inflation, the maximum is then at a chance that is all but zero, and not at
# a logit of minus infinity.
_PSEUDO_ROWS = 1e-5
_START_RANGE = 0.05, 0.5  # The least and the greatest chance of a structural zero at the start.
_LARGEST_LOGIT = 1e4  # The search stops when the root mean square of the logits passes this.
_REVERSED_LOGIT = 2.0  # In another start, the logits have minus this mean, and this spread.
_START_ROUNDS, _START_NODES = 5, 7  # The start need only be rough.
# ``outcomes`` draws about this many responses for a call's rows, within these limits for each.
_DRAWS, _DRAWS_A_ROW = 400_000, (4, 400)


class _Poisson(NegativeBinomial):
    """The negative binomial at an alpha of zero, whose kernel can mix in structural zeros."""

    name = "poisson"
    parameters: Mapping[str, Any] = {}
    estimated = special_cases = ()
    alpha = 0.0
    boundary = None

    def coordinates(self) -> dict[str, Coordinates]:
        return {}

    def started(self, y: Array, weights: Array, eta: Array, variance: float) -> Start:
        return Start(self)


class Inflated(GeneralizedFamily):
    """A family of counts with structural zeros. Its methods that take rows need ``on`` or
    ``with_logits`` first.

    Attributes
    ----------
    counts : the family of the rows that are not structural zeros.
    to_raw : the matrix that takes the inflation's coefficients to those of its raw columns.
    """

    link = "log"
    canonical = False
    is_concave = False
    local_count = 2
    least_curvature = 0.1
    when_flat = (
        "The chance of a structural zero goes to zero or one, on all rows or some, so some of the "
        "inflation's coefficients have no finite estimate. The others are not affected. Simplify "
        "inflation=, or leave it out."
    )

    def __init__(self, counts: Family, to_raw: Array) -> None:
        self.counts = counts if isinstance(counts, NegativeBinomial) else _Poisson()
        self.name, self.special_cases = self.counts.name, self.counts.special_cases
        self.estimated, self.to_raw = (*self.counts.estimated, "inflation_params"), to_raw
        self.parameters = {**counts.parameters, "inflation_params": np.zeros(to_raw.shape[1])}
        self._logits = self._odds = np.empty(0)
        self._columns: RawRows | None = None
        # From ``with_basis``: the search's coordinates, the constant, and a row's pseudo-count.
        self._search, self._constant, self._pseudo = np.eye(0), np.empty(0), 0.0

    def with_parameters(self, values: Mapping[str, Any]) -> "Inflated":
        changed = super().with_parameters(values)
        own = {name: value for name, value in values.items() if name in self.counts.parameters}
        changed.counts = self.counts.with_parameters(own)
        return changed

    def holding(self, values: Mapping[str, Any]) -> "Inflated":
        changed = super().holding(values)
        changed.counts.held = tuple(name for name in changed.held if name in self.counts.estimated)
        return changed

    def with_basis(self, search: Array, constant: Array, weight: float) -> "Inflated":
        """Return a copy that is ready for a fit. ``search`` takes coefficients of orthogonal
        columns with a mean square of one to the user's, ``constant`` has the user's coefficients
        that come nearest to a constant of one, and ``weight`` is the total of the rows' weights."""
        changed = self.with_estimates(
            {"inflation_params": special.logit(_START_RANGE[0]) * constant}
        )
        changed._search, changed._constant = search, constant
        changed._pseudo = 0.0 if "inflation_params" in self.held else _PSEUDO_ROWS / weight
        return changed

    def logits(self, columns: RawRows) -> Array:
        return columns @ (self.to_raw @ self.parameters["inflation_params"])

    def with_logits(self, logits: Array) -> "Inflated":
        changed = copy(self)
        changed._logits, changed._odds, changed._columns = logits, safe_exp(logits), None
        return changed

    def on(self, columns: RawRows) -> "Inflated":
        changed = self.with_logits(self.logits(columns))
        changed._columns = columns
        return changed

    @property
    def structural(self) -> Array:
        """Each row's chance of being a structural zero."""
        return self._odds / (1 + self._odds)

    @property
    def _counted(self) -> Array:
        """Each row's chance of being a count."""
        return 1 / (1 + self._odds)

    def check_numbers(self, code: str, values: Array) -> None:
        self.counts.check_numbers(code, values)

    def mean(self, eta: Array) -> Array:
        return self._counted * self.counts.mean(eta)

    mean_slope = mean

    def averaged(self, eta: Array, variance: Array) -> tuple[Array, Array, Array]:
        mean, _, square = self.counts.averaged(eta, variance)
        return self._counted * mean, self._counted * mean, self._counted**2 * square

    def shared_variance(self, variance: Array) -> Array:
        return self.counts.shared_variance(variance)

    def row_variance(self, eta: Array) -> Array:
        mean = self.counts.mean(eta)
        return self._counted * (self.counts.variance(mean) + self.structural * mean**2)

    def _mixed(self, y: Array, value: Array) -> tuple[Array, Array]:
        """Return ``log_density``, and the chance that each row is a count, given its response and
        the counts' own log density."""
        zeros, mixed, shares = np.flatnonzero(y == 0), value.copy(), np.ones(len(y))
        counted = safe_exp(value[zeros])
        whole = self._odds[zeros] + counted
        mixed[zeros], shares[zeros] = np.log(whole), counted / whole
        return mixed, shares

    def with_derivatives(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        value, slope, curvature = self.counts.with_derivatives(y, eta)
        mixed, share = self._mixed(y, value)
        return mixed, share * slope, share * curvature - (share * slope) * ((1 - share) * slope)

    def log_density(self, y: Array, eta: Array) -> Array:
        return self.with_derivatives(y, eta)[0]

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self.with_derivatives(y, eta)[1:]

    def laplace_weight(self, y: Array, eta: Array) -> tuple[Array, Array]:
        value, g, c = self.counts.with_derivatives(y, eta)
        share = self._mixed(y, value)[1]
        rise = share * (1 - share) * g  # That of the share.
        slope = share * self.counts.laplace_weight(y, eta)[1] + 3 * rise * c
        return share * c - rise * g, slope - rise * (1 - 2 * share) * g * g

    def weight_growth(self, y: Array, eta: Array) -> Array:
        return self.counts.weight_growth(y, eta)

    def information(self, eta: Array) -> Array:
        value, slope, _ = self.counts.with_derivatives(np.zeros(len(eta)), eta)
        counted = safe_exp(value)
        hidden = counted / (self._odds + counted) * slope * slope * self._odds
        return self._counted * (self.counts.information(eta) - hidden)

    def saturated(self, y: Array) -> Array:
        return self._mixed(y, self.counts.saturated(y))[0]

    def constant(self, y: Array, trials: Array) -> Array:
        # A zero's density is made from the odds, which are capped, and so must its constant be.
        counted = special.log_expit(-self._logits)
        pseudo = self._pseudo * (2 * counted + self._logits)
        counted = np.where(y == 0, -np.log1p(self._odds), counted)
        return self.counts.constant(y, trials) + counted + pseudo

    def start(self, y: Array) -> Array:
        return self.counts.start(y)

    def pull(self, y: Array) -> Array:
        return self.counts.pull(y)

    def on_grid(self, span: Any, rows: Any, grid: Any, accuracy: Any, out: Any) -> None:
        self.counts.inflated_on_grid(self._odds, span, rows, grid, accuracy, out)

    def coordinates(self) -> dict[str, Coordinates]:
        return {**self.counts.coordinates(), "inflation_params": Combinations(self._search)}

    def local_scores(self, y: Array, eta: Array) -> tuple[Array, Array]:
        slope, (score,) = self.counts.local_scores(y, eta)
        share = self._mixed(y, self.counts.log_density(y, eta))[1]
        return share * slope, np.array([share * score, 1 - share])

    def _logit_scores(self, local: Array) -> tuple[Array, Array]:
        """Return each row's score for its logit, and the (coefficients, rows) model matrix."""
        assert self._columns is not None
        structural = self.structural
        scores = local[1] - structural + self._pseudo * (1 - 2 * structural)
        return scores, (self._columns @ self.to_raw).T

    def own_scores(self, y: Array, slopes: Array, local: Array) -> Array:
        scores, columns = self._logit_scores(local)
        of_counts = [self.counts.own_scores(y, slopes, local)] if self.counts.estimated else []
        return np.vstack([*of_counts, scores * columns])

    def own_bend(self, local: Array, weights: Array) -> Array:
        """Minus a row's second derivative in its logit is its score's square, less (1 - 2 chance)
        times its score."""
        (scores, columns), structural = self._logit_scores(local), self.structural
        bends = self._pseudo - (1 - 2 * structural) * scores
        return np.pad(columns * (weights * bends) @ columns.T, (len(self.counts.estimated), 0))

    def started(self, y: Array, weights: Array, eta: Array, variance: float) -> Start:
        """Return the start at which the zeros have their expected number."""
        shares, chance, zeros = weights / weights.sum(), _START_RANGE[0], np.zeros(len(y))
        is_held, counts, logs = "inflation_params" in self.held, self.counts, eta
        log_means = np.log(self.mean(eta) * (shares @ y + TINY) / (shares @ self.mean(eta)))
        for _ in range(_START_ROUNDS):
            structural = self.structural if is_held else chance
            logs = log_means - np.log1p(-structural)
            counts = self.counts.started(
                y, weights, logs, variance + np.log1p(-np.mean(structural))
            ).family
            expected = sum(
                weight
                * shares
                @ np.exp(counts.log_density(zeros, logs - variance / 2 + node * np.sqrt(variance)))
                for node, weight in zip(*normal_nodes(_START_NODES), strict=True)
            )
            chance = np.clip((shares @ (y == 0) - expected) / (1 - expected + TINY), *_START_RANGE)
        start = {**counts.parameters, "inflation_params": special.logit(chance) * self._constant}
        family = self.with_logits(np.empty(0)).with_estimates(start)
        family.counts = counts
        return Start(family)

    def other_starts(self) -> list[Array]:
        """Return a start with the inflation's slopes reversed. Zeros that grow commoner along a
        predictor may come from a falling mean or from a rising inflation, and each can be a
        maximum."""
        given = np.column_stack([self.parameters["inflation_params"], self._constant])
        logits, constant = np.linalg.solve(self._search, given).T
        slopes = logits - constant * (constant @ logits) / (constant @ constant + TINY)
        if "inflation_params" in self.held or len(logits) == 1 or not slopes.any():
            return []
        start = self._search @ (-constant - slopes / np.linalg.norm(slopes)) * _REVERSED_LOGIT
        return [self.with_parameters({"inflation_params": start}).own_values]

    @property
    def runaway(self) -> str | None:
        logits = np.linalg.solve(self._search, self.parameters["inflation_params"])
        if np.linalg.norm(logits) > _LARGEST_LOGIT and "inflation_params" not in self.held:
            return (
                "the inflation's coefficients keep growing, as when a predictor marks off some "
                "rows that are all zero. Simplify inflation="
            )
        return self.counts.runaway

    @property
    def boundary(self) -> str | None:
        return self.counts.boundary

    def outcomes(self, eta: Array, variance: Array, random: Any) -> Iterator[Outcome]:
        """Yield random draws. By Stein's identity, a draw times its error over the variance is
        unbiased for the slope. Errors come in opposite pairs, which cancels most of their noise."""
        count, spread = int(np.clip(_DRAWS // len(eta), *_DRAWS_A_ROW)) // 2 * 2, np.sqrt(variance)
        for _ in range(count // 2):
            errors = random.normal(size=len(eta))
            for own in errors, -errors:
                y = self.draw((eta + own * spread)[:, None], np.ones(1), 1.0, random)[:, 0]
                yield Outcome(
                    y,
                    np.full(len(y), 1 / count),
                    own / (count * np.where(spread > 0, spread, np.inf)),
                )

    def chances(self, y: Array, eta: Array, sizes: Array, scale: float) -> tuple[Array, Array]:
        below, up_to = self.counts.chances(y, eta, sizes, scale)
        return (
            y > 0
        ) * self.structural + self._counted * below, self.structural + self._counted * up_to

    def draw(self, eta: Array, sizes: Array, scale: float, random: np.random.Generator) -> Array:
        counts = self.counts.draw(eta, sizes, scale, random)
        return counts * (random.random(eta.shape) >= self.structural[:, None])

    def quantile(
        self, level: float, eta: Array, spread: Array, sizes: Array, dispersion: float
    ) -> Array:
        levels = (level - self.structural) / (self._counted + TINY)
        return np.where(
            levels > 0, self.counts.quantile(levels, eta, spread, sizes, dispersion), 0.0
        )

    def latent_parts(self, eta: Array, variance: Array, weights: Array) -> Array:
        return np.zeros_like(eta)

    def latent_variance(self, mean_part: float, scale: float) -> float:
        """Return NaN, since a structural zero has no place on the link scale."""
        return np.nan
