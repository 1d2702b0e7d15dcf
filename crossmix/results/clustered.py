"""The cluster-robust covariance of a fit's coefficients, and when it cannot be trusted."""

import numpy as np

from crossmix.design.design import Design
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.sample import EstimationSample
from crossmix.formula.parser import plain_name
from crossmix.inference.cluster_robust import FEWEST_EFFECTIVE, ClusterLayout, mixed_sandwich
from crossmix.results.report import listing
from crossmix.runtime.arrays import Array, matrix_root, symmetric

_FEW_CLUSTERS = 30  # A factor with fewer levels gives unreliable errors, and gets a warning.
_ROUNDING = 1e-9  # A variance this far below zero, as a share of the model's, is only rounding.


def clustered_covariance(
    design: Design, sample: EstimationSample, estimate: Estimate, clusters: list[str]
) -> tuple[Array, list[str], list[str]]:
    """Return the coefficients' covariance with the named clusters, any warnings, and any notes.

    It is in the basis's coordinates. Where the sandwich is negative, or rests on too few clusters,
    it is raised to the model's own variance.
    """
    layout = ClusterLayout.of(sample.layout, {k: len(each) for k, each in design.clusters.items()})
    names = [term.name for term in layout.terms]
    sandwich = mixed_sandwich(sample, estimate, layout, sorted(map(names.index, clusters)))
    factors, doubts = [layout.terms[k] for k in sandwich.terms], []
    notes = [
        f"Rows that share a level of {names[k]!r} but no cluster are taken as independent, which "
        f"can make the errors too small. To allow for them, cluster by {names[k]!r} too."
        for k in sandwich.split_factors()
    ]
    if (fewest := min(factors, key=lambda factor: factor.levels)).levels < _FEW_CLUSTERS:
        advice = (
            "Leave it out of cov_kwds={'groups': [...]}."
            if len(clusters) > 1
            else "Use the model's own errors, with cov_type='nonrobust'."
        )
        doubts.append(
            f"{fewest.name!r} has only {fewest.levels} levels, too few for reliable "
            f"cluster-robust errors. {advice}"
        )
    covariance = sandwich.covariance()
    if estimate.joint_errors is not None:  # The sandwich takes the variances as known.
        covariance = covariance + estimate.joint_errors.added_covariance
    # In these coordinates the model's own covariance is the identity.
    root = matrix_root(estimate.covariance)
    whitened = symmetric(np.linalg.solve(root, np.linalg.solve(root, covariance).T))
    values, vectors = np.linalg.eigh(whitened)
    if values.min(initial=0.0) < -_ROUNDING:
        # Setting them to zero, as is usual, would claim that some combination is known exactly.
        whitened = vectors * np.where(values > 0, values, 1.0) @ vectors.T
        doubts.append(
            "The cluster-robust covariance was negative in some directions, and has the model's "
            "variance in those."
        )
    few = sandwich.effective_clusters(estimate) < FEWEST_EFFECTIVE
    for factor, own in zip(factors, few, strict=True):
        if own.any():
            names = [plain_name(design.fixed.names[k]) for k in sample.basis.kept[own]]
            doubts.append(
                f"In effect, five or fewer clusters of {factor.name!r} determine "
                f"{listing(names)}. A cluster-robust error can be far too small there, so "
                "these have at least the model's own."
            )
    if few.any():
        whitened = _raised(whitened, sample.basis.to_user @ root, np.flatnonzero(few.any(axis=0)))
    repaired = root @ matrix_root(whitened)
    return repaired @ repaired.T, doubts, notes


def _raised(whitened: Array, to_user: Array, chosen: Array) -> Array:
    """Return the covariance ``whitened``, raised so that every combination of the chosen
    coefficients has at least the model's variance. The other coefficients keep their variances.

    In its coordinates the model's covariance is the identity. ``to_user`` takes those coordinates
    to the user's coefficients.
    """
    lines, triangle = np.linalg.qr(to_user[chosen].T)
    shortfall = matrix_root(np.eye(len(triangle)) - lines.T @ whitened @ lines)
    added = np.linalg.inv(to_user)[:, chosen] @ triangle.T @ shortfall
    return whitened + added @ added.T
