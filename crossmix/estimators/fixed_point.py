"""The loop that Schall's algorithm and expectation propagation share.

Each iteration solves the working problem, steps the variances as for a linear model, and makes
new weights and a new working response. The two differ in the traces and in that last part.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from crossmix.estimators.boundary import constrained_step
from crossmix.estimators.moments import starting_values
from crossmix.estimators.newton import out_of_steps, too_noisy
from crossmix.estimators.scoring import Score, uncertainty
from crossmix.estimators.task import FINAL_TOL, ITERATION_TOL, Estimate, Held, PlainFit, Step, Task
from crossmix.estimators.variances import Space
from crossmix.runtime.arrays import Array
from crossmix.runtime.progress import announce
from crossmix.shards.structure import Structure
from crossmix.shards.sums import Problem
from crossmix.solvers.interface import Traces
from crossmix.solvers.solution import Solution

STEPS_WHEN_SEPARATED = 10
LARGEST_VARIANCE = 1e3
_LARGEST_STEP = 3.0  # Relative.
_ERRORS_PER_UNIT = 30  # A relative change of 1e-4 counts as 0.003 standard errors of beta.


class Method(Protocol):
    name: str
    problem: Problem

    def traces(self, solution: Solution) -> Traces: ...

    def dispersion(self, solution: Solution) -> float: ...

    def reweigh(self, solution: Solution) -> float:
        """Replace the problem, and say how far the linear predictor moved."""

    def deviance_less_logdet(self, solution: Solution) -> float | None: ...


def link_scale_start(problem: Problem, structure: Structure) -> list[Array]:
    """Working residuals are ratios, whose variance is about exp(variance) - 1."""
    return [
        np.diag(np.clip(np.log1p(np.diag(each)), 0.01, 2.0))
        for each in starting_values(problem, structure)[0]
    ]


def runaway(space: Space, covariances: list[Array]) -> str | None:
    for block in space.blocks:
        if block.is_free and np.trace(covariances[block.term]) > LARGEST_VARIANCE:
            name = space.entries.layout.terms[block.term].name
            return (
                f"the variance of {name!r} grows without limit, because its levels separate the "
                "response. Remove the term, or hold its variance with vcomp="
            )
    return None


def iterate(task: Task, method: Method, plain: PlainFit) -> Estimate:
    sample, solver = task.sample, task.solver
    space = Space(sample.layout, Held(task.held.covariances, 1.0))
    theta, scale = (
        space.start(link_scale_start(method.problem, sample.structure), 1.0),
        task.held.scale or 1.0,
    )
    maxiter = task.maxiter if plain.separation is None else min(task.maxiter, STEPS_WHEN_SEPARATED)
    coefficients, change, moved, failure = plain.coefficients, np.inf, np.inf, None
    history: list[Step] = []
    information = np.zeros((0, 0))
    for iteration in range(1, maxiter + 1):
        covariances = space.unpack(theta)[0]
        tol = float(np.clip(change / 100, min(ITERATION_TOL, task.tol / 10), 1e-3))
        solution = Solution(method.problem, [each / scale for each in covariances], solver, tol)
        step, units, refined = np.zeros(0), np.ones(0), False
        if len(space):
            score = Score(space, solution, solution.effects, method.traces(solution), scale, 0.0)
            if change > 0.01:
                information = score.information()
            units = space.units(theta, information)
            step = constrained_step(space, theta, score.gradients.mean(axis=0), information)
            refined = (
                change < 0.1 and too_noisy(score.gradients, information, units) and solver.refine()
            )
        new_scale = task.held.scale or method.dispersion(solution)
        shift = solution.coefficients - coefficients
        errors = np.sqrt(abs(shift @ solution.gram[:-1, :-1] @ shift) / scale)
        largest = float(np.abs(step / units).max(initial=0.0))
        change = max(largest, abs(new_scale / scale - 1), errors / _ERRORS_PER_UNIT, moved / 10)
        history.append(Step(space.entries.pack(covariances, scale), change, solver.sweeps))
        announce(f"iteration {iteration}, change {change:.0e}")
        coefficients = solution.coefficients
        if (change <= task.tol and not refined) or (failure := runaway(space, covariances)):
            break
        theta, scale = theta + step / max(1.0, largest / _LARGEST_STEP), new_scale
        moved = method.reweigh(solution)
    else:
        failure = out_of_steps(replace(task, maxiter=maxiter), change)
    covariances = space.unpack(theta)[0]
    solution = Solution(method.problem, [each / scale for each in covariances], solver, FINAL_TOL)
    entry_covariance, unidentified = uncertainty(space, information)
    return Estimate(
        method.name,
        solution.coefficients,
        scale * solution.covariance,
        covariances,
        scale,
        solution,
        solution.effects,
        entry_covariance,
        method.deviance_less_logdet(solution),
        failure,
        history,
        plain,
        unidentified,
    )
