"""The deviance of a generalized model as a function of its parameters, known by its derivatives.

The *evidence* is expectation propagation's approximation to the likelihood. It is the likelihood of
the Gaussian model which the sites make, times Z_i / Y_i for each level i of the lead. Z_i is the
integral of the level's true likelihood over its cavity, and Y_i is that of its sites. So

    deviance = rss + log det(W V) - 2 sum over i of (log Z_i - log Y_i),

where W holds the sites' weights, V is the covariance of the working responses, and rss is r'V^-1 r
for their residuals r. See Minka (2001), Expectation propagation for approximate Bayesian inference,
Uncertainty in Artificial Intelligence; and Rasmussen and Williams (2006), Gaussian Processes for
Machine Learning, section 3.6, where each i is one row.

Once the sites have settled, the deviance is stationary in them and in the coefficients. So its
gradient in the variances is that of the Gaussian model which the sites make. Here theta
holds the variance parameters, and then the places of the family's own: see ``own.space``.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from crossmix.estimators.estimate import PlainFit
from crossmix.estimators.generalized.anticipation import EffectsGuess
from crossmix.estimators.generalized.own.scores import OwnSums
from crossmix.estimators.generalized.own.space import OwnSpace
from crossmix.estimators.generalized.propagation.settling import (
    SettledSites,
    SiteApproximation,
    SiteSettler,
)
from crossmix.estimators.generalized.start import begin
from crossmix.estimators.generalized.working import (
    advance_working,
    deviance_constant,
)
from crossmix.estimators.job import FitJob
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.variances.parameters import HeldVariances, VarianceSpace
from crossmix.estimators.variances.scoring import DevianceDerivatives
from crossmix.families.family import GeneralizedFamily
from crossmix.families.integrals.accuracy import FINE, IntegralAccuracy
from crossmix.runtime.arrays import Array, block_diagonal, positive_inverse
from crossmix.solvers.interface import Traces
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
    """A theta, with the sites settled there and the deviance's derivatives."""

    theta: Array
    gradients: Array  # (replicates, parameters): independent estimates, or one exact
    information: Array  # The Gaussian model's. The truth is less, since the sites move too.
    approximation: SiteApproximation
    mismatch: float  # Infinite if the sites could not be renewed at all.
    solve_tol: float
    sums: tuple[Any, ...]  # From the renewal that checked the sites.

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
    """Settles the sites at a given theta, and returns the deviance's derivatives there.

    During a fit ``_drift`` is learnt, and the states of ``propagation`` and the solver change.
    ``patience`` is the most renewals of the sites at one theta. ``own`` is given if this continues
    another search.
    """

    def __init__(
        self,
        job: FitJob,
        plain: PlainFit,
        accuracy: IntegralAccuracy,
        patience: int = _PATIENCE,
        own: OwnSpace | None = None,
    ) -> None:
        self.job, self.plain, self.accuracy = job, plain, accuracy
        self.space = VarianceSpace(job.sample.layout, HeldVariances(job.held.covariances, 1.0))
        patience = patience if plain.separation is None else _PATIENCE_WHEN_SEPARATED
        self.propagation = SiteSettler(job, accuracy, patience)
        self._beginning = [begin(job, plain, unshrunk=True)]  # ``start`` releases it.
        self.own = OwnSpace(self._beginning[0].family) if own is None else own
        # How the coefficients and the block's effects move with theta, beyond their guess.
        self._drift = np.zeros((job.sample.p + job.sample.layout.block_size, len(self)))

    def __len__(self) -> int:
        return len(self.space) + len(self.own)

    def covariances(self, theta: Array) -> list[Array]:
        """Return each term's covariance at theta."""
        return self.space.unpack(theta[: len(self.space)])[0]

    def family(self, theta: Array) -> GeneralizedFamily:
        """Return the family at theta."""
        return self.own.family_at(theta[len(self.space) :])

    def of_variances(self, point: SettledPoint) -> tuple[VarianceSpace, Array, Array]:
        """Return the variances' space, with their part of a point's theta and information."""
        count = len(self.space)
        return self.space, point.theta[:count], point.information[:count, :count]

    def units(self, point: SettledPoint) -> Array:
        """Return what a step in each parameter is measured against. For a place that is one, or its
        standard error if that is more."""
        space, theta, information = self.of_variances(point)
        errors = np.sqrt(
            2 * np.diag(positive_inverse(point.information[len(space) :, len(space) :]))
        )
        return np.append(space.units(theta, information), np.maximum(errors, 1.0))

    def start(self, theta: Array | None = None) -> SettledPoint:
        """Return the first point, at this theta or a rough one. It may be asked for only once.

        The first sites are those of the joint mode of the coefficients and the effects, which has a
        penalized deviance to go by and so is reached from anywhere.
        """
        sample, solver = self.job.sample, self.job.solver
        first, covariances, working = self._beginning.pop()
        if theta is None:
            theta = np.append(self.space.start(covariances, 1.0), self.own.start)
        covariances = self.covariances(theta)
        for _ in range(_MODE_STEPS):
            solution = PenalizedSolution(working.problem, covariances, solver, _START_TOL)
            if working.moved < _NEAR_MODE:
                break
            working = advance_working(sample, first, working, EffectsGuess.of(solution))
        del working
        start, still = SiteApproximation.of(solution), np.zeros(len(self._drift))
        settled = self.propagation.settle(
            start,
            self.family(theta),
            covariances,
            still,
            LOOSEST_MISMATCH,
            partial(self._own_gap, theta),
        )
        self.propagation.distrust()  # How the mode's sites settle says little of later ones.
        return self._point(theta, settled or SettledSites(solution, np.inf), None)

    def at(
        self, theta: Array, start: SettledPoint, tol: float, same_information: bool = False
    ) -> SettledPoint | None:
        """Return the point at theta, with the sites of ``start`` settled towards a mismatch of
        ``tol``, or None if they cannot be renewed there. ``same_information`` reuses the start's.
        """
        model, drift = (
            (self.family(theta), self.covariances(theta)),
            self._drift @ (theta - start.theta),
        )
        settled = self.propagation.settle(
            start.approximation, *model, drift, tol, partial(self._own_gap, theta)
        )
        if settled is None:
            return None
        return self._point(theta, settled, start.information if same_information else None)

    def _own_gap(self, theta: Array, *sums: tuple[Any, ...]) -> float:
        """Return how far apart the steps in the places are, that two renewals' sums call for."""
        if not len(self.own):
            return 0.0
        jacobian = self.own.jacobian(theta[len(self.space) :])
        (first, _), (second, information) = (OwnSums(*s[1:]).derivatives(jacobian) for s in sums)
        return float(np.abs(positive_inverse(information) @ (first - second)).max())

    def solve(self, point: SettledPoint, tol: float) -> PenalizedSolution:
        """Return the solution of the Gaussian model that a point's sites make."""
        covariances = self.covariances(point.theta)
        return PenalizedSolution(point.approximation.problem, covariances, self.job.solver, tol)

    def with_new_probes(self, point: SettledPoint) -> SettledPoint:
        """Return the same point with its gradient computed again, after the solver was refined."""
        settled = SettledSites(self.solve(point, point.solve_tol), point.mismatch, point.sums)
        return self._point(point.theta, settled, point.information)

    def learn_drift(self, before: SettledPoint, after: SettledPoint) -> None:
        """Change ``_drift`` by Broyden's update, from what the guess for a step missed. The
        coefficients grow with the variances, and sites that allow for that need far less settling.
        """
        covariances, step = self.covariances(after.theta), after.theta - before.theta
        missed = after.approximation.guess(covariances) - before.approximation.guess(covariances)
        weighted = after.information @ step
        self._drift += np.outer(missed - self._drift @ step, weighted / (weighted @ step))

    def _point(
        self, theta: Array, settled: SettledSites, information: Array | None
    ) -> SettledPoint:
        """Return the point for sites that are settled at theta. The variances' information is
        computed unless some is given."""
        solution, count = settled.solution, len(self.space)
        (correction, *own), gradients = settled.sums or (0.0,), np.zeros((1, 0))
        of_variances = np.zeros((0, 0)) if information is None else information[:count, :count]
        if count:
            tol = min(_TRACE_LOOSENESS * solution.tol, _LOOSEST_TRACES)
            lead, *block = solution.factorization.traces(tol).replicates
            traces = Traces([lead + correction, *block])
            score = DevianceDerivatives(
                self.space, theta[:count], solution, solution.effects, traces
            )
            gradients = score.gradients
            of_variances = score.information() if information is None else of_variances
        in_places, of_places = np.zeros(len(self.own)), np.eye(len(self.own))
        if own:
            in_places, of_places = OwnSums(*own).derivatives(self.own.jacobian(theta[count:]))
        return SettledPoint(
            theta=theta,
            gradients=np.hstack([gradients, np.tile(in_places, (len(gradients), 1))]),
            information=block_diagonal([of_variances, of_places]),
            approximation=SiteApproximation.of(solution),
            mismatch=settled.mismatch,
            solve_tol=solution.tol,
            sums=settled.sums,
        )
