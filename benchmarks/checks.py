"""How often check() raises a false alarm and finds a planted fault, and how rank intervals
cover."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import crossmix as cm

FORMULA, SLOPE = "y ~ x + u + f + (1|a) + (1|b)", 0.4
# The rows, the levels of the two factors, and how the rows are spread over them.
DESIGNS = {
    "small": (300, 30, 10, "even"),
    "crossed": (4000, 200, 60, "even"),
    "sparse": (4000, 1300, 100, "uneven"),
    "nested": (3000, 300, 30, "nested"),
}
# Each response's intercept and arguments.
RESPONSES = {
    "linear": (0.0, None),
    "heavy tails": (0.0, None),
    "binary": (0.0, {"family": "binomial"}),
    "rare events": (-3.0, {"family": "binomial"}),
    "counts": (1.0, {"family": "poisson"}),
    "small counts": (-1.5, {"family": "poisson"}),
    "negative binomial": (1.0, {"family": "negative_binomial"}),
}
# Each fault's check, and its size in each response. The sizes move a standard error by about a
# half, or a coefficient by about two standard errors.
FAULTS = {
    "random slope": {"linear": 0.14, "binary": 0.37, "counts": 0.06},
    "interaction": {"linear": 0.7, "binary": 1.7, "counts": 0.22},
    "correlated effects": {"linear": 0.85, "binary": 0.45, "counts": 1.5},
    "unequal variance": {"linear": 0.8},
    "overdispersion": {"counts": 0.18},
    "excess zeros": {"counts": 0.12},
}


def draw(design, response, seed, fault=None, size=0.0):
    """Return a frame in which x varies by row, u is a property of b, and f has three classes."""
    rng, (rows, *levels, spread) = np.random.default_rng(seed), DESIGNS[design]
    sizes = [rng.lognormal(0, spread == "uneven", each) for each in levels]
    a, b = (rng.choice(len(each), rows, p=each / each.sum()) for each in sizes)
    b = a % levels[1] if spread == "nested" else b
    x = rng.normal(size=rows) + rng.normal(0, 0.5, levels[0])[a]
    of_a, of_b = rng.normal(0, 0.7, levels[0]), rng.normal(0, 0.5, levels[1])
    extra = np.zeros(rows)
    if fault == "random slope":
        extra = rng.normal(0, size, levels[1])[b] * x
    elif fault == "interaction":  # Each cell has five rows, which share their x.
        a, b, x, extra = (np.repeat(each[::5], 5) for each in (a, b, x, rng.normal(0, size, rows)))
    elif fault == "correlated effects":
        x = x + size * of_a[a]
    frame = pd.DataFrame({"a": a, "b": b, "x": x, "u": rng.normal(size=levels[1])[b]})
    frame["f"] = rng.choice(["p", "q", "r"], rows)
    eta = RESPONSES[response][0] + SLOPE * x + 0.3 * (frame.f == "q") + of_a[a] + of_b[b] + extra
    if response == "heavy tails":
        return frame.assign(y=eta + rng.standard_t(4, rows))
    if response == "linear":
        variance = 1 + size * (x**2 / x.var() - 1) * (fault == "unequal variance")
        return frame.assign(y=eta + rng.normal(0, np.sqrt(variance), rows))
    if response in ("binary", "rare events"):
        return frame.assign(y=rng.random(rows) < special.expit(eta))
    alpha = 0.5 if response == "negative binomial" else size * (fault == "overdispersion")
    y = rng.poisson(np.exp(eta) * (rng.gamma(1 / alpha, alpha, rows) if alpha else 1))
    return frame.assign(y=y * (rng.random(rows) >= size * (fault == "excess zeros")))


def _fit(frame, response):
    options = RESPONSES[response][1]
    model = cm.glm(FORMULA, frame, **options) if options else cm.gls(FORMULA, frame)
    return model.fit(tol=1e-4, threads=1, progress=False)


def check_once(design, response, fault, size, seed):
    """Return the flagged checks, and the error and the standard error of the coefficient of x."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CrossmixWarning)
        fit = _fit(draw(design, response, seed, fault, size), response)
        table = fit.check().table
    return list(table.check[table.flagged]), fit.params["x"] - SLOPE, fit.bse["x"]


def false_alarms(pool, simulations):
    lines = {}
    for response in RESPONSES:
        for design in DESIGNS:
            once = partial(check_once, design, response, None, 0.0)
            flags = [each for each, *_ in pool.map(once, range(simulations), chunksize=10)]
            lines[response, design] = 100 * np.mean(list(map(bool, flags)))
    print("Any flag on a true model, %", pd.Series(lines).unstack(sort=False).round(1), sep="\n")


def planted_faults(pool, simulations):
    lines = {}
    for fault, sizes in FAULTS.items():
        for response, size in sizes.items():
            once = partial(check_once, "crossed", response, fault, size)
            flags, errors, stated = zip(*pool.map(once, range(simulations)), strict=True)
            lines[fault, response] = {
                "true se / stated": np.std(errors) / np.mean(stated),
                "bias / se": np.mean(errors) / np.mean(stated),
                "found %": 100 * np.mean([fault in each for each in flags]),
            }
    print(pd.DataFrame.from_dict(lines, orient="index").round(2).to_string())


def ranks_once(design, response, seed):
    """Return for each factor the share of its levels whose intervals hold their true ranks."""
    rng, frame = np.random.default_rng([seed, 1]), draw(design, response, seed)
    truths = {name: rng.normal(0, 0.6, DESIGNS[design][k]) for k, name in enumerate("ab", 1)}
    eta = SLOPE * frame.x + sum(each[frame[name]] for name, each in truths.items())
    draws = {"linear": rng.normal(eta), "binary": rng.logistic(eta) > 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CrossmixWarning)
        fit = _fit(frame.assign(y=draws.get(response, rng.poisson(np.exp(eta)))), response)
    covered = {}
    for name, truth in truths.items():
        table = fit.compare_levels(name)
        ranks = pd.Series(truth[table.index], table.index).rank(ascending=False)
        covered[name] = 100 * ranks.between(table.rank_lower, table.rank_upper).mean()
    return covered


def rank_coverage(pool, simulations):
    lines = {
        (response, design): pd.DataFrame(
            pool.map(partial(ranks_once, design, response), range(simulations))
        ).mean()
        for response in ("linear", "binary", "counts")
        for design in DESIGNS
    }
    print("Coverage of the true ranks, %", pd.DataFrame(lines).T.round(1), sep="\n")


PARTS = {
    "alarms": (false_alarms, 1),
    "faults": (planted_faults, 0.4),
    "ranks": (rank_coverage, 0.2),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.checks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; the default is all")
    parser.add_argument("--simulations", type=int, default=500, help="for the false alarms")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for run, share in map(PARTS.get, arguments.parts or PARTS):
            run(pool, int(share * arguments.simulations))
