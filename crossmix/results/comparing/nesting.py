"""Whether one fit's model is a special case of another's, as a likelihood-ratio test needs.

The columns themselves are compared where both fits have their rows in memory. Otherwise only
the terms' names are, which can show that models are nested and cannot show that they are not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from crossmix.design.coding import Coding
from crossmix.design.design import CodedBatch
from crossmix.design.evaluation.values import OFFSET, PREDICTOR, RESPONSE
from crossmix.design.groups import Group
from crossmix.design.response import code_response
from crossmix.design.structures.compound import CompoundSymmetry
from crossmix.design.structures.diagonal import Diagonal
from crossmix.design.structures.structure import CovarianceStructure
from crossmix.inference.term_tests import covers
from crossmix.results.base import CrossedResults
from crossmix.results.live_details import LiveDetails
from crossmix.results.record import RESIDUAL, FitRecord
from crossmix.runtime.arrays import Array, chunks, positive_inverse
from crossmix.sources.interface import FrameSource

_LEFT_OVER = 1e-9  # The share of a column's sum of squares that rounding may leave outside a span.
_CHUNK_NUMBERS = 500_000  # The numbers in the columns formed at once, which bounds their memory.
_RANK_CUTOFF = 1e-13  # An eigenvalue of the scaled cross-products below this is only rounding.
_OFFSET_TOL = 1e-7  # Offsets near zero that differ by less than this count as the same.
_HELD_TOL = 1e-12  # So do held variances near zero that differ by less than this times the scale.

Columns = Callable[[CodedBatch], Array]  # Makes a (rows, columns) matrix from coded rows.


@dataclass(frozen=True)
class NestingDoubt:
    """A reason why the smaller model is not nested in the larger or, if ``is_certain`` is false,
    why it could not be shown to be."""

    reason: str
    is_certain: bool = True


@dataclass(frozen=True)
class _SharedRows:
    """The coded rows of the smaller and of the larger fit, in the same order."""

    small: CodedBatch
    large: CodedBatch

    def within(self, inner: Columns, outer: Columns) -> bool:
        """Return whether the columns that ``inner`` makes from the smaller fit's rows lie in the
        span of those that ``outer`` makes from the larger's."""
        count = inner(self.small[:1]).shape[1]
        width = count + outer(self.large[:1]).shape[1]
        gram = np.zeros((width, width))
        for part in chunks(self.small.length, _CHUNK_NUMBERS // (width + 1) + 1):
            both = np.hstack([inner(self.small[part]), outer(self.large[part])])
            gram += both.T @ both
        crossed, squares = gram[:count, count:], np.diag(gram)[:count]
        fitted = (crossed @ positive_inverse(gram[count:, count:], _RANK_CUTOFF) * crossed).sum(
            axis=1
        )
        return bool((squares - fitted <= _LEFT_OVER * squares).all())


def doubt_of_nesting(small: CrossedResults, large: CrossedResults) -> NestingDoubt | None:
    """Return None if the first model is nested in the second, and otherwise a doubt, a certain one
    if there is any. Both must be fits of the same rows."""
    if small._record.link != large._record.link:
        return NestingDoubt(f"their links are {small._record.link} and {large._record.link}")
    rows = _shared_rows(small, large)
    if rows is not None and not np.allclose(_weights(rows.small), _weights(rows.large), atol=0):
        return NestingDoubt("their weights differ")
    found = [_fixed_doubt(small, large, rows), _held_doubt(small, large)]
    found += [_family_doubt(small, large), _inflation_doubt(small, large, rows)]
    found += [_dispersion_doubt(small, large, rows), _low_rank_doubt(small, large)]
    found += [_group_doubt(name, small, large, rows) for name in small._record.design.groups]
    return max(filter(None, found), key=lambda doubt: doubt.is_certain, default=None)


def fixed_columns_differ(first: CrossedResults, second: CrossedResults) -> bool:
    """Return whether the rows show that some fixed column of the first fit is outside the second's
    span. It is false if their rows cannot be matched in memory."""
    rows = _shared_rows(first, second)
    columns = (partial(_fixed_columns, fit._record) for fit in (first, second))
    return rows is not None and not rows.within(*columns)


def same_offsets(first: CrossedResults, second: CrossedResults) -> bool:
    """Return whether two fits' offsets have the same checksum. Where an older file lacks one, their
    expressions are compared."""
    checksums = [fit._details.checksums.offset for fit in (first, second)]
    if None not in checksums:
        return checksums[0] == checksums[1]
    keys = (fit._record.design.variables.expressions for fit in (first, second))
    return len({frozenset(key for key in each if key[0] == OFFSET) for each in keys}) == 1


def _weights(rows: CodedBatch) -> Array:
    return weights if len(weights := rows.weights()) else np.ones(1)


def _offset(rows: CodedBatch) -> Array:
    return offset if len(offset := rows.offset()) else np.zeros(rows.length)


def _shared_rows(small: CrossedResults, large: CrossedResults) -> _SharedRows | None:
    """Return the two fits' rows, matched by index where that is possible. Return None if either
    lacks its rows in memory, or if the responses then disagree."""
    coded, indexes = [], []
    for fit in (small, large):
        data = fit._details.data if isinstance(fit._details, LiveDetails) else None
        if data is None or data.batch is None or not isinstance(data.source, FrameSource):
            return None
        index, kept = data.source.frame.index, data.batch.kept
        coded.append(data.design.code(data.batch))
        indexes.append(index if kept is None else index.take(kept))
    first, second = indexes
    if not first.equals(second) and second.is_unique and first.nlevels == second.nlevels:
        places = second.get_indexer(first)
        coded[1] = coded[1][places] if places.min() >= 0 else coded[1]
    one, other = (code_response(y)[0] for rows in coded for y in rows.of(RESPONSE).values())
    return _SharedRows(*coded) if np.array_equal(one, other) else None


def _fixed_columns(record: FitRecord, rows: CodedBatch) -> Array:
    """Return the fixed part's columns for these rows, in the basis's coordinates."""
    return record.design.fixed_rows(rows) @ record.basis.columns


def _block_columns(record: FitRecord, name: str, block: tuple[int, ...], rows: CodedBatch) -> Array:
    """Return the columns of one correlated block of a group, for these rows."""
    return record.design.group_columns(rows, name)[:, list(block)]


def _fixed_doubt(
    small: CrossedResults, large: CrossedResults, rows: _SharedRows | None
) -> NestingDoubt | None:
    """Return a doubt unless the larger's fixed part and offset can reproduce the smaller's."""
    if rows is None:
        outer = large._record.design.fixed
        for term in (each.term for each in small._record.design.fixed.subterms):
            if not any(covers(each.term, term, outer) for each in outer.subterms):
                return NestingDoubt(
                    f"the larger has no term {':'.join(term) or 'Intercept'!r}", False
                )
        return None if same_offsets(small, large) else NestingDoubt("their offsets differ", False)
    outer_columns = partial(_fixed_columns, large._record)
    if not rows.within(partial(_fixed_columns, small._record), outer_columns):
        return NestingDoubt("the larger's fixed terms do not span the smaller's")
    offsets = _offset(rows.small), _offset(rows.large)
    if np.allclose(*offsets, atol=_OFFSET_TOL):
        return None
    # An offset is a coefficient held at one, so the larger model may have it as a predictor.
    gap = CodedBatch({(OFFSET, ""): offsets[0] - offsets[1]}, rows.small.length)
    if _SharedRows(gap, rows.large).within(lambda part: part.offset()[:, None], outer_columns):
        return None
    return NestingDoubt("their offsets differ")


def _family_doubt(small: CrossedResults, large: CrossedResults) -> NestingDoubt | None:
    """Return a doubt unless the larger's family, with what it holds, contains the smaller's."""
    inner, outer = small._record.family, large._record.family
    if inner.name not in (outer.name, *outer.special_cases):
        return NestingDoubt(f"the {outer.name} family does not contain the {inner.name}")
    if inner.parameters.get("var_power") != outer.parameters.get("var_power"):
        return NestingDoubt("their variance powers differ")
    for name in outer.held:
        own = (
            inner.parameters[name]
            if name in inner.held
            else np.nan
            if name in inner.estimated
            else 0
        )
        if not np.array_equal(own, outer.parameters[name]):
            return NestingDoubt(f"only the larger holds its {name} at that value")
    return None


def _own_columns(coding: Coding, rows: CodedBatch) -> Array:
    """Return the columns of an inflation or a dispersion for these rows."""
    return coding.raw_rows(rows.of(PREDICTOR), rows.length) @ coding.matrix()


def _span_doubt(
    what: str, inner: Coding, outer: Coding, rows: _SharedRows | None
) -> NestingDoubt | None:
    """Return a doubt unless the ``outer`` columns of ``what`` can reproduce the ``inner``."""
    if rows is not None:
        is_within = rows.within(partial(_own_columns, inner), partial(_own_columns, outer))
    else:
        terms = (each.term for each in inner.subterms)
        is_within = all(
            any(covers(each.term, term, outer) for each in outer.subterms) for term in terms
        )
    reason = f"the larger's {what} does not span the smaller's"
    return None if is_within else NestingDoubt(reason, rows is not None)


def _inflation_doubt(
    small: CrossedResults, large: CrossedResults, rows: _SharedRows | None
) -> NestingDoubt | None:
    """Return a doubt unless the larger's inflation can reproduce the smaller's."""
    inner, outer = small._record.design.inflation, large._record.design.inflation
    if inner is None:
        return None
    if outer is None:
        return NestingDoubt("only the smaller has an inflation")
    return _span_doubt("inflation", inner, outer, rows)


def _dispersion_doubt(
    small: CrossedResults, large: CrossedResults, rows: _SharedRows | None
) -> NestingDoubt | None:
    """Return a doubt unless the larger's dispersion can reproduce the smaller's."""
    inner, outer = small._record.design.dispersion, large._record.design.dispersion
    if inner is None or not (inner.coding.predictors or inner.groups):
        return None
    if outer is None:
        return NestingDoubt("only the smaller has a dispersion model")
    if not _factors(small, inner.groups) <= _factors(large, outer.groups):
        return NestingDoubt("the larger's dispersion lacks a random term of the smaller's")
    return _span_doubt("dispersion", inner.coding, outer.coding, rows)


def _factors(fit: CrossedResults, names: tuple[str, ...]) -> frozenset[float]:
    """Return the checksums of these groups."""
    return frozenset(fit._details.checksums.groups[name] for name in names)


def _low_rank_doubt(small: CrossedResults, large: CrossedResults) -> NestingDoubt | None:
    """Return a doubt unless the larger has at least as many traits for each pair of factors."""
    ranks = {_factors(large, each.groups): each.rank for each in large._record.design.lowrank}
    for each in small._record.design.lowrank:
        if ranks.get(_factors(small, each.groups), 0) < each.rank:
            return NestingDoubt(f"the larger has fewer traits for {each.name!r}")
    return None


def _held(fit: CrossedResults) -> dict[tuple[float | None, str], tuple[str, float]]:
    """Return each held variance's label and value, keyed by its factor's checksum and column."""
    record, checksums, values = fit._record, fit._details.checksums.groups, fit.vcomp
    found: dict[tuple[float | None, str], tuple[str, float]] = {
        (checksums[name], column): (label, values[label])
        for name, group in record.design.groups.items()
        for column, label in zip(group.shown_columns, group.shown_labels, strict=True)
        if label in record.held
    }
    if RESIDUAL in record.held:
        found[None, RESIDUAL] = RESIDUAL, record.scale
    return found


def _held_doubt(small: CrossedResults, large: CrossedResults) -> NestingDoubt | None:
    """Return a doubt unless the smaller model holds every variance that the larger holds, at the
    same value. A variance that the smaller lacks counts as held at zero."""
    held, checksums = _held(small), small._details.checksums.groups
    groups = small._record.design.groups.values()
    present = {
        (checksums[group.name], column) for group in groups for column in group.shown_columns
    }
    for key, (label, value) in _held(large).items():
        own = held[key][1] if key in held else np.nan if key in present else 0.0
        if not np.isclose(own, value, atol=_HELD_TOL * large.scale):
            return NestingDoubt(f"only the larger holds the variance of {label!r} at {value:g}")
    return None


def _free_entries(group: Group, zero: set[str]) -> set[frozenset[str]]:
    """Return the variances and covariances that a group allows, each as a set of one or two
    columns' names. Those that involve a column in ``zero`` are left out."""
    pairs = (pair for block in group.blocks for pair in combinations_with_replacement(block, 2))
    named = ({group.columns[k] for k in pair} for pair in pairs if pair not in group.uncorrelated)
    return {frozenset(pair) for pair in named if not pair & zero}


def _group_doubt(
    name: str, small: CrossedResults, large: CrossedResults, rows: _SharedRows | None
) -> NestingDoubt | None:
    """Return a doubt unless the larger model allows every covariance that the smaller allows for
    its group ``name``."""
    inner, checksum = small._record.design.groups[name], small._details.checksums.groups[name]
    zero = {key[1] for key, (_, value) in _held(small).items() if key[0] == checksum and not value}
    needed, groups = _free_entries(inner, zero), large._record.design.groups.values()
    if not inner.series and (not needed or any(_implies(outer, inner) for outer in groups)):
        return None
    alike = [each for each in groups if large._details.checksums.groups[each.name] == checksum]
    if not alike:
        return NestingDoubt(f"the larger has no random term for {name!r}")
    outer = next((each for each in alike if each.name == name), alike[0])
    if inner.series not in (None, outer.series):
        return NestingDoubt(f"only the smaller has that ar1() for {name!r}")
    if inner.shown_columns == ["Intercept"] and outer.autoregressions:  # A correlation of one.
        return None
    if not _is_unrestricted(outer) or outer.series:
        pairs = [[(each, own) for own in outer.structures] for each in inner.structures]
        if all(any(_is_within(inner, outer, *pair) for pair in own) for own in pairs):
            return None
        return NestingDoubt(f"their covariance structures for {name!r} differ", False)
    if needed <= _free_entries(outer, set()):
        return None
    reason = f"the larger lacks some of the smaller's variances or covariances for {name!r}"
    if rows is None or outer.uncorrelated:
        return NestingDoubt(reason, set(inner.columns) <= set(outer.columns))
    spans = [partial(_block_columns, large._record, outer.name, block) for block in outer.blocks]
    for block in inner.blocks:
        own = partial(_block_columns, small._record, name, block)
        if not any(rows.within(own, span) for span in spans):
            return NestingDoubt(reason)
    return None


def _is_within(
    inner: Group, outer: Group, own: CovarianceStructure, other: CovarianceStructure
) -> bool:
    """Return whether a structure of ``inner`` is plainly a special case of one of ``outer``."""
    columns, others = (
        [inner.columns[k] for k in own.columns],
        [outer.columns[k] for k in other.columns],
    )
    if isinstance(own, Diagonal) and isinstance(other, Diagonal | CompoundSymmetry):
        return set(columns) <= set(others)
    if other.is_unrestricted and len(other.blocks) == 1 and not other.zeros:
        return set(columns) <= set(others)
    return columns == others and replace(own, columns=other.columns) == other


def _is_unrestricted(group: Group) -> bool:
    return all(each.is_unrestricted for each in group.structures)


def _implies(outer: Group, inner: Group) -> bool:
    """Return whether ``outer`` is like (f|g) and ``inner`` like (1|g:f). The first can give each
    level of f an independent effect within g, and so contains the second."""
    split = tuple(set(inner.grouping) - set(outer.grouping))
    return (
        inner.term.is_intercept
        and _is_unrestricted(outer)
        and set(outer.grouping) < set(inner.grouping)
        and (len(outer.blocks) == 1 or not outer.term.has_intercept)
        and any(
            set(each.term) == set(split) and covers(each.term, (), outer.coding)
            for each in outer.coding.subterms
        )
    )
