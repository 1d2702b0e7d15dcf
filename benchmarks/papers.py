"""Draws the figures of the manual's page "Reproducing the papers"."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import crossmix as cm
from benchmarks import workloads
from benchmarks.cases import Case
from benchmarks.measure import measure

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
REPLICATES = 40


def draw(ax, table, title, x):
    """One line for each column, on logarithmic axes."""
    for name, column in table.items():
        ax.loglog(column.dropna(), "o-", label=name)
    ax.set(title=title, xlabel=x)
    ax.set_xticks(table.index, [f"{size:,}" for size in table.index], fontsize=8)
    ax.set_xticks([], minor=True)
    ax.legend(fontsize=8)


def cost(axes):
    for ax, (name, sizes, most) in zip(
        axes,
        [("square", [3, 10, 30, 100, 300, 1000], 30), ("retail", [10, 30, 100, 300, 1000], 100)],
        strict=True,
    ):
        lines = {}
        for size in sizes:
            case = Case(name, 1000 * size)
            lines[case.size] = {"crossmix": measure("crossmix", case, solver="backfit").seconds}
            lines[case.size]["lme4"] = measure("lme4", case).seconds if size <= most else np.nan
        draw(ax, pd.DataFrame(lines).T, f"Seconds for REML: {name}", "N")


def norms(axes):
    found = {}
    for rho, kappa in [(0.8, 0.4), (4 / 7, 4 / 7), (0.7, 0.7), (0.88, 0.57)]:
        for size in (1_000, 4_000, 16_000, 64_000):
            frame = cm.datasets.simulate(size, rho, kappa, 1.27, beta=[0])
            fit = cm.gls(frame.attrs["formula"], frame).fit(
                vcomp=[1e4, 1e4], scale=1, solver="backfit"
            )
            found[f"({rho:.2f}, {kappa:.2f})", size] = fit.diagnose().norms.loc["M2"]
    table = pd.DataFrame(found).T
    for ax, norm in zip(axes, "12", strict=True):
        draw(ax, table[f"norm_{norm}"].unstack(0), f"{norm}-norm of M2, by (rho, kappa)", "S")


def _mean_squares(sizes, errors):
    return pd.DataFrame(
        {
            n: (pd.DataFrame(errors(n, seed) for seed in range(REPLICATES)) ** 2).mean()
            for n in sizes
        }
    ).T


def moments(axes):
    def errors(size, seed):
        frame = cm.datasets.simulate(size, 0.6, 0.6, beta=[1], vcomp=(2, 0.5), seed=seed)
        model = cm.gls(frame.attrs["formula"], frame)
        fits = {method: model.fit(method) for method in ("moments", "ml")}
        return {
            (part, method): value
            for method, fit in fits.items()
            for part, value in (("row", fit.vcomp["row"] - 2), ("residual", fit.scale - 1))
        }

    table = _mean_squares([500, 2_000, 8_000, 32_000], errors)
    for ax, part in zip(axes, ("row", "residual"), strict=True):
        own = table[[(part, "moments"), (part, "ml")]].set_axis(["moments", "ML"], axis=1)
        draw(ax, own, f"Mean squared error: {part} variance", "N")


def logistic(axes):
    def errors(size, seed):
        frame, formula, truth = workloads.square(size, "binomial", seed, exponent=0.56)
        model = cm.logit(formula, frame)
        schall = model.fit("schall", tol=1e-3)
        found = {
            "plain logistic": schall.compare_naive().table.naive,
            "Schall": schall.params,
            "EP": model.fit(tol=1e-3).params,
        }
        return {
            (name, method): params[name] - truth["params"][name]
            for method, params in found.items()
            for name in ("Intercept", "x7")
        }

    table = _mean_squares([2_000, 6_000, 20_000, 60_000], errors)
    for ax, name in zip(axes, ("Intercept", "x7"), strict=True):
        own = table[[each for each in table if each[0] == name]].set_axis(
            ["plain logistic", "Schall", "EP"], axis=1
        )
        draw(ax, own, f"Mean squared error: {name}", "N")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cm.CrossmixWarning)
    FOLDER.mkdir(exist_ok=True)
    for panel in (norms, moments, logistic, cost):
        figure, pair = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
        panel(pair)
        figure.savefig(FOLDER / f"{panel.__name__}.png", dpi=90)
