"""Running a fit's per-row computations on its own data or on new data, eagerly or lazily."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.arrays import new_offsets, predictor_frame
from crossmix.design.design import CodedBatch
from crossmix.exceptions import DataWarning, NotAvailableError, warn
from crossmix.results.families.categories import (
    CategoryPrediction,
    chances_of,
    uncertain_chances_of,
)
from crossmix.results.intervals import PARTS, SCALES, Prediction, mean_of, parts_of
from crossmix.results.prediction.predictor import Predictor, RowMap, chosen_groups
from crossmix.results.prediction.residuals import residual_of
from crossmix.results.prediction.row_sizes import SIZE, size_reader, weight_columns
from crossmix.results.prediction.simulation import as_labels, require_room, simulate_rows
from crossmix.results.record import FitDetails, FitRecord
from crossmix.runtime.threads import thread_pool
from crossmix.sources.interface import FrameSource, Source
from crossmix.sources.opening import open_source
from crossmix.sources.views import view


def needs_data(what: str, way_out: str = "Fit the model again.") -> NotAvailableError:
    """Return the error for a request, ``what``, that a loaded fit cannot meet without its rows."""
    return NotAvailableError(
        f"{what} needs the rows of the fit, which a saved file does not hold. {way_out}"
    )


def _then(first: Callable[[Any], Any], second: Callable[[Any], Any], frame: Any) -> Any:
    """Apply two functions to a frame in turn."""
    return second(first(frame))


def _finished(parts: pd.DataFrame, threads: int | None, finish: Callable[[Any], Any]) -> Any:
    """Apply ``finish`` to a frame of ``PARTS``, within a pool of this many threads."""
    with thread_pool(threads):
        return finish(parts)


@dataclass(frozen=True)
class Rowwise:
    """The work behind the results' ``predict``, ``get_prediction``, ``simulate`` and residuals.
    ``CrossedResults`` documents their arguments."""

    record: FitRecord
    details: FitDetails
    training: Source | None  # The fit's own data, or None if it was loaded from a file.
    threads: int | None

    def new_rows(
        self, data: Any, groups: Any, offset: Any, exposure: Any
    ) -> tuple["Rowwise", Source | None]:
        """Return what is to compute, and the source for ``data`` with the arrays that go with it. A
        Series is one row. None stands for the fit's own rows, which the arrays then change."""
        design = self.record.design
        if data is None and offset is None and exposure is None:
            return self, None
        if data is None:
            source = self._open(None)
        elif self.record.from_arrays:
            source = FrameSource(predictor_frame(design, data, groups))
        elif groups is not None:
            raise TypeError("groups= is for models made from arrays. Put the groups in the data.")
        else:
            is_row = isinstance(data, pd.Series)
            source = open_source(data.to_frame().T.infer_objects() if is_row else data)
        given = new_offsets(design, source.columns, offset, exposure)
        length = source.length or 0
        source = view(
            source, {k: v if np.ndim(v) else np.full(length, v) for k, v in given.items()}
        )
        return (replace(self, training=source), None) if data is None else (self, source)

    def _open(self, data: Source | None) -> Source:
        """Return the new rows, or the fit's own if there are none."""
        if (source := self.training if data is None else data) is None:
            raise needs_data("This", "Pass the data to predict().")
        return source

    def _run(self, source: Source, mapping: RowMap) -> Any:
        """Apply ``mapping`` to a source's rows, lazily if the source is lazy."""
        with thread_pool(self.threads):
            return mapping.select(source).per_row(mapping, mapping.empty)

    def _predictor(self, random: Any, which: str) -> tuple[Predictor, str]:
        """Return the predictor for the groups in ``random``, and the name in ``SCALES`` for
        ``which``. For a marginal mean, ``random=True`` conditions on no group."""
        which = {"link": "linear", "response": "mean", "average": "marginal"}.get(which, which)
        choices = (*SCALES, "prob") if self.record.family.is_ordered else SCALES
        if which not in choices:
            advice = " 'prob' is for ordinal models." * (which == "prob")
            raise ValueError(f"which must be one of {choices}, not {which!r}.{advice}")
        groups = chosen_groups(
            self.record, False if which == "marginal" and random is True else random
        )
        return Predictor(self.record, groups, as_shown=which == "linear"), which

    def predict(self, data: Any, random: Any, which: str) -> Any:
        """Return each row's prediction of the kind ``which``."""
        predictor, which = self._predictor(random, which)
        if which == "prob":
            compute, categories = partial(chances_of, predictor), self.record.design.response.levels
            return self._run(self._open(data), RowMap(predictor, compute, categories, data is None))
        averaged = which == "marginal" and not self.record.family.is_linear
        mapping = RowMap(
            predictor, partial(mean_of, predictor, which), None, data is None, averaged
        )
        return self._run(self._open(data), mapping)

    def residuals(self, kind: str) -> Any:
        """Return the residuals of the fit's rows, of a kind that ``residual_of`` takes."""
        predictor = self._predictor(True, "mean")[0]
        return self._run(
            self._open(None), RowMap(predictor, partial(residual_of, predictor, kind), None, True)
        )

    def get_prediction(
        self, data: Any, random: Any, which: str, weights: Any
    ) -> Prediction | CategoryPrediction:
        """Return predictions with their uncertainty. Their ``PARTS`` are computed now for a frame
        in memory, and at each request for any other source."""
        predictor, which = self._predictor(random, which)
        if predictor.groups:
            predictor = replace(predictor, loadings=self.details.loadings)
        source = self._open(data)
        if which == "prob":
            chances = partial(self._chances, predictor, source, data is None)
            return CategoryPrediction(self.record.design.response.levels, chances)
        sizes = size_reader(self.record.design, source, weights, data is None)
        mapping = RowMap(
            predictor=predictor,
            compute=partial(parts_of, predictor, which),
            columns=PARTS,
            is_training=data is None,
            all_slopes=True,
            sizes=sizes,
            with_noise=True,
        )
        source = mapping.select(source)
        if isinstance(source, FrameSource):
            with thread_pool(self.threads):
                found = mapping(source.frame)
            return Prediction(self.record, which, partial(_finished, found, self.threads))
        return Prediction(
            self.record,
            which,
            lambda finish: source.per_row(partial(_then, mapping, finish), finish(mapping.empty)),
        )

    def _chances(
        self,
        predictor: Predictor,
        source: Source,
        is_training: bool,
        alpha: float,
        wanted: list[str],
        columns: pd.Index,
    ) -> Any:
        """Return the ``wanted`` statistics of the categories' chances, under these columns."""
        compute = partial(uncertain_chances_of, predictor, alpha, wanted)
        return self._run(source, RowMap(predictor, compute, columns, is_training, all_slopes=True))

    def simulate(self, nsim: int | None, data: Any, random: Any, weights: Any, seed: Any) -> Any:
        """Draw new responses for rows in memory. The groups in ``random`` keep their effects."""
        if nsim is not None and (not isinstance(nsim, int | np.integer) or nsim < 1):
            raise ValueError(f"nsim must be a positive whole number or None, not {nsim!r}.")
        kept, every = self._predictor(random, "mean")[0], self._predictor(True, "mean")[0]
        source = self._open(data)
        if source.length is not None:
            require_room(source.length, int(nsim or 1))
        sizes = size_reader(self.record.design, source, weights, data is None)
        mapping = RowMap(every, kept.linear, None, data is None, sizes=sizes, with_noise=True)
        source = mapping.select(source)
        if not isinstance(source, FrameSource):
            raise NotAvailableError("simulate needs rows in memory. Pass some of them as data=.")
        batch, rows = mapping.code(source.frame)
        if data is not None and weights is None:
            self._default_sizes(rows)
        draws = simulate_rows(kept, batch, rows, nsim or 1, np.random.default_rng(seed))
        mapping.blank_inestimable(draws, rows)
        mapping = replace(mapping, columns=None if nsim is None else list(range(nsim)))
        return as_labels(self.record, mapping.placed(draws, source.frame.index, batch.kept))

    def _default_sizes(self, rows: CodedBatch) -> None:
        """Warn that new rows which tell nothing of the fit's weights or trials get the size one.
        For trials, this writes the ones into ``rows``."""
        design = self.record.design
        if design.response.has_trials and rows.length and np.isnan(rows.values[SIZE]).all():
            rows.values[SIZE] = np.ones(rows.length)
            warn(
                f"The data do not give the trials of {self.record.response_name}, so each row "
                "is drawn as one trial. Add those columns, or pass the trials as weights=.",
                DataWarning,
            )
        elif (
            self.record.family.has_residual_variance
            and weight_columns(design)
            and SIZE not in rows.values
        ):
            warn(
                "The fit has weights and the data do not hold them, so each row is drawn with a "
                "weight of one. Pass weights=.",
                DataWarning,
            )
