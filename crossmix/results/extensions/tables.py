"""The results of a dispersion model and of low-rank interactions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crossmix.exceptions import NotAvailableError
from crossmix.results.record import FitRecord
from crossmix.results.wald import quantile, variance_interval


class _NoDispersionError(NotAvailableError, AttributeError):
    """The model has no dispersion. As an ``AttributeError``, this lets ``hasattr`` say so."""


@dataclass(frozen=True)
class LowRankResults:
    """One low-rank interaction: the inner product of two groups' hidden traits.

    Attributes
    ----------
    variances : Series
        The variance that each trait adds to the response, from the largest down. A spare trait has
        zero.
    scores : dict
        For each of the two groups, a frame of its levels' predicted traits. The first group's
        traits have the variance one, and the second's have ``variances``.

    Examples
    --------
    >>> import crossmix as cm
    >>> sleep = cm.datasets.load("sleepstudy")
    >>> formula = "Reaction ~ Days + (1|Subject) + lowrank(Subject, Days, 1)"
    >>> traits = cm.gls(formula, sleep).fit()
    >>> traits.lowrank["Subject:Days"].scores["Subject"].shape
    (18, 1)
    """

    variances: pd.Series
    scores: dict[str, pd.DataFrame]


def low_rank_results(record: FitRecord) -> dict[str, LowRankResults]:
    """Return the results of each low-rank interaction, by its name."""
    found = {}
    for term, traits in zip(record.design.lowrank, record.traits, strict=True):
        numbers = pd.RangeIndex(1, term.rank + 1, name="trait")
        scores = {
            name: pd.DataFrame(means.copy(), record.levels(name), numbers)
            for name, means in zip(term.groups, traits.means, strict=True)
        }
        found[term.name] = LowRankResults(pd.Series(traits.variances.copy(), numbers), scores)
    return found


def dispersion_tables(record: FitRecord, alpha: float = 0.05) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the dispersion's coefficients and its variances. Each table has the columns
    ``estimate``, ``std_error``, ``lower`` and ``upper``."""
    model, found = record.design.dispersion, record.dispersion
    if model is None or found is None:
        raise _NoDispersionError(
            "This fit has no dispersion model. Pass dispersion= to crossmix.gls."
        )
    columns, errors = (
        ["estimate", "std_error", "lower", "upper"],
        np.sqrt(np.diag(found.covariance)),
    )
    reach = quantile(alpha) * errors
    fixed = np.column_stack([found.params, errors, found.params - reach, found.params + reach])
    terms = [record.design.layout.terms[k] for k in found.terms]
    levels = np.array([term.levels for term in terms])
    ends = variance_interval(found.variances, found.variance_errors, levels, alpha)
    random = np.column_stack([found.variances, found.variance_errors, ends])
    return (
        pd.DataFrame(fixed, model.coding.names, columns),
        pd.DataFrame(random, list(model.groups), columns),
    )


class ExtendedResults:
    """The results that only some linear models have, which ``CrossedGLSResults`` inherits.

    Examples
    --------
    >>> import crossmix as cm
    >>> sleep = cm.datasets.load("sleepstudy")
    >>> uneven = cm.gls("Reaction ~ Days + (1|Subject)", sleep, dispersion="Days").fit()
    >>> list(uneven.dispersion_params.index)
    ['Intercept', 'Days']
    """

    _record: FitRecord

    @property
    def lowrank(self) -> dict[str, LowRankResults]:
        """For each ``lowrank(a, b, k)``, under ``"a:b"``, its traits' variances and scores.

        Examples
        --------
        >>> import crossmix as cm
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> formula = "Reaction ~ Days + (1|Subject) + lowrank(Subject, Days, 1)"
        >>> traits = cm.gls(formula, sleep).fit()
        >>> list(traits.lowrank)
        ['Subject:Days']
        """
        return low_rank_results(self._record)

    @property
    def dispersion_params(self) -> pd.Series:
        """The coefficients of the log of the residual variance.

        Examples
        --------
        >>> import crossmix as cm
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> uneven = cm.gls("Reaction ~ Days + (1|Subject)", sleep, dispersion="Days").fit()
        >>> uneven.dispersion_params.round(1).to_dict()
        {'Intercept': 6.1, 'Days': 0.2}
        """
        return dispersion_tables(self._record)[0]["estimate"].rename(None)

    @property
    def dispersion_bse(self) -> pd.Series:
        """The standard errors of ``dispersion_params``.

        Examples
        --------
        >>> import crossmix as cm
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> uneven = cm.gls("Reaction ~ Days + (1|Subject)", sleep, dispersion="Days").fit()
        >>> uneven.dispersion_bse.round(1).to_dict()
        {'Intercept': 0.2, 'Days': 0.0}
        """
        return dispersion_tables(self._record)[0]["std_error"].rename(None)

    @property
    def dispersion_vcomp(self) -> pd.Series:
        """The variance of each group's effects on the log of the residual variance.

        Examples
        --------
        >>> import crossmix as cm
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> erratic = cm.gls("Reaction ~ Days + (1|Subject)", sleep, dispersion="(1|Subject)").fit()
        >>> erratic.dispersion_vcomp.round(1).to_dict()
        {'Subject': 0.6}
        """
        return dispersion_tables(self._record)[1]["estimate"].rename(None)

    @property
    def dispersion_effects(self) -> dict[str, pd.Series]:
        """For each of those groups, its levels' predicted effects. A positive one is noisier.

        Examples
        --------
        >>> import crossmix as cm
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> erratic = cm.gls("Reaction ~ Days + (1|Subject)", sleep, dispersion="(1|Subject)").fit()
        >>> len(erratic.dispersion_effects["Subject"])
        18
        """
        record, names = self._record, self.dispersion_vcomp.index
        assert record.dispersion is not None
        effects = zip(names, record.dispersion.effects, strict=True)
        return {name: pd.Series(own.copy(), record.levels(name)) for name, own in effects}
