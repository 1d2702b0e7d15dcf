"""Recognising what was passed as ``data``. A new source is a new file, and an entry in ``OPENERS``.

An opener returns a source, or None if the data are not of its kind. It imports an optional package
only once it has recognised the data.
"""

import io
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crossmix.exceptions import DataError
from crossmix.sources.foreign_frames import open_foreign_frame
from crossmix.sources.interface import FrameSource, Source
from crossmix.sources.parquet.formats import other_format, other_reader


def is_list_of_paths(data: Any) -> bool:
    """Say whether the data are a flat collection of nothing but paths."""
    is_list = isinstance(data, list | tuple | set | np.ndarray) and getattr(data, "ndim", 1) == 1
    return is_list and all(isinstance(each, str | os.PathLike) for each in data)


def _open_pandas(data: Any) -> Source | None:
    return FrameSource(data) if isinstance(data, pd.DataFrame) else None


def _open_paths(data: Any) -> Source | None:
    """Open a path, a pattern or several of them as Parquet. An iterator is consumed: wholly if it
    starts with a path, and otherwise by one item."""
    if isinstance(data, str | os.PathLike):
        path = os.fspath(data)
        if other_reader(path) and not os.path.isdir(path):
            raise other_format(path)
        return _parquet().open_paths([path])
    if isinstance(data, Iterator):  # As from Path.glob, whose order is arbitrary.
        first = next(data, "")
        if isinstance(first, str | os.PathLike):
            data = {first, *data} - {""}
    if is_list_of_paths(data):
        paths = [os.fspath(each) for each in data]
        return _parquet().open_paths(sorted(paths) if isinstance(data, set) else paths)
    return None


def _open_arrow_dataset(data: Any) -> Source | None:
    if type(data).__module__.startswith("pyarrow._dataset") and hasattr(data, "get_fragments"):
        return _parquet().ParquetSource(data)
    return None


def _open_dask(data: Any) -> Source | None:
    if type(data).__module__.startswith("dask") and hasattr(data, "columns"):
        from crossmix.sources.dask.source import DaskSource

        return DaskSource(data)
    return None


def _open_columns(data: Any) -> Source | None:
    """Open a mapping of columns, or a NumPy array with named fields."""
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return FrameSource(pd.DataFrame(data))
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}. Give equal lists.") from None
    return None


# These are tried in order.
OPENERS: list[Callable[[Any], Source | None]] = [
    _open_pandas,
    _open_paths,
    _open_arrow_dataset,
    _open_dask,
    _open_columns,
    open_foreign_frame,
]


def open_source(data: Any) -> Source:
    """Return the source of the first opener that recognises the data."""
    if isinstance(data, Source):
        return data
    for opener in OPENERS:
        if (source := opener(data)) is not None:
            return source
    raise TypeError(
        "data must be a pandas, polars, Arrow or Dask frame, a pyarrow dataset, or a path, pattern "
        f"or list of Parquet files, not {type(data).__name__}. {_way_to_a_table(data)}"
    )


def _way_to_a_table(data: Any) -> str:
    """Return advice on how to turn data of an unknown kind into a table."""
    if isinstance(data, io.IOBase):
        return "Pass the path of a Parquet file, or read the open file with pandas."
    if hasattr(type(data), "collect"):
        return "Collect a lazy frame first."
    for method in ("read_all", "to_table", "read", "to_pandas"):
        if hasattr(type(data), method):
            return f"Pass data.{method}(), or the path of its files."
    return "Join several frames with pandas.concat, or rows with pandas.DataFrame."


def _parquet() -> Any:
    """Import and return the module that reads Parquet, which needs the optional pyarrow."""
    try:
        from crossmix.sources.parquet import source
    except ImportError as error:
        raise ImportError("Reading Parquet needs pyarrow: pip install pyarrow") from error
    return source
