"""An ordinal model's chance of each category, with its uncertainty."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from crossmix.design.design import CodedBatch
from crossmix.results.intervals import coefficient_shifts, own_changes
from crossmix.results.prediction.predictor import Predictor
from crossmix.results.wald import check_alpha, quantile
from crossmix.runtime.arrays import TINY, Array

# What is found for each category.
STATISTICS = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
_POINTS = 9  # A chance's extremes over an interval of eta are sought at this many points.
_ANY_ALPHA = 0.05  # The alpha passed when only columns that do not depend on it are wanted.
_SURE = 1e-15  # Chances are kept this far from one, so that their logits are finite.


def chances_of(predictor: Predictor, rows: CodedBatch) -> Array:
    """Return each row's chance of each category."""
    family: Any = predictor.record.family
    return family.probabilities(predictor.linear(rows)).T


def uncertain_chances_of(
    predictor: Predictor, alpha: float, wanted: list[str], rows: CodedBatch
) -> Array:
    """Return the ``wanted`` ones of the ``STATISTICS`` side by side, each with a column for each
    category.

    The error in eta is carried through the chance's curve exactly, since a middle category's has a
    peak. The thresholds' error is added to first order, on the logit scale.
    """
    record, eta, z = predictor.record, predictor.linear(rows), quantile(alpha)
    family: Any = record.family
    chances, slopes = family.probabilities(eta), family.probability_slopes(eta)
    variance = predictor.error_variance(rows) + predictor.unknown_variance(rows, True)
    changes = own_changes(record, lambda moved: moved.probabilities(eta))
    joint = np.zeros_like(chances)
    for shift, change in zip(coefficient_shifts(record, rows), changes, strict=True):
        joint += (slopes * shift + change) ** 2
        variance = variance - shift**2
    spread = np.sqrt(np.maximum(variance, 0.0))
    found = {"mean": chances, "mean_se": np.sqrt((slopes * spread) ** 2 + joint)}
    if set(wanted) - set(found):
        least, most = chances, chances
        for step in np.linspace(-z, z, _POINTS):
            moved = family.probabilities(eta + step * spread)
            least, most = np.minimum(least, moved), np.maximum(most, moved)
        centre, low, high = (
            special.logit(np.clip(each, TINY, 1 - _SURE)) for each in (chances, least, most)
        )
        reach = z * np.sqrt(joint) / (chances * np.maximum(1 - chances, _SURE) + TINY)
        found["mean_ci_lower"] = special.expit(centre - np.hypot(centre - low, reach))
        found["mean_ci_upper"] = special.expit(centre + np.hypot(high - centre, reach))
    return np.vstack([found[name] for name in wanted]).T


class CategoryPrediction:
    """Each category's chance with its uncertainty, as ``get_prediction(which="prob")`` returns it.

    The error covers the coefficients, the thresholds, the predicted effects and the whole variance
    of a new level. Frames have a column for each category, under each statistic if there are two or
    more.

    Examples
    --------
    >>> import crossmix as cm
    >>> wine = cm.datasets.load("wine")
    >>> rated = cm.ordinal("rating ~ temp + (1|judge)", wine).fit()
    >>> chances = rated.get_prediction(wine.head(1), which="prob")
    >>> chances.predicted_mean.shape
    (1, 5)
    """

    def __init__(self, categories: pd.Index, mapped: Callable[..., Any]) -> None:
        # ``mapped(alpha, statistics, columns)`` computes a frame, lazily if the data are.
        self._categories, self._mapped = categories, mapped

    def _frame(self, alpha: float, wanted: list[str]) -> Any:
        check_alpha(alpha)
        columns = pd.MultiIndex.from_product([wanted, self._categories])
        return self._mapped(alpha, wanted, columns if len(wanted) > 1 else self._categories)

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """Return the chances (``mean``), their standard errors, and their intervals.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> rated = cm.ordinal("rating ~ temp + (1|judge)", wine).fit()
        >>> chances = rated.get_prediction(wine.head(1), which="prob")
        >>> chances.summary_frame()["mean"].round(2)
              1     2    3     4     5
        0  0.03  0.29  0.5  0.13  0.04
        """
        return self._frame(alpha, STATISTICS)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return the intervals for the chances.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> rated = cm.ordinal("rating ~ temp + (1|judge)", wine).fit()
        >>> chances = rated.get_prediction(wine.head(1), which="prob")
        >>> chances.conf_int().xs(3, axis=1, level=1).round(2)
           mean_ci_lower  mean_ci_upper
        0            0.3           0.63
        """
        return self._frame(alpha, STATISTICS[2:])

    @property
    def predicted_mean(self) -> Any:
        """Each row's chance of each category.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> rated = cm.ordinal("rating ~ temp + (1|judge)", wine).fit()
        >>> chances = rated.get_prediction(wine.head(1), which="prob")
        >>> chances.predicted_mean.round(2)
              1     2    3     4     5
        0  0.03  0.29  0.5  0.13  0.04
        """
        return self._frame(_ANY_ALPHA, STATISTICS[:1])

    @property
    def se_mean(self) -> Any:
        """The standard errors of those chances.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> rated = cm.ordinal("rating ~ temp + (1|judge)", wine).fit()
        >>> chances = rated.get_prediction(wine.head(1), which="prob")
        >>> chances.se_mean.round(2)
              1     2     3     4     5
        0  0.02  0.12  0.08  0.08  0.03
        """
        return self._frame(_ANY_ALPHA, STATISTICS[1:2])

    predicted, se = predicted_mean, se_mean
