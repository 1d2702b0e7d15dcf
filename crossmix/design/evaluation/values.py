"""Reading what an expression returned as numbers or as labels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from crossmix.design.evaluation.contrasts import Contrast
from crossmix.design.evaluation.labels import Labels, factorize, match
from crossmix.exceptions import DataError, FormulaError
from crossmix.runtime.arrays import Array
from crossmix.sources.columns import is_missing, plain

Values = Array | Labels
Key = tuple[str, str]  # A role, and the variable's code.

# These are the roles that a variable can have in a model.
RESPONSE, PREDICTOR, GROUP, OFFSET, WEIGHT = "response", "predictor", "group", "offset", "weights"
CLUSTER = "cluster"  # This role is only for robust errors, and has no expression.

# patsy's C() returns this type, which holds the data with their contrast and levels.
CategoricalBox: Any = type(patsy.builtins.C(0))


def interpret(key: Key, value: Any, length: int, as_labels: bool) -> Values:
    """Return an expression's result for ``length`` rows as numbers or as labels. Text and
    categoricals are labels. So are Boolean predictors, as in patsy."""
    role, code = key
    box = value if isinstance(value, CategoricalBox) else None
    value = _one_value_a_row(code, value if box is None else box.data, length)
    if isinstance(value, np.ndarray):
        if as_labels or box is not None or value.dtype.kind not in "iufb":
            raise FormulaError(f"{code!r} has several columns, so it must be numbers.")
        return value.astype(float, copy=False)
    if not _is_plain(value) and (gaps := is_missing(value)) is not None:
        return _around_gaps(key, value, box, gaps, as_labels)
    value = value if _is_plain(value) else plain(value)
    kind = value.dtype.kind
    if role in (RESPONSE, OFFSET, WEIGHT) and box is None and kind == "O" and not as_labels:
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


def _is_plain(value: pd.Series) -> bool:
    """Say whether a column has a NumPy dtype other than object."""
    return isinstance(value.dtype, np.dtype) and value.dtype != object


def _around_gaps(key: Key, value: pd.Series, box: Any, gaps: Array, as_labels: bool) -> Values:
    """Interpret the rows that have a value, and give the others NaN or the code -1. Read together
    with them, a gap would turn numbers or Booleans into objects."""
    if gaps.all():
        return np.full(len(gaps), np.nan)
    present: Any = value[~gaps]
    if box is not None:
        present = CategoricalBox(present, box.contrast, box.levels)
    found = interpret(key, present, int((~gaps).sum()), as_labels)
    if isinstance(found, Labels):
        codes = np.full(len(gaps), -1, np.int32)
        codes[~gaps] = found.codes
        return replace(found, codes=codes)
    numbers = np.full(len(gaps), np.nan)
    numbers[~gaps] = found
    return numbers


def _labels(code: str, value: pd.Series, box: Any) -> Labels:
    """Return a column as labels, with the contrast and levels of ``box``, the result of any
    ``C()``."""
    try:
        labels = factorize(value)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"{code!r} cannot serve as labels ({error}). Convert it to text.") from None
    if box is None:
        return labels
    if box.levels is None:
        return replace(labels, contrast=Contrast(box.contrast, labels.declared))
    declared = pd.Index(list(box.levels))
    if not declared.is_unique:
        raise FormulaError(f"{code!r} lists a level twice. List each once.")
    if (unlisted := match(declared, labels.levels) < 0).any():
        raise DataError(
            f"{code!r} does not list the level {labels.levels[unlisted.argmax()]!r}. "
            "Add it, or leave those rows out."
        )
    contrast = Contrast(box.contrast, declared, is_listed_in_term=True)
    return replace(labels, declared=declared, contrast=contrast, is_ordered=True)


def _one_value_a_row(code: str, value: Any, length: int) -> pd.Series | Array:
    """Return a result as a Series, or as a matrix where the code makes several columns. One that
    does not have ``length`` rows is refused."""
    if isinstance(value, pd.DataFrame) and all(each.kind in "iufb" for each in value.dtypes):
        value = value.to_numpy(float, na_value=np.nan) if value.shape[1] > 1 else value.squeeze(1)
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
    return value if isinstance(value, pd.Series) else pd.Series(value, copy=False)


def undefined_rows(code: str, value: Values) -> Array | None:
    """Return a mask of the rows on which an expression is NaN, or None if there are none. Infinity
    is an error."""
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
