"""A linear model with low-rank interactions, by variational EM.

The two sides' traits are taken to be independent, given the data. Given the traits, the rest is a
linear model for the response less the mean of u'v, whose sum of squares also has the variance of
u'v. Given the rest, the traits are fitted to its residuals. The deviance that results is an upper
bound. See Ghandwani and others (2024), arXiv 2408.05896, for a related model.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from crossmix.design.rows import Rows, TermLayout
from crossmix.estimators.estimate import Estimate
from crossmix.estimators.extended import traits as steps
from crossmix.estimators.extended.alternation import Alternation
from crossmix.estimators.extended.companion import (
    companion_layout,
    companion_shard,
    companion_solver,
)
from crossmix.estimators.extended.leaps import Leaper
from crossmix.estimators.extended.parts import Traits
from crossmix.estimators.extended.residuals import RowResiduals, residuals_of
from crossmix.estimators.job import FitJob
from crossmix.estimators.sample import EstimationSample, less_offset
from crossmix.runtime.arrays import Array, block_diagonal
from crossmix.runtime.memory import require_memory
from crossmix.shards.executor import Shards
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem, sum_up
from crossmix.solvers.solution import PenalizedSolution

_ROUNDS = 6  # The traits' steps for each of the linear model's, which costs as much as several.
# A trait is dropped when its means are below this share of its variance, on both sides.
_LEAST_SHARE = 1e-3
# The loop ends when the traits' variances and the scale change by less than the job's tolerance
# times this, or than the floor, relative to the scale. A variational fit is no better than that.
_CHANGE_PER_TOL, _LEAST_CHANGE = 3.0, 1e-5
_SETTLED_STEP = 0.1  # The other variances must then move by less than this many standard errors.
_COPIES = 6  # Memory must hold this many arrays of the size of the traits' covariances.
_TOL = 1e-4  # The tolerance of the solve for the coefficients' covariance.


def _interactions(layout: TermLayout, rows: Rows, traits: list[Traits]) -> Array | float:
    """Return each row's total of the means of u'v."""
    return sum(
        (each.interaction(*(layout.codes(rows, k) for k in each.terms)) for each in traits), 0.0
    )


def _for_traits(
    shard: Shard, residuals: RowResiduals, before: list[Traits], after: list[Traits]
) -> tuple[Shard, int]:
    """Return a bare shard whose response has the interactions ``before`` put back, and those
    ``after`` taken out. The zero stands for the total that ``derive`` expects."""
    rows, layout = shard.rows, residuals.layout
    response = (
        residuals(shard) + _interactions(layout, rows, before) - _interactions(layout, rows, after)
    )
    return Shard(shard.first, shard.starts, rows, rows.weights, response), 0


def _for_the_rest(
    layout: TermLayout, fitted: Array, traits: list[Traits], shard: Shard
) -> tuple[Shard, int]:
    """Return the shard whose response is what the interactions and the raw coefficients ``fitted``
    leave."""
    rows = shard.rows
    response = less_offset(rows, rows.y) - rows.fixed @ fitted - _interactions(layout, rows, traits)
    return replace(shard, weights=rows.weights, response=response), 0


def _intercepts(solution: PenalizedSolution) -> list[float]:
    """Return the relative variance of each term that is an intercept alone, and otherwise zero."""
    terms = zip(solution.system.layout.terms, solution.system.covariances, strict=True)
    return [max(own.item(), 0.0) if term.is_intercept else 0.0 for term, own in terms]


def _problem(
    sample: EstimationSample, traits: list[Traits], intercepts: list[float]
) -> tuple[LeastSquaresProblem, float]:
    """Return the linear model's problem given the traits, and the second of their
    ``uncertainties``."""
    task = partial(_for_the_rest, sample.layout, sample.basis.columns @ sample.shift, traits)
    problem = sample.sum_up(sample.shards, task)[0]
    parts = (steps.uncertainties(problem.shards, sample.layout, each) for each in traits)
    whole, both = np.sum([(0.0, 0.0), *parts], axis=0)
    gram = problem.gram.copy()
    taken = (
        steps.taken_by_intercepts(problem.shards, sample.layout, e, intercepts) for e in traits
    )
    gram[-1, -1] += whole - sum(taken)
    return replace(problem, gram=gram), float(both)


def _linearised(
    layouts: tuple[TermLayout, TermLayout], traits: list[Traits], shard: Shard
) -> tuple[Shard, int]:
    """Return the shard in which each side's means are the columns of the other side's slopes."""
    rows, layout = shard.rows, layouts[0]
    columns = [[layout.columns(rows, k)] for k in range(len(layout.terms))]
    for each in traits:
        for own, other, means in zip(each.terms, each.terms[::-1], each.means[::-1], strict=True):
            columns[own].append(means.take(layout.codes(rows, other), axis=0))
    wide = companion_shard(shard, layouts, rows.fixed, list(map(np.hstack, columns)))
    return replace(wide, weights=rows.weights, response=shard.response), 0


def _covariance(job: FitJob, found: Estimate, traits: list[Traits], unexplained: float) -> Array:
    """Return the coefficients' covariance in the model that is linear in the traits about their
    means. The product of the two sides' errors, whose total variance is ``unexplained``, counts as
    noise."""
    sample, parts = job.sample, [[each] for each in found.covariances]
    for each in traits:
        for k, prior in zip(each.terms, each.priors, strict=True):
            parts[k].append(np.diag(prior))
    covariances, scale = (
        list(map(block_diagonal, parts)),
        found.scale + unexplained / sample.layout.nobs,
    )
    layout = companion_layout(sample.layout, list(map(len, covariances)), sample.layout.raw_width)
    task = partial(_linearised, (sample.layout, layout), traits)
    problem = sum_up(
        found.solution.system.problem.shards, layout, sample.basis.with_response, task
    )[0]
    relative = [each / scale for each in covariances]
    solver = companion_solver(job, problem)
    covariance = PenalizedSolution(problem, relative, solver, _TOL).covariance
    job.solver.state.stalled |= solver.state.stalled
    return scale * covariance


def _present(traits: list[Traits]) -> list[Traits]:
    return [each for each in traits if len(each.variances)]


def _change(before: list[Traits], after: list[Traits], ranks: list[int]) -> float:
    """Return the largest change in a trait's variance."""
    old, new = (
        np.hstack(
            [
                np.pad(each.variances, (0, k - len(each.variances)))
                for each, k in zip(own, ranks, strict=True)
            ]
        )
        for own in (before, after)
    )
    return float(np.abs(new - old).max())


def _renew_all(
    job: FitJob,
    solution: PenalizedSolution,
    scale: float,
    traits: list[Traits],
    wanted: list[tuple[int, int, int]],
) -> list[Traits]:
    """Return each term's traits after some steps. An empty list of ``traits`` is started."""
    layout, residuals = job.sample.layout, residuals_of(job.sample, solution, scale)
    after: list[Traits] = []
    for k, (*terms, rank) in enumerate(wanted):
        shards: Shards = solution.effects.shards.derive(
            _for_traits, residuals, traits[: k + 1], after
        )[0]
        own = (
            traits[k]
            if traits
            else steps.first_traits(shards, layout, terms, rank, scale, job.seed)
        )
        for _ in range(_ROUNDS):
            if len(own.variances):
                own = steps.renewed(shards, layout, own, scale, _intercepts(solution))
        after.append(steps.pruned(own, _LEAST_SHARE))
    return after


def _alternate(
    job: FitJob, restricted: bool, wanted: list[tuple[int, int, int]], traits: list[Traits]
) -> tuple[Alternation, list[Traits], float, str | None]:
    """Alternate from these traits, or from none. Return the linear model's side, the traits, the
    second of their ``uncertainties``, and why they did not converge."""
    sample, ranks = job.sample, [rank for *_, rank in wanted]
    first = sample
    if traits:
        problem = _problem(sample, _present(traits), [0.0] * len(sample.layout.terms))[0]
        first = sample.with_problem(problem, sample.log_weights)
    mean = Alternation(replace(job, sample=first), restricted)
    leap, tol = Leaper(), max(_CHANGE_PER_TOL * job.tol, _LEAST_CHANGE)
    for _ in range(job.maxiter):
        (before, scale), (solution, length) = (traits, mean.scale), mean.step()
        renewed = _renew_all(job, solution, mean.scale, traits, wanted)
        traits = leap(renewed)
        problem, unexplained = _problem(sample, _present(traits), _intercepts(solution))
        mean.change_problem(problem, sample.log_weights)
        change = max(_change(before, traits, ranks), abs(mean.scale - scale)) if before else np.inf
        if traits is renewed and change <= tol * mean.scale and length <= _SETTLED_STEP:
            return mean, traits, unexplained, None
    failure = f"the traits still changed after maxiter={job.maxiter} iterations. Raise maxiter"
    return mean, traits, unexplained, failure


def _without_pairs(job: FitJob, wanted: list[tuple[int, int, int]]) -> FitJob | None:
    """Return the job with no variance for the terms that have an effect for each pair, as (1|a:b)
    does, or None if there is no such term. Fitted first, they would hide the weaker traits."""
    nested, held = job.sample.crossing.nested, [*job.held.covariances]
    for k, own in enumerate(held):
        is_pair = any(k not in (a, b) and nested(k, a) and nested(k, b) for a, b, _ in wanted)
        held[k] = np.zeros(own.shape) if is_pair and np.isnan(own).any() else own
    if all(new is old for new, old in zip(held, job.held.covariances, strict=True)):
        return None
    return replace(job, held=replace(job.held, covariances=held))


def fit_lowrank(job: FitJob, restricted: bool, wanted: list[tuple[int, int, int]]) -> Estimate:
    """Fit a linear model with a low-rank interaction for each pair of terms and number of
    traits."""
    ranks, terms = [rank for *_, rank in wanted], job.sample.layout.terms
    sizes = (terms[k].levels * rank**2 for *pair, rank in wanted for k in pair)
    require_memory(8.0 * _COPIES * sum(sizes), "The traits' covariances", "Ask for fewer traits.")
    simpler = _without_pairs(job, wanted)
    traits = [] if simpler is None else _alternate(simpler, restricted, wanted, [])[1]
    mean, traits, unexplained, failure = _alternate(job, restricted, wanted, traits)
    found, present = mean.finish(failure), _present(traits)
    assert isinstance(found.deviance_less_logdet, float)
    return replace(
        found,
        covariance=_covariance(job, found, present, unexplained) if present else found.covariance,
        deviance_less_logdet=found.deviance_less_logdet + sum(map(steps.divergence, present)),
        free_own=sum(ranks),
        traits=list(map(steps.padded_to, traits, ranks)),
    )
