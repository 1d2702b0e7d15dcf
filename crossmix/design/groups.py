"""Merging the written terms that share a factor into one random term, which is called a group."""

from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
import pandas as pd

from crossmix.design.coding import Coding, Predictors, Subterm, choose_subterms
from crossmix.design.rows import Term
from crossmix.design.structures.structure import CovarianceStructure, correlated_blocks
from crossmix.design.structures.table import by_keyword, from_pattern
from crossmix.exceptions import FormulaError, TooLargeError
from crossmix.formula.parser import RandomTerm, plain_name
from crossmix.runtime.arrays import Array, triangular_inverse
from crossmix.runtime.caching import cached_property

MAX_WIDTH = 20  # This bounds a random term's columns. Its covariance grows as their square.


@dataclass(frozen=True)
class Group:
    """A random term as the design remembers it: its factor, columns and covariance structures."""

    name: str
    grouping: tuple[str, ...]  # The code of the variables whose combinations are its levels.
    levels: pd.Index
    coding: Coding
    structures: tuple[CovarianceStructure, ...]  # Each of the columns is in one.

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
        return Term(self.name, len(self.levels), self.structures, self._scaling[1], has_intercept)


def by_group(terms: tuple[RandomTerm, ...]) -> dict[str, list[RandomTerm]]:
    """Return the written terms of each factor. ``a:b`` and ``b:a`` are one factor, named as it was
    first written."""
    merged: dict[frozenset[str], list[RandomTerm]] = {}
    for term in terms:
        merged.setdefault(frozenset(map(plain_name, term.grouping)), []).append(term)
    return {members[0].group: members for members in merged.values()}


def make_group(terms: list[RandomTerm], levels: pd.Index, predictors: Predictors) -> Group:
    """Merge one factor's written terms into a group.

    Terms may share a column, as (x|g) + (z|g) share the intercept. A sum of their covariances is
    one covariance, with zeros between the columns that are in no term together.
    """
    name = terms[0].group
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
    return Group(name, terms[0].grouping, levels, coding, _structures(placed, coding.names))


def _structures(
    placed: list[tuple[RandomTerm, list[int]]], names: list[str]
) -> tuple[CovarianceStructure, ...]:
    """Find a group's structures, given each of its terms with the places of that term's columns."""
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
            named.append(by_keyword()[term.structure](tuple(places)))
    linked = joined
    for _ in range(len(placed) - 1):  # A chain of columns passes through each term at most once.
        linked = linked @ joined
    blocks = sorted({tuple(line.nonzero()[0].tolist()) for line in linked if line.any()})
    zeros = [pair for block in blocks for pair in combinations(block, 2) if not joined[pair]]
    return *from_pattern(blocks, zeros), *named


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
