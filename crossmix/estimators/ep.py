"""Expectation propagation: each row's likelihood is replaced by the Gaussian site (w, z) that
gives its linear predictor the right posterior mean and variance.

Schall's and Laplace's methods expand the likelihood at the mode, which shrinks the estimates
when levels have few rows. Averaging over the posterior does not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from crossmix.design.rows import Layout
from crossmix.estimators.anticipation import Guess, anticipate
from crossmix.estimators.families import Binomial, Family
from crossmix.estimators.fixed_point import iterate, link_scale_start
from crossmix.estimators.task import Estimate, PlainFit, Task, less_offset
from crossmix.estimators.tilted import LEAST_VARIANCE, binary_sites, general_sites
from crossmix.estimators.working import (
    LinearPredictor,
    advance_working,
    deviance_constant,
    prior_weights,
    start_working,
)
from crossmix.runtime.arrays import Array, chunks, matrix_root
from crossmix.shards import blocks
from crossmix.shards.shard import Shard
from crossmix.solvers.direct import DirectFactor
from crossmix.solvers.interface import Traces
from crossmix.solvers.solution import Solution

_CHUNK = 8192
_COUNT_STEPS = 3  # Of reweighted least squares first: the first working counts are far off.


def _without_site(variance: Array, weights: Array) -> Array:
    return variance / np.maximum(1 - weights * variance, 1e-12)


def _exact_cavity(
    row_variances: Callable[[Shard], Array], root: Array, widening: float, shard: Shard
) -> Array:
    """The factorization is for the old variances, so the lead's shrinkage must be too."""
    solved = replace(shard, shrinkage=blocks.shrinkage(shard.lead_gram, root)[0])
    return _without_site(row_variances(solved), shard.weights) + widening


def _uncoupled_cavity(layout: Layout, shrinkages: list[Array], shard: Shard) -> Array:
    """The sum over terms of the variance of the row's level, given the other effects and the
    level's other rows."""
    rows, total = shard.rows, np.zeros(len(shard.rows))
    for k, (term, own) in enumerate(zip(layout.terms, [shard.shrinkage, *shrinkages], strict=True)):
        picked = own.take(shard.lead if k == 0 else layout.codes(rows, k), axis=0)
        variance = (
            picked[:, 0, 0]
            if term.is_intercept
            else blocks.quadratic_forms(layout.columns(rows, k), picked)
        )
        total += _without_site(variance, shard.weights)
    return total


@dataclass(frozen=True)
class _Sites:
    """Its methods are tasks, on shards that hold the lead's effects and shrinkage."""

    family: Family
    predictor: LinearPredictor
    cavity: Callable[[Shard], Array]
    widening: float

    def _propagate(self, shard: Shard, with_evidence: bool) -> tuple[Array, Array, Array, float]:
        rows, eta, variances = shard.rows, self.predictor(shard), self.cavity(shard)
        sites = shard.response + rows.offset if len(rows.offset) else shard.response
        single = isinstance(self.family, Binomial) and not len(rows.weights)
        weights, response, evidence = np.empty(len(eta)), np.empty(len(eta)), 0.0
        for part in chunks(len(eta), _CHUNK):
            w, z, y = shard.weights[part], sites[part], rows.y[part]
            variance = np.maximum(variances[part], LEAST_VARIANCE)
            mean = eta[part] + variance * w * (eta[part] - z)
            if self.widening:  # The coefficients will move so as to keep the row's mean.
                drift = self.widening / 2 * self.family.bend(eta[part])
                mean -= drift
                eta[part] -= drift
            if single:
                found = binary_sites(self.family, y, mean, variance)
            else:
                found = general_sites(
                    self.family, y, prior_weights(rows)[part], mean, variance, eta[part]
                )
            weights[part], response[part], log_mass = found
            if with_evidence:
                site_mass = np.log1p(w * variance) + w * (z - mean) ** 2 / (1 + w * variance)
                evidence += float((log_mass + site_mass / 2).sum())
        return eta, weights, less_offset(rows, response), evidence

    def update(self, share: float, shard: Shard) -> tuple[Shard, Any]:
        eta, weights, response, _ = self._propagate(shard, False)
        if share < 1:
            kept = (1 - share) * shard.weights
            weights = share * weights + kept
            response += (shard.response - response) * kept / weights
        moved = float((eta - shard.predictor) ** 2 @ weights)
        return replace(shard, weights=weights, response=response, predictor=eta), moved

    def evidence(self, shard: Shard) -> float:
        return self._propagate(shard, True)[3]


class Propagation:
    name = "ep"

    def __init__(self, task: Task, family: Family, plain: PlainFit) -> None:
        self.task, self.family, sample = task, family, task.sample
        working = start_working(sample, family, plain.coefficients)
        for _ in range(0 if isinstance(family, Binomial) else _COUNT_STEPS):
            start = link_scale_start(working.problem, sample.structure)
            solution = Solution(working.problem, start, task.solver, task.solve_tol(np.inf))
            working = advance_working(sample, family, working, Guess.of(solution))
        self.problem, self.share, self.moves = working.problem, 1.0, [np.inf] * 4

    def _sites(self, solution: Solution, guess: Guess) -> _Sites:
        sample, factor = self.task.sample, solution.factor
        if isinstance(factor, DirectFactor):
            root = matrix_root(solution.system.covariances[0])
            cavity = partial(_exact_cavity, factor.inverse.row_variances, root, guess.widening)
        else:
            cavity = partial(_uncoupled_cavity, sample.layout, guess.shrinkages)
        return _Sites(
            self.family,
            LinearPredictor.of(sample, guess.coefficients, guess.effects),
            cavity,
            guess.widening,
        )

    def traces(self, solution: Solution) -> Traces:
        return solution.factor.traces(100 * solution.tol)

    def dispersion(self, solution: Solution) -> float:
        return 1.0

    def reweigh(self, solution: Solution, covariances: list[Array]) -> float:
        guess = anticipate(solution, covariances)
        update = partial(self._sites(solution, guess).update, self.share)
        self.problem, squares = self.task.sample.sum_up(guess.effects.shards, update)
        self.moves.append(float(np.sqrt(squares / self.problem.weight)) / self.share)
        if min(self.moves[-2:]) > 0.95 * max(self.moves[-5:-2]):  # It oscillates: damp it.
            self.share, self.moves = max(0.6 * self.share, 0.2), [np.inf] * 4 + self.moves[-1:]
        return self.moves[-1]

    def deviance_less_logdet(self, solution: Solution) -> float:
        evidence = solution.effects.shards.sum(self._sites(solution, Guess.of(solution)).evidence)
        return solution.rss - 2 * evidence + deviance_constant(self.task.sample.shards, self.family)


def fit_ep(task: Task, family: Family, plain: PlainFit) -> Estimate:
    return iterate(task, Propagation(task, family, plain), plain)
