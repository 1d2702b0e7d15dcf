"""A source with some arrays added as columns, or with only some of its rows."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array
from crossmix.sources.interface import FrameSource, PerRow, Source


class SourceView(Source):
    """Another source with ``added`` columns, on the rows at ``positions``. None means all rows.

    An array may have a value for each of the source's rows, or for each of the chosen ones.
    """

    def __init__(
        self, source: Source, added: Mapping[str, Any], positions: Array | None = None
    ) -> None:
        self._source, self._added, self._positions = source, dict(added), positions
        self.length = source.length
        own = source.dtypes[[name not in added for name in source.columns]]
        self.dtypes = pd.Series([*own, *[np.dtype(object)] * len(added)], [*own.index, *added])

    def _select(self, columns: list[str], extra: Mapping[str, Any]) -> Source:
        arrays = {name: each for name, each in {**self._added, **extra}.items() if name in columns}
        if self._positions is None:
            return self._source.select(columns, arrays)
        short = {
            name: each
            for name, each in arrays.items()
            if np.shape(each) == self._positions.shape != (self.length,)
        }
        whole = {name: each for name, each in arrays.items() if name not in short}
        (frame,) = self._source.select([c for c in columns if c not in short], whole).frames()
        return FrameSource(frame.take(self._positions)).select(columns, short)

    def frames(self) -> Iterator[pd.DataFrame]:
        return self.select(self.columns).frames()

    def per_row(self, function: PerRow, empty: Any) -> Any:
        return self.select(self.columns).per_row(function, empty)


def view(source: Source, added: Mapping[str, Any], positions: Array | None = None) -> Source:
    """Return a ``SourceView``, or the source itself if nothing would change."""
    return SourceView(source, added, positions) if added or positions is not None else source


def chosen_rows(source: Source, subset: Any, caller: Mapping[str, Any]) -> Array | None:
    """Return the positions of the rows that the argument ``subset`` chooses: by a mask, by labels
    of the index, or by a condition as text. None chooses all."""
    if subset is None:
        return None
    if source.length is None:
        raise DataError(
            "subset= needs the rows in memory. For data that are read in parts, filter a Dask "
            "DataFrame, as in data[data.x > 0], and pass that."
        )
    index = source.frame.index if isinstance(source, FrameSource) else pd.RangeIndex(source.length)
    values = _condition(source, subset, caller) if isinstance(subset, str) else subset
    if isinstance(values, slice):
        values = pd.Series(0, index).loc[values].index.unique()
    if np.ndim(values) != 1:
        raise DataError(
            "subset must be a True or False for each row, labels of the data's index, or a "
            "condition such as 'x > 0'."
        )
    column = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values))
    if pd.api.types.infer_dtype(column) == "boolean":
        rows, mask = FrameSource(pd.DataFrame(index=index)), {"subset": values}
        (frame,) = rows.select(["subset"], mask).frames()
        # As in R, a row whose condition is missing is left out.
        positions = np.flatnonzero(frame["subset"].astype("boolean").to_numpy(bool, na_value=False))
    elif isinstance(subset, str) or (len(column) == len(index) > 2 and column.isin([0, 1]).all()):
        raise DataError("subset is not True or False. Compare it with a value, as in x == 1.")
    else:
        positions, unknown = index.get_indexer_non_unique(pd.Index(values))
        if len(unknown):
            raise DataError(
                f"subset has {column.iloc[unknown].tolist()[0]!r}, which is not in the data's "
                "index. To choose rows by position, pass data.index[positions]."
            )
    if not len(positions):
        raise DataError("subset chooses no row. Check its condition.")
    return positions


def _condition(source: Source, text: str, caller: Mapping[str, Any]) -> Any:
    """Evaluate a condition as ``DataFrame.query`` does."""
    named = [name for name in source.columns if isinstance(name, str) and name in text]
    (frame,) = source.select(list(dict.fromkeys(named))).frames()
    try:
        return frame.eval(text, engine="python", local_dict=caller, global_dict={})
    except Exception as error:  # The text is the user's code, and can fail in any way.
        raise DataError(
            f"Cannot evaluate subset={text!r}: {error}. Write it as for DataFrame.query, with @ "
            "before a variable of your own, or pass a mask."
        ) from error
