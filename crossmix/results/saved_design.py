"""A design as a document, and back. Its expressions are stored as their code and their state."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from crossmix.design.coding import Categorical, Coding, Numeric, Subterm
from crossmix.design.design import Design
from crossmix.design.groups import Group
from crossmix.design.response import Response
from crossmix.design.variables import Variables
from crossmix.exceptions import SavedFitError
from crossmix.formula.expression import Expression
from crossmix.formula.scope import Scope
from crossmix.results.encoding import Unsavable, decode, encode

_COUNTS = ("nobs", "incomplete", "weightless")


class _Missing:
    """Stands for something of the caller's that the file could not hold."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise NameError(
            f"{self._name!r} is not in the saved fit. Define or import it before crossmix.load"
        )

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return self()


def _dump_expression(role: str, expression: Expression) -> dict[str, Any]:
    names: dict[str, Any] = {}
    for name, value in expression.names.items():
        names[name] = []  # To be found among the names of whoever loads the file.
        with suppress(Unsavable):
            names[name] = [encode(value)]
    try:
        states = [encode(vars(transform)) for transform in expression.transforms]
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
    }


def _load_expression(saved: dict[str, Any], caller: Mapping[str, Any]) -> Expression:
    names = {}
    for name, stored in saved["names"].items():
        names[name] = caller.get(name, _Missing(name))
        with suppress(ImportError, AttributeError):
            names.update((name, decode(value)) for value in stored)
    expression = Expression(saved["code"], Scope(saved["columns"], names))
    if not any(isinstance(value, _Missing) for value in names.values()):
        for transform, state in zip(expression.transforms, saved["states"], strict=True):
            vars(transform).update(decode(state))
    return expression


def _dump_coding(coding: Coding) -> dict[str, Any]:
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


def dump_design(design: Design) -> dict[str, Any]:
    response = design.response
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
                "blocks": g.blocks,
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
            _dump_expression(role, each) for (role, _), each in design.variables.expressions.items()
        ],
        "categorical": sorted(design.variables.categorical),
        "predictors": predictors,
        "response": {"code": response.code, "family": response.family, "levels": outcomes},
        "fixed": _dump_coding(design.fixed),
        "groups": groups,
        "whole_column": design.whole_column,
        **{name: getattr(design, name) for name in _COUNTS},
    }


def load_design(saved: dict[str, Any], caller: Mapping[str, Any]) -> Design:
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
            tuple(map(tuple, g["blocks"])),
        )
        for name, g in saved["groups"].items()
    }
    response = saved["response"]
    return Design(
        saved["formula"],
        Variables(expressions, frozenset(map(tuple, saved["categorical"]))),
        predictors,
        Response(response["code"], response["family"], decode(response["levels"])),
        _load_coding(saved["fixed"], predictors),
        groups,
        whole_column=tuple(saved["whole_column"]),
        **{name: saved[name] for name in _COUNTS},
    )
