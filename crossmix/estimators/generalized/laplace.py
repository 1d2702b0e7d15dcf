"""Laplace's approximation, maximised over the coefficients and the variances as glmer does.

The deviance is -2 l(u) + u'G^-1 u + log det(I + G Z'WZ) at the mode u. Its last term moves
with the mode, through W. One more solve, whose response is each row's variance times w' / w,
gives that part of the gradient for all parameters at once. Here l is the log likelihood given the
effects, G is their covariance, and W holds the working weights w, whose slope in eta is w'.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from crossmix.estimators.estimate import Estimate, JointErrors, PlainFit
from crossmix.estimators.generalized.anticipation import EffectsGuess
from crossmix.estimators.generalized.runaway import runaway
from crossmix.estimators.generalized.start import STEPS_WHEN_SEPARATED, link_scale_start
from crossmix.estimators.generalized.working import (
    LEAST_WEIGHT,
    advance_working,
    deviance_constant,
    linearise,
    prior_weights,
    start_working,
)
from crossmix.estimators.job import FitJob
from crossmix.estimators.variances.boundary import BoundaryChart
from crossmix.estimators.variances.newton import DeviancePoint, SearchEnd, minimize
from crossmix.estimators.variances.parameters import HeldVariances, VarianceSpace
from crossmix.estimators.variances.scoring import DevianceDerivatives, is_unidentified, uncertainty
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import Array, block_diagonal, positive_inverse, symmetric
from crossmix.shards import per_level
from crossmix.shards.shard import Shard
from crossmix.solvers.solution import PenalizedSolution, PredictedEffects

_MODE_STEPS = 60  # The most Newton steps towards the mode, so that the search always ends.
# A step in the linear predictor below this ends the search for the mode. Newton's next step would
# be about its square.
_MODE_TOL = 1e-6
_WARM_STEPS = 4  # The steps towards the joint mode at the start, which need only be rough.
# The relative move of a variance parameter over which the gradient is differenced.
_DIFFERENCE = 1e-4
_COEFFICIENT_DIFFERENCE = 100 * _DIFFERENCE  # The same for a coefficient, in standard errors.
# With an eigenvalue this small, the variances are on the boundary, and keep the working problem's
# standard errors.
_ON_BOUNDARY = 1e-10


def _expected(family: GeneralizedFamily, shard: Shard) -> tuple[Shard, float]:
    """Return the shard with Fisher's working weights and response, and its deviance."""
    return linearise(family, shard, shard.predictor, observed=False)


def _adjoint(
    family: GeneralizedFamily, variances: Callable[[Shard], Array], shard: Shard
) -> tuple[Shard, int]:
    """Return the shard set up for the extra solve that the module's docstring describes. The zero
    stands for the total that ``sum_up`` expects."""
    prior, eta = prior_weights(shard.rows), shard.predictor
    weights = prior * np.maximum(family.derivatives(shard.rows.y, eta)[1], LEAST_WEIGHT)
    response = variances(shard) * prior * family.information_slope(eta) / weights
    return replace(shard, weights=weights, response=response), 0


def _lead_scores(shard: Shard) -> list[Array]:
    """Return the scores of a shard's levels of the lead, in a list that joins over shards."""
    return [shard.scores]


def _scores(solution: PenalizedSolution, effects: PredictedEffects) -> list[Array]:
    """Return each term's scores, as (levels, width, 1)."""
    lead = np.concatenate(effects.shards.sum(_lead_scores))
    return [lead, *solution.system.layout.split(effects.block_scores)]


class LaplaceDeviance:
    """Laplace's deviance as a function of theta followed by beta. A call returns its derivatives.

    Every evaluation changes the solver's state, and replaces ``working`` by the working model at
    the new mode, from which the next one starts.
    """

    def __init__(self, job: FitJob, family: GeneralizedFamily, plain: PlainFit) -> None:
        self.job, self.family = job, family
        self.space = VarianceSpace(job.sample.layout, HeldVariances(job.held.covariances, 1.0))
        self.working = start_working(job.sample, family, plain.coefficients)

    def _advance(
        self, solution: PenalizedSolution, beta: Array, effects: PredictedEffects, checked: bool
    ) -> None:
        """Move ``working`` to these coefficients and effects. If ``checked``, the step is halved
        while it raises the penalized deviance."""
        guess = EffectsGuess(beta, solution.system.covariances, effects)
        state = self.job.sample, self.family, self.working, guess
        self.working = advance_working(*state, observed=True, checked=checked)

    def start(self) -> Array:
        """Return rough variances followed by beta, and move ``working`` towards the joint mode of
        beta and the effects there."""
        theta = self.space.start(
            link_scale_start(self.working.problem, self.job.sample.crossing), 1.0
        )
        for _ in range(_WARM_STEPS):
            solution = PenalizedSolution(
                self.working.problem, self.space.unpack(theta)[0], self.job.solver, 0
            )
            self._advance(solution, solution.coefficients, solution.effects, True)
        return np.concatenate([theta, solution.coefficients])

    def mode(self, parameters: Array) -> tuple[PenalizedSolution, PredictedEffects, float]:
        """Move ``working`` to the effects' mode. Return the solution there under Fisher's weights,
        the effects, and the penalized deviance."""
        theta, beta = np.split(parameters, [len(self.space)])
        covariances, solver = self.space.unpack(theta)[0], self.job.solver
        for step in range(_MODE_STEPS):
            solution = PenalizedSolution(self.working.problem, covariances, solver, 0.0)
            # The last mode was for another beta, so the first step need not improve on it.
            self._advance(solution, beta, solution.effects_at(beta), step > 0)
            if self.working.moved < _MODE_TOL:
                break
        problem = self.working.problem
        if not self.family.canonical:
            problem = self.job.sample.sum_up(problem.shards, partial(_expected, self.family))[0]
        solution = PenalizedSolution(problem, covariances, solver, 0.0)
        effects = solution.effects_at(beta)
        penalty = sum(map(np.vdot, covariances, effects.squares))
        return solution, effects, self.working.deviance + penalty

    def __call__(self, parameters: Array, change: float = 0.0) -> DeviancePoint:
        solution, effects, penalized = self.mode(parameters)
        sample, factorization = self.job.sample, solution.factorization
        theta, beta = np.split(parameters, [len(self.space)])
        score = DevianceDerivatives(self.space, theta, solution, effects, factorization.traces(0.0))
        reweigh = partial(_adjoint, self.family, factorization.row_variances())
        problem = sample.sum_up(effects.shards, reweigh)[0]
        adjoint = PenalizedSolution(problem, solution.system.covariances, self.job.solver, 0.0)
        pairs = _scores(adjoint, adjoint.effects_at(0 * beta)), _scores(solution, effects)
        through_weights = self.space.entries.inner(list(map(per_level.outer_sum, *pairs)))
        in_theta = score.gradients[0] + through_weights @ self.space.jacobian(theta)[:-1]
        in_beta = adjoint.gram[:-1, -1] - 2 * solution.gram[:-1] @ np.append(-beta, 1.0)
        return DeviancePoint(
            parameters,
            np.concatenate([in_theta, in_beta])[None],
            lambda: block_diagonal([score.steady_information(), 2 * solution.gram[:-1, :-1]]),
            penalized + solution.logdet()[0],
        )

    def covariance(self, parameters: Array, root: Array) -> tuple[Array, Array, JointErrors]:
        """Return the covariances of theta and of beta, and how the two move together, from
        differences of the gradient. beta moves along the columns of ``root``. Raise
        ``LinAlgError`` if the Hessian is not positive definite."""
        theta, beta = np.split(parameters, [len(self.space)])
        chart = BoundaryChart(self.space, theta)

        def gradient(point: Array) -> Array:
            moved, jacobian = chart(point[: len(chart)])
            found = self(np.concatenate([moved, beta + root @ point[len(chart) :]]))
            return found.gradient @ block_diagonal([jacobian, root])

        steps = np.diag([_DIFFERENCE] * len(chart) + [_COEFFICIENT_DIFFERENCE] * len(beta))
        centre = gradient(np.zeros(len(steps)))
        hessian = symmetric(np.array([(gradient(step) - centre) / step.max() for step in steps]))
        if np.linalg.eigvalsh(hessian)[0] <= 0:
            raise np.linalg.LinAlgError
        jacobian = block_diagonal([chart(np.zeros(len(chart)))[1], root])
        local = 2 * positive_inverse(hessian, 0.0)
        whole = jacobian @ local @ jacobian.T
        # The first columns of a triangular root are theta's directions, with beta's responses.
        moves = (jacobian @ np.linalg.cholesky(local)[:, : len(chart)]).T
        of_theta, of_beta = np.split(moves, [len(theta)], axis=1)
        joint = JointErrors(of_beta, self.space.covariance_changes(theta, of_theta))
        return whole[: len(theta), : len(theta)], whole[len(theta) :, len(theta) :], joint


def fit_laplace(
    job: FitJob, family: GeneralizedFamily, plain: PlainFit, with_hessian: bool = True
) -> Estimate:
    """Fit by Laplace's approximation, starting from the plain fit. Without ``with_hessian``, the
    standard errors are those of the working problem."""
    if plain.separation is not None:
        job = replace(job, maxiter=min(job.maxiter, STEPS_WHEN_SEPARATED))
    laplace = LaplaceDeviance(job, family, plain)
    space, start, count = laplace.space, laplace.start(), len(laplace.space)
    found = (
        minimize(laplace, space, start, job)
        if len(start)
        else SearchEnd(start, np.eye(0), [], None)
    )
    solution, effects, penalized = laplace.mode(found.theta)
    covariances, covariance = solution.system.covariances, solution.covariance
    failure = runaway(job.sample, family, space, covariances) or found.failure
    entry_covariance = uncertainty(space, found.theta[:count], found.information[:count, :count])
    unidentified = is_unidentified(space, found.theta[:count], found.information[:count, :count])
    joint = None
    if with_hessian and count and plain.separation is None and not (failure or unidentified):
        try:
            of_theta, covariance, joint = laplace.covariance(found.theta, solution.root)
        except np.linalg.LinAlgError:
            unidentified = True
        else:
            if np.linalg.eigvalsh(space.matrix(found.theta[:count]))[0] > _ON_BOUNDARY:
                entry_covariance = space.entry_covariance(found.theta[:count], of_theta)
    return Estimate(
        method="laplace",
        coefficients=found.theta[count:],
        covariance=covariance,
        covariances=covariances,
        scale=1.0,
        solution=solution,
        effects=effects,
        entry_covariance=entry_covariance,
        deviance_less_logdet=penalized + deviance_constant(job.sample.shards, family),
        failure=failure,
        history=found.history,
        plain=plain,
        unidentified=unidentified,
        joint_errors=joint,
    )
