"""The parametric bootstrap: drawing responses from a fit, and fitting each again."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.evaluation.values import RESPONSE
from crossmix.exceptions import (
    CrossmixWarning,
    DataError,
    InferenceWarning,
    NotAvailableError,
    warn,
)
from crossmix.results.prediction.predictor import Predictor
from crossmix.results.prediction.row_sizes import weight_columns
from crossmix.results.prediction.simulation import simulate_rows
from crossmix.results.report import Report, Table, number
from crossmix.results.wald import check_alpha, quantile
from crossmix.runtime.arrays import Array
from crossmix.runtime.progress import counting_fits
from crossmix.runtime.threads import ordered_map, thread_pool

# Between these numbers of rows, the threads take a replicate each. With fewer, Python's own work is
# most of a fit, and with more, one fit keeps them all busy.
_SIDE_BY_SIDE = 20_000, 500_000
_NOTABLE_DISPERSION = 0.1  # Schall's dispersion is remarked on if it is further than this from one.
# Two log likelihoods that should be equal differ by no more than this, given the fits' tolerances.
_SAME_LIKELIHOOD = 1e-6


class _Failed(Exception):
    """A replicate gave no result."""


def _drawer(fit: Any, count: Any, seed: Any) -> Callable[[int], Any]:
    """Return the function that draws a replicate's response, from the seed and its number."""
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 2:
        raise ValueError(
            f"A bootstrap needs a whole number of at least 2 replicates, not {count!r}."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number of at least 0, not {seed!r}.")
    record, batch = fit._record, fit._repeater("A bootstrap").data("A bootstrap").batch
    design, family, rows = record.design, record.family, record.design.code(batch)
    if not family.has_residual_variance and weight_columns(design) and (rows.weights() != 1).any():
        raise NotAvailableError(
            "A weight counts copies of a row, and a bootstrap would draw one response for all of "
            "them. Repeat the rows, as in data.loc[data.index.repeat(weights)], and fit those."
        )
    if record.method == "schall" and abs(record.scale - 1) > _NOTABLE_DISPERSION:
        warn(
            f"Schall's dispersion is {record.scale:.2f}, and the bootstrap draws with one.",
            InferenceWarning,
        )

    def draw(replicate: int) -> Any:
        random = np.random.default_rng([int(seed), replicate])
        y = simulate_rows(Predictor(record, ()), batch, rows, 1, random)[:, 0]
        if family.is_ordered:
            y = design.response.levels.take(pd.Index(family.parameters["scores"]).get_indexer(y))
        return y

    return draw


def _refitted(fit: Any, y: Any, **settings: Any) -> Any:
    """Return the fit to a replicate's response, or raise ``_Failed``."""
    try:
        found = fit._refitter(y, fit.model, alone=fit.nobs < _SIDE_BY_SIDE[1], **settings)
    except DataError as error:
        raise _Failed(str(error).split(". ")[0]) from None
    if not found.converged:
        raise _Failed("The fit did not converge")
    return found


def _caught(function: Callable[[Any], Any], argument: Any) -> Any:
    """Return the function's result, or its failure. An earlier failure is passed on."""
    try:
        return argument if isinstance(argument, _Failed) else function(argument)
    except _Failed as failure:
        return failure


def _run(
    fit: Any, count: int, seed: int, progress: Any, refit: Any, measure: Any
) -> tuple[dict, Counter]:
    """Return each replicate's result by its number, and the reasons for the others. Warn of those.
    ``refit`` takes a response, perhaps in another thread. ``measure`` takes what that returns."""
    draw, found, reasons = _drawer(fit, count, seed), {}, Counter[str]()
    threads = fit._details.threads if _SIDE_BY_SIDE[0] <= fit.nobs < _SIDE_BY_SIDE[1] else 1
    with counting_fits(progress, count) as advance, warnings.catch_warnings(), thread_pool(threads):
        warnings.simplefilter("ignore", CrossmixWarning)
        fit._refitter.prepare()
        fits = ordered_map(lambda number: _caught(refit, draw(number)), range(count))
        for replicate, result in enumerate(map(partial(_caught, measure), fits)):
            if isinstance(result, _Failed):
                reasons[str(result)] += 1
            else:
                found[replicate] = result
            advance()
    if reasons:
        (reason, times), failed = reasons.most_common(1)[0], sum(reasons.values())
        warn(
            f"{failed} of {count} bootstrap replicates failed and are left out, which may bias the "
            f"result. The commonest reason, {times} times: {reason}.",
            InferenceWarning,
        )
    return found, reasons


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """The replicates of a parametric bootstrap, as ``bootstrap`` returns them.

    Attributes
    ----------
    estimate : Series
        The statistic of the fit itself.
    samples : DataFrame
        A line for each replicate that succeeded, under the replicate's number.
    reasons : dict
        How many replicates failed for each reason.

    Examples
    --------
    >>> import crossmix as cm
    >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
    >>> draws = model.fit().bootstrap(20)
    >>> draws.samples.shape
    (20, 2)
    """

    estimate: pd.Series
    samples: pd.DataFrame
    reasons: dict[str, int]

    @property
    def failures(self) -> int:
        """The number of replicates that failed, and are not in ``samples``.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> draws = model.fit().bootstrap(20)
        >>> draws.failures
        0
        """
        return sum(self.reasons.values())

    @property
    def bse(self) -> pd.Series:
        """The replicates' standard deviations.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> draws = model.fit().bootstrap(20)
        >>> draws.bse.round(1).to_dict()
        {'Intercept': 10.5, 'Days': 1.1}
        """
        return self.samples.std()

    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Return intervals, with the ends in the columns 0 and 1.

        Parameters
        ----------
        alpha : float
        method : {"percentile", "basic", "normal"}
            The replicates' quantiles; those reflected about the estimate; or the estimate, less
            its bias, plus and minus a multiple of ``bse``.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> draws = model.fit().bootstrap(20)
        >>> draws.conf_int().round()
                       0      1
        Intercept  227.0  264.0
        Days        10.0   13.0
        """
        check_alpha(alpha)
        lower, upper = (self.samples.quantile(each) for each in (alpha / 2, 1 - alpha / 2))
        if method == "basic":
            lower, upper = 2 * self.estimate - upper, 2 * self.estimate - lower
        elif method == "normal":
            centre, reach = 2 * self.estimate - self.samples.mean(), quantile(alpha) * self.bse
            lower, upper = centre - reach, centre + reach
        elif method != "percentile":
            raise ValueError(f"method must be 'percentile', 'basic' or 'normal', not {method!r}.")
        return pd.DataFrame({0: lower, 1: upper})

    def summary(self, alpha: float = 0.05) -> Report:
        """Return a report of the estimates, with their biases, errors and percentile intervals.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> draws = model.fit().bootstrap(20)
        >>> draws.summary().title
        'Parametric Bootstrap'
        """
        columns = self.estimate, self.samples.mean() - self.estimate, self.bse
        lines = np.column_stack([*columns, self.conf_int(alpha)])
        headers = ["", "estimate", "bias", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        rows = [
            [str(name), *map(number, line)]
            for name, line in zip(self.estimate.index, lines, strict=True)
        ]
        notes = [f"{times} failed: {reason}." for reason, times in self.reasons.items()]
        subtitle = f"{len(self.samples):,} replicates succeeded, and {self.failures:,} failed."
        return Report("Parametric Bootstrap", [Table(headers, rows)], notes, subtitle)

    def __repr__(self) -> str:
        return str(self.summary())


def _as_series(value: Any) -> pd.Series:
    """Return a statistic as a Series of floats. A frame's cells are labelled by line and column."""
    try:
        if value is None:
            raise TypeError
        if isinstance(value, pd.DataFrame):
            labels = pd.MultiIndex.from_product([value.index, value.columns])
            return pd.Series(value.to_numpy(float).ravel(), labels)
        is_labelled = isinstance(value, pd.Series | dict)
        return pd.Series(value if is_labelled else np.ravel(value), dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            "statistic must return a number, or an array, a Series or a dict of numbers, and not "
            f"{type(value).__name__}."
        ) from None


def bootstrap(fit: Any, count: int, statistic: Any, seed: int, progress: Any) -> Bootstrap:
    """Do the work of the results' ``bootstrap``."""
    if statistic is not None and not callable(statistic):
        raise TypeError("statistic must be a function of a fit, such as lambda fit: fit.vcomp.")
    estimate = fit.params if statistic is None else _as_series(statistic(fit))

    def measure(refitted: Any) -> Array:
        try:
            found = refitted.params if statistic is None else _as_series(statistic(refitted))
        except Exception as error:
            raise _Failed(f"The statistic raised {type(error).__name__}: {error}") from None
        if len(found) != len(estimate):
            raise _Failed("The statistic changed its length")
        if not found.index.equals(estimate.index) and found.index.is_unique:
            found = found.reindex(estimate.index)
        if (found.isna().to_numpy() & estimate.notna().to_numpy()).any():
            raise _Failed("The statistic was NaN")
        return found.to_numpy()

    refit = partial(_refitted, fit, is_drawn=True, errors=statistic is not None)
    found, reasons = _run(fit, count, seed, progress, refit, measure)
    values = np.reshape(list(found.values()), (len(found), len(estimate)))
    samples = pd.DataFrame(values, pd.Index(list(found), int, name="replicate"), estimate.index)
    return Bootstrap(estimate, samples, dict(reasons))


def likelihood_ratio_test(
    small: Any, large: Any, count: int, seed: int, progress: Any
) -> tuple[float, int]:
    """Return the p-value of the smaller of two fits, from responses that are drawn from it. Also
    return the number of replicates that failed."""
    given = []
    for fit in small, large:
        data = fit._repeater("A bootstrap").data("A bootstrap")
        given.append(data.design.code(data.batch).values[RESPONSE, data.design.response.code])
    if not np.array_equal(*given):
        raise DataError("The fits have their rows in different orders. Fit both on one frame.")

    def compute(y: Any) -> float:
        return _refitted(large, y, errors=False).llf - _refitted(small, y, errors=False).llf

    found, reasons = _run(small, count, seed, progress, compute, float)
    beyond = np.maximum(list(found.values()), 0.0) >= large.llf - small.llf - _SAME_LIKELIHOOD
    return (1 + beyond.sum()) / (1 + len(found)) if found else np.nan, sum(reasons.values())
