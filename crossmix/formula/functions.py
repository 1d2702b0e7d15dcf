"""The functions that every formula can call: patsy's, and a few that R users expect."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import patsy.splines

from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array

_MAX_DEGREE = 20  # This bounds the degree of poly(). High powers are nearly collinear.
# A power that keeps less than this share of its length, given the lower ones, depends on them.
_DEPENDENT_POWER = 1e-10


def _like(values: Array, template: Any) -> Any:
    """Return a vector as a Series with the template's index, if the template is a Series."""
    if isinstance(template, pd.Series) and values.ndim == 1:
        return pd.Series(values, index=template.index)
    return values


class Standardize:
    """Computes (x - mean) / sd as patsy's ``standardize`` does, without its loop over the rows.

    Like the other classes here it is a stateful transform: ``memorize_chunk`` learns from each part
    of the data, ``memorize_finish`` ends that, and ``transform`` then serves any rows.
    """

    def __init__(self) -> None:
        self.count = 0
        self.mean: Any = 0.0
        self.squares: Any = 0.0

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        x = np.asarray(x, dtype=float)
        mean, share = x.mean(axis=0), len(x) / (self.count + len(x))
        self.squares += ((x - mean) ** 2).sum(axis=0) + (mean - self.mean) ** 2 * self.count * share
        self.mean += (mean - self.mean) * share
        self.count += len(x)

    def memorize_finish(self) -> None:
        """Every chunk leaves the state complete."""

    def transform(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        values = np.asarray(x, dtype=float) - (self.mean if center else 0)
        return _like(values / (np.sqrt(self.squares / (self.count - ddof)) if rescale else 1), x)


class Center(Standardize):
    """Subtracts the mean that x had in the fit."""

    def transform(self, x: Any) -> Any:  # type: ignore[override]
        return super().transform(x, rescale=False)


class Scale(Standardize):
    """patsy's ``scale``, which also takes R's name for its last choice: ``scale=FALSE``."""

    def transform(
        self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0, scale: bool = True
    ) -> Any:
        if any(each not in (True, False) for each in (center, rescale, scale)):
            raise ValueError("center and scale are TRUE or FALSE; for numbers write I((x - m) / s)")
        return super().transform(x, center, rescale and scale, ddof)


class Polynomial:
    """R's ``poly``: polynomials that are orthonormal on the rows of the fit."""

    def __init__(self) -> None:
        self.origin = 0.0
        self.unit = 1.0
        self.triangle: Array | None = None  # R of the QR decomposition of the powers.

    def _powers(self, x: Any, degree: int) -> Array:
        """Return the powers 0 to ``degree`` of x, centred and scaled as in the first chunk."""
        scaled = (np.asarray(x, dtype=float) - self.origin) / self.unit
        return np.vander(scaled, degree + 1, increasing=True)

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        if not 1 <= degree <= _MAX_DEGREE:
            raise ValueError(f"the degree must be between 1 and {_MAX_DEGREE}")
        if self.triangle is None:
            self.origin, self.unit = float(np.mean(x)), float(np.std(x)) or 1.0
            self.triangle = np.zeros((degree + 1, degree + 1))
        stacked = np.vstack([self.triangle, self._powers(x, degree)])
        self.triangle = np.asarray(np.linalg.qr(stacked, mode="r"))

    def memorize_finish(self) -> None:
        """Every chunk leaves the state complete."""

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Array:
        if raw:
            return np.vander(np.asarray(x, dtype=float), degree + 1, increasing=True)[:, 1:]
        assert self.triangle is not None
        pivots = np.diag(self.triangle)
        if (np.abs(pivots) < _DEPENDENT_POWER * np.linalg.norm(self.triangle, axis=0)).any():
            raise ValueError("the degree must be less than the number of distinct values")
        return (self._powers(x, degree) @ np.linalg.inv(self.triangle) * np.sign(pivots))[:, 1:]


class BSpline(patsy.splines.BS):
    """patsy's ``bs``, whose end pieces continue beyond the boundary knots, as R's do."""

    def memorize_finish(self) -> None:
        bounds = self._tmp["args"]
        low = -np.inf if bounds["lower_bound"] is None else bounds["lower_bound"]
        high = np.inf if bounds["upper_bound"] is None else bounds["upper_bound"]
        self._tmp["xs"] = [x[(low <= x) & (x <= high)] for x in self._tmp["xs"]]
        super().memorize_finish()

    def transform(
        self,
        x: Any,
        df: Any = None,
        knots: Any = None,
        degree: Any = 3,
        include_intercept: bool = False,
        lower_bound: Any = None,
        upper_bound: Any = None,
    ) -> Any:
        from scipy import interpolate

        knots, order = np.asarray(self._all_knots, float), int(self._degree) + 1
        # Tied values can put inner knots on the boundary. The functions that they add are zero.
        first, last = (int((knots == knots[end]).sum()) - order for end in (0, -1))
        count = len(knots) - order
        functions = np.eye(count)[first : count - last, int(not include_intercept) :]
        spline = interpolate.BSpline(knots[first : len(knots) - last], functions, order - 1)
        basis = spline(np.asarray(x, dtype=float).reshape(len(x)))
        return pd.DataFrame(basis, x.index) if isinstance(x, pd.Series | pd.DataFrame) else basis


class LevelMean:
    """Gives each row the mean that x had in the fit, over the rows of the same level of a factor.
    Several factors stand for their combinations. A new level has the mean over all rows."""

    def __init__(self) -> None:
        self.levels: pd.Index | None = None
        self.columns = pd.Index([])
        self.sums = self.counts = np.empty(0)

    def _table(self, x: Any) -> pd.DataFrame:
        """Return the columns whose means are wanted."""
        return pd.DataFrame(np.asarray(x, dtype=float))

    @staticmethod
    def _labels(factors: tuple[Any, ...]) -> pd.Index:
        if not factors:
            raise ValueError("name the factor too, as in level_mean(x, group)")
        return pd.MultiIndex.from_arrays([np.asarray(each) for each in factors])

    def memorize_chunk(self, x: Any, *factors: Any, weights: Any = 1.0) -> None:
        labels = self._labels(factors)
        copies = pd.Series(np.broadcast_to(np.asarray(weights, float), len(labels)), labels)
        table = self._table(x).mul(copies.to_numpy(), axis=0).set_axis(labels)
        sums, counts = (
            each.groupby(level=list(range(len(factors)))).sum() for each in (table, copies)
        )
        sums.index = counts.index = pd.MultiIndex.from_frame(sums.index.to_frame(index=False))
        if self.levels is not None:
            known = pd.DataFrame(self.sums, self.levels, self.columns)
            sums = sums.add(known, fill_value=0).fillna(0)
            counts = counts.add(pd.Series(self.counts, self.levels), fill_value=0)
        self.levels, self.columns = sums.index, sums.columns
        self.sums, self.counts = sums.to_numpy(float), counts.reindex(sums.index).to_numpy(float)

    def memorize_finish(self) -> None:
        """Every chunk leaves the state complete."""

    def transform(self, x: Any, *factors: Any, weights: Any = 1.0) -> Array:
        assert self.levels is not None
        means = np.vstack([self.sums / self.counts[:, None], self.sums.sum(0) / self.counts.sum()])
        found = means[self.levels.get_indexer(self._labels(factors))]
        return found[:, 0] if found.shape[1] == 1 else found


class LevelShares(LevelMean):
    """The same for a factor f: the share of each of its classes but the first."""

    def _table(self, x: Any) -> pd.DataFrame:
        return pd.get_dummies(pd.Series(np.asarray(x)), dtype=float)

    def transform(self, x: Any, *factors: Any, weights: Any = 1.0) -> Array:
        found = super().transform(x, *factors).reshape(len(x), -1)[:, 1:]
        return found[:, 0] if found.shape[1] == 1 else found


def own_transform(function: Any) -> Any:
    """Return a new object of the stateful transform that this function stands for, or None if it
    stands for none. patsy's ``bs`` is replaced by ``BSpline``."""
    make = getattr(function, "__patsy_stateful_transform__", None)
    return None if make is None else BSpline() if make is patsy.splines.BS else make()


def cbind(successes: Any, failures: Any) -> Array:
    """Return the successes and failures as two columns, as R's ``cbind`` does."""
    return np.column_stack([successes, failures])


def cbind_proportion(trials: Any, proportion: Any) -> Array:
    """Return the successes and failures behind a proportion with these numbers of trials."""
    trials = np.asarray(trials, float)
    successes = np.rint(trials * np.asarray(proportion, float))
    return cbind(successes, np.rint(trials) - successes)


def log(x: Any, base: Any = None) -> Any:
    """Return the logarithm, which is natural unless a base is given, as in R."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def log_exposure(exposure: Any) -> Any:
    """Return the logarithm of an exposure. A negative one would be NaN, and silently lose its
    row."""
    if np.any(exposure <= 0):
        raise DataError("An exposure must be positive, and some are not. Leave those rows out.")
    return np.log(exposure)


def _of_one_argument(name: str) -> Callable[[Any], Any]:
    """Return NumPy's function of this name, limited to one argument. NumPy would take a second as
    the place for its result."""

    def function(x: Any) -> Any:
        return getattr(np, name)(x)

    function.__name__ = function.__qualname__ = name
    return function


# R's mathematical functions, which a formula may call without the prefix np.
_AS_IN_NUMPY = ("log2", "log10", "log1p", "exp", "sqrt", "sin", "cos")
R_MATHEMATICS = {"log": log, **{name: _of_one_argument(name) for name in _AS_IN_NUMPY}}

# The names that any formula can use without defining them.
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **R_MATHEMATICS,
    "center": patsy.stateful_transform(Center),
    "standardize": patsy.stateful_transform(Standardize),
    "scale": patsy.stateful_transform(Scale),
    "poly": patsy.stateful_transform(Polynomial),
    "level_mean": patsy.stateful_transform(LevelMean),
    "level_shares": patsy.stateful_transform(LevelShares),
    "factor": patsy.builtins.C,
    "cbind": cbind,
    "cbind_proportion": cbind_proportion,
    "log_exposure": log_exposure,
    "np": np,
    "pd": pd,
    "TRUE": True,
    "FALSE": False,
}

# What error messages tell the user to write in place of these functions of R.
R_SPELLINGS = {
    "ns": "cr(x, df=4, constraints='center')",
    "s": "cr(x, df=4, constraints='center')",
    "relevel": "C(x, Treatment('reference'))",
    "ordered": "C(x, Poly)",
    "ifelse": "np.where(test, yes, no)",
    "c": "a list, [1, 2]",
    "cut": "pd.cut(x, edges)",
    "interaction": "a:b",
    "mean": "x.mean(), or center(x) for x - mean(x)",
    "sd": "x.std(), or standardize(x)",
    "logb": "log(x, base)",
    "ceiling": "np.ceil(x)",
    "qlogis": "np.log(p / (1 - p))",
    "lag": "x.shift(1)",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "is.na": "x.isna()",
    "as.factor": "C(x)",
    "as.numeric": "x.astype(float)",
}
