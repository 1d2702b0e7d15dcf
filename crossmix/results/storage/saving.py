"""Saving and loading a fit.

The document's keys are the fields of the dataclasses named here. Changing one of them makes a
new format: raise ``archive.VERSION``, extend ``migration``, and add a fixture to the tests.
"""

import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

from crossmix.estimators.basis import OrthonormalBasis
from crossmix.estimators.estimate import JointErrors
from crossmix.estimators.extended.parts import DispersionEstimate, Traits
from crossmix.estimators.series.parts import SeriesEstimate
from crossmix.inference.degrees.satterthwaite import CovarianceChanges
from crossmix.inference.loadings import Loadings, NestedLevels
from crossmix.results.record import (
    Checksums,
    FitDetails,
    FitRecord,
    NaiveFit,
    StoredDetails,
    VarianceErrors,
)
from crossmix.results.storage import archive, migration
from crossmix.results.storage.saved_design import dump_design, load_design


def _plain(value: Any) -> Any:
    """Return a value with its dataclasses turned into dicts, within lists too."""
    if is_dataclass(value):
        return {each.name: _plain(getattr(value, each.name)) for each in fields(value)}
    return list(map(_plain, value)) if isinstance(value, list) else value


def save(record: FitRecord, details: FitDetails, path: str | os.PathLike) -> None:
    """Write a fit to a file, first computing any details that have not been asked for yet."""
    document = {
        "design": dump_design(record.design),
        "fit": {
            each.name: _plain(getattr(record, each.name))
            for each in fields(FitRecord)
            if each.name != "design"
        },
        "details": {
            each.name: _plain(getattr(details, each.name)) for each in fields(StoredDetails)
        },
    }
    archive.write(document, path)


def _build(caller: Mapping[str, Any], document: dict[str, Any]) -> tuple[FitRecord, StoredDetails]:
    """Return the record and the details in a file's ``document``, which is changed in place."""
    fit, details = document["fit"], document["details"]
    design = load_design(document["design"], fit["link"], caller)
    if document["version"] == 1:
        migration.from_version_1(document, design.fixed)
    if document["version"] <= 2:
        migration.from_version_2(document)
    if document["version"] <= 3:
        migration.from_version_3(document)
    if document["version"] <= 4:
        migration.from_version_4(document)
    if document["version"] <= 5:
        migration.from_version_5(document)
    loadings = details["loadings"]
    loadings["nestings"] = [NestedLevels(**each) for each in loadings["nestings"]]
    kinds = {
        "variance_errors": VarianceErrors,
        "loadings": Loadings,
        "naive": NaiveFit,
        "checksums": Checksums,
    }
    details |= {name: kind(**details[name]) for name, kind in kinds.items()}
    fit |= {"design": design, "basis": OrthonormalBasis(**fit["basis"])}
    optional = {
        "covariance_changes": CovarianceChanges,
        "joint_errors": JointErrors,
        "dispersion": DispersionEstimate,
        "series": SeriesEstimate,
    }
    fit |= {name: kind(**fit[name]) for name, kind in optional.items() if fit[name] is not None}
    fit["traits"] = [Traits(**each) for each in fit["traits"]]
    return FitRecord(**fit), StoredDetails(**details)


def load(path: str | os.PathLike, caller: Mapping[str, Any]) -> tuple[FitRecord, StoredDetails]:
    """Read a saved fit. ``caller`` supplies the formula's names that the file does not hold."""
    return archive.read(path, partial(_build, caller))
