"""Rewriting a formula so that it has the terms that the checks found to be missing."""

from dataclasses import replace

from crossmix.design.coding import Categorical, size_of
from crossmix.design.design import Design
from crossmix.design.evaluation.values import WEIGHT
from crossmix.design.structures.table import by_keyword
from crossmix.formula.parser import RandomTerm, parse, plain_name, summands, without_c
from crossmix.formula.scanner import scan
from crossmix.inference.checks.common import CORRELATED, INTERACTION, SLOPE, Finding

# One repair mends at most this many findings. Smaller ones may be only echoes of these, and a model
# with all of them can be slow to fit.
_MOST_MENDED = 5


def _written(term: RandomTerm) -> str:
    """Return a random term as text."""
    columns = [":".join(each) for each in term.columns if each]
    if () not in term.columns or not columns:
        columns.insert(0, "1" if () in term.columns else "0")
    bar = "|" if term.correlated else "||"
    return f"{term.structure or ''}({' + '.join(columns)}{bar}{':'.join(term.grouping)})"


def _with_slope(terms: list[RandomTerm], group: str, slope: tuple[str, ...]) -> list[RandomTerm]:
    """Return the terms with a slope, which is correlated with the group's intercept if it has one.
    Otherwise the model would depend on the slope's origin."""
    own = [k for k, each in enumerate(terms) if each.group == group]
    for k in (k for k in own if () in terms[k].columns and terms[k].structure is None):
        term, others = terms[k], tuple(filter(None, terms[k].columns))
        joined = [replace(term, columns=(*term.columns, slope))]
        if not term.correlated:
            joined = [replace(term, columns=((), slope), correlated=True)]
            joined += [replace(term, columns=others)] * bool(others)
        return [*terms[:k], *joined, *terms[k + 1 :]]
    return [*terms, RandomTerm((slope,), terms[own[0]].grouping)]


def _means(design: Design, variables: tuple[str, ...], grouping: tuple[str, ...]) -> str:
    """Return the fixed term that has a predictor's means within a factor's levels."""
    rest = list(grouping)
    if not design.response.family.has_residual_variance:  # Its weights count copies.
        rest += [f"weights={code}" for role, code in design.variables.expressions if role == WEIGHT]
    if isinstance(design.predictors[variables[0]], Categorical):
        return f"level_shares({', '.join([without_c(variables[0], with_options=True), *rest])})"
    return f"level_mean({', '.join([' * '.join(variables), *rest])})"


def _can_mend(design: Design, finding: Finding) -> bool:
    """Say whether a term can be written. The means of a product need each part to be one column."""
    predictors = [
        design.predictors[code] for code in finding.variables if code in design.predictors
    ]
    if finding.check == CORRELATED and len(predictors) > 1:
        return all(size_of(each) == 1 and not isinstance(each, Categorical) for each in predictors)
    return finding.check in (SLOPE, INTERACTION, CORRELATED) and not finding.is_partly_aliased


def repaired(design: Design, formula: str, findings: list[Finding]) -> tuple[str, list[Finding]]:
    """Return the formula with a term for each finding that has one, and those findings. The most
    important must come first."""
    text, terms = scan(formula), list(parse(formula, by_keyword()).random)
    added, mended = [], [each for each in findings if _can_mend(design, each)][:_MOST_MENDED]
    for each in mended:
        group, *others = (design.groups[design.layout.terms[k].name] for k in each.terms)
        predictors = [design.predictors[code] for code in each.variables]
        is_split = all(isinstance(own, Categorical) for own in predictors)
        is_split &= sum(map(size_of, predictors)) > 2
        if each.check == CORRELATED:
            added.append(_means(design, each.variables, group.grouping))
        elif others or is_split:
            more = (
                others[0].grouping if others else [without_c(code, True) for code in each.variables]
            )
            term = RandomTerm(((),), tuple(dict.fromkeys([*group.grouping, *more])))
            known = [set(map(plain_name, own.grouping)) for own in terms]
            terms += [term] * (set(map(plain_name, term.grouping)) not in known)
        else:
            terms = _with_slope(terms, group.name, each.variables)
    if not mended:
        return formula, []
    tilde = text.find("~")[0]
    fixed = [
        f"{sign} {piece.source}"
        for sign, piece in summands(text[tilde + 1 :])
        if "|" not in piece.skeleton and piece.source.partition("(")[0].strip() not in by_keyword()
    ]
    right = " ".join([*fixed, *(f"+ {each}" for each in (*added, *map(_written, terms)))])
    return f"{text[:tilde].strip().source} ~ {right.removeprefix('+ ')}", mended
