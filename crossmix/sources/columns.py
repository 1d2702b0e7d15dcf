"""The one place where pandas' many dtypes become a few."""

import re

import numpy as np
import pandas as pd

_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+\u2212(]?[$€£]?\s*[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s*[%$€£)]?\s*"
)
# The dtypes for columns of objects, by the kind of value that pandas infers.
_OBJECT_TYPES = {"integer": "int64", "boolean": "bool", "floating": "float64"}
# Floats may round these kinds of objects.
_INEXACT_OBJECT_TYPES = ("mixed-integer-float", "decimal")
# Arrow types with these words in their names go through to_series.
_CONVERTED_BY_ARROW = ("dictionary", "timestamp", "decimal", "view", "run_end", "extension")
EXACT_IN_FLOATS = 2**53  # From here on, neighbouring whole numbers can be the same float.


def is_missing(column: pd.Series) -> np.ndarray | None:
    """Return a mask of the rows that have no value, or None when all have one."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return None
    missing = np.asarray(pd.isna(column.array))
    if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):
        missing = np.isnan(column.to_numpy(float, na_value=np.nan))  # Arrow's NaN is not null.
    return missing if missing.any() else None


def plain(column: pd.Series, as_labels: bool = False) -> pd.Series:
    """Return a column without gaps as NumPy numbers, Booleans or dates, as a categorical, or as
    text. With ``as_labels``, decimals and large integers are never rounded to floats."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return plain(column.sparse.to_dense(), as_labels)
    if isinstance(dtype, pd.ArrowDtype):
        if any(kind in str(dtype.pyarrow_dtype) for kind in _CONVERTED_BY_ARROW):
            from crossmix.sources.arrow import to_series

            converted = to_series(column.array.__arrow_array__(), is_declared=False)
            return plain(converted.set_axis(column.index).rename(column.name), as_labels)
        if dtype.kind not in "iufb":
            return column
    if dtype.kind in "iufb" and not isinstance(dtype, np.dtype):
        return column.astype(dtype.numpy_dtype)
    if dtype == np.dtype(object):
        kind = pd.api.types.infer_dtype(column)
        if kind in _INEXACT_OBJECT_TYPES:
            return _exact_labels(column) if as_labels else _as_numbers(column)
        try:
            return column.astype(_OBJECT_TYPES[kind])
        except (KeyError, OverflowError):
            return column
    return column


def _exact_labels(column: pd.Series) -> pd.Series:
    """Return decimals, or integers among floats, as a categorical, which no later step rounds."""
    codes, labels = pd.factorize(column.to_numpy(), sort=True)
    values = pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))
    return pd.Series(values, column.index, name=column.name)


def _as_numbers(column: pd.Series) -> pd.Series:
    """Return the column as floats, unless they would round whole numbers, which may be IDs on their
    way to ``C()``."""
    floats = column.astype(np.float64)
    if not EXACT_IN_FLOATS <= floats.abs().max() < np.inf or floats.hasnans:
        return floats
    if any(value != int(value) for value in column):
        return floats
    try:
        return column.astype(np.int64)
    except OverflowError:
        return floats if floats.nunique() == column.nunique() else _exact_labels(column)


def widened(column: pd.Series) -> pd.Series:
    """Return numbers in 64 bits, so that a formula's arithmetic does not depend on their
    storage."""
    kind = column.dtype.kind
    if kind == "i" or (kind == "u" and (column.empty or column.max() < 2**63)):
        return column.astype(np.int64)
    return column.astype(np.float64) if kind == "f" else column


def looks_numeric(label: object) -> bool:
    """Say whether a label is a number, or text that reads like one, such as "$1,200" or "5%"."""
    return isinstance(label, int | float) or bool(_NUMBER_AS_TEXT.fullmatch(str(label)))


def first_non_number(labels: pd.Index) -> object:
    """Return the value that most likely kept a column from being read as numbers."""
    unreadable = pd.to_numeric(pd.Series(labels.astype(str)), errors="coerce").isna().to_numpy()
    return labels[unreadable.argmax()]
