"""Translating ``groups``, ``re_formula`` and ``vc_formula`` to random terms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.evaluation.labels import Labels
from crossmix.design.evaluation.values import PREDICTOR
from crossmix.design.evaluation.variables import Variables
from crossmix.design.groups import Group
from crossmix.design.structures.equal import EqualVariances
from crossmix.exceptions import DataError, DataWarning, FormulaError, NotAvailableError, warn
from crossmix.formula.expression import Expression
from crossmix.formula.parser import RandomTerm, Terms, patsy_terms, without_c
from crossmix.formula.scanner import as_code, scan
from crossmix.formula.scope import Scope
from crossmix.results.habits.grouped import GroupedTerms
from crossmix.sources.interface import FrameSource, Source

UNNAMED_GROUPS = "Group"  # What statsmodels calls groups that are given as an array.


def group_column(source: Source, groups: Any) -> tuple[str, dict[str, Any]]:
    """Return the column that has the groups, and that column too if it must be added to the data.
    As in statsmodels, an array is matched with the rows by position."""
    if isinstance(groups, str):
        return groups, {}
    if np.ndim(groups) == 2 and np.shape(groups)[1] == 1:
        groups = np.ravel(groups)
    if np.ndim(groups) != 1:
        raise DataError(
            "groups must be a column's name, or one label for each row. For several factors, "
            "write (1|a) + (1|b) in the formula of crossmix.gls."
        )
    name = getattr(groups, "name", None)
    if (
        isinstance(source, FrameSource)
        and isinstance(name, str)
        and isinstance(groups, pd.Series)
        and groups.equals(source.frame.get(name))
    ):
        return name, {}
    if isinstance(source, FrameSource) and isinstance(groups, pd.Series):
        index = source.frame.index
        if (
            not groups.index.equals(index)
            and len(groups) == len(index)
            and index.isin(groups.index).all()
        ):
            warn(
                "groups is matched with the rows by position, as in statsmodels, though its index "
                "is the data's in another order. Pass the column's name, or .to_numpy() if that is "
                "meant.",
                DataWarning,
            )
    name = UNNAMED_GROUPS
    while name in source.columns:
        name += "_"
    return name, {name: np.asarray(groups)}


def _one_sided(what: str, text: Any) -> Terms:
    """Return the terms of a formula that has no response."""
    if not isinstance(text, str):
        raise TypeError(f"{what} must be text, such as '~x' or '0 + C(f)', and not {text!r}.")
    side = scan(text.strip().removeprefix("~"))
    if side.find("~") or "|" in side.skeleton or not side.source:
        raise FormulaError(f"Cannot read {what}={text!r}. Write terms only, as in '~x'.")
    return patsy_terms(side.source)


@dataclass(frozen=True)
class _Reader:
    """Tells what kind of variable a piece of code is, from the data."""

    source: Source
    caller: Mapping[str, Any]

    def width(self, code: str) -> int:
        """Return a number's count of columns, or zero for a factor."""
        if without_c(code, with_options=True) != code:
            return 0
        scope = Scope(self.source.columns, self.caller, self.source.length)
        variables = Variables({(PREDICTOR, code): Expression(code, scope)})
        source = self.source.select(variables.columns, scope.borrowed)
        variables.learn(source.frames)
        for frame in source.frames():
            for value in variables.evaluate(frame).values.values():
                return 0 if isinstance(value, Labels) else value[0].size
        return 1  # No row has a value, which the model reports.

    def only_label(self, column: str) -> list[Any]:
        """Return a list of the column's label if it has only one, and otherwise an empty list."""
        labels: set[Any] = set()
        for frame in self.source.select([column]).frames():
            labels.update(frame[column].dropna().drop_duplicates().head(2).tolist())
            if len(labels) > 1:
                return []
        return list(labels)


def _component(name: str, text: Any, outer: tuple[str, ...], reader: _Reader) -> RandomTerm:
    """Return the random term of a variance component, all of whose columns share one variance."""
    terms = _one_sided(f"vc_formula[{name!r}]", text)
    widths = {code: reader.width(code) for term in terms for code in term}
    factors = tuple(without_c(code, with_options=True) for code, k in widths.items() if not k)
    if not terms or (factors and len(terms) > 1):
        raise FormulaError(
            f"vc_formula[{name!r}]={text!r} is not offered. A component with a factor must be one "
            "term with no intercept, as in '0 + C(f)' or '0 + C(f):x'. With an intercept, "
            "statsmodels would treat the factor's first level unlike the others."
        )
    columns = tuple(tuple(code for code in term if widths[code]) for term in terms)
    if not outer and not factors:
        raise NotAvailableError(
            f"vc_formula[{name!r}]={text!r} has no factor, and all rows are in one group. A random "
            "term needs a factor with several levels. Make these columns fixed terms."
        )
    is_wide = len(columns) > 1 or max(widths.values(), default=0) > 1
    grouping = tuple(dict.fromkeys([*outer, *factors]))
    return RandomTerm(columns, grouping, structure=EqualVariances.keyword if is_wide else None)


def translate(
    source: Source,
    caller: Mapping[str, Any],
    column: str,
    shown_name: str,
    re_formula: Any,
    vc_formula: Any,
) -> GroupedTerms:
    """Return the random terms for these arguments of statsmodels. As there, variance components
    come with no intercept for the groups unless ``re_formula`` asks for it."""
    if not isinstance(vc_formula, Mapping | None):
        raise TypeError("vc_formula must be a dict of formulas, such as {'b': '0 + C(b)'}.")
    reader, default = _Reader(source, caller), "0" if vc_formula else "1"
    columns = _one_sided("re_formula", default if re_formula is None else re_formula)
    only = reader.only_label(column) if vc_formula else []
    outer = () if only else (as_code(column),)
    components = {k: _component(k, v, outer, reader) for k, v in sorted((vc_formula or {}).items())}
    return checked(GroupedTerms(shown_name, outer, only, (columns,), components))


def checked(terms: GroupedTerms) -> GroupedTerms:
    """Return the terms, or raise if they do not make a mixed model."""
    if not terms.outer and any(terms.blocks):
        raise DataError(
            "All rows are in one group, so its random effects have no variance to estimate. Leave "
            "re_formula or exog_re out, and keep the variance components."
        )
    if not terms.random:
        raise FormulaError("The model has no random effect. Give re_formula or vc_formula some.")
    return terms


def with_zeros(terms: GroupedTerms, group: Group | None, free: Any, start: Any) -> GroupedTerms:
    """Return the terms with zeros for the covariances that statsmodels' mask ``free`` holds."""
    names = terms.own_columns(group) if group else []
    mask = np.asarray(getattr(free, "cov_re", np.nan)) != 0
    if mask.shape != (len(names),) * 2:
        raise ValueError(
            f"free must be statsmodels' MixedLMParams, whose cov_re has a line for each of {names}."
        )
    mask = np.tril(mask) | np.tril(mask).T
    begins = np.asarray(getattr(start, "cov_re", np.zeros(mask.shape) if start is None else np.nan))
    is_blocked = np.array_equal(mask @ mask, mask) and mask.diagonal().all()
    holds_others = not (np.all(free.fe_params) and np.all(free.vcomp))
    if not is_blocked or holds_others or np.any(begins * ~mask != 0):
        raise NotAvailableError(
            "free= can only hold the covariances between sets of random effects at zero. To hold a "
            "variance, pass vcomp=. To hold a coefficient, move its term to an offset()."
        )
    if mask.all() or group is None:
        return terms
    if mask.sum() == len(mask):
        return replace(terms, correlated=False)
    by_name = {each.names: each.term for each in group.coding.subterms}
    if not all((name,) in by_name for name in names):
        raise NotAvailableError(
            "free= cannot split the columns of a factor or a spline. Write the terms with bars, as "
            "in (x|g) + (0 + z|g), and use crossmix.gls."
        )
    sets = dict.fromkeys(tuple(np.flatnonzero(line)) for line in mask)
    return replace(terms, blocks=tuple(tuple(by_name[names[k],] for k in each) for each in sets))
