"""Fitting a model again with a change: ``update``, and ``drop1``."""

from collections import ChainMap
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.coding import Coding, Numeric, choose_subterms
from crossmix.design.design import used_by
from crossmix.design.structures.table import by_keyword
from crossmix.exceptions import NotAvailableError
from crossmix.formula.editing import updated_formula
from crossmix.formula.parser import plain_name
from crossmix.formula.scope import caller_namespace
from crossmix.models.recipe import stale_array
from crossmix.results.comparing.several import anova

# These are the arguments of a model that ``update`` can change.
_OF_THE_MODEL = ("subset", "weights", "offset", "exposure", "missing", "inflation", "dispersion")
_MOST_WAYS = 10  # A longer list of clusters holds their labels, and not the names of columns.
# A likelihood ratio needs none of these arguments of ``fit``.
_FOR_WALD_TESTS = ("ddf", "cov_type", "cov_kwds", "repeats")


def update(fit: Any, change: str | None, data: Any, eval_env: Any, changes: dict[str, Any]) -> Any:
    """Do the work of the results' ``update``."""
    model, of_fit = fit.model, [*signature(type(fit.model).fit).parameters][1:]
    own = [name for name in _OF_THE_MODEL if name != "dispersion" or fit._record.family.is_linear]
    known = [name for name in dict.fromkeys([*own, *fit._arguments, *of_fit]) if name != "options"]
    for name in (name for name in changes if name not in known):
        raise TypeError(
            f"update() cannot change {name}=. It takes data and {known}. For anything else, make "
            "a new model."
        )
    of_model = {name: changes.pop(name) for name in own if name in changes}
    if change is not None or data is not None or of_model:
        if model._recipe is None:
            raise NotAvailableError(
                "update() can change only the arguments of fit for a model from arrays. Make a new "
                "model, or write this one as a formula."
            )
        recipe = model._recipe.changed(data, of_model)
        is_moved = recipe.subset is not model._recipe.subset
        if is_moved and "cov_kwds" not in changes and _has_arrays(fit._arguments.get("cov_kwds")):
            raise stale_array("cov_kwds")
        formula = updated_formula(model.formula, change, by_keyword()) if change else model.formula
        model = with_formula(model, formula, recipe, caller_namespace(eval_env))
    kept = {k: v for k, v in fit._arguments.items() if k != "method" or "reml" not in changes}
    return model.fit(**kept | changes)


def _has_arrays(cov_kwds: Any) -> bool:
    """Say whether some of the clusters were given by their labels, and not by name."""
    groups = (cov_kwds or {}).get("groups", [])
    is_short = isinstance(groups, list | tuple) and len(groups) <= _MOST_WAYS
    return not all(isinstance(each, str) for each in (groups if is_short else [groups]))


def with_formula(model: Any, formula: str, recipe: Any, caller: Mapping[str, Any]) -> Any:
    """Return a model like this one, from a formula and a recipe. The names that the old formula
    used keep their meanings, and ``caller`` has any others."""
    expressions = model._data.design.variables.expressions.values()
    names: Any = [*(each.names for each in expressions), caller]
    made = copy(model)
    made._from_formula(formula, recipe, ChainMap(*names))
    return made


def drop1(fit: Any) -> pd.DataFrame:
    """Do the work of the results' ``drop1``."""
    design, model = fit._record.design, fit.model
    arguments = {k: v for k, v in fit._arguments.items() if k not in _FOR_WALD_TESTS}
    if fit._record.family.is_linear and fit.method != "ml":
        arguments["method"] = "ml"
        fit = model.fit(**arguments)
    lines = {"<none>": [fit.n_params, fit.aic, fit.llf, np.nan, np.nan, np.nan]}
    terms = [*dict.fromkeys(each.term for each in model._data.design.fixed.subterms)]
    for term in filter(None, terms):
        if any(set(term) < set(other) for other in terms) or _is_constant(design, term):
            continue
        name = ":".join(map(plain_name, term) if model._is_from_arrays else term)
        rest = tuple(other for other in terms if other != term)
        smaller = _with_terms(model, rest, name).fit(**arguments)
        test = anova(smaller, fit).iloc[1][["chi2", "df", "pvalue"]]
        lines[name] = [smaller.n_params, smaller.aic, smaller.llf, *test]
    columns = ["n_params", "aic", "llf", "chi2", "df", "pvalue"]
    return pd.DataFrame.from_dict(lines, "index", columns=columns)


def _is_constant(design: Any, term: tuple[str, ...]) -> bool:
    """Say whether a term is the column of ones, which a model from arrays has for an intercept."""
    predictors = [design.predictors[code] for code in term]
    return all(
        isinstance(e, Numeric) and (e.low == 1).all() and (e.high == 1).all() for e in predictors
    )


def _with_terms(model: Any, terms: Any, dropped: str) -> Any:
    """Return the model with only these fixed terms. It still reads every variable, and so keeps
    just the same rows."""
    design, smaller = model._data.design, copy(model)
    fixed = Coding(choose_subterms(terms, design.predictors), used_by(terms, design.predictors))
    design = replace(design, fixed=fixed, formula=f"{design.formula} - {dropped}")
    smaller._data = replace(model._data, design=design)
    return smaller
