"""Bringing the documents of older saved fits up to the present format."""

from typing import Any

import numpy as np

from crossmix.design.coding import Coding
from crossmix.runtime.arrays import Array

# A remainder below this share of a column's length counts as none. It stands in for the limit that
# the fit itself used, which the file lacks.
_LIMIT = 1e-7
# The limit is at most this share of what the other columns leave, so that a kept column stays kept.
_SHARE_OF_REMAINDER = 0.5
_SLACK = 1e-5  # An estimable row's two predictions may differ by this share of a typical row's.
_ROUNDING = 1e-12  # A difference below this share of the sizes summed is only rounding.


def from_version_1(document: dict[str, Any], coding: Coding) -> None:
    """Bring a ``document`` of version 1 to version 2, in place. What version 1 did not record, and
    cannot be worked out, becomes None."""
    fit, details = document["fit"], document["details"]
    fit["basis"] |= _aliasing(fit["basis"], coding)
    if (changes := fit["covariance_changes"]) is not None:
        fit["covariance_changes"] = {"coefficients": changes, "covariances": None, "scale": None}
    details["naive"]["few_clusters"] = None
    details["checksums"] |= {"weights": None, "offset": None}


def from_version_2(document: dict[str, Any]) -> None:
    """Bring a ``document`` of version 2 to version 3, in place. Neither addition can be worked out,
    and with these values the fit gives what it gave when it was saved."""
    document["fit"] |= {"joint_errors": None, "llf_shortfall": 0.0}


def from_version_3(document: dict[str, Any]) -> None:
    """Bring a ``document`` of version 3 to version 4, in place. No family then estimated parameters
    of its own."""
    if (joint := document["fit"]["joint_errors"]) is not None:
        joint["own"] = np.zeros((len(joint["coefficients"]), 0))


def from_version_4(document: dict[str, Any]) -> None:
    """Bring a ``document`` of version 4 to version 5, in place. Any degrees of freedom were then
    Satterthwaite's, which adjust no covariance."""
    if (changes := document["fit"]["covariance_changes"]) is not None:
        changes["unadjusted"] = None


def from_version_5(document: dict[str, Any]) -> None:
    """Bring a ``document`` of version 5 to version 6, in place. No model then had a dispersion, a
    low-rank interaction or a series."""
    document["fit"] |= {"dispersion": None, "traits": [], "series": None}


def _aliasing(basis: dict[str, Any], coding: Coding) -> dict[str, Array | None]:
    """Return the fields of ``OrthonormalBasis`` that version 1 lacks, as far as they can be found.

    How the dropped columns depend on the others is lost. But a row is surely beyond the data if the
    basis and the reported coefficients predict it differently.
    """
    columns, kept, to_user = basis["columns"], basis["kept"], basis["to_user"]
    limits, matrix = np.zeros(len(coding.names)), coding.matrix()[:, kept]
    lengths = np.linalg.norm(np.linalg.inv(to_user), axis=0)
    limits[kept] = np.minimum(
        _LIMIT * lengths, _SHARE_OF_REMAINDER / np.linalg.norm(to_user, axis=1)
    )
    gap, sizes = matrix @ to_user - columns, coding.typical_sizes()
    rounding = _ROUNDING * sizes @ np.abs(matrix) @ np.abs(to_user)
    found = {"limits": limits, "beyond": gap * (sizes @ np.abs(gap) > rounding)}
    if len(kept) == len(limits):
        return found | {"aliases": to_user[:, :0], "blind": gap[:, :0], "slack": np.zeros(0)}
    slack = _SLACK * sizes @ np.abs(columns) + rounding
    return found | {"aliases": None, "blind": gap, "slack": slack}
