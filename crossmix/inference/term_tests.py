"""The hypotheses that tests of Type II and Type III make of each fixed term.

Type II compares two models: the terms that do not contain this one, with it and without it. Each is
taken as the space that its terms span, so neither the contrasts nor the order of the terms
matter. The constant stays in both, also where a factor's columns stand in for the intercept.

Type III says that the term has no effect on average, with equal weight for the levels of every
other factor, and with every other number at zero. That is a statement about the cells' means, so
again the contrasts do not matter.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import combinations

import numpy as np
from scipy import linalg

from crossmix.design.coding import Categorical, Coding, Subterm, size_of
from crossmix.estimators.basis import OrthonormalBasis, orthonormal_span
from crossmix.runtime.arrays import Array

Term = tuple[str, ...]

_ROUNDING = 1e-8  # A part of a hypothesis below this share of its size is rounding error.


def covers(outer: Term, inner: Term, coding: Coding) -> bool:
    """Say whether the term ``outer`` spans ``inner``: it has inner's variables, and only factors
    besides."""
    besides = (coding.predictors[code] for code in set(outer) - set(inner))
    return set(inner) <= set(outer) and all(isinstance(each, Categorical) for each in besides)


def term_lines(term: Term, coding: Coding, basis: OrthonormalBasis) -> tuple[Array, Array]:
    """Return two sets of linear functions of the basis's coefficients, one to a line.

    The second set is zero in the larger model, and both are zero in the smaller. So the first is
    what the term adds, and is empty if the other terms span this one.
    """
    others = [(), *{each.term for each in coding.subterms if not set(each.term) >= set(term)}]
    smaller, larger = (_combinations(coding, terms) for terms in (others, [*others, term]))
    used = [each.any(axis=1) for each in (smaller, larger)]
    is_plain = all(np.count_nonzero(each) == each.shape[1] for each in (smaller, larger))
    if is_plain and len(basis.kept) == len(coding.names):
        # Satterthwaite's joint rule depends on the lines, and lmerTest takes these.
        return basis.to_user[used[1] & ~used[0]], basis.to_user[~used[1]]
    columns = basis.model_columns
    inner, outer = (
        orthonormal_span(columns @ each, basis.limits @ np.abs(each)) for each in (smaller, larger)
    )
    added = max(outer.shape[1] - inner.shape[1], 0)
    own = np.linalg.svd(outer - inner @ (inner.T @ outer), full_matrices=False)[0][:, :added]
    return own.T, linalg.qr(outer)[0][:, outer.shape[1] :].T


def averaged_lines(term: Term, coding: Coding, basis: OrthonormalBasis) -> tuple[Array, bool]:
    """Return the estimable lines of a term's Type III hypothesis, and whether it has others."""
    factors = [code for code in term if isinstance(coding.predictors[code], Categorical)]
    numbers = set(term) - set(factors)
    lower = [(), *{each.term for each in coding.subterms if set(each.term) < set(term)}]
    parts = (each for size in range(len(factors) + 1) for each in combinations(factors, size))
    # A term also stands for any of its margins that the model lacks, as a:b does in a/b.
    lines = np.vstack(
        [
            np.hstack([_differences(each, part, numbers, coding) for each in coding.subterms])
            for part in parts
            if not any(covers(other, (*numbers, *part), coding) for other in lower)
        ]
    )
    lines = lines[np.abs(lines).max(axis=1) > _ROUNDING]
    dropped = np.delete(np.arange(len(coding.names)), basis.kept)
    if not len(dropped) or not len(lines) or basis.aliases is None:
        return lines[:, basis.kept] @ basis.to_user, False
    # A line is estimable if it gives a dropped column what it gives the columns that make it up.
    sizes = np.abs(lines[:, basis.kept]) @ np.abs(basis.to_user) @ np.abs(basis.aliases)
    kept = lines[:, basis.kept] @ basis.to_user
    gaps = (lines[:, dropped] - kept @ basis.aliases) / (sizes.max(axis=0) + 1)
    left, values, _ = np.linalg.svd(gaps)
    lost = int((values > _ROUNDING).sum())
    return left[:, lost:].T @ kept if lost else kept, bool(lost)


def _differences(subterm: Subterm, factors: Term, numbers: set[str], coding: Coding) -> Array:
    """Return a subterm's part in the lines that take differences across these factors' levels, of
    the slope in these numbers, and that average over all other factors."""
    sizes = {
        code: size_of(coding.predictors[code]) - (code in factors) for code in (*factors, *numbers)
    }
    if set(subterm.variables) - set(subterm.contrasts) != numbers or set(factors) - set(
        subterm.variables
    ):
        return np.zeros((int(np.prod(list(sizes.values()))), len(subterm.names)))
    parts = [
        np.eye(sizes[code])
        if code in numbers
        else subterm.contrasts[code][1:] - subterm.contrasts[code][0]
        if code in factors
        else subterm.contrasts[code].mean(axis=0, keepdims=True)
        for code in subterm.variables
    ]
    lines = reduce(np.kron, [np.ones((1, 1)), *reversed(parts)])
    # Subterms may have their variables in different orders, and their lines must match.
    order = [code for code in reversed(subterm.variables) if code in sizes]
    lines = lines.reshape(*(sizes[code] for code in order), -1)
    return lines.transpose(*np.argsort(order), len(order)).reshape(-1, len(subterm.names))


def _combinations(coding: Coding, terms: list[Term]) -> Array:
    """Return combinations of the model's columns that span these terms, one to a column."""
    found, first = [np.zeros((len(coding.names), 0))], 0
    for subterm in coding.subterms:
        last = first + len(subterm.names)
        for part in _parts_within(subterm, terms, coding):
            found.append(np.pad(part, ((first, len(coding.names) - last), (0, 0))))
        first = last
    return np.hstack(found)


def _parts_within(subterm: Subterm, terms: list[Term], coding: Coding) -> Iterable[Array]:
    """Yield the combinations of a subterm's columns that lie within these terms. A factor that has
    a column for every level can be summed out, leaving a lower term."""
    lower = {tuple(code for code in subterm.variables if code in term) for term in terms}
    lower = {each for each in lower if any(covers(term, each, coding) for term in terms)}
    if subterm.variables in lower:
        yield np.eye(len(subterm.names))
        return
    for kept in sorted(lower):
        parts = [_part(subterm, code, code in kept, coding) for code in subterm.variables]
        yield reduce(np.kron, reversed(parts))


def _part(subterm: Subterm, code: str, is_kept: bool, coding: Coding) -> Array:
    """Return the matrix that picks all of a variable's columns if it ``is_kept``, and otherwise a
    factor's combination of them that is constant, if there is one."""
    predictor = coding.predictors[code]
    if not isinstance(predictor, Categorical):
        return np.eye(len(predictor.low), len(predictor.low) * is_kept)
    contrast = subterm.contrasts[code]
    if is_kept:
        return np.eye(contrast.shape[1])
    constant = np.linalg.lstsq(contrast, np.ones((len(contrast), 1)), rcond=None)[0]
    return constant if np.allclose(contrast @ constant, 1) else constant[:, :0]
