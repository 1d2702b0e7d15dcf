"""The mode of the effects in a generalized model with a series, by Newton's method."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from crossmix.estimators.generalized.laplace import ROUNDING_MOVE
from crossmix.estimators.generalized.working import fixed_part, linearise
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.series.fitting import solved
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import Array
from crossmix.shards.executor import Shards
from crossmix.solvers.series.cells import Process, SeriesShard

START_TOL = 0.03  # The joint mode from which a fit starts need only be rough.
_STEPS = 200  # The most Newton steps, so that the search always ends.
_HALVINGS = 30  # The most trials of a step. The last is taken anyway.
_ALLOWED_RISE = 1e-9  # A step may raise the penalized deviance by this share, for rounding.


class Mode(NamedTuple):
    """Shards that are linearised at a mode. Their ``trail`` has the random part and its scores."""

    shards: Shards
    penalized: float  # Minus twice the log densities, plus u'G^-1 u over all effects u.
    coefficients: Array


def _move(shard: SeriesShard, family: GeneralizedFamily, raw: Array, share: float) -> Any:
    """Return the shard linearised at this share of the way to its fitted values. Also return its
    penalized deviance, the full step's weighted sum of squares, and the weights' total. The penalty
    is the product of the random part and its scores, which both move in proportion."""
    goal = fixed_part(shard.rows, raw) + shard.random, shard.random, shard.row_scores
    here = shard.predictor, *(shard.trail or (0.0, 0.0))
    eta, random, scores = (old + share * (new - old) for old, new in zip(here, goal, strict=True))
    with np.errstate(all="ignore"):  # A step that overflows is halved.
        moved, deviance = linearise(family, shard, eta, observed=True)
    sizes = np.abs(shard.weights)
    totals = deviance + random @ scores, (goal[0] - here[0]) ** 2 @ sizes, sizes.sum()
    return replace(moved, trail=(random, scores)), np.array(totals)


def find_mode(
    sample: EstimationSample,
    start: Mode,
    family: GeneralizedFamily,
    model: tuple[list[Array], Process],
    tol: float,
    coefficients: Array | None = None,
) -> Mode:
    """Return the mode at these coefficients, or without them the joint mode. The first step must
    improve on the start's penalized deviance, which is infinite if that was for another model."""
    found, moved = start, np.inf
    for step in range(_STEPS):
        solution = solved(sample, found.shards, *model)
        beta = solution.rest.coefficients if coefficients is None else coefficients
        fitted, raw = solution.effects_at(beta)[0].shards, sample.basis.columns @ beta
        for share in 0.5 ** np.arange(_HALVINGS):
            shards, (penalized, squares, weight) = fitted.derive(_move, family, raw, share)
            if penalized < found.penalized + _ALLOWED_RISE * (abs(found.penalized) + 1):
                break
        found = Mode(shards, float(penalized), beta)
        # The first step had the weights of the last family.
        last, moved = moved, np.sqrt(squares / weight) if step else np.inf
        if moved < tol or last <= moved < ROUNDING_MOVE:
            break
    return found
