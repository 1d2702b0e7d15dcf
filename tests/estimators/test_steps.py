"""The pieces of the search for the variances, each against a plain computation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import crossmix as cm
from crossmix.estimators.linear import deviance, reml
from crossmix.estimators.variances.boundary import _by_guessing
from tests.data import CROSSED, crossed


@pytest.mark.parametrize("seed", range(10))
def test_the_step_above_floors_is_the_bounded_minimum(seed):
    rng = np.random.default_rng(seed)
    root, target = np.eye(5) + 0.3 * rng.normal(size=(5, 5)), 2 * rng.normal(size=5)
    floors, gradient, hessian = -rng.random(5), -root.T @ target, root.T @ root
    found = _by_guessing(gradient, hessian, floors, np.linalg.solve(root, target) < floors)
    expected = optimize.lsq_linear(root, target, (floors, np.inf), method="bvls").x
    assert_allclose(found, expected, atol=1e-9)


def test_the_search_retreats_from_a_step_that_cannot_be_computed(monkeypatch):
    model = cm.gls(CROSSED, crossed())
    expected, minimize, calls = model.fit(), reml.minimize, []

    def with_one_refusal(evaluate, *others):
        def refusing(theta, change):
            calls.append(theta)
            if len(calls) == 2:
                raise cm.DataError("too large")
            return evaluate(theta, change)

        return minimize(refusing, *others)

    monkeypatch.setattr(reml, "minimize", with_one_refusal)
    assert_allclose(model.fit().vcomp, expected.vcomp, rtol=1e-4)
    assert len(calls) > 3


def test_sampling_the_leads_fixed_trace_adds_no_visible_noise(monkeypatch):
    frame = crossed(0, 120_000, (40_000, 200, 5), (2.0, 0.7, 0.0))
    frame["g"] = np.arange(len(frame)) % 12
    model, original, used = (
        cm.gls("y ~ x + C(g) + (1|a) + (1|b)", frame),
        deviance.GaussianDeviance._sampled_lead,
        [],
    )

    def watched(objective, solution):
        used.append(original(objective, solution))
        return used[-1]

    monkeypatch.setattr(deviance.GaussianDeviance, "_sampled_lead", watched)
    sampled = model.fit(solver="backfit")
    monkeypatch.setattr(deviance.GaussianDeviance, "_sampled_lead", lambda *_: None)
    whole = model.fit(solver="backfit")
    assert used[0] is not None
    assert ((sampled.vcomp - whole.vcomp).abs() < 0.02 * whole.vcomp_se).all()
