"""Predictions and their variances for the rows of a frame."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.design import CodedBatch
from crossmix.design.evaluation.labels import Labels, label_kinds
from crossmix.design.evaluation.survey import with_groups
from crossmix.design.evaluation.values import GROUP
from crossmix.design.evaluation.variables import Batch, Variables
from crossmix.design.evaluation.whole_columns import in_parts_error
from crossmix.design.rows import CONSTANT
from crossmix.exceptions import AliasedWarning, DataWarning, warn
from crossmix.formula.scope import suggest_column
from crossmix.inference.loadings import Loadings
from crossmix.results.prediction.extensions import interaction_variance, interactions
from crossmix.results.prediction.row_sizes import SIZE, SizeReader
from crossmix.results.prediction.series import Neighbours
from crossmix.results.record import FitRecord
from crossmix.results.report import listing
from crossmix.runtime.arrays import Array, chunks
from crossmix.runtime.caching import cached_property
from crossmix.runtime.memory import require_memory
from crossmix.runtime.threads import ordered_map
from crossmix.shards import per_level
from crossmix.sources.interface import FrameSource, Source

_CHUNK_ROWS = 65_536  # The most rows computed at once, which bounds the temporary arrays.
_CHUNK_NUMBERS = 500_000  # The same bound in numbers, for arrays with many columns.
# Memory must hold the results twice: for the usable rows, and in the frame that they go into.
_RESULT_COPIES = 2


def chosen_groups(record: FitRecord, random: bool | str | Iterable[str] | None) -> tuple[str, ...]:
    """Return the groups that the argument ``random`` names, in the model's order. True names all,
    and False or None names none."""
    known = record.design.groups
    if random is None or isinstance(random, bool | np.bool_):
        return tuple(known) if random else ()
    names = [random] if isinstance(random, str) else list(random)
    for name in names:
        if name not in known:
            advice = suggest_column(str(name), known).replace("columns", "groups")
            raise ValueError(f"The model has no group {name!r}. {advice}")
    return tuple(name for name in known if name in names)


@dataclass(frozen=True)
class Predictor:
    """The linear predictor and its variances, conditional on the predicted effects of ``groups``. A
    new level, whose code is negative, has an effect of zero.

    An ordinal model's has an intercept. With ``as_shown`` that is left to the thresholds.
    """

    record: FitRecord
    groups: tuple[str, ...]
    loadings: Loadings | None = None
    as_shown: bool = False

    @cached_property
    def _columns(self) -> Array:
        """The (raw columns, p) matrix that takes new rows to the basis's coordinates."""
        columns = self.record.basis.for_new_rows
        if self.as_shown and self.record.hides_intercept:
            columns[CONSTANT] -= self.record.basis.to_user[0]
        return columns

    @cached_property
    def _raw_coefficients(self) -> Array:
        """The coefficients of the raw columns."""
        return self._columns @ self.record.coefficients

    @cached_property
    def _raw_loadings(self) -> Array:
        """The loadings of the raw columns' coefficients on the shared directions of error."""
        assert self.loadings is not None
        basis, fixed = self.record.basis, self.loadings.fixed
        return fixed + (self._columns - basis.columns) @ basis.shares(fixed)

    def linear(self, rows: CodedBatch) -> Array:
        """Return each row's linear predictor, X beta + Z u + offset, with the chosen groups' u."""
        record, design = self.record, self.record.design
        eta = design.fixed_rows(rows) @ self._raw_coefficients
        if len(offset := rows.offset()):
            eta += offset
        for name in self.groups:
            codes, effects = rows.values[GROUP, name], record.effects[design.position(name)]
            eta += (effects.take(codes, axis=0) * self._known_columns(rows, name)).sum(axis=1)
        if record.series and design.layout.lead.name in self.groups:
            eta += Neighbours.of(record, rows).mixed(record.series.means)
        return eta + interactions(record, self.groups, rows) if record.traits else eta

    def _known_columns(self, rows: CodedBatch, name: str) -> Array:
        """Return a group's columns, with zeros in the rows whose level is new."""
        return (
            self.record.design.group_columns(rows, name) * (rows.values[GROUP, name] >= 0)[:, None]
        )

    def estimable(self, rows: CodedBatch) -> Array:
        """Return whether the data determine each row's mean, and warn if for some they do not."""
        record, found = self.record, np.ones(rows.length, bool)
        if count := len(record.basis.slack):
            for part in chunks(rows.length, _CHUNK_NUMBERS // count + 1):
                found[part] = record.basis.estimable(record.design.fixed_rows(rows[part]))
        if not found.all():
            warn(
                f"The means of {(~found).sum():,} of the rows are not estimable, and are NaN. They "
                f"depend on columns that were dropped as aliased ({listing(record.dropped_names)})"
                ", as an empty cell's does. To predict them, fit a model without those terms.",
                AliasedWarning,
            )
        return found

    def unknown_variance(
        self, rows: CodedBatch, conditioned: bool, covariances: list[Array] | None = None
    ) -> Array:
        """Return each row's variance, the sum of z'Gz, from effects that are not predicted.

        With ``conditioned`` those are the new levels of ``groups``, and without it they are all the
        other groups. ``covariances`` stand in for the fit's own G.
        """
        design, total = self.record.design, np.zeros(rows.length)
        by_group = self.record.by_group(covariances or self.record.covariances)
        for name, covariance in by_group.items():
            if (name in self.groups) == conditioned:
                columns = design.group_columns(rows, name)
                variance = (columns @ covariance * columns).sum(axis=1)
                if design.groups[name].series and self.record.series:
                    variance += (
                        covariances[-1][0, 0] if covariances else self.record.series.variance
                    )
                total += variance * (rows.values[GROUP, name] < 0) if conditioned else variance
        return total + interaction_variance(self.record, self.groups, rows, conditioned)

    def error_variance(self, rows: CodedBatch) -> Array:
        """Return the variance of each row's error in ``linear`` that comes from estimating the
        coefficients and the known levels' effects. Without loadings, only the coefficients
        count."""
        design, loadings = self.record.design, self.loadings
        if loadings is None:
            shared = design.fixed_rows(rows) @ self._columns
            return np.maximum((shared @ self.record.covariance * shared).sum(axis=1), 0.0)
        shared, total = design.fixed_rows(rows) @ self._raw_loadings, np.zeros(rows.length)
        codes = {design.position(name): rows.values[GROUP, name] for name in self.groups}
        for name, (k, own) in zip(self.groups, codes.items(), strict=True):
            columns, picked = self._known_columns(rows, name), loadings.terms[k].take(own, axis=0)
            if not k and self.record.series:
                near = Neighbours.of(self.record, rows)
                columns, total = columns - near.mixed(near.found.gains), total + near.variances
                shared += 0.0 if loadings.cells is None else near.mixed(loadings.cells)
            shared[:, shared.shape[1] - picked.shape[2] :] += np.einsum(
                "na,nak->nk", columns, picked
            )
            total += per_level.quadratic_forms(columns, loadings.remainders[k].take(own, axis=0))
        for each in loadings.nestings:
            if each.child in codes and each.parent in codes:
                own = codes[each.child]
                total += (
                    2
                    * each.covariances[own]
                    * ((own >= 0) & (each.parents[own] == codes[each.parent]))
                )
        return np.maximum(total, 0.0) + np.einsum("nk,nk->n", shared, shared)

    @property
    def chunk_rows(self) -> int:
        """The number of rows to compute at once, which is smaller when the loadings are wide."""
        if self.loadings is None:
            return _CHUNK_ROWS
        return min(_CHUNK_ROWS, _CHUNK_NUMBERS // (self.loadings.fixed.shape[1] + 1) + 1)


@dataclass(frozen=True)
class RowMap:
    """A function of a frame that codes its rows and applies ``compute``, which gives a value or a
    line for each coded row.

    On the fit's own data the result has the rows used. On new data it has every row, with NaN
    where one is incomplete or its mean is not estimable.
    """

    predictor: Predictor
    compute: Callable[[CodedBatch], Array]
    columns: list[Any] | pd.Index | None = None  # None gives a Series.
    is_training: bool = False  # Whether the frames are the fit's own data.
    all_slopes: bool = False  # Whether the groups not conditioned on need their columns.
    sizes: SizeReader | None = None
    with_noise: bool = False  # Whether the dispersion's columns are needed.

    @cached_property
    def variables(self) -> Variables:
        """The variables to evaluate, which for new data are only those that prediction needs."""
        design, groups = self.predictor.record.design, self.predictor.groups
        if self.is_training:
            return design.variables
        keys = design.keys_to_predict(
            groups, design.groups if self.all_slopes else groups, self.with_noise
        )
        return replace(design.variables.only(keys), missing="drop")

    @property
    def _width(self) -> int:
        return 1 if self.columns is None else len(self.columns)

    def select(self, source: Source) -> Source:
        """Return the source with only the columns needed. Raise if it is read in parts and an
        expression needs a whole column at once."""
        for_sizes = [] if self.sizes is None else self.sizes.columns
        source = source.select(list(dict.fromkeys([*self.variables.columns, *for_sizes])))
        for _, code in () if isinstance(source, FrameSource) else self.variables.expressions:
            if code in self.predictor.record.design.whole_column:
                raise in_parts_error(code)
        return source

    def code(self, frame: pd.DataFrame) -> tuple[Batch, CodedBatch]:
        """Return a frame's usable rows, both as evaluated and as coded by the design."""
        design = self.predictor.record.design
        groupings = {name: design.groups[name].grouping for name in self.predictor.groups}
        batch = with_groups(self.variables.evaluate(frame), groupings)
        if not self.is_training:
            _check_new_data(self.predictor.record, batch)
        coded = design.code(batch)
        if self.sizes is not None:
            coded.values[SIZE] = self.sizes(frame, batch.kept)
        return batch, coded

    def __call__(self, frame: pd.DataFrame) -> Any:
        require_memory(
            8.0 * _RESULT_COPIES * len(frame) * self._width,
            f"Results for {len(frame):,} rows",
            "Pass the rows in parts, or as a Parquet file.",
        )
        batch, coded = self.code(frame)
        values = np.empty((batch.length, self._width))

        def fill(part: slice) -> None:
            values[part] = self.compute(coded[part]).reshape(values[part].shape)

        list(ordered_map(fill, list(chunks(batch.length, self.predictor.chunk_rows))))
        self.blank_inestimable(values, coded)
        return self.placed(values, frame.index, batch.kept)

    def blank_inestimable(self, values: Array, rows: CodedBatch) -> None:
        """Set ``values`` to NaN, in place, for the new rows whose means are not estimable."""
        if not self.is_training:
            values[~self.predictor.estimable(rows)] = np.nan

    def placed(self, values: Array, index: pd.Index, kept: Array | None) -> Any:
        """Give the values of the usable rows, ``kept``, the frame's index. The other rows are left
        out for the fit's own data, and are NaN for new data."""
        if kept is not None and self.is_training:
            index = index.take(kept)
        elif kept is not None:
            values, usable = np.full((len(index), values.shape[1]), np.nan), values
            values[kept] = usable
        if self.columns is None:
            return pd.Series(values[:, 0], index, copy=False)
        return pd.DataFrame(values, index, self.columns, copy=False)

    @property
    def empty(self) -> Any:
        """A result with no rows, which shows a lazy source what columns to expect."""
        return self.placed(np.empty((0, self._width)), pd.RangeIndex(0), None)


def _check_new_data(record: FitRecord, batch: Batch) -> None:
    """Warn of expressions that depend on the frame's other rows, and of labels of a new kind."""
    for (role, code), value in batch.values.items():
        if code in record.design.whole_column:
            warn(
                f"The value of {code!r} depends on the other rows of the frame, so here it does "
                "not mean what it did in the fit. Refit with center(), standardize() or a stored "
                "column.",
                DataWarning,
            )
        if role == GROUP and isinstance(value, Labels):
            check_label_kinds(code, record.design.groups[code].levels, value.levels)


def check_label_kinds(name: str, levels: pd.Index, labels: pd.Index) -> None:
    """Warn if a factor's new labels are of another kind than its levels, such as text for numbers,
    since they then count as new levels."""
    before, now = label_kinds(levels), label_kinds(labels)
    if before != now:
        warn(
            f"The labels of {name!r} were {'/'.join(before)} in the fit and are {'/'.join(now)} "
            "here, so they count as new levels. Convert the column.",
            DataWarning,
        )
