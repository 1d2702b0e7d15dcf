"""Bias and coverage of each family's default, on crossed designs with four rows a level."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import crossmix as cm

ROWS, VARIANCES = 4000, {"a": 0.5, "b": 0.3}
# The levels of the two factors. In the first design only the larger has four rows a level.
DESIGNS = {"one": (ROWS // 4, 100), "both": (ROWS // 4, ROWS // 4 - 1)}
INTERCEPT, SLOPE = 0.5, 0.5
THRESHOLDS, ALPHA, SCALE, POWER, INFLATION = np.array([-1.5, -0.5, 0.5, 1.5]), 0.5, 0.7, 1.5, -1.0


def _ordinal(noise, rng, eta):
    return np.searchsorted(THRESHOLDS, eta - INTERCEPT + noise(rng, len(eta))), THRESHOLDS


def _counts(has_alpha, is_inflated, rng, eta):
    y = rng.poisson(np.exp(eta) * (rng.gamma(1 / ALPHA, ALPHA, len(eta)) if has_alpha else 1))
    y = y * (rng.logistic(size=len(y)) > INFLATION) if is_inflated else y
    return y, [ALPHA] * has_alpha + [INFLATION] * is_inflated


def _gamma(rng, eta):
    return rng.gamma(1 / SCALE, SCALE * np.exp(eta)), [SCALE]


def _tweedie(rng, eta):
    counts = rng.poisson(np.exp((2 - POWER) * eta) / (SCALE * (2 - POWER)))
    size = SCALE * (POWER - 1) * np.exp((POWER - 1) * eta)
    return rng.gamma(counts * (2 - POWER) / (POWER - 1), size), [SCALE]


def _events(rng, eta):
    return rng.exponential(size=len(eta)) < np.exp(eta), []


# Each family's arguments, and how to draw its response with the truth of its own parameters.
FAMILIES = {
    "ordinal": ({"family": "ordinal"}, partial(_ordinal, lambda rng, n: rng.logistic(size=n))),
    "ordinal probit": (
        {"family": "ordinal", "link": "probit"},
        partial(_ordinal, lambda rng, n: rng.normal(size=n)),
    ),
    "ordinal cloglog": (
        {"family": "ordinal", "link": "cloglog"},
        partial(_ordinal, lambda rng, n: -rng.gumbel(size=n)),
    ),
    "binomial cloglog": ({"family": "binomial", "link": "cloglog"}, _events),
    "negative binomial": ({"family": "negative_binomial"}, partial(_counts, True, False)),
    "gamma": ({"family": "gamma"}, _gamma),
    "Tweedie": ({"family": "tweedie", "var_power": POWER}, _tweedie),
    "inflated Poisson": ({"family": "poisson", "inflation": "1"}, partial(_counts, False, True)),
    "inflated negative binomial": (
        {"family": "negative_binomial", "inflation": "1"},
        partial(_counts, True, True),
    ),
}


def simulate_once(design, name, seed):
    """Return a table of each estimate's error, standard error, and whether its interval covers."""
    rng, (options, draw) = np.random.default_rng(seed), FAMILIES[name]
    frame = pd.DataFrame({"x": rng.normal(size=ROWS)})
    eta = INTERCEPT + SLOPE * frame.x.to_numpy()
    for (group, variance), levels in zip(VARIANCES.items(), DESIGNS[design], strict=True):
        frame[group] = rng.permutation(ROWS) % levels
        eta += rng.normal(0, np.sqrt(variance), levels)[frame[group]]
    frame["y"], own = draw(rng, eta)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = cm.glm("y ~ x + (1|a) + (1|b)", frame, **options).fit(
            tol=1e-4, threads=1, progress=False
        )
    table = fit.tidy()
    truth = np.array([INTERCEPT, SLOPE, *VARIANCES.values(), *own])[-len(table) :]
    return table[["effect", "std_error"]].assign(
        error=table.estimate - truth,
        covered=(table.lower <= truth) & (truth <= table.upper),
        converged=fit.converged,
    )


def summarize(tables):
    """For the coefficients, the variances and the family's own: the largest bias in standard
    errors, and the coverage of all their 95% intervals."""
    lines = pd.concat(tables)
    lines["kind"] = lines.effect.map({"fixed": "coefficients", "variance": "variances"}).fillna(
        "own"
    )
    found = {"converged %": 100 * lines.converged.mean()}
    for kind, own in lines.groupby("kind", sort=False):
        means = own.groupby(level=0)[["error", "std_error"]].mean()
        found[f"{kind}: bias"] = max(means.error / means.std_error, key=abs)
        found[f"{kind}: coverage %"] = 100 * own.covered.mean()
    return found


def report(pool, simulations):
    lines = {
        (design, name): summarize(
            pool.map(partial(simulate_once, design, name), range(simulations))
        )
        for design in DESIGNS
        for name in FAMILIES
    }
    print(pd.DataFrame.from_dict(lines, orient="index").round(2).to_string())
