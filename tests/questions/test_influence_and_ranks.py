"""Leverages, influence and rank intervals, against dense matrices and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from tests.data import CROSSED, crossed
from tests.dense import Dense

TERMS = [{"a": "1"}, {"a": "x", "b": "1"}, {"a": "1", "b": "x", "c": "1"}]


def fit_and_dense(terms, frame, **options):
    random = " + ".join(f"({columns}|{name})" for name, columns in terms.items())
    fit = cm.gls(f"y ~ f + x + {random}", frame, weights="w").fit(**options)
    return fit, Dense(frame, "f + x", terms, weights="w")


def dense_leverages(dense, fit):
    inverse = np.linalg.inv(dense.v(fit.cov_re, fit.scale))
    half = inverse @ dense.x
    p = inverse - half @ np.linalg.solve(dense.x.T @ half, half.T)
    return 1 - np.diag(p) * fit.scale / dense.w


def dense_moves(dense, fit, labels):
    v, moves = dense.v(fit.cov_re, fit.scale), []
    for level in np.unique(labels):
        kept = np.flatnonzero(labels != level)
        half = np.linalg.solve(v[np.ix_(kept, kept)], dense.x[kept])
        moves.append(np.linalg.solve(half.T @ dense.x[kept], half.T @ dense.y[kept]) - fit.params)
    return np.array(moves)


@pytest.mark.parametrize("options", [{}, {"solver": "backfit"}, {"ddf": "kenward-roger"}], ids=str)
@pytest.mark.parametrize("terms", TERMS, ids=str)
def test_influence_is_the_dense_computation(terms, options):
    frame = crossed(1, 150, spreads=(1, 0.7, 0.5), slope=0.4).rename(lambda k: f"row {k}")
    fit, dense = fit_and_dense(terms, frame, **options)
    found, leverages = fit.get_influence(), dense_leverages(dense, fit)
    pd.testing.assert_series_equal(found.hat_matrix_diag, pd.Series(leverages, frame.index))
    squares = fit.resid**2 * frame.w / fit.scale
    assert_allclose(found.cooks_distance, squares * leverages / (1 - leverages) ** 2 / 4, 1e-5)
    moves, covariance = dense_moves(dense, fit, np.arange(150)), dense.gls(fit.cov_re, fit.scale)[1]
    lengths = (moves @ np.linalg.inv(covariance) * moves).sum(axis=1)
    assert_allclose(found.cooks_distance_params, lengths / 4, rtol=1e-4)
    for group in terms:
        assert_allclose(found.levels(group), dense_moves(dense, fit, frame[group]), atol=1e-7)


def test_a_coefficient_that_one_level_determines_has_no_move():
    frame = crossed().assign(d=lambda d: (d.b == 3) * d.u)
    moves = cm.gls("y ~ x + d + (1|a) + (1|b)", frame).fit().get_influence().levels("b")
    assert moves.isna().stack().loc[lambda each: each].index.tolist() == [(3, "d")]


@pytest.mark.parametrize("method", ["ep", "laplace", "schall"])
def test_a_generalized_fits_influence_is_near_its_refits(method):
    frame = crossed(2, 900, (90, 12, 5))
    fit = cm.poisson("k ~ x + (1|a) + (1|b)", frame).fit(method, scale=1)
    found = fit.get_influence()
    refits = (cm.poisson(fit.formula, frame[frame.b != b]) for b in range(12))
    exact = np.array([each.fit(method, vcomp=fit.vcomp, scale=1).params for each in refits])
    assert ((found.levels("b") + fit.params - exact).abs().max() < 0.1 * fit.bse).all()
    assert found.hat_matrix_diag.between(0, 1).all() and 50 < found.hat_matrix_diag.sum() < 104


@pytest.mark.parametrize(("group", "term"), [("a", None), ("a", "x"), ("b", None)])
def test_rank_intervals_are_those_of_the_dense_posterior(group, term):
    frame = crossed(3, 400, spreads=(1, 0, 0), slope=0.5)
    frame["b"] = np.where(frame.u < 2.9, frame.a // 3, frame.b)  # Weakly connected.
    frame["y"] += np.random.default_rng(1).normal(size=12)[frame.b]
    fit, dense = fit_and_dense({"a": "x", "b": "1"}, frame)
    table = fit.compare_levels(group, term).sort_index()
    g, inverse = dense.g(fit.cov_re), np.linalg.inv(dense.v(fit.cov_re, fit.scale))
    _, of_beta, effects = dense.gls(fit.cov_re, fit.scale)
    moves = g @ dense.z.T @ inverse @ dense.x
    covariance = dense.effects_covariance(fit.cov_re, fit.scale) + moves @ of_beta @ moves.T
    own = slice(60, None) if group == "b" else slice(term is not None, 60, 2)
    draws = np.random.default_rng(0).multivariate_normal(effects, covariance, 20_000)[:, own]
    ranks = (-draws).argsort(axis=1).argsort(axis=1) + 1
    assert_allclose(table.effect, effects[own])
    assert table["rank"].tolist() == pd.Series(effects[own]).rank(ascending=False).tolist()
    lower, upper = table.rank_lower.to_numpy(), table.rank_upper.to_numpy()
    assert ((lower <= ranks) & (ranks <= upper)).mean(axis=0).min() > 0.925
    ends = np.quantile(ranks, [0.025, 0.975], axis=0)
    assert (upper - lower <= ends[1] - ends[0] + 1).all()


def test_ranks_of_very_many_levels_cover():
    rng = np.random.default_rng(0)
    a, b, truth = (
        rng.integers(8000, size=40_000),
        rng.integers(50, size=40_000),
        rng.normal(size=8000),
    )
    frame = pd.DataFrame({"a": a, "b": b, "y": rng.normal(truth[a] + rng.normal(size=50)[b])})
    table = cm.gls("y ~ 1 + (1|a) + (1|b)", frame).fit().compare_levels("a")
    ranks = pd.Series(truth[table.index], table.index).rank(ascending=False)
    assert 0.94 < ranks.between(table.rank_lower, table.rank_upper).mean() < 0.96
    assert table["rank"].is_monotonic_increasing


def test_levels_without_variance_are_all_tied():
    table = cm.gls(CROSSED, crossed()).fit(vcomp={"b": 0}).compare_levels("b")
    assert table[["rank", "rank_lower", "rank_upper"]].drop_duplicates().to_numpy().tolist() == [
        [1, 1, 12]
    ]
