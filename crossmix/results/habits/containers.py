"""Containers that can be read both as crossmix's results are, and as statsmodels' are."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd


class _MatrixValues(np.ndarray):
    """``values`` is a matrix on statsmodels' ``cov_re`` and a method on ours, so this is both."""

    of_groups: Callable[[], Any]

    def __call__(self) -> Any:
        return self.of_groups()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _on_matrix(operator: str) -> Callable[..., Any]:
    return lambda self, other: getattr(self.matrix, operator)(getattr(other, "matrix", other))


class GroupCovariances(dict):
    """Each factor's covariance by its name. Whatever else is asked of it goes to ``matrix``, which
    is statsmodels' ``cov_re``."""

    def __init__(self, by_factor: Mapping[str, pd.DataFrame], matrix: pd.DataFrame) -> None:
        super().__init__(by_factor)
        self.matrix = matrix

    def __missing__(self, column: Any) -> Any:
        return self.matrix[column]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "matrix":
            raise AttributeError(name)
        return getattr(self.matrix, name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.matrix.to_numpy(dtype, copy=True)

    def __repr__(self) -> str:
        return repr(self.matrix)

    @property
    def values(self) -> Any:  # type: ignore[override]
        found = self.matrix.to_numpy(copy=True).view(_MatrixValues)
        found.of_groups = super().values
        return found

    __add__, __radd__, __sub__, __pow__ = map(_on_matrix, ("add", "radd", "sub", "pow"))
    __mul__, __rmul__ = map(_on_matrix, ("mul", "rmul"))
    __truediv__, __rtruediv__ = map(_on_matrix, ("truediv", "rtruediv"))


class LevelEffects(dict):
    """Each group's effects by its label, as in statsmodels. A factor's name gives its whole
    table."""

    def __init__(self, by_level: Mapping[Any, Any], by_factor: Mapping[str, pd.DataFrame]) -> None:
        super().__init__(by_level)
        self._by_factor = by_factor

    def __missing__(self, name: Any) -> pd.DataFrame:
        return self._by_factor[name]


class Variances(pd.Series):
    """All the variances by their labels. Positions pick variance components instead, in
    statsmodels' order."""

    _metadata = [*pd.Series._metadata, "component_labels"]
    component_labels: list[str]

    def __getitem__(self, key: Any) -> Any:
        is_slice = isinstance(key, slice) and not any(
            isinstance(e, str) for e in (key.start, key.stop)
        )
        if is_slice or np.asarray(key).dtype.kind in "iu":
            return self.loc[np.array(self.component_labels, object)[key]]
        return super().__getitem__(key)
