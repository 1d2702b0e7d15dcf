"""What the linear and the generalized model share: taking data in, and running a fit."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from crossmix.design.arrays import as_model
from crossmix.design.design import CodedBatch
from crossmix.design.evaluation.values import RESPONSE
from crossmix.design.learn import bind, learn
from crossmix.design.response import code_response
from crossmix.estimators.job import PROMISED_NOISE, FitJob, WarmStart
from crossmix.estimators.methods import Estimator
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.variances.parameters import HeldVariances
from crossmix.exceptions import NotAvailableError
from crossmix.families.family import Family
from crossmix.formula.parser import Formula, Terms, plain_name
from crossmix.models.arguments.clusters import read_clusters
from crossmix.models.arguments.held import read_held
from crossmix.models.identification import check_identified
from crossmix.models.recipe import Recipe
from crossmix.models.recording import record_fit
from crossmix.models.refitting import Refitter, warm_start
from crossmix.models.revising import drop1, update
from crossmix.results.base import make_results
from crossmix.results.live_details import LiveDetails
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property
from crossmix.runtime.memory import require_memory
from crossmix.runtime.progress import announce, progress_bar
from crossmix.runtime.threads import thread_pool
from crossmix.shards.build import make_shards
from crossmix.solvers.backfit.solver import Backfit
from crossmix.sources.interface import FrameSource, Source

# The default bounds on the variances' last relative change are the first tolerance below this
# many rows, and the looser second one from there on, where each iteration costs more.
_SMALL_ROWS = 20_000
_SMALL_TOL, _LARGE_TOL = 1e-6, 1e-4
_THREADED_ROWS = 1_000_000  # A frame this long is read by all cores, as files always are.


def one_of(name: str, value: Any, choices: tuple[Any, ...], advice: str = "") -> Any:
    """Return the argument ``name``'s value, in lower case if it is text. Raise unless it is one of
    the choices."""
    value = value.lower() if isinstance(value, str) else value
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}. {advice}".strip())
    return value


def whole_number(name: str, value: Any, least: int) -> int:
    """Return the argument ``name``'s value as an int. Raise unless it is an integer of at least
    ``least``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


@dataclass(frozen=True)
class FitOptions:
    """The arguments of ``fit`` that every method takes."""

    solver: str | Backfit
    vcomp: Any
    scale: float | None
    tol: float | None
    maxiter: int
    seed: int
    threads: int | None
    progress: bool | str


class CrossedModel:
    """The base of ``CrossedGLS`` and ``CrossedGLM``. It holds the data and the design learned from
    them, and runs an estimator on them."""

    _recipe: Recipe | None  # None for a model from arrays.

    def _from_arrays(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        offset: Any,
        family: Family,
        weights: Any,
        missing: str,
        inflation: Terms = (),
    ) -> None:
        """Set this model up from arrays, by way of an equivalent formula and frame."""
        formula, frame = as_model(endog, exog, groups, offset)
        self._take(
            replace(formula, inflation=inflation), FrameSource(frame), {}, family, weights, missing
        )
        self._is_from_arrays, self._recipe = True, None

    def _from_formula(self, formula: str, recipe: Recipe, caller: Mapping[str, Any]) -> None:
        """Set this model up from a formula and any source of data."""
        parsed, recipe = recipe.parsed(formula), recipe.opened(caller)
        weights = recipe.column("weights")
        self._take(parsed, recipe.source, caller, recipe.family, weights, recipe.missing)
        self._is_from_arrays, self._recipe = False, recipe

    def _take(
        self,
        formula: Formula,
        source: Source,
        caller: Any,
        family: Family,
        weights: Any,
        missing: str,
    ) -> None:
        """Bind the formula's names to columns or to ``caller``, read the data, and keep them with
        the design that is learned from them."""
        variables, source = bind(formula, source, caller, weights, missing)
        is_short = isinstance(source, FrameSource) and len(source.frame) < _THREADED_ROWS
        with thread_pool(1 if is_short else None), progress_bar("auto"):
            announce("reading the data")
            self._data = learn(formula, family, variables, source)
        vars(self).pop("_sample", None)

    @property
    def formula(self) -> str:
        """The formula, as written.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> model.formula
        'Reaction ~ Days + (1|Subject)'
        """
        return self._data.design.formula

    @property
    def nobs(self) -> int:
        """The number of rows that will be used.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> model.nobs
        180
        """
        return self._data.design.nobs

    @property
    def endog_names(self) -> str:
        """The response's name.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> model.endog_names
        'Reaction'
        """
        return plain_name(self._data.design.response.code)

    @property
    def exog_names(self) -> list[str]:
        """The fixed columns' names, aliased ones included.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> model.exog_names
        ['Intercept', 'Days']
        """
        design = self._data.design
        names = design.fixed.names[int(design.response.family.is_ordered) :]
        return list(map(plain_name, names)) if self._is_from_arrays else names

    def _coded(self, what: str) -> CodedBatch:
        """Return the rows used, or raise that ``what`` needs them in memory."""
        if self._data.batch is None:
            raise NotAvailableError(f"{what} needs the rows in memory. Read them into a DataFrame.")
        return self._data.design.code(self._data.batch)

    @property
    def endog(self) -> Array:
        """The response on the rows used. Labels are numbered from zero, and binomial counts are
        proportions.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.model.endog[:2].round(1)
        array([249.6, 258.7])
        """
        key = RESPONSE, self._data.design.response.code
        return np.array(code_response(self._coded("endog").values[key])[0], float)

    @property
    def exog(self) -> Array:
        """The fixed columns on the rows used, as ``exog_names`` names them. No fit needs this
        matrix, so it is made on each request.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.model.exog[:2]
        array([[1., 0.],
               [1., 1.]])
        """
        design, count = self._data.design, len(self.exog_names)
        require_memory(16.0 * self.nobs * count, "exog", "Make the model from fewer rows.")
        matrix = design.fixed.matrix()[:, len(design.fixed.names) - count :]
        return design.fixed_rows(self._coded("exog")) @ matrix

    @cached_property
    def _sample(self) -> EstimationSample:
        """The rows, sorted into shards for the estimators. All fits of this model share them."""
        announce("sorting the rows")
        design = self._data.design
        return EstimationSample(make_shards(self._data), design.layout, design.fixed)

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key != "_sample"}
        return state | {"_recipe": self._recipe and self._recipe.within(self._data.source)}

    def __copy__(self) -> Any:
        """Return a model that shares these data, and has yet to sort its rows."""
        made = type(self).__new__(type(self))
        vars(made).update({key: value for key, value in vars(self).items() if key != "_sample"})
        return made

    def _forget_unused_columns(self) -> None:
        """Let go of the user's data, and keep only the rows and columns in use for ``update``."""
        self._recipe = self._recipe and self._recipe.within(self._data.source)

    # The results call these two, since their layer cannot import this one.
    _update, _drop1 = staticmethod(update), staticmethod(drop1)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, on {self.nobs:,} rows>"

    def _job(
        self,
        solver: str | Backfit,
        held: HeldVariances,
        tol: float,
        maxiter: int,
        seed: int,
        noise: float,
        start: WarmStart | None,
    ) -> FitJob:
        """Return a job on this model's rows, with the solver that ``solver`` asks for."""
        made = self._sample.choice.solver(solver, seed)
        return FitJob(self._sample, made, held, tol, maxiter, noise, start, seed)

    def _clustered(self, cov_type: str, cov_kwds: Any) -> tuple[Any, list[str]]:
        """Check ``cov_type`` and ``cov_kwds``. Return a model whose rows carry the clusters, which
        is this one if they are all random factors, and the clusters' names."""
        if one_of("cov_type", cov_type, ("nonrobust", "cluster")) == "nonrobust":
            if cov_kwds:
                raise ValueError("cov_kwds needs cov_type='cluster'.")
            return self, []
        whole = self._data.source if self._recipe is None else self._recipe.source
        with thread_pool(None):
            names, data = read_clusters(self._data, whole, cov_kwds)
        model = self if data is self._data else copy(self)
        model._data = data
        return model, names

    def _results(self, *arguments: Any) -> Any:
        """Return the results of this model's kind, from the arguments of ``make_results``."""
        return make_results(*arguments)

    def _shown(self, results: Any, arguments: dict[str, Any]) -> Any:
        """Return results that name this as their model, and remember the arguments of its
        ``fit``."""
        results.model = self
        results._arguments = {name: value for name, value in arguments.items() if name != "self"}
        return results

    def _ready(self, estimator: Estimator) -> Estimator:
        """Return the estimator with whatever it still needs to know of the sorted rows."""
        return estimator

    def _fit(
        self,
        estimator: Estimator,
        options: FitOptions,
        clusters: list[str],
        ddf: str | None = None,
        *,
        start: WarmStart | None = None,
        with_errors: bool = True,
    ) -> Any:
        """Check the options and that the variances are identified, run the estimator, and return
        the results. The standard errors are only rough, unless ``with_errors``."""
        arguments = estimator, options, clusters, ddf
        design, solver, tol = self._data.design, options.solver, options.tol
        if not isinstance(solver, Backfit):
            solver = one_of(
                "solver",
                solver,
                ("auto", "backfit", "direct"),
                "It may also be a crossmix.Backfit.",
            )
        noise = PROMISED_NOISE
        if tol is None:
            tol = _SMALL_TOL if design.nobs < _SMALL_ROWS else _LARGE_TOL
        elif not (isinstance(tol, Real) and 0 < tol < 1):
            raise ValueError(f"tol must lie between 0 and 1, not {tol!r}.")
        else:  # A tighter tolerance asks for less Monte Carlo error in proportion.
            noise *= min(float(tol) / _LARGE_TOL, 1.0)
        held = read_held(design, options.vcomp, options.scale)
        counts = whole_number("maxiter", options.maxiter, 1), whole_number("seed", options.seed, 0)
        make_job = partial(self._job, solver, held, tol, *counts, noise, start)
        with thread_pool(options.threads), progress_bar(options.progress):
            job, estimator = make_job(), self._ready(estimator)
            if estimator.family.has_residual_variance and held.scale is None:
                job.sample.require_residual()
            unidentified = check_identified(design, job, estimator.family)
            estimate = estimator(job, with_hessian=with_errors)
            record = record_fit(
                design=design,
                from_arrays=self._is_from_arrays,
                estimator=estimator,
                job=job,
                estimate=estimate,
                clusters=clusters if with_errors else [],
                ddf=ddf if with_errors else None,
                unidentified=unidentified,
            )
        details = LiveDetails(
            record=record,
            data=self._data,
            estimator=estimator,
            make_job=make_job,
            threads=options.threads,
            state=(job, estimate),
        )
        results = self._results(record, details, self, vars(options))
        results._refitter = Refitter(
            self, arguments, warm_start(estimate, results.singular), details
        )
        return results
