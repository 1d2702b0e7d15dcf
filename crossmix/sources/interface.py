"""Where rows come from. Every source yields pandas frames of the columns asked for."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crossmix.exceptions import DataError, DataWarning, warn
from crossmix.formula.scope import suggest_column
from crossmix.runtime.arrays import FEW_ROWS
from crossmix.runtime.reduce import total
from crossmix.runtime.threads import ordered_map

PerRow = Callable[[pd.DataFrame], Any]  # Gives a Series or a frame with its argument's index.

# Before pandas 3, editing a frame in place would change the rows of a model made from it.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def changed_between_readings() -> DataError:
    """Return the error for data that gave different rows when they were read again."""
    return DataError("The data changed between two readings. Make the model again from fixed data.")


class Source(ABC):
    """A table that can be read any number of times, as pandas frames that are called its parts."""

    dtypes: pd.Series
    length: int | None = None  # The number of rows is known only for data in memory.

    @property
    def columns(self) -> list[Any]:
        return list(self.dtypes.index)

    def is_text(self, column: str) -> bool:
        """Say whether a column holds strings or other objects, and is not a categorical."""
        dtype = self.dtypes[column]
        is_categorical = isinstance(dtype, pd.CategoricalDtype) or "dictionary" in str(dtype)
        return dtype.kind in "OU" and not is_categorical

    def select(self, columns: list[str], extra: Mapping[str, Any] | None = None) -> "Source":
        """Return a source of just these columns, some of which may be ``extra`` arrays."""
        known = self.columns
        for name in columns:
            if name not in (extra or {}) and name not in known:
                raise DataError(f"The data have no column {name!r}. {suggest_column(name, known)}")
            if known.count(name) > 1:
                raise DataError(f"The data have two columns named {name!r}. Rename or drop one.")
        return self._select(columns, extra or {})

    def _require_columns(self, extra: Mapping[str, Any]) -> None:
        """Refuse any ``extra`` arrays, which cannot be matched to rows that are read in parts."""
        if extra:
            raise DataError(
                "An array cannot be matched to rows that are read in parts. "
                f"Store {next(iter(extra)).strip('()')} as a column, and pass its name."
            )

    @abstractmethod
    def _select(self, columns: list[str], extra: Mapping[str, Any]) -> "Source":
        """Do the work of ``select``, once the names have been checked."""

    @abstractmethod
    def frames(self) -> Iterator[pd.DataFrame]:
        """Yield the parts one after another, in this process."""

    def map(self, function: Callable[[pd.DataFrame], Any]) -> Iterator[Any]:
        """Yield the function's result for each part, in the parts' order."""
        return ordered_map(function, self.frames())

    def total(self, function: Callable[[pd.DataFrame], Any]) -> Any:
        """Return the sum of a function over the parts, computed wherever they are."""
        return total(self.map(function))

    @abstractmethod
    def per_row(self, function: PerRow, empty: Any) -> Any:
        """Return the function's result for each row, lazily unless the source is in memory.
        ``empty`` is a result without rows, which shows its type."""


class FrameSource(Source):
    """A pandas frame in memory, as a source with one part."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.length = frame, len(frame)

    @property
    def dtypes(self) -> pd.Series:  # type: ignore[override]
        return self.frame.dtypes

    @property
    def columns(self) -> list[Any]:
        return self.frame.columns.tolist()

    def _select(self, columns: list[str], extra: Mapping[str, Any]) -> "FrameSource":
        if not extra and len(self.frame) <= FEW_ROWS and type(self.frame) is pd.DataFrame:
            known = self.columns  # Copying a few rows takes less time than sharing them.
            return FrameSource(self.frame.take([known.index(name) for name in columns], axis=1))
        chosen = {
            name: self._aligned(name, extra[name]) if name in extra else self.frame[name]
            for name in columns
        }
        return FrameSource(pd.DataFrame(chosen, index=self.frame.index, copy=not _COPY_ON_WRITE))

    def _aligned(self, name: str, values: Any) -> pd.Series:
        """Return an array as a column of the frame. A Series is matched by its index, and anything
        else by position."""
        index, name = self.frame.index, name.strip("()")
        if np.shape(values) != (len(index),):
            raise DataError(
                f"{name} has the shape {np.shape(values)}, and the data have {len(index):,} rows. "
                "Give one value for each row."
            )
        if not isinstance(values, pd.Series):
            return pd.Series(values if isinstance(values, list) else np.asanyarray(values), index)
        if values.index.equals(index):
            return values.set_axis(index)
        if index.is_unique and index.isin(values.index).all():
            if values.name is None and isinstance(values.index, pd.RangeIndex):
                warn(
                    f"{name} is matched with the rows by its index, which is in another order than "
                    "the data's. If it was made from an array, pass that array instead.",
                    DataWarning,
                )
            return values.reindex(index)
        raise DataError(
            f"The index of {name} is not the data's. Make it a column, or pass .to_numpy() "
            "to match rows by position."
        )

    def frames(self) -> Iterator[pd.DataFrame]:
        yield self.frame

    def per_row(self, function: PerRow, empty: Any) -> Any:
        return function(self.frame)
