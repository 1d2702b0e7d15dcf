"""Turning an estimate into the record of a fit, and issuing the warnings that it deserves."""

from dataclasses import replace

import numpy as np

from crossmix.design.design import Design
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.generalized.runaway import SEPARATED_CATEGORIES
from crossmix.estimators.job import PROMISED_NOISE, FitJob
from crossmix.estimators.methods import Estimator
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.series.space import with_series_term
from crossmix.estimators.variances.entries import CovarianceEntries
from crossmix.exceptions import (
    AliasedWarning,
    ConvergenceWarning,
    InferenceWarning,
    SeparationWarning,
    warn,
)
from crossmix.formula.parser import plain_name
from crossmix.inference.degrees.kenward_roger import kenward_roger
from crossmix.inference.degrees.satterthwaite import covariance_changes
from crossmix.inference.summaries import column_spreads
from crossmix.results.clustered import clustered_covariance
from crossmix.results.live_details import user_variances
from crossmix.results.record import RESIDUAL, FitRecord
from crossmix.results.report import listing
from crossmix.runtime.arrays import Array
from crossmix.shards.shard import Shard
from crossmix.solvers.backfit.probes import MAX_PROBES

# With less working weight than this for each level, Schall's estimates get a note that they are
# shrunk. It is that of about forty binary rows with even odds.
_LITTLE_INFORMATION = 10
# EP's predicted shortfall in a variance gets a warning if it exceeds both this share of the
# variance and this many standard errors. The true one may be twice as large, which would cost a
# 95% interval one point of its coverage.
_NOTABLE_SHORTFALL, _NOTABLE_ERRORS = 0.05, 0.15
# A variance is vague if it is less than this many standard errors, and its error exceeds this size.
_VAGUE_RATIO, _VAGUE_ERROR = 2, 1.0
# A vague variance gets a warning if the variances' uncertainty multiplies some coefficient's
# standard error by more than this.
_LARGE_WIDENING = 2.5
# A column is blamed for separation if its part in the direction is this share of the largest.
_SEPARATING_SHARE = 1e-2
_NO_NOISE = (
    "The residual variance is at its least, which stands for zero: ar1() explains all the noise."
)

Finding = tuple[str, type[Warning] | None]  # A note for the summary, and its warning if any.


def _lead_effects(shard: Shard) -> list[Array]:
    return [shard.effects]


def _listed(names: list[str]) -> str:
    """Join the plain forms of names for a message."""
    return listing([plain_name(name) for name in names])


def _separating(design: Design, sample: EstimationSample, direction: Array) -> list[str]:
    """Return the names of the fixed columns that take a real part in a direction of separation."""
    sizes = np.abs(sample.basis.to_user @ direction) * column_spreads(sample)
    return [
        design.fixed.names[k] for k in sample.basis.kept[sizes >= _SEPARATING_SHARE * sizes.max()]
    ]


def _variance_errors(sample: EstimationSample, estimate: Estimate) -> dict[tuple[int, int], float]:
    """Return the variances' standard errors, keyed by term and column. There are none if the fit
    failed or the method gives none."""
    if estimate.failure or estimate.entry_covariance is None:
        return {}
    entries = zip(
        CovarianceEntries(with_series_term(sample.layout)).places,
        np.diag(estimate.entry_covariance),
        strict=False,
    )
    return {(k, a): np.sqrt(each) for (k, a, b), each in entries if a == b and each > 0}


def _flatness_findings(sample: EstimationSample, estimate: Estimate) -> list[Finding]:
    """Return a warning if the coefficients' standard errors come mostly from variances along which
    the likelihood is too flat to be near a parabola."""
    if estimate.method not in ("ep", "quadrature") or estimate.unidentified:
        return []
    to_user = sample.basis.to_user
    whole, if_known = (
        np.einsum("ij,ij->i", to_user @ each, to_user)
        for each in (estimate.covariance, estimate.solution.covariance)
    )
    vague = {
        with_series_term(sample.layout).terms[k].name: None
        for (k, a), error in _variance_errors(sample, estimate).items()
        if error
        > max(
            estimate.with_series_variance[k].diagonal().take(a, mode="clip") / _VAGUE_RATIO,
            _VAGUE_ERROR,
        )
    }
    if not vague or not (whole > _LARGE_WIDENING**2 * if_known).any():
        return []
    message = (
        f"The data say little about the variance of {_listed(list(vague))}, and some coefficients "
        "depend on the variances so much that their standard errors are only a rough guide. Test "
        "terms with anova(), or hold the variances at a few values with vcomp= to see their effect."
    )
    return [(message, InferenceWarning)]


def _skew_findings(sample: EstimationSample, estimate: Estimate) -> list[Finding]:
    """Return a warning for each term whose variance expectation propagation may well understate."""
    if not estimate.shortfalls:
        return []
    layout, errors = sample.layout, _variance_errors(sample, estimate)
    found: list[Finding] = []
    for k, share in estimate.shortfalls.items():
        shortfall = share * estimate.covariances[k][0, 0]
        if share > _NOTABLE_SHORTFALL and shortfall > _NOTABLE_ERRORS * errors.get((k, 0), np.inf):
            name = layout.terms[k].name
            message = (
                f"The variance of {name!r} may be too small, by roughly {share:.0%}, and the "
                "coefficients may be shrunk with it. Many of its levels have responses that are "
                f"nearly all alike, and only those of {layout.lead.name!r} are integrated exactly. "
                f"To see how much that matters, fit {name!r} as the only grouping factor, which "
                "is exact."
            )
            found.append((message, InferenceWarning))
    return found


def _findings(
    design: Design, sample: EstimationSample, estimate: Estimate, unidentified: str | None
) -> list[Finding]:
    """Return the notes on a fit's aliasing, convergence and accuracy, each with its warning's
    class. ``unidentified`` is the message from ``check_identified``, if any."""
    found: list[Finding] = [(unidentified, InferenceWarning)] if unidentified else []
    kept = set(sample.basis.kept.tolist())
    if aliased := [name for k, name in enumerate(design.fixed.names) if k not in kept]:
        found.append(
            (
                "Dropped as aliased, being empty or combinations of other columns: "
                f"{_listed(aliased)}.",
                AliasedWarning,
            )
        )
    if estimate.separation is not None:
        message = (
            "The fit did not converge because of separation: "
            f"{_listed(_separating(design, sample, estimate.separation))} can predict some "
            "responses perfectly, so the coefficients have no finite estimate. Remove or merge "
            "those columns, or leave those rows out."
        )
        return [*found, (message, SeparationWarning)]
    if estimate.failure and unidentified:  # More iterations would not help.
        message = "The fit did not converge. First mend the variances that are not identified."
        found.append((message, ConvergenceWarning))
    elif estimate.failure:
        is_separated = estimate.failure == SEPARATED_CATEGORIES
        category = SeparationWarning if is_separated else ConvergenceWarning
        found.append((f"The fit did not converge: {estimate.failure}.", category))
    elif estimate.unidentified and not unidentified:
        message = (
            "The data cannot tell some of the variances apart, so their values and standard "
            "errors are arbitrary. Simplify the random terms."
        )
        found.append((message, InferenceWarning))
    if estimate.noise > PROMISED_NOISE and not estimate.failure:
        message = (
            f"The Monte Carlo error of some variance is about {estimate.noise:.1%} of its standard "
            f"error, above the {PROMISED_NOISE:.0%} that is aimed at, with as many probes as are "
            "added by default. Pass solver=Backfit(probes=...) with more than "
            f"{MAX_PROBES}, or solver='direct'."
        )
        found.append((message, ConvergenceWarning))
    if estimate.family is not None and not estimate.failure:
        found += [(note, None) for note in filter(None, [estimate.family.boundary])]
        found += [(estimate.family.when_flat, InferenceWarning)] * estimate.is_flat
    found += [(_NO_NOISE, None)] * estimate.lacks_noise
    found += _skew_findings(sample, estimate) + _flatness_findings(sample, estimate)
    problem = estimate.solution.system.problem
    sparse = [
        term.name
        for term in sample.layout.terms
        if problem.weight < _LITTLE_INFORMATION * term.levels
    ]
    if estimate.method == "schall" and sparse:
        message = (
            f"The levels of {', '.join(sparse)} are sparse, so Schall's coefficients and "
            "variances are shrunk towards zero. method='ep' avoids that bias."
        )
        found.append((message, None))
    return found


def record_fit(
    design: Design,
    from_arrays: bool,
    estimator: Estimator,
    job: FitJob,
    estimate: Estimate,
    clusters: list[str],
    ddf: str | None,
    unidentified: str | None,
) -> FitRecord:
    """Return the record of a finished fit, and issue its warnings. The cluster-robust covariance
    and what the degrees of freedom need are computed here, if asked for."""
    sample, held, covariance = job.sample, job.held, estimate.covariance
    findings = _findings(design, sample, estimate, unidentified)
    changes = covariance_changes(job, estimate) if ddf == "satterthwaite" else None
    if ddf == "kenward-roger":
        covariance, changes = kenward_roger(job, estimate)
    if clusters:
        covariance, doubts, notes = clustered_covariance(design, sample, estimate, clusters)
        findings += [(note, None) for note in notes]
        findings += [(message, InferenceWarning) for message in doubts]
    for message, category in findings:
        if category is not None:
            warn(message, category)
    given = [
        label
        for name, group in design.groups.items()
        for label, value in zip(
            group.labels, np.diag(held.covariances[design.position(name)]), strict=False
        )
        if not np.isnan(value)
    ]
    if held.series is not None:
        group = design.groups[design.layout.lead.name]
        given += group.shown_labels[len(group.labels) :]
    lead, lines = (
        np.concatenate(estimate.effects.shards.sum(_lead_effects)),
        user_variances(design, job.space.entries),
    )
    history = [[*lines @ step.entries, step.change, step.sweeps] for step in estimate.history]
    if estimate.family is not None:
        design = replace(design, response=replace(design.response, family=estimate.family))
    return FitRecord(
        design=design,
        link=estimator.family.link,
        method=estimate.method,
        solver=job.solver.name,
        from_arrays=from_arrays,
        basis=sample.basis,
        coefficients=estimate.coefficients,
        covariance=covariance,
        clusters=clusters,
        covariance_changes=changes,
        covariances=estimate.covariances,
        scale=float(estimate.scale),
        effects=[
            each[:, :, 0] for each in (lead, *sample.layout.split(estimate.effects.block_effects))
        ],
        held=given + [RESIDUAL] * (held.scale is not None),
        free_variances=len(job.space) + estimate.free_own,
        converged=estimate.failure is None and estimate.separation is None,
        notes=[message for message, _ in findings],
        history=np.reshape(history, (len(history), len(lines) + 2)),
        joint_errors=estimate.joint_errors,
        llf_shortfall=float(estimate.llf_shortfall),
        dispersion=estimate.dispersion,
        traits=estimate.traits,
        series=estimate.series,
    )
