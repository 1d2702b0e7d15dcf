"""Learning a design from a formula and its data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.categories import places_in_order
from crossmix.design.checks import check_survey, no_rows
from crossmix.design.coding import Categorical, Coding, Numeric, choose_subterms
from crossmix.design.design import Design, used_by
from crossmix.design.evaluation.survey import (
    LevelCounts,
    NumberRange,
    Survey,
    survey_batch,
    with_groups,
)
from crossmix.design.evaluation.term_rows import same_categories
from crossmix.design.evaluation.values import GROUP, OFFSET, PREDICTOR, RESPONSE, WEIGHT
from crossmix.design.evaluation.variables import Batch, Variables
from crossmix.design.evaluation.whole_columns import (
    in_parts_error,
    refuse_known_whole_columns,
    require_same_in_parts,
    warn_of_unused_fills,
    whole_column_terms,
)
from crossmix.design.extensions import DispersionModel, check_series, group_named, low_rank_terms
from crossmix.design.groups import by_group, make_group
from crossmix.design.proportions import proportions_as_counts
from crossmix.design.response import ResponseRules, check_values, make_response
from crossmix.exceptions import DataError, FormulaError
from crossmix.formula.expression import Expression
from crossmix.formula.parser import Formula, Terms
from crossmix.formula.scanner import as_code, quote, unquoted_columns
from crossmix.formula.scope import Scope
from crossmix.runtime.arrays import Array
from crossmix.sources.columns import plain
from crossmix.sources.interface import FrameSource, Source

WEIGHTS_COLUMN = "(weights)"  # Weights that are given as an array become this column.


@dataclass(frozen=True)
class ModelData:
    """A design, with the rows that it was learned from."""

    design: Design
    source: Source
    lead_counts: Array  # The rows in each level of the lead.
    batch: Batch | None  # The evaluated rows, where they fit in memory.


def bind(
    formula: Formula, source: Source, caller: Mapping[str, Any], weights: Any, missing: str
) -> tuple[Variables, Source]:
    """Resolve every name in the formula. Return the variables, and a source of just their
    columns."""
    if missing not in ("drop", "raise"):
        raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}.")
    keys = [(RESPONSE, formula.response)]
    terms = (
        *formula.fixed,
        *formula.inflation,
        *(formula.dispersion.fixed if formula.dispersion else ()),
    )
    keys += [(PREDICTOR, code) for term in terms for code in term]
    for members in by_group(formula.with_stand_ins).values():
        keys += [(PREDICTOR, code) for each in members for term in each.columns for code in term]
        keys += [(GROUP, code) for code in members[0].grouping]
    if len(set(formula.offsets)) < len(formula.offsets):
        raise FormulaError("The same offset is in the formula twice. Remove one.")
    keys += [(OFFSET, code) for code in formula.offsets]
    if (PREDICTOR, formula.response) in keys:
        raise FormulaError(f"{formula.response!r} is on both sides of the '~'. Remove one.")
    extra = {}
    if weights is not None:
        if not isinstance(weights, str):
            extra[WEIGHTS_COLUMN], weights = weights, WEIGHTS_COLUMN
        keys.append((WEIGHT, as_code(weights)))
    scope = Scope([*source.columns, *extra], caller, source.length)
    try:
        variables = Variables({key: Expression(key[1], scope) for key in keys}, missing=missing)
    except FormulaError as error:
        # A name such as "weight (kg)" or "cost/day" fails as whatever its pieces seem to be.
        if not (awkward := unquoted_columns(formula.text, scope.columns)):
            raise
        name = max(awkward, key=len)
        advice = f"Write the column {name!r} as {quote(name)} or in backticks."
        raise FormulaError(str(error) if advice in str(error) else f"{advice} {error}") from None
    if (PREDICTOR, "Intercept") in keys:
        raise FormulaError('Write the column Intercept as Q("Intercept"): the name is taken.')
    return variables, source.select(variables.columns, extra | scope.borrowed)


def learn(
    formula: Formula, family: ResponseRules, variables: Variables, source: Source
) -> ModelData:
    """Read and check the data, and return their design. The expressions in ``variables`` are
    changed: they learn their transforms' state and their columns' categories."""
    members = by_group(formula.with_stand_ins)
    groupings = {name: terms[0].grouping for name, terms in members.items()}
    if not isinstance(source, FrameSource):
        refuse_known_whole_columns(variables)
    if family.takes_trials:
        formula, variables = proportions_as_counts(formula, variables, source)
    if family.is_ordered:  # The thresholds take the intercept's place, so contrasts must leave it.
        formula = replace(formula, fixed=((), *filter(None, formula.fixed)))
        variables = replace(variables, categorical=frozenset([(RESPONSE, formula.response)]))
    _remember_categories(variables, source)
    variables.learn(source.frames)
    slopes = {code for each in formula.random for term in each.columns for code in term}
    survey_part = partial(_survey_part, variables, groupings, slopes, formula.response, family)
    if isinstance(source, FrameSource):
        batch, survey = survey_part(source.frame)
        warn_of_unused_fills(variables, source.frame)
    else:
        batch, survey = None, source.total(lambda frame: survey_part(frame)[1])
        if survey.whole_column:
            raise in_parts_error(survey.whole_column[0])
        if survey.length:
            require_same_in_parts(variables, source)
    if survey.length == 0:
        empty = pd.DataFrame(frame.isna().all() for frame in source.frames()).all()
        raise no_rows(survey.incomplete + survey.weightless, list(empty.index[empty]))
    check_survey(survey, _bare_text(variables, source, survey))
    seen = survey.variables
    predictors = {code: _predictor(s) for (role, code), s in seen.items() if role == PREDICTOR}
    factors = {(PREDICTOR, code) for code, p in predictors.items() if isinstance(p, Categorical)}

    def coding(terms: Terms) -> Coding:
        return Coding(choose_subterms(terms, predictors), used_by(terms, predictors))

    counted: dict[str, Any] = {name: seen[GROUP, name] for name in members}
    groups = {name: make_group(members[name], counted[name].levels, predictors) for name in members}
    check_series(
        groups, ["dispersion="] * bool(formula.dispersion) + ["lowrank()"] * bool(formula.lowrank)
    )
    dispersion = None
    if (noise := formula.dispersion) is not None:
        names = {group_named(each.grouping, groups) for each in noise.random}
        own = tuple(name for name in groups if name in names)
        dispersion = DispersionModel(noise.text, coding(noise.fixed), own)
    design = Design(
        formula=formula.text,
        variables=replace(variables, categorical=variables.categorical | factors),
        predictors=predictors,
        response=make_response(formula.response, family, seen[RESPONSE, formula.response]),
        fixed=coding(formula.fixed),
        groups=groups,
        nobs=survey.length,
        incomplete=survey.incomplete,
        weightless=survey.weightless,
        whole_column=tuple(dict.fromkeys(survey.whole_column)),
        inflation=coding(formula.inflation) if formula.inflation else None,
        dispersion=dispersion,
        lowrank=low_rank_terms(formula.lowrank, groups),
    )
    if design.layout.block_size >= 2**31:  # The block's columns are indexed by int32.
        raise DataError("The smaller factors have 2**31 columns or more. Remove or coarsen one.")
    return ModelData(design, source, counted[design.layout.lead.name].counts, batch)


def _remember_categories(variables: Variables, source: Source) -> None:
    """Store their columns' categories in the expressions of ``variables`` that may depend on them.
    ``size > "small"`` or ``f.cat.codes`` must mean in new rows what it does in these."""
    wanted = [
        (each, name)
        for each in variables.expressions.values()
        if each.reach.uses_categories or not each.reach.by_row
        for name in each.columns
        if source.dtypes[name].kind in "OU" and not source.is_text(name)
    ]
    found: dict[str, list[Any]] = {name: [] for _, name in wanted}
    for frame in source.frames() if wanted else ():
        for name, dtypes in found.items() if len(frame) else ():
            dtypes.append(plain(frame[name]).dtype)
    for expression, name in wanted:
        first, *others = found[name] or [None]
        if isinstance(first, pd.CategoricalDtype) and all(
            same_categories(first, other) for other in others
        ):
            expression.categories[name] = first


def _survey_part(
    variables: Variables,
    groupings: dict[str, tuple[str, ...]],
    slopes: set[str],
    response: str,
    family: ResponseRules,
    frame: pd.DataFrame,
) -> tuple[Batch, Survey]:
    """Evaluate one part and check its response. Return its usable rows and their survey."""
    evaluated = variables.evaluate(frame)
    if evaluated.length:
        check_values(response, family, evaluated.values[RESPONSE, response])
    batch = with_groups(evaluated, groupings)
    survey = survey_batch(batch, slopes)
    survey.whole_column = whole_column_terms(variables, frame, evaluated)
    return batch, survey


def _predictor(seen: NumberRange | LevelCounts) -> Numeric | Categorical:
    """Describe a predictor from its survey. A Boolean has both levels, even if only one occurs."""
    if isinstance(seen, NumberRange):
        return Numeric(*seen.bulk)
    is_boolean = seen.levels.dtype == np.bool_ and len(seen.levels) == 1
    levels = pd.Index([False, True]) if is_boolean else seen.levels
    return Categorical(levels, seen.contrast, places_in_order(levels, seen.ranking))


def _bare_text(variables: Variables, source: Source, survey: Survey) -> set[str]:
    """Return the predictors that are a text column with no ``C()`` around it. Booleans with gaps
    are stored as objects too, and do not count."""
    return {
        key[1]
        for key, expression in variables.expressions.items()
        if key[0] == PREDICTOR and expression.column
        if isinstance(seen := survey.variables[key], LevelCounts) and seen.levels.dtype != np.bool_
        if source.is_text(expression.column)
    }
