"""Rewriting a formula so that it has the terms that the checks found to be missing."""

from dataclasses import replace

from crossmix.design.coding import Categorical, size_of
from crossmix.design.design import Design
from crossmix.design.evaluation.values import WEIGHT
from crossmix.design.groups import Group
from crossmix.design.structures.table import by_keyword
from crossmix.formula.parser import (
    RandomTerm,
    factor_key,
    parse,
    random_part,
    summands,
    without_c,
)
from crossmix.formula.scanner import scan
from crossmix.inference.checks.common import CORRELATED, INTERACTION, SLOPE, UNEQUAL, Finding

# One repair mends at most this many findings. Smaller ones may be only echoes of these, and a model
# with all of them can be slow to fit.
_MOST_MENDED = 5


def _with_slope(terms: list[RandomTerm], group: Group, slope: tuple[str, ...]) -> list[RandomTerm]:
    """Return the terms with a slope, which is correlated with the group's intercept if it has one.
    Otherwise the model would depend on the slope's origin."""
    own = [k for k, each in enumerate(terms) if each.group == group.name]
    for k in (k for k in own if () in terms[k].columns and terms[k].structure is None):
        term, others = terms[k], tuple(filter(None, terms[k].columns))
        joined = [replace(term, columns=(*term.columns, slope))]
        if not term.correlated:
            joined = [replace(term, columns=((), slope), correlated=True)]
            joined += [replace(term, columns=others)] * bool(others)
        return [*terms[:k], *joined, *terms[k + 1 :]]
    return [*terms, RandomTerm((slope,), group.grouping)]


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
            known = [factor_key(own.grouping) for own in terms]
            terms += [term] * (factor_key(term.grouping) not in known)
        else:
            terms = _with_slope(terms, group, each.variables)
    if not mended:
        return formula, []
    tilde = text.find("~")[0]
    fixed = [
        f"{sign} {piece.source}"
        for sign, piece in summands(text[tilde + 1 :])
        if random_part(piece, by_keyword())[1] is None
    ]
    right = " ".join([*fixed, *(f"+ {each}" for each in (*added, *(own.text for own in terms)))])
    return f"{text[:tilde].strip().source} ~ {right.removeprefix('+ ')}", mended


def proposed_dispersion(design: Design, findings: list[Finding]) -> str | None:
    """Return the model's ``dispersion=``, with a term for each finding of unequal variance that has
    one. A number that it has already gets its square."""
    old = design.dispersion
    pieces, known = [old.text] if old else [], old.coding.predictors if old else {}
    for each in [each for each in findings if each.check == UNEQUAL][:_MOST_MENDED]:
        if each.terms:
            group = design.groups[design.layout.terms[each.terms[0]].name]
            is_new = not (old and group.name in old.groups)
            pieces += [RandomTerm(((),), group.grouping).text] * is_new
        elif set(each.variables) <= set(design.predictors):
            term, predictor = ":".join(each.variables), design.predictors[each.variables[0]]
            is_number = not isinstance(predictor, Categorical) and size_of(predictor) == 1
            square = f"I(({term}) ** 2)" if not term.isidentifier() else f"I({term} ** 2)"
            if term not in known:
                pieces.append(term)
            elif is_number and square not in known:
                pieces.append(square)
    return " + ".join(dict.fromkeys(pieces)) or None
