"""Reading the variances, and the family's own parameters, that the user holds in ``fit``."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.design import Design
from crossmix.design.groups import Group
from crossmix.estimators.variances.parameters import HeldVariances
from crossmix.families.family import Family
from crossmix.results.families.parameters import own_labels
from crossmix.results.report import listing
from crossmix.runtime.arrays import TINY_ROOT, Array, block_diagonal, symmetric

_ROUNDING = 1e-8  # An eigenvalue of a given correlation matrix may be this far below zero.


def checked_number(name: str, value: Any, may_be_zero: bool = False) -> float:
    """Return an argument as a float, and raise unless it is finite and positive."""
    if isinstance(value, Real) and (0 < float(value) < np.inf or (may_be_zero and value == 0)):
        return float(value)
    raise ValueError(
        f"{name} must be {'zero, ' * may_be_zero}a positive number or None, not {value!r}."
    )


def _numbers(name: str, value: Any, labels: list[str]) -> Array:
    """Return an argument as one finite number for each label. A dict or a Series is matched by its
    labels if it has these."""
    if isinstance(value, Mapping | pd.Series):
        value = [value[k] for k in labels] if set(value.keys()) == set(labels) else None
    with suppress(TypeError, ValueError):
        numbers = np.array(value, float, ndmin=1)
        if numbers.shape == (len(labels),) and np.isfinite(numbers).all():
            return numbers
    raise ValueError(f"{name} needs one finite number for each of {labels}.")


def holding(family: Family, design: Design, from_arrays: bool, given: dict[str, Any]) -> Family:
    """Check the values that are ``given`` for the family's own parameters, and return the family
    with those held. None holds nothing."""
    values: dict[str, Any] = {}
    for name, value in ((name, value) for name, value in given.items() if value is not None):
        if name not in family.estimated:
            raise ValueError(f"This {family.name} model has no {name} to hold. Leave {name}= out.")
        if not np.ndim(family.parameters[name]):
            values[name] = checked_number(name, value, may_be_zero=name == "alpha")
            continue
        values[name] = _numbers(name, value, own_labels(design, name, from_arrays))
        if name == "thresholds" and not (np.diff(values[name]) > 0).all():
            raise ValueError(f"thresholds must increase, and are {values[name].tolist()}.")
    return family.holding(values) if values else family


def read_held(design: Design, vcomp: Any, scale: Any) -> HeldVariances:
    """Check ``vcomp`` and ``scale``, and return them with a covariance for each of the layout's
    terms, in which NaN marks what is free."""
    scale = None if scale is None else checked_number("scale", scale)
    given = {name: _unknown(group) for name, group in design.groups.items()}
    places = {
        label: (name, k) for name, g in design.groups.items() for k, label in enumerate(g.labels)
    }
    shown, series = [label for g in design.groups.values() for label in g.shown_labels], None
    for label, value in _by_label(vcomp, shown).items():
        if np.ndim(value) == 2 and label in given and design.groups[label].series:
            given[label], series = _with_series(design.groups[label], value)
        elif label in shown and label not in places:
            raise ValueError(
                f"The variances of {design.long_term} cannot be held one at a time. Hold the "
                f"whole covariance matrix of {design.layout.lead.name!r}, or none of it."
            )
        elif np.ndim(value) == 2 and label in given:
            given[label] = _matrix(design.groups[label], value)
        elif label not in places:
            known = listing(shown) if design.long_term else shown
            raise ValueError(f"vcomp names {label!r}, but the model's variances are {known}.")
        elif not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise ValueError(
                f"The variance of {label!r} must be zero or a positive number, not {value!r}."
            )
        else:
            name, k = places[label]
            given[name][k, k] = value
    return HeldVariances([given[term.name] for term in design.layout.terms], scale, series)


def _unknown(group: Group) -> Array:
    """Return a group's covariance with nothing given. It is NaN, which marks a free entry, except
    for the covariances that the formula itself holds at zero."""
    matrix = np.full((len(group.columns),) * 2, np.nan if group.structures else 0.0)
    for a, b in group.uncorrelated:
        matrix[a, b] = matrix[b, a] = 0.0
    return matrix


def _by_label(vcomp: Any, labels: list[str]) -> Mapping[Any, Any]:
    """Return ``vcomp`` as a dict by label. A list must have one value for each label."""
    if vcomp is None or isinstance(vcomp, Mapping | pd.Series):
        return {} if vcomp is None else dict(vcomp)
    values = list(np.atleast_1d(vcomp))
    if len(values) != len(labels):
        raise ValueError(f"vcomp needs one value for each of {labels}, or a dict of some of them.")
    return dict(zip(labels, values, strict=True))


def _in_order(value: Any, names: list[str]) -> Array:
    """Return a given matrix as an array. A frame that has these labels is put in their order."""
    if isinstance(value, pd.DataFrame) and set(value.index) == set(value.columns) == set(names):
        value = value.loc[names, names]
    return np.array(value, float)


def _matrix(group: Group, value: Any) -> Array:
    """Return a group's whole covariance as the user gave it, after checking that it is symmetric,
    positive semidefinite, and zero where the formula has no correlation."""
    matrix, correlated = _in_order(value, group.columns), np.zeros((len(group.columns),) * 2, bool)
    for block in group.blocks:
        correlated[np.ix_(block, block)] = np.isnan(_unknown(group)[np.ix_(block, block)])
    if (
        matrix.shape == correlated.shape
        and np.isfinite(matrix).all()
        and not matrix[~correlated].any()
    ):
        sizes = np.sqrt(np.abs(np.diag(matrix))) + TINY_ROOT
        scaled = matrix / sizes / sizes[:, None]
        if np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > -_ROUNDING:
            return symmetric(matrix)
    raise ValueError(
        f"The covariance of {group.name!r} must be a symmetric, positive semidefinite matrix for "
        f"{group.columns}, with zeros between the terms that the formula leaves uncorrelated."
    )


def _with_series(group: Group, value: Any) -> tuple[Array, tuple[float, float]]:
    """Split the whole covariance of a group that has a series. Return that of its other columns,
    and the series' variance and correlation."""
    assert group.series is not None
    names, count = group.shown_columns, len(group.labels)
    matrix, (first, second, *_) = _in_order(value, names), group.autoregressions[-1]
    if matrix.shape == (len(names),) * 2 and (variance := matrix[first, first]) >= 0:
        lowest = -1.0 if group.series.is_regular else 0.0
        correlation = float(np.clip(matrix[first, second] / (variance or 1.0), lowest, 1.0))
        own = _matrix(group, matrix[:count, :count]) if count else np.zeros((1, 1))
        parts = [own[:count, :count], group.series.covariance(variance, correlation)]
        if np.allclose(matrix, block_diagonal(parts), rtol=1e-6, atol=_ROUNDING * variance):
            return own, (float(variance), correlation)
    raise ValueError(
        f"The covariance of {group.name!r} must be laid out as in cov_re, and its part for ar1() "
        "must have that form: one variance, times a correlation to the power of the lag."
    )
