"""Sampled influence against a large dense computation, and ranks against simulated truth."""

import pandas as pd
import pytest

from benchmarks import checks
from crossmix.solvers.choice import SolverChoice
from tests.questions.test_influence_and_ranks import dense_leverages, dense_moves, fit_and_dense


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(SolverChoice, "direct_within", lambda self, seconds: False)


@pytest.mark.parametrize("design", ["crossed", "sparse", "nested"])
def test_influence_on_large_data_is_near_the_dense_one(design, as_if_large):
    frame = checks.draw(design, "linear", 0).iloc[:700].assign(w=1.0)
    fit, dense = fit_and_dense({"a": "1", "b": "1"}, frame, solver="backfit")
    found = fit.get_influence()
    errors = found.hat_matrix_diag / dense_leverages(dense, fit) - 1
    assert errors.abs().mean() < 0.02 and errors.abs().max() < 0.1
    for group in "ab":
        exact = dense_moves(dense, fit, frame[group])
        assert ((found.levels(group) - exact).std() < 0.1 * exact.std(axis=0)).all()


@pytest.mark.parametrize("response", ["linear", "binary"])
def test_rank_intervals_cover_the_true_ranks(response):
    covered = pd.DataFrame(checks.ranks_once("crossed", response, seed) for seed in range(8))
    assert covered.mean().between(93, 98).all()
