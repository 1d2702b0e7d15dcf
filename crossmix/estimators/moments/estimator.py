"""Gao and Owen's method of moments, for any number of factors, repeated cells and weights.

U_k is the sum of squares within the levels of factor k, and U_e that of all differences. With
n the sums of the weights, W their total and q_k the levels,

    E U_k = sum over l of var_l (W - sum over cells (k, l) of n_cell^2 / n_k) + scale (N - q_k)
    E U_e = sum over l of var_l (W^2 - sum of n_l^2) + scale W (N - 1)
"""

import numpy as np

from crossmix.estimators.estimate import Estimate, HistoryLine
from crossmix.estimators.job import FINAL_TOL, FitJob
from crossmix.estimators.variances.entries import CovarianceEntries
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import TINY, Array
from crossmix.shards import lead_sums
from crossmix.shards.crossing import Crossing
from crossmix.shards.shard import Shard
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.solution import PenalizedSolution

_RANK_CUTOFF = 1e-10  # For a start, singular values below this share of the largest count as zero.
_SINGULAR = 1e10  # Equations with a larger condition number cannot tell the variances apart.
_LEAST_TOTAL = 1e-6  # A start's total sum of squares is at least this share of y'Wy, so not zero.
# The share of the total variance at which the scale starts, if its moment is not positive.
_FALLBACK_SCALE = 0.1
_SLOPE_START = 0.02  # A slope's variance starts at this share of a row's residual variance.
# An intercept's variance starts between this share of the sampling variance of a level's mean,
# which keeps it off zero, and this multiple of the total variance.
_LEAST_START, _MOST_START = 0.1, 4
_NO_RESIDUAL = 1e-13  # A scale within this share of the total variance counts as zero.


def least_squares(problem: LeastSquaresProblem) -> Array:
    """Return the coefficients that ignore the random effects."""
    return np.linalg.lstsq(problem.gram[:-1, :-1], problem.gram[:-1, -1], rcond=None)[0]


def _between(sums: Array, sizes: Array) -> Array:
    """Return the sum of squares between levels, sum of sums^2 / sizes, and the sum of sizes^2."""
    return np.array([(sums**2 / np.maximum(sizes, TINY)).sum(), sizes @ sizes])


def _lead_between(shard: Shard, combination: Array) -> Array:
    """Return ``_between`` for a shard's levels of the lead, on a combination of the raw columns."""
    sums = lead_sums.times(shard, combination[:, None])[:, 0, 0]
    return _between(sums, shard.lead_gram[:, 0, 0])


def moment_equations(
    problem: LeastSquaresProblem, crossing: Crossing, coefficients: Array
) -> tuple[Array, Array]:
    """Return the matrix and the right-hand side of the equations above, for the residuals at these
    coefficients. There is one for each term with an intercept, and last that of U_e / W."""
    layout, weight, combination = problem.layout, problem.weight, np.append(-coefficients, 1.0)
    raw = problem.basis @ combination
    parts = zip(layout.split(problem.raw_block_sums @ raw), problem.block_grams, strict=True)
    lead = problem.shards.sum(_lead_between, raw)
    totals = np.array([lead, *(_between(sums[:, 0], grams[:, 0, 0]) for sums, grams in parts)])
    used = [k for k, term in enumerate(layout.terms) if term.has_intercept]
    between, squared_sizes = totals[used].T
    squares = combination @ problem.gram @ combination
    matrix = np.empty((len(used) + 1,) * 2)
    matrix[:-1, :-1] = weight * (1 - crossing.overlap / crossing.overlap[0, 0])[used][:, used]
    matrix[:-1, -1] = [layout.nobs - layout.terms[k].levels for k in used]
    matrix[-1] = [*(weight - squared_sizes / weight), layout.nobs - 1]
    return matrix, squares - np.append(between, (problem.totals @ combination) ** 2 / weight)


def starting_values(problem: LeastSquaresProblem, crossing: Crossing) -> tuple[list[Array], float]:
    """Return rough covariances and a scale, from which an iteration can start. The intercepts get
    their moment estimates, and each slope gets a small variance."""
    matrix, rhs = moment_equations(problem, crossing, least_squares(problem))
    sizes = np.abs(matrix).max(axis=0)
    found = np.linalg.lstsq(matrix / sizes, rhs, rcond=_RANK_CUTOFF)[0] / sizes
    total = max(rhs[-1], _LEAST_TOTAL * problem.gram[-1, -1]) / matrix[-1, -1]
    scale = found[-1] if found[-1] > 0 else _FALLBACK_SCALE * total
    unit, intercepts = problem.layout.nobs / problem.weight, iter(found)
    covariances = []
    for term in problem.layout.terms:
        covariance = np.eye(term.width) * _SLOPE_START * scale * unit
        if term.has_intercept:  # Zero may be a local optimum, so the search starts off it.
            floor = _LEAST_START * scale * term.levels / problem.weight
            covariance[0, 0] = max(floor, min(next(intercepts), _MOST_START * total * unit))
        covariances.append(covariance)
    return covariances, float(scale)


def _is_singular(matrix: Array) -> bool:
    """Say whether a matrix is nearly singular, once its columns are scaled alike."""
    return bool(np.linalg.cond(matrix / np.abs(matrix).max(axis=0)) > _SINGULAR)


def _solve(job: FitJob, coefficients: Array) -> Array:
    """Return each term's variance and then the scale, from the residuals at these coefficients.
    Held values are kept, and negative solutions become zero."""
    sample, held = job.sample, job.held
    given = np.array([*(each[0, 0] for each in held.covariances), held.scale], float)
    if not np.isnan(given).any():
        return given
    matrix, rhs = moment_equations(sample.linear, sample.crossing, coefficients)
    free = np.isnan(given)
    if not _is_singular(matrix):
        found = np.linalg.solve(matrix, rhs)
    elif not _is_singular(matrix[:, free]):
        # What is held settles the rest. For a meta-analysis this is DerSimonian and Laird's.
        found, left = given.copy(), rhs - matrix[:, ~free] @ given[~free]
        sizes = np.abs(matrix[:, free]).max(axis=0)
        found[free] = np.linalg.lstsq(matrix[:, free] / sizes, left, rcond=None)[0] / sizes
    else:
        raise DataError(
            "The moment equations cannot tell these variances apart on this design. Remove a "
            "random term, or use method='reml'."
        )
    found = np.where(free, np.maximum(found, 0.0), given)
    if found[-1] <= _NO_RESIDUAL * rhs[-1] / matrix[-1, -1]:
        raise DataError(
            "The moments leave no residual variance on these data, so GLS is not defined. "
            "Use method='reml', or pass scale=."
        )
    return found


def fit_moments(job: FitJob, repeats: int) -> Estimate:
    """Fit by OLS, the moments of its residuals, and then generalized least squares (GLS). Each
    repeat takes the moments of the last GLS residuals."""
    sample = job.sample
    coefficients = least_squares(sample.linear)
    history: list[HistoryLine] = []
    for _ in range(1 + repeats):
        entries = _solve(job, coefficients)
        change = np.abs(entries - history[-1].entries).max() / entries.max() if history else np.nan
        covariances, scale = CovarianceEntries(sample.layout).unpack(entries)
        relative = [covariance / scale for covariance in covariances]
        solution = PenalizedSolution(sample.linear, relative, job.solver, FINAL_TOL)
        history.append(HistoryLine(entries, float(change), job.solver.state.sweeps))
        residual_of, coefficients = coefficients, solution.coefficients
    return Estimate(
        method="moments",
        coefficients=sample.shift + coefficients,
        covariance=scale * solution.covariance,
        covariances=covariances,
        scale=scale,
        solution=solution,
        effects=solution.effects,
        history=history,
        residual_of=residual_of,
    )
