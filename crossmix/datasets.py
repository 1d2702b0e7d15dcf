"""Bundled real data, and simulated data with known truth."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crossmix.runtime.arrays import Array

__all__ = ["load", "names", "simulate"]

_FAMILIES = ("gaussian", "binomial", "poisson")


def _folder() -> Path:
    installed = Path(__file__).with_name("data_files")
    return installed if installed.is_dir() else Path(__file__).parents[1] / "datasets"


def names() -> list[str]:
    """The bundled data sets.

    Examples
    --------
    >>> import crossmix as cm
    >>> cm.datasets.names()[:3]
    ['cake', 'cbpp', 'dyestuff2']
    """
    return sorted(path.name.removesuffix(".csv.xz") for path in _folder().glob("*.csv.xz"))


def load(name: str) -> pd.DataFrame:
    """A bundled data set. Their sources and terms are in ``datasets/README.rst``.

    Examples
    --------
    >>> import crossmix as cm
    >>> cm.datasets.load("penicillin").shape
    (144, 3)
    """
    if not isinstance(name, str) or name.lower() not in names():
        raise ValueError(f"There is no data set {name!r}. Choose one of {names()}.")
    return pd.read_csv(_folder() / f"{name.lower()}.csv.xz")


def simulate(
    S: float = 10_000,
    rho: float = 0.6,
    kappa: float = 0.6,
    upsilon: float = 1.0,
    *,
    beta: Any = (1.0, 0.5),
    vcomp: tuple[float, float] = (1.0, 0.5),
    scale: float = 1.0,
    family: str = "gaussian",
    uneven: float = 0.0,
    tail_df: float | None = None,
    seed: Any = 0,
) -> pd.DataFrame:
    """Draw from the sampling model of Ghosh, Hastie and Owen, in time linear in the rows.

    There are S**rho rows and S**kappa columns. Each cell is observed at most once, with the
    probability U * S**(1 - rho - kappa), for U uniform between 1 and upsilon.

    Parameters
    ----------
    S, rho, kappa, upsilon : float
        The frame has about S (1 + upsilon) / 2 lines.
    beta : sequence
        The intercept, then the coefficients of standard normal predictors x1, x2, ...
    vcomp : pair
        The variances of the row and column effects.
    scale : float
        The residual variance of a Gaussian response.
    family : {"gaussian", "binomial", "poisson"}
    uneven : float
        The standard deviation of the logarithm of a level's expected size.
    tail_df : float, optional
        Draw effects and errors from Student's t with these degrees of freedom, rescaled.
    seed : int or Generator

    Returns
    -------
    DataFrame
        ``y``, the predictors, ``row`` and ``col``. Its ``attrs`` hold the ``formula`` and the
        ``truth``: ``params``, ``vcomp`` and ``scale``.

    Examples
    --------
    >>> import crossmix as cm
    >>> cm.datasets.simulate(1000).attrs["formula"]
    'y ~ 1 + x1 + (1|row) + (1|col)'
    """
    limits = {
        "S must be at least 2": S >= 2,
        "rho and kappa must lie between 0 and 1, and add to at least 1": max(rho, kappa)
        <= 1
        <= rho + kappa,
        "upsilon must be at least 1": upsilon >= 1,
        "vcomp must be two variances, and neither they nor scale or uneven may be negative": len(
            vcomp
        )
        == 2
        and min(*vcomp, scale, uneven) >= 0,
        "tail_df must be over 2": tail_df is None or tail_df > 2,
        f"family must be one of {_FAMILIES}": family in _FAMILIES,
        "beta must hold at least the intercept": np.size(beta) > 0,
    }
    if broken := [limit for limit, holds in limits.items() if not holds]:
        raise ValueError(f"{broken[0]}.")
    random, beta = np.random.default_rng(seed), np.array(beta, float, ndmin=1)
    shape = [int(np.ceil(S**power - 1e-9)) for power in (rho, kappa)]
    row, col = _cells(random, shape, min(S ** (1 - rho - kappa) * (1 + upsilon) / 2, 1.0), uneven)

    def draw(count: int, variance: float) -> Array:
        if tail_df is None:
            return random.normal(0, np.sqrt(variance), count)
        return random.standard_t(tail_df, count) * np.sqrt(variance * (tail_df - 2) / tail_df)

    x = {f"x{k}": random.normal(size=len(row)) for k in range(1, len(beta))}
    y = beta[0] + draw(shape[0], vcomp[0])[row] + draw(shape[1], vcomp[1])[col]
    y += sum(slope * column for slope, column in zip(beta[1:], x.values(), strict=True))
    if family == "gaussian":
        y += draw(len(y), scale)
    else:
        y = (
            random.poisson(np.exp(y))
            if family == "poisson"
            else (random.logistic(size=len(y)) < y) * 1
        )
    frame = pd.DataFrame({"y": y, **x, "row": row, "col": col})
    frame.attrs["formula"] = f"y ~ {' + '.join(['1', *x])} + (1|row) + (1|col)"
    frame.attrs["truth"] = {
        "params": dict(zip(["Intercept", *x], beta.tolist(), strict=True)),
        "vcomp": dict(zip(("row", "col"), vcomp, strict=True)),
        "scale": scale if family == "gaussian" else 1.0,
    }
    return frame


def _cells(random: np.random.Generator, shape: list[int], chance: float, uneven: float) -> Any:
    """A cell whose own probability is drawn at random is observed with the mean of it."""
    cells = shape[0] * shape[1]
    count = random.binomial(cells, chance)
    if not uneven:
        return np.divmod(random.choice(cells, count, replace=False), shape[1])
    sizes = [random.lognormal(0, uneven, levels) for levels in shape]
    chosen = np.empty(0, np.int64)
    for _ in range(20):  # Repeats are drawn again. Crowded corners of the table may stay short.
        row, col = (
            random.choice(len(each), count - len(chosen), p=each / each.sum()) for each in sizes
        )
        chosen = pd.unique(np.concatenate([chosen, row * shape[1] + col]))
        if len(chosen) >= 0.999 * count:
            break
    return np.divmod(chosen, shape[1])
