"""Several fits in one table, which may include statsmodels' own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crossmix.results.base import CrossedResults
from crossmix.results.display.summary import HEADINGS, METHODS
from crossmix.results.display.variances import variance_lines
from crossmix.results.families.parameters import own_table
from crossmix.results.report import Report, Table, number

_STAR_LEVELS = (0.1, 0.05, 0.01)  # A p-value gets a star for each of these that it is below.


@dataclass(frozen=True)
class _Column:
    """What the table shows of one fit."""

    estimates: dict[str, tuple[float, float, float]]  # Each with its standard error and p-value.
    variances: dict[str, float]
    scale: float
    method: str
    nobs: int
    family: str | None  # None for a fit of statsmodels.
    converged: bool


def _ours(fit: CrossedResults) -> _Column:
    record, values = fit._record, fit.vcomp.to_numpy()
    estimates = dict(
        zip(record.names, zip(fit.params, fit.bse, fit.pvalues, strict=True), strict=True)
    )
    for name in (name for name in record.family.estimated if name != "scale"):
        for label, line in own_table(record, name).iterrows():
            label = f"{HEADINGS.get(name, '')} {label}".strip()
            estimates[label] = line["estimate"], line["std_error"], np.nan
    variances = {label: values[k] for k, (label, _) in variance_lines(fit, record).items()}
    method = METHODS[fit.method]
    return _Column(
        estimates, variances, fit.scale, method, fit.nobs, record.family_name, fit.converged
    )


def _theirs(fit: Any) -> _Column:
    """Read a fit of statsmodels. Its ``MixedLM`` has the variances at the end of ``params``."""
    model, count = fit.model, len(getattr(fit, "fe_params", fit.params))
    names = fit.params.index if isinstance(fit.params, pd.Series) else model.data.param_names
    lines = np.column_stack([fit.params, fit.bse, fit.pvalues])[:count]
    variances = {}
    if hasattr(fit, "cov_re"):
        own = getattr(fit.cov_re, "columns", range(len(fit.cov_re)))
        labels = [*map(str, own), *model.exog_vc.names]
        if len(own) and (model.exog_re[:, 0] == 1).all():  # The intercept has the groups' name.
            labels[1 : len(own)] = [f"{labels[0]}: {each}" for each in labels[1 : len(own)]]
        variances = dict(zip(labels, [*np.diag(fit.cov_re), *fit.vcomp], strict=True))
    progress = getattr(fit, "mle_retvals", None) or {}
    return _Column(
        estimates=dict(zip(map(str, names), map(tuple, lines), strict=False)),
        variances=variances,
        scale=float(getattr(fit, "scale", np.nan)),
        method=type(model).__name__,
        nobs=int(fit.nobs),
        family=None,
        converged=bool(getattr(fit, "converged", progress.get("converged", True))),
    )


def _column(fit: Any) -> _Column:
    if isinstance(fit, CrossedResults):
        return _ours(fit)
    if all(hasattr(fit, name) for name in ("params", "bse", "pvalues", "nobs", "model")):
        return _theirs(fit)
    raise TypeError("Pass one or more fits, as .fit() returns them in crossmix or statsmodels.")


def _lines(cells: list[dict[str, str]]) -> list[list[str]]:
    """Return a line for each label that any fit has."""
    labels = dict.fromkeys(label for each in cells for label in each)
    return [[label, *(each.get(label, "") for each in cells)] for label in labels]


def _fact(function: Callable[[Any], Any], fit: Any) -> str:
    """Return an entry of ``info_dict``, which is blank for a fit that lacks the attribute."""
    try:
        return str(function(fit))
    except AttributeError:
        return ""


def summary_col(
    fits: Sequence[Any],
    model_names: Sequence[str] | None = None,
    stars: bool = False,
    *,
    float_format: str | None = None,
    info_dict: Mapping[str, Callable[[Any], Any]] | None = None,
    regressor_order: Sequence[str] = (),
    drop_omitted: bool = False,
) -> Report:
    """Return a report of several fits side by side, as text, HTML or LaTeX.

    Parameters
    ----------
    fits : list of results
        Ours or statsmodels', in any mixture.
    model_names : list of str, optional
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    float_format : str, optional
        Such as ``"%.2f"``.
    info_dict : dict, optional
        Further lines, each from a function of a fit.
    regressor_order : list of str
        The coefficients to show first.
    drop_omitted : bool
        Show only those.

    Examples
    --------
    >>> import crossmix as cm
    >>> import statsmodels.formula.api as smf
    >>> data = cm.datasets.load("sleepstudy")
    >>> ols = smf.ols("Reaction ~ Days", data).fit()
    >>> gls = cm.gls("Reaction ~ Days + (Days|Subject)", data).fit()
    >>> table = cm.summary_col([ols, gls], ["OLS", "GLS"], float_format="%.2f")
    >>> table.as_csv().splitlines()[3:5]
    ['Days,10.47,10.47', ',(1.24),(1.55)']
    """
    fits = list(fits) if np.iterable(fits) else [fits]
    columns = list(map(_column, fits or [None]))
    names = (
        [f"({k + 1})" for k in range(len(fits))]
        if model_names is None
        else [*map(str, model_names)]
    )
    if len(names) != len(fits):
        raise ValueError(
            f"There are {len(fits)} fits and {len(names)} model_names. Give one for each."
        )

    def shown(value: float) -> str:
        return number(value) if float_format is None or np.isnan(value) else float_format % value

    labels = [*dict.fromkeys(label for each in columns for label in each.estimates)]
    first, rows = [label for label in regressor_order if label in labels], []
    for label in first if drop_omitted else dict.fromkeys([*first, *labels]):
        values, errors, pvalues = np.transpose(
            [e.estimates.get(label, [np.nan] * 3) for e in columns]
        )
        marks = ["*" * sum(p < level for level in _STAR_LEVELS) * stars for p in pvalues]
        rows.append([label, *map(str.__add__, map(shown, values), marks)])
        rows.append(["", *(f"({text})" if text else "" for text in map(shown, errors))])
    rows += _lines([{f"Var({k})": shown(v) for k, v in each.variances.items()} for each in columns])
    rows += _lines(
        [{"Scale": shown(e.scale), "Method": e.method, "N": str(e.nobs)} for e in columns]
    )
    if len({each.family for each in columns} - {None}) > 1:
        rows.append(["Family", *(each.family or "" for each in columns)])
    rows += [[str(k), *(_fact(each, fit) for fit in fits)] for k, each in (info_dict or {}).items()]
    notes = ["Standard errors are in parentheses." + " * p<.1, ** p<.05, *** p<.01" * stars]
    pairs = zip(names, columns, strict=True)
    notes += [f"{name} did not converge." for name, each in pairs if not each.converged]
    return Report("Crossed Mixed Models", [Table(["", *names], rows)], notes)
