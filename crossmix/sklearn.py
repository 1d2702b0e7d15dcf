"""Estimators for scikit-learn's pipelines, cross-validation and searches.

They need the ``sklearn`` extra. X is a frame, whose columns the formula names.
"""

from typing import Any

import numpy as np
import pandas as pd

from crossmix.exceptions import DataError, FormulaError
from crossmix.formula.scanner import scan
from crossmix.models.formulas import glm
from crossmix.models.linear import gls
from crossmix.sources.opening import open_source
from crossmix.sources.views import view

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d
except ImportError as error:
    raise ImportError("crossmix.sklearn needs scikit-learn: pip install scikit-learn") from error

__all__ = ["CrossedClassifier", "CrossedRegressor"]


def _frame(X: Any) -> Any:
    """Return X as a source, or raise unless it is a frame in memory."""
    if not hasattr(X, "columns") or (source := open_source(X)).length is None:
        raise TypeError(
            f"X must be a DataFrame with the formula's columns, not {type(X).__name__}. In a "
            "Pipeline, call set_output(transform='pandas')."
        )
    return source


class _CrossedEstimator(BaseEstimator):
    """What the regressor and the classifier share."""

    formula: str
    method: str
    random: Any
    fit_options: dict[str, Any] | None
    eval_env: dict[str, Any] | None

    def _fit(self, make: Any, X: Any, y: Any, sample_weight: Any, **options: Any) -> None:
        """Fit the model that ``make`` gives. As always in scikit-learn, rows match by position."""
        source, right, response = _frame(X), scan(self.formula), "y"
        if right.find("~") not in ([], [0]):
            raise FormulaError(
                f"Give only the right side of {self.formula!r}, as in 'x + (1|g)'. The response is "
                "the y of fit(X, y)."
            )
        while response in source.columns:
            response += "_"
        self.results_ = make(
            f"{response} ~ {right.source.removeprefix('~').strip()}",
            view(source, {response: y}),
            weights=None if sample_weight is None else np.asarray(sample_weight),
            eval_env=self.eval_env or {},
            **options,
        ).fit(self.method, **{"progress": False, **(self.fit_options or {})})
        self.results_.model._forget_unused_columns()
        self.n_features_in_ = len(source.columns)
        self.feature_names_in_ = np.array(source.columns, object)
        params = self.results_.params
        self.intercept_ = float(params.get("Intercept", 0.0))
        self.coef_ = params.drop("Intercept", errors="ignore")

    def _predict(self, X: Any, which: str) -> np.ndarray:
        check_is_fitted(self)
        return self.results_.predict(_frame(X), random=self.random, which=which).to_numpy(copy=True)


class CrossedRegressor(RegressorMixin, _CrossedEstimator):
    """A mixed model as a scikit-learn regressor. A level that was not in the fit has no effect.

    Parameters
    ----------
    formula : str
        The right side of a formula, such as ``"x + (1|g)"``.
    family, var_power : optional
        Those of ``crossmix.glm``, for counts or amounts. The default is a linear model.
    method : str
        That of the model's ``fit``.
    random : bool or list of str
        The groups whose effects the predictions include.
    fit_options : dict, optional
        Other arguments of the model's ``fit``.
    eval_env : dict, optional
        The functions and constants of your own that the formula uses.

    Attributes
    ----------
    results_ : CrossedResults
        The whole fit, with its ``summary()``.
    coef_ : Series
        The coefficients but the intercept.
    intercept_ : float

    Examples
    --------
    >>> import crossmix as cm
    >>> from crossmix.sklearn import CrossedRegressor
    >>> data = cm.datasets.load("sleepstudy")
    >>> model = CrossedRegressor("Days + (Days|Subject)").fit(data, data["Reaction"])
    >>> round(model.score(data, data["Reaction"]), 2)
    0.83
    """

    def __init__(
        self,
        formula: str,
        *,
        family: Any = None,
        var_power: float | None = None,
        method: str = "auto",
        random: Any = True,
        fit_options: dict[str, Any] | None = None,
        eval_env: dict[str, Any] | None = None,
    ) -> None:
        self.formula, self.family, self.var_power = formula, family, var_power
        self.method, self.random = method, random
        self.fit_options, self.eval_env = fit_options, eval_env

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "CrossedRegressor":
        """Fit the model, and return this estimator. The weights are those of ``gls`` or ``glm``.

        Examples
        --------
        >>> import crossmix as cm
        >>> from crossmix.sklearn import CrossedRegressor
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> model = CrossedRegressor("Days + (1|Subject)").fit(sleep, sleep["Reaction"])
        >>> model.coef_.round(2).to_dict()
        {'Days': 10.47}
        """
        options = (
            {} if self.family is None else {"family": self.family, "var_power": self.var_power}
        )
        self._fit(glm if options else gls, X, column_or_1d(y, warn=True), sample_weight, **options)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's mean, which is NaN if the row is incomplete.

        Examples
        --------
        >>> import crossmix as cm
        >>> from crossmix.sklearn import CrossedRegressor
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> model = CrossedRegressor("Days + (1|Subject)").fit(sleep, sleep["Reaction"])
        >>> model.predict(sleep.head(2)).round(1)
        array([292.2, 302.7])
        """
        return self._predict(X, "mean")


class CrossedClassifier(ClassifierMixin, _CrossedEstimator):
    """A mixed model as a scikit-learn classifier, for two classes or for ordered ones.

    Parameters
    ----------
    formula, method, random, fit_options, eval_env
        As in ``CrossedRegressor``, whose attributes this has too.
    link : {"logit", "probit", "cloglog"}
    ordered : bool
        Fit the model of ``crossmix.ordinal``, which takes more than two classes. They must be
        numbers.

    Attributes
    ----------
    classes_ : array
        The classes, sorted. The columns of ``predict_proba`` are in this order.

    Examples
    --------
    >>> import crossmix as cm
    >>> from crossmix.sklearn import CrossedClassifier
    >>> data = cm.datasets.load("wine")
    >>> model = CrossedClassifier("temp + (1|judge)", ordered=True).fit(data, data["rating"])
    >>> model.classes_
    array([1, 2, 3, 4, 5])
    """

    def __init__(
        self,
        formula: str,
        *,
        link: str = "logit",
        ordered: bool = False,
        method: str = "auto",
        random: Any = True,
        fit_options: dict[str, Any] | None = None,
        eval_env: dict[str, Any] | None = None,
    ) -> None:
        self.formula, self.link, self.ordered = formula, link, ordered
        self.method, self.random = method, random
        self.fit_options, self.eval_env = fit_options, eval_env

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "CrossedClassifier":
        """Fit the model, and return this estimator. A row with the weight k counts as k such rows.

        Examples
        --------
        >>> import crossmix as cm
        >>> from crossmix.sklearn import CrossedClassifier
        >>> wine = cm.datasets.load("wine")
        >>> model = CrossedClassifier("temp + (1|judge)").fit(wine, wine["rating"] > 2)
        >>> model.coef_.round(1).to_dict()
        {'temp[T.warm]': 2.1}
        """
        labels = column_or_1d(y, warn=True)
        if pd.isna(labels).any():
            raise DataError("y has missing values. Leave those rows out of X and y.")
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) > 2 and not self.ordered:
            raise DataError(
                f"Only binary classification is supported, and y has {len(classes)} classes. If "
                "they have an order, pass ordered=True. If not, use OneVsRestClassifier."
            )
        declared = getattr(getattr(y, "dtype", None), "categories", pd.Index(classes))
        is_ranked = classes.dtype.kind in "iufb" and declared.is_monotonic_increasing
        if self.ordered and not is_ranked:
            raise DataError(
                "With ordered=True the classes must be increasing numbers, since scikit-learn's "
                "tools sort them. For an ordered categorical, pass y.cat.codes."
            )
        family = "ordinal" if self.ordered else "binomial"
        self._fit(glm, X, codes, sample_weight, family=family, link=self.link)
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each row's chance of each class, which is NaN if the row is incomplete.

        Examples
        --------
        >>> import crossmix as cm
        >>> from crossmix.sklearn import CrossedClassifier
        >>> wine = cm.datasets.load("wine")
        >>> model = CrossedClassifier("temp + (1|judge)").fit(wine, wine["rating"] > 2)
        >>> model.predict_proba(wine.head(1)).round(1)
        array([[0.5, 0.5]])
        """
        check_is_fitted(self)
        if self.results_._record.family.is_ordered:
            return self._predict(X, "prob")
        chances = self._predict(X, "mean")
        return np.column_stack([1 - chances, chances])

    def predict(self, X: Any) -> np.ndarray:
        """Return each row's most likely class.

        Examples
        --------
        >>> import crossmix as cm
        >>> from crossmix.sklearn import CrossedClassifier
        >>> wine = cm.datasets.load("wine")
        >>> model = CrossedClassifier("temp + (1|judge)").fit(wine, wine["rating"] > 2)
        >>> model.predict(wine.head(1))
        array([ True])
        """
        chances = self.predict_proba(X)
        if unknown := int(np.isnan(chances).any(axis=1).sum()):
            raise DataError(
                f"{unknown:,} of the rows have no prediction, as when a value is missing. Impute "
                "them, or use predict_proba, which gives NaN for such rows."
            )
        return self.classes_[chances.argmax(axis=1)]
