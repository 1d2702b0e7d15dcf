"""Merging the written terms that share a factor into one random term, which is called a group."""

from dataclasses import dataclass, replace
from itertools import combinations, permutations

import numpy as np
import pandas as pd

from crossmix.design.coding import Categorical, Coding, Predictors, Subterm, choose_subterms
from crossmix.design.rows import Term
from crossmix.design.structures.autoregressive import Autoregressive
from crossmix.design.structures.series import MAX_TIMES, Series
from crossmix.design.structures.structure import CovarianceStructure, correlated_blocks
from crossmix.design.structures.table import by_keyword, from_pattern
from crossmix.exceptions import FormulaError, TooLargeError
from crossmix.formula.parser import STAND_IN, RandomTerm, factor_key, plain_name, without_c
from crossmix.runtime.arrays import Array, triangular_inverse
from crossmix.runtime.caching import cached_property

MAX_WIDTH = 20  # This bounds a random term's columns. Its covariance grows as their square.


@dataclass(frozen=True)
class Group:
    """A random term as the design remembers it: its factor, columns and covariance structures.

    A series is not among its columns, though it is *shown* after them. If the group has no
    columns, an intercept with no structure and no variance stands in for them, and is not shown.
    """

    name: str
    grouping: tuple[str, ...]  # The code of the variables whose combinations are its levels.
    levels: pd.Index
    coding: Coding
    structures: tuple[CovarianceStructure, ...]  # Each of the columns is in one.
    series: Series | None = None

    @property
    def blocks(self) -> list[tuple[int, ...]]:
        """The sets of columns that may be correlated with each other."""
        return correlated_blocks(self.structures)

    @property
    def uncorrelated(self) -> tuple[tuple[int, int], ...]:
        """The pairs of columns within a correlated block whose covariance is always zero."""
        return tuple(pair for each in self.structures for pair in each.zeros)

    @property
    def columns(self) -> list[str]:
        return self.coding.names

    @property
    def labels(self) -> list[str]:
        """The names of its variances, one for each column."""
        found: dict[int, str] = {}
        for each in self.structures:
            own = each.labels(self.name, [self.columns[k] for k in each.columns])
            found.update(zip(each.columns, own, strict=True))
        return [found[k] for k in sorted(found)]

    @property
    def shown_columns(self) -> list[str]:
        """The names of the columns that the user sees."""
        return [*self.columns[: len(self.labels)], *(self.series.columns if self.series else ())]

    @property
    def shown_labels(self) -> list[str]:
        """The names of those columns' variances."""
        of_series = self.series.columns if self.series else ()
        return [*self.labels, *(f"{self.name}: {each}" for each in of_series)]

    @property
    def autoregressions(self) -> list[list[int]]:
        """For each ``ar1`` term its places among the shown columns, the nearest two times first."""
        found = [(e.columns, e.times) for e in self.structures if isinstance(e, Autoregressive)]
        if self.series:
            found.append(
                (tuple(range(len(self.labels), len(self.shown_labels))), self.series.times)
            )
        orders = (np.take(columns, np.argsort(times)) for columns, times in found)
        shifts = (-np.diff(np.sort(times)).argmin() for _, times in found)
        return [np.roll(order, by).tolist() for order, by in zip(orders, shifts, strict=True)]

    @cached_property
    def _scaling(self) -> tuple[Array, Array]:
        """The pair ``basis`` and ``Term.to_user``, which centre and scale each correlated block by
        a QR decomposition. The model stays the same, and it stays well conditioned whatever the
        units of a slope."""
        if not self.coding.predictors:  # An intercept is the constant as it is.
            return self.coding.matrix(), np.ones((1, 1))
        sizes = self.coding.typical_sizes()[:, None]
        matrix = self.coding.matrix() * sizes
        basis, to_user = np.zeros_like(matrix), np.zeros((len(self.columns),) * 2)
        for block in map(list, self.blocks):
            q, r = np.linalg.qr(matrix[:, block])
            signs = np.where(np.diag(r) < 0, -1.0, 1.0)
            basis[:, block] = q * signs / sizes
            to_user[np.ix_(block, block)] = triangular_inverse(r.T).T * signs
        return basis, to_user

    @property
    def basis(self) -> Array:
        """The (raw columns, width) matrix that takes raw rows to the columns the solvers see."""
        return self._scaling[0]

    @cached_property
    def term(self) -> Term:
        """What the solvers need to know of this group."""
        has_intercept = not self.coding.subterms[0].variables
        kinds = self.coding.predictors
        classes = max(
            (len(each.names) + has_intercept)
            * any(isinstance(kinds[code], Categorical) for code in each.variables)
            for each in self.coding.subterms
        )
        sizes = len(self.levels), self.structures, self._scaling[1]
        return Term(self.name, *sizes, has_intercept, classes)


def by_group(terms: tuple[RandomTerm, ...]) -> dict[str, list[RandomTerm]]:
    """Return the written terms of each factor. ``a:b`` and ``b:a`` are one factor, named as it was
    first written."""
    merged: dict[frozenset[str], list[RandomTerm]] = {}
    for term in terms:
        merged.setdefault(factor_key(term.grouping), []).append(term)
    return {members[0].group: members for members in merged.values()}


def make_group(terms: list[RandomTerm], levels: pd.Index, predictors: Predictors) -> Group:
    """Merge one factor's written terms into a group.

    Terms may share a column, as (x|g) + (z|g) share the intercept. A sum of their covariances is
    one covariance, with zeros between the columns that are in no term together.
    """
    name = terms[0].group
    for term in (each for each in terms if each.structure == Autoregressive.keyword):
        if _width(terms, predictors) > MAX_WIDTH:
            return _with_series(term, [e for e in terms if e is not term], levels, predictors)
    subterms: dict[tuple[str, ...], Subterm] = {}
    written = []
    for term in sorted(terms, key=lambda term: () not in term.columns):
        chosen = choose_subterms(term.columns, predictors)
        subterms = subterms | {each.names: each for each in chosen if each.names not in subterms}
        written.append((term, [column for each in chosen for column in each.names]))
    _refuse_repeats(name, written)
    used = {code: predictors[code] for each in subterms.values() for code in each.variables}
    coding = Coding(tuple(subterms.values()), used, centre_all=True)
    if len(coding.names) > MAX_WIDTH:
        raise TooLargeError(
            f"The random terms of {name!r} have {len(coding.names):,} columns, and the limit is "
            f"{MAX_WIDTH}. For a factor f with many levels, write (1|{name}:f)."
        )
    placed = [(term, sorted(map(coding.names.index, columns))) for term, columns in written]
    return Group(name, terms[0].grouping, levels, coding, _structures(placed, coding))


def _width(terms: list[RandomTerm], predictors: Predictors) -> int:
    """Return the number of distinct columns in one factor's written terms."""
    chosen = (each for term in terms for each in choose_subterms(term.columns, predictors))
    return len({name for each in chosen for name in each.names})


def _with_series(
    term: RandomTerm, others: list[RandomTerm], levels: pd.Index, predictors: Predictors
) -> Group:
    """Return the group that has this ``ar1`` term as a series, beside the other written terms."""
    for predictor in (predictors[code] for each in term.columns for code in each):
        if isinstance(predictor, Categorical) and len(predictor.levels) > MAX_TIMES:
            raise TooLargeError(
                f"{term.text} has {len(predictor.levels):,} times, and the limit is {MAX_TIMES:,}. "
                "Round the times to a coarser unit."
            )
    used = {code: predictors[code] for each in term.columns for code in each}
    coding = Coding(choose_subterms(term.columns, predictors), used, centre_all=True)
    places = list(range(len(coding.names)))
    times = Autoregressive.of_term(tuple(places), term.text, _times(term, places, coding)).times
    group = make_group(
        others or [replace(term, columns=((),), structure=STAND_IN)], levels, predictors
    )
    if group.series or set(group.columns) & set(coding.names):
        raise FormulaError(
            f"{term.text} is not offered beside another term with a column for each time. Keep one."
        )
    series = Series(term.columns[0][0], tuple(coding.names), times)
    return replace(group, series=series)


def _structures(
    placed: list[tuple[RandomTerm, list[int]]], coding: Coding
) -> tuple[CovarianceStructure, ...]:
    """Find a group's structures, given each of its terms with the places of that term's columns."""
    names = coding.names
    if placed[0][0].structure == STAND_IN:
        return ()
    if len(placed) == 1 and placed[0][0].structure is None and placed[0][0].correlated:
        return tuple(from_pattern([tuple(placed[0][1])], []))
    joined, named = np.zeros((len(names),) * 2, bool), []
    uses = np.bincount(np.concatenate([places for _, places in placed]))
    for term, places in placed:
        if term.structure is None:
            joined[np.ix_(places, places)] |= np.eye(len(places), dtype=bool) | term.correlated
        elif shared := [names[k] for k in places if uses[k] > 1]:
            raise FormulaError(
                f"The random {shared[0]} of {term.group!r} is in {term.structure}() and in another "
                "term. Keep it in one."
            )
        else:
            kind, written = by_keyword()[term.structure], term.text
            named.append(kind.of_term(tuple(places), written, _times(term, places, coding)))
            if len(places) < 2:
                raise FormulaError(
                    f"{written} has one column, so no correlation. Write it without {kind.keyword}."
                )
    linked = joined
    for _ in range(len(placed) - 1):  # A chain of columns passes through each term at most once.
        linked = linked @ joined
    blocks = sorted({tuple(line.nonzero()[0].tolist()) for line in linked if line.any()})
    zeros = [pair for block in blocks for pair in combinations(block, 2) if not joined[pair]]
    return *from_pattern(blocks, zeros), *named


def _times(term: RandomTerm, places: list[int], coding: Coding) -> Array | str:
    """Return the times that a term's columns stand for, or else why they stand for none."""
    (code, *_), group = next(filter(None, term.columns), ("t",)), ":".join(term.grouping)
    predictor, name = coding.predictors.get(code), without_c(code, with_options=True)
    advice = f"Write {term.structure}(0 + C({name})|{group})."
    if term.columns != ((code,),) or not isinstance(predictor, Categorical):
        return f"it needs a column for each time, and no other. {advice}"
    contrast = next(each.contrasts[code] for each in coding.subterms if each.term == (code,))
    if not np.array_equal(contrast, np.eye(len(places))):
        return f"it needs a column for each time, and no contrast. {advice}"
    if predictor.times is None:
        return (
            f"the labels of {plain_name(name)!r} have no order. Convert them to numbers, to dates "
            f"or to an ordered categorical, or list them as in C({name}, levels=[...])."
        )
    return predictor.times


def _refuse_repeats(name: str, written: list[tuple[RandomTerm, list[str]]]) -> None:
    """Refuse a term that adds no column to another. That is a slip, unless different nestings imply
    the two."""
    for (term, columns), (other, others) in permutations(written, 2):
        is_same = set(map(frozenset, term.columns)) == set(map(frozenset, other.columns))
        if (is_same or set(columns) <= set(others)) and term.nesting == other.nesting:
            raise FormulaError(
                f"The random {columns[0]} of {name!r} is in the formula twice. Remove one; for "
                f"a slope that is uncorrelated with the intercept, write (x||{name})."
            )
