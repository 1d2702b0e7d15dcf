"""The estimators by name."""

from dataclasses import dataclass, replace
from typing import cast

from crossmix.design.coding import Coding
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.extended.dispersion import fit_dispersion
from crossmix.estimators.extended.lowrank import fit_lowrank
from crossmix.estimators.generalized.laplace import fit_laplace
from crossmix.estimators.generalized.plain_fit import fit_plain
from crossmix.estimators.generalized.propagation.estimator import fit_ep
from crossmix.estimators.generalized.schall import fit_schall
from crossmix.estimators.job import FitJob
from crossmix.estimators.linear.reml import fit_likelihood
from crossmix.estimators.moments.estimator import fit_moments
from crossmix.estimators.series.laplace import fit_series_laplace
from crossmix.estimators.series.linear import fit_linear_series
from crossmix.estimators.series.propagation import fit_series_ep
from crossmix.families.family import Family, GeneralizedFamily

LINEAR = ("reml", "ml", "moments")
GENERALIZED = ("ep", "quadrature", "laplace", "schall")
WITHOUT_LIKELIHOOD = ("moments", "schall")


@dataclass(frozen=True)
class Estimator:
    """A method and a family. Calling it fits a job, which changes the state of the job's solver.

    ``repeats`` is how often the method of moments starts again from its own residuals. Without
    ``with_hessian``, EP and Laplace do not measure the curvature for their standard errors.
    """

    method: str
    family: Family
    repeats: int = 0
    dispersion: tuple[Coding, tuple[int, ...]] | None = None  # Its fixed columns, and its terms.
    lowrank: tuple[tuple[int, int, int], ...] = ()  # For each, its two terms and its rank.

    def __call__(self, job: FitJob, with_hessian: bool = True) -> Estimate:
        estimate = self._run(job, with_hessian)
        if job.solver.state.stalled:
            failure = (
                "backfitting ran out of sweeps. Use solver='backfit' as it comes, raise "
                "Backfit(maxiter=...), or use solver='direct'"
            )
            return replace(estimate, failure=failure)
        return estimate

    def _run(self, job: FitJob, with_hessian: bool) -> Estimate:
        """Return the estimate from the function that implements the method."""
        if self.method == "moments":
            return fit_moments(job, self.repeats)
        if self.dispersion is not None:
            return fit_dispersion(job, self.method == "reml", *self.dispersion)
        if self.lowrank:
            return fit_lowrank(job, self.method == "reml", list(self.lowrank))
        if self.method in LINEAR:
            fit = fit_linear_series if job.sample.layout.series else fit_likelihood
            return fit(job, restricted=self.method == "reml")
        family = cast(GeneralizedFamily, self.family)
        plain = fit_plain(job.sample, family)
        if job.sample.layout.series:
            run = fit_series_laplace if self.method == "laplace" else fit_series_ep
            return run(job, plain, with_hessian)
        if self.method == "laplace":
            return fit_laplace(job, plain, with_hessian)
        if self.method == "schall":
            return fit_schall(job, family, plain)
        return fit_ep(job, plain, method=self.method, with_hessian=with_hessian)
