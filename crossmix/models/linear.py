"""The linear model with crossed random effects."""

from typing import Any

from crossmix.estimators.methods import LINEAR, Estimator
from crossmix.families.table import GAUSSIAN
from crossmix.formula.scope import caller_namespace
from crossmix.inference.degrees.kenward_roger import require_small
from crossmix.models.arguments.refusals import refuse_options
from crossmix.models.base import CrossedModel, FitOptions, one_of, whole_number
from crossmix.models.recipe import Recipe
from crossmix.results.base import CrossedGLSResults
from crossmix.solvers.backfit.solver import Backfit


class CrossedGLS(CrossedModel):
    """A linear model with crossed random intercepts, from arrays. For formulas, see ``gls``.

    Parameters
    ----------
    endog : array, (rows,)
    exog : array or DataFrame, (rows, p)
        No intercept is added. None means no coefficients.
    groups : array, DataFrame, dict, or list of arrays
        One column of labels for each factor.
    weights, offset : array, optional
    missing : {"drop", "raise"}

    Examples
    --------
    >>> import crossmix as cm
    >>> sleep = cm.datasets.load("sleepstudy")
    >>> exog = sleep[["Days"]].assign(const=1)
    >>> cm.CrossedGLS(sleep["Reaction"], exog, sleep["Subject"]).fit().params.round(2).to_dict()
    {'Days': 10.47, 'const': 251.41}
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        *,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
    ) -> None:
        self._from_arrays(endog, exog, groups, offset, GAUSSIAN, weights, missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        dispersion: str | None = None,
        subset: Any = None,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "CrossedGLS":
        """Make a model from a formula, as ``gls`` does.

        Examples
        --------
        >>> import crossmix as cm
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> cm.CrossedGLS.from_formula("Reaction ~ Days + (1|Subject)", sleep).nobs
        180
        """
        model = cls.__new__(cls)
        recipe = Recipe(
            data,
            GAUSSIAN,
            subset=subset,
            weights=weights,
            offset=offset,
            missing=missing,
            dispersion=dispersion,
        )
        model._from_formula(formula, recipe, caller_namespace(eval_env))
        return model

    def _estimator(self, method: str, repeats: int) -> Estimator:
        """Return the estimator, with any dispersion or low-rank terms."""
        design = self._data.design
        if design.dispersion is not None:
            terms = tuple(map(design.position, design.dispersion.groups))
            return Estimator(method, GAUSSIAN, dispersion=(design.dispersion.coding, terms))
        pairs = (
            (design.position(a), design.position(b), each.rank)
            for each in design.lowrank
            for a, b in [each.groups]
        )
        return Estimator(method, GAUSSIAN, repeats, lowrank=tuple(pairs))

    def fit(
        self,
        method: str = "auto",
        *,
        solver: str | Backfit = "auto",
        vcomp: Any = None,
        scale: float | None = None,
        tol: float | None = None,
        maxiter: int = 100,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | str = "auto",
        ddf: str | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        repeats: int = 0,
    ) -> CrossedGLSResults:
        """Estimate the coefficients and the variances.

        Parameters
        ----------
        method : {"auto", "reml", "ml", "moments"}
            ``"auto"`` is REML.
        solver : {"auto", "backfit", "direct"} or Backfit
            O(N) backfitting, an exact factorization, or whichever should cost less.
        vcomp : dict, Series or list, optional
            Variances to hold, labelled as in the results' ``vcomp``. A group's name may also
            hold its whole covariance matrix, as in ``cov_re``.
        scale : float, optional
            Holds the residual variance.
        tol : float, optional
            Stop when no variance changes by more than this share. The default is 1e-6 below
            20,000 rows, and 1e-4 from there on. The last step is still taken. Under backfitting,
            a value below 1e-4 also asks for less Monte Carlo error, in proportion.
        maxiter : int
        seed : int
            For backfitting's random probes. The same seed gives the same digits.
        threads : int, optional
            The default is every core. The results do not depend on it.
        progress : bool or "auto"
            ``"auto"`` shows a bar after two seconds, in a terminal or a notebook.
        ddf : {None, "satterthwaite", "kenward-roger"}
            The degrees of freedom for tests and intervals. None uses the normal distribution.
            Kenward and Roger's method also adjusts the standard errors. It needs REML.
        cov_type : {"nonrobust", "cluster"}
            ``"cluster"`` gives multiway cluster-robust standard errors.
        cov_kwds : dict, optional
            ``{"groups": ...}`` gives the clusters: a random factor, any other column, an array of
            labels, or a list of these. The default is every random factor.
        repeats : int
            For moments: how often to estimate them again from the GLS residuals.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> model.fit("ml").vcomp.round(0).to_dict()
        {'Subject': 1297.0}
        """
        arguments = dict(locals())
        method = one_of("method", method, ("auto", *LINEAR)).replace("auto", "reml")
        ddf = one_of("ddf", ddf, (None, "satterthwaite", "kenward-roger"))
        model, clusters = self._clustered(cov_type, cov_kwds)
        if whole_number("repeats", repeats, 0) and method != "moments":
            raise ValueError("repeats is for method='moments'. Leave it out.")
        if ddf == "satterthwaite" and (method == "moments" or clusters):
            raise ValueError(
                "ddf='satterthwaite' needs method='reml' or 'ml', and cov_type='nonrobust'."
            )
        if ddf == "kenward-roger" and (method != "reml" or clusters):
            raise ValueError("ddf='kenward-roger' needs method='reml', and cov_type='nonrobust'.")
        design = self._data.design
        refuse_options(design, method, solver, clusters, scale, ddf)
        if ddf == "kenward-roger":
            require_small(design.layout, len(design.fixed.names))
        sloped = [term.name for term in design.layout.terms if not term.is_intercept]
        if method == "moments" and sloped:
            raise ValueError(
                f"method='moments' is for random intercepts, and {sloped[0]!r} has slopes. Use "
                "method='reml'."
            )
        options = FitOptions(
            solver=solver,
            vcomp=vcomp,
            scale=scale,
            tol=tol,
            maxiter=maxiter,
            seed=seed,
            threads=threads,
            progress=progress,
        )
        results = model._fit(self._estimator(method, repeats), options, clusters, ddf)
        return self._shown(results, arguments)


def gls(
    formula: str,
    data: Any,
    *,
    dispersion: str | None = None,
    subset: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
) -> CrossedGLS:
    """Make a linear model with crossed random effects.

    Parameters
    ----------
    formula : str
        patsy's syntax, with lme4's random terms, and ``lowrank(a, b, k)``.
    data : DataFrame, polars or Arrow frame, Parquet path, pyarrow dataset or Dask DataFrame
    dispersion : str, optional
        A model for the log of the residual variance, such as ``"x + (1|g)"``.
    subset : array or str, optional
        The rows to use: a mask, labels of the index, or a condition as for ``DataFrame.query``.
    weights : str or array, optional
        A row's residual variance is the scale over its weight.
    offset : str or array, optional
        A column that is added to the linear predictor, with no coefficient.
    missing : {"drop", "raise"}
    eval_env : int or dict
        Where the formula's other names are found: frames up from the caller, or a namespace.

    Examples
    --------
    >>> import crossmix as cm
    >>> data = cm.datasets.load("penicillin")
    >>> result = cm.gls("diameter ~ 1 + (1|plate) + (1|sample)", data).fit()
    >>> result.vcomp.round(3).to_dict()
    {'plate': 0.717, 'sample': 3.731}
    """
    return CrossedGLS.from_formula(
        formula,
        data,
        dispersion=dispersion,
        subset=subset,
        weights=weights,
        offset=offset,
        missing=missing,
        eval_env=eval_env,
    )
