"""What every estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from crossmix.estimators.extended.parts import DispersionEstimate, Traits
from crossmix.estimators.series.parts import SeriesEstimate
from crossmix.families.family import GeneralizedFamily
from crossmix.runtime.arrays import Array
from crossmix.solvers.solution import PenalizedSolution, PredictedEffects


@dataclass(frozen=True)
class HistoryLine:
    """One iteration's line in the history of a fit."""

    entries: Array  # The covariances' entries, then the scale.
    change: float  # The relative size of the step from here.
    sweeps: int  # The solver's count so far.
    rest: Array = field(default_factory=lambda: np.empty(0))  # Theta beyond the variances.


@dataclass(frozen=True)
class PlainFit:
    """The fit of the model without its random effects."""

    coefficients: Array  # (p,)
    covariance: Array  # (p, p) as that model states it
    separation: Array | None = None  # (p,) a direction along which the likelihood rises for ever
    family: GeneralizedFamily | None = (
        None  # With the own parameters that the coefficients are for.
    )
    # (p, own values): takes those parameters' total score to its part in the coefficients' error.
    own_bread: Array | None = None


@dataclass(frozen=True)
class JointErrors:
    """How a generalized fit's estimates move together, with one standard error along each
    independent direction of the variances and the family's own parameters. A linear model's
    coefficients do not move with them."""

    coefficients: Array  # (directions, p)
    covariances: list[Array]  # For each term, (directions, width, width)
    own: Array  # (directions, the family's ``own_values``)

    @property
    def added_covariance(self) -> Array:
        """The part of the coefficients' covariance that comes from estimating the variances."""
        return self.coefficients.T @ self.coefficients


@dataclass(frozen=True)
class Estimate:
    """An estimator's result, in the coordinates of the basis and of the layout's terms."""

    method: str
    coefficients: Array  # (p,)
    covariance: Array  # (p, p)
    covariances: list[Array]  # For each term, (width, width)
    scale: float
    solution: PenalizedSolution  # It solves the last least squares problem.
    effects: PredictedEffects
    entry_covariance: Array | None = None  # (entries + 1, entries + 1)
    # Adding the solution's log det gives the deviance. A function stands for a costly value.
    deviance_less_logdet: float | Callable[[], float] | None = None
    failure: str | None = None  # Why it did not converge.
    history: list[HistoryLine] = field(default_factory=list)
    plain: PlainFit | None = None  # For generalized models, which start from it.
    unidentified: bool = False  # Whether the data cannot tell some variances apart.
    residual_of: Array | None = None  # (p,) the shifted coefficients whose residuals gave moments
    theta: Array = field(default_factory=lambda: np.empty(0))  # The free parameters, of REML or ML.
    noise: float = 0.0  # The variances' largest Monte Carlo error, in standard errors.
    shortfalls: dict[int, float] = field(default_factory=dict)  # See ``propagation.skew``.
    llf_shortfall: float = 0.0  # Roughly how far EP's log likelihood lies below the true one.
    joint_errors: JointErrors | None = None  # Where the true curvature was measured.
    family: GeneralizedFamily | None = None  # With the estimates of its own parameters.
    free_own: int = 0  # How many numbers were estimated for those, or for the parts below.
    is_flat: bool = False  # Whether the likelihood is flat along some of them.
    dispersion: DispersionEstimate | None = None
    traits: list[Traits] = field(default_factory=list)  # For each low-rank interaction.
    series: SeriesEstimate | None = None
    lacks_noise: bool = False  # Whether the residual variance is at its least, beside ``ar1``.

    @property
    def with_series_variance(self) -> list[Array]:
        """The terms' covariances, followed by any series' variance as a matrix."""
        return self.covariances + [np.array([[s.variance]]) for s in filter(None, [self.series])]

    def deviance(self, logdet: float) -> float:
        """Return minus twice the log likelihood, given the solution's log determinant."""
        rest = self.deviance_less_logdet
        assert rest is not None
        return logdet + (rest() if callable(rest) else rest)

    @property
    def separation(self) -> Array | None:
        """The direction along which the plain fit's likelihood rises for ever, if there is one."""
        return None if self.plain is None else self.plain.separation
