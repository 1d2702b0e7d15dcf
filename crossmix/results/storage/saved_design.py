"""Turning a design into a document, and back. Expressions are stored as their code and state."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any, cast

import numpy as np
import pandas as pd

from crossmix.design.coding import Categorical, Coding, Numeric, Subterm
from crossmix.design.design import Design
from crossmix.design.evaluation.variables import Variables
from crossmix.design.extensions import DispersionModel, LowRank
from crossmix.design.groups import Group
from crossmix.design.response import Response
from crossmix.design.structures.series import Series
from crossmix.design.structures.table import dump_structures, load_structures
from crossmix.exceptions import SavedFitError
from crossmix.families.family import Family
from crossmix.families.table import FAMILIES, inflated
from crossmix.formula.expression import Expression
from crossmix.formula.scope import Absent, Scope
from crossmix.results.storage.encoding import Unsavable, decode, encode

_COUNTS = ("nobs", "incomplete", "weightless")  # The design's counts of rows.


def _survives(value: Any) -> bool:
    """Return whether a file would give back a value that acts the same. It would lose a dict's
    default, a categorical dtype, and an array's subclass."""
    if isinstance(value, dict):
        return not hasattr(value, "__missing__") and all(map(_survives, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_survives, value))
    if isinstance(value, pd.Series | pd.Index):
        return not isinstance(value.dtype, pd.CategoricalDtype)
    return not isinstance(value, np.ndarray) or type(value) is np.ndarray


def _lengths(value: Any) -> set[int]:
    """Return the length of every axis of a value, and of whatever it contains."""
    if isinstance(value, dict | list | tuple | set | frozenset):
        items = value.values() if isinstance(value, dict) else value
        return {len(value)}.union(*map(_lengths, items))
    return set(value.shape) if isinstance(value, np.ndarray | pd.Series | pd.Index) else set()


def _holds_rows(value: Any, is_lookup: bool, design: Design) -> bool:
    """Return whether a value is long enough to be data, which a file must not hold. A lookup table
    may be longer than the data by chance, so it counts only up to the number of rows read."""
    most = design.nobs + design.incomplete + design.weightless if is_lookup else np.inf
    return any(design.nobs <= length <= most for length in _lengths(value))


def _dump_expression(role: str, expression: Expression, design: Design) -> dict[str, Any]:
    """Return an expression's code, the outside values that it names and a file may hold, and the
    state that its transforms learned."""
    names: dict[str, Any] = {}
    for name, value in expression.names.items():
        names[name] = []  # An empty list leaves the value to whoever loads the file.
        if _survives(value) and not _holds_rows(value, name in expression.reach.lookups, design):
            with suppress(Unsavable):
                names[name] = [encode(value)]
    try:
        states = [encode(vars(transform)) for transform in expression.transforms]
        categories = {
            name: [encode(dtype.categories), bool(dtype.ordered)]
            for name, dtype in expression.categories.items()
        }
    except Unsavable as error:
        raise SavedFitError(
            f"The state of {expression.code!r} cannot be saved: {error} Use pickle."
        ) from None
    return {
        "role": role,
        "code": expression.code,
        "columns": expression.columns,
        "names": names,
        "states": states,
        "categories": categories,
    }


def _load_expression(saved: dict[str, Any], caller: Mapping[str, Any]) -> Expression:
    """Rebuild an expression. Names whose values the file cannot give are found in ``caller``."""
    names = {}
    for name, stored in saved["names"].items():
        names[name] = caller.get(name, Absent())
        with suppress(ImportError, AttributeError):
            names.update((name, decode(value)) for value in stored)
    expression = Expression(saved["code"], Scope(saved["columns"], names))
    if len(expression.transforms) == len(saved["states"]):  # Otherwise one of them is absent.
        for transform, state in zip(expression.transforms, saved["states"], strict=True):
            vars(transform).update(decode(state))
    for name, (categories, ordered) in saved.get("categories", {}).items():  # Not in older files.
        expression.categories[name] = pd.CategoricalDtype(decode(categories), ordered)
    return expression


def _dump_coding(coding: Coding) -> dict[str, Any]:
    """Return a coding as a document. Its predictors are only named, since the design stores
    them."""
    subterms = [
        {
            "term": each.term,
            "variables": each.variables,
            "contrasts": each.contrasts,
            "names": each.names,
        }
        for each in coding.subterms
    ]
    return {
        "subterms": subterms,
        "predictors": list(coding.predictors),
        "centre_all": coding.centre_all,
    }


def _load_coding(saved: dict[str, Any], predictors: Mapping[str, Any]) -> Coding:
    subterms = tuple(
        Subterm(
            tuple(each["term"]), tuple(each["variables"]), each["contrasts"], tuple(each["names"])
        )
        for each in saved["subterms"]
    )
    return Coding(
        subterms, {code: predictors[code] for code in saved["predictors"]}, saved["centre_all"]
    )


def _load_series(saved: dict[str, Any] | None) -> Series | None:
    """Rebuild a group's series. Files before version 6 have none."""
    return Series(saved["code"], tuple(saved["columns"]), tuple(saved["times"])) if saved else None


def _dump_family(family: Family) -> dict[str, Any]:
    """Return the family's name, its parameters, and which are held. The record has the link."""
    return {"family": family.name, "parameters": dict(family.parameters), "held": family.held}


def dump_design(design: Design) -> dict[str, Any]:
    """Return a design as a document of JSON values and arrays."""
    response, noise = design.response, design.dispersion
    try:
        predictors = {
            code: {"range": [each.low, each.high]}
            if isinstance(each, Numeric)
            else {"levels": encode(each.levels)}
            for code, each in design.predictors.items()
        }
        groups = {
            name: {
                "grouping": g.grouping,
                "levels": encode(g.levels),
                "coding": _dump_coding(g.coding),
                "series": g.series and asdict(g.series),
                **dump_structures(g.structures),
            }
            for name, g in design.groups.items()
        }
        outcomes = encode(response.levels)
    except Unsavable as error:
        raise SavedFitError(
            f"Some labels have no form in a file: {error} Convert them to text, or use pickle."
        ) from None
    return {
        "formula": design.formula,
        "expressions": [
            _dump_expression(role, each, design)
            for (role, _), each in design.variables.expressions.items()
        ],
        "categorical": sorted(design.variables.categorical),
        "predictors": predictors,
        "response": {
            "code": response.code,
            "levels": outcomes,
            **_dump_family(cast(Family, response.family)),
        },
        "fixed": _dump_coding(design.fixed),
        "inflation": design.inflation and _dump_coding(design.inflation),
        "dispersion": noise and vars(noise) | {"coding": _dump_coding(noise.coding)},
        "lowrank": list(map(vars, design.lowrank)),
        "groups": groups,
        "whole_column": design.whole_column,
        **{name: getattr(design, name) for name in _COUNTS},
    }


def load_design(saved: dict[str, Any], link: str, caller: Mapping[str, Any]) -> Design:
    """Rebuild the design that ``dump_design`` stored. ``caller`` supplies the formula's names that
    the file does not hold."""
    expressions = {
        (each["role"], each["code"]): _load_expression(each, caller)
        for each in saved["expressions"]
    }
    predictors = {
        code: Numeric(*each["range"]) if "range" in each else Categorical(decode(each["levels"]))
        for code, each in saved["predictors"].items()
    }
    groups = {
        name: Group(
            name,
            tuple(g["grouping"]),
            decode(g["levels"]),
            _load_coding(g["coding"], predictors),
            load_structures(g),
            _load_series(g.get("series")),
        )
        for name, g in saved["groups"].items()
    }
    response = saved["response"]
    # Files before version 4 lack the inflation and what is held, and may lack the parameters.
    family, values = FAMILIES[response["family"], link], response.get("parameters", {})
    inflation = _load_coding(saved["inflation"], predictors) if saved.get("inflation") else None
    family = family if inflation is None else inflated(family, inflation.matrix())
    family = family.with_parameters(values).holding(
        {k: values[k] for k in response.get("held", ())}
    )
    if noise := saved.get("dispersion"):  # Files before version 6 lack this and the next.
        coding = _load_coding(noise["coding"], predictors)
        noise = DispersionModel(noise["text"], coding, tuple(noise["groups"]))
    lowrank = (LowRank(tuple(each["groups"]), each["rank"]) for each in saved.get("lowrank", ()))
    return Design(
        formula=saved["formula"],
        variables=Variables(expressions, frozenset(map(tuple, saved["categorical"]))),
        predictors=predictors,
        response=Response(response["code"], family, decode(response["levels"])),
        fixed=_load_coding(saved["fixed"], predictors),
        groups=groups,
        whole_column=tuple(saved["whole_column"]),
        inflation=inflation,
        dispersion=noise,
        lowrank=tuple(lowrank),
        **{name: saved[name] for name in _COUNTS},
    )
