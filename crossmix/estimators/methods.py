"""The estimators by name."""

from dataclasses import dataclass, replace
from typing import cast

from crossmix.estimators.estimate import Estimate
from crossmix.estimators.generalized.laplace import fit_laplace
from crossmix.estimators.generalized.plain_fit import fit_plain
from crossmix.estimators.generalized.propagation.estimator import fit_ep
from crossmix.estimators.generalized.schall import fit_schall
from crossmix.estimators.job import FitJob
from crossmix.estimators.linear.reml import fit_likelihood
from crossmix.estimators.moments.estimator import fit_moments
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
        if self.method in LINEAR:
            return fit_likelihood(job, restricted=self.method == "reml")
        family = cast(GeneralizedFamily, self.family)
        plain = fit_plain(job.sample, family)
        if self.method == "laplace":
            return fit_laplace(job, plain, with_hessian)
        if self.method == "schall":
            return fit_schall(job, family, plain)
        return fit_ep(job, plain, method=self.method, with_hessian=with_hessian)
