"""The variance parameters of a model with a series, and where their search starts.

The series counts as one more term, after the others. Its two columns stand for two times, so its
parameters are a variance and a correlation, and the usual bounds and searches apply.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from crossmix.design.rows import Term, TermLayout
from crossmix.design.structures.autoregressive import LEAST_POSITIVE, Autoregressive
from crossmix.estimators.job import FitJob
from crossmix.estimators.linear.deviance import LEAST_SCALE
from crossmix.estimators.moments.estimator import starting_values
from crossmix.estimators.series.fitting import solved
from crossmix.estimators.variances.parameters import HeldVariances, VarianceSpace
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import TINY, Array
from crossmix.runtime.memory import require_memory
from crossmix.shards.executor import Shards
from crossmix.shards.sums import LeastSquaresProblem
from crossmix.solvers.series.cells import Process, with_cells

# The start tries these correlations for two cells that are a typical gap apart, with as much
# variance in the series as in the noise. Then it tries the second share for the best of them.
_CORRELATIONS, _SHARES = (0.3, 0.7, 0.95, -0.5), (0.5, 0.9)
# A generalized model tries this share too. Its series is often small beside the rows' own noise,
# and too large a one looks best with a correlation near one.
_WEAK_SHARE = 0.1
# If the nearest times are correlated by more than the first number, the search is for the
# correlation at a longer lag, where it starts as the second. Near one, steps would be too coarse.
_TOO_NEAR, _MODERATE = 0.9, 0.7
_COPIES = 6  # Memory must hold the dense sums this many times.
_LINK_RANGE = 0.05, 2.0  # A generalized model's series starts with a variance between these.


class _NeverNegative(Autoregressive):
    half_range = 0.5


def with_series_term(layout: TermLayout, is_signed: bool = True) -> TermLayout:
    """Return the layout with a last term that stands for its series, if it has one."""
    if layout.series is None:
        return layout
    pair = (Autoregressive if is_signed else _NeverNegative)((0, 1), (0.0, 1.0))
    term = Term(layout.lead.name, layout.nobs, (pair,), np.eye(2), False)
    return replace(layout, terms=(*layout.terms, term), series=None)


class SeriesSpace(VarianceSpace):
    """The parameters of a model with a series. The search starts at the process ``first``, whose
    variance is not relative, and ``floor`` is added to a free scale.

    Attributes
    ----------
    of_process : (parameters, 2), the derivatives of the series' variance and correlation.
    """

    def __init__(self, job: FitJob, scale: float | None, first: Process, floor: float) -> None:
        layout, held = job.sample.layout, job.held.series
        assert layout.series is not None
        self._is_signed = first.unit == 1 and layout.series.is_regular
        self._first, self.floor, self.is_held = first, floor * (scale is None), held is not None
        pair = np.full((2, 2), np.nan) if held is None else held[0] * held[1] ** (1 - np.eye(2))
        given = HeldVariances([*job.held.covariances, pair], scale)
        super().__init__(with_series_term(layout, self._is_signed), given)
        last = len(self) - (scale is None)
        self._own, self._half = slice(last - 2 * (held is None), last), 0.5 + self._is_signed / 2
        self.of_process = np.zeros((len(self), 2))
        self.of_process[self._own] = np.diag([1.0, self._half])[: 2 * (held is None)]

    def start(self, covariances: list[Array], scale: float) -> Array:
        theta = super().start([*covariances, np.eye(2)], scale)
        if not self.is_held:
            theta[self._own] = self._first.variance, 1 - (1 - self._first.correlation) / self._half
        return theta

    def scale(self, theta: Array) -> float:
        """Return the scale at theta."""
        return self.held_scale or max(float(theta[-1]), 0.0) + self.floor

    def relative(self, theta: Array) -> tuple[list[Array], Process]:
        """Return the terms' covariances and the series' process, relative to the scale."""
        scale, process = self.scale(theta), self._first
        if not self.is_held:
            variance, place = theta[self._own]
            least = -1.0 if self._is_signed else LEAST_POSITIVE
            correlation = float(np.clip(1 - self._half * (1 - place), least, 1.0))
            process = Process(max(variance, 0.0), correlation, process.unit)
        covariances = [each / scale for each in self.unpack(theta)[0][:-1]]
        return covariances, process._replace(variance=process.variance / scale)


def _processes(gap: float, is_regular: bool) -> list[Process]:
    """Return the correlations to try, for this typical gap between cells."""
    found = []
    for each in _CORRELATIONS:
        nearest = abs(each) ** (1 / gap)
        if nearest <= _TOO_NEAR and (each > 0 or is_regular):
            found.append(Process(0.0, float(np.sign(each) * nearest)))
        elif each > 0:
            found.append(Process(0.0, _MODERATE, float(np.log(_MODERATE) / np.log(nearest))))
    return found


def series_start(
    job: FitJob, problem: LeastSquaresProblem, is_linear: bool
) -> tuple[Shards, SeriesSpace, list[Array], float]:
    """Return the problem's shards with their cells, the space, and rough covariances and a scale
    for the problem. The series starts as the likeliest of a few processes."""
    sample, layout = job.sample, job.sample.layout
    assert layout.series is not None
    size = layout.block_size + layout.raw_width
    require_memory(
        8.0 * _COPIES * size * (size + layout.lead.levels * layout.lead.width),
        f"With a long ar1(), the sums of {size:,} columns for every level of {layout.lead.name!r}",
        "Coarsen another factor, or round the times to under twenty.",
    )
    shards, (gaps, logs) = problem.shards.derive(with_cells, layout.series)
    if not gaps and job.held.series is None:
        raise DataError(
            f"No level of {layout.lead.name!r} was seen at two times, so ar1() has no correlation "
            f"to estimate. Write (1|{layout.lead.name})."
        )
    covariances, noise = starting_values(problem, sample.crossing)
    weight = problem.weight / layout.nobs
    if not layout.lead.structures:
        noise, covariances[0] = noise + weight * covariances[0].item(), np.zeros((1, 1))

    def deviance(trial: tuple[Process, float]) -> float:
        process, share = trial[0]._replace(variance=trial[1] / (1 - trial[1]) / weight), trial[1]
        relative = [each / ((1 - share) * noise) for each in covariances]
        found = solved(sample, shards, relative, process)
        logdet = found.own_logdet + found.rest.logdet()[0]
        return logdet + layout.nobs * float(np.log(max(found.rest.rss, TINY)))

    if job.held.series is not None:
        first, share = Process(*job.held.series), _SHARES[0]
    else:
        processes = _processes(float(np.exp(logs / gaps)), layout.series.is_regular)
        shares = _SHARES[:1] if is_linear else (_SHARES[0], _WEAK_SHARE)
        tried = {trial: deviance(trial) for trial in product(processes, shares)}
        if is_linear:
            trial = min(tried, key=tried.__getitem__)[0], _SHARES[1]
            tried[trial] = deviance(trial)
        first, share = min(tried, key=tried.__getitem__)
        variance = share * noise / weight
        variance = variance if is_linear else float(np.clip(np.log1p(variance), *_LINK_RANGE))
        first = first._replace(variance=variance)
    scale = (1 - share) * noise
    space = SeriesSpace(job, job.held.scale if is_linear else 1.0, first, LEAST_SCALE * scale)
    return shards, space, covariances, scale
