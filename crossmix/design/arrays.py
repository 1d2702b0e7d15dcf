"""Turning arrays into a frame and a formula, so that all models read their data the same way."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.coding import MAX_COLUMNS
from crossmix.design.design import Design
from crossmix.design.evaluation.values import OFFSET
from crossmix.exceptions import DataError
from crossmix.formula.parser import Formula, RandomTerm, plain_name
from crossmix.formula.scanner import quote

_OFFSET = "offset"  # The offset's column has this name in the frame.
# Beside a formula, an offset and an exposure that are given as arrays become these columns.
OFFSET_COLUMN, EXPOSURE_COLUMN = "(offset)", "(exposure)"


def _table(what: str, values: Any, prefix: str, names: list[str] | None = None) -> pd.DataFrame:
    """Return the argument called ``what`` as a frame, which must have any ``names`` given. pandas
    objects keep their names and index. Unnamed columns are numbered from one, after ``prefix``."""
    if isinstance(values, pd.Series) and values.name is None and names is None:
        values = values.rename(f"{prefix}1")
    if isinstance(values, pd.DataFrame | pd.Series | Mapping):
        table = pd.DataFrame(values).rename(columns=str)
        if names is None or set(names) <= set(table.columns):
            return table
    elif isinstance(values, list | tuple) and values and np.ndim(values[0]) and what == "groups":
        parts = {f"groups[{k}]": pd.Series(each).to_frame() for k, each in enumerate(values)}
        table, own = _joined(parts, []), {getattr(each, "name", None) for each in values}
        if names is None and len(own - {None}) == len(values):
            return table.set_axis([str(each.name) for each in values], axis=1)
    elif np.ndim(values) in (1, 2):
        table = pd.DataFrame(values)
    else:
        raise DataError(f"{what} must be an array with one line for each row, or a DataFrame.")
    is_named = isinstance(values, pd.DataFrame | Mapping) and not all(
        map(str.isdigit, table.columns)
    )
    if names is not None and (is_named or len(names) != table.shape[1]):
        raise DataError(f"{what} needs the columns {names}, and has {list(table.columns)}.")
    return table.set_axis(names or [f"{prefix}{k + 1}" for k in range(table.shape[1])], axis=1)


def _joined(tables: dict[str, pd.DataFrame], given: list[Any]) -> pd.DataFrame:
    """Join the tables side by side, matching rows by position. Any pandas objects among the
    ``given`` inputs must share their index."""
    lengths = {what: len(table) for what, table in tables.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The arrays differ in length: {lengths}. Give one line for each row.")
    indexes = list(_indexes(given))
    if any(not index.equals(indexes[0]) for index in indexes):
        raise DataError("The arrays have different indexes. Align them, or pass .to_numpy().")
    index = next(iter(indexes), pd.RangeIndex(max(lengths.values())))
    return pd.concat([table.set_axis(index) for table in tables.values()], axis=1)


def _indexes(given: Any) -> Iterator[pd.Index]:
    """Yield the index of each pandas object in the input, looking inside short collections too."""
    if isinstance(given, pd.Series | pd.DataFrame):
        yield given.index
    elif isinstance(given, Mapping | list | tuple) and len(given) <= MAX_COLUMNS:
        for each in given.values() if isinstance(given, Mapping) else given:
            yield from _indexes(each)


def _numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table as floats, with NaN for each missing value."""
    try:
        return table.where(table.notna(), np.nan).astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"exog must be numbers ({error}). For factors, use a formula.") from None


def as_model(endog: Any, exog: Any, groups: Any, offset: Any) -> tuple[Formula, pd.DataFrame]:
    """Return a formula and a frame for these arrays. The fixed part is ``exog`` with no intercept
    added, and each column of ``groups`` gets a random intercept."""
    tables = {"endog": _table("endog", endog, "y"), "groups": _table("groups", groups, "group")}
    if list(tables["endog"].columns) == ["y1"]:
        tables["endog"].columns = ["y"]
    fixed = []
    if exog is not None:
        tables["exog"] = table = _numbers(_table("exog", exog, "x"))
        if not isinstance(exog, pd.DataFrame | pd.Series | Mapping):  # Name as statsmodels does.
            names = [f"x{k + 1}" for k in range(table.shape[1])]
            for constant in np.flatnonzero((table.min() == table.max()) & (table.max() != 0))[:1]:
                table.columns = [*names[:constant], "const", *names[constant:-1]]
        fixed = list(table.columns)
    if offset is not None:
        tables["offset"] = _table("offset", offset, "offset").set_axis([_OFFSET], axis=1)
    responses, factors = list(tables["endog"].columns), list(tables["groups"].columns)
    if len(responses) not in (1, 2) or not factors:
        raise DataError(
            "endog needs one column (or successes and failures), and groups at least one."
        )
    frame = _joined(tables, [endog, exog, groups, offset])
    if (twice := frame.columns.duplicated()).any():
        raise DataError(
            f"Two of the arrays' columns are named {frame.columns[twice][0]!r}. Rename one."
        )
    response = ", ".join(map(quote, responses))
    written = " + ".join(["0", *fixed, *(f"(1|{name})" for name in factors)])
    formula = Formula(
        f"{', '.join(responses)} ~ {written}",
        response if len(responses) == 1 else f"cbind({response})",
        tuple((quote(name),) for name in fixed),
        tuple(RandomTerm(((),), (quote(name),)) for name in factors),
        () if offset is None else (quote(_OFFSET),),
    )
    return formula, frame


def predictor_frame(design: Design, exog: Any, groups: Any) -> pd.DataFrame:
    """Return new rows as a frame for a model from arrays. ``exog`` may hold the groups too, if it
    is a DataFrame."""
    names = [plain_name(code) for code in design.fixed.predictors]
    if np.ndim(exog) == 1 and len(names) > 1 and not isinstance(exog, Mapping):
        exog = np.reshape(np.asarray(exog), (1, -1))
    table = _table("exog", exog, "x", names).copy()
    table[names] = _numbers(table[names])
    if groups is None:
        return table
    factors = _table("groups", groups, "group", list(design.groups))
    tables = {"exog": table.drop(columns=factors.columns, errors="ignore"), "groups": factors}
    return _joined(tables, [exog, groups])


def new_offsets(design: Design, known: list[Any], offset: Any, exposure: Any) -> dict[str, Any]:
    """Return the arguments ``offset`` and ``exposure`` by the columns that they stand for in new
    rows, which have the ``known`` columns."""
    offsets = design.variables.only(key for key in design.variables.expressions if key[0] == OFFSET)
    found = {}
    for name, column, values in (
        ("offset", OFFSET_COLUMN, offset),
        ("exposure", EXPOSURE_COLUMN, exposure),
    ):
        if name == "offset" and (OFFSET, quote(_OFFSET)) in offsets.expressions:
            column = _OFFSET
        if values is not None and column not in offsets.columns:
            raise TypeError(
                f"{name}= is for a model that was given its {name} as an array. Leave it out. This "
                f"model's offsets come from the data's columns {offsets.columns}."
            )
        if values is not None:
            found[column] = values
        elif column in offsets.columns and column not in known:
            raise DataError(
                f"The model was given its {name} as an array, so new rows need theirs too. Pass "
                f"{name}= with an array, or with one number for all."
            )
    return found
