"""Profile-likelihood intervals for one variance."""

from dataclasses import replace

import numpy as np

from crossmix.estimators.estimate import Estimate
from crossmix.estimators.job import FitJob
from crossmix.estimators.methods import Estimator
from crossmix.estimators.variances.parameters import HeldVariances
from crossmix.exceptions import ConvergenceWarning, warn

# The most trials for an end of the interval, each with twice or half the last standard deviation.
_WIDENINGS = 14
_ROOT_TOL = 1e-6  # An end's standard deviation is found to this share of the rough upper one.
_NO_END = (
    "An end of a profile interval is NaN, because the fit with the variance held there did not "
    "converge. Use method='chi2', or fit with a larger maxiter."
)


def deviance(estimate: Estimate) -> float:
    """Return minus twice an estimate's log likelihood."""
    return estimate.deviance(estimate.solution.logdet()[0])


def profile_interval(
    estimator: Estimator,
    job: FitJob,
    least: float,
    place: tuple[int, int] | None,
    guess: tuple[float, float, float],
    cutoff: float,
) -> tuple[float, float]:
    """Return the two variances at which the profiled deviance exceeds ``least`` by ``cutoff``.

    ``place`` is a term and a column, or None for the scale. ``guess`` is a rough lower end, the
    estimate and a rough upper end. The job is fitted many times, which changes its solver's state.
    """
    from scipy.optimize import brentq

    low, centre, high = np.sqrt(guess)
    failed: dict[float, bool] = {}  # By the standard deviation held.

    def excess(root: float) -> float:
        """Refit with this standard deviation held. The result is positive outside the interval."""
        if root == centre:
            return -float(np.sqrt(cutoff))
        covariances = [each.copy() for each in job.held.covariances]
        if place is not None:
            covariances[place[0]][place[1], place[1]] = root**2
        held = HeldVariances(covariances, root**2 if place is None else job.held.scale)
        estimate = estimator(replace(job, held=held), with_hessian=False)
        failed[root] = estimate.failure is not None
        return float(np.sqrt(max(deviance(estimate) - least, 0.0)) - np.sqrt(cutoff))

    def end(trials: list[float], otherwise: float) -> float:
        """Return the end that the first trial outside the interval brackets, or ``otherwise``."""
        inside = centre
        for trial in trials:
            if excess(trial) > 0:
                root = float(brentq(excess, inside, trial, xtol=_ROOT_TOL * high))
                if failed.get(root, True):
                    warn(_NO_END, ConvergenceWarning)
                    return np.nan
                return root**2
            inside = trial
        return otherwise

    widths = 2.0 ** np.arange(_WIDENINGS)
    below = [low, 0.0] if place is not None else list((low or centre / 2) / widths)
    return end(below, 0.0) if centre else 0.0, end(list(high * widths), np.inf)
