"""Drawing new responses from a fit."""

from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.design import CodedBatch
from crossmix.design.evaluation.values import GROUP
from crossmix.design.evaluation.variables import Batch
from crossmix.results.prediction.extensions import known_codes, log_variance, trait_means
from crossmix.results.prediction.predictor import Predictor
from crossmix.results.prediction.row_sizes import sizes_of
from crossmix.results.prediction.series import drawn_series
from crossmix.results.record import FitRecord
from crossmix.runtime.arrays import Array, matrix_root
from crossmix.runtime.memory import require_memory

# Memory must hold this many arrays of the result's size: the linear predictors, the noise or the
# means, the draws, and their frame.
_DRAW_COPIES = 4


def require_room(rows: int, count: int) -> None:
    """Raise if ``count`` simulations of this many rows would not fit in memory."""
    require_memory(
        8.0 * _DRAW_COPIES * max(rows, 1) * count,
        f"{count:,} simulations of {rows:,} rows",
        "Draw fewer at a time, with a different seed for each batch.",
    )


def simulate_rows(
    kept: Predictor, batch: Batch, rows: CodedBatch, count: int, random: np.random.Generator
) -> Array:
    """Return a (rows, count) array of responses drawn with the generator ``random``. The known
    levels of the groups in ``kept`` keep their predicted effects, and all other levels get new
    ones."""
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

    def new_effects(term: int) -> Array:
        """Return (rows, count) standard normal effects of a term's levels, or zero for those
        kept."""
        labels: Any = batch.values[GROUP, record.design.layout.terms[term].name]
        is_new = known_codes(record, kept.groups, rows, term) < 0
        return random.normal(size=(len(labels.levels), count))[labels.codes] * is_new[:, None]

    if record.series:
        levels: Any = batch.values[GROUP, record.design.layout.lead.name]
        drawn = drawn_series(record, levels.codes, record.design.times(rows), count, random)
        eta += drawn * (known_codes(record, kept.groups, rows, 0) < 0)[:, None]
    for traits in record.traits:
        u, v = trait_means(record, kept.groups, rows, traits)
        for k, spread in enumerate(np.sqrt(traits.variances)):
            first, second = new_effects(traits.terms[0]), spread * new_effects(traits.terms[1])
            eta += first * (v[:, k, None] + second) + u[:, k, None] * second
    logs = np.zeros((1, 1))
    if (noise := record.dispersion) is not None:
        logs = log_variance(record, kept.groups, rows)[0][:, None]
        for term, variance in zip(noise.terms, noise.variances, strict=True):
            logs = logs + np.sqrt(variance) * new_effects(term)
    return _respond(record, eta, rows, np.exp(logs), random)


def _respond(
    record: FitRecord, eta: Array, rows: CodedBatch, noise: Array, random: np.random.Generator
) -> Array:
    """Draw a response for each linear predictor, with the residual variance times ``noise``. A row
    whose predictor or size is unknown gives NaN, and is set to zero in ``eta``, in place."""
    sizes, family = (
        sizes_of(record.design, rows),
        record.family.on(record.design.inflation_rows(rows)),
    )
    unknown = np.isnan(eta[:, 0] + sizes)
    eta[unknown], sizes = 0.0, np.where(unknown, 1.0, sizes)[:, None]
    draws = family.draw(eta, sizes / noise, record.scale, random)
    draws[unknown] = np.nan
    return draws


def as_labels(record: FitRecord, draws: Any) -> Any:
    """Return a Series or frame of simulated scores as ordered labels, if the response has labels
    that are not their own scores. Otherwise return it as it is."""
    levels, scores = record.design.response.levels, record.family.parameters.get("scores")
    if levels is None or scores is None or levels.tolist() == scores.tolist():
        return draws

    def labelled(column: pd.Series) -> pd.Series:
        codes = pd.Index(scores).get_indexer(column)
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True), column.index)

    return labelled(draws) if isinstance(draws, pd.Series) else draws.apply(labelled)
