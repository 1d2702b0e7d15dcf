"""Stepping from the present sites towards the new ones that they call for.

A shard's *trail* holds its latest steps. The *mismatch* of a step is the root mean square change
that it proposes. Where mismatches fall slowly, the trail's steps are mixed so that their changes
cancel (Anderson, 1965).
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crossmix.estimators.generalized.levels.cavities import level_grams
from crossmix.estimators.generalized.propagation.sites import SiteUpdate
from crossmix.runtime.arrays import TINY, Array
from crossmix.runtime.jit import kernel, u
from crossmix.runtime.reduce import total
from crossmix.shards import per_level
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard

_RIDGE = 1e-6  # This keeps the mixture defined when the steps' changes are nearly parallel.
# A mixed weight goes beyond the latest step's old and new weights by at most this ratio.
_WEIGHT_OVERSHOOT = 3.0
# A negative excess may take away at most this share of the variance that a level's rows leave, so
# that the rest stays positive.
_MOST_SHARPENING = 0.9


@dataclass(frozen=True)
class SiteProposal:
    """Shards whose trails end in a step that has not been taken yet."""

    shards: Shards
    products: Array  # (steps, steps): the mean products of the trail's changes
    sums: tuple[Any, ...]  # For the gradient: see ``SiteUpdate.renew``.

    @property
    def mismatch(self) -> float:
        """The root mean square change that the latest step proposes."""
        return float(np.sqrt(self.products[-1, -1]))

    @property
    def mixture(self) -> Array:
        """The shares of the trail's steps, adding to one, whose changes cancel best."""
        sizes = np.sqrt(np.diag(self.products))
        scaled = self.products / sizes / sizes[:, None] + _RIDGE * np.eye(len(sizes))
        shares = np.linalg.solve(scaled, 1 / sizes) / sizes
        return shares / shares.sum()


def propose(shards: Shards, update: SiteUpdate, with_trail: bool) -> SiteProposal | None:
    """Return new sites for all rows, or None if the fit is too wild for its levels to be
    integrated. Earlier steps stay in the trail only ``with_trail``."""
    shards, (products, importance, sums) = shards.derive(_propose, update, with_trail)
    if any(each is None for each in sums) or not np.isfinite(products).all():
        return None
    return SiteProposal(shards, products / importance + TINY, total(sums))


def _propose(shard: Shard, update: SiteUpdate, with_trail: bool) -> tuple[Shard, Any]:
    """Return the shard with its new sites at the end of its trail. Also return the two results of
    ``_changes``, and a list with its sums for the gradient, or with None if it failed."""
    with np.errstate(all="ignore"):  # The caller refuses what is not finite.
        shard, sums = update.renew(shard if with_trail else replace(shard, trail=()))
        return shard, (0.0, 0.0, [None]) if sums is None else (*_changes(shard), [sums])


def _changes(shard: Shard) -> tuple[Array, float]:
    """Return the inner products of the trail's changes, and the total of the rows' importance.

    A change is that in a row's weight and in its score, both relative to the weight. A row's
    importance is w / (1 + w), so that a few large counts do not hide the rest.
    """
    latest = tuple(sites.weights for sites in shard.trail[-1])
    changes, importance = np.empty((len(shard.trail), 2, len(shard.rows))), 0.0
    for (old, new), out in zip(shard.trail, changes, strict=True):
        importance = _fill_changes(old[:2], new[:2], latest, shard.predictor, out)
    lines = changes.reshape(len(changes), -1)
    return lines @ lines.T, importance


@kernel
def _fill_changes(old: Any, new: Any, latest: Any, eta: Array, out: Array) -> float:
    """Write one step's changes to ``out``, and return the total importance. ``old`` and ``new``
    hold weights and responses, and ``latest`` the old and new weights of the latest step."""
    importance = 0.0
    for row in range(u(len(eta))):
        typical = (latest[0][row] + latest[1][row]) / 2
        scaling = 1 / math.sqrt(typical * (1 + typical))
        scores = old[0][row] * (old[1][row] - eta[row]), new[0][row] * (new[1][row] - eta[row])
        out[0, row] = (new[0][row] - old[0][row]) * scaling
        out[1, row] = (scores[1] - scores[0]) * scaling
        importance += (typical * scaling) ** 2
    return importance


def take_step(mixture: Array, share: float, memory: int, shard: Shard) -> tuple[Shard, int]:
    """Return a shard whose sites mix its trail's latest steps, each taken by this share of its
    length. ``memory`` steps stay in the trail. The zero is the total that ``sum_up`` expects."""
    trail, kept = shard.trail[-len(mixture) :], shard.trail[-memory:] if memory else ()
    bare = Shard(shard.first, shard.starts, shard.rows, trail=kept)
    if len(mixture) == 1 and share == 1:
        return replace(bare, **trail[0][1]._asdict()), 0
    (weights, scores), excess = np.zeros((2, len(shard.rows))), np.zeros_like(trail[0][0].excess)
    for amount, step in zip(mixture, trail, strict=True):
        for part, sites in zip((amount * (1 - share), amount * share), step, strict=True):
            weights += part * sites.weights
            scores += part * sites.weights * (sites.response - shard.predictor)
            excess += part * sites.excess
    ends = [sites.weights for sites in trail[-1]]
    least, most = np.minimum(*ends) / _WEIGHT_OVERSHOOT, np.maximum(*ends) * _WEIGHT_OVERSHOOT
    weights = np.clip(weights, least, most)
    columns = shard.rows.lead_value if len(shard.rows.lead_value) else np.ones((len(weights), 1))
    relative = per_level.times(level_grams(shard, weights, columns), excess)
    values = relative[:, 0] if shard.width == 1 else np.linalg.eigvals(relative).real
    excess /= np.maximum(-values.min(axis=1) / _MOST_SHARPENING, 1)[:, None, None]
    response = shard.predictor + scores / weights
    return replace(bare, weights=weights, response=response, excess=excess), 0
