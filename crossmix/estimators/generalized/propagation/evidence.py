"""The deviance of a generalized model as a function of its variances, known by its derivatives.

The *evidence* is expectation propagation's approximation to the likelihood. It is the likelihood of
the Gaussian model which the sites make, times Z_i / Y_i for each level i of the lead. Z_i is the
integral of the level's true likelihood over its cavity, and Y_i is that of its sites. So

    deviance = rss + log det(W V) - 2 sum over i of (log Z_i - log Y_i),

where W holds the sites' weights, V is the covariance of the working responses, and rss is r'V^-1 r
for their residuals r. See Minka (2001), Expectation propagation for approximate Bayesian inference,
Uncertainty in Artificial Intelligence; and Rasmussen and Williams (2006), Gaussian Processes for
Machine Learning, section 3.6, where each i is one row.

Once the sites have settled, the deviance is stationary in them and in the coefficients. So its
gradient in the variances is that of the Gaussian model which the sites make.
"""

from dataclasses import dataclass

import numpy as np

from crossmix.estimators.estimate import PlainFit
from crossmix.estimators.generalized.anticipation import EffectsGuess
from crossmix.estimators.generalized.propagation.settling import (
    SettledSites,
    SiteApproximation,
    SiteSettler,
)
from crossmix.estimators.generalized.start import unshrunk_start
from crossmix.estimators.generalized.working import (
    advance_working,
    deviance_constant,
    start_working,
)
from crossmix.estimators.job import FitJob
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.variances.parameters import HeldVariances, VarianceSpace
from crossmix.estimators.variances.scoring import DevianceDerivatives
from crossmix.families.accuracy import FINE, IntegralAccuracy
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import Array
from crossmix.solvers.solution import PenalizedSolution

# The sites are always asked to settle to this mismatch, however long the step.
LOOSEST_MISMATCH = 0.03
# The most renewals at one set of variances. Separated data have no maximum, and get few.
_PATIENCE, _PATIENCE_WHEN_SEPARATED = 150, 3
_MODE_STEPS = 20  # The most steps towards the joint mode, which is only a start.
_NEAR_MODE = 1.0  # The root mean square step in the linear predictor that ends the start.
_START_TOL = 1e-3  # The tolerance of the solves in those steps.
# No solve for the traces is looser than this. Their error is about its square.
_LOOSEST_TRACES = 0.02
_TRACE_LOOSENESS = 10  # So they may be solved this much more loosely than the solution.


@dataclass(frozen=True)
class SettledPoint:
    """Variances theta, with the sites settled there and the deviance's derivatives."""

    theta: Array
    gradients: Array  # (replicates, parameters): independent estimates, or one exact
    information: Array  # The Gaussian model's. The truth is less, since the sites move too.
    approximation: SiteApproximation
    mismatch: float  # Infinite if the sites could not be renewed at all.
    solve_tol: float

    @property
    def gradient(self) -> Array:
        return self.gradients.mean(axis=0)


def deviance_less_logdet(
    sample: EstimationSample, family: GeneralizedFamily, solution: PenalizedSolution
) -> float:
    """Return the deviance in the formula above, without its term log det(W V). It is always
    computed on the fine grids, since the levels' errors add up."""
    covariances = solution.system.covariances
    update = SiteApproximation.of(solution).update(sample, family, FINE, covariances)
    beyond_sites = solution.system.problem.shards.sum(update.deviance)
    return solution.rss + beyond_sites + deviance_constant(sample.shards, family)


class SiteDeviance:
    """Settles the sites at given variances, and returns the deviance's derivatives there.

    During a fit ``_drift`` is learnt, and the states of ``propagation`` and the solver change.
    ``patience`` is the most renewals of the sites at one set of variances.
    """

    def __init__(
        self,
        job: FitJob,
        family: GeneralizedFamily,
        plain: PlainFit,
        accuracy: IntegralAccuracy,
        patience: int = _PATIENCE,
    ) -> None:
        self.job, self.family, self.plain, self.accuracy = job, family, plain, accuracy
        self.space = VarianceSpace(job.sample.layout, HeldVariances(job.held.covariances, 1.0))
        patience = patience if plain.separation is None else _PATIENCE_WHEN_SEPARATED
        self.propagation = SiteSettler(job, family, accuracy, patience)
        # How the coefficients and the block's effects move with theta, beyond their guess.
        self._drift = np.zeros((job.sample.p + job.sample.layout.block_size, len(self.space)))

    def start(self, theta: Array | None = None) -> SettledPoint:
        """Return the first point, at these variances or at rough ones. The first sites are those of
        the joint mode of the coefficients and the effects, which has a penalized deviance to go by
        and so is reached from anywhere."""
        sample, solver = self.job.sample, self.job.solver
        working = start_working(sample, self.family, self.plain.coefficients)
        if theta is None:
            theta = self.space.start(
                unshrunk_start(working.problem, sample.crossing, self.family), 1.0
            )
        covariances = self.space.unpack(theta)[0]
        for _ in range(_MODE_STEPS):
            solution = PenalizedSolution(working.problem, covariances, solver, _START_TOL)
            if working.moved < _NEAR_MODE:
                break
            working = advance_working(sample, self.family, working, EffectsGuess.of(solution))
        del working
        start, still = SiteApproximation.of(solution), np.zeros(len(self._drift))
        settled = self.propagation.settle(start, covariances, still, LOOSEST_MISMATCH)
        self.propagation.distrust()  # How the mode's sites settle says little of later ones.
        settled = settled or SettledSites(solution, np.inf)
        return self._point(theta, settled.solution, settled.mismatch, None)

    def at(
        self, theta: Array, start: SettledPoint, tol: float, same_information: bool = False
    ) -> SettledPoint | None:
        """Return the point at theta, with the sites of ``start`` settled towards a mismatch of
        ``tol``, or None if they cannot be renewed there. ``same_information`` reuses the start's.
        """
        covariances, step = self.space.unpack(theta)[0], theta - start.theta
        settled = self.propagation.settle(start.approximation, covariances, self._drift @ step, tol)
        if settled is None:
            return None
        information = start.information if same_information else None
        return self._point(theta, settled.solution, settled.mismatch, information)

    def solve(self, point: SettledPoint, tol: float) -> PenalizedSolution:
        """Return the solution of the Gaussian model that a point's sites make."""
        covariances = self.space.unpack(point.theta)[0]
        return PenalizedSolution(point.approximation.problem, covariances, self.job.solver, tol)

    def with_new_probes(self, point: SettledPoint) -> SettledPoint:
        """Return the same point with its gradient computed again, after the solver was refined."""
        solution = self.solve(point, point.solve_tol)
        return self._point(point.theta, solution, point.mismatch, point.information)

    def learn_drift(self, before: SettledPoint, after: SettledPoint) -> None:
        """Change ``_drift`` by Broyden's update, from what the guess for a step missed. The
        coefficients grow with the variances, and sites that allow for that need far less settling.
        """
        covariances, step = self.space.unpack(after.theta)[0], after.theta - before.theta
        missed = after.approximation.guess(covariances) - before.approximation.guess(covariances)
        weighted = after.information @ step
        self._drift += np.outer(missed - self._drift @ step, weighted / (weighted @ step))

    def _point(
        self, theta: Array, solution: PenalizedSolution, mismatch: float, information: Array | None
    ) -> SettledPoint:
        """Return the point for a solution at theta. The information is computed unless given."""
        approximation = SiteApproximation.of(solution)
        if not len(theta):
            return SettledPoint(
                theta, np.zeros((1, 0)), np.zeros((0, 0)), approximation, mismatch, solution.tol
            )
        traces = solution.factorization.traces(
            min(_TRACE_LOOSENESS * solution.tol, _LOOSEST_TRACES)
        )
        score = DevianceDerivatives(self.space, theta, solution, solution.effects, traces)
        information = score.information() if information is None else information
        return SettledPoint(
            theta, score.gradients, information, approximation, mismatch, solution.tol
        )
