"""Maximum likelihood for binary and count models, by expectation propagation over levels.

The largest factor's effects are integrated out level by level, and each row's likelihood is then
replaced by a Gaussian site, through which the other terms are fitted as in a linear model. Once the
sites have settled, that linear model has the likelihood's gradient in the variances. With one
factor of one or two columns nothing is approximated, and the method is called quadrature.

Schall's and Laplace's methods expand the likelihood at the mode, which shrinks the estimates when
levels have few rows. Averaging over the posterior does not.
"""

from dataclasses import replace
from functools import partial

from crossmix.estimators.estimate import Estimate, PlainFit
from crossmix.estimators.generalized.propagation.curvature import true_errors
from crossmix.estimators.generalized.propagation.evidence import SiteDeviance, deviance_less_logdet
from crossmix.estimators.generalized.propagation.other_maxima import better_start
from crossmix.estimators.generalized.propagation.search import SettledSearchEnd, find_variances
from crossmix.estimators.generalized.propagation.skew import skew_shortfalls
from crossmix.estimators.job import FINAL_TOL, FitJob
from crossmix.estimators.variances.newton import probe_noise
from crossmix.estimators.variances.scoring import is_unidentified, uncertainty
from crossmix.families.integrals.accuracy import COARSE, FINE
from crossmix.runtime.progress import announce


def fit_ep(job: FitJob, plain: PlainFit, *, method: str, with_hessian: bool) -> Estimate:
    """Fit by expectation propagation, from the usual start, and from another if that leads to a
    higher maximum.

    ``method`` is only the name to report: quadrature is the case with no term but the lead. Without
    ``with_hessian``, the standard errors are those of the Gaussian model that the sites make.
    """
    accuracy = COARSE if job.tol >= COARSE.error else FINE
    evidence = SiteDeviance(job, plain, accuracy)
    outcome = find_variances(evidence, evidence.start())
    estimate = _estimate(evidence, outcome, method, with_hessian)
    if outcome.failure or plain.separation is not None:
        return estimate
    if (start := better_start(evidence, outcome.point, estimate.solution)) is None:
        return estimate
    del estimate, outcome
    evidence = SiteDeviance(job, plain, accuracy, own=evidence.own)
    outcome = find_variances(evidence, evidence.start(start))
    return _estimate(evidence, outcome, method, with_hessian)


def _estimate(
    evidence: SiteDeviance, outcome: SettledSearchEnd, method: str, with_hessian: bool
) -> Estimate:
    """Return the estimate at the end of a search, with its likelihood and what EP may miss."""
    found = with_errors(evidence, outcome, method, with_hessian)
    fitted = evidence.job.sample, evidence.family(outcome.point.theta), found.solution
    shortfalls, llf_shortfall = skew_shortfalls(*fitted)
    return replace(
        found,
        deviance_less_logdet=partial(deviance_less_logdet, *fitted),
        shortfalls=shortfalls,
        llf_shortfall=llf_shortfall,
    )


def with_errors(
    evidence: SiteDeviance, outcome: SettledSearchEnd, method: str, with_hessian: bool
) -> Estimate:
    """Return the estimate at the end of a search, with its standard errors."""
    plain, point = evidence.plain, outcome.point
    (space, theta, information), family = evidence.of_variances(point), evidence.family(point.theta)
    entry_covariance = uncertainty(space, theta, information)
    unidentified, own = is_unidentified(space, theta, information), slice(len(space), None)
    errors = None
    if with_hessian and not (outcome.failure or unidentified or plain.separation is not None):
        announce("standard errors")
        errors = true_errors(evidence, point, outcome.softest)
        unidentified = errors is None
    solution = evidence.solve(point, FINAL_TOL)
    joint = errors.joint if errors else None
    covariance = solution.covariance + (joint.added_covariance if joint else 0.0)
    if errors is not None:
        entry_covariance = space.entry_covariance(theta, errors.of_theta)
    return Estimate(
        method=method,
        coefficients=solution.coefficients,
        covariance=covariance,
        covariances=solution.system.covariances,
        scale=1.0,
        solution=solution,
        effects=solution.effects,
        entry_covariance=entry_covariance,
        failure=outcome.failure,
        history=evidence.own.with_scales(outcome.history),
        plain=plain,
        unidentified=unidentified,
        noise=probe_noise(point.gradients, point.information),
        joint_errors=joint,
        family=family,
        free_own=len(evidence.own),
        is_flat=evidence.own.directions(point.theta[own], point.information[own, own])[2],
    )
