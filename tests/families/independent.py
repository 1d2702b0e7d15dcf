"""Each family with parameters of its own, written from SciPy's distributions."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import crossmix as cm
from tests.data import crossed

NOISES = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
POWER = 1.4


def negative_binomial(alpha, eta):
    if alpha == 0:
        return stats.poisson(np.exp(eta))
    return stats.nbinom(1 / alpha, 1 / (1 + alpha * np.exp(eta)))


def tweedie_parts(scale, eta, power=POWER):
    """The mean number of amounts, and each one's shape and scale."""
    mean = np.exp(eta)
    rate, size = (
        mean ** (2 - power) / (scale * (2 - power)),
        scale * (power - 1) * mean ** (power - 1),
    )
    return rate, (2 - power) / (power - 1), size


def tweedie_log_density(y, scale, eta, power=POWER, terms=60):
    (rate, shape, size), positive = tweedie_parts(scale, eta, power), np.where(y > 0, y, 1.0)
    j = np.arange(1, terms).reshape(-1, *[1] * np.ndim(eta))
    logs = j * np.log(rate) - rate - special.gammaln(j + 1) - special.gammaln(j * shape)
    logs = logs + j * shape * np.log(positive / size) - positive / size - np.log(positive)
    return np.where(y > 0, special.logsumexp(logs, axis=0), -rate)


@dataclass(frozen=True, eq=False)
class Kind:
    """A family's arguments, and true values of its own parameters in the order of ``tidy()``."""

    options: dict
    truth: list = field(default_factory=list)

    def split(self, own, frame):
        """The counts' alpha, and each row's chance of a structural zero."""
        alpha = own[0] if self.options["family"] == "negative_binomial" else 0.0
        if "inflation" not in self.options:
            return alpha, np.zeros(len(frame))
        return alpha, special.expit(own[-2] + own[-1] * frame.u.to_numpy())

    def log_density(self, own, frame, eta):
        """``eta`` may have further axes before that of the rows."""
        y, name = frame.y.to_numpy(), self.options["family"]
        if name == "ordinal":
            edges, noise = np.r_[-np.inf, own, np.inf], NOISES[self.options["link"]]
            low, high = edges[y - 1] - eta, edges[y] - eta
            with np.errstate(all="ignore"):
                return np.log(
                    np.where(
                        low > 0, noise.sf(low) - noise.sf(high), noise.cdf(high) - noise.cdf(low)
                    )
                )
        if name == "gamma":
            return stats.gamma.logpdf(y, 1 / own[0], scale=own[0] * np.exp(eta))
        if name == "tweedie":
            return tweedie_log_density(y, own[0], eta)
        alpha, chance = self.split(own, frame)
        with np.errstate(divide="ignore"):
            counted = np.log1p(-chance) + negative_binomial(alpha, eta).logpmf(y)
            return np.logaddexp(np.log(chance * (y == 0)), counted)

    def draw(self, own, frame, eta, rng):
        name = self.options["family"]
        if name == "ordinal":
            noise = NOISES[self.options["link"]].rvs(size=eta.shape, random_state=rng)
            return 1 + np.searchsorted(own, eta + noise)
        if name == "gamma":
            return rng.gamma(1 / own[0], own[0] * np.exp(eta))
        if name == "tweedie":
            rate, shape, size = tweedie_parts(own[0], eta)
            return rng.gamma(rng.poisson(rate) * shape, size)
        alpha, chance = self.split(own, frame)
        return negative_binomial(alpha, eta).rvs(random_state=rng) * (
            rng.random(eta.shape) > chance
        )

    def data(self, seed=0, n=400, levels=(40, 12), spreads=(0.7, 0.4), slope=0.0):
        frame, rng = (
            crossed(seed, n, (*levels, 5)).drop(columns=["z", "k"]),
            np.random.default_rng([seed, 1]),
        )
        eta = 0.8 + (0.5 + rng.normal(0, slope, levels[0])[frame.a]) * frame.x.to_numpy()
        for name, size, spread in zip("ab", levels, spreads, strict=True):
            eta += rng.normal(0, spread, size)[frame[name]]
        return frame.assign(y=self.draw(self.truth, frame, eta, rng))

    def model(self, formula, data, **options):
        return cm.glm(formula, data, **self.options, **options)


KINDS = {
    **{link: Kind({"family": "ordinal", "link": link}, [-0.5, 0.6, 1.7]) for link in NOISES},
    "negative_binomial": Kind({"family": "negative_binomial"}, [0.5]),
    "gamma": Kind({"family": "gamma"}, [0.7]),
    "tweedie": Kind({"family": "tweedie", "var_power": POWER}, [1.2]),
    "inflated_poisson": Kind({"family": "poisson", "inflation": "u"}, [-2.0, 0.6]),
    "inflated_negative": Kind({"family": "negative_binomial", "inflation": "u"}, [0.3, -2.0, 0.6]),
}
FORMULA = "y ~ x + (1|a) + (1|b)"


@cache
def usual_fit(name):
    return KINDS[name].model(FORMULA, usual_data(name)).fit()


@cache
def usual_data(name):
    return KINDS[name].data()


def own_lines(fit) -> pd.DataFrame:
    return fit.tidy().query("effect in ['threshold', 'family', 'inflation']")


def fixed_part(fit, frame):
    return fit.params.get("Intercept", 0.0) + fit.params["x"] * frame.x.to_numpy()
