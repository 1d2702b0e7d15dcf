"""Generalized models with crossed random effects: the model, and how it is fitted."""

from copy import copy
from dataclasses import replace
from typing import Any, cast

from crossmix.design.coding import Coding
from crossmix.estimators.generalized.levels.cavities import MOST_AXES
from crossmix.estimators.generalized.own.inflation import with_inflation_basis
from crossmix.estimators.methods import GENERALIZED, Estimator
from crossmix.estimators.sample import EstimationSample
from crossmix.families.family import Family
from crossmix.families.table import inflated
from crossmix.formula.scope import caller_namespace
from crossmix.models.arguments.families import read_family
from crossmix.models.arguments.held import holding
from crossmix.models.arguments.refusals import refuse_options
from crossmix.models.base import CrossedModel, FitOptions, one_of
from crossmix.models.recipe import Recipe, inflation_terms
from crossmix.results.base import CrossedGLMResults
from crossmix.solvers.backfit.solver import Backfit


class CrossedGLM(CrossedModel):
    """A generalized model with crossed random intercepts, from arrays.

    The arguments are those of ``CrossedGLS`` and ``glm``. A binomial ``endog`` may have two
    columns: successes and failures. For ``family="ordinal"``, leave the constant out of ``exog``.
    ``inflation`` may name the columns of ``exog``.

    Examples
    --------
    >>> import crossmix as cm
    >>> wine = cm.datasets.load("wine")
    >>> model = cm.CrossedGLM(wine["rating"] > 2, wine[["bottle"]], wine["judge"])
    >>> model.fit().method
    'quadrature'
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        *,
        family: Any = "binomial",
        link: Any = None,
        var_power: float | None = None,
        inflation: str | None = None,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
    ) -> None:
        chosen = read_family(family, link, var_power)
        terms = inflation_terms(chosen, inflation)
        self._from_arrays(endog, exog, groups, offset, chosen, weights, missing, terms)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = "binomial",
        link: Any = None,
        var_power: float | None = None,
        inflation: str | None = None,
        subset: Any = None,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "CrossedGLM":
        """Make a model from a formula, as ``glm`` does.

        Examples
        --------
        >>> import crossmix as cm
        >>> herds = cm.datasets.load("cbpp")
        >>> cm.CrossedGLM.from_formula("incidence ~ (1|herd)", herds, family="poisson").nobs
        56
        """
        model, chosen = cls.__new__(cls), read_family(family, link, var_power)
        recipe = Recipe(
            data,
            chosen,
            subset=subset,
            weights=weights,
            offset=offset,
            exposure=exposure,
            missing=missing,
            inflation=inflation,
        )
        model._from_formula(formula, recipe, caller_namespace(eval_env))
        return model

    @property
    def _family(self) -> Family:
        """The family, with what it has learned of the response, and with any structural zeros."""
        design = self._data.design
        family = cast(Family, design.response.family)
        return family if design.inflation is None else inflated(family, design.inflation.matrix())

    def _ready(self, estimator: Estimator) -> Estimator:
        if (coding := self._data.design.inflation) is None:
            return estimator
        return replace(
            estimator, family=with_inflation_basis(self._sample, coding, estimator.family)
        )

    def _without_intercept(self) -> "CrossedGLM":
        """Return this ordinal model for held thresholds, which leave no intercept to estimate. It
        shares the sorted rows, if there are any yet."""
        model, design = copy(self), self._data.design
        design = replace(design, fixed=Coding(design.fixed.subterms[1:], design.fixed.predictors))
        model._data = replace(self._data, design=design)
        if "_sample" in vars(self):
            vars(model)["_sample"] = EstimationSample(
                self._sample.shards, design.layout, design.fixed
            )
        return model

    def _chosen_method(self, method: str) -> str:
        """Return the method, with ``"auto"`` resolved. Refuse quadrature where it is not exact."""
        terms = self._data.design.layout.terms
        if self._data.design.layout.series:
            return "ep" if method == "auto" else method
        is_exact = len(terms) == 1 and terms[0].width <= MOST_AXES
        if method == "quadrature" and not is_exact:
            found = (
                f"{len(terms)} grouping factors"
                if len(terms) > 1
                else f"{terms[0].width} columns for {terms[0].name!r}"
            )
            raise ValueError(
                "method='quadrature' is for one grouping factor with one or two columns, and this "
                f"model has {found}. Use method='ep'."
            )
        if method == "auto":
            return "quadrature" if is_exact else "ep"
        return method

    def fit(
        self,
        method: str = "auto",
        *,
        solver: str | Backfit = "auto",
        vcomp: Any = None,
        scale: float | None = None,
        alpha: float | None = None,
        thresholds: Any = None,
        inflation_params: Any = None,
        tol: float | None = None,
        maxiter: int = 200,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | str = "auto",
        ddf: None = None,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
    ) -> CrossedGLMResults:
        """Estimate the coefficients, the variances and the family's own parameters.

        Parameters
        ----------
        method : {"auto", "quadrature", "ep", "laplace", "schall"}
            Exact maximum likelihood by adaptive quadrature, which is for one grouping factor
            with one or two columns; expectation propagation; Laplace's approximation; or
            Schall's algorithm. ``"auto"`` is the most accurate that is affordable: quadrature
            where it applies, and otherwise EP.
        solver : {"auto", "backfit", "direct"} or Backfit
            Laplace needs the direct solver. For Schall, ``"auto"`` is backfitting with the
            trace approximation, and ``"direct"`` is his original.
        scale : float, optional
            Holds the scale of a gamma or Tweedie model, or Schall's dispersion. Otherwise the
            dispersion is one.
        alpha, thresholds, inflation_params : optional
            Hold those parameters of the family, as the results of that name give them.
        ddf : None
            Degrees of freedom are for linear models.

        The other arguments are those of ``CrossedGLS.fit``.

        Examples
        --------
        >>> import crossmix as cm
        >>> wine = cm.datasets.load("wine")
        >>> model = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine)
        >>> model.fit().method, model.fit("laplace").method
        ('quadrature', 'laplace')
        """
        arguments = dict(locals())
        if ddf is not None:
            raise ValueError(
                "ddf= is for linear models, and a generalized one has z tests. With few levels, "
                "use anova(smaller, larger, bootstrap=1000), or the fit's bootstrap()."
            )
        method = self._chosen_method(one_of("method", method, ("auto", *GENERALIZED)))
        model, clusters = self._clustered(cov_type, cov_kwds)
        refuse_options(self._data.design, method, solver, clusters)
        given = {"alpha": alpha, "thresholds": thresholds, "inflation_params": inflation_params}
        family = self._family
        if "scale" in family.estimated:
            given["scale"], scale = scale, None
        family = holding(family, self._data.design, self._is_from_arrays, given)
        if family.estimated and (method == "schall" or scale not in (None, 1)):
            raise ValueError(
                "Schall's method and its dispersion, scale=, are for binomial and Poisson models "
                f"with no inflation. Fit this {family.name} model by the default method, without "
                "scale=."
            )
        if method != "schall" and scale not in (None, 1):
            raise ValueError(
                f"method={method!r} has a dispersion of one. For scale={scale!r}, use "
                "method='schall'."
            )
        if method == "laplace" and (solver == "backfit" or isinstance(solver, Backfit)):
            raise ValueError(
                "method='laplace' needs solver='direct'. With backfitting, use method='ep'."
            )
        if solver == "auto":
            solver = {"laplace": "direct", "schall": "backfit"}.get(method, solver)
        options = FitOptions(
            solver=solver,
            vcomp=vcomp,
            scale=scale if method == "schall" else 1.0,
            tol=tol,
            maxiter=maxiter,
            seed=seed,
            threads=threads,
            progress=progress,
        )
        model = model._without_intercept() if "thresholds" in family.held else model
        return self._shown(model._fit(Estimator(method, family), options, clusters), arguments)
