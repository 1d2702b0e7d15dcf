"""Laplace's approximation, maximised over all parameters as glmer, glmmTMB and clmm do.

The deviance is -2 l(u) + u'G^-1 u + log det(I + G Z'WZ) at the mode u. Its last term moves
with the mode, through W. One more solve, whose response is each row's variance times w' / w,
gives that part of the gradient for all parameters at once. Here l is the log likelihood given the
effects, G is their covariance, and W holds the working weights w, whose slope in eta is w'.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from crossmix.design.rows import TermLayout
from crossmix.estimators.estimate import Estimate, JointErrors, PlainFit
from crossmix.estimators.generalized.anticipation import EffectsGuess
from crossmix.estimators.generalized.own.scores import scores_at
from crossmix.estimators.generalized.own.space import JointChart, OwnSpace
from crossmix.estimators.generalized.runaway import RunawayWatch
from crossmix.estimators.generalized.start import STEPS_WHEN_SEPARATED, begin
from crossmix.estimators.generalized.working import (
    advance_working,
    deviance_constant,
    prior_weights,
)
from crossmix.estimators.job import FitJob
from crossmix.estimators.sample import less_offset
from crossmix.estimators.variances.newton import DeviancePoint, SearchEnd, minimize
from crossmix.estimators.variances.parameters import HeldVariances, VarianceSpace
from crossmix.estimators.variances.scoring import DevianceDerivatives, is_unidentified, uncertainty
from crossmix.exceptions import DataError
from crossmix.families.family import LEAST_WEIGHT, GeneralizedFamily
from crossmix.runtime.arrays import Array, block_diagonal, positive_inverse, symmetric
from crossmix.shards import per_level
from crossmix.shards.shard import Shard
from crossmix.solvers.solution import PenalizedSolution, PredictedEffects

_MODE_STEPS = 200  # The most Newton steps towards the mode, so that the search always ends.
# A step in the linear predictor below this ends the search for the mode. Newton's next step would
# be about its square. With floors on the weights it would not, and the second number applies.
_MODE_TOL, _FLOORED_MODE_TOL = 1e-6, 1e-9
ROUNDING_MOVE = 1e-4  # A step below this that is no shorter than the last follows rounding errors.
_MUCH_WORSE = 10.0  # A trial whose deviance is this far above the least is not started from.
_NO_MODE = (
    "Laplace's method could not compute the mode of the random effects. Fit with method='ep', or "
    "simplify the random terms."
)
_WARM_STEPS = 4  # The steps towards the joint mode at the start, which need only be rough.
# The relative move of a variance parameter, or the move of a place, over which the gradient is
# differenced.
_DIFFERENCE = 1e-4
_COEFFICIENT_DIFFERENCE = 100 * _DIFFERENCE  # The same for a coefficient, in standard errors.
_ETA_DIFFERENCE = 5e-4  # The same for a row's linear predictor, over which its scores are.
# With an eigenvalue this small, the variances are on the boundary, and keep the working problem's
# standard errors.
_ON_BOUNDARY = 1e-10


def mode_tol(family: GeneralizedFamily) -> float:
    """Return the step in the linear predictor that ends the search for the mode."""
    return _FLOORED_MODE_TOL if family.least_curvature else _MODE_TOL


def off_zero(curvatures: Array) -> Array:
    """Return curvatures that can be divided by. A negative one stays: at a mode, their sums are
    positive where they must be."""
    return np.where(np.abs(curvatures) < LEAST_WEIGHT, LEAST_WEIGHT, curvatures)


def for_determinant(family: GeneralizedFamily, shard: Shard) -> tuple[Shard, int]:
    """Return the shard with the weights of Laplace's determinant, and their working response. The
    zero stands for the total that ``sum_up`` expects."""
    rows, eta, family = shard.rows, shard.predictor, family.on(shard.rows.inflation)
    weights = off_zero(family.laplace_weight(rows.y, eta)[0])
    response = less_offset(rows, eta + family.derivatives(rows.y, eta)[0] / weights)
    return replace(shard, weights=prior_weights(rows) * weights, response=response), 0


def adjoint_rows(
    family: GeneralizedFamily, variances: Callable[[Shard], Array], shard: Shard
) -> tuple[Shard, int]:
    """Return the shard set up for the extra solve that the module's docstring describes."""
    rows, eta, family = shard.rows, shard.predictor, family.on(shard.rows.inflation)
    weights = off_zero(family.derivatives(rows.y, eta)[1])
    response = variances(shard) * family.laplace_weight(rows.y, eta)[1] / weights
    return replace(shard, weights=prior_weights(rows) * weights, response=response), 0


def own_gradient(
    shard: Shard,
    family: GeneralizedFamily,
    layout: TermLayout,
    variances: Callable[[Shard], Array],
    block_effects: Array,
) -> Array:
    """Return a shard's part of the gradient in the family's own values, given the extra solve's
    effects. With h a row's score, those values change its slope by h' and its weight by -h''."""
    rows, family = shard.rows, family.on(shard.rows.inflation)
    lower, scores, upper = (
        scores_at(family, rows.y, shard.predictor + step * _ETA_DIFFERENCE) for step in (-1, 0, 1)
    )
    through_mode = (
        (upper - lower) / (2 * _ETA_DIFFERENCE) * shard.random_part(layout, block_effects)
    )
    through_weights = (2 * scores - upper - lower) / _ETA_DIFFERENCE**2 * variances(shard)
    return (through_mode + through_weights - 2 * scores) @ prior_weights(rows)


def _lead_scores(shard: Shard) -> list[Array]:
    """Return the scores of a shard's levels of the lead, in a list that joins over shards."""
    return [shard.scores]


def _scores(solution: PenalizedSolution, effects: PredictedEffects) -> list[Array]:
    """Return each term's scores, as (levels, width, 1)."""
    lead = np.concatenate(effects.shards.sum(_lead_scores))
    return [lead, *solution.system.layout.split(effects.block_scores)]


class LaplaceDeviance:
    """Laplace's deviance as a function of the variance parameters, the places of the family's own,
    and beta, in that order. A call returns its derivatives.

    Every evaluation changes the solver's state, and replaces ``working`` by the working model at
    the new mode, from which the next one starts.
    """

    working: Any

    def __init__(self, job: FitJob, plain: PlainFit) -> None:
        self.job = job
        self.space = VarianceSpace(job.sample.layout, HeldVariances(job.held.covariances, 1.0))
        family, self._first_covariances, self.working = begin(job, plain, unshrunk=False)
        self.own, self._watch = OwnSpace(family), RunawayWatch(job.sample, plain, self.space)
        self._least = np.inf  # The least deviance so far.

    def split(self, parameters: Array) -> list[Array]:
        """Return the variance parameters, the places and beta."""
        return np.split(parameters, [len(self.space), len(self.space) + len(self.own)])

    def _advance(self, family: GeneralizedFamily, guess: EffectsGuess, checked: bool) -> None:
        """Move ``working`` to a guess. If ``checked``, the step is halved while it raises the
        penalized deviance."""
        state = self.job.sample, family, self.working, guess
        self.working = advance_working(*state, observed=True, checked=checked)

    def start(self) -> Array:
        """Return rough parameters, and move ``working`` towards the joint mode of beta and the
        effects there."""
        theta = self.space.start(self._first_covariances, 1.0)
        covariances = self.space.unpack(theta)[0]
        for _ in range(_WARM_STEPS):
            solution = PenalizedSolution(self.working.problem, covariances, self.job.solver, 0)
            self._advance(self.own.family, EffectsGuess.of(solution), True)
        return np.concatenate([theta, self.own.start, solution.coefficients])

    def mode(self, parameters: Array) -> tuple[PenalizedSolution, PredictedEffects, float]:
        """Move ``working`` to the effects' mode. Return the solution there under the determinant's
        weights, the effects, and the deviance without the determinant."""
        (theta, places, beta), sample, solver = (
            self.split(parameters),
            self.job.sample,
            self.job.solver,
        )
        covariances, family = self.space.unpack(theta)[0], self.own.family_at(places)
        moved, tol = np.inf, mode_tol(family)
        for step in range(_MODE_STEPS):
            solution = PenalizedSolution(self.working.problem, covariances, solver, 0.0)
            # The last mode was for other parameters, so the first step need not improve on it.
            self._advance(
                family, EffectsGuess(beta, covariances, solution.effects_at(beta)), step > 0
            )
            is_current = step > 0 or not len(places)  # The first had the last family's weights.
            last, moved = moved, self.working.moved if is_current else np.inf
            if moved < tol or last <= moved < ROUNDING_MOVE:
                break
        problem = self.working.problem
        if not family.canonical:
            problem = sample.sum_up(problem.shards, partial(for_determinant, family))[0]
        solution = PenalizedSolution(problem, covariances, solver, 0.0)
        effects = solution.effects_at(beta)
        penalty = sum(map(np.vdot, covariances, effects.squares))
        return (
            solution,
            effects,
            self.working.deviance + penalty + deviance_constant(sample.shards, family),
        )

    def __call__(self, parameters: Array, change: float = 0.0) -> DeviancePoint:
        """Evaluate. A trial that goes wrong does not become the start of the next."""
        before = self.working
        try:
            point = self._evaluate(parameters)
        except (DataError, np.linalg.LinAlgError) as error:
            self.working = before
            raise DataError(_NO_MODE) from error
        assert point.deviance is not None
        if point.deviance < self._least + _MUCH_WORSE:
            self._least = min(self._least, point.deviance)
        else:
            self.working = before
        return point

    def _evaluate(self, parameters: Array) -> DeviancePoint:
        solution, effects, penalized = self.mode(parameters)
        sample, factorization = self.job.sample, solution.factorization
        theta, places, beta = self.split(parameters)
        family, variances = self.own.family_at(places), factorization.row_variances()
        score = DevianceDerivatives(self.space, theta, solution, effects, factorization.traces(0.0))
        problem = sample.sum_up(effects.shards, partial(adjoint_rows, family, variances))[0]
        adjoint = PenalizedSolution(problem, solution.system.covariances, self.job.solver, 0.0)
        moves = adjoint.effects_at(0 * beta)
        pairs = _scores(adjoint, moves), _scores(solution, effects)
        through_weights = self.space.entries.inner(list(map(per_level.outer_sum, *pairs)))
        in_theta = score.gradients[0] + through_weights @ self.space.jacobian(theta)[:-1]
        in_places = np.empty(0)
        if len(places):
            arguments = family, sample.layout, variances, moves.block_effects[:, 0]
            in_places = moves.shards.sum(own_gradient, *arguments) @ self.own.jacobian(places)
        in_beta = adjoint.gram[:-1, -1] - 2 * solution.gram[:-1] @ np.append(-beta, 1.0)
        gradient = np.concatenate([in_theta, in_places, in_beta])

        def information() -> Array:
            rest = self._with_places(parameters, gradient, 2 * solution.gram[:-1, :-1])
            return block_diagonal([score.steady_information(), rest])

        return DeviancePoint(
            parameters, gradient[None], information, penalized + solution.logdet()[0]
        )

    def reason_to_stop(self, parameters: Array) -> str | None:
        """Return why the search must not go on from here, if there is a reason."""
        theta, places, _ = self.split(parameters)
        return self._watch.reason_to_stop(self.own.family_at(places), self.space.unpack(theta)[0])

    def _with_places(self, parameters: Array, gradient: Array, of_beta: Array) -> Array:
        """Return a positive definite information for the places and beta, given beta's own. The
        places' lines are differences of the gradient."""
        first, count = len(self.space), len(self.own)
        if not count:
            return of_beta
        moves = _DIFFERENCE * np.eye(len(parameters))[first : first + count]
        lines = (
            np.array([self(parameters + move).gradient - gradient for move in moves]) / _DIFFERENCE
        )
        crossed = lines[:, first + count :]
        taken = crossed @ np.linalg.solve(of_beta, crossed.T)
        values, vectors = np.linalg.eigh(symmetric(lines[:, first : first + count]) - taken)
        own = taken + vectors * np.abs(values) @ vectors.T
        return np.block([[own, crossed], [crossed.T, of_beta]])

    def covariance(self, end: SearchEnd, root: Array) -> tuple[Array, Array, JointErrors | None]:
        """Return the covariances of the variance parameters and of beta, and how all move together,
        from differences of the gradient. beta moves along the columns of ``root``. Raise
        ``LinAlgError`` if the Hessian is not positive definite."""
        theta, beta = np.split(end.theta, [len(self.space) + len(self.own)])
        chart = JointChart.at(self.space, self.own, theta, end.information)

        def gradient(point: Array) -> Array:
            moved, jacobian = chart(point[: len(chart)])
            found = self(np.concatenate([moved, beta + root @ point[len(chart) :]]))
            return found.gradient @ block_diagonal([jacobian, root])

        steps = np.diag([_DIFFERENCE] * len(chart) + [_COEFFICIENT_DIFFERENCE] * len(beta))
        centre = gradient(np.zeros(len(steps)))
        changes = [(gradient(step) - centre) / step.max() for step in steps]
        hessian = symmetric(np.reshape(changes, steps.shape))
        if np.linalg.eigvalsh(hessian).min(initial=1.0) <= 0:
            raise np.linalg.LinAlgError
        jacobian = block_diagonal([chart(np.zeros(len(chart)))[1], root])
        local = 2 * positive_inverse(hessian, 0.0)
        whole, count = jacobian @ local @ jacobian.T, len(self.space)
        # The first columns of a triangular root are theta's directions, with beta's responses.
        moves = (jacobian @ np.linalg.cholesky(local)[:, : len(chart)]).T
        joint = chart.joint_errors(*np.split(moves, [len(theta)], axis=1))
        return whole[:count, :count], whole[len(theta) :, len(theta) :], joint


def fit_laplace(
    job: FitJob,
    plain: PlainFit,
    with_hessian: bool = True,
    kind: type[LaplaceDeviance] = LaplaceDeviance,
) -> Estimate:
    """Fit by Laplace's approximation, starting from the plain fit. Without ``with_hessian``, the
    standard errors are those of the working problem."""
    if plain.separation is not None:
        job = replace(job, maxiter=min(job.maxiter, STEPS_WHEN_SEPARATED))
    laplace = kind(job, plain)
    space, own, start, count = laplace.space, laplace.own, laplace.start(), len(laplace.space)
    found = (
        minimize(laplace, space, start, job, own.floors, laplace.reason_to_stop)
        if len(start)
        else SearchEnd(start, np.eye(0), [], None)
    )
    (theta, places, beta), information = (
        laplace.split(found.theta),
        found.information[:count, :count],
    )
    solution, effects, penalized = laplace.mode(found.theta)
    covariances, covariance = solution.system.covariances, solution.covariance
    failure = laplace.reason_to_stop(found.theta) or found.failure
    entry_covariance = uncertainty(space, theta, information)
    unidentified, joint = is_unidentified(space, theta, information), None
    is_sound = plain.separation is None and not (failure or unidentified)
    if with_hessian and count + len(own) and is_sound:
        try:
            of_theta, covariance, joint = laplace.covariance(found, solution.root)
        except np.linalg.LinAlgError:
            unidentified = True
        else:
            if count and np.linalg.eigvalsh(space.matrix(theta))[0] > _ON_BOUNDARY:
                entry_covariance = space.entry_covariance(theta, of_theta)
    of_places = slice(count, count + len(own))
    return Estimate(
        method="laplace",
        coefficients=beta,
        covariance=covariance,
        covariances=covariances,
        scale=1.0,
        solution=solution,
        effects=effects,
        entry_covariance=entry_covariance,
        deviance_less_logdet=penalized,
        failure=failure,
        history=own.with_scales(found.history),
        plain=plain,
        unidentified=unidentified,
        joint_errors=joint,
        family=own.family_at(places),
        free_own=len(own),
        is_flat=own.directions(places, found.information[of_places, of_places])[2],
    )
