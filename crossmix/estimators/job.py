"""What every estimator is given: the rows, a solver, any held variances, and when to stop."""

from dataclasses import dataclass
from typing import Any

from crossmix.estimators.sample import EstimationSample
from crossmix.estimators.variances.parameters import HeldVariances, VarianceSpace
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property
from crossmix.solvers.interface import Solver

PROMISED_NOISE = 0.05  # The most Monte Carlo error in a variance, in standard errors, by default.
FINAL_TOL = 1e-9  # The tolerance of the last solve, which gives the numbers that are reported.
_CHANGE_PER_TOL = 1000  # A solve on the way is this much more accurate than the variances' change.
_TIGHT_TOL = 1e-5  # However small the change, a solve on the way is no tighter than this,
_TOL_MARGIN = 10  # or than the job's tolerance over this, if that is less.
_LOOSEST_TOL = 3e-4  # No solve is looser than this, however large the change.


@dataclass(frozen=True)
class WarmStart:
    """The estimates of a like fit, from which a search may start."""

    coefficients: Array
    covariances: list[Array]
    scale: float
    family: GeneralizedFamily | None  # With the estimates of its own parameters.
    surroundings: Any = None  # For a response that was drawn from it: see ``linear.replicates``.


@dataclass(frozen=True)
class FitJob:
    """What an estimator is given. It stops once the relative change in the estimates is at most
    ``tol``, or after ``maxiter`` iterations. ``noise`` is the most Monte Carlo error that it aims
    at, in standard errors. Fitting changes the solver's state."""

    sample: EstimationSample
    solver: Solver
    held: HeldVariances
    tol: float
    maxiter: int
    noise: float = PROMISED_NOISE
    start: WarmStart | None = None
    seed: int = 0  # For any random numbers besides the solver's.

    @cached_property
    def space(self) -> VarianceSpace:
        """The variance parameters that are free."""
        return VarianceSpace(self.sample.layout, self.held)

    def solve_tol(self, change: float) -> float:
        """Return the tolerance for a solve while the variances still make this relative change."""
        return min(
            max(change / _CHANGE_PER_TOL, min(_TIGHT_TOL, self.tol / _TOL_MARGIN)), _LOOSEST_TOL
        )
