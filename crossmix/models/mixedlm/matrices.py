"""Translating ``exog_re`` and ``exog_vc``, which are matrices, to columns and random terms."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from crossmix.design.groups import MAX_WIDTH
from crossmix.design.structures.equal import EqualVariances
from crossmix.exceptions import DataError, NotAvailableError
from crossmix.formula.parser import RandomTerm, Terms
from crossmix.formula.scanner import as_code
from crossmix.models.mixedlm.terms import checked
from crossmix.results.habits.grouped import GroupedTerms
from crossmix.runtime.arrays import Array


class _Columns:
    """The frame of a model from arrays, to which the random terms' columns are added."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame

    def add(self, name: str, values: Any) -> str:
        """Add a column unless it is there already, and return its code."""
        while name in self.frame and not self.frame[name].equals(
            pd.Series(values, self.frame.index)
        ):
            name += "_"
        self.frame[name] = values
        return as_code(name)

    def terms(self, names: Sequence[str], matrix: Array) -> Terms:
        """Return a term for each column of a matrix. A column of ones is the intercept."""
        return tuple(
            () if (column == 1).all() else (self.add(name, column),)
            for name, column in zip(names, matrix.T, strict=True)
        )


def _random_columns(columns: _Columns, exog_re: Any) -> tuple[str, Terms]:
    """Return the name of the first column of ``exog_re``, and the terms of all."""
    table = pd.DataFrame(exog_re)
    if len(table) != len(columns.frame):
        raise DataError(f"exog_re has {len(table):,} rows, and endog has {len(columns.frame):,}.")
    names = [name if isinstance(name, str) else f"x_re{k}" for k, name in enumerate(table, 1)]
    terms = columns.terms(names, table.to_numpy(float, na_value=np.nan))
    if len(set(terms)) < len(terms) or () in terms[1:]:
        raise DataError("exog_re may have one column of ones, which must be its first. Reorder it.")
    return names[0], terms


def _by_component(exog_vc: Any, labels: Sequence[Any]) -> dict[str, list[Any]]:
    """Return each component's matrices, in the order of the groups. A group may have None."""
    if isinstance(exog_vc, Mapping):
        return {name: [exog_vc[name].get(label) for label in labels] for name in sorted(exog_vc)}
    if not hasattr(exog_vc, "mats"):
        raise TypeError("exog_vc must be statsmodels' VCSpec, or a dict of dicts of matrices.")
    return dict(zip(exog_vc.names, map(list, exog_vc.mats), strict=True))


def _stacked(name: str, matrices: list[Any], rows: list[Array], length: int) -> Any:
    """Return the groups' matrices as one sparse matrix in the rows' order, with the first column of
    each in its first."""
    if len(matrices) != len(rows):
        raise DataError(f"exog_vc[{name!r}] needs a matrix for each of the {len(rows):,} groups.")
    entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
    for matrix, own in zip(matrices, rows, strict=True):
        if matrix is None:
            continue
        if np.shape(matrix)[0] != len(own):
            raise DataError(
                f"Each matrix of exog_vc[{name!r}] needs a line for each row of its group."
            )
        dense = None if sparse.issparse(matrix) else np.reshape(np.asarray(matrix), (len(own), -1))
        found = sparse.coo_array(matrix if dense is None else dense, dtype=float)
        entries.append((found.data, own[found.row], found.col))
    values, places, columns = map(np.concatenate, zip(*entries, strict=True))
    whole = sparse.csr_array((values, (places, columns)), (length, columns.max(initial=0) + 1))
    whole.eliminate_zeros()
    return whole


def _column_names(names: list[list[Any]], rows: list[Array], places: Array) -> Any:
    """Return the name of each row's column, given each group's names and rows. If the names do not
    tell the columns apart, their places stand in."""
    found, order = np.full(len(places), None, object), {}
    for own_names, own in zip(names, rows, strict=False):
        if len(set(own_names)) < max(len(own_names), places[own].max() + 1):
            return places
        found[own] = np.array(own_names, object)[places[own]]
        order.update(dict.fromkeys(own_names))
    return pd.Categorical(found, list(order)) if len(names) == len(rows) else places


def _component(
    columns: _Columns, name: str, matrix: Any, outer: tuple[str, ...], named: Any
) -> RandomTerm:
    """Return a component's random term. If no row has two entries, the columns are a factor's
    levels, and ``named`` takes each row's column to its label."""
    counts, width = np.diff(matrix.indptr), matrix.shape[1]
    if counts.max() <= 1:
        levels, values = np.zeros(len(counts), int), np.zeros(len(counts))
        levels[counts > 0], values[counts > 0] = matrix.indices, matrix.data
        grouping = (*outer, columns.add(name, named(levels))) if width > 1 or not outer else outer
        return RandomTerm(
            columns.terms([f"{name} value" if width > 1 else name], values[:, None]), grouping
        )
    if width > MAX_WIDTH or not outer:
        raise NotAvailableError(
            f"exog_vc[{name!r}] has rows with several entries. That is offered only for several "
            f"groups, with up to {MAX_WIDTH} columns each."
        )
    terms = columns.terms([f"{name}{k}" for k in range(width)], matrix.toarray())
    return RandomTerm(terms, outer, structure=EqualVariances.keyword)


def translate_matrices(
    frame: pd.DataFrame, column: str, exog_re: Any, exog_vc: Any
) -> GroupedTerms:
    """Return the random terms for these arguments of statsmodels, and add their columns to the
    frame. Its ``column`` has the groups."""
    columns = _Columns(frame)
    by_label = frame.groupby(column, observed=True).indices
    labels = sorted(by_label)
    given = {} if exog_vc is None else _by_component(exog_vc, labels)
    only = labels if given and len(labels) == 1 else []
    outer, rows = () if only else (as_code(column),), [by_label[label] for label in labels]
    shown, own = (
        (column, ((),) * (not given)) if exog_re is None else _random_columns(columns, exog_re)
    )
    components = {}
    for k, (name, matrices) in enumerate(given.items()):
        stacked = _stacked(name, matrices, rows, len(frame))
        named = (
            partial(_column_names, exog_vc.colnames[k], rows)
            if hasattr(exog_vc, "colnames")
            else np.asarray
        )
        components[name] = _component(columns, name, stacked, outer, named)
    return checked(GroupedTerms(shown, outer, only, (own,), components))
