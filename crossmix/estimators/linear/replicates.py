"""A quick search for the variances, for a response that was drawn from a large linear fit.

The traces cost most of an iteration, and do not depend on the response. A replicate's variances lie
close to the fit's, where the traces' inverses are almost linear in them: in a balanced design with
one factor, exactly so. So the traces are measured once around the fit, and the fit's information
steers every search. A replicate then needs about two solves.
"""

from dataclasses import dataclass

import numpy as np

from crossmix.estimators.estimate import HistoryLine
from crossmix.estimators.linear.deviance import GaussianDeviance
from crossmix.estimators.variances.newton import SearchEnd, refine_if_noisy
from crossmix.estimators.variances.scoring import DevianceDerivatives
from crossmix.runtime.arrays import Array, matrix_root, positive_inverse
from crossmix.solvers.interface import Traces
from crossmix.solvers.solution import PenalizedSolution

_TOL = 3e-4  # The tolerance of the solves.
_MOVE = 0.05  # The relative change in a covariance over which the traces are differenced.
_REACH = 1.5  # They are trusted while no variance is this many times the fit's, or as far below.
# A step that gains less deviance than this, which is a quarter of a standard error, is the last.
# What it leaves is below the probes' noise.
_LAST_GAIN = 0.125
_MOST_STEPS = 5


@dataclass(frozen=True)
class Surroundings:
    """The traces near one fit's variances, and its information. *Relative* entries are those of the
    covariances over the scale."""

    theta: Array
    information: Array
    whiteners: list[Array]  # For each term, the inverse of a root of its relative covariance.
    relative: Array  # (entries,)
    inverses: list[Array]  # For each term, the inverse of its traces.
    slopes: list[Array]  # For each term, (entries, width, width): the derivatives of that.

    @classmethod
    def of(cls, objective: GaussianDeviance, theta: Array) -> "Surroundings":
        """Measure them at theta, where no covariance may be singular."""
        job, entries = objective.job, objective.space.entries
        solution = objective.solve(theta, _TOL)
        covariances, point = solution.system.covariances, objective.point(theta, solution)
        refine_if_noisy(job, point.gradients, information := point.information())

        def inverses(found: PenalizedSolution) -> list[Array]:
            traces = GaussianDeviance(job, objective.restricted).traces(found)
            return list(map(np.linalg.inv, traces.mean))

        roots, here, changes = list(map(matrix_root, covariances)), inverses(solution), []
        for k, own in enumerate(entries.directions):
            move = _MOVE * np.linalg.eigvalsh(covariances[k])[0]
            for each in own:
                moved = [*covariances[:k], covariances[k] + move * each, *covariances[k + 1 :]]
                there = inverses(PenalizedSolution(job.sample.linear, moved, job.solver, _TOL))
                changes.append([(a - b) / move for a, b in zip(there, here, strict=True)])
        slopes = list(map(np.array, zip(*changes, strict=True)))
        whiteners, relative = list(map(np.linalg.inv, roots)), entries.pack(covariances, 1.0)[:-1]
        return cls(theta, information, whiteners, relative, here, slopes)

    def _is_near(self, covariances: list[Array], scale: float) -> bool:
        parts = zip(self.whiteners, covariances, strict=True)
        ratios = (
            np.hstack([np.linalg.eigvalsh(root @ each @ root.T) for root, each in parts]) / scale
        )
        return bool(ratios.min() > 1 / _REACH and ratios.max() < _REACH)

    def _traces(self, relative: Array) -> Traces:
        parts = zip(self.inverses, self.slopes, strict=True)
        moved = (each + np.tensordot(relative - self.relative, slopes, 1) for each, slopes in parts)
        return Traces([np.linalg.inv(each)[None] for each in moved])

    def search(self, objective: GaussianDeviance) -> tuple[SearchEnd, PenalizedSolution] | None:
        """Return the maximum for another response, with the solution one short step before it.
        Return None if it lies too far away."""
        space, theta, inverse = objective.space, self.theta, positive_inverse(self.information)
        history = []
        for _ in range(_MOST_STEPS):
            solution = objective.solve(theta, _TOL)
            theta = objective.profiled(theta, solution)
            traces = self._traces(space.entries.pack(solution.system.covariances, 1.0)[:-1])
            sizes = {"scale": space.unpack(theta)[1], "count": objective.count}
            found = DevianceDerivatives(space, theta, solution, solution.effects, traces, **sizes)
            step = -inverse @ found.gradients[0]
            change = float(np.abs(step / space.units(theta, self.information)).max())
            history.append(
                HistoryLine(space.entries_at(theta), change, objective.job.solver.state.sweeps)
            )
            theta = theta + step
            if not self._is_near(*space.unpack(theta)):
                return None
            if step @ self.information @ step < _LAST_GAIN:
                return SearchEnd(theta, self.information, history, None), solution
        return None
