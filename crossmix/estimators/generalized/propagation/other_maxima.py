"""Looking for a higher maximum of a generalized model's likelihood, from other starts.

The starts are those that ``restarts`` proposes for the Gaussian model which the sites make, and
those that the family proposes for its own parameters.
"""

import numpy as np

from crossmix.estimators.generalized.propagation.evidence import (
    SettledPoint,
    SiteDeviance,
    deviance_less_logdet,
)
from crossmix.estimators.generalized.propagation.search import find_variances
from crossmix.estimators.variances import restarts
from crossmix.estimators.variances.newton import SearchEnd
from crossmix.estimators.variances.scoring import is_unidentified
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array
from crossmix.solvers.solution import PenalizedSolution

# The largest starting variance on the link scale, unless the one found is larger still.
_LARGEST_START = 9.0
# A descent only has to show where it leads, so it may give up on slow sites and on flat ridges.
_PATIENCE, _LEAST_STEP_GAIN = 20, 2e-3
# Maxima are compared at this mismatch. The deviance's error is about its square.
_COMPARED_MISMATCH = 1e-3


def _within_reach(covariance: Array, found: Array) -> Array:
    """Return a starting covariance, scaled down if a variance is over both the limit and those
    found."""
    largest = np.diag(covariance).max()
    limit = max(_LARGEST_START, np.diag(found).max())
    return covariance if largest <= limit else covariance * limit / largest


def better_start(
    evidence: SiteDeviance, point: SettledPoint, solution: PenalizedSolution
) -> Array | None:
    """Return variances that are more likely than those at ``point``, if other starts lead to any.
    ``solution`` is that of the point's sites."""
    job, space = evidence.job, evidence.space
    if not len(space) or is_unidentified(*evidence.of_variances(point)):
        return None
    found, places = solution.system.covariances, point.theta[len(space) :]
    starts = [
        np.append(space.start(list(map(_within_reach, start, found)), 1.0), places)
        for start in restarts.other_starts(job.sample, space, solution, solution.effects, 1.0)
    ]
    if restarts.is_small(job.sample):
        variances = point.theta[: len(space)]
        starts += [np.append(variances, other) for other in evidence.own.other_starts(places)]
    if not starts:
        return None
    rough = restarts.rough_job(job)

    def fresh() -> SiteDeviance:
        return SiteDeviance(rough, evidence.plain, evidence.accuracy, _PATIENCE, evidence.own)

    def descend(start: Array, is_known: restarts.IsKnown) -> SearchEnd | None:
        """Return where a rough search ends, or None if it breaks down or finds nothing new."""
        try:
            search = fresh()
            end = find_variances(search, search.start(start), is_known, _LEAST_STEP_GAIN)
        except (DataError, np.linalg.LinAlgError):  # A wild start must not spoil a sound fit.
            return None
        if is_known(end.point.theta):
            return None
        return SearchEnd(end.point.theta, end.point.information, [], end.failure)

    def deviance(theta: Array) -> float:
        """Return the deviance at theta, or NaN if the sites do not settle there."""
        search = fresh()
        settled = search.at(theta, search.start(theta), _COMPARED_MISMATCH)
        if settled is None or settled.mismatch > _COMPARED_MISMATCH:
            return np.nan
        solution = search.solve(settled, settled.solve_tol)
        return (
            deviance_less_logdet(job.sample, search.family(theta), solution) + solution.logdet()[0]
        )

    first = SearchEnd(point.theta, point.information, [], None)
    return restarts.lower_minimum(descend, deviance, space, first, starts)
