"""The families' own parameters: how each is drawn, enters the judge's likelihood, and is read from
a fit.

The judge treats them as further coefficients. They set each row's two own numbers, which
``likelihoods`` describes, as ``fixed + moves @ values``.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from benchmarks.stress.likelihoods import FAR

ALPHAS = {0: 12, 0.05: 18, 0.3: 30, 1: 28, 4: 12}  # To their odds.
GAMMA_SCALES = {0.001: 8, 0.05: 25, 0.5: 35, 1: 22, 4: 10}
TWEEDIE_SCALES, POWERS = {0.2: 25, 1: 50, 4: 25}, {1.2: 25, 1.5: 50, 1.8: 25}
STRUCTURAL_CHANCES = {0.001: 10, 0.1: 30, 0.3: 40, 0.6: 20}
CATEGORIES = {3: 25, 4: 20, 5: 30, 7: 15, 10: 10}

_DIFFERENCE = 1e-3  # In a parameter, for the derivatives of the likelihood's constant.
_SERIES_TERMS = 400  # Of the Tweedie density, around the largest.


def pick(rng, odds):
    chances = np.array(list(odds.values()), float)
    return list(odds)[rng.choice(len(odds), p=chances / chances.sum())]


@dataclass(frozen=True)
class Own:
    """What was drawn of a family's own parameters. This base is for a family that has none."""

    truth: np.ndarray = field(default_factory=lambda: np.empty(0))
    labels: tuple = ()
    options: dict = field(default_factory=dict)  # For crossmix.glm.

    def numbers(self, frame):
        """(rows, 2) fixed parts of the own numbers, and their (rows, parameters, 2) moves."""
        return np.zeros((len(frame), 2)), np.zeros((len(frame), len(self.truth), 2))

    def constant(self, frame, values):
        """The part of the log-likelihood that depends on these parameters, and not on eta."""
        return 0.0

    def constant_derivatives(self, frame, values):
        """The constant, its gradient and its Hessian."""
        steps = _DIFFERENCE * np.eye(len(values))

        def at(step):
            return self.constant(frame, values + step)

        hessian = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]
        gradient = np.array([at(a) - at(-a) for a in steps]) / (2 * _DIFFERENCE)
        return at(0.0), gradient, np.reshape(hessian, steps.shape) / (2 * _DIFFERENCE) ** 2

    def read(self, result):
        """A fit's values and standard errors."""
        return np.empty(0), np.empty(0)


class Thresholds(Own):
    @classmethod
    def draw(cls, rng, frame, eta, noise):
        """The parameters, and the response. Each category gets at least one row."""
        latent, count = eta + noise(rng, len(eta)), pick(rng, CATEGORIES)
        shares = rng.dirichlet(np.full(count, rng.choice([1.0, 5.0])))
        cuts = np.cumsum(1 + rng.multinomial(len(eta) - count, shares))[:-1]
        thresholds = (np.sort(latent)[cuts - 1] + np.sort(latent)[cuts]) / 2
        labels = tuple(f"threshold {k + 1}" for k in range(count - 1))
        return cls(thresholds, labels), np.searchsorted(thresholds, latent)

    def numbers(self, frame):
        y, places = frame.y.to_numpy(), np.arange(len(self.truth))
        moves = np.stack([y[:, None] - 1 == places, y[:, None] == places], axis=2)
        return FAR * np.column_stack([-1.0 * (y == 0), y == len(places)]), moves.astype(float)

    def read(self, result):
        return result.thresholds.to_numpy(), result.thresholds_se.to_numpy()


class Counts(Own):
    """The root of alpha if there is one, and then any coefficients of the inflation."""

    @classmethod
    def draw(cls, rng, frame, eta, has_alpha, is_inflated):
        alpha, means, truth, options = pick(rng, ALPHAS) * has_alpha, np.exp(eta), {}, {}
        y = rng.poisson(means * (rng.gamma(1 / alpha, alpha, len(eta)) if alpha else 1))
        if has_alpha:
            truth["root alpha"] = np.sqrt(alpha)
        if is_inflated:
            logits = truth["inflation"] = special.logit(pick(rng, STRUCTURAL_CHANCES))
            options["inflation"] = "x" if rng.random() < 0.4 else "1"
            if options["inflation"] == "x":
                logits, truth["inflation x"] = logits + 0.7 * frame.x.to_numpy(), 0.7
            y = y * (rng.logistic(size=len(y)) > logits)
        return cls(np.array(list(truth.values())), tuple(truth), options), y

    def numbers(self, frame):
        (fixed, moves), x = super().numbers(frame), frame.x.to_numpy()
        for j, label in enumerate(self.labels):
            moves[:, j, int(label != "root alpha")] = x if label == "inflation x" else 1.0
        fixed[:, 1] = 0.0 if self.options else -FAR
        return fixed, moves

    def constant(self, frame, values):
        (fixed, moves), y = self.numbers(frame), frame.y.to_numpy()
        roots, logits = (fixed + values @ moves).T
        logs = special.log_expit(-logits)
        if alpha := roots[0] ** 2:
            positive = np.maximum(y, 1)
            rising = special.gammaln(positive) - special.betaln(positive, 1 / alpha)
            logs += (y > 0) * (rising + y * np.log(alpha))
        return logs @ frame.w.to_numpy()

    def read(self, result):
        parts = [(result.inflation_params, result.inflation_bse)] if self.options else []
        if "root alpha" in self.labels:
            root = np.sqrt(result.alpha)
            parts.insert(0, ([root], [result.alpha_se / (2 * root) if root else np.inf]))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))


class Amounts(Own):
    """The log of the scale."""

    @classmethod
    def draw(cls, rng, frame, eta, is_tweedie):
        means, scale = np.exp(eta), pick(rng, TWEEDIE_SCALES if is_tweedie else GAMMA_SCALES)
        if not is_tweedie:
            return cls(np.log([scale]), ("log scale",)), rng.gamma(1 / scale, scale * means)
        power = pick(rng, POWERS)
        counts = rng.poisson(means ** (2 - power) / (scale * (2 - power)))
        y = rng.gamma(
            counts * (2 - power) / (power - 1), scale * (power - 1) * means ** (power - 1)
        )
        return cls(np.log([scale]), ("log scale",), {"var_power": power}), y

    def numbers(self, frame):
        fixed, moves = super().numbers(frame)
        fixed[:, 1], moves[:, 0, 0] = self.options.get("var_power", 2.0), 1.0
        return fixed, moves

    def constant(self, frame, values):
        (y, weights), scale = frame.loc[frame.y > 0, ["y", "w"]].to_numpy().T, np.exp(values[0])
        if not self.options:
            return (np.log(y / scale) / scale - special.gammaln(1 / scale)) @ weights
        power = self.options["var_power"]
        shape, peaks = (2 - power) / (power - 1), y ** (2 - power) / (scale * (2 - power))
        strides = np.ceil(np.sqrt(peaks) / 10)[:, None]
        first = np.maximum(np.rint(peaks[:, None] - strides * _SERIES_TERMS / 2), 1)
        j = first + strides * np.arange(_SERIES_TERMS)
        rise = shape * np.log(y / (scale * (power - 1))) - np.log(scale * (2 - power))
        logs = j * rise[:, None] - special.gammaln(j + 1) - special.gammaln(j * shape)
        return special.logsumexp(logs, axis=1, b=strides) @ weights

    def read(self, result):
        return np.log([result.scale]), np.array([result.scale_se / result.scale])
