"""Frames in memory that are not pandas': those of polars and Arrow, read through narwhals."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crossmix.sources.interface import FrameSource, PerRow, Source


def open_foreign_frame(data: Any) -> Source | None:
    """Open any eager frame that narwhals knows, or an Arrow record batch."""
    import narwhals

    if type(data).__module__.startswith("pyarrow") and type(data).__name__ == "RecordBatch":
        import pyarrow

        data = pyarrow.Table.from_batches([data])
    frame = narwhals.from_native(data, eager_only=True, pass_through=True)
    return _ForeignFrame(frame) if isinstance(frame, narwhals.DataFrame) else None


class _ForeignFrame(Source):
    """A polars or Arrow frame. Only the columns in use are converted."""

    def __init__(self, frame: Any) -> None:
        self._frame, self.length = frame, len(frame)
        self.dtypes = pd.Series(np.dtype(object), index=frame.columns)

    def _select(self, columns: list[str], extra: Mapping[str, Any]) -> Source:
        own = {name: self._column(name) for name in columns if name not in extra}
        return FrameSource(pd.DataFrame(own, pd.RangeIndex(self.length))).select(columns, extra)

    def _column(self, name: str) -> pd.Series:
        """Return one column as a Series, keeping its whole numbers, categories and time zone."""
        import narwhals

        column = self._frame[name]
        if column.implementation.is_pyarrow():
            from crossmix.sources.arrow import declared_factors, to_series

            declared = declared_factors(self._frame.to_native().schema)
            return to_series(column.to_native(), name in declared)
        if column.dtype.is_integer() and column.null_count():  # As floats they would be rounded.
            values = column.fill_null(0).to_numpy()
            return pd.Series(pd.arrays.IntegerArray(values, column.is_null().to_numpy()))
        if column.dtype == narwhals.Enum:
            return pd.Series(pd.Categorical(column.to_numpy(), column.dtype.categories, True))
        values = pd.Series(column.to_numpy())
        if zone := getattr(column.dtype, "time_zone", None):
            return values.dt.tz_localize("UTC").dt.tz_convert(zone)
        return values.astype("category") if column.dtype == narwhals.Categorical else values

    def frames(self) -> Iterator[pd.DataFrame]:
        return self.select(self.columns).frames()

    def per_row(self, function: PerRow, empty: Any) -> Any:
        return self.select(self.columns).per_row(function, empty)
