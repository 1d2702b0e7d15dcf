"""The details of a fit whose rows are at hand, each computed when first asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.design import Design
from crossmix.design.evaluation.values import WEIGHT
from crossmix.design.learn import ModelData
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.generalized.own.plain import with_own_parameters
from crossmix.estimators.job import FitJob
from crossmix.estimators.methods import Estimator
from crossmix.estimators.series.space import with_series_term
from crossmix.estimators.variances.entries import CovarianceEntries
from crossmix.inference import cluster_robust, naive, summaries
from crossmix.inference.loadings import Loadings, find_loadings
from crossmix.inference.moment_errors import moment_covariance, why_no_errors
from crossmix.inference.profile import deviance, profile_interval
from crossmix.results.record import RESIDUAL, Checksums, FitRecord, NaiveFit, VarianceErrors
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property
from crossmix.runtime.threads import thread_pool
from crossmix.solvers.solution import PenalizedSolution
from crossmix.sources.interface import FrameSource


def user_variances(design: Design, entries: CovarianceEntries) -> Array:
    """Return the matrix that takes the entries to the user's variances, in the order of their
    labels, and then the scale."""
    if design.layout.series:  # Its estimators have a term more than the job's.
        entries = CovarianceEntries(with_series_term(design.layout))
    lines = []
    for name, group in design.groups.items():
        lines.append(entries.to_user(design.position(name))[: len(group.labels)])
        if group.series:
            lines.append(entries.to_user(len(design.groups))[[0] * len(group.series)])
    return np.vstack([*lines, np.eye(len(entries.places) + 1)[-1]])


class LiveDetails:
    """The ``FitDetails`` of a fit that still has its rows.

    A pickle leaves out the job and the estimate, with the solver's state. Fits are deterministic,
    so a refit restores them.
    """

    def __init__(
        self,
        record: FitRecord,
        data: ModelData,
        estimator: Estimator,
        make_job: Callable[[], FitJob],
        threads: int | None,
        state: tuple[FitJob, Estimate],
    ) -> None:
        self.record, self.data, self.estimator, self.threads = record, data, estimator, threads
        self._make_job = make_job
        self._state: tuple[FitJob, Estimate] | None = state
        # Every summary needs these errors, and except for moments they cost nothing now.
        if record.method != "moments":
            self.variance_errors  # noqa: B018

    def __getstate__(self) -> dict[str, Any]:
        kept = {key: value for key, value in vars(self).items() if not key.endswith("_solution")}
        return kept | {"_state": None}

    @contextmanager
    def fitted(self) -> Iterator[tuple[FitJob, Estimate]]:
        """Yield the job and the estimate within the fit's thread pool, refitting first if a pickle
        left them out."""
        with thread_pool(self.threads):
            if self._state is None:
                job = self._make_job()
                self._state = job, self.estimator(job)
            yield self._state

    @contextmanager
    def positively_weighted(self) -> Iterator[tuple[FitJob, Estimate]]:
        """Do as ``fitted`` does, but with EP's estimate in place of Laplace's. The working problem
        at a mode is a poor model of the responses, and may have negative weights."""
        with self.fitted() as (job, estimate):
            if estimate.method == "laplace":
                estimate = replace(self.estimator, method="ep")(job, with_hessian=False)
            yield job, estimate

    @cached_property
    def best_solution(self) -> PenalizedSolution:
        """An exact solution if one direct factorization is cheap, and otherwise the fit's own."""
        with self.fitted() as (job, estimate):
            choice, system = job.sample.choice, estimate.solution.system
            if job.solver.exact or not choice.direct_is_cheap():
                return estimate.solution
            return PenalizedSolution(system.problem, system.covariances, choice.direct(), 0.0)

    @cached_property
    def posterior_solution(self) -> PenalizedSolution:
        """The best solution that can be drawn from, which needs its weights to be positive."""
        if getattr(self.record.family, "is_concave", True) or self.record.method != "laplace":
            return self.best_solution
        with self.positively_weighted() as (_, estimate):
            return estimate.solution

    @cached_property
    def log_likelihood(self) -> tuple[float, float] | None:
        with self.fitted() as (_, estimate):
            if estimate.deviance_less_logdet is None:
                return None
            logdet, error = self.best_solution.logdet()
            return -estimate.deviance(logdet) / 2, error / 2

    @cached_property
    def variance_errors(self) -> VarianceErrors:
        record = self.record
        with self.fitted() as (job, estimate):
            lines = user_variances(record.design, job.space.entries)
            covariance = estimate.entry_covariance
            if estimate.residual_of is not None:
                weighted = any(role == WEIGHT for role, _ in record.design.variables.expressions)
                if reason := why_no_errors(job.sample, weighted):
                    note = (
                        f"The moment estimates have no standard errors: {reason}. REML gives them."
                    )
                    return VarianceErrors(np.full(len(lines), np.nan), note)
                covariance = moment_covariance(job.sample, estimate.residual_of)
        errors = np.sqrt(np.maximum((lines @ covariance * lines).sum(axis=1), 0.0))
        errors[np.isin([*record.labels, RESIDUAL], record.held)] = np.nan
        if not record.family.has_residual_variance:
            errors[-1] = np.nan
        return VarianceErrors(errors)

    @cached_property
    def level_covariances(self) -> list[Array]:
        with self.fitted() as (_, estimate):
            found = self.best_solution.factorization.level_covariances()
        # The solvers raise a variance of zero a little, so its effects' errors are zeroed here.
        present = [np.diag(each) > 0 for each in estimate.covariances]
        return [
            estimate.scale * each * np.outer(on, on)
            for each, on in zip(found, present, strict=True)
        ]

    @cached_property
    def loadings(self) -> Loadings:
        record = self.record
        with self.fitted() as (job, _):
            arguments = record.covariance, record.scale, self.level_covariances
            return find_loadings(job.sample, self.best_solution, *arguments)

    @cached_property
    def naive(self) -> NaiveFit:
        with self.fitted() as (job, estimate):
            sample, family = job.sample, self.record.family
            plain = estimate.plain or naive.ordinary_least_squares(sample)
            plain = with_own_parameters(sample, plain)
            sandwich = cluster_robust.plain_sandwich(sample, family, plain)
            few = sandwich.effective_clusters(estimate) < cluster_robust.FEWEST_EFFECTIVE
            return NaiveFit(
                coefficients=plain.coefficients,
                stated=plain.covariance,
                true=naive.true_covariance(sample, family, estimate, plain),
                clustered=sandwich.covariance(),
                mixed=estimate.covariance,
                few_clusters=np.asarray(few.any(axis=0)),
            )

    @cached_property
    def variance_parts(self) -> Array:
        with self.fitted() as (job, estimate):
            return summaries.variance_parts(job.sample, self.record.family, estimate)

    @cached_property
    def checksums(self) -> Checksums:
        with self.fitted() as (job, _):
            response, terms = summaries.fingerprints(job.sample)
            weights, offset = summaries.weight_and_offset_fingerprints(job.sample)
        names = [term.name for term in job.sample.layout.terms]
        source, batch, dropped = self.data.source, self.data.batch, None
        if isinstance(source, FrameSource) and batch is not None and batch.kept is not None:
            labels = source.frame.index.delete(batch.kept)
            dropped = f"{len(labels)} {pd.util.hash_pandas_object(labels).to_numpy().sum()}"
        return Checksums(response, dict(zip(names, terms, strict=True)), dropped, weights, offset)

    def profile(
        self, place: tuple[int, int] | None, guess: tuple[float, float, float], cutoff: float
    ) -> tuple[float, float]:
        """Return a variance's profile-likelihood interval, refitting with the direct solver. The
        arguments are those of ``profile_interval``."""
        with self.fitted() as (job, estimate):
            if not job.solver.exact:
                job = replace(job, solver=job.sample.choice.direct("Use method='chi2'."))
                estimate = self.estimator(job, with_hessian=False)
            return profile_interval(self.estimator, job, deviance(estimate), place, guess, cutoff)
