"""The synthetic workloads that the speed, memory and accuracy targets are stated on.

Each function returns (frame, formula, truth).
"""

import numpy as np
import pandas as pd

RETAIL = (
    "y ~ match + client_edgy*item_edgy + client_boho*item_boho + C(material)"
    " + (1|client) + (1|item)"
)
SQUARE = "y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + (1|row) + (1|col)"


def _respond(rng, eta, family, noise):
    if family == "binomial":
        return (rng.random(len(eta)) < 1 / (1 + np.exp(-eta))).astype(np.int8)
    return eta + rng.normal(0, np.sqrt(noise), len(eta))


def _uneven(rng, levels, n, spread):
    """n draws from levels whose popularity is log-normal."""
    popularity = rng.lognormal(0, spread, levels)
    return rng.choice(levels, n, p=popularity / popularity.sum())


def _effects(rng, df, variances):
    """The sum of independent random intercepts; a key such as "a:b" is an interaction."""
    total = np.zeros(len(df))
    for group, variance in variances.items():
        codes = df.groupby(group.split(":"), sort=False).ngroup().to_numpy()
        total += rng.normal(0, np.sqrt(variance), codes.max() + 1)[codes]
    return total


def _intercepts(rng, df, variances, family="gaussian", intercept=1.0):
    df["x"] = rng.normal(size=len(df))
    eta = intercept + 0.5 * df.x.to_numpy() + _effects(rng, df, variances)
    df["y"] = _respond(rng, eta, family, 1.0)
    formula = "y ~ x + " + " + ".join(f"(1|{group})" for group in variances)
    return (
        df,
        formula,
        {"params": {"Intercept": intercept, "x": 0.5}, "vcomp": variances, "scale": 1.0},
    )


def retail(n=5_000_000, family="gaussian", seed=0):
    """The shape of the published Stitch Fix sample: at n = 5e6 about 760,000 clients with
    few ratings each, 6,318 items of very uneven popularity, p = 30, rows in random order.
    Clients grow as n**0.88 and items as n**0.57. A few (client, item) pairs repeat."""
    rng = np.random.default_rng(seed)
    r, c = round(800_000 * (n / 5e6) ** 0.88), round(6318 * (n / 5e6) ** 0.57)
    activity, popularity = rng.gamma(3, size=r), rng.lognormal(0, 1.5, c)
    i = rng.choice(r, n, p=activity / activity.sum())
    j = rng.choice(c, n, p=popularity / popularity.sum())
    va, vb, ve = (0.68, 0.21, 1.0) if family == "binomial" else (1.14, 0.11, 4.47)
    material = rng.permutation(np.arange(c) % 23)
    df = pd.DataFrame(
        {
            "client": rng.permutation(r)[i] * 7 + 10**9,
            "item": j + 50_000,
            "match": np.clip(
                rng.normal(0.5, 0.08, r)[i] + rng.normal(0, 0.06, c)[j] + rng.normal(0, 0.05, n),
                0,
                1,
            ),
            "client_edgy": (rng.random(r) < 0.3).astype(np.int8)[i],
            "item_edgy": (rng.random(c) < 0.1).astype(np.int8)[j],
            "client_boho": (rng.random(r) < 0.4).astype(np.int8)[i],
            "item_boho": (rng.random(c) < 0.1).astype(np.int8)[j],
            "material": pd.Categorical.from_codes(material[j], [f"m{k:02}" for k in range(23)]),
        }
    )
    beta = {
        "Intercept": -1.0 if family == "binomial" else 5.1,
        "match": 3.4,
        "item_edgy": -0.35,
        "client_edgy:item_edgy": 0.38,
        "item_boho": -0.63,
    }
    eta = (
        beta["Intercept"]
        + 3.4 * df["match"]
        - 0.35 * df.item_edgy
        - 0.63 * df.item_boho
        + 0.38 * df.client_edgy * df.item_edgy
    ).to_numpy()
    eta = eta + rng.normal(0, np.sqrt(va), r)[i] + rng.normal(0, np.sqrt(vb), c)[j]
    df["y"] = _respond(rng, eta, family, ve)
    return df, RETAIL, {"params": beta, "vcomp": {"client": va, "item": vb}, "scale": ve}


def square(n=1_000_000, family="gaussian", seed=0, exponent=0.7):
    """Both factors have n**exponent levels and p = 8: Cholesky fills in, and costs n**2.1."""
    rng = np.random.default_rng(seed)
    q = round(n**exponent)
    i, j = np.divmod(rng.choice(q * q, n, replace=False), q)
    x = rng.normal(size=(n, 7))
    slopes = -2 + 0.5 * np.arange(1, 8)
    va, vb = (0.64, 0.16) if family == "binomial" else (1.0, 1.0)
    eta = -2 + x @ slopes + rng.normal(0, np.sqrt(va), q)[i] + rng.normal(0, np.sqrt(vb), q)[j]
    df = pd.DataFrame(x, columns=[f"x{k}" for k in range(1, 8)]).assign(row=i, col=j)
    df["y"] = _respond(rng, eta, family, 1.0)
    beta = {"Intercept": -2.0, **{f"x{k + 1}": float(b) for k, b in enumerate(slopes)}}
    return df, SQUARE, {"params": beta, "vcomp": {"row": va, "col": vb}, "scale": 1.0}


def islands(n=1_000_000, family="gaussian", seed=0):
    """Twenty communities joined by one row in a thousand, with large effects: plain
    backfitting crawls here, and a stopping rule on the size of a step stops too early."""
    rng = np.random.default_rng(seed)
    rows, cols = max(n // 2000, 2), max(n // 8000, 2)
    home = rng.integers(20, size=n)
    away = np.where(rng.random(n) < 0.001, rng.integers(20, size=n), home)
    i, j = home * rows + rng.integers(rows, size=n), away * cols + rng.integers(cols, size=n)
    x = rng.normal(size=n) + rng.normal(size=20)[home]
    eta = 1 + 0.5 * x + rng.normal(0, 2, 20 * rows)[i] + rng.normal(0, 2, 20 * cols)[j]
    df = pd.DataFrame({"x": x, "row": i, "col": j, "y": _respond(rng, eta, family, 0.25)})
    truth = {
        "params": {"Intercept": 1.0, "x": 0.5},
        "vcomp": {"row": 4.0, "col": 4.0},
        "scale": 0.25,
    }
    return df, "y ~ x + (1|row) + (1|col)", truth


def seasons(n=1_000_000, family="gaussian", seed=0):
    """A shop over a year: six terms, two of them interactions with few rows a level."""
    rng = np.random.default_rng(seed)
    item = _uneven(rng, max(n // 200, 40), n, 1.2)
    df = pd.DataFrame(
        {
            "user": _uneven(rng, n // 20, n, 0.8),
            "item": item,
            "week": rng.integers(52, size=n),
            "category": item % 20,
        }
    )
    return _intercepts(
        rng,
        df,
        {
            "user": 0.5,
            "item": 0.3,
            "week": 0.05,
            "category": 0.1,
            "item:week": 0.1,
            "user:category": 0.2,
        },
        family,
    )


def schools(n=1_000_000, family="gaussian", seed=0):
    """Pupils tested in five years, each with a growth rate, under a new teacher every year.
    Teachers are nested in schools and schools in districts. One pupil in twenty moves a year."""
    rng = np.random.default_rng(seed)
    pupils, count = n // 5, max(n // 2000, 10)
    school = np.empty((pupils, 5), int)
    school[:, 0] = rng.integers(count, size=pupils)
    for year in range(1, 5):
        moves = rng.random(pupils) < 0.05
        school[:, year] = np.where(moves, rng.integers(count, size=pupils), school[:, year - 1])
    df = pd.DataFrame(
        {
            "pupil": np.repeat(np.arange(pupils), 5),
            "year": np.tile(np.arange(5), pupils),
            "school": school.ravel(),
            "district": school.ravel() // 5,
        }
    )
    df["teacher"] = df.school * 40 + df.year * 8 + rng.integers(8, size=len(df))
    variances = {"pupil": 1.0, "teacher": 0.15, "school": 0.1, "district": 0.05}
    growth = 0.4 + rng.normal(0, 0.2, pupils)[df.pupil]
    df["y"] = _respond(rng, growth * df.year.to_numpy() + _effects(rng, df, variances), family, 0.5)
    truth = {
        "params": {"Intercept": 0.0, "year": 0.4},
        "vcomp": {**variances, "pupil: year": 0.04},
        "scale": 0.5,
    }
    return df, "y ~ year + (year|pupil) + (1|teacher) + (1|school) + (1|district)", truth


def careers(n=2_000_000, family="gaussian", seed=0):
    """Workers in firms over ten years. They seldom move, and mostly to a firm nearby."""
    rng = np.random.default_rng(seed)
    workers, firms = n // 10, max(n // 100, 20)
    steps = rng.integers(-50, 51, size=(workers, 10)) * (rng.random((workers, 10)) < 0.08)
    firm = (_uneven(rng, firms, workers, 1.3)[:, None] + steps.cumsum(axis=1)) % firms
    df = pd.DataFrame({"worker": np.repeat(np.arange(workers), 10), "firm": firm.ravel()})
    return _intercepts(rng, df, {"worker": 8.0, "firm": 2.0}, family)


def wide(n=1_000_000, family="gaussian", seed=0):
    """Two crossed factors beside a fixed factor of 500 levels."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(
        {"user": rng.integers(n // 20, size=n), "item": _uneven(rng, n // 200, n, 1.2)}
    )
    df, formula, truth = _intercepts(rng, df, {"user": 0.5, "item": 0.3}, family)
    return (
        df.assign(store=rng.integers(500, size=n)),
        formula.replace("~ x", "~ x + C(store)"),
        truth,
    )


def maximal(n=200_000, family="gaussian", seed=0):
    """A 2 x 2 x 2 experiment in which all eight coefficients vary by subject and by word."""
    rng = np.random.default_rng(seed)
    subjects, words = max(n // 400, 30), max(n // 500, 30)
    a, b, c = rng.choice([-0.5, 0.5], size=(3, n))
    df = pd.DataFrame(
        {
            "subject": rng.integers(subjects, size=n),
            "word": rng.integers(words, size=n),
            "a": a,
            "b": b,
            "c": c,
        }
    )
    columns = np.column_stack([np.ones(n), a, b, a * b, c, a * c, b * c, a * b * c])
    sd = np.array([0.8, 0.4, 0.3, 0.3, 0.3, 0.3, 0.3, 0.5])
    slopes = (
        rng.normal(0, sd, (subjects, 8))[df.subject] + rng.normal(0, sd * 0.7, (words, 8))[df.word]
    )
    df["y"] = _respond(rng, 0.3 * a + (columns * slopes).sum(axis=1), family, 1.0)
    truth = {"params": {"a": 0.3}, "vcomp": {"subject": 0.64, "word": 0.3136}, "scale": 1.0}
    return df, "y ~ a*b*c + (a*b*c|subject) + (a*b*c|word)", truth


def films(n=32_000_000, family="gaussian", seed=0):
    """The shape of MovieLens 32M: 200,000 users and about 85,000 films, most rarely seen."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(
        {"user": _uneven(rng, n // 160, n, 1.1), "film": _uneven(rng, n // 350, n, 2.5)}
    )
    return _intercepts(rng, df, {"user": 0.25, "film": 0.35}, family)


def visits(n=2_000_000, family="poisson", seed=0):
    """Small counts on two crossed factors. The negative binomial has variance mu + 0.5 mu^2."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(
        {
            "user": rng.integers(n // 8, size=n),
            "page": _uneven(rng, n // 400, n, 1.5),
            "x": rng.normal(size=n),
        }
    )
    variances = {"user": 0.5, "page": 0.3}
    mean = np.exp(-0.5 + 0.5 * df.x.to_numpy() + _effects(rng, df, variances))
    df["y"] = rng.poisson(mean * (rng.gamma(2, 0.5, n) if family == "negative_binomial" else 1))
    truth = {"params": {"Intercept": -0.5, "x": 0.5}, "vcomp": variances, "alpha": 0.5}
    return df, "y ~ x + (1|user) + (1|page)", truth


def spending(n=2_000_000, family="gamma", seed=0):
    """The design of ``visits``, with gamma or Tweedie amounts, or counts of which a quarter are
    structural zeros. The Tweedie power is 1.5."""
    df, formula, truth = visits(n, "poisson", seed)
    rng = np.random.default_rng([seed, 1])
    mean = np.exp(-0.5 + 0.5 * df.x.to_numpy() + _effects(rng, df, truth["vcomp"]))
    if family == "inflated":
        df["y"] = rng.poisson(mean) * (rng.random(n) > 0.25)
    elif family == "gamma":
        df["y"] = rng.gamma(2, mean / 2)
    else:
        df["y"] = rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)
    return df, formula, truth


def stars(n=5_000_000, family="ordinal", seed=0):
    """The retail design, rated from one to five stars through a cumulative logit."""
    df, formula, truth = retail(n, "binomial", seed)
    rng = np.random.default_rng([seed, 1])
    latent = 3.4 * df["match"].to_numpy() + _effects(rng, df, truth["vcomp"]) + rng.logistic(size=n)
    thresholds = [-0.5, 0.6, 1.8, 3.2]
    df["y"] = (1 + np.searchsorted(thresholds, latent)).astype(np.int8)
    return (
        df,
        formula,
        {"params": {"match": 3.4}, "vcomp": truth["vcomp"], "thresholds": thresholds},
    )


def few_stars(n=20_000, family="ordinal", seed=0):
    """The same ratings, with only the predictor that moves them."""
    df, _, truth = stars(n, family, seed)
    return df, "y ~ match + (1|client) + (1|item)", truth


def clicks(n=1_000_000, family="binomial", seed=0):
    """Uncommon events, about 3%: users see adverts, nested in campaigns, on sites."""
    rng = np.random.default_rng(seed)
    advert = _uneven(rng, max(n // 200, 50), n, 1.5)
    df = pd.DataFrame(
        {
            "user": _uneven(rng, n // 20, n, 1.0),
            "advert": advert,
            "campaign": advert // 10,
            "site": _uneven(rng, 200, n, 1.5),
        }
    )
    variances = {"user": 0.8, "advert": 0.3, "campaign": 0.2, "site": 0.4}
    return _intercepts(rng, df, variances, family, intercept=-4.3)


def exams(n=1_000_000, family="binomial", seed=0):
    """Every one of 100 solvers tries every question. Questions belong to 20 subjects, and
    differ widely: many are passed by all, or by none."""
    rng = np.random.default_rng(seed)
    question, solver = np.divmod(np.arange(n), 100)
    df = pd.DataFrame({"question": question, "solver": solver, "subject": question % 20})
    variances = {"question": 6.0, "solver": 1.5, "subject": 0.8, "solver:subject": 0.3}
    return _intercepts(rng, df, variances, family, intercept=0.3)


def churn(n=60_000, family="binomial", seed=0):
    """Customers are followed for up to 15 periods, until they leave. Each has at most one event,
    and there is no trend in time. About three fifths of the n rows remain."""
    rng = np.random.default_rng(seed)
    customer, period = np.divmod(np.arange(n), 15)
    df = pd.DataFrame(
        {
            "customer": customer,
            "t": period / 10,
            "agent": rng.integers(60, size=n),
            "x": rng.normal(size=customer[-1] + 1)[customer],
            "z": rng.normal(size=n),
        }
    )
    variances = {"customer": 4.0, "agent": 0.25}
    df["y"] = _respond(
        rng, -3 + (df.x + df.z).to_numpy() + _effects(rng, df, variances), family, 1.0
    )
    df = df[df.groupby("customer").y.cumsum() == df.y].reset_index(drop=True)
    truth = {"params": {"Intercept": -3.0, "x": 1.0, "z": 1.0, "t": 0.0}, "vcomp": variances}
    return df, "y ~ x + z + t + (1|customer) + (1|agent)", truth


def three_rows(n=900, family="binomial", seed=0, item_variance=0.25):
    """Three rows a client, with a large client variance, and predictors that vary within and
    between clients. Each row has one of 30 items, which the model leaves out if they have no
    variance."""
    rng = np.random.default_rng(seed)
    client = np.arange(n) // 3
    df = pd.DataFrame({"client": client, "item": rng.integers(30, size=n), "x": rng.normal(size=n)})
    df["treated"] = client % 2
    variances = {"client": 2.25, "item": item_variance} if item_variance else {"client": 2.25}
    eta = (-1 + df.x + df.treated).to_numpy() + _effects(rng, df, variances)
    df["y"] = _respond(rng, eta, family, 1.0)
    truth = {"params": {"Intercept": -1.0, "x": 1.0, "treated": 1.0}, "vcomp": variances}
    return df, "y ~ x + treated + " + " + ".join(f"(1|{each})" for each in variances), truth


def two_sparse(n=120_000, family="binomial", seed=0):
    """Uncommon events on two crossed factors, which both have a large variance and few rows a
    level: five and six. Only one of them can be integrated exactly."""
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"a": np.arange(n) // 5, "b": rng.permutation(n) // 6})
    return _intercepts(rng, df, {"a": 2.0, "b": 4.0}, family, intercept=-5.0)


def tastes(n=1_000_000, family="gaussian", seed=0):
    """Users and items that interact through three hidden traits, and are fitted with five."""
    rng = np.random.default_rng(seed)
    users, items = n // 100, n // 500
    df = pd.DataFrame({"user": rng.integers(users, size=n), "item": _uneven(rng, items, n, 0.8)})
    of_users, of_items = rng.normal(size=(users, 3)), rng.normal(0, [0.6, 0.4, 0.3], (items, 3))
    df, formula, truth = _intercepts(rng, df, {"user": 0.5, "item": 0.3})
    df["y"] += (of_users[df.user] * of_items[df["item"]]).sum(axis=1)
    return df, formula + " + lowrank(user, item, 5)", truth


def diaries(n=1_000_000, family="gaussian", seed=0):
    """People who are each seen on 200 days, with a level of their own and a mood that drifts."""
    rng, days = np.random.default_rng(seed), 200
    moods = rng.normal(0, np.sqrt(0.8), (days, n // days))
    for day in range(1, days):
        moods[day] = 0.7 * moods[day - 1] + np.sqrt(1 - 0.7**2) * moods[day]
    day, person = np.indices(moods.shape).reshape(2, -1)
    df = pd.DataFrame({"person": person, "day": day})
    df, formula, truth = _intercepts(rng, df, {"person": 0.5})
    df["y"] += moods.ravel()
    return df, formula + " + ar1(0 + C(day)|person)", truth
