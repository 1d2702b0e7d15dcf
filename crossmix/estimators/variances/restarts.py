"""Looking for a higher maximum of the likelihood than the one that the first start led to.

A second maximum has two usual causes, and each has a sign that costs little to read.

1. A predictor's slope between a factor's levels differs from its slope within them. A small
   variance then goes with the one slope, and a large variance with the other. This happens at any
   size, and Hausman's statistic shows it.
2. A variance rests on few effects, so that chance can shape its likelihood. That is searched only
   on small data, from starts on the boundary and far inside it.

``other_starts`` needs only a least squares solution, which may be that of a working problem.
``lower_minimum`` needs a way to descend from a start, and a deviance to compare minima by.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from crossmix.estimators.job import FitJob
from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.variances.newton import DeviancePoint, SearchEnd, minimize, step_units
from crossmix.estimators.variances.parameters import ParameterMatrix, VarianceSpace
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array
from crossmix.shards import lead_sums, per_level
from crossmix.shards.shard import Shard
from crossmix.solvers.solution import PenalizedSolution, PredictedEffects

# Small data have at most these rows, and need at most these seconds for an exact iteration.
_SMALL_ROWS, _SMALL_SECONDS = 5000, 2e-3
# The most starts that are tried for weakly founded variances, which bounds the cost.
_MOST_STARTS = 16

# A variance is well founded on this many degrees of freedom, or on this share of all that its
# levels could give.
_ENOUGH_DEGREES, _NEARLY_ALL = 8.0, 0.9

# Variances, over a row's residual variance: a large one, and one that hardly shrinks at all.
_LARGE, _HUGE = 4.0, 1e4
# A variance this many times the sampling variance of a level's mean treats the effects as fixed.
_UNSHRUNK = 1e8
# A column with less than this share of its sum of squares within levels does not vary there.
_RIDGE = 1e-6
# Other terms' effects can absorb most of a conflict of slopes, so small data act on this share.
_HIDDEN_CONFLICT = 0.1

# The tolerance and the most steps of a descent that only has to show where it leads.
_ROUGH_TOL, _ROUGH_STEPS = 0.01, 30
# A descent would end at a minimum once it is within these standard errors of it, or this share.
_NEAR_ERRORS, _NEAR_SHARE = 0.3, 0.05
# Another minimum must lower the deviance by this much. So along a ridge of equal maxima, the first
# one stays.
_LEAST_GAIN = 1e-3
# The limit on Hausman's statistic is at most the residual degrees of freedom over this.
_RESIDUAL_SHARE = 4

Evaluate = Callable[[Array, float], DeviancePoint]
IsKnown = Callable[[Array], bool]  # Whether a descent from there would end at a known minimum.


def is_small(sample: EstimationSample) -> bool:
    """Say whether some dozens of exact iterations take no time worth saving."""
    return sample.layout.nobs <= _SMALL_ROWS and sample.choice.direct_within(_SMALL_SECONDS)


def other_starts(
    sample: EstimationSample,
    space: VarianceSpace,
    solution: PenalizedSolution,
    effects: PredictedEffects,
    scale: float,
) -> list[list[Array]]:
    """Return sets of covariances, over the scale, from which another maximum may be reached.
    ``solution`` is at the maximum found. The list is empty unless something there hints at another.
    """
    layout, found = sample.layout, solution.system.covariances
    unit = layout.nobs / solution.system.problem.weight
    free = [part for part in space.matrices if np.isnan(part.held).any()]

    starts, small = [], is_small(sample)
    share = _HIDDEN_CONFLICT if small and len(found) > 1 else 1.0
    for k in sorted({part.term for part in free}):
        size = layout.terms[k].levels * layout.terms[k].width
        # In a balanced design, a second maximum needs a statistic of about four times this.
        limit = max(min(size, (layout.nobs - size) / _RESIDUAL_SHARE), 1)
        if _within_gain(solution, effects, k) > share * limit * scale:
            starts.append(_replaced(found, k, _HUGE * unit * np.eye(layout.terms[k].width)))
    if not small:
        return starts

    # The parameter matrices of ``cs`` or of ``ar1`` share one frame, and count as one part.
    free = list({id(part.frame): part for part in reversed(free)}.values())[::-1]
    weak = _weak_parts(sample, free, found, effects, scale)
    if len(weak) > 1:
        starts.append([_LARGE * unit * np.eye(len(each)) for each in found])
    others = (
        _replaced(found, part.term, _with_part(found[part.term], part, unit * shape))
        for part in weak
        for shape in _shapes(part.frame.shape[1], len(part.held) > 1)
    )
    return [*starts, *islice(others, _MOST_STARTS)]


def _replaced(covariances: list[Array], term: int, covariance: Array) -> list[Array]:
    """Return a new list of the covariances, with one term's replaced."""
    return [covariance if k == term else each for k, each in enumerate(covariances)]


def _with_part(covariance: Array, part: ParameterMatrix, own_covariance: Array) -> Array:
    """Return a term's covariance, with ``own_covariance`` in the directions that ``part``
    acts on."""
    outside = np.eye(len(covariance)) - part.frame @ np.linalg.pinv(part.frame)
    return outside @ covariance @ outside + part.frame @ own_covariance @ part.frame.T


def _shapes(size: int, may_lose_rank: bool) -> Iterator[Array]:
    """Yield starts for a correlated block: large, zero, and of rank one along axes and
    diagonals."""
    axes = np.eye(size)
    yield from (_LARGE * axes, 0 * axes)
    if may_lose_rank:
        diagonals = (a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1))
        yield from (_LARGE * np.outer(line, line) for line in (*axes, *diagonals))


def _weak_parts(
    sample: EstimationSample,
    free: list[ParameterMatrix],
    covariances: list[Array],
    effects: PredictedEffects,
    scale: float,
) -> list[ParameterMatrix]:
    """Return those of ``free`` whose term has few degrees of freedom in some direction, or all if
    the residuals have few. At a maximum, a term's degrees of freedom are the eigenvalues of G^-1
    sum u u', for its covariance G and its levels' effects u."""
    degrees = [
        covariance @ squares / scale
        for covariance, squares in zip(covariances, effects.squares, strict=True)
    ]
    if sample.layout.nobs - sample.p - sum(map(np.trace, degrees)) < 2 * _ENOUGH_DEGREES:
        return free
    is_weak = [
        (own[0, 0] if len(own) == 1 else np.linalg.eigvals(own).real.min())
        < min(_ENOUGH_DEGREES, _NEARLY_ALL * (term.levels - 1))
        for own, term in zip(degrees, sample.layout.terms, strict=True)
    ]
    return [part for part in free if is_weak[part.term]]


def _unshrunk(grams: Array, scores: Array, variance: float) -> tuple[Array, Array]:
    """Return each level's (Z'WZ)^-1, where it has one, and that times its scores."""
    inverses = per_level.shrinkage(grams, np.sqrt(variance) * np.eye(grams.shape[1]))[0]
    return inverses, per_level.times(inverses, scores)


def _lead_between_levels(shard: Shard, variance: float, raw_width: int) -> tuple[Array, ...]:
    """Return a shard's part of R'W P R and R'W P e. R holds the raw columns, P projects on the
    lead's columns, and e holds the residuals."""
    inverses, means = _unshrunk(shard.lead_gram, shard.scores, variance)
    between = lead_sums.weighted_gram(shard, inverses, raw_width)
    return between, lead_sums.transposed_times(shard, means, raw_width)


def _within_gain(solution: PenalizedSolution, effects: PredictedEffects, term: int) -> float:
    """Return how far the sum of squares within a term's levels would fall, if the coefficients were
    fitted to it alone. Over the scale, this is Hausman's statistic. As X'W e is zero for the
    residuals e, it needs only the levels' sums."""
    problem, p = solution.system.problem, solution.p
    layout = problem.layout
    variance = _UNSHRUNK * layout.terms[term].levels / problem.weight
    if term == 0:
        between, slope = effects.shards.sum(_lead_between_levels, variance, layout.raw_width)
    else:
        sums, scores = (
            layout.split(each)[term - 1] for each in (problem.raw_block_sums, effects.block_scores)
        )
        inverses, means = _unshrunk(problem.block_grams[term - 1], scores, variance)
        between = per_level.weighted_gram(sums, inverses)
        slope = per_level.flat(sums).T @ per_level.flat(means)
    basis = problem.basis[:, :p]
    within, slope = (
        (1 + _RIDGE) * problem.gram[:p, :p] - basis.T @ between @ basis,
        slope[:, 0] @ basis,
    )
    return float(slope @ np.linalg.solve(within, slope))


def rough_job(job: FitJob) -> FitJob:
    """Return the job for a descent that only has to show where it leads. Small data are searched
    exactly, so that both solvers reach the same maximum. The job has a new solver, which leaves the
    fit's own as it was."""
    solver = job.sample.choice.for_side_search(job.solver, is_small(job.sample))
    return replace(job, solver=solver, tol=_ROUGH_TOL, maxiter=_ROUGH_STEPS)


class _Returned(Exception):
    """A descent has come to a minimum that is already known."""


def _is_at(theta: Array, minimum: SearchEnd, space: VarianceSpace) -> bool:
    """Say whether theta is so near a minimum that a descent from it would end there."""
    gap, information = theta - minimum.theta, minimum.information
    if any(abs(gap[own + 1]) > _NEAR_SHARE for own in space.autoregressions):
        return False  # A weak term's correlation has so little information that all seem near.
    if gap @ information @ gap < 2 * _NEAR_ERRORS**2:
        return True
    return bool((np.abs(gap) < _NEAR_SHARE * step_units(space, minimum.theta, information)).all())


def newton_descent(
    evaluate: Evaluate, space: VarianceSpace, job: FitJob, start: Array, is_known: IsKnown
) -> SearchEnd | None:
    """Return where ``minimize`` ends, or None if it breaks down or comes to a known minimum."""
    visited: list[Array] = []

    def watched(theta: Array, change: float) -> DeviancePoint:
        if is_known(theta):
            raise _Returned
        point = evaluate(theta, change)
        visited.append(point.theta)
        return point

    try:
        found = minimize(watched, space, start, job)
    except (_Returned, np.linalg.LinAlgError):  # A wild start must not spoil a sound fit.
        return None
    except DataError as error:  # The variances grew too large to compute with.
        return SearchEnd(visited[-1], np.zeros((0, 0)), [], str(error)) if visited else None
    return replace(found, theta=visited[-1])


def lower_minimum(
    descend: Callable[[Array, IsKnown], SearchEnd | None],
    deviance: Callable[[Array], float],
    space: VarianceSpace,
    found: SearchEnd,
    starts: list[Array],
) -> Array | None:
    """Return roughly the theta of the lowest minimum that ``starts`` lead to, or None if that is
    the one ``found``. ``deviance`` is called only if there are several minima, so it may be costly.
    It gives NaN where it cannot be computed."""
    known = [found]

    def is_known(theta: Array) -> bool:
        return any(_is_at(theta, minimum, space) for minimum in known if not minimum.failure)

    with np.errstate(all="ignore"):
        for start in starts:
            if (end := descend(start, is_known)) is not None:
                known.append(end)
        if len(known) == 1:
            return None
        deviances = np.array([deviance(minimum.theta) for minimum in known])
    gains = np.nan_to_num(deviances[0] - deviances)
    return known[int(gains.argmax())].theta if gains.max() > _LEAST_GAIN else None
