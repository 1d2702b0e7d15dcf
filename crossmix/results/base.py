"""The results classes that ``fit`` returns, and ``load``, which opens a saved one."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from crossmix.estimators.methods import WITHOUT_LIKELIHOOD
from crossmix.exceptions import ConvergenceWarning, NotAvailableError, warn
from crossmix.formula.scope import caller_namespace
from crossmix.results.comparison import NaiveComparison
from crossmix.results.diagnosis import Diagnosis, diagnose
from crossmix.results.display import plots
from crossmix.results.display.summary import summarize, tidy_table
from crossmix.results.extensions.tables import ExtendedResults
from crossmix.results.families.categories import CategoryPrediction
from crossmix.results.families.parameters import OwnParameterResults
from crossmix.results.habits.familiar import FamiliarResults
from crossmix.results.intervals import Prediction
from crossmix.results.live_details import LiveDetails
from crossmix.results.prediction.predictor import Predictor, chosen_groups
from crossmix.results.prediction.rowwise import Rowwise
from crossmix.results.questions.margeff import MarginalEffects
from crossmix.results.record import FitDetails, FitRecord
from crossmix.results.report import Report
from crossmix.results.storage import saving
from crossmix.runtime.arrays import TINY
from crossmix.runtime.caching import cached_property
from crossmix.runtime.threads import thread_pool

Random = bool | str | Iterable[str]  # All groups or none, or the names of some.

# The least variance of a predicted effect in a Q-Q plot, as a share of its term's. It keeps the
# divisor positive for a level about which the data say nothing.
_LEAST_EFFECT_VARIANCE = 1e-12


class CrossedResults(FamiliarResults):
    """The results that every fit offers. ``fit`` and ``crossmix.load`` make them.

    Attributes
    ----------
    model : CrossedGLS or CrossedGLM
        None for a fit that was loaded from a file.

    Examples
    --------
    >>> import crossmix as cm
    >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
    >>> fit.model.formula
    'Reaction ~ Days + (Days|Subject)'
    """

    def __init__(
        self, record: FitRecord, details: FitDetails, model: Any = None, options: Any = None
    ):
        self._refitter, self._arguments = None, dict(options or {})
        self._record, self._details, self.model, self._options = record, details, model, options

    @property
    def formula(self) -> str:
        """The model's formula.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.formula
        'Reaction ~ Days + (Days|Subject)'
        """
        return self._record.design.formula

    @property
    def nobs(self) -> int:
        """The number of rows used.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.nobs
        180
        """
        return self._record.design.nobs

    @property
    def method(self) -> str:
        """The method that was used, such as ``"reml"`` or ``"ep"``.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.method
        'reml'
        """
        return self._record.method

    @property
    def solver(self) -> str:
        """The solver that ran: ``"backfit"`` or ``"direct"``.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.solver
        'direct'
        """
        return self._record.solver

    @property
    def converged(self) -> bool:
        """Whether the iteration reached its tolerance. If not, the summary says why.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.converged
        True
        """
        return self._record.converged

    @property
    def history(self) -> pd.DataFrame:
        """Each iteration's variances, the relative change that followed, and the sweeps so far.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.history.columns.tolist()
        ['Subject', 'Subject: Days', 'scale', 'change', 'sweeps']
        """
        lines, columns = self._record.history, [*self._record.labels, "scale", "change", "sweeps"]
        return pd.DataFrame(
            lines.copy(), pd.RangeIndex(1, len(lines) + 1, name="iteration"), columns
        )

    def _likelihood(self) -> tuple[float, float]:
        """Return the log likelihood and its Monte Carlo error, or raise if the method has none."""
        if self.method in WITHOUT_LIKELIHOOD:
            others = "'reml' or 'ml'" if self.method == "moments" else "'ep' or 'laplace'"
            raise NotAvailableError(
                f"method={self.method!r} has no likelihood. Fit with method={others}."
            )
        found = self._details.log_likelihood
        assert found is not None
        return found

    @property
    def llf(self) -> float:
        """The log-likelihood with lme4's constants: restricted for REML, approximate for EP.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> round(fit.llf, 1)
        -871.8
        """
        return float(self._likelihood()[0])

    @property
    def llf_error(self) -> float:
        """The Monte Carlo error of ``llf``. It is zero unless the design is large.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.llf_error
        0.0
        """
        return float(self._likelihood()[1])

    @property
    def n_params(self) -> int:
        """The number of coefficients, variances, covariances and parameters of the family that
        were estimated.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.n_params
        6
        """
        return len(self._record.coefficients) + self._record.free_variances

    @property
    def aic(self) -> float:
        """Akaike's information criterion, -2 llf + 2 n_params.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> round(fit.aic, 1)
        1755.6
        """
        return -2 * self.llf + 2 * self.n_params

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, -2 llf + log(nobs) n_params.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> round(fit.bic, 1)
        1774.8
        """
        return -2 * self.llf + float(np.log(self.nobs)) * self.n_params

    @property
    def _rows(self) -> Rowwise:
        """The object that computes values for each row. A loaded fit gives it no rows of its
        own."""
        details = self._details
        if isinstance(details, LiveDetails):
            return Rowwise(self._record, details, details.data.source, details.threads)
        return Rowwise(self._record, details, None, None)

    @cached_property
    def fittedvalues(self) -> Any:
        """The mean of each row used, with its random effects. For ordered categories that is the
        expected score. It is lazy for Parquet and Dask data.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.fittedvalues.head(2).round(2).tolist()
        [253.66, 273.33]
        """
        return self._rows.predict(None, True, "mean")

    @cached_property
    def resid(self) -> Any:
        """The response less ``fittedvalues``. Binomial counts are taken as proportions.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.resid.head(2).round(2).tolist()
        [-4.1, -14.63]
        """
        return self._rows.residuals("response")

    @property
    def resid_pearson(self) -> Any:
        """``resid`` over the standard deviation of the row's own noise.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.resid_pearson.head(2).round(2).tolist()
        [-0.16, -0.57]
        """
        return self._rows.residuals("pearson")

    @property
    def resid_quantile(self) -> Any:
        """Dunn and Smyth's randomized quantile residuals, which are standard normal under the
        model, given the true effects. A discrete response's are spread at random over its step of
        the distribution function, with the same draws on every call.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.resid_quantile.head(2).round(2).tolist()
        [-0.16, -0.57]
        """
        return self._rows.residuals("quantile")

    def predict(
        self,
        data: Any = None,
        *,
        random: Random = True,
        which: str = "mean",
        groups: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Predict for new rows, or for the rows of the fit.

        Parameters
        ----------
        data : DataFrame or any other source, optional
            It need not hold the response. For a model from arrays, the new ``exog``.
        random : bool or list of str
            The groups whose predicted effects to include. A new level's effect is zero.
        which : {"mean", "linear", "marginal", "prob"}
            The response scale, the link scale, or the mean averaged over the random effects:
            over all of them, unless ``random`` lists some to condition on. For an ordinal
            model the mean is the expected score, and ``"prob"`` gives a frame with each
            category's chance.
        groups : array, optional
            The new groups, for a model from arrays.
        offset, exposure : array or number, optional
            Those of the new rows, if the model was given its own as arrays.

        Returns
        -------
        Series
            With the index of ``data``, and lazy if ``data`` is. An incomplete row gives NaN.
            So does, with a warning, one whose mean depends on a column dropped as aliased.

        Examples
        --------
        >>> import crossmix as cm
        >>> new = {"Days": [5, 5], "Subject": [308, 999]}
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.predict(new).round(1).tolist()
        [352.0, 303.7]
        """
        rows, source = self._rows.new_rows(data, groups, offset, exposure)
        return rows.predict(source, random, which)

    def get_prediction(
        self,
        data: Any = None,
        *,
        random: Random = True,
        which: str = "mean",
        weights: Any = None,
        groups: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Prediction | CategoryPrediction:
        """Predict as ``predict`` does, with standard errors and intervals. Call ``summary_frame()``
        on the result to see them.

        ``weights`` gives the new rows' weights in a linear model, or their trials for binomial
        counts: a column's name, a number, an array, or a Series that is matched by index. By
        default they come from the columns of ``data`` that the fit took them from. Without
        those a weight is one, and a binomial count has no interval for a new row.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.get_prediction({"Days": [5], "Subject": [308]}).conf_int().round(1)
           mean_ci_lower  mean_ci_upper
        0          336.3          367.7
        """
        rows, source = self._rows.new_rows(data, groups, offset, exposure)
        return rows.get_prediction(source, random, which, weights)

    def simulate(
        self,
        nsim: int | None = None,
        *,
        data: Any = None,
        random: Random = False,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        seed: Any = None,
    ) -> Any:
        """Draw new responses: a Series, or with ``nsim`` a frame of that many columns.

        The groups in ``random`` keep their predicted effects, and the others get new ones.
        Binomial counts come as successes, and ordered labels as labels. The rows' weights and
        trials are found as in ``get_prediction``. Schall's dispersion is not simulated.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.simulate(3, seed=0).shape
        (180, 3)
        """
        rows, source = self._rows.new_rows(data, None, offset, exposure)
        return rows.simulate(nsim, source, random, weights, seed)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return a report of the fit, its coefficients and its variances, as text, HTML or
        LaTeX.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> print(fit.summary().as_text().splitlines()[1])
        Formula: Reaction ~ Days + (Days|Subject)
        """
        return summarize(self, self._record, self._details.variance_errors, alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a frame with one line for each coefficient, variance, covariance and parameter of
        the family.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.tidy()[["effect", "term", "estimate"]].head(4).round(1)
             effect       term  estimate
        0     fixed  Intercept     251.4
        1     fixed       Days      10.5
        2  variance  Intercept     612.1
        3  variance       Days      35.1
        """
        return tidy_table(self, self._record, self._details.variance_errors, alpha)

    def compare_naive(self) -> NaiveComparison:
        """Set the fit without random effects beside this one, to show how far it misstates its own
        variance (naivety) and how much more it varies (inefficiency).

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.compare_naive().naivety.round(2).to_dict()
        {'Intercept': 1.07, 'Days': 1.56}
        """
        if not self._record.converged:
            warn(
                "The fit did not converge, so this comparison's standard errors are unreliable. "
                "The notes in summary() say why.",
                ConvergenceWarning,
            )
        return NaiveComparison(self._record, self._details.naive)

    def diagnose(self) -> Diagnosis:
        """Report how the factors meet, and how fast backfitting converges on them.

        Examples
        --------
        >>> import crossmix as cm
        >>> plates = cm.datasets.load("penicillin")
        >>> cm.gls("diameter ~ (1|plate) + (1|sample)", plates).fit().diagnose().components
        1
        """
        self._refuse_series("diagnose()")
        with self._live("diagnose").fitted() as (job, estimate):
            return diagnose(self._record.design, job.sample, estimate)

    def save(self, path: str | os.PathLike) -> None:
        """Write a file that ``crossmix.load`` opens. It holds no rows, and no pickle.

        Examples
        --------
        >>> import tempfile
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/sleep.crossmix")
        ...     again = cm.load(f"{folder}/sleep.crossmix")
        >>> again.params.equals(fit.params)
        True
        """
        saving.save(self._record, self._details, path)

    def _effect(self, group: str | None, term: str | None) -> tuple[pd.Series, pd.Series, str]:
        """Return the effects, their standard deviations and the label of the column ``term`` of a
        group. None chooses the first group, or the first column."""
        name, k = self._column(group, term)
        return (
            self._effects[name].iloc[:, k],
            self.random_effects_sd[name].iloc[:, k],
            self._record.design.groups[name].shown_labels[k],
        )

    def plot_effects(
        self, group: str | None = None, term: str | None = None, ax: Any = None, alpha: float = 0.05
    ) -> Any:
        """Draw a caterpillar plot of a group's effects, by default the first group's, and return
        the figure.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> figure = fit.plot_effects("Subject", "Days")
        """
        return plots.caterpillar(*self._effect(group, term), alpha, ax)

    def plot_qq(self, group: str | None = None, term: str | None = None, ax: Any = None) -> Any:
        """Draw a normal Q-Q plot of a group's effects, each over its own spread, and return the
        figure.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> figure = fit.plot_qq("Subject")
        """
        effects, errors, label = self._effect(group, term)
        spreads = np.sqrt(
            np.maximum(
                self.vcomp[label] - errors**2, _LEAST_EFFECT_VARIANCE * self.vcomp[label] + TINY
            )
        )
        return plots.normal_quantiles((effects / spreads).to_numpy(), label, ax)

    def plot_residuals(self, ax: Any = None) -> Any:
        """Plot the residuals against the fitted values, and return the figure. They are the
        quantile residuals if the response is discrete or can be exactly zero, and else
        Pearson's.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> figure = fit.plot_residuals()
        """
        has_atoms = self._record.family.has_atoms
        fitted, left = self.fittedvalues, self.resid_quantile if has_atoms else self.resid_pearson
        if not isinstance(fitted, pd.Series):
            fitted, left = fitted.compute(), left.compute()
        kind = "randomized quantile residual" if has_atoms else "Pearson residual"
        return plots.residuals(fitted.to_numpy(), left.to_numpy(), kind, ax)

    def plot_convergence(self, ax: Any = None) -> Any:
        """Plot the relative change at each iteration, and return the figure.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> figure = fit.plot_convergence()
        """
        return plots.convergence(self.history, ax)

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value for key, value in vars(self).items() if key not in ("fittedvalues", "resid")
        }

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, by {self.method} on {self.nobs:,} rows>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class CrossedGLSResults(CrossedResults, ExtendedResults):
    """A fitted linear model.

    Examples
    --------
    >>> import crossmix as cm
    >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
    >>> isinstance(fit, cm.CrossedGLSResults)
    True
    """


class CrossedGLMResults(CrossedResults, OwnParameterResults):
    """A fitted generalized model.

    Examples
    --------
    >>> import crossmix as cm
    >>> wine = cm.datasets.load("wine")
    >>> liked = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine).fit()
    >>> isinstance(liked, cm.CrossedGLMResults)
    True
    """

    @property
    def resid_response(self) -> Any:
        """The same as ``resid``.

        Examples
        --------
        >>> import crossmix as cm
        >>> herds = cm.datasets.load("cbpp")
        >>> cases = cm.poisson("incidence ~ period + (1|herd)", herds, exposure="size").fit()
        >>> cases.resid_response.head(2).round(2).tolist()
        [-1.83, 0.99]
        """
        return self.resid

    @property
    def resid_deviance(self) -> Any:
        """The signed root of each row's deviance. For gamma and Tweedie that is over the scale.

        Examples
        --------
        >>> import crossmix as cm
        >>> herds = cm.datasets.load("cbpp")
        >>> cases = cm.poisson("incidence ~ period + (1|herd)", herds, exposure="size").fit()
        >>> cases.resid_deviance.head(2).round(2).tolist()
        [-1.03, 0.65]
        """
        return self._rows.residuals("deviance")

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        random: Random = True,
    ) -> MarginalEffects:
        """Return each predictor's effect on the mean, averaged over the rows, as statsmodels does.
        A predictor changes in all its interactions at once.

        Parameters
        ----------
        at, method : str
            Only statsmodels' defaults are offered.
        dummy : bool
            For a factor's level or a number that is zero or one, take the change in the mean from
            the first level or from zero, and not the derivative.
        random : bool or list of str
            The groups whose predicted effects the rows keep, as in ``predict``.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> liked = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine).fit()
        >>> liked.get_margeff(dummy=True).margeff.round(2).to_dict()
        {'temp[T.warm]': 0.43}
        """
        if (at, method) != ("overall", "dydx"):
            raise NotAvailableError(
                "get_margeff offers at='overall' and method='dydx'. For the mean at chosen values, "
                "use marginal_means."
            )
        details, groups = self._live("get_margeff"), chosen_groups(self._record, random)
        with thread_pool(details.threads):
            return MarginalEffects(Predictor(self._record, groups), details.data, dummy)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(params) with its interval. The link must be the logit.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> liked = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine).fit()
        >>> liked.odds_ratios().round(1)
                      odds_ratio  lower  upper
        Intercept            0.7    0.3    1.6
        temp[T.warm]         8.2    2.5   27.2
        """
        self._require_link("logit", "Odds")
        return self._exponentiated("odds_ratio", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(params) with its interval. The link must be the log.

        Examples
        --------
        >>> import crossmix as cm
        >>> herds = cm.datasets.load("cbpp")
        >>> cases = cm.poisson("incidence ~ period + (1|herd)", herds, exposure="size").fit()
        >>> cases.rate_ratios().round(2)
                   rate_ratio  lower  upper
        Intercept        0.29   0.17   0.49
        period           0.61   0.49   0.77
        """
        self._require_link("log", "Rate")
        return self._exponentiated("rate_ratio", alpha)

    def _require_link(self, link: str, kind: str) -> None:
        if self._record.link != link:
            raise NotAvailableError(
                f"{kind} ratios need the {link} link, and this is {self._record.link}. Use "
                "conf_int()."
            )


def make_results(
    record: FitRecord, details: FitDetails, model: Any = None, options: Any = None
) -> Any:
    """Wrap a record in the results class of its family. ``options`` are the arguments of ``fit``
    with which ``anova`` can refit ``model``."""
    kind = CrossedGLSResults if record.family.is_linear else CrossedGLMResults
    return kind(record, details, model, options)


def load(path: str | os.PathLike, *, eval_env: Any = 0) -> CrossedResults:
    """Open a fit that ``save`` wrote. A formula is code, so open only files that you trust.

    Parameters
    ----------
    path : str or path
    eval_env : int or dict
        Where to find the functions of your own that the formula calls: frames up from the
        caller, or a namespace.

    Examples
    --------
    >>> import tempfile
    >>> import crossmix as cm
    >>> fit = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy")).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/sleep.crossmix")
    ...     again = cm.load(f"{folder}/sleep.crossmix")
    >>> again.predict({"Days": [5], "Subject": [308]}).round().tolist()
    [345.0]
    """
    return make_results(*saving.load(path, caller_namespace(eval_env)))
