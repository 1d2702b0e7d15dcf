"""A model's rows, with the sums and the choices that all its fits share."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from crossmix.design.coding import Coding
from crossmix.design.rows import RESPONSE_COLUMN, Rows, TermLayout
from crossmix.estimators.basis import find_basis
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array, padded
from crossmix.runtime.caching import cached_property
from crossmix.runtime.memory import require_memory
from crossmix.shards import lead_sums
from crossmix.shards.crossing import find_crossing
from crossmix.shards.executor import LocalShards, Shards
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem, raw_gram, sum_up
from crossmix.solvers.choice import SolverChoice

# The memory check allows for this many copies of the block's sums: conjugate gradients' vectors,
# and the shards' parts of a sweep.
_BLOCK_COPIES = 12
# A residual sum of squares is only rounding error if it is within these shares of the sums of
# squares of the response and of the shifted response.
_ROUNDING_OF_RESPONSE, _ROUNDING_OF_SHIFTED = 1e-28, 1e-12


def less_offset(rows: Rows, values: Array) -> Array:
    """Return the values minus the rows' offset, if there is one."""
    return values - rows.offset if len(rows.offset) else values


def _prior_gram(shard: Shard, width: int) -> Array:
    """Return the raw columns' cross-products on a shard, under the prior weights."""
    rows = shard.rows
    return raw_gram(replace(shard, weights=rows.weights, response=less_offset(rows, rows.y)), width)


def _residual(fitted: Array, shard: Shard) -> tuple[Shard, float]:
    """Return the shard with the response that the offset and the raw columns' coefficients
    ``fitted`` leave, and the sum of the logs of its prior weights."""
    rows = shard.rows
    response = less_offset(rows, rows.y) - rows.fixed @ fitted
    log_weights = float(np.log(rows.weights).sum())
    return replace(shard, weights=rows.weights, response=response), log_weights


class EstimationSample:
    """A model's rows, with what all its fits share: the basis and its size ``p``, the crossing, and
    the choice of solver. The sums in ``linear`` are computed on first use, and kept."""

    def __init__(self, shards: Shards, layout: TermLayout, coding: Coding) -> None:
        self.shards, self.layout = shards, layout
        effects = layout.lead.levels * layout.lead.width * isinstance(shards, LocalShards)
        lead = lead_sums.stored_numbers(effects, layout.raw_width, coding.dense_width, layout.nobs)
        require_memory(
            8.0 * (lead + padded(layout.raw_width) * _BLOCK_COPIES * layout.block_size),
            f"The sums of {len(coding.names):,} fixed columns for every level",
            "Make a factor with many levels a random term, as in (1|factor).",
        )
        self._gram = shards.sum(_prior_gram, layout.raw_width)
        self.basis = find_basis(self._gram, coding)
        self.p = len(self.basis.kept)
        if self.p >= layout.nobs:
            raise DataError(
                f"There are {self.p:,} coefficients for {layout.nobs:,} rows, which leaves nothing "
                "to estimate a variance from. Remove predictors."
            )
        self.crossing = find_crossing(shards, layout)
        self.choice = SolverChoice(shards, layout, self.crossing)

    def with_response(self, shards: Shards) -> "EstimationSample":
        """Return the sample of the same rows with another response. It shares all that depends on
        the design alone."""
        changed = copy(self)
        vars(changed).pop("_linear", None)
        changed.shards, changed._gram = shards, shards.sum(_prior_gram, self.layout.raw_width)
        return changed

    def with_problem(self, problem: LeastSquaresProblem, log_weights: float) -> "EstimationSample":
        """Return the sample with this problem as its ``linear``, and this ``log_weights``."""
        changed = copy(self)
        vars(changed)["_linear"] = problem, log_weights
        return changed

    @property
    def shift(self) -> Array:
        """These are rough OLS coefficients. A linear model is fitted to what they leave, the
        *shifted* response, which has the digits that y's own cross-products would lose."""
        return self._gram[RESPONSE_COLUMN] @ self.basis.columns

    @cached_property
    def _linear(self) -> tuple[LeastSquaresProblem, float]:
        """The pair of ``linear`` and ``log_weights``, from one pass over the rows."""
        return self.sum_up(self.shards, partial(_residual, self.basis.columns @ self.shift))

    @property
    def linear(self) -> LeastSquaresProblem:
        """The sums under the prior weights, for the shifted response."""
        return self._linear[0]

    @property
    def log_weights(self) -> float:
        """The sum of the logs of the prior weights."""
        return self._linear[1]

    def sum_up(self, shards: Shards, reweigh: Any) -> tuple[LeastSquaresProblem, Any]:
        """Return the least squares problem in the basis, after the task ``reweigh`` has given each
        shard its weights and response. Also return the total of that task's second result."""
        return sum_up(shards, self.layout, self.basis.with_response, reweigh)

    def require_residual(self) -> None:
        """Raise a ``DataError`` if the fixed effects and the offset fit the response exactly."""
        gram = self.linear.gram
        left = gram[-1, -1] - gram[-1, :-1] @ gram[-1, :-1]
        if (
            left
            <= _ROUNDING_OF_RESPONSE * self._gram[RESPONSE_COLUMN, RESPONSE_COLUMN]
            + _ROUNDING_OF_SHIFTED * gram[-1, -1]
        ):
            raise DataError(
                "The fixed effects and offsets fit the response exactly, so no variance is left "
                "to estimate. Check whether a predictor was computed from the response."
            )
