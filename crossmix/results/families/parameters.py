"""A fit's estimates of its family's own parameters, as labelled tables."""

from itertools import pairwise

import numpy as np
import pandas as pd

from crossmix.design.design import Design
from crossmix.exceptions import NotAvailableError
from crossmix.formula.parser import plain_name
from crossmix.results.record import FitRecord
from crossmix.results.wald import quantile
from crossmix.runtime.arrays import Array

# For each parameter that a family may have, the model that has it.
_MODELS = {
    "alpha": "family='negative_binomial'",
    "thresholds": "crossmix.ordinal",
    "inflation_params": "a model with inflation=",
}


class _NoSuchParameterError(NotAvailableError, AttributeError):
    """The family lacks a parameter. As an ``AttributeError``, this lets ``hasattr`` say so."""


def own_labels(design: Design, name: str, from_arrays: bool) -> list[str]:
    """Return the labels of a parameter's numbers."""
    if name == "thresholds" and design.response.levels is not None:
        return [f"{below}|{above}" for below, above in pairwise(design.response.levels)]
    if name == "inflation_params" and design.inflation is not None:
        return [plain_name(each) if from_arrays else each for each in design.inflation.names]
    return [name]


def _estimates(record: FitRecord, name: str) -> tuple[Array, Array]:
    """Return a parameter's values and variances. The thresholds take in the intercept."""
    family, joint = record.family, record.joint_errors
    span = family.own_spans[name]
    values, moves = family.own_values[span], None if joint is None else joint.own[:, span]
    variances = np.full(len(values), np.nan) if moves is None else (moves**2).sum(axis=0)
    if name == "thresholds" and record.hides_intercept:
        line = record.basis.to_user[0]
        if joint is not None and moves is not None:
            variances -= 2 * (joint.coefficients @ line) @ moves
        elif len(values) == 1:  # A single threshold is minus the intercept, and nothing more.
            variances[:] = 0.0
        return values - line @ record.coefficients, variances + line @ record.covariance @ line
    return values, variances + (np.nan if name in family.held else 0.0)


def own_table(record: FitRecord, name: str, alpha: float = 0.05) -> pd.DataFrame:
    """Return a parameter's ``estimate``, ``std_error``, and the ``lower`` and ``upper`` ends of its
    interval, with a line for each of its numbers. A held parameter has no error.

    The interval of a single number, which is positive, is symmetric on the log scale. Where the
    error exceeds the estimate, it is the plain one, cut off at zero.
    """
    if name not in record.family.estimated:
        raise _NoSuchParameterError(
            f"This {record.family.name} fit has no {name}. That is a result of {_MODELS[name]}."
        )
    values, variances = _estimates(record, name)
    errors = np.sqrt(np.maximum(variances, 0.0))
    reach = quantile(alpha) * errors
    lower, upper = values - reach, values + reach
    if not np.ndim(record.family.parameters[name]):
        ratio = np.exp(reach / values) if errors < values else None
        lower, upper = (
            (np.maximum(lower, 0), upper) if ratio is None else (values / ratio, values * ratio)
        )
    columns = {"estimate": values, "std_error": errors, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, own_labels(record.design, name, record.from_arrays))


class OwnParameterResults:
    """The parameters that only some families have, which ``CrossedGLMResults`` inherits. A standard
    error is NaN if its parameter was held, or the fit did not converge.

    Examples
    --------
    >>> import crossmix as cm
    >>> wine = cm.datasets.load("wine")
    >>> rated = cm.ordinal("rating ~ temp + (1|judge)", wine).fit()
    >>> list(rated.thresholds.index)
    ['1|2', '2|3', '3|4', '4|5']
    """

    _record: FitRecord

    def _own(self, name: str, column: str) -> pd.Series:
        return own_table(self._record, name)[column].rename(None)

    @property
    def thresholds(self) -> pd.Series:
        """An ordinal model's thresholds, each labelled by the categories on its two sides.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> rated = cm.ordinal("rating ~ temp + (1|judge)", wine).fit()
        >>> rated.thresholds.round(1).to_dict()
        {'1|2': -2.2, '2|3': 0.5, '3|4': 2.8, '4|5': 4.5}
        """
        return self._own("thresholds", "estimate")

    @property
    def thresholds_se(self) -> pd.Series:
        """The thresholds' standard errors.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> rated = cm.ordinal("rating ~ temp + (1|judge)", wine).fit()
        >>> rated.thresholds_se.round(1).to_dict()
        {'1|2': 0.6, '2|3': 0.5, '3|4': 0.6, '4|5': 0.8}
        """
        return self._own("thresholds", "std_error")

    @property
    def alpha(self) -> float:
        """The negative binomial's alpha, in the variance mean + alpha * mean^2. R's theta is its
        inverse.

        Examples
        --------
        >>> import crossmix as cm
        >>> herds = cm.datasets.load("cbpp")
        >>> spread = cm.glm("incidence ~ (1|herd)", herds, family="negative_binomial").fit()
        >>> round(spread.alpha, 1)
        1.4
        """
        return float(self._own("alpha", "estimate").item())

    @property
    def alpha_se(self) -> float:
        """The standard error of ``alpha``. At an alpha of zero it is only a rough guide.

        Examples
        --------
        >>> import crossmix as cm
        >>> herds = cm.datasets.load("cbpp")
        >>> spread = cm.glm("incidence ~ (1|herd)", herds, family="negative_binomial").fit()
        >>> round(spread.alpha_se, 1)
        0.4
        """
        return float(self._own("alpha", "std_error").item())

    @property
    def inflation_params(self) -> pd.Series:
        """The coefficients of the logit of the chance of a structural zero.

        Examples
        --------
        >>> import crossmix as cm
        >>> herds = cm.datasets.load("cbpp")
        >>> zeros = cm.poisson("incidence ~ (1|herd)", herds, inflation="1").fit()
        >>> zeros.inflation_params.round(1).to_dict()
        {'Intercept': -0.8}
        """
        return self._own("inflation_params", "estimate")

    @property
    def inflation_bse(self) -> pd.Series:
        """The standard errors of ``inflation_params``.

        Examples
        --------
        >>> import crossmix as cm
        >>> herds = cm.datasets.load("cbpp")
        >>> zeros = cm.poisson("incidence ~ (1|herd)", herds, inflation="1").fit()
        >>> zeros.inflation_bse.round(1).to_dict()
        {'Intercept': 0.4}
        """
        return self._own("inflation_params", "std_error")
