"""Running a fit's per-row computations on its own data or on new data, eagerly or lazily."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.arrays import predictor_frame
from crossmix.design.opening import open_source
from crossmix.design.sources import FrameSource, Source
from crossmix.design.values import WEIGHT
from crossmix.exceptions import DataError, NotAvailableError
from crossmix.results.intervals import PARTS, SCALES, Prediction, mean_of, parts_of, residual_of
from crossmix.results.prediction import Predictor, RowMap, chosen_groups
from crossmix.results.record import Details, Record
from crossmix.results.simulation import simulate_rows
from crossmix.runtime.threads import thread_pool


def needs_data(what: str, way_out: str = "Fit the model again.") -> NotAvailableError:
    return NotAvailableError(
        f"{what} needs the rows of the fit, which a saved file does not hold. {way_out}"
    )


def _then(first: Callable[[Any], Any], second: Callable[[Any], Any], frame: Any) -> Any:
    return second(first(frame))


def _weighted(mapping: RowMap, weights: Any, frame: pd.DataFrame) -> pd.DataFrame:
    parts = mapping(frame)
    if weights is not None:
        values = np.asarray(
            frame[weights].astype(float) if isinstance(weights, str) else weights, float
        )
        if values.shape not in ((), (len(parts),)) or (values < 0).any():
            raise DataError("weights must be one number for each row, and not negative.")
        with np.errstate(divide="ignore"):
            parts["noise"] = mapping.predictor.record.scale / values
    return parts


@dataclass(frozen=True)
class Rowwise:
    record: Record
    details: Details
    training: Source | None
    threads: int | None

    def _open(self, data: Any, groups: Any = None) -> Source:
        if data is None:
            if self.training is None:
                raise needs_data("This", "Pass the data to predict().")
            return self.training
        if self.record.from_arrays:
            return FrameSource(predictor_frame(self.record.design, data, groups))
        if groups is not None:
            raise TypeError("groups= is for models made from arrays. Put the groups in the data.")
        return open_source(
            data.to_frame().T.infer_objects() if isinstance(data, pd.Series) else data
        )

    def _run(self, source: Source, mapping: RowMap) -> Any:
        with thread_pool(self.threads):
            return source.select(mapping.variables.columns).per_row(mapping, mapping.empty)

    def _predictor(self, random: Any, which: str) -> tuple[Predictor, str]:
        which = {"link": "linear", "response": "mean", "average": "marginal"}.get(which, which)
        if which not in SCALES:
            raise ValueError(f"which must be one of {SCALES}, not {which!r}.")
        groups = chosen_groups(
            self.record, False if which == "marginal" and random is True else random
        )
        return Predictor(self.record, groups), which

    def predict(self, data: Any, random: Any, which: str, groups: Any = None) -> Any:
        predictor, which = self._predictor(random, which)
        averaged = which == "marginal" and self.record.family is not None
        mapping = RowMap(
            predictor, partial(mean_of, predictor, which), None, data is None, averaged
        )
        return self._run(self._open(data, groups), mapping)

    def residuals(self, kind: str) -> Any:
        predictor = self._predictor(True, "mean")[0]
        return self._run(
            self._open(None), RowMap(predictor, partial(residual_of, predictor, kind), None, True)
        )

    def get_prediction(
        self, data: Any, random: Any, which: str, weights: Any, groups: Any
    ) -> Prediction:
        predictor, which = self._predictor(random, which)
        if predictor.groups:
            predictor = Predictor(self.record, predictor.groups, self.details.loadings)
        source, family = self._open(data, groups), self.record.family
        mapping = RowMap(predictor, partial(parts_of, predictor), PARTS, data is None, True)
        if weights is None and data is not None:
            own = [
                each.column
                for (role, _), each in self.record.design.variables.expressions.items()
                if role == WEIGHT
            ]
            weights = next((name for name in own if name in source.columns), None)
        if np.ndim(weights) and source.length is None:
            raise DataError("For data read in parts, weights must be the name of a column.")
        columns = [*mapping.variables.columns, *[weights] * isinstance(weights, str)]
        source = source.select(list(dict.fromkeys(columns)))
        parts = partial(_weighted, mapping, weights)
        if isinstance(source, FrameSource):
            with thread_pool(self.threads):
                found = parts(source.frame)
            return Prediction(family, which, lambda finish: finish(found))
        return Prediction(
            family,
            which,
            lambda finish: source.per_row(partial(_then, parts, finish), finish(mapping.empty)),
        )

    def simulate(self, nsim: int | None, data: Any, random: Any, seed: Any) -> Any:
        if nsim is not None and (not isinstance(nsim, int | np.integer) or nsim < 1):
            raise ValueError(f"nsim must be a positive whole number or None, not {nsim!r}.")
        kept, every = self._predictor(random, "linear")[0], self._predictor(True, "linear")[0]
        columns = None if nsim is None else list(range(nsim))
        mapping = RowMap(every, kept.linear, columns, data is None)
        source = self._open(data).select(mapping.variables.columns)
        if not isinstance(source, FrameSource):
            raise NotAvailableError("simulate needs rows in memory. Pass some of them as data=.")
        batch, rows = mapping.code(source.frame)
        draws = simulate_rows(kept, batch, rows, nsim or 1, np.random.default_rng(seed))
        return mapping.placed(draws, source.frame.index, batch.kept)
