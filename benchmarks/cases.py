"""The data and the formula of each timed case."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import crossmix as cm
from benchmarks import workloads

REAL = {
    "insteval": "y ~ service + (1|s) + (1|d)",
    "flights": "arr_delay ~ hour + distance + origin + carrier + (1|tailnum) + (1|dest) + (1|date)",
    "penicillin": "diameter ~ 1 + (1|plate) + (1|sample)",
    "sleepstudy": "Reaction ~ Days + (Days|Subject)",
    "scotssec": "attain ~ verbal * sex + (1|primary) + (1|second)",
}
NETFLIX = f"y ~ {' + '.join(f'x{k}' for k in range(1, 10))} + (1|user) + (1|movie)"
NETFLIX_SHAPE = 480_000, 17_770
PART_ROWS = 1_000_000


@dataclass(frozen=True)
class Case:
    name: str
    size: int = 0
    family: str = "gaussian"

    def __str__(self):
        size = f" {self.size:,}" if self.size else ""
        kind = {"gaussian": "", "binomial": ", binary", "poisson": ", counts"}.get(
            self.family, f", {self.family}"
        )
        return f"{self.name}{size}{kind}"

    @property
    def options(self):
        """The arguments of crossmix.glm."""
        if self.family == "inflated":
            return {"family": "poisson", "inflation": "1"}
        return {"family": self.family, "var_power": 1.5 if self.family == "tweedie" else None}

    def resized(self, size):
        return Case(self.name, size, self.family)

    def truth(self):
        """The true variances of a synthetic case, by their labels."""
        return getattr(workloads, self.name)(20_000, self.family)[2]["vcomp"]

    def make(self):
        """The frame and the formula."""
        if self.name in REAL:
            frame = cm.datasets.load(self.name).dropna().reset_index(drop=True)
            if self.family == "binomial":
                frame["y"] = (frame["y"] > 3).astype(int)
            return frame, REAL[self.name]
        if self.name == "slopes":
            frame, formula, _ = workloads.retail(self.size)
            return frame, formula.replace("(1|", "(1 + match|")
        if self.name == "netflix":
            frame = pd.concat(netflix_parts(self.size), ignore_index=True)
            return frame, NETFLIX.replace("y ~", "liked ~" if self.family == "binomial" else "y ~")
        if self.name in ("interaction", "nested"):
            return {"interaction": interaction, "nested": nested}[self.name](self.size)
        return getattr(workloads, self.name)(self.size, self.family)[:2]


def interaction(levels):
    """Each level of a meets three of ten levels of b, twice."""
    rng = np.random.default_rng(0)
    cell = np.repeat(np.arange(3 * levels), 2)
    a = cell // 3
    b = (rng.integers(10, size=levels)[a] + cell % 3 * 3) % 10
    x = rng.normal(size=len(a))
    y = (
        x
        + rng.normal(size=levels)[a]
        + rng.normal(size=10)[b]
        + rng.normal(0, 0.7, 3 * levels)[cell]
    )
    frame = pd.DataFrame({"y": y + rng.normal(size=len(a)), "x": x, "a": a, "b": b})
    return frame, "y ~ x + (1|a) + (1|b) + (1|a:b)"


def nested(levels):
    """The innermost factor has these levels, four to a parent, with three rows each."""
    rng = np.random.default_rng(0)
    c = np.repeat(np.arange(levels), 3)
    x = rng.normal(size=len(c))
    y = x + sum(rng.normal(size=levels)[c // size] for size in (1, 4, 16)) + rng.normal(size=len(c))
    frame = pd.DataFrame({"y": y, "x": x, "a": c // 16, "b": c // 4 % 4, "c": c % 4})
    return frame, "y ~ x + (1|a/b/c)"


def netflix_parts(rows, predictors=9):
    """Rows in random order, with Netflix's levels at 100,000,000 and in proportion below."""
    rng = np.random.default_rng(0)
    users, movies = round(NETFLIX_SHAPE[0] * rows / 1e8), NETFLIX_SHAPE[1]
    shares = [np.cumsum(rng.lognormal(0, spread, n)) for n, spread in ((users, 1), (movies, 1.5))]
    effects = rng.normal(0, 0.5, users), rng.normal(0, 0.4, movies)
    for start in range(0, rows, PART_ROWS):
        count = min(PART_ROWS, rows - start)
        user, movie = (
            rng.permutation(
                np.repeat(np.arange(len(s)), rng.multinomial(count, np.diff(s, prepend=0) / s[-1]))
            )
            for s in shares
        )
        x = {f"x{k + 1}": rng.standard_normal(count, np.float32) for k in range(predictors)}
        eta = effects[0][user] + effects[1][movie] + 0.1 * sum(x.values())
        responses = {
            "y": 3.5 + eta + rng.normal(size=count),
            "liked": rng.logistic(size=count) < eta,
        }
        yield pd.DataFrame({"user": user, "movie": movie, **responses, **x})


def write_netflix(rows, folder):
    for number, part in enumerate(netflix_parts(rows)):
        part.to_parquet(
            Path(folder) / f"part-{number:04}.parquet", use_dictionary=["user", "movie"]
        )
