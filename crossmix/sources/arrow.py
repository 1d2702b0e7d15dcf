"""Converting Arrow columns to pandas, with the labels and the category order that were meant."""

from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc


def pandas_record(schema: Any) -> dict[str, dict[str, Any]]:
    """Return what pandas noted about each column, if the data came from it."""
    return {each["name"]: each for each in (schema.pandas_metadata or {}).get("columns", ())}


def declared_factors(schema: Any) -> set[str]:
    """Return the columns that the user declared as categorical: a pandas categorical, a polars
    Enum, an R factor or an ordered dictionary.

    Any other dictionary is a way to save space, and lists its labels as they first occurred.
    """
    records, is_from_r = pandas_record(schema), b"r" in (schema.metadata or {})
    declared = {name for name, each in records.items() if each["pandas_type"] == "categorical"}
    for field in schema:
        is_enum = any(key.startswith(b"_PL_ENUM") for key in field.metadata or ())
        if pa.types.is_dictionary(field.type) and (field.type.ordered or is_enum or is_from_r):
            declared.add(field.name)
    return declared


def to_series(column: Any, is_declared: bool) -> pd.Series:
    """Convert a chunked Arrow array to a Series. A column that was declared as a factor becomes a
    categorical, and keeps the order of its dictionary if it has one."""
    if pa.types.is_run_end_encoded(column.type):  # Older versions of Arrow do not convert these.
        column = pc.run_end_decode(column)
    if pa.types.is_dictionary(column.type):
        if pa.types.is_unsigned_integer(column.type.index_type):  # Nor these, which polars makes.
            column = column.cast(
                pa.dictionary(pa.int64(), column.type.value_type, column.type.ordered)
            )
        return _categorical(column, keep_order=is_declared or column.type.ordered)
    if column.null_count and pa.types.is_integer(column.type):  # Floats would round labels.
        series = pd.Series(pd.arrays.ArrowExtensionArray(column))
    else:
        series = column.to_pandas(use_threads=False)
    # Parquet stores a categorical of numbers, or a partition key, without its dictionary.
    return series.astype("category") if is_declared else series


def _categorical(column: Any, keep_order: bool) -> pd.Series:
    """Convert a dictionary column to a categorical, with sorted labels unless ``keep_order``."""
    try:
        series = column.to_pandas(use_threads=False)
    except (ValueError, NotImplementedError):  # Arrow allows nulls and repeats in a dictionary.
        chunks = [chunk.dictionary_decode() for chunk in column.chunks]
        return to_series(pa.chunked_array(chunks, column.type.value_type), is_declared=True)
    first, *others = [chunk.dictionary for chunk in column.chunks if len(chunk)] or [None]
    if not all(each.equals(first) for each in others):  # Arrow's merger of them is no ranking.
        series = series.cat.as_unordered()
    return series if keep_order else with_sorted_categories(series)


def with_sorted_categories(series: pd.Series) -> pd.Series:
    """Return the column as a categorical whose categories are in sorted order."""
    series = series.astype("category")
    return series.cat.reorder_categories(series.cat.categories.sort_values())
