"""A linear model whose residual variance has a model of its own.

With h a row's leverage and q its squared residual over its variance, the log likelihood's slope in
the log of that variance is (q - (1 - h)) / 2. So the fit alternates a weighted linear model with a
gamma model for the squared residuals (Smyth, 1989). For REML, h includes the coefficients' part.

Random effects v on the variance get normal posteriors, and a row's weight is the mean of exp(-v).
That is a variational approximation. The gamma model's steps are a companion least squares problem.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crossmix.design.coding import Coding
from crossmix.design.rows import CONSTANT, Rows, TermLayout
from crossmix.estimators.basis import OrthonormalBasis, secondary_basis
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.extended.alternation import ERRORS_PER_TOL, Alternation, in_errors
from crossmix.estimators.extended.companion import (
    companion_layout,
    companion_shard,
    companion_solver,
)
from crossmix.estimators.extended.dispersion_errors import extra_covariance, widened_covariance
from crossmix.estimators.extended.parts import DispersionEstimate
from crossmix.estimators.extended.residuals import RowResiduals, residuals_of, with_leverages
from crossmix.estimators.job import FitJob
from crossmix.estimators.sample import less_offset
from crossmix.estimators.variances.boundary import turned_step
from crossmix.estimators.variances.parameters import HeldVariances, VarianceSpace
from crossmix.estimators.variances.scoring import DevianceDerivatives, uncertainty
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import TINY, Array
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard
from crossmix.shards.sums import raw_gram, sum_up
from crossmix.solvers.solution import PenalizedSolution

_START_VARIANCE = 0.2  # Of a random effect on the log variance.
_MOST_GROWTH = 3.0  # No step multiplies such a variance by more, once it is at least its start.
_TOL = 1e-5  # The tolerance of the companion problem's solves.
_LEAST_WEIGHT = 1e-9  # Of a row in the companion problem, since the working response divides by it.
_WIDEST = 18.0  # The search stops when a row's log variance is this far from the typical one.
_NO_CONSTANT = 1e-8  # The constant is in the span, if less than this share of its squares is left.
_RUNAWAY = (
    "the residual variance of some rows goes to zero or grows without limit, as when the model "
    "fits a class exactly. Simplify dispersion=, or merge small classes"
)


@dataclass(frozen=True)
class _LogVariance:
    """The log of each row's variance, relative to the typical one."""

    layout: TermLayout
    raw: Array
    effects: dict[int, Array]  # By term.
    variances: dict[int, Array]  # Of those effects, given the data.

    def _of_levels(self, rows: Rows, values: dict[int, Array]) -> Array | float:
        return sum((each.take(self.layout.codes(rows, k)) for k, each in values.items()), 0.0)

    def mean(self, rows: Rows) -> Array:
        """Return each row's posterior mean."""
        return rows.dispersion @ self.raw + self._of_levels(rows, self.effects)

    def reweigh(self, fitted: Array, shard: Shard) -> tuple[Shard, tuple[float, list[float]]]:
        """Return the shard with these weights, and with the response that the raw coefficients
        ``fitted`` leave. Also return the sum of the weights' logs, and the largest change in
        one."""
        rows = shard.rows
        logs = self._of_levels(rows, self.variances) / 2 - self.mean(rows)
        weights = np.exp(np.clip(logs, -2 * _WIDEST, 2 * _WIDEST))
        weights *= rows.weights if len(rows.weights) else 1.0
        response = less_offset(rows, rows.y) - rows.fixed @ fitted
        totals = float(np.log(weights).sum()), [float(np.abs(logs).max())]
        return replace(shard, weights=weights, response=response), totals


def _working(
    residuals: RowResiduals, now: _LogVariance, layout: TermLayout, shard: Shard
) -> tuple[Shard, int]:
    """Return the gamma model's working rows, and the zero for ``sum_up``. The weight is the mean of
    the observed and the expected curvature, so that no row asks for a step beyond two."""
    squares, left = residuals.squares(shard), 1 - residuals.leverages(shard)
    weights = np.maximum((squares + left) / 4, _LEAST_WEIGHT)
    response = now.mean(shard.rows) + (squares - left) / 2 / weights
    own = companion_shard(shard, (now.layout, layout), shard.rows.dispersion, None)
    return replace(own, weights=weights, response=response), 0


def _gram(shard: Shard, width: int) -> Array:
    """Return the cross-products of the dispersion's raw columns. Every row counts once."""
    rows = replace(shard.rows, fixed=shard.rows.dispersion)
    return raw_gram(replace(shard, rows=rows, response=rows.y), width)


def _lead_posterior(shard: Shard) -> list[Array]:
    return [np.column_stack([shard.effects[:, 0, 0], shard.shrinkage[:, 0, 0]])]


class _GammaModel:
    """The model for the log variance. ``step`` changes ``now``, ``theta`` and ``solution``."""

    def __init__(self, job: FitJob, coding: Coding, terms: tuple[int, ...]) -> None:
        sample, self._job, self.terms = job.sample, job, terms
        gram = sample.shards.sum(_gram, coding.raw_width)
        self.basis: OrthonormalBasis = secondary_basis(gram, coding, "dispersion")
        self.constant = gram[CONSTANT] @ self.basis.columns
        if self.constant @ self.constant < (1 - _NO_CONSTANT) * sample.layout.nobs:
            raise DataError(
                "dispersion= needs an intercept, or the residual variance would depend on the "
                "response's units. Remove the 0 or the -1."
            )
        self.layout = companion_layout(sample.layout, None, coding.raw_width)
        held = [
            np.full((1, 1), np.nan if k in terms else 0.0) for k in range(len(self.layout.terms))
        ]
        self.space = VarianceSpace(self.layout, HeldVariances(held, 1.0))
        self.theta = self.space.start([np.full((1, 1), _START_VARIANCE)] * len(held), 1.0)
        self.coefficients, self.information = np.zeros(len(self.constant)), np.eye(len(self.theta))
        self.now = _LogVariance(sample.layout, np.zeros(coding.raw_width), {}, {})
        self._solver: Any = None

    def step(self, shards: Shards, residuals: RowResiduals) -> float:
        """Take one step for the coefficients, the effects and their variances. Return its length in
        standard errors."""
        working = partial(_working, residuals, self.now, self.layout)
        problem = sum_up(shards, self.layout, self.basis.with_response, working)[0]
        self._solver = self._solver or companion_solver(self._job, problem)
        self.solution = PenalizedSolution(
            problem, self.space.unpack(self.theta)[0], self._solver, _TOL
        )
        found, constant = self.solution.coefficients, self.constant
        found = found - constant * (constant @ found) / (constant @ constant)  # The scale has that.
        lengths = [self.solution.in_errors(found - self.coefficients)]
        effects, variances = self._posteriors()
        for k in self.terms:
            moves = (effects[k] - self.now.effects.get(k, 0.0)) ** 2 / (variances[k] + TINY)
            lengths.append(float(np.sqrt(moves[variances[k] > 0].sum() / len(moves))))
        self.coefficients = found
        self.now = replace(
            self.now, raw=self.basis.columns @ found, effects=effects, variances=variances
        )
        return max(*lengths, self._move_variances())

    def _posteriors(self) -> tuple[dict[int, Array], dict[int, Array]]:
        """Return each term's effects, and their variances given all other effects."""
        found, system = self.solution.effects, self.solution.system
        effects, variances = {}, {}
        for k in self.terms:
            if k:
                effects[k] = self.layout.split(found.block_effects)[k - 1][:, 0, 0]
                variances[k] = (
                    system.covariances[k].item() * system.diagonal_inverse[k - 1][:, 0, 0]
                )
            else:
                effects[k], variances[k] = np.concatenate(found.shards.sum(_lead_posterior)).T
        return effects, variances

    def _move_variances(self) -> float:
        """Take Newton's step for the effects' variances, and return its length in standard
        errors."""
        if not len(self.theta):
            return 0.0
        solution = self.solution
        traces = solution.factorization.unsampled_traces()
        score = DevianceDerivatives(self.space, self.theta, solution, solution.effects, traces)
        self.information = score.steady_information()
        step = turned_step(self.space, self.theta, score.gradients[0], self.information)
        most = _MOST_GROWTH * np.maximum(self.theta, _START_VARIANCE)
        self.theta = np.clip(self.theta + step, 0.0, most)
        return in_errors(step, self.information)

    @property
    def deviance(self) -> float:
        """What the random effects add to the deviance of the weighted linear model."""
        total = 0.0
        for k in self.terms:
            if variance := self.solution.system.covariances[k].item():
                effects = self.now.effects[k]
                total += (
                    effects @ effects / variance + np.log(variance / self.now.variances[k]).sum()
                )
        return float(total)

    def estimate(self, scale: float, extra: Array) -> DispersionEstimate:
        """Return the estimate, whose covariance has ``extra`` besides the gamma model's own."""
        to_user, terms = self.basis.to_user, list(self.terms)
        errors = np.sqrt(np.diag(uncertainty(self.space, self.theta, self.information)))
        return DispersionEstimate(
            raw=self.now.raw,
            params=to_user @ (self.coefficients + np.log(scale) * self.constant),
            covariance=to_user @ (self.solution.covariance + extra) @ to_user.T,
            terms=terms,
            effects=[self.now.effects[k] for k in terms],
            level_variances=[self.now.variances[k] for k in terms],
            variances=np.array([self.solution.system.covariances[k].item() for k in terms]),
            variance_errors=errors[terms],
        )


def fit_dispersion(
    job: FitJob, restricted: bool, coding: Coding, terms: tuple[int, ...]
) -> Estimate:
    """Fit a linear model whose log residual variance has these fixed columns, and a random
    intercept for each of these terms."""
    sample, noise, mean = job.sample, _GammaModel(job, coding, terms), Alternation(job, restricted)
    failure: str | None = (
        f"the dispersion model still changed after maxiter={job.maxiter} iterations. Raise "
        "maxiter, or simplify dispersion="
    )
    for _ in range(job.maxiter):
        solution, length = mean.step()
        residuals = with_leverages(residuals_of(sample, solution, mean.scale), solution, restricted)
        length = max(length, noise.step(solution.effects.shards, residuals))
        reweigh = partial(noise.now.reweigh, sample.basis.columns @ sample.shift)
        problem, (log_weights, widest) = sample.sum_up(sample.shards, reweigh)
        mean.change_problem(problem, log_weights)
        if max(widest) > _WIDEST or length <= ERRORS_PER_TOL * job.tol:
            failure = _RUNAWAY if max(widest) > _WIDEST else None
            break
    found = mean.finish(failure)
    solution, residuals = found.solution, residuals_of(sample, found.solution, found.scale)
    extra = extra_covariance(
        job, solution, residuals, found.theta, noise.basis.columns, noise.solution
    )
    assert isinstance(found.deviance_less_logdet, float)
    return replace(
        found,
        covariance=widened_covariance(solution, residuals, noise.now.variances),
        deviance_less_logdet=found.deviance_less_logdet + noise.deviance,
        free_own=len(noise.coefficients) - 1 + len(terms),
        dispersion=noise.estimate(found.scale, extra),
    )
