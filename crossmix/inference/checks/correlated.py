"""Mundlak's (1978) test: is a predictor correlated with a factor's effects?

If it is, its means within the factor's levels belong among the fixed columns. With M those means,
and P as in ``solvers.projection``, their score is s = M'P y and its variance is J = M'P M. Adding
them would move the coefficients by -(X'V^-1 X)^-1 X'V^-1 M J^-1 s. All this takes one solve, with
a column for each mean. The symbols H, L and S are defined in ``solvers.system``.
"""

from itertools import accumulate, groupby

import numpy as np
from scipy import special

from crossmix.inference.checks.common import CORRELATED, Finding, Impact
from crossmix.inference.checks.level_means import LevelMeans
from crossmix.runtime.arrays import Array, symmetric
from crossmix.shards.shard import Shard, from_panels
from crossmix.solvers.solution import PenalizedSolution, variate_sums

_TOL = 1e-5  # The tolerance of the solve.
_ALIASED = 1e-6  # The fixed columns span a mean if they leave less than this share of it.
_COLUMNS_AT_ONCE = 64  # About the most means in one solve, which bounds the memory.


def _standardized(means: LevelMeans, values: Array) -> Array:
    return (values - means.centre) / means.spread


def _lead_sums(shard: Shard, chosen: list[LevelMeans], size: int, raw_width: int) -> tuple:
    """Return ``variate_sums`` for the means in the lead's levels."""
    means = np.hstack([_standardized(each, each.of_lead(shard)) for each in chosen])
    variates = np.zeros((shard.levels, shard.width, means.shape[1]))
    variates[:, 0] = means
    return variate_sums(shard, variates, size, raw_width)


def _products(
    solution: PenalizedSolution, term: int, chosen: list[LevelMeans]
) -> tuple[Array, Array]:
    """Return M'V^-1 M, and [X y]'V^-1 M."""
    system, layout = solution.system, solution.system.layout
    if term:
        means = np.hstack([_standardized(each, each.of_block[term - 1]) for each in chosen])
        variates = np.zeros((system.size, means.shape[1]))
        layout.split(variates)[term - 1][:, 0] = means
        whitened = system.whiten(variates)
        rhs = system.multiply(whitened) - whitened
        own, crossed = whitened.T @ rhs, system.rhs.T @ whitened
    else:
        own, raw, panels = system.shards.sum(_lead_sums, chosen, system.size, layout.raw_width)
        rhs, crossed = system.pull(from_panels(panels, len(own))), system.problem.basis.T @ raw
    solved = solution.factorization.solve(rhs, _TOL, "", np.abs(np.diag(own)))
    crossed -= system.rhs.T @ solved.solution + solution.smoothed.T @ solved.residual
    return symmetric(own - solved.inner(rhs)), crossed


def _test(
    solution: PenalizedSolution, own: Array, crossed: Array, scale: float, watched: Array
) -> tuple[float, float, Impact, bool] | None:
    """Return the last four fields of a ``Finding``, from one predictor's ``_products``."""
    moves = solution.covariance @ crossed[:-1]
    values, vectors = np.linalg.eigh(own - crossed[:-1].T @ moves)
    kept = values > _ALIASED * np.diag(own).max()
    if not kept.any():
        return None
    score = (crossed[-1] - solution.coefficients @ crossed[:-1]) @ vectors[:, kept] / np.sqrt(scale)
    statistic = float(score @ (score / values[kept]))
    shifts = -watched @ moves @ vectors[:, kept] @ (score / values[kept])
    worst = int(np.abs(shifts).argmax())
    pvalue = float(special.chdtrc(kept.sum(), statistic))
    return statistic, pvalue, Impact(worst, shift=float(shifts[worst])), not kept.all()


def correlation_findings(
    solution: PenalizedSolution, means: list[LevelMeans], scale: float, watched: Array
) -> list[Finding]:
    """Test each predictor against each factor that has a random intercept. ``watched`` takes the
    coefficients to those that matter, each over its standard error at a scale of one."""
    findings = []
    for k, term in enumerate(solution.system.layout.terms):
        usable = [each for each in means if each.varies_within(k) and each.varies_between(k)]
        for batch in _batches(usable) if term.has_intercept else ():
            own, crossed = _products(solution, k, [each for group in batch for each in group])
            edges = [0, *accumulate(map(_columns, batch))]
            for group, part in zip(batch, map(slice, edges, edges[1:]), strict=True):
                if found := _test(solution, own[part, part], crossed[:, part], scale, watched):
                    findings.append(Finding(CORRELATED, group[0].predictor.variables, (k,), *found))
    return findings


def _columns(group: list[LevelMeans]) -> int:
    return sum(len(each.centre) for each in group)


def _batches(means: list[LevelMeans]) -> list[list[list[LevelMeans]]]:
    """Group the means by their variables, and those groups into batches for one solve each."""
    batches: list[list[list[LevelMeans]]] = []
    for _, group in groupby(means, lambda each: each.predictor.variables):
        if not batches or sum(map(_columns, batches[-1])) >= _COLUMNS_AT_ONCE:
            batches.append([])
        batches[-1].append(list(group))
    return batches
