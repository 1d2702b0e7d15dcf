"""Bias and coverage over simulations with known truth, and the error of sampled variances."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import crossmix as cm
from benchmarks import four_rows, workloads
from crossmix.solvers.choice import SolverChoice

LAPLACE_SHARE = 5  # Laplace costs tens of times as much, so it gets a fifth of the simulations.


def _counts(intercept, seed):
    frame = cm.datasets.simulate(
        10_000, 0.88, 0.5, beta=(intercept, 0.5), family="poisson", seed=seed
    )
    return frame, frame.attrs["formula"], frame.attrs["truth"]


# How to make the data from a seed, the family, and the coefficient whose bias is shown.
SETTINGS = {
    "retail 50,000": (partial(workloads.retail, 50_000, "binomial"), "binomial", "match"),
    "square 20,000": (partial(workloads.square, 20_000, "binomial"), "binomial", "x7"),
    "small counts": (partial(_counts, -2.0), "poisson", "Intercept"),
    "larger counts": (partial(_counts, 1.0), "poisson", "Intercept"),
}


def simulate_once(setting, method, seed):
    make, family, shown = SETTINGS[setting]
    frame, formula, truth = make(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver = "direct" if method == "laplace" else "backfit"
        fit = cm.glm(formula, frame, family=family).fit(method, solver=solver, tol=1e-4, threads=1)
    scores = (
        fit.params - pd.Series(truth["params"]).reindex(fit.params.index, fill_value=0)
    ) / fit.bse
    covered, biases = scores.abs() < 1.959964, 100 * (fit.vcomp / pd.Series(truth["vcomp"]) - 1)
    return {
        "coefficient bias, s.e.": scores[shown],
        "its coverage %": 100 * covered[shown],
        "coverage of all %": 100 * covered.mean(),
        "first variance bias %": biases.iloc[0],
        "second variance bias %": biases.iloc[1],
        "converged %": 100 * fit.converged,
    }


def one_large_fit():
    frame, formula, truth = workloads.retail(1_000_000, "binomial")
    for method in ("ep", "schall"):
        fit = cm.logit(formula, frame).fit(method)
        error = (fit.params["match"] - truth["params"]["match"]) / fit.bse["match"]
        ratio = fit.vcomp["client"] / truth["vcomp"]["client"]
        print(
            f"retail 1,000,000, {method}: match is off by {error:.2f} s.e., the client variance "
            f"by {ratio - 1:.1%}"
        )


def effect_errors():
    """Backfitting's sampled random_effects_sd, against the direct solver's."""
    frames = {
        "y ~ service + (1|s) + (service|d) + (1|dept)": cm.datasets.load("insteval"),
        workloads.RETAIL: workloads.retail(1_000_000)[0],
    }
    for formula, frame in frames.items():
        model = cm.gls(formula, frame)
        fast = model.fit(solver="backfit")
        # These designs are cheap enough to factorize, which the fit would otherwise do.
        with mock.patch.object(SolverChoice, "direct_is_cheap", return_value=False):
            sampled = fast.random_effects_sd
        exact = model.fit(solver="direct", vcomp=fast.cov_re, scale=fast.scale)
        for name, table in exact.random_effects_sd.items():
            errors = (sampled[name] / table - 1).abs().to_numpy()
            print(
                f"random_effects_sd of {name}: off by {errors.mean():.2%} on average, "
                f"{errors.max():.2%} at most"
            )


def compare_methods(pool, simulations):
    lines = {}
    for setting in SETTINGS:
        for method in ("ep", "laplace", "schall"):
            count = max(simulations // LAPLACE_SHARE, 1) if method == "laplace" else simulations
            found = pd.DataFrame(pool.map(partial(simulate_once, setting, method), range(count)))
            lines[setting, method] = {"simulations": count, **np.round(found.mean(), 2)}
    print(pd.DataFrame.from_dict(lines, orient="index").to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--simulations", type=int, default=200)
    parser.add_argument("--only", choices=["methods", "families"], help="the default is both")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        if arguments.only != "families":
            one_large_fit()
            effect_errors()
            compare_methods(pool, arguments.simulations)
        if arguments.only != "methods":
            four_rows.report(pool, 2 * arguments.simulations)
