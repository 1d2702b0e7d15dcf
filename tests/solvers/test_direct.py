"""The sparse factorization and its ordering, and the dense search of small models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import crossmix as cm
from crossmix.solvers.direct import dense as dense_solver
from crossmix.solvers.direct import ordering, pattern
from tests.data import crossed
from tests.dense import Dense, all_effects


def random_cliques(seed):
    """Local cliques with a few long links, a few hubs, and some columns that are in none."""
    rng = np.random.default_rng(seed)
    size, count = rng.integers(30, 300), rng.integers(50, 900)
    members = (rng.integers(size, size=(count, 1)) + rng.integers(6, size=(count, 4))) % size
    members = np.where(rng.random(members.shape) < 0.01, rng.integers(size), members)
    members[:, 0] = np.where(rng.random(count) < seed % 3 / 2, rng.integers(3), members[:, 0])
    marked = np.ones(members.size, bool), (np.arange(members.size) // 4, members.ravel())
    return sparse.coo_array(marked, (count, size + 5)).tocsr()


@pytest.mark.parametrize("seed", range(24))
def test_the_fronts_hold_all_the_fill(seed, monkeypatch):
    monkeypatch.setattr(ordering, "_ROOM", 1 + 31 * (seed % 2))
    cliques = random_cliques(seed)
    meets, gone = (cliques.T @ cliques).toarray(), np.zeros(cliques.shape[1], bool)
    for fronts, order, own in ordering.find_fronts(cliques, np.inf):
        for front, column in zip(np.repeat(fronts.toarray(), own, axis=0), order, strict=True):
            met = meets[column] & ~gone
            assert front[column]
            assert not gone[column]
            assert not (met & ~front).any()
            front = front & ~gone
            meets[np.ix_(front, front)], gone[column] = True, True
    assert gone.sum() >= 10


def careers(workers, firms, seed=0):
    rng = np.random.default_rng(seed)
    steps = rng.integers(-4, 5, size=(workers, 3)).cumsum(axis=1)
    firm = (rng.integers(firms, size=(workers, 1)) + steps).ravel() % firms
    frame = pd.DataFrame({"worker": np.arange(len(firm)) // 3, "firm": firm})
    frame["x"], frame["y"] = rng.normal(size=(2, len(frame)))
    return frame.assign(region=firm // 25, year=frame.index % 3, w=rng.uniform(0.5, 2, len(frame)))


@pytest.mark.parametrize(
    "terms",
    [
        {"worker": "1", "firm": "1"},
        {"worker": "x", "firm": "x", "year": "1"},
        {"worker": "1", "firm": "1", "region": "x", "year": "1"},
    ],
    ids=str,
)
def test_a_connected_design_is_factorized_sparsely(terms):
    frame = careers(500, 400)
    cov_re = {k: [[0.6, 0.1], [0.1, 0.3]] if v == "x" else [[0.7]] for k, v in terms.items()}
    formula = "y ~ x + " + " + ".join(f"({columns}|{name})" for name, columns in terms.items())
    fit = cm.gls(formula, frame, weights="w").fit(solver="direct", vcomp=cov_re, scale=1.0)
    assert fit.model._sample.choice.pattern.tail < 200
    dense = Dense(frame, "x", terms, weights="w")
    beta, covariance, effects = dense.gls(cov_re, 1.0)
    assert_allclose(fit.params, beta, atol=1e-10)
    assert_allclose(fit.cov_params(), covariance, atol=1e-10)
    assert_allclose(all_effects(fit.random_effects), effects, atol=1e-9)
    variances = np.diag(dense.effects_covariance(cov_re, 1.0))
    assert_allclose(all_effects(fit.random_effects_sd) ** 2, variances, atol=1e-9)
    assert_allclose(fit.llf, dense.llf(cov_re, 1.0, True), atol=1e-7)


def test_a_sparse_and_a_dense_factorization_estimate_alike(monkeypatch):
    frame = careers(500, 400)
    frame["y"] += np.sin(frame.firm * 7.0) + np.cos(frame.worker * 3.0) > 0
    frame["z"] = frame.y > 0.5
    formula = "~ x + (1|worker) + (1|firm) + (1|year)"

    def fits():
        return [
            cm.gls(f"y {formula}", frame).fit(solver="direct"),
            cm.logit(f"z {formula}", frame).fit("laplace", solver="direct"),
        ]

    found = fits()
    monkeypatch.setattr(pattern, "_NEGLIGIBLE", np.inf)
    for thin, full in zip(found, fits(), strict=True):
        assert thin.model._sample.choice.pattern.tail < full.model._sample.choice.pattern.tail / 2
        assert_allclose(thin.vcomp, full.vcomp, atol=1e-6)
        assert_allclose(thin.llf, full.llf, atol=1e-7)


def test_the_factorization_of_a_chain_grows_linearly():
    def entries(size):
        model = cm.gls("y ~ x + (1|worker) + (1|firm)", careers(3 * size, size))
        return model._sample.choice.pattern.entries

    assert entries(20_000) < 11 * entries(2_000) < 11 * 2_000 * 40


def test_a_limit_stops_the_ordering_and_changes_no_later_pattern():
    def choice():
        return cm.gls("y ~ x + (1|worker) + (1|firm)", careers(6000, 2000))._sample.choice

    whole, limited = choice().pattern, choice()
    with pytest.raises(ordering.TooCostly):
        pattern.find_pattern(limited.shards, limited.layout, limited.crossing, 1e-6)
    assert not limited.direct_within(0.9 * whole.seconds)
    assert limited.direct_within(2 * whole.seconds)
    assert (limited.pattern.places == whole.places).all()


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("random", "held"),
    [
        ("(1|a) + (1|b) + (1|c)", {}),
        ("(x|a) + (x||b)", {}),
        ("(x|a) + (1|b)", {"vcomp": {"a": 0.8}}),
        ("(x|a)", {"scale": 1.2}),
    ],
)
def test_the_dense_search_ends_where_the_general_one_does(method, random, held, monkeypatch):
    model = cm.gls(f"y ~ x + f + {random}", crossed(slope=0.5), weights="w")
    quick = model.fit(method, **held)
    monkeypatch.setattr(dense_solver, "_MOST_EFFECTS", 0)
    general = model.fit(method, **held)
    assert_allclose(quick.llf, general.llf, atol=1e-8)
    assert_allclose(all_effects(quick.cov_re), all_effects(general.cov_re), atol=1e-5)
    assert_allclose(quick.vcomp_se, general.vcomp_se, rtol=0.02)


def test_balanced_data_need_one_step():
    fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
    assert len(fit.history) == 2
