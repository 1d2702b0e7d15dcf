"""Refusing, by name, what a dispersion, a low-rank term or a series is not offered with."""

from typing import Any

from crossmix.design.design import Design
from crossmix.solvers.backfit.solver import Backfit


def refuse_options(
    design: Design,
    method: str,
    solver: Any,
    clusters: list[str],
    scale: Any = None,
    ddf: Any = None,
) -> None:
    """Raise a ``ValueError`` for an argument of ``fit`` that this design does not take."""
    refused = {f"method={method!r}": method in ("moments", "schall"), "ddf=": ddf}
    if design.dispersion is not None:
        what, refused["scale="] = "dispersion=", scale is not None
    elif design.lowrank:
        what, refused["cov_type='cluster'"] = "lowrank()", clusters
    elif design.long_term is not None:
        what = design.long_term
        refused["cov_type='cluster'"] = clusters
        refused["method='quadrature'"] = method == "quadrature"
        refused["solver='backfit'"] = isinstance(solver, Backfit) or solver == "backfit"
    else:
        return
    for argument in (name for name, is_given in refused.items() if is_given):
        raise ValueError(f"{argument} is not offered with {what}. Leave one of the two out.")
