"""What the linear and the generalized model share: taking data in, and running a fit."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

from crossmix.design.arrays import as_model
from crossmix.design.learn import bind, learn
from crossmix.design.structures.table import by_keyword
from crossmix.estimators.job import PROMISED_NOISE, FitJob, WarmStart
from crossmix.estimators.methods import Estimator
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.variances.parameters import HeldVariances
from crossmix.exceptions import FormulaError
from crossmix.families.family import Family
from crossmix.formula.parser import Formula, Terms, parse, plain_name
from crossmix.formula.scope import caller_namespace
from crossmix.models.held import read_held
from crossmix.models.identification import check_identified
from crossmix.models.recording import record_fit
from crossmix.models.refitting import Refitter, warm_start
from crossmix.results.base import make_results
from crossmix.results.live_details import LiveDetails
from crossmix.runtime.caching import cached_property
from crossmix.runtime.progress import announce, progress_bar
from crossmix.runtime.threads import thread_pool
from crossmix.shards.build import make_shards
from crossmix.solvers.backfit.solver import Backfit
from crossmix.sources.interface import FrameSource, Source
from crossmix.sources.opening import open_source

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
        self._is_from_arrays = True

    def _from_formula(
        self,
        formula: str,
        data: Any,
        eval_env: Any,
        family: Family,
        weights: Any,
        missing: str,
        inflation: Terms = (),
        dispersion: Formula | None = None,
    ) -> None:
        """Set this model up from a formula and any source of data."""
        parsed = replace(parse(formula, by_keyword()), inflation=inflation, dispersion=dispersion)
        if parsed.lowrank and not family.is_linear:
            raise FormulaError(
                f"lowrank() is not offered for the {family.name} family. Use crossmix.gls, or "
                "remove the term."
            )
        if parsed.lowrank and dispersion:
            raise FormulaError("lowrank() is not offered together with dispersion=. Choose one.")
        source = open_source(data)
        self._take(parsed, source, caller_namespace(eval_env), family, weights, missing)
        self._is_from_arrays = False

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

    @property
    def formula(self) -> str:
        """The formula, as written."""
        return self._data.design.formula

    @property
    def nobs(self) -> int:
        """The number of rows that will be used."""
        return self._data.design.nobs

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return plain_name(self._data.design.response.code)

    @property
    def exog_names(self) -> list[str]:
        """The fixed columns' names, aliased ones included."""
        design = self._data.design
        names = design.fixed.names[int(design.response.family.is_ordered) :]
        return list(map(plain_name, names)) if self._is_from_arrays else names

    @cached_property
    def _sample(self) -> EstimationSample:
        """The rows, sorted into shards for the estimators. All fits of this model share them."""
        announce("sorting the rows")
        design = self._data.design
        return EstimationSample(make_shards(self._data), design.layout, design.fixed)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_sample"}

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

    def _clusters(self, cov_type: str, cov_kwds: Any) -> list[str]:
        """Check ``cov_type`` and ``cov_kwds``, and return the factors to cluster by, if any."""
        groups = list(self._data.design.groups)
        if one_of("cov_type", cov_type, ("nonrobust", "cluster")) == "nonrobust":
            if cov_kwds:
                raise ValueError("cov_kwds needs cov_type='cluster'.")
            return []
        chosen = (cov_kwds or {}).get("groups", groups)
        chosen = [chosen] if isinstance(chosen, str) else list(chosen)
        if (
            set(cov_kwds or ()) - {"groups"}
            or not chosen
            or not all(isinstance(name, str) and name in groups for name in chosen)
        ):
            raise ValueError(
                f"cov_kwds must be {{'groups': names}}, with names among {groups}. To cluster by "
                "another column, add it as a random term."
            )
        return list(dict.fromkeys(chosen))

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
        results = make_results(record, details, self, vars(options))
        results._refitter = Refitter(
            self, arguments, warm_start(estimate, results.singular), details
        )
        return results
