"""Each row's residual, of any kind."""

import zlib

import numpy as np
from scipy import special

from crossmix.design.design import CodedBatch
from crossmix.design.evaluation.values import GROUP, RESPONSE
from crossmix.design.response import code_response
from crossmix.results.prediction.extensions import log_variance
from crossmix.results.prediction.predictor import Predictor
from crossmix.results.prediction.row_sizes import sizes_of
from crossmix.runtime.arrays import TINY, Array

_SURE = 2.0**-53  # No chance is nearer to one than this, so a quantile residual is at most 8.2.


def residual_of(predictor: Predictor, kind: str, rows: CodedBatch) -> Array:
    """Return each row's ``"response"``, ``"pearson"``, ``"deviance"`` or ``"quantile"``
    residual."""
    record, design, eta = predictor.record, predictor.record.design, predictor.linear(rows)
    family = record.family.on(design.inflation_rows(rows))
    y, trials = code_response(rows.values[RESPONSE, design.response.code])
    if kind == "response":
        return family.value_of(y) - family.mean(eta)
    if kind == "quantile" and not family.is_linear:
        below, up_to = family.chances(y, eta, sizes_of(design, rows), record.scale)
        chances = below + _uniforms(y, rows) * (up_to - below)
        return special.ndtri(np.clip(chances, TINY, 1 - _SURE))
    weights = np.prod([each for each in (rows.weights(), trials) if len(each)], axis=0)
    if record.dispersion is not None:
        mean, variance = log_variance(record, predictor.groups, rows)
        weights = weights * np.exp(variance / 2 - mean)
    return family.residuals(kind, y, eta, weights, record.scale)


def _uniforms(y: Array, rows: CodedBatch) -> Array:
    """Return a uniform draw for each row. The rows themselves are the seed, so the draws are the
    same on every call and in every process, and differ from one part of the data to the next."""
    seeds = (zlib.crc32(each.tobytes()) for each in (y, *rows.of(GROUP).values()))
    return np.random.default_rng(list(seeds)).random(len(y))
