"""Giving a model's rows another response, and leaving all else as it was learned."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.evaluation.labels import Labels, factorize, match
from crossmix.design.evaluation.values import RESPONSE, Values
from crossmix.design.learn import ModelData
from crossmix.design.response import Response, constant_response
from crossmix.exceptions import DataError
from crossmix.formula.expression import Expression
from crossmix.formula.scope import Scope
from crossmix.runtime.arrays import Array
from crossmix.sources.interface import FrameSource


def _for_rows_used(y: Any, index: pd.Index, kept: Array | None) -> pd.DataFrame:
    """Return ``y`` with a line for each row used. It may also have one for each row of the data. A
    pandas object is matched by its index, and anything else by position."""
    used = index if kept is None else index.take(kept)
    if np.ndim(y) not in (1, 2) or len(y) not in (len(used), len(index)):
        raise DataError(
            f"y has the shape {np.shape(y)}. Give a value for each of the {len(used):,} rows used."
        )
    table, wanted = pd.DataFrame(y), used if len(y) == len(used) else index
    if isinstance(y, pd.Series | pd.DataFrame) and not y.index.equals(wanted):
        if not (wanted.is_unique and wanted.isin(y.index).all()):
            raise DataError(
                "The index of y is not the data's. Pass .to_numpy() to match rows by position."
            )
        table = table.reindex(wanted)
    table = table if len(table) == len(used) else table.take(kept)
    if lacking := int(table.isna().to_numpy().any(axis=1).sum()):
        raise DataError(
            f"y is missing on {lacking:,} of the rows used, and refit keeps the same rows. Put it "
            "in the data, and make a new model."
        )
    return table


def _as_labels(response: Response, column: pd.Series) -> Labels:
    """Return a column as the response's own labels, all of which must occur. Two labels may also be
    given as zero and one."""
    levels, found = response.levels, factorize(column)
    assert levels is not None
    places = match(levels, found.levels)
    if places.min() < 0 and not response.family.is_ordered and found.levels.isin([0, 1]).all():
        places = found.levels.to_numpy(int)
    if places.min() < 0:
        raise DataError(
            f"y holds {found.levels.tolist()[places.argmin()]!r}, which is not among the labels "
            f"{levels.tolist()}. Put it in the data, and make a new model."
        )
    if len(places) == 1:
        raise constant_response("y")
    if absent := np.delete(levels, places).tolist():
        raise DataError(
            f"y never holds {absent[0]!r}, so a threshold has no estimate. Put it in the data, and "
            "make a new model."
        )
    return Labels(places.take(found.codes), levels)


def _as_numbers(response: Response, table: pd.DataFrame, before: Any) -> Array:
    """Return a table as numbers that suit the family. One column of successes has the trials of the
    response ``before``."""
    try:
        values = table.to_numpy(float)
    except (TypeError, ValueError):
        raise DataError("y must be numbers, as the response of the fit is.") from None
    if not np.isfinite(values).all():
        raise DataError("y holds an infinite value. Give finite numbers.")
    if response.has_trials and values.shape[1] == 1:
        successes, trials = values[:, 0], before.sum(axis=1)
        if (wrong := (successes % 1 != 0) | (successes < 0) | (successes > trials)).any():
            raise DataError(
                f"y holds {successes[wrong][0]:g} on a row of {trials[wrong][0]:g} trials. Give "
                "each row's whole number of successes, and not their proportion."
            )
        values = np.column_stack([successes, trials - successes])
    if response.has_trials and not values.sum(axis=1).all():
        raise DataError("y has a row with no trials. Put it in the data, and make a new model.")
    values = values if response.has_trials else values[:, 0]
    response.family.check_numbers("y", values)
    if not np.ptp(values, axis=0).any() or (response.has_trials and not values.any(axis=0).all()):
        raise constant_response("y")
    return values


def _as_columns(values: Values, length: int, kept: Array | None) -> list[Any]:
    """Return the response as columns of the whole frame, which are missing on the rows left out."""
    own = values.codes if isinstance(values, Labels) else values
    if kept is not None:
        own, used = np.full((length, *own.shape[1:]), -1 if own is not values else np.nan), own
        own[kept] = used
    if isinstance(values, Labels):
        return [pd.Categorical.from_codes(own, values.levels, ordered=True)]
    return list(own.reshape(length, -1).T)


def _names(data: ModelData) -> tuple[str, list[str]]:
    """Return the new response's code, and its columns. It keeps its name if that is a column which
    nothing else reads."""
    response, expressions = data.design.response, data.design.variables.expressions
    own = expressions[RESPONSE, response.code]
    others = {name for each in expressions.values() if each is not own for name in each.columns}
    if own.column is not None and own.column not in others:
        return response.code, [own.column]
    names = ["new_successes", "new_failures"] if response.has_trials else ["new_y"]
    while others & set(names):
        names = [f"{name}_" for name in names]
    return f"cbind({', '.join(names)})" if response.has_trials else names[0], names


def with_response(data: ModelData, y: Any) -> ModelData:
    """Return data that are in memory, with ``y`` as their response."""
    design, batch, source = data.design, data.batch, data.source
    assert batch is not None and isinstance(source, FrameSource)
    response, old = design.response, (RESPONSE, design.response.code)
    table = _for_rows_used(y, source.frame.index, batch.kept)
    if table.shape[1] > 1 + response.has_trials:
        raise DataError(f"y has {table.shape[1]} columns. Refit one response at a time.")
    values: Values = (
        _as_numbers(response, table, batch.values[old])
        if response.levels is None
        else _as_labels(response, table.iloc[:, 0])
    )
    code, names = _names(data)
    frame, new = source.frame.copy(deep=False), (RESPONSE, code)
    for name, column in zip(names, _as_columns(values, len(frame), batch.kept), strict=True):
        frame[name] = column
    if new != old:
        variables, right = design.variables, design.formula[design.formula.index("~") :]
        expressions = {key: each for key, each in variables.expressions.items() if key != old}
        design = replace(
            design,
            formula=f"{code} {right}",
            response=replace(response, code=code),
            variables=replace(
                variables,
                expressions={new: Expression(code, Scope(names, {})), **expressions},
                categorical=frozenset(new if key == old else key for key in variables.categorical),
                missing="drop",
            ),
        )
    kept = {key: each for key, each in batch.values.items() if key != old}
    return ModelData(
        design, FrameSource(frame), data.lead_counts, replace(batch, values={new: values, **kept})
    )
