"""Low-rank interactions, against simulation with known truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from crossmix.estimators.extended.leaps import Leaper
from crossmix.estimators.extended.parts import Traits

PLAIN = "y ~ x + (1|user) + (1|item)"
FORMULA = PLAIN + " + lowrank(user, item, 4)"


@cache
def draw(spreads=(0.8, 0.5), rows=24_000, levels=(500, 200)):
    rng = np.random.default_rng(0)
    user, item = (rng.integers(count, size=rows) for count in levels)
    traits = [rng.normal(size=(count, len(spreads))) for count in levels]
    traits = [np.linalg.qr(each)[0] * np.sqrt(len(each)) for each in traits]
    frame = pd.DataFrame({"user": user, "item": item, "x": rng.normal(size=rows)})
    frame["shared"] = (traits[0][user] * traits[1][item] * spreads).sum(axis=1)
    effects = rng.normal(0, 0.7, levels[0])[user] + rng.normal(0, 0.5, levels[1])[item]
    return frame.assign(y=rng.normal(0.5 * frame.x + frame.shared + effects))


@cache
def fitted():
    return cm.gls(FORMULA, draw()[4000:]).fit()


def test_the_traits_are_found_and_the_spare_ones_vanish():
    fit = fitted()
    assert fit.converged and abs(fit.scale - 1) < 0.04
    assert_allclose(fit.lowrank["user:item"].variances, [0.64, 0.25, 0, 0], rtol=0.12, atol=0.005)
    assert fit.lowrank["user:item"].scores["item"].shape == (200, 4)
    text = " ".join(str(fit.summary()).split())
    assert "user:item: trait 1" in text and "variational" in text and "lower bound" in text
    assert_allclose(fit.icc.sum(), 1 - fit.scale / (fit.scale + fit.vcomp.sum() + 0.89), atol=0.02)


@pytest.mark.parametrize("new", [[], ["user"], ["user", "item"]], ids=str)
def test_intervals_cover_unseen_pairs_and_new_levels(new):
    rows = draw()[:4000]
    found = fitted().get_prediction(rows.assign(**dict.fromkeys(new, -1))).summary_frame()
    assert 0.935 < rows.y.between(found.obs_ci_lower, found.obs_ci_upper).mean() < 0.965
    assert new or (rows.y - found["mean"]).std() < 1.12


def test_simulations_have_the_interactions_variance():
    fit, rows = fitted(), draw()[:4000].assign(x=0.0)
    total = fit.scale + fit.vcomp.sum() + fit.lowrank["user:item"].variances.sum()
    assert_allclose(fit.simulate(50, data=rows, seed=0).to_numpy().var(), total, rtol=0.04)


def test_without_an_interaction_the_fit_is_the_plain_one():
    frame = draw((0.0,), 4000, (100, 40))
    fit, plain = (cm.gls(each, frame).fit() for each in (FORMULA, PLAIN))
    assert not fit.lowrank["user:item"].variances.any()
    assert_allclose([*fit.bse, fit.llf], [*plain.bse, plain.llf], rtol=1e-5)


def test_an_effect_for_each_pair_hides_no_trait():
    frame = draw((1.2, 0.6), 3000, (60, 40))
    fit, larger = (cm.gls(FORMULA + more, frame).fit("ml") for more in ("", " + (1|user:item)"))
    assert larger.llf > fit.llf - 0.01
    assert larger.lowrank["user:item"].variances[2] > 0.25


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [([1.1, 1.08, 1.064], 1.0), ([1.2, 1.1, 1.0], 0.85)],
    ids=["end", "bound"],
)
def test_a_leap_goes_to_the_end_of_the_steps_but_never_through_zero(sizes, expected):
    leap = Leaper()
    for size in sizes:
        (found,) = leap([Traits([0, 1], [np.full((3, 1), size)] * 2, [], np.ones(1))])
    assert_allclose(found.means, expected)


def test_the_term_may_stand_alone(tmp_path):
    assert cm.gls("y ~ x + lowrank(user, item, 1)", draw((1.0,), 240, (6, 4))).fit().converged
    frame = draw().assign(y=lambda f: f.shared + np.random.default_rng(1).normal(size=len(f)))
    cm.gls("y ~ x + lowrank(user, item, 2)", frame).fit().save(tmp_path / "fit")
    fit = cm.load(tmp_path / "fit")
    assert_allclose(fit.lowrank["user:item"].variances, [0.64, 0.25], rtol=0.12)
    assert fit.vcomp.empty and not fit.cov_re and "trait 2" in str(fit.summary())
    assert (fit.predict(frame) - frame.shared).std() < 0.35


def test_the_likelihood_is_a_lower_bound_and_a_near_one():
    """The judge integrates the users' traits exactly, and draws the items' from their prior."""
    frame = draw((1.0,), 240, (6, 4))
    fit = cm.gls(PLAIN + " + lowrank(user, item, 1)", frame).fit(
        "ml", vcomp={"user": 0.5, "item": 0.25}
    )
    spread, rng = np.sqrt(fit.lowrank["user:item"].variances.item()), np.random.default_rng(0)
    users, items = np.eye(6)[frame.user], np.eye(4)[frame["item"]]
    left = (frame.y - fit.predict(random=False)).to_numpy() / np.sqrt(fit.scale)
    slopes = rng.normal(0, spread, (20_000, 4))
    base = np.column_stack(
        [users * 0.5**0.5, items * 0.5, *(users * each[:, None] for each in items.T)]
    )
    mixing = np.zeros((len(slopes), 34, 16))
    mixing[:, :10, :10] = np.eye(10)
    mixing[:, 10:, 10:] = np.kron(slopes[:, :, None], np.eye(6))
    grams = np.eye(16) + mixing.transpose(0, 2, 1) @ (base.T @ base / fit.scale) @ mixing
    sums = left @ base / np.sqrt(fit.scale) @ mixing
    explained = (np.linalg.solve(grams, sums[:, :, None])[:, :, 0] * sums).sum(axis=1)
    logs = (explained - np.linalg.slogdet(grams)[1] - left @ left) / 2
    exact = np.logaddexp.reduce(logs) - np.log(len(logs)) - 120 * np.log(2 * np.pi * fit.scale)
    assert exact - 8 < fit.llf < exact


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda f: cm.gls(PLAIN + " + lowrank(user, item)", f), "two factors and a number"),
        (lambda f: cm.gls(PLAIN + " + lowrank(user, user, 2)", f), "two different factors"),
        (lambda f: cm.gls(PLAIN + " + lowrank(user, item, 40)", f), "fewer traits"),
        (
            lambda f: cm.logit(FORMULA.replace("y ~", "I(y > 0) ~"), f),
            "not offered for the binomial",
        ),
        (lambda f: cm.gls(FORMULA, f, dispersion="x"), "not offered together"),
        (lambda f: cm.gls(FORMULA, f).fit(cov_type="cluster"), "not offered with lowrank"),
        (lambda f: fitted().check(), "not offered with lowrank"),
    ],
)
def test_what_is_not_offered(make, message):
    with pytest.raises((ValueError, cm.NotAvailableError), match=message):
        make(draw((0.0,), 4000, (100, 40)))
