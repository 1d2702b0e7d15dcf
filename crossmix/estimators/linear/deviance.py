"""The linear model's deviance as a function of the variances, with either solver."""

import numpy as np

from crossmix.estimators.job import FitJob
from crossmix.estimators.variances.newton import DeviancePoint
from crossmix.estimators.variances.scoring import DevianceDerivatives
from crossmix.exceptions import DataError
from crossmix.runtime.arrays import LANES, Array
from crossmix.solvers.interface import Traces
from crossmix.solvers.solution import PenalizedSolution

# Probes are solved this much more loosely, since a trace's error is the square of its solve's.
_PROBE_LOOSENESS = 100
_LOOSEST_PROBE_TOL = 0.02  # No solve for the probes is looser than this.
# If less than this share of the sum of squares is left, the fit counts as exact.
_EXACT_FIT = 1e-10
# Where ``ar1`` takes all the noise, the scale is this share of its start. Sums lose as many digits.
LEAST_SCALE = 1e-5
_FIXED_NOISE = 0.2  # The share of the allowed noise that a sampled fixed trace may have.
_ALLOWED_DRIFT = 0.04  # Fixed traces are reused until they may be out by this share of the noise.


def require_residual(job: FitJob, rss: float) -> None:
    """Raise a ``DataError`` if this penalized sum of squares leaves a free scale nothing."""
    if job.held.scale is None and not rss > _EXACT_FIT * job.sample.linear.gram[-1, -1]:
        raise DataError(
            "The random effects fit the response exactly, or to ten digits of its variance, so "
            "no residual variance can be estimated. Check whether the response is constant "
            "within groups, or rows are duplicated."
        )


class GaussianDeviance:
    """The deviance as a function of theta, the free variance parameters.

    With scale * V the responses' covariance, r the residuals and ``count`` equal to N, it is

        count log(2 pi scale) + r'V^-1 r / scale + log det V.

    If ``restricted`` (REML), ``count`` is N - p and log det X'V^-1 X is added. A call returns the
    derivatives at the profiled theta. Evaluating changes the solver's state, and ``_known``.
    """

    def __init__(self, job: FitJob, restricted: bool) -> None:
        self.job, self.restricted = job, restricted
        self.space = job.space
        self.count = job.sample.layout.nobs - restricted * job.sample.p
        self.tol = job.solve_tol(0.0)
        self._known: tuple[Array, list[Array]] | None = None  # See ``_restricted``.

    def solve(self, theta: Array, tol: float) -> PenalizedSolution:
        """Return the solution at theta. Raise a ``DataError`` if it leaves a free scale nothing."""
        covariances, scale = self.space.unpack(theta)
        problem = self.job.sample.linear
        solution = PenalizedSolution(
            problem, [each / scale for each in covariances], self.job.solver, tol
        )
        require_residual(self.job, solution.rss)
        return solution

    def profiled(self, theta: Array, solution: PenalizedSolution) -> Array:
        """Return the multiple of theta with the least deviance, which needs no new solve. If a
        multiple of theta would not scale all variances together, return theta itself."""
        return (
            theta * (solution.rss / self.count / theta[-1]) if self.space.is_proportional else theta
        )

    def deviance_less_logdet(self, solution: PenalizedSolution, scale: float) -> float:
        """Return the deviance, without the term ``solution.logdet()``, which may be costly."""
        sample = self.job.sample
        value = self.count * np.log(2 * np.pi * scale) + solution.rss / scale - sample.log_weights
        return float(value + self.restricted * (solution.logdet_information + sample.basis.logdet))

    def _restricted(self, solution: PenalizedSolution, traces: Traces) -> Traces:
        """Return REML's traces: ML's, less the *fixed traces* that estimating beta takes away.

        They are small beside the traces, and cost a pass over the rows for every eight of X's
        columns. So under backfitting they are stored in ``_known``, with the traces at the time,
        and are only rescaled until that could move a variance by a share of the allowed noise.
        """
        sizes, fixed = np.concatenate([np.diag(each) for each in traces.mean]), None
        if self._known is not None and traces.are_sampled:
            before, known = self._known
            drift = np.abs(sizes / before - 1).max()
            terms = zip(known, traces.mean, self.job.sample.layout.terms, strict=True)
            # What each term's whole fixed trace does to its variances, in standard errors.
            pulls = [(np.diag(a) / np.diag(b)).max() * np.sqrt(t.levels / 2) for a, b, t in terms]
            pull = max(pulls) if solution.is_update else pulls[0]  # The others then cost nothing.
            if drift * pull < _ALLOWED_DRIFT * self.job.noise:
                edges = np.cumsum([len(each) for each in known])[:-1]
                growths = np.split(np.sqrt(sizes / before), edges)
                fixed = [each * np.outer(by, by) for each, by in zip(known, growths, strict=True)]
        if fixed is None:
            fixed = solution.fixed_traces(
                self._sampled_lead(solution) if traces.are_sampled else None
            )
            self._known = (sizes, fixed) if (sizes > 0).all() else None
        elif not solution.is_update:
            fixed = solution.fixed_traces(fixed[0])
        return Traces([whole - part for whole, part in zip(traces.replicates, fixed, strict=True)])

    def _sampled_lead(self, solution: PenalizedSolution) -> Array | None:
        """Return the lead's fixed trace from eight random combinations of X's columns, or None if
        that would save nothing or add to the noise. Its error is about sqrt(p / (8 levels)) of a
        standard error, where a level counts as far as its rows determine it."""
        if solution.p <= LANES:
            return None
        system = solution.system
        determined = np.linalg.eigvals(system.covariances[0] @ system.lead_trace).real.min()
        if solution.p >= LANES * determined * (_FIXED_NOISE * self.job.noise) ** 2:
            return None
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (solution.p, LANES))
        return solution.lead_fixed_trace(solution.whitening @ signs / np.sqrt(LANES))

    def traces(self, solution: PenalizedSolution) -> Traces:
        """Return the traces of this likelihood, which may change the solver's state."""
        tol = min(_PROBE_LOOSENESS * solution.tol, _LOOSEST_PROBE_TOL)
        traces = solution.factorization.traces(tol)
        return self._restricted(solution, traces) if self.restricted else traces

    def point(self, theta: Array, solution: PenalizedSolution) -> DeviancePoint:
        """Return the derivatives at theta, and the deviance too if it costs nothing more."""
        scale, traces = self.space.unpack(theta)[1], self.traces(solution)
        score = DevianceDerivatives(
            self.space, theta, solution, solution.effects, traces, scale=scale, count=self.count
        )
        deviance = None
        if solution.factorization.has_logdet:
            deviance = self.deviance_less_logdet(solution, scale) + solution.logdet()[0]
        return DeviancePoint(theta, score.gradients, score.steady_information, deviance)

    def __call__(self, theta: Array, change: float) -> DeviancePoint:
        solution = self.solve(theta, self.job.solve_tol(change))
        return self.point(self.profiled(theta, solution), solution)

    def deviance(self, theta: Array) -> float:
        """Return the deviance at the profiled theta. Under backfitting this is an estimate, and
        costs more than a gradient."""
        solution = self.solve(theta, self.tol)
        scale = self.space.unpack(self.profiled(theta, solution))[1]
        return self.deviance_less_logdet(solution, scale) + solution.logdet()[0]
