"""A finished fit as plain data. A saved file holds these classes, and nothing that grows with the
rows."""

from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
import pandas as pd

from crossmix.design.design import Design
from crossmix.design.evaluation.values import OFFSET
from crossmix.design.groups import Group
from crossmix.estimators.basis import OrthonormalBasis
from crossmix.estimators.estimate import JointErrors
from crossmix.estimators.extended.parts import DispersionEstimate, Traits
from crossmix.estimators.series.parts import SeriesEstimate
from crossmix.families.family import Family
from crossmix.formula.parser import RandomTerm, plain_name
from crossmix.inference.degrees.satterthwaite import CovarianceChanges
from crossmix.inference.loadings import Loadings
from crossmix.runtime.arrays import Array
from crossmix.runtime.caching import cached_property

RESIDUAL = "Residual"  # The scale's label among the variances.
# A correlation matrix with an eigenvalue below this counts as being on the boundary.
_SINGULAR_BELOW = 1e-7


def _as_terms(group: Group) -> list[RandomTerm]:
    """Return the written terms of a group from arrays, each of whose columns is a term."""
    columns = [each.term for each in group.coding.subterms]
    return [
        RandomTerm(tuple(columns[k] for k in block), group.grouping, structure=each.keyword)
        for each in group.structures
        for block in ([each.columns] if each.keyword else each.blocks)
    ]


@dataclass(frozen=True)
class FitRecord:
    """The estimates of a finished fit, with the design that is needed to use them.

    Coefficients are in the basis's coordinates. Lists of covariances and effects are in the
    coordinates and the order of the layout's terms, with the lead first.
    """

    design: Design
    link: str
    method: str
    solver: str
    from_arrays: bool  # Whether the model was made from arrays, and not from a formula.
    basis: OrthonormalBasis
    coefficients: Array  # (p,)
    covariance: Array  # (p, p), of the coefficients
    clusters: list[str]  # The factors that the covariance is clustered by, if any.
    covariance_changes: (
        CovarianceChanges | None
    )  # For the degrees of freedom, if any were asked for.
    covariances: list[Array]  # For each term, (width, width)
    scale: float
    effects: list[Array]  # For each term, (levels, width)
    held: list[str]  # The labels of the variances that were given.
    free_variances: int  # The length of theta, with the family's own free parameters.
    converged: bool
    notes: list[str]  # For the summary. They include the fit's warnings.
    history: Array  # (iterations, variances + 3): the variances, scale, change and sweeps
    joint_errors: JointErrors | None  # Formats 1 and 2 lack these two, and have None and zero.
    llf_shortfall: float  # Roughly how far EP's log likelihood lies below the true one.
    dispersion: DispersionEstimate | None  # Formats before 6 lack these three.
    traits: list[Traits]  # For each low-rank interaction.
    series: SeriesEstimate | None

    @property
    def family(self) -> Family:
        return cast(Family, self.design.response.family)

    @property
    def ddf(self) -> str | None:
        """The kind of degrees of freedom, as ``fit`` names it."""
        if self.covariance_changes is None:
            return None
        return "satterthwaite" if self.covariance_changes.unadjusted is None else "kenward-roger"

    @property
    def unadjusted_covariance(self) -> Array:
        """The coefficients' covariance, without any adjustment of Kenward and Roger's."""
        changes = self.covariance_changes
        return (
            self.covariance if changes is None or changes.unadjusted is None else changes.unadjusted
        )

    @property
    def estimates_scale(self) -> bool:
        """Whether the scale is a parameter of the fit: a residual variance, or a dispersion."""
        return self.family.has_residual_variance or self.method == "schall"

    @property
    def hides_intercept(self) -> bool:
        """Whether the first coefficient is an intercept that the user sees only in the
        thresholds."""
        subterms = self.design.fixed.subterms
        return self.family.is_ordered and bool(subterms) and not subterms[0].variables

    @property
    def to_user(self) -> Array:
        """The matrix that takes the coefficients to those that are shown, which have ``names``."""
        return self.basis.to_user[int(self.hides_intercept) :]

    @cached_property
    def all_names(self) -> list[str]:
        """The names of all the fixed part's columns, aliased ones included."""
        return [plain_name(name) if self.from_arrays else name for name in self.design.fixed.names]

    @cached_property
    def names(self) -> list[str]:
        """The coefficients' names, without those of the aliased columns."""
        return [self.all_names[k] for k in self.basis.kept[int(self.hides_intercept) :]]

    @property
    def dropped_names(self) -> list[str]:
        """The names of the columns that were dropped as aliased."""
        return [str(name) for name in np.delete(self.all_names, self.basis.kept)]

    @property
    def family_name(self) -> str:
        """The family in words, with all that the model's arguments said of it."""
        power = self.family.parameters.get("var_power")
        name = "inflated " * (self.design.inflation is not None) + self.family.name
        return f"{name} ({self.link}{f', power {power:g}' if power else ''})"

    @property
    def response_name(self) -> str:
        return plain_name(self.design.response.code)

    @property
    def written_formula(self) -> str:
        """The formula, in a form that can be read again even if the model was made from arrays."""
        design = self.design
        if not self.from_arrays:
            return design.formula
        offsets = [
            f"offset({code})" for role, code in design.variables.expressions if role == OFFSET
        ]
        random = [term.text for group in design.groups.values() for term in _as_terms(group)]
        terms = ["0", *design.fixed.predictors, *offsets, *random]
        return f"{design.response.code} ~ {' + '.join(terms)}"

    @property
    def labels(self) -> list[str]:
        """The variances' labels, group by group, without the scale's."""
        return [label for group in self.design.groups.values() for label in group.shown_labels]

    def by_group(self, parts: list[Array]) -> dict[str, Array]:
        """Turn a list in the order of the layout's terms into a dict by the groups' names."""
        return {name: parts[self.design.position(name)] for name in self.design.groups}

    def by_shown_group(self, parts: list[Array]) -> dict[str, Array]:
        """Do as ``by_group`` does, for only the groups that have effects to show."""
        groups = self.design.groups
        return {
            name: own for name, own in self.by_group(parts).items() if groups[name].shown_labels
        }

    @property
    def lacks_rank(self) -> bool:
        """Whether a term's covariance lacks full rank, as a variance of zero does."""
        if self.series and (
            not self.series.variance or 1 - abs(self.series.correlation) < _SINGULAR_BELOW
        ):
            return True
        for term, covariance in zip(self.design.layout.terms, self.covariances, strict=True):
            if not term.structures:
                continue
            sizes = np.sqrt(np.abs(np.diag(covariance)))
            if not sizes.all() or (
                term.width > 1
                and np.linalg.eigvalsh(covariance / sizes / sizes[:, None])[0] < _SINGULAR_BELOW
            ):
                return True
        return False

    def frame(self, group: str, values: Array) -> pd.DataFrame:
        """Label a (levels, width) array with a group's levels and columns."""
        return pd.DataFrame(values, self.levels(group), self.design.groups[group].shown_columns)

    def levels(self, group: str) -> pd.Index:
        """Return a group's levels, as a new index with its name."""
        own = self.design.groups[group].levels
        return own.copy() if own.nlevels > 1 else own.rename(group)


@dataclass(frozen=True)
class NaiveFit:
    """The fit without random effects, in the basis's coordinates."""

    coefficients: Array
    stated: Array  # Its covariance, as it states it.
    true: Array  # Its covariance under the mixed model.
    clustered: Array  # Its cluster-robust covariance.
    mixed: Array  # The mixed model's own covariance.
    # Whether each of the user's coefficients rests on too few clusters for ``clustered`` to be
    # trusted. Files of format 1 lack it.
    few_clusters: Array | None


@dataclass(frozen=True)
class VarianceErrors:
    """The standard errors of the variances and the scale. ``note`` says why, if there are none."""

    errors: Array  # For each label, then the scale. NaN where there is none.
    note: str | None = None


@dataclass(frozen=True)
class Checksums:
    """Fingerprints of a fit's data, which tell whether two fits used the same rows."""

    response: float
    groups: dict[str, float]  # For each factor, a checksum of how it splits the response.
    dropped: str | None  # The count of the rows left out and a hash of their index, where known.
    weights: float | None  # Fits saved in format 1 lack these two.
    offset: float | None


class FitDetails(Protocol):
    """The results that take further passes over the rows. ``LiveDetails`` computes them on demand,
    and ``StoredDetails`` holds those read from a file."""

    @property
    def log_likelihood(self) -> tuple[float, float] | None:
        """The log likelihood and its Monte Carlo error, or None if the method has none."""

    @property
    def variance_errors(self) -> VarianceErrors:
        """The standard errors of the user's variances, and of the scale."""

    @property
    def level_covariances(self) -> list[Array]:
        """For each term, the (levels, width, width) covariances of its effects, given the data
        and the coefficients."""

    @property
    def loadings(self) -> Loadings:
        """The joint errors of the coefficients and the effects, which predictions need."""

    @property
    def naive(self) -> NaiveFit:
        """The fit without random effects."""

    @property
    def variance_parts(self) -> Array:
        """The variance on the link scale: the fixed part's, each term's, and the residual's."""

    @property
    def checksums(self) -> Checksums:
        """The fingerprints of the fit's data."""


@dataclass(frozen=True)
class StoredDetails:
    """The ``FitDetails`` of a fit that was loaded from a file."""

    log_likelihood: tuple[float, float] | None
    variance_errors: VarianceErrors
    level_covariances: list[Array]
    loadings: Loadings
    naive: NaiveFit
    variance_parts: Array
    checksums: Checksums
