"""The targets for low-rank interactions, dispersions and ar1: their speed, and their accuracy."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import crossmix as cm
from benchmarks import workloads
from benchmarks.cases import Case
from benchmarks.designs import MILLION, measure_unit
from benchmarks.reporting import growth, ours, report

# Each case, its arguments, and its target in units of U.
LARGE = [
    (Case("tastes", MILLION), {}, 20),
    (Case("retail", MILLION), {"dispersion": "match + (1|item)"}, 6),
    (Case("diaries", MILLION), {}, 15),
]
SIMULATIONS = 600
# The rows, and the levels of the two factors.
DESIGNS = {"dense": (4000, 100, 40), "sparse": (4000, 400, 200)}


def structures(limit):
    unit = measure_unit(limit)
    for case, options, target in LARGE:
        growth(case, ours(case.resized(case.size // 10), **options), own := ours(case, **options))
        report("  time in U", own.seconds / unit, target)


def held_out(frame, formula):
    """Fit without every tenth row. Show the error and the coverage there, and return the fit."""
    rows, fit = frame[::10], cm.gls(formula, frame.drop(frame.index[::10])).fit()
    found, y = fit.get_prediction(rows).summary_frame(), rows[fit.model.endog_names]
    error = np.sqrt(((found["mean"] - y) ** 2).mean())
    covered = y.between(found.obs_ci_lower, found.obs_ci_upper).mean()
    print(f"{formula}: held-out error {error:.4f}, coverage {covered:.1%}")
    return fit


def _covers(feature, design, seed):
    """Return whether the intervals hold the intercept, and the slopes of a predictor that varies by
    row, of one that belongs to the first factor, and of a product of the two factors' own."""
    rng, (rows, *levels) = np.random.default_rng(seed), DESIGNS[design]
    a, b = (rng.integers(count, size=rows) for count in levels)
    u, v = rng.normal(size=levels[0])[a], rng.normal(size=levels[1])[b]
    frame = pd.DataFrame({"a": a, "b": b, "x": rng.normal(size=rows), "u": u, "uv": u * v})
    y = rng.normal(0, 0.7, levels[0])[a] + rng.normal(0, 0.5, levels[1])[b]
    formula, dispersion = "y ~ x + u + uv + (1|a) + (1|b)", None
    if feature == "lowrank":
        traits = rng.normal(size=(levels[0], 2))[a] * rng.normal(0, [0.7, 0.5], (levels[1], 2))[b]
        y, formula = rng.normal(y + traits.sum(axis=1)), formula + " + lowrank(a, b, 3)"
    else:
        logs, dispersion = 0.6 * frame.x + rng.normal(0, 0.7, levels[0])[a], "x + (1|a)"
        y = rng.normal(y, np.exp(logs / 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CrossmixWarning)
        model = cm.gls(formula, frame.assign(y=y), dispersion=dispersion)
        fit = model.fit(tol=1e-4, threads=1, progress=False)
    return (fit.pvalues > 0.05).to_dict() | {"converged": fit.converged}


def coverage(simulations=SIMULATIONS):
    with ProcessPoolExecutor() as pool:
        lines = {
            (feature, design): pd.DataFrame(
                pool.map(partial(_covers, feature, design), range(simulations), chunksize=10)
            ).mean()
            for feature in ("lowrank", "dispersion")
            for design in DESIGNS
        }
    print("Coverage of the coefficients, %", (100 * pd.DataFrame(lines).T).round(1), sep="\n")


def structure_accuracy(limit):
    fit = held_out(*workloads.tastes()[:2])
    print("  the traits' variances:", fit.lowrank["user:item"].variances.round(3).tolist())
    coverage()


SECTIONS = {each.__name__: each for each in (structures, structure_accuracy)}
