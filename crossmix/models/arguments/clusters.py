"""Reading ``cov_kwds``, which clusters by random factors, by other columns or by arrays."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.design import Design, cluster_labels
from crossmix.design.evaluation.labels import GrowingLevels
from crossmix.design.evaluation.values import CLUSTER
from crossmix.design.learn import ModelData
from crossmix.exceptions import DataError
from crossmix.formula.scope import suggest_column
from crossmix.sources.interface import FrameSource, Source
from crossmix.sources.views import view


def read_clusters(data: ModelData, whole: Source, cov_kwds: Any) -> tuple[list[str], ModelData]:
    """Return the names to cluster by, and the model's data with the clusters that are not random
    factors. ``whole`` has all the columns of the user's data."""
    design = data.design
    if not isinstance(cov_kwds, Mapping | None) or set(cov_kwds or ()) - {"groups"}:
        raise ValueError(
            "cov_kwds takes only {'groups': ...}, with the names of columns or arrays of labels."
        )
    given = _by_name((cov_kwds or {}).get("groups", list(design.groups)), design)
    names = [name for name, values in given.items() if values is None and name not in design.groups]
    for name in (name for name in names if name not in whole.columns):
        raise DataError(
            f"cov_kwds needs names among the random factors {list(design.groups)} or the data's "
            f"columns, and {name!r} is neither. {suggest_column(name, whole.columns)}"
        )
    arrays = {name: values for name, values in given.items() if values is not None}
    if not names and not arrays:
        return list(given), data
    if data.batch is None:
        source = view(whole, arrays).select(
            [*dict.fromkeys([*data.source.columns, *names, *arrays])]
        )
        data = _in_parts(data, source, names)
    else:
        data = _in_memory(data, whole, names, arrays)
    for name in (name for name, levels in data.design.clusters.items() if len(levels) < 2):
        raise DataError(f"{name!r} has one value, so it makes one cluster. Cluster by another.")
    return list(given), data


def _by_name(groups: Any, design: Design) -> dict[str, Any]:
    """Return each way of clustering by its name, with its labels or else None."""
    if isinstance(groups, pd.DataFrame):
        groups = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        groups = list(groups.T)
    is_list = isinstance(groups, list | tuple | set | dict) and len(groups) < design.nobs
    if isinstance(groups, np.ndarray | pd.Index) and len(groups) < design.nobs:
        is_list = all(isinstance(each, str) and each in design.groups for each in groups)
    found: dict[str, Any] = {}
    for each in groups if is_list else [groups]:
        if isinstance(each, str):
            found[each] = None
            continue
        name = str(getattr(each, "name", None) or "the given groups")
        while name in found or name in design.groups:
            name += " (as given)"
        if np.ndim(each) != 1:
            raise DataError(
                "cov_kwds needs a column's name, or an array with a label for each row."
            )
        found[name] = each
    if not found:
        raise ValueError(f"cov_kwds has no groups. Give names among {list(design.groups)}.")
    return found


def _in_memory(
    data: ModelData, whole: Source, names: list[str], arrays: dict[str, Any]
) -> ModelData:
    """Return data in memory with these clusters. An array may also be for just the rows used."""
    (own,), batch = data.source.frames(), data.batch
    assert batch is not None
    used = own.index if batch.kept is None else own.index.take(batch.kept)
    of_used = {k: each for k, each in arrays.items() if len(each) == len(used) < len(own)}
    others = [*names, *(name for name in arrays if name not in of_used)]
    frames = [FrameSource(pd.DataFrame(index=used)).select(list(of_used), of_used)]
    if others:
        (frame,) = whole.select(others, {k: arrays[k] for k in others if k in arrays}).frames()
        if not frame.index.equals(own.index):
            raise DataError("The data's rows have changed since the model was made. Make it again.")
        frames.append(FrameSource(frame if batch.kept is None else frame.take(batch.kept)))
    labels = {
        name: cluster_labels(name, column, None)
        for each in frames
        for frame in each.frames()
        for name, column in frame.items()
    }
    design = replace(data.design, clusters={name: each.levels for name, each in labels.items()})
    values = batch.values | {(CLUSTER, name): each.codes for name, each in labels.items()}
    return replace(data, design=design, batch=replace(batch, values=values))


def _levels(design: Design, names: list[str], frame: pd.DataFrame) -> list[pd.Index]:
    kept = design.variables.evaluate(frame).kept
    return [cluster_labels(name, frame[name], kept).levels for name in names]


def _in_parts(data: ModelData, source: Source, names: list[str]) -> ModelData:
    """Return data that are read in parts with these clusters, whose levels take one more
    reading."""
    known = [GrowingLevels(name, pd.Index([])) for name in names]
    for found in source.map(partial(_levels, data.design, names)):
        for each, levels in zip(known, found, strict=True):
            each.include(levels)
    design = replace(data.design, clusters={each.name: each.levels for each in known})
    return replace(data, design=design, source=source)
