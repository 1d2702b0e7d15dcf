"""What an expression returned, as numbers or as labels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from crossmix.design.columns import is_missing, plain
from crossmix.design.labels import Labels, factorize, match
from crossmix.exceptions import DataError, FormulaError
from crossmix.runtime.arrays import Array

Values = Array | Labels
Key = tuple[str, str]  # A role, and the variable's code.

RESPONSE, PREDICTOR, GROUP, OFFSET, WEIGHT = "response", "predictor", "group", "offset", "weights"

_CategoricalBox: Any = type(patsy.builtins.C(0))


def interpret(key: Key, value: Any, length: int, as_labels: bool) -> Values:
    """Text and categoricals are labels. So are Boolean predictors, as in patsy."""
    role, code = key
    box = value if isinstance(value, _CategoricalBox) else None
    value = _one_value_a_row(code, value if box is None else box.data, length)
    if isinstance(value, np.ndarray):
        if as_labels or box is not None or value.dtype.kind not in "iufb":
            raise FormulaError(f"{code!r} has several columns, so it must be numbers.")
        return value.astype(float, copy=False)
    kind = value.dtype.kind
    if role in (RESPONSE, OFFSET, WEIGHT) and box is None and kind == "O":
        # A response stored as a categorical of numbers is still numbers.
        categories = getattr(value.dtype, "categories", None)
        if categories is not None and categories.dtype.kind in "iufb":
            return value.to_numpy(float)
    if box is None and not as_labels and (kind in "iuf" or (kind == "b" and role != PREDICTOR)):
        return value.to_numpy()
    if box is None and not as_labels and kind in "mMc":
        raise DataError(
            f"{code!r} holds {value.dtype} values. Write C({code}) for one level each, or "
            "convert it to a number, such as days since a start."
        )
    return _labels(code, value, box)


def _labels(code: str, value: pd.Series, box: Any) -> Labels:
    try:
        labels = factorize(value)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"{code!r} cannot serve as labels ({error}). Convert it to text.") from None
    if box is None:
        return labels
    if box.levels is None:
        return replace(labels, contrast=box.contrast)
    declared = pd.Index(list(box.levels))
    if not declared.is_unique:
        raise FormulaError(f"{code!r} lists a level twice. List each once.")
    if (unlisted := match(declared, labels.levels) < 0).any():
        raise DataError(
            f"{code!r} does not list the level {labels.levels[unlisted.argmax()]!r}. "
            "Add it, or leave those rows out."
        )
    return Labels(labels.codes, labels.levels, declared, box.contrast)


def _one_value_a_row(code: str, value: Any, length: int) -> pd.Series | Array:
    """A Series, or a matrix where the code makes several columns."""
    if not isinstance(value, pd.Series | pd.Categorical | pd.Index):
        try:
            value = np.asarray(value)
        except ValueError:
            raise FormulaError(
                f"{code!r} does not give one value for each row. Check its commas and brackets."
            ) from None
        if value.ndim == 2 and value.shape[1] == 1:
            value = value[:, 0]
    if value.ndim not in (1, 2) or len(value) != length:
        found = f"{len(value):,} values" if value.ndim else "a single value"
        raise FormulaError(
            f"{code!r} gives {found} for {length:,} rows. Check its spelling, and make every "
            "variable a column of the data."
        )
    if value.ndim == 2:
        return value
    series = value if isinstance(value, pd.Series) else pd.Series(value, copy=False)
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return series
    return plain(series) if is_missing(series) is None else series


def undefined_rows(code: str, value: Values) -> Array | None:
    """The rows on which an expression is NaN. Infinity is an error."""
    if isinstance(value, Labels):
        if value.levels.dtype.kind == "f":
            undefined_rows(code, value.levels.to_numpy(float))
        return value.codes < 0 if value.codes.min() < 0 else None
    with np.errstate(all="ignore"):
        if value.dtype.kind != "f" or np.isfinite(value.sum()):
            return None
    if np.isinf(value).any():
        raise DataError(
            f"{code!r} is infinite on {int(np.isinf(value).sum()):,} of the rows. Correct those "
            "values, or set them to NaN to leave the rows out."
        )
    gaps = np.asarray(np.isnan(value).reshape(len(value), -1).any(axis=1))
    return gaps if gaps.any() else None
