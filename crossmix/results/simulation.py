"""Drawing new responses from a fit."""

from typing import Any

import numpy as np

from crossmix.design.design import CodedBatch
from crossmix.design.response import code_response
from crossmix.design.values import GROUP, RESPONSE
from crossmix.design.variables import Batch
from crossmix.estimators.families import Poisson
from crossmix.results.prediction import Predictor
from crossmix.results.record import Record
from crossmix.runtime.arrays import Array, matrix_root


def simulate_rows(
    kept: Predictor, batch: Batch, rows: CodedBatch, count: int, random: np.random.Generator
) -> Array:
    """(rows, count). The known levels of the predictor's groups keep their effects."""
    record = kept.record
    if not rows.length:
        return np.empty((0, count))
    eta = np.repeat(kept.linear(rows)[:, None], count, axis=1)
    for name, covariance in record.by_group(record.covariances).items():
        labels: Any = batch.values[GROUP, name]
        columns = record.design.group_columns(rows, name) @ matrix_root(covariance)
        if name in kept.groups:
            columns *= (rows.values[GROUP, name] < 0)[:, None]
        for column in columns.T:
            eta += column[:, None] * random.normal(size=(len(labels.levels), count))[labels.codes]
    return _respond(record, eta, rows, random).astype(float)


def _respond(record: Record, eta: Array, rows: CodedBatch, random: np.random.Generator) -> Array:
    family, weights = record.family, rows.weights()
    if family is None:
        spread = np.sqrt(record.scale / (weights[:, None] if len(weights) else 1))
        return eta + spread * random.normal(size=eta.shape)
    if isinstance(family, Poisson):
        return random.poisson(family.mean(eta))
    response = rows.values.get((RESPONSE, record.design.response.code))
    trials = np.empty(0) if response is None else code_response(response)[1]
    counts = np.rint(trials).astype(np.int64)[:, None] if len(trials) else 1
    return random.binomial(counts, family.mean(eta))
