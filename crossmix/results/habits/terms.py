"""statsmodels' tests of whole terms, and of the pairs of a factor's levels."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.coding import Categorical
from crossmix.exceptions import AliasedWarning, warn
from crossmix.formula.parser import plain_name, without_c
from crossmix.results.record import FitRecord
from crossmix.results.wald import Wald, check_alpha


def _lines_by_term(record: FitRecord) -> dict[str, list[int]]:
    """Return the positions of each fixed term's coefficients, without the aliased ones."""
    found: dict[str, list[int]] = {}
    for each in record.design.fixed.subterms:
        show = plain_name if record.from_arrays else str
        own = [record.names.index(name) for name in map(show, each.names) if name in record.names]
        found.setdefault(":".join(map(show, each.term)) or "Intercept", []).extend(own)
    return {name: own for name, own in found.items() if own}


def wald_test_terms(
    record: FitRecord, skip_single: bool, extra: Any, combine_terms: Sequence[str] | None
) -> Any:
    """Do the work of the results' ``wald_test_terms``."""
    from statsmodels.stats.contrast import WaldTestResults

    by_term, identity = _lines_by_term(record), np.eye(len(record.names))
    tests = [(name, identity[own]) for name, own in by_term.items() if len(own) > skip_single]
    for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
        if not (own := [k for name, each in by_term.items() if part in name for k in each]):
            raise ValueError(f"No term has {part!r} in its name. The terms are {list(by_term)}.")
        tests.append((part, identity[own]))
    tests += extra or []
    use_f = record.ddf is not None
    results = [Wald(record).joint_test(lines, use_f) for _, lines in tests]
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + use_f]
    lines = [
        [float(each.statistic), float(each.pvalue)]
        + ([int(each.df_num), each.df_denom] if use_f else [int(each.df_denom)])
        for each in results
    ]
    table = pd.DataFrame(lines, [name for name, _ in tests], columns)
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)


def t_test_pairwise(
    record: FitRecord, term: str, method: Any, alpha: float, labels: Sequence[Any] | None
) -> Any:
    """Do the work of the results' ``t_test_pairwise``."""
    from statsmodels.stats.contrast import MultiCompResult
    from statsmodels.stats.multitest import multipletests

    check_alpha(alpha)
    fixed = record.design.fixed
    mains = {
        each.term[0]: each
        for each in fixed.subterms
        if len(each.term) == 1 and isinstance(fixed.predictors[each.term[0]], Categorical)
    }
    spellings = {
        each.replace(" ", ""): code for code in mains for each in (without_c(code, True), code)
    }
    code = spellings.get(str(term).replace(" ", ""))
    if code is None:
        raise ValueError(
            f"{term!r} is not among the fixed factors, {list(mains)}. To compare the cells of an "
            "interaction, use marginal_means([...]).pairs()."
        )
    contrast, predictor = mains[code].contrasts[code], fixed.predictors[code]
    assert isinstance(predictor, Categorical)
    labels = predictor.levels.tolist() if labels is None else list(labels)
    if len(labels) != len(contrast):
        raise ValueError(f"factor_labels needs one label for each of the {len(contrast)} levels.")
    pairs = list(combinations(range(len(labels)), 2))
    lines = pd.DataFrame([contrast[b] - contrast[a] for a, b in pairs], None, mains[code].names)
    of_all = lines.reindex(columns=fixed.names, fill_value=0.0).to_numpy()
    matrix = lines.reindex(columns=record.names, fill_value=0.0).to_numpy()
    # A difference that moves with the choice of the aliased columns means nothing.
    to_raw = np.linalg.pinv(fixed.matrix()) if record.dropped_names else None
    known = np.ones(len(pairs), bool)
    if to_raw is not None:
        known = record.basis.estimable_combinations(of_all @ to_raw)
    if not known.all():
        warn(
            f"{(~known).sum()} of the differences are not estimable, and are NaN. They depend on "
            "columns that were dropped as aliased. Remove the terms that cause that.",
            AliasedWarning,
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        tested = Wald(record).t_test(matrix)
    names = [f"{labels[b]}-{labels[a]}" for a, b in pairs]
    table = Wald(record).table(matrix, alpha).set_axis(names).where(pd.Series(known, names), axis=0)
    for name in [method] if isinstance(method, str) else method:
        adjusted = np.full(len(pairs), np.nan)
        if known.any():
            adjusted[known] = multipletests(table.iloc[known, 3], alpha, name)[1]
        table[f"pvalue-{name}"], table[f"reject-{name}"] = adjusted, adjusted <= alpha
    return MultiCompResult(
        result_frame=table,
        contrasts=tested,
        term=code,
        contrast_labels=names,
        term_encoding_matrix=contrast,
    )
