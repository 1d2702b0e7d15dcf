"""A generalized model as weighted least squares: the working weights and response."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crossmix.design.rows import Rows, TermLayout
from crossmix.estimators.generalized.anticipation import EffectsGuess
from crossmix.estimators.sample import EstimationSample, less_offset
from crossmix.families.family import LEAST_WEIGHT, GeneralizedFamily
from crossmix.runtime.arrays import Array, chunks, positive_inverse
from crossmix.shards.executor import Shards
from crossmix.shards.kernels.sweeps import add_product
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.solution import PredictedEffects

CHUNK = 16_384  # Rows whose temporary arrays stay in the cache.
# The most trials of a step that raises the penalized deviance. The last is taken anyway.
_HALVINGS = 30
# A step may raise the penalized deviance by this much for each row. A guess is not quite a minimum,
# and only overshoots matter.
_ALLOWED_RISE = 1e-4
_ALLOWED_BESIDES = 0.5  # It may also raise it by this much in all, however few the rows.
_ROUNDING = 1e-13  # And by this share, which matters for huge counts.
_RANK_CUTOFF = 1e-13  # Eigenvalues of a scaled covariance below this count as zero.
# The share of the old effects' squares that may lie where the new variance is zero.
_OUTSIDE = 1e-9


def prior_weights(rows: Rows) -> Array:
    """Return each row's prior weight, which is one if the rows have none."""
    return rows.weights if len(rows.weights) else np.broadcast_to(1.0, len(rows))


def fixed_part(rows: Rows, coefficients: Array) -> Array:
    """Return X beta plus the offset, from the raw columns' coefficients."""
    eta = rows.fixed.dense_product(coefficients)
    add_product(rows.fixed.index, rows.fixed.value, coefficients.ravel(), eta)
    return eta + rows.offset if len(rows.offset) else eta


@dataclass(frozen=True)
class LinearPredictor:
    """A task that returns the linear predictor of a shard which holds the lead's effects."""

    layout: TermLayout
    coefficients: Array  # (raw columns,)
    block_effects: Array | None  # None leaves the random effects out.

    @classmethod
    def of(
        cls, sample: EstimationSample, coefficients: Array, effects: PredictedEffects | None
    ) -> "LinearPredictor":
        """Return the task for coefficients in the basis, with these effects or with none."""
        block = None if effects is None else effects.block_effects[:, 0]
        return cls(sample.layout, sample.basis.columns @ coefficients, block)

    def __call__(self, shard: Shard) -> Array:
        eta = fixed_part(shard.rows, self.coefficients)
        if self.block_effects is not None:
            eta += shard.random_part(self.layout, self.block_effects)
        return eta


def linearise(
    family: GeneralizedFamily, shard: Shard, eta: Array, observed: bool
) -> tuple[Shard, float]:
    """Return the shard with the working weights and response at eta, and the deviance there.

    With g the slope of a row's log density and c minus its curvature, the weight is c times the
    prior weight, and the response is eta + g / c less the offset. c is the ``observed`` one for
    Newton's method, and otherwise the expected one, for Fisher scoring.
    """
    rows, prior = shard.rows, prior_weights(shard.rows)
    weights, response, deviance = np.empty(len(eta)), np.empty(len(eta)), 0.0
    for part in chunks(len(eta), CHUNK):
        own, point = family.on(rows.inflation[part]), eta[part]
        density, slope, curvature = own.with_derivatives(rows.y[part], point)
        if not (observed or family.canonical):
            curvature = own.information(point)
        elif family.least_curvature:
            curvature = np.maximum(curvature, -family.least_curvature * slope)
        curvature = np.maximum(curvature, LEAST_WEIGHT)
        weights[part], response[part] = curvature * prior[part], point + slope / curvature
        deviance -= 2 * float((density * prior[part]).sum())
    derived = replace(shard, weights=weights, response=less_offset(rows, response), predictor=eta)
    return derived, deviance


def _move(
    family: GeneralizedFamily,
    predictor: LinearPredictor,
    share: float,
    observed: bool,
    shard: Shard,
) -> Any:
    """Return the shard linearised at this share of the way to a new linear predictor. Also return
    its deviance, and the weighted sum of squares of the full step."""
    eta, moved = predictor(shard), 0.0
    if len(shard.predictor):
        step = eta - shard.predictor
        moved = float((step * step) @ shard.weights)
        eta = eta if share == 1 else shard.predictor + share * step
    shard, deviance = linearise(family, shard, eta, observed)
    return shard, (deviance, moved)


@dataclass(frozen=True)
class WorkingModel:
    """A state of penalized iteratively reweighted least squares."""

    problem: LeastSquaresProblem
    deviance: float
    squares: list[Array]  # For each term, the sum over its levels of u u'.
    moved: float  # The weighted root mean square of the full step in eta that led here.

    def penalized(self, precisions: list[Array]) -> float:
        """Return the deviance plus the sum of u'G^-1 u, given each term's precision G^-1."""
        return self.deviance + sum(map(np.vdot, precisions, self.squares))


def start_working(
    sample: EstimationSample, family: GeneralizedFamily, coefficients: Array
) -> WorkingModel:
    """Return Fisher's working model at these coefficients, with all effects at zero."""
    predictor = LinearPredictor.of(sample, coefficients, None)
    problem, (deviance, _) = sample.sum_up(
        sample.shards, partial(_move, family, predictor, 1, False)
    )
    zeros = [np.zeros((term.width, term.width)) for term in sample.layout.terms]
    return WorkingModel(problem, deviance, zeros, np.inf)


def advance_working(
    sample: EstimationSample,
    family: GeneralizedFamily,
    before: WorkingModel,
    guess: EffectsGuess,
    *,
    observed: bool = False,
    checked: bool = True,
) -> WorkingModel:
    """Return the working model at a guess. If ``checked``, the step to it is halved while the
    penalized deviance rises. ``observed`` is as in ``linearise``."""
    covariances, effects = guess.covariances, guess.effects
    predictor = LinearPredictor.of(sample, guess.coefficients, effects)
    squares = [each @ part @ each for each, part in zip(covariances, effects.squares, strict=True)]
    precisions = [positive_inverse(each, _RANK_CUTOFF) for each in covariances]
    baseline, allowed = (
        before.penalized(precisions),
        _ALLOWED_BESIDES + _ALLOWED_RISE * sample.layout.nobs + _ROUNDING * abs(before.deviance),
    )
    # A direction whose variance has just become zero makes the old effects infinitely unlikely.
    checked &= all(
        np.trace(old - each @ precision @ old) <= _OUTSIDE * np.trace(old)
        for old, each, precision in zip(before.squares, covariances, precisions, strict=True)
    )
    for share in 0.5 ** np.arange(_HALVINGS):
        reweigh = partial(_move, family, predictor, share, observed)
        problem, (deviance, moved) = sample.sum_up(effects.shards, reweigh)
        mixed = [
            old + share * (new - old) for old, new in zip(before.squares, squares, strict=True)
        ]
        after = WorkingModel(problem, deviance, mixed, np.sqrt(moved / before.problem.weight))
        if not checked or after.penalized(precisions) <= baseline + allowed:
            break
    return after


def _constant(shard: Shard, family: GeneralizedFamily) -> float:
    """Return a shard's total of the log likelihood's terms that do not depend on eta."""
    rows = shard.rows
    return float(
        (family.on(rows.inflation).constant(rows.y, rows.trials) * prior_weights(rows)).sum()
    )


def deviance_constant(shards: Shards, family: GeneralizedFamily) -> float:
    """Return the part of the deviance that does not depend on the linear predictor."""
    return -2 * shards.sum(_constant, family)
