"""Parquet files and pyarrow datasets, read a batch at a time."""

import glob
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds

from crossmix.design.sources import PerRow, Source
from crossmix.exceptions import DataError
from crossmix.runtime.threads import ordered_map

BATCH_ROWS = 2**20
_SUFFIXES = ".parquet", ".parq", ".pq"  # Dask reads no others from a folder.


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise DataError(
            f"Cannot read {path!r} as Parquet: {error} Repair the file, or move it away."
        ) from error


def open_parquet(data: Any) -> "ParquetSource":
    if isinstance(data, str):
        if "://" not in data:
            data = os.path.abspath(os.path.expanduser(data))
            if not os.path.exists(data):
                raise DataError(f"There is no file or folder {data!r}. Check the path.")
        with _naming(data):
            dataset = ds.dataset(data, format="parquet", partitioning="hive")
        if not dataset.files:
            raise DataError(f"The folder {data!r} holds no Parquet files. Check the path.")
        data = dataset
    return ParquetSource(data, data.schema.names)


def open_local(paths: Any) -> "ParquetSource | None":
    """The files that Dask's paths or patterns stand for, if they are on this machine."""
    patterns = paths if isinstance(paths, list | tuple) else [paths]
    found = sorted(path for each in patterns for path in glob.glob(str(each)))
    if len(found) == 1 and os.path.isdir(found[0]):
        pattern = os.path.join(glob.escape(found[0]), "**", "[!_]*")
        found = sorted(
            path for path in glob.glob(pattern, recursive=True) if path.endswith(_SUFFIXES)
        )
    if not found:
        return None
    with _naming(found[0]):
        return open_parquet(ds.dataset(found, format="parquet"))


def _kind(dtype: Any) -> str:
    """Types that hold the same kind of value may differ from file to file."""
    if pa.types.is_dictionary(dtype):
        return _kind(dtype.value_type)
    if pa.types.is_integer(dtype) or pa.types.is_floating(dtype):
        return "numbers"
    return "text" if "string" in str(dtype) else str(dtype).split("[")[0]


def _to_pandas(table: Any) -> pd.DataFrame:
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.null_count and pa.types.is_integer(column.type):  # Floats would round labels.
            columns[name] = pd.Series(pd.arrays.ArrowExtensionArray(column))
        else:
            columns[name] = column.to_pandas(use_threads=False)
    return pd.DataFrame(columns, copy=False)


class ParquetSource(Source):
    def __init__(self, dataset: Any, columns: list[str]) -> None:
        self._dataset, self._columns = dataset, columns
        self.dtypes = (
            dataset.schema.empty_table().select(columns).to_pandas(ignore_metadata=True).dtypes
        )

    def _select(self, columns: list[str], extra: Mapping[str, Any]) -> "ParquetSource":
        self._require_columns(extra)
        selected = ParquetSource(self._dataset, columns)
        for fragment in selected._files():
            selected._schema_of(fragment)
        return selected

    def _files(self) -> list[Any]:
        # A filtered dataset hides its files, and must be scanned as a whole.
        if not isinstance(self._dataset, ds.FileSystemDataset):
            return []
        try:
            return list(self._dataset.get_fragments())
        except ValueError:
            return []

    def _schema_of(self, fragment: Any) -> Any:
        """The file's own types for our columns. Arrow would fill a missing one with nulls."""
        with _naming(fragment.path):
            own = fragment.physical_schema
            if fragment.count_rows() == 0:
                return None
        from_folder = ds.get_partition_keys(fragment.partition_expression)
        fields = []
        for name in self._columns:
            expected = self._dataset.schema.field(name)
            if name not in own.names and name not in from_folder:
                raise DataError(
                    f"The file {fragment.path!r} has no column {name!r}, which "
                    f"{self._dataset.files[0]!r} has. Give all files the same columns."
                )
            field = own.field(name) if name in own.names else expected
            kinds = {_kind(field.type), _kind(expected.type)} - {"null"}
            if len(kinds) > 1:
                raise DataError(
                    f"The column {name!r} is {field.type} in {fragment.path!r} and {expected.type} "
                    f"in {self._dataset.files[0]!r}. Give it one type in all files."
                )
            fields.append(field)
        return pa.schema(fields)

    def _batches(self) -> Iterator[Any]:
        options = {"columns": self._columns, "batch_size": BATCH_ROWS, "batch_readahead": 1}
        files = self._files()
        if not files:
            with _naming("the dataset"):
                yield from self._dataset.to_batches(fragment_readahead=1, **options)
        for fragment in files:
            if (schema := self._schema_of(fragment)) is None:
                continue
            is_parquet = isinstance(fragment, ds.ParquetFileFragment)
            with _naming(fragment.path):
                # One row group at a time, or Arrow reads ahead through the whole file.
                for piece in fragment.split_by_row_group() if is_parquet else [fragment]:
                    yield from piece.to_batches(schema=schema, use_threads=False, **options)

    def _tables(self) -> Iterator[Any]:
        """Small batches joined: each batch costs time in proportion to the levels."""
        waiting: list[Any] = []
        rows = 0
        for batch in self._batches():
            if waiting and (rows + len(batch) > BATCH_ROWS or batch.schema != waiting[0].schema):
                yield pa.Table.from_batches(waiting)
                waiting, rows = [], 0
            waiting.append(batch)
            rows += len(batch)
        empty = self._dataset.schema.empty_table().select(self._columns)
        yield pa.Table.from_batches(waiting) if waiting else empty

    def frames(self) -> Iterator[pd.DataFrame]:
        start = 0
        for table in self._tables():
            frame = _to_pandas(table)
            frame.index = pd.RangeIndex(start, start + len(frame))
            start += len(frame)
            yield frame

    def per_row(self, function: PerRow, empty: Any) -> "LazyRows":
        return LazyRows(self, function)


class LazyRows:
    """A result for each row of a Parquet source, computed only when asked for.

    Iterate over it for one pandas object a batch, or call ``compute()`` for all rows at once.
    The index is the row's position in the source.
    """

    def __init__(self, source: Source, function: Callable[[pd.DataFrame], Any]) -> None:
        self._source, self._function = source, function

    def __iter__(self) -> Iterator[Any]:
        return ordered_map(self._function, self._source.frames())

    def compute(self) -> Any:
        return pd.concat(list(self))

    def __repr__(self) -> str:
        return "<LazyRows: iterate for batches, or call .compute()>"
