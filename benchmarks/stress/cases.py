"""Drawing a model and its data from the model's number."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from benchmarks.stress.families import FIRST_FAMILIES, FURTHER, FURTHER_FAMILIES, Family, label_of
from benchmarks.stress.own import Own, pick

EVENT_RATES = {0.001: 2, 0.003: 3, 0.01: 8, 0.03: 14, 0.1: 26, 0.25: 24, 0.5: 23}  # To their odds.
MEAN_COUNTS = {0.003: 2, 0.03: 10, 0.3: 28, 2: 30, 20: 20, 500: 10}
FIRST_VARIANCES = {0: 8, 0.05: 8, 0.3: 18, 1: 26, 4: 22, 9: 10, 25: 8}
OTHER_VARIANCES = {0: 12, 0.05: 16, 0.3: 32, 1: 26, 4: 10, 9: 2.5, 25: 1.5}
SLOPES = {0: 10, 0.3: 35, 1: 35, 2: 12, 4: 8}
ROWS_A_LEVEL = {1: 3, 1.5: 9, 2: 10, 3: 18, 6: 22, 15: 22, 60: 16}

LEAST_EVENTS = 12  # Expected. Where events are rarer than that, the rows grow.
CONFOUNDED_SHARE = 0.25  # Of the linear models.
LARGE_EVERY = 100  # One model in this many is large enough for the default to be backfitting.
LARGE_ROWS, LARGE_LEVELS = 40_000, (4000, 2500)
MOST_LINEAR_LEVELS = 150  # The linear judge factorizes a dense matrix of all the levels.
MOST_OTHER_LEVELS = 30  # The generalized judge samples the effects of the smaller factors.


@dataclass(frozen=True)
class RandomTerm:
    """A factor with an intercept, and perhaps a slope."""

    name: str
    codes: np.ndarray  # (rows,) from zero, with every level in use
    columns: np.ndarray  # (rows, width)
    slope: str | None
    root: np.ndarray  # (width, width) lower triangular: the true covariance is root root'
    correlated: bool

    @property
    def levels(self):
        return int(self.codes.max()) + 1

    @property
    def width(self):
        return self.columns.shape[1]

    @property
    def entries(self):
        """The free places in the lower triangle of the covariance, and of its root."""
        pairs = zip(*np.tril_indices(self.width), strict=True)
        return [(int(a), int(b)) for a, b in pairs if a == b or self.correlated]

    @property
    def text(self):
        return f"({self.slope or 1}{'|' if self.correlated else '||'}{self.name})"

    def indicators(self, column):
        """(rows, levels): the design of one column's effects."""
        places = np.arange(len(self.codes)), self.codes
        return sparse.csr_array((self.columns[:, column], places))


@dataclass(frozen=True)
class Case:
    """One model, with its data and the truth. The first term has the most levels."""

    number: int
    family: Family
    frame: pd.DataFrame  # y, trials, w, shift, the predictors and the factors
    predictors: list[str]
    coefficients: np.ndarray  # The true ones, any intercept first, and the family's own last.
    terms: list[RandomTerm]
    traits: str  # What was drawn, in words.
    own: Own

    @property
    def is_large(self):
        return self.number % LARGE_EVERY == LARGE_EVERY - 1

    @property
    def has_weights(self):
        return bool((self.frame.w != 1).any())

    @property
    def formula(self):
        response = "cbind(y, trials - y)" if (self.frame.trials > 1).any() else "y"
        offset = ["offset(shift)"] * bool(self.frame["shift"].any())
        parts = [*self.predictors, *offset, *(term.text for term in self.terms)]
        return f"{response} ~ {' + '.join(parts)}"

    @property
    def exog(self):
        columns = np.column_stack([np.ones(len(self.frame)), self.frame[self.predictors]])
        return columns[:, int(self.family.is_ordinal) :]

    @property
    def labels(self):
        """Those of the coefficients."""
        return ["Intercept", *self.predictors, *self.own.labels][int(self.family.is_ordinal) :]

    def __str__(self):
        levels = " x ".join(str(term.levels) for term in self.terms)
        return (
            f"{label_of(self.family)}, {self.formula}; {len(self.frame)} rows, {levels} levels; "
            f"{self.traits}"
        )


def _first_codes(rng, rows, levels, sizes):
    if sizes == "even":
        return np.arange(rows) % levels
    chances = rng.lognormal(0, 1.5 if sizes == "skewed" else 0.3, levels)
    if sizes == "one half":
        chances[0] = chances[1:].sum()
    return rng.choice(levels, rows, p=chances / chances.sum())


def _other_codes(rng, earlier, levels, layout):
    first = earlier[0]
    if layout == "nested":
        return rng.integers(levels, size=earlier[-1].max() + 1)[earlier[-1]]
    if layout == "banded":  # Each level meets only its neighbours, so most cells are empty.
        return (first * levels // (first.max() + 1) + rng.integers(2, size=len(first))) % levels
    if layout == "disconnected":
        return first % 2 * (levels // 2) + rng.integers(levels // 2, size=len(first))
    chances = rng.lognormal(0, rng.choice([0.1, 1.0]), levels)
    return rng.choice(levels, len(first), p=chances / chances.sum())


def _factors(rng, rows, is_linear):
    """Each factor's codes, by decreasing number of levels, and their description."""
    levels = max(int(rows / pick(rng, ROWS_A_LEVEL)), 4)
    levels = min(levels, MOST_LINEAR_LEVELS) if is_linear else levels
    sizes = pick(rng, {"even": 30, "uneven": 35, "skewed": 23, "one half": 12})
    codes, words = [_first_codes(rng, rows, levels, sizes)], [f"sizes {sizes}"]
    for _ in range(pick(rng, {0: 42, 1: 43, 2: 15})):
        layout = pick(rng, {"crossed": 55, "nested": 25, "banded": 12, "disconnected": 8})
        most = np.clip(len(np.unique(codes[-1])) // 2, 4, MOST_OTHER_LEVELS)
        codes.append(_other_codes(rng, codes, rng.integers(4, most + 1), layout))
        words.append(layout)
    codes = [np.unique(each, return_inverse=True)[1] for each in codes]
    return sorted((each for each in codes if each.any()), key=lambda each: -each.max()), words


def _term(rng, name, codes, variance, frame, has_slope):
    ones = np.ones((len(codes), 1))
    if not has_slope:
        return RandomTerm(name, codes, ones, None, np.sqrt([[variance]]), True)
    # A slope of "treated" may be constant within levels, which no data can estimate.
    slope = "treated" if "treated" in frame and rng.random() < 0.15 else "x"
    correlated, spread = bool(rng.random() < 0.75), rng.choice([0, 0.3, 0.6, 1.0])
    correlation = rng.choice([-0.9, -0.4, 0, 0.4, 1.0]) * correlated
    root = np.array(
        [[np.sqrt(variance), 0], [spread * correlation, spread * np.sqrt(1 - correlation**2)]]
    )
    return RandomTerm(name, codes, np.column_stack([ones, frame[slope]]), slope, root, correlated)


def _predictors(rng, codes):
    """x always, and at times a treatment of whole levels and an uncommon flag."""
    first, rows = codes[0], len(codes[0])
    between = rng.choice([0, 0.5, 0.95], p=[0.55, 0.3, 0.15])  # x's share of variance by level.
    x = np.sqrt(between) * rng.normal(size=first.max() + 1)[first]
    frame = pd.DataFrame({"x": x + np.sqrt(1 - between) * rng.normal(size=rows)})
    if rng.random() < 0.4:
        frame["treated"] = codes[rng.integers(len(codes))] % 2.0
    if rng.random() < 0.25:
        frame["flag"] = 1.0 * (rng.permutation(rows) < max(rows * rng.choice([0.05, 0.3]), 2))
    return frame


def _confound(rng, frame, codes):
    """Spread the levels out along x, and return effects that follow them. The slope between
    levels then differs from the slope within, and each can have its own maximum."""
    centres = rng.normal(0, rng.choice([1, 3, 10]), codes.max() + 1)[codes]
    frame["x"] += centres
    return rng.choice([-3, -1, 1, 3]) * centres


def _intercept(family, rest, mean):
    """The intercept at which these rows have that mean response."""
    return optimize.brentq(lambda value: family.mean(value + rest).mean() - mean, -200, 200)


def draw_case(number):
    """The model with this number. The same number always gives the same data."""
    rng = np.random.default_rng(number)
    families = FIRST_FAMILIES if number < FURTHER else FURTHER_FAMILIES
    family = families[pick(rng, {name: each.share for name, each in families.items()})]
    is_linear, is_large = family.likelihood is None, number % LARGE_EVERY == LARGE_EVERY - 1
    mean = pick(rng, EVENT_RATES if family.name == "binomial" else MEAN_COUNTS)
    mean = 0.5 if family.is_ordinal else mean
    has_trials = family.name == "binomial" and rng.random() < 0.22
    most_trials = int(rng.choice([3, 20, 200])) if has_trials else 1
    # Linear models go down to a few rows, where a likelihood most often has two maxima.
    rows = int(np.exp(rng.triangular(*np.log([15, 60, 3000] if is_linear else [100, 200, 3000]))))
    if not is_linear:
        rows = max(rows, int(LEAST_EVENTS / mean / (1 + most_trials) * 2))
    if is_large:
        rows, mean, words = LARGE_ROWS, max(mean, 0.03), ["large"]
        codes = [_first_codes(rng, rows, levels, "uneven") for levels in LARGE_LEVELS]
        codes = [np.unique(each, return_inverse=True)[1] for each in codes]
    else:
        codes, words = _factors(rng, rows, is_linear)

    frame = _predictors(rng, codes)
    predictors, confounding = list(frame), 0.0
    # Only the linear judge can do without the truth, which such data do not follow.
    if is_linear and not is_large and rng.random() < CONFOUNDED_SHARE:
        confounding = _confound(rng, frame, codes[rng.integers(len(codes))])
        words.append("confounded")
    coefficients = np.array([0, pick(rng, SLOPES), *rng.normal(0, 0.7, len(predictors) - 1)])
    terms = []
    for k, (name, own) in enumerate(zip("ghk", codes, strict=False)):
        variance = pick(rng, OTHER_VARIANCES if k else FIRST_VARIANCES)
        # The judge integrates the first factor's slopes on a plane, which costs ten times a line.
        affordable = is_linear or k > 0 or rows <= (1500 if len(codes) == 1 else 300)
        has_slope = affordable and not is_large and rng.random() < (0.3 if is_linear else 0.17)
        terms.append(_term(rng, name, own, variance, frame, has_slope))
        frame[name] = own

    has_weights = rng.random() < 0.15 and not is_large
    spread = [0.1, 1, 10] if is_linear else [0.5, 1, 1, 1, 2]
    frame["w"] = rng.choice(spread, rows) if has_weights else 1.0
    frame["shift"] = rng.normal(0, 0.7, rows) if rng.random() < 0.2 else 0.0
    frame["trials"] = rng.integers(1, most_trials + 1, rows)
    predictor = frame[predictors].to_numpy() @ coefficients[1:] + frame["shift"].to_numpy()
    predictor += confounding
    for term in terms:
        effects = rng.normal(size=(term.levels, term.width)) @ term.root.T
        predictor += (term.columns * effects[term.codes]).sum(axis=1)
    coefficients[0] = mean if is_linear else _intercept(family, predictor, mean)
    means, own = family.mean(coefficients[0] + predictor), Own()
    if family.has_own:
        coefficients = coefficients[int(family.is_ordinal) :]
        own, response = family.draw(
            rng, frame, predictor + (0 if family.is_ordinal else coefficients[0])
        )
    else:
        response = family.draw(rng, means, frame.trials.to_numpy())
    frame["y"] = means + (response - means) / np.sqrt(frame.w) if is_linear else response

    variances = ", ".join(f"{term.root[0, 0] ** 2:g}" for term in terms)
    words += [
        f"mean {mean:g}",
        f"slope {coefficients[-len(predictors)]:g}",
        f"variances {variances}",
    ]
    words += ["weights"] * has_weights
    words += [f"{label} {value:.2g}" for label, value in zip(own.labels, own.truth, strict=True)]
    coefficients = np.append(coefficients, own.truth)
    return Case(number, family, frame, predictors, coefficients, terms, ", ".join(words), own)
