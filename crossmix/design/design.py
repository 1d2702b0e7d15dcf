"""What a model remembers of its data: enough to code any frame the same way."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.coding import Categorical, Coding, Predictors
from crossmix.design.evaluation.labels import Labels, factorize, recode
from crossmix.design.evaluation.survey import with_groups
from crossmix.design.evaluation.values import (
    CLUSTER,
    GROUP,
    OFFSET,
    PREDICTOR,
    RESPONSE,
    WEIGHT,
    Key,
)
from crossmix.design.evaluation.variables import Batch, Variables
from crossmix.design.extensions import DispersionModel, LowRank
from crossmix.design.groups import Group
from crossmix.design.response import Response, code_response
from crossmix.design.rows import NO_COLUMNS, RawRows, Rows, TermLayout
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property
from crossmix.sources.columns import is_missing, plain


@dataclass(frozen=True)
class CodedBatch:
    """Evaluated rows whose labels are replaced by their positions among the design's levels. A
    grouping factor's level that was not in the fit has the code -1."""

    values: dict[Key, Array]
    length: int

    def __getitem__(self, rows: Array | slice) -> "CodedBatch":
        if isinstance(rows, slice):
            length = len(range(self.length)[rows])
            return CodedBatch({key: value[rows] for key, value in self.values.items()}, length)
        taken = {key: _gather(value, rows) for key, value in self.values.items()}
        return CodedBatch(taken, len(rows))

    @classmethod
    def joined(cls, parts: list["CodedBatch"]) -> "CodedBatch":
        """Return the rows of all these batches, one after another."""
        if len(parts) == 1:
            return parts[0]
        values = {
            key: np.concatenate([part.values[key] for part in parts]) for key in parts[0].values
        }
        return cls(values, sum(part.length for part in parts))

    def of(self, role: str) -> dict[str, Array]:
        """Return the variables that have this role, keyed by their code in the formula."""
        return {code: value for (its_role, code), value in self.values.items() if its_role == role}

    def offset(self) -> Array:
        """Return the sum of the offsets, or an empty array if there are none."""
        parts = [part.astype(float) for part in self.of(OFFSET).values()]
        return np.sum(parts, axis=0) if parts else np.empty(0)

    def weights(self) -> Array:
        """Return the user's weights, or an empty array if there are none."""
        return next((part.astype(float) for part in self.of(WEIGHT).values()), np.empty(0))


def _gather(value: Array, rows: Array) -> Array:
    """Return these rows of an array."""
    # ``take`` is the faster, but would first copy all of a strided column.
    return value.take(rows, axis=0) if value.flags.c_contiguous else value[rows]


@dataclass(frozen=True)
class Design:
    """What a model remembers of its data, which is enough to code any frame the same way.

    A frame goes through ``evaluate``, ``code`` and ``rows`` to become the solvers' arrays.
    """

    formula: str
    variables: Variables
    predictors: Predictors
    response: Response
    fixed: Coding
    groups: dict[str, Group]  # In the formula's order.
    nobs: int
    incomplete: int  # The rows dropped for a missing value.
    weightless: int  # The rows dropped for having no weight or no trials.
    whole_column: tuple[str, ...]  # Expressions whose value on a row depends on other rows.
    inflation: Coding | None = None  # For the logit of a structural zero.
    dispersion: DispersionModel | None = None
    lowrank: tuple[LowRank, ...] = ()
    # The levels of each column that is not a random factor, and clusters the errors. Not saved.
    clusters: dict[str, pd.Index] = field(default_factory=dict)

    @cached_property
    def layout(self) -> TermLayout:
        """The random terms by decreasing number of levels, and where their columns lie."""
        groups = sorted(self.groups.values(), key=lambda g: (not g.series, -len(g.levels), g.name))
        terms = tuple(group.term for group in groups)
        return TermLayout(terms, self.fixed.raw_width, self.nobs, groups[0].series)

    @property
    def long_term(self) -> str | None:
        """The series, as a message names it, if there is one."""
        series = self.layout.series
        return None if series is None else f"ar1() over {len(series):,} times"

    def position(self, group: str) -> int:
        """Return a group's place among the layout's terms. The lead's is zero."""
        return [term.name for term in self.layout.terms].index(group)

    def evaluate(self, frame: Any) -> Batch:
        """Return every variable of the model, on the usable rows of a frame."""
        groupings = {name: group.grouping for name, group in self.groups.items()}
        batch = with_groups(self.variables.evaluate(frame), groupings)
        codes = {
            (CLUSTER, name): recode(cluster_labels(name, frame[name], batch.kept), levels)
            for name, levels in self.clusters.items()
            if batch.length and name in frame
        }
        return replace(batch, values=batch.values | codes) if codes else batch

    def keys_to_predict(
        self, groups: Iterable[str], slopes_of: Iterable[str], with_noise: bool = False
    ) -> list[Key]:
        """Return the variables needed for the fixed part, the offsets, the levels of ``groups``,
        and the random slopes of the groups in ``slopes_of``. ``with_noise`` adds the
        dispersion's."""
        codings = [self.fixed, *(self.groups[name].coding for name in slopes_of)]
        codings += filter(None, [self.inflation])
        codings += [self.dispersion.coding] if with_noise and self.dispersion else []
        keys = [(PREDICTOR, code) for coding in codings for code in coding.predictors]
        keys += [(PREDICTOR, s.code) for name in slopes_of if (s := self.groups[name].series)]
        keys += [(GROUP, code) for name in groups for code in self.groups[name].grouping]
        return keys + [key for key in self.variables.expressions if key[0] == OFFSET]

    def code(self, batch: Batch) -> CodedBatch:
        """Replace a batch's labels by their positions among the fit's levels. A new level is
        refused, unless it is a grouping factor's."""
        coded: dict[Key, Array] = {}
        for (role, code), value in batch.values.items():
            if role == GROUP:
                levels = self.groups[code].levels
            elif role == RESPONSE:
                levels = self.response.levels
            else:
                predictor = self.predictors[code] if role == PREDICTOR else None
                levels = predictor.levels if isinstance(predictor, Categorical) else None
            if not isinstance(value, Labels):
                coded[role, code] = value
                continue
            if levels is None:
                raise DataError(
                    f"{code!r} was numeric in the fit, but here it holds {value.levels[0]!r}. "
                    "Convert it with pandas.to_numeric."
                )
            coded[role, code] = codes = recode(value, levels)
            if role != GROUP and codes.min() < 0:
                level = value.levels.tolist()[value.codes[codes.argmin()]]
                raise DataError(
                    f"{code!r} has the level {level!r}, which was not in the fit and has no "
                    "coefficient. Leave those rows out, or refit."
                )
        return CodedBatch(coded, batch.length)

    def copies(self, batch: Batch | CodedBatch) -> Array:
        """Return how many rows each of a batch's counts as. A linear model's weights are no
        copies."""
        weights: list[Any] = [each for (role, _), each in batch.values.items() if role == WEIGHT]
        if self.response.family.has_residual_variance or not weights:
            return np.ones(batch.length)
        return weights[0].astype(float)

    def fixed_rows(self, batch: CodedBatch) -> RawRows:
        """Return the raw columns of the fixed part."""
        return self.fixed.raw_rows(batch.of(PREDICTOR), batch.length)

    def inflation_rows(self, batch: CodedBatch) -> RawRows:
        """Return the raw columns of the inflation, if the model has one."""
        if self.inflation is None:
            return NO_COLUMNS
        return self.inflation.raw_rows(batch.of(PREDICTOR), batch.length)

    def dispersion_rows(self, batch: CodedBatch) -> RawRows:
        """Return the raw columns of the dispersion, if the model has one."""
        if self.dispersion is None:
            return NO_COLUMNS
        return self.dispersion.coding.raw_rows(batch.of(PREDICTOR), batch.length)

    def times(self, batch: CodedBatch) -> Array:
        """Return the rank of each row's time in the series, if the model has one."""
        if (series := self.layout.series) is None:
            return np.empty(0, np.int32)
        return series.ranks.take(batch.values[PREDICTOR, series.code])

    def group_columns(self, batch: CodedBatch, name: str) -> Array:
        """Return a group's columns as (rows, width), scaled as the solvers see them."""
        group = self.groups[name]
        if group.term.is_intercept:
            return np.ones((batch.length, 1))
        return group.coding.raw_rows(batch.of(PREDICTOR), batch.length) @ group.basis

    def rows(self, batch: CodedBatch) -> Rows:
        """Return a coded batch as the arrays that the solvers read."""
        layout, codes = self.layout, batch.of(GROUP)
        slots = sum(term.width for term in layout.rest)
        sloped = not all(term.is_intercept for term in layout.rest)
        index = np.empty((batch.length, slots), np.int32)
        value = np.empty((batch.length if sloped else 0, slots))
        for term, span, own in zip(layout.rest, layout.spans, layout.slots, strict=True):
            first = codes[term.name].astype(np.int32, copy=False) * term.width
            for column in range(term.width):
                np.add(first, span.start + column, out=index[:, own.start + column])
            if sloped:
                value[:, own] = self.group_columns(batch, term.name)
        lead = layout.lead
        lead_value = np.empty((0, 1)) if lead.is_intercept else self.group_columns(batch, lead.name)
        y, trials = code_response(batch.values[RESPONSE, self.response.code])
        weights = batch.weights()
        if len(trials):
            weights = weights * trials if len(weights) else trials
        return Rows(
            lead=codes[lead.name].astype(np.int32, copy=False),
            lead_value=np.ascontiguousarray(lead_value),
            index=index,
            value=value,
            fixed=self.fixed_rows(batch),
            y=y,
            weights=weights,
            trials=trials,
            offset=batch.offset(),
            inflation=self.inflation_rows(batch),
            dispersion=self.dispersion_rows(batch),
            times=self.times(batch),
            clusters=np.array([*batch.of(CLUSTER).values()], np.int32).T,
        )


def cluster_labels(name: str, column: pd.Series, kept: Array | None) -> Labels:
    """Return the clusters of the ``kept`` rows, all of which must have one."""
    column = column if kept is None else column.take(kept)
    if is_missing(column) is not None:
        raise DataError(
            f"Cannot cluster by {name!r}, which is missing on some of the rows used. Fill it in, "
            "or leave those rows out of the data."
        )
    return factorize(plain(column, as_labels=True))


def used_by(terms: Iterable[tuple[str, ...]], predictors: Predictors) -> Mapping[str, Any]:
    """Return the predictors that occur in these terms."""
    return {code: predictors[code] for term in terms for code in term}
