"""Finding the coefficients: by a solve for each column of D = [X y], or by updating the last ones.

With hundreds of columns the first costs far more than all else in an iteration. But X'V^-1 X
changes little from one iteration to the next, so the old one can steer Newton's steps for beta,
each of which solves only for the residuals.

The symbols V, H, L, S and D are defined in ``solvers.system``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crossmix.exceptions import DataError
from crossmix.runtime.arrays import Array, symmetric, triangular_inverse
from crossmix.solvers.interface import Factorization, SolverState

# From this many rows, X's columns get a tolerance of their own, to save sweeps.
_LOOSE_FROM_ROWS = 50_000
_LOOSE_TOLS = 1e-5, 1e-2  # The least and the greatest value of that tolerance.
_LOOSENESS = 100  # Between those, it is this many times the tolerance for the response.
# Coefficients are updated only if there are this many, and the tolerance is no tighter than this.
_UPDATED_FROM, _TIGHTEST_UPDATE = 64, 1e-7
_MOST_UPDATES = 6  # The most Newton steps, after which all columns are solved for after all.
_SLOW_UPDATE = 0.5  # So they are if a step is more than this share of the one before.


class Fitted(NamedTuple):
    """The estimate of beta, with what the residuals y - X beta give."""

    coefficients: Array
    rss: float  # Their penalized sum of squares.
    solution: Array  # (block size, 1): the system's solution v for them
    root: Array  # Triangular, with root root' = (X'V^-1 X)^-1. After an update it is an old one.


@dataclass(frozen=True)
class SolvedColumns:
    """The result of solving for every column of D."""

    smoothed: Array  # S^-1 L'Z_B'H D
    gram: Array  # D'V^-1 D
    fitted: Fitted


def solve_columns(factorization: Factorization, state: SolverState, tol: float) -> SolvedColumns:
    """Solve for all columns, and keep in ``state`` what later updates need."""
    system, p = factorization.system, factorization.system.problem.p
    rhs, totals, last = system.rhs, np.diag(system.gram), state.coefficients
    # Solving for the residual at the last coefficients lets X's columns be solved loosely: their
    # errors then reach the effects only through the change in the coefficients.
    if last is not None:
        combination = np.append(-last, 1.0)
        rhs = np.column_stack([rhs[:, :-1], rhs @ combination])
        totals = np.append(totals[:-1], combination @ system.gram @ combination)
    tols = np.full(p + 1, tol)
    if system.layout.nobs >= _LOOSE_FROM_ROWS:
        tols[:-1] = np.clip(_LOOSENESS * tol, *_LOOSE_TOLS)
    solved = factorization.solve(rhs, tols, "columns", np.abs(totals))
    smoothed, explained = factorization.polish(solved), solved.inner(rhs)
    if last is not None:
        for each in smoothed, explained, explained.T:
            each[:, -1] += each[:, :-1] @ last
    gram = symmetric(system.gram - explained)
    try:
        root = triangular_inverse(np.linalg.cholesky(gram[:-1, :-1])).T
    except np.linalg.LinAlgError:
        raise DataError(
            "The random effects' variances are too large, beside the residual's, for the "
            "coefficients to be computed. Check whether the groups determine the response."
        ) from None
    whitened = root.T @ gram[:-1, -1]
    coefficients, rss = root @ whitened, float(gram[-1, -1] - whitened @ whitened)
    solution = smoothed @ np.append(-coefficients, 1.0)[:, None]
    state.coefficient_root = root
    return SolvedColumns(smoothed, gram, Fitted(coefficients, rss, solution, root))


def update_coefficients(
    factorization: Factorization, state: SolverState, tol: float
) -> Fitted | None:
    """Return the fit that Newton's steps reach from the coefficients in ``state``. Return None if
    solving for all columns is the better way, or the steps shrink too slowly."""
    coefficients, root, before = state.coefficients, state.coefficient_root, np.inf
    if coefficients is None or root is None or len(root) < _UPDATED_FROM or tol < _TIGHTEST_UPDATE:
        return None
    system = factorization.system
    for _ in range(_MOST_UPDATES):
        combination = np.append(-coefficients, 1.0)[:, None]
        products, rhs = system.along(combination)
        total = (combination.T @ products)[0]
        solved = factorization.solve(rhs, tol, "residuals", np.abs(total))
        solution, rss = factorization.polish(solved), (total - solved.inner(rhs)).item()
        whitened = root.T @ (products - system.against(solution))[:-1, 0]
        size = float(np.linalg.norm(whitened))
        if size**2 <= tol**2 * rss:
            return Fitted(coefficients, rss - size**2, solution, root)
        if not size < _SLOW_UPDATE * before:
            break
        coefficients, before = coefficients + root @ whitened, size
    return None
