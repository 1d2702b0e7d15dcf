"""Comparing several fits by their likelihoods."""

from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from crossmix.exceptions import (
    ConvergenceWarning,
    DataError,
    InferenceWarning,
    NotAvailableError,
    warn,
)
from crossmix.results.base import CrossedResults
from crossmix.results.comparing.nesting import doubt_of_nesting, fixed_columns_differ, same_offsets
from crossmix.results.prediction.row_sizes import weight_columns
from crossmix.results.prediction.rowwise import needs_data
from crossmix.results.questions.bootstrap import likelihood_ratio_test

# The sets of methods whose likelihoods can be compared. EP integrates the lead as quadrature does,
# so the two agree on a model that both fit.
_SAME_LIKELIHOOD = ({"quadrature", "ep"}, {"laplace"})
_NOTABLE_CHI2 = 0.5  # An error of this size moves a p-value of 0.05 by about a third.
# A chi2 is significant whatever its Monte Carlo error if it exceeds this many such errors, plus
# this much for each degree of freedom.
_CLEAR_ERRORS, _CLEAR_CHI2 = 4, 11
# The same fixed columns give the same log det X'WX, to within this share for rounding.
_LOGDET_TOL = 1e-9


def _listed(fits: Any) -> list[CrossedResults]:
    """Return one fit or several as a list, and refuse anything else."""
    fits = [fits] if isinstance(fits, CrossedResults) else list(fits)
    if not fits or not all(isinstance(fit, CrossedResults) for fit in fits):
        raise TypeError("Pass one or more fits, as a crossmix model's .fit() returns them.")
    return fits


def anova(
    *fits: CrossedResults,
    bootstrap: int | None = None,
    seed: int = 0,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Return likelihood-ratio tests of nested fits, each against the next smaller one.

    REML fits with different fixed effects, and fits by moments, are refitted by ML. A test of a
    variance is conservative, since zero lies on the boundary. So are those of Poisson against the
    negative binomial, and of no inflation against some. One fit gives its ``f_table()``.

    Fits of different rows, responses or weights are refused. Models that are not nested get a
    warning and no test, and can still be compared by ``aic`` and ``bic``.

    Parameters
    ----------
    bootstrap : int, optional
        Draw this many responses from each smaller model, and fit both models to each. ``pvalue``
        then comes from those, which suits few levels and a variance near zero. The table also has
        ``pvalue_chi2``, and the number of ``failures`` among the replicates.
    seed, progress
        As in the results' ``bootstrap``.

    Examples
    --------
    >>> import crossmix as cm
    >>> data = cm.datasets.load("sleepstudy")
    >>> fits = [cm.gls(f"Reaction ~ {x} + (1|Subject)", data).fit() for x in ("1", "Days")]
    >>> round(float(cm.anova(*fits)["chi2"].iloc[1]), 2)
    116.46
    """
    listed = _listed(fits[0] if len(fits) == 1 else fits)
    if len(listed) == 1 and bootstrap is not None:
        raise ValueError(
            "anova(..., bootstrap=) compares two fits or more. Pass a smaller one too."
        )
    if len(listed) == 1:
        return listed[0].f_table()
    for pair in combinations(listed, 2):
        _require_same_rows(*pair)
        _require_same_weights(*pair)
    listed = sorted(_comparable(listed), key=lambda fit: fit.n_params)
    if not all(fit.converged for fit in listed):
        warn(
            "Some of the fits did not converge, so these tests are unreliable.", ConvergenceWarning
        )
    are_mixed = len({fit._record.family_name for fit in listed}) > 1
    columns = ["method", "n_params", "aic", "bic", "llf"]
    table = pd.DataFrame(
        [[getattr(fit, name) for name in columns] for fit in listed],
        [_label(fit) + f", {fit._record.family_name}" * are_mixed for fit in listed],
        columns,
    )
    table["chi2"], table["df"] = (2 * table["llf"].diff()).clip(lower=0), table["n_params"].diff()
    for line, (small, large) in enumerate(pairwise(listed), 1):
        differ = small._record.family_name != large._record.family_name
        if (differ or small.n_params < large.n_params) and _ruled_out(small, large):
            table.iloc[line, table.columns.get_indexer(["chi2", "df"])] = np.nan
        _warn_of_unequal_accuracy(small, large)
        _warn_of_sampled_likelihoods(small, large)
    if any(fit._record.traits for fit in listed):
        warn(
            "With lowrank() the log-likelihood is a lower bound, so these tests are not exact. "
            "Compare such fits by their errors on rows that were held out.",
            InferenceWarning,
        )
    table["pvalue"] = special.chdtrc(table["df"].where(table["df"] > 0), table["chi2"])
    if bootstrap is not None:
        tests = [
            likelihood_ratio_test(*pair, bootstrap, seed, progress) if df > 0 else (np.nan, np.nan)
            for pair, df in zip(pairwise(listed), table["df"].iloc[1:], strict=True)
        ]
        table["pvalue_chi2"] = table["pvalue"]
        table[["pvalue", "failures"]] = np.array([(np.nan, np.nan), *tests])
    return table


def _label(fit: CrossedResults) -> str:
    """Return a fit's formula, with its dispersion if it has one."""
    dispersion = fit._record.design.dispersion
    return fit.formula if dispersion is None else f"{fit.formula}, dispersion={dispersion.text!r}"


def _warn_of_unequal_accuracy(first: CrossedResults, second: CrossedResults) -> None:
    """Warn if expectation propagation loses much more of one likelihood than of the other."""
    better, worse = sorted((first, second), key=lambda fit: fit._record.llf_shortfall)
    gap = worse._record.llf_shortfall - better._record.llf_shortfall
    if 2 * gap > _NOTABLE_CHI2:
        warn(
            f"Beside that of {better.formula!r}, the log-likelihood of {worse.formula!r} is too "
            f"low by roughly {gap:.2g}, so chi2, aic and bic are off by roughly {2 * gap:.2g}. EP "
            f"integrates only its {worse._record.design.layout.lead.name!r} exactly, and another "
            "factor has levels with few events. method='laplace' treats all factors alike.",
            InferenceWarning,
        )


def _warn_of_sampled_likelihoods(first: CrossedResults, second: CrossedResults) -> None:
    """Warn if backfitting's Monte Carlo error could change the test of two fits."""
    error = 2 * np.hypot(first.llf_error, second.llf_error)
    gap = 2 * abs(second.llf - first.llf)
    if error > _NOTABLE_CHI2 and gap < _CLEAR_ERRORS * error + _CLEAR_CHI2 * max(
        second.n_params - first.n_params, 1
    ):
        warn(
            f"The log-likelihoods of {first.formula!r} and {second.formula!r} are Monte Carlo "
            f"estimates, so chi2, aic and bic may be off by {error:.2g} or so. Fit with "
            "solver='direct' for an exact test, or test fixed effects with wald_test().",
            InferenceWarning,
        )


def _ruled_out(small: CrossedResults, large: CrossedResults) -> bool:
    """Return whether the models are known not to be nested. Warn unless they are known to be."""
    doubt = doubt_of_nesting(small, large)
    if doubt is None:
        return False
    if doubt.is_certain:
        message = (
            f"{small.formula!r} is not nested in {large.formula!r}: {doubt.reason}. So there is "
            "no likelihood-ratio test. Compare their aic or bic."
        )
    else:
        message = (
            f"{small.formula!r} may not be nested in {large.formula!r}: {doubt.reason}, and that "
            "could not be settled. The test holds only if it is."
        )
    warn(message, InferenceWarning)
    return doubt.is_certain


def _require_same_weights(first: CrossedResults, second: CrossedResults) -> None:
    found: list[Any] = [fit._details.checksums.weights for fit in (first, second)]
    if None in found:
        found = [weight_columns(fit._record.design) for fit in (first, second)]
    if found[0] != found[1]:
        raise DataError(
            "The fits have different weights, so a test would credit the weights' effect to the "
            "terms. Fit all with the same weights."
        )


def _require_same_rows(first: CrossedResults, second: CrossedResults) -> None:
    a, b = first._details.checksums, second._details.checksums
    comparable = (
        a.dropped is not None
        and b.dropped is not None
        and a.dropped.split()[0] == b.dropped.split()[0]
    )
    if (
        (first.nobs, a.response) != (second.nobs, b.response)
        or any(b.groups.get(name, value) != value for name, value in a.groups.items())
        or (comparable and a.dropped != b.dropped)
    ):
        raise DataError(
            f"The fits use different rows or responses ({first.nobs:,} and {second.nobs:,} rows), "
            "so their likelihoods cannot be compared. Drop the incomplete rows first, and fit "
            "all on the same data."
        )


def _same_fixed_part(first: CrossedResults, second: CrossedResults) -> bool:
    """Return whether two fits have the same fixed columns and offset, which their restricted
    likelihoods need in order to be compared."""
    a, b = first._record, second._record
    return (
        set(a.names) == set(b.names)
        and same_offsets(first, second)
        and bool(np.isclose(a.basis.logdet, b.basis.logdet, _LOGDET_TOL))
        and not fixed_columns_differ(first, second)
    )


def _comparable(fits: list[CrossedResults]) -> list[CrossedResults]:
    """Return fits whose likelihoods can be compared, refitting linear models by ML where that is
    needed. Raise if there is no common likelihood."""
    families = {fit._record.family.name for fit in fits}
    methods = {fit.method for fit in fits}
    if not any(
        families <= {each.name, *each.special_cases} for each in (f._record.family for f in fits)
    ):
        raise DataError(
            f"The fits are of different families, {sorted(families)}. Compare fits of one, or of "
            "one and its special case."
        )
    if not fits[0]._record.family.is_linear:
        if not any(methods <= each for each in _SAME_LIKELIHOOD):
            raise NotAvailableError(
                f"Fits by {sorted(methods)} have no common likelihood. Fit all by the default "
                "method, or all with method='laplace'."
            )
        return fits
    if methods == {"reml"} and all(_same_fixed_part(fits[0], fit) for fit in fits[1:]):
        return fits
    if any(fit.method != "ml" and fit.model is None for fit in fits):
        raise needs_data("Refitting by ML", "Fit with method='ml' before saving.")
    return [fit if fit.method == "ml" else fit.model.fit("ml", **fit._options) for fit in fits]
