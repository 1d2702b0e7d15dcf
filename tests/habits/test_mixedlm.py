"""The calls of statsmodels' MixedLM documentation give statsmodels' model, on our own data."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.regression import mixed_linear_model as theirs
from statsmodels.regression.mixed_linear_model import MixedLMParams, VCSpec

import crossmix as cm
from tests.data import crossed, load

SLEEP = load("sleepstudy").assign(Intercept=1.0)
EXOG = SLEEP[["Intercept", "Days"]]
INDEPENDENT = MixedLMParams.from_components(np.ones(2), np.eye(2))


@cache
def schools():
    """The rooms' labels recur in each school, and the index is not the rows' positions."""
    rng = np.random.default_rng(3)
    school, room = rng.integers(12, size=300), rng.integers(3, size=300)
    x, z = rng.normal(size=(2, 300))
    y = rng.normal(size=12)[school] + rng.normal(size=(12, 3))[school, room] + rng.normal(size=300)
    y += rng.normal(size=12)[school] * x + rng.normal(size=12)[school] * z
    y += rng.normal(0, 0.7, (12, 3))[school, room] * x
    columns = {"y": y, "x": x, "z": z, "school": school, "room": room}
    return pd.DataFrame(columns | {"text": np.take(["p", "q", "r"], room)}, rng.permutation(300))


def indicators(labels, groups):
    parts = [pd.get_dummies(own, dtype=float) for _, own in labels.groupby(groups)]
    return [list(map(str, each.columns)) for each in parts], [each.to_numpy() for each in parts]


def nested_matrices(module):
    data, ones = schools(), np.ones(300)
    names, matrices = indicators(data.room, data.school)
    spec = VCSpec(["room"], [names], [matrices])
    return module.MixedLM(data.y, ones, exog_re=ones, groups=data.school, exog_vc=spec).fit()


def crossed_matrices(module):
    data = crossed(1, 120, (12, 8, 2))
    ones = np.ones(len(data))
    spec = VCSpec(["a", "b"], *zip(*(indicators(data[k], ones) for k in "ab"), strict=True))
    return module.MixedLM(data.y, ones[:, None], exog_re=None, groups=ones, exog_vc=spec).fit()


def matrices_by_label(module):
    rows = SLEEP.groupby("Subject").groups
    spec = {
        name: {label: EXOG.loc[own, [name]].to_numpy() for label, own in rows.items()}
        for name in EXOG
    }
    return module.MixedLM(SLEEP.Reaction, EXOG, SLEEP.Subject, exog_vc=spec).fit()


def in_schools(**options):
    return lambda m: m.MixedLM.from_formula(
        "y ~ x", groups="school", data=schools(), **options
    ).fit()


def on_sleep(module, **options):
    maker = smf.mixedlm if module is theirs else cm.mixedlm
    return maker("Reaction ~ Days", SLEEP, groups=SLEEP["Subject"], **options)


SCRIPTS = {
    "intercept": lambda m: on_sleep(m).fit(method=["bfgs"]),
    "slope by ML": lambda m: on_sleep(m, re_formula="~Days").fit(reml=False, method=["lbfgs"]),
    "slope alone": lambda m: on_sleep(m, re_formula="0 + Days").fit(),
    "mask": lambda m: on_sleep(m, re_formula="~Days").fit(free=INDEPENDENT, method=["lbfgs"]),
    "arrays": lambda m: m.MixedLM(SLEEP.Reaction, EXOG, SLEEP.Subject).fit(),
    "ones": lambda m: m.MixedLM(SLEEP.Reaction, EXOG, SLEEP.Subject, EXOG["Intercept"]).fit(),
    "exog_re": lambda m: m.MixedLM(SLEEP.Reaction, EXOG, SLEEP.Subject, EXOG.copy()).fit(),
    "masked arrays": lambda m: m.MixedLM(
        SLEEP.Reaction.to_numpy(), EXOG.to_numpy(), SLEEP.Subject.to_numpy(), EXOG.to_numpy()
    ).fit(free=INDEPENDENT),
    "nested": in_schools(re_formula="1", vc_formula={"room": "0 + C(room)"}),
    "no intercept": in_schools(vc_formula={"room": "0 + text"}),
    "a slope too": in_schools(re_formula="1", vc_formula={"x": "0 + x", "room": "0 + C(room)"}),
    "correlated": in_schools(re_formula="1 + x", vc_formula={"room": "0 + C(room)"}),
    "rooms' slopes": in_schools(re_formula="1", vc_formula={"a": "0+C(room)", "b": "0+C(room):x"}),
    "one variance": in_schools(re_formula="1", vc_formula={"both": "0 + x + z"}),
    "with its intercept": in_schools(vc_formula={"both": "x"}),
    "crossed": lambda m: m.MixedLM.from_formula(
        "y ~ x",
        crossed(1, 120, (12, 8, 2)),
        None,
        {"a": "0+C(a)", "b": "0+C(b)"},
        groups=np.ones(120),
    ).fit(),
    "nested matrices": nested_matrices,
    "crossed matrices": crossed_matrices,
    "matrices by label": matrices_by_label,
}


def in_statsmodels(script):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return script(theirs)


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_same_call_gives_the_same_model(name):
    fit, expected = SCRIPTS[name](cm), in_statsmodels(SCRIPTS[name])
    assert -1e-8 < fit.llf - expected.llf < 1e-4
    assert_allclose((fit.fe_params - expected.fe_params) / fit.bse_fe, 0, atol=2e-3)
    assert_allclose(fit.bse_fe, expected.bse_fe, rtol=2e-2)  # Theirs have the whole Hessian.
    assert_allclose(fit.scale, expected.scale, rtol=2e-3)
    assert_allclose(np.asarray(fit.cov_re, float), expected.cov_re, rtol=1e-2, atol=2e-3)
    assert_allclose([fit.vcomp[k] for k in range(expected.k_vc)], expected.vcomp, rtol=1e-2)
    assert_allclose(fit.fittedvalues, expected.fittedvalues, atol=1e-2 * fit.scale**0.5)
    assert_allclose(fit.predict(), expected.predict(), atol=1e-2 * fit.scale**0.5)
    assert list(fit.random_effects) == list(expected.random_effects)
    for label, effects in list(expected.random_effects.items())[:2]:
        assert_allclose(fit.random_effects[label], effects, atol=1e-2 * fit.scale**0.5)
    assert "Residual" in str(fit.summary())


def test_results_answer_to_both_packages_names():
    script = SCRIPTS["correlated"]
    fit, expected = pickle.loads(pickle.dumps(script(cm))), in_statsmodels(script)
    plain = cm.gls("y ~ x + (x|school) + (1|school:room)", schools()).fit()
    assert list(fit.cov_re.columns) == list(expected.cov_re.columns)
    assert list(fit.random_effects[3].index) == list(expected.random_effects[3].index)
    assert fit.cov_re.values[1][1] == fit.cov_re.iloc[1, 1] == fit.cov_re["x"]["x"]
    assert_allclose(fit.cov_re / fit.scale, expected.cov_re_unscaled, rtol=1e-2, atol=2e-3)
    for ours, wanted in zip(fit.cov_re.values(), plain.cov_re.values(), strict=True):
        pd.testing.assert_frame_equal(ours, wanted)
    pd.testing.assert_frame_equal(fit.random_effects["school"], plain.random_effects["school"])
    assert_allclose(fit.vcomp[:1], expected.vcomp[:1], rtol=1e-2)
    assert list(fit.summary().tables[1]) == list(expected.summary().tables[1])
    assert fit.vcomp.to_dict() == plain.vcomp.to_dict()
    assert_allclose(fit.predict(schools(), random=True), plain.predict(schools()))
    assert_allclose(fit.predict(exog={"x": [1.0]}), plain.params.sum())
    assert fit.compare_levels("school").equals(plain.compare_levels("school"))
    assert_allclose(fit.drop1(), plain.drop1())
    assert type(fit.update("... + z", schools())) is cm.MixedLMResults


@pytest.mark.parametrize("place", [0, 1])
def test_a_profile_is_statsmodels(place):
    fit, expected = SCRIPTS["exog_re"](cm), in_statsmodels(SCRIPTS["exog_re"])
    reach = 0.4 * fit.cov_re.iloc[place, place]
    options = {"num_low": 1, "num_high": 1, "dist_low": reach, "dist_high": reach}
    wanted = in_statsmodels(lambda _: expected.profile_re(place, "re", **options))
    found = fit.profile_re(place, "re", **options)
    assert_allclose(found[:, 0], wanted[:, 0], rtol=2e-3)
    assert_allclose(found[:, 1], wanted[:, 1], atol=1e-3)


def test_a_mask_may_leave_blocks():
    mask = MixedLMParams.from_components(np.ones(2), np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]]))
    fit = cm.mixedlm("y ~ x", schools(), "school", "~x + z").fit(free=mask)
    assert fit.llf == cm.gls("y ~ x + (x|school) + (0 + z|school)", schools()).fit().llf


def test_groups_as_an_array_lose_the_same_rows():
    data = schools().assign(x=lambda d: d.x.mask(d.z > 1), Group=0)
    fit = cm.mixedlm("y ~ x", data, data.school.to_numpy(), subset=data.room > 0).fit()
    assert fit.llf == cm.gls("y ~ x + (1|school)", data[data.room > 0]).fit().llf
    assert fit.update("... + z").nobs == fit.nobs


@pytest.mark.parametrize(
    ("model", "fit", "message"),
    [
        ({"vc_formula": {"room": "C(room)"}}, {}, "one term with no intercept"),
        ({"groups": np.ones(300), "vc_formula": {"x": "0 + x"}}, {}, "all rows are in one group"),
        ({"re_formula": "0"}, {}, "no random effect"),
        ({"re_formula": "(1|room)"}, {}, "terms only"),
        ({"groups": "scool"}, {}, "Did you mean 'school'"),
        ({}, {"method": "ml", "reml": True}, "Cannot fit by"),
        ({}, {"cov_pen": object()}, "cov_pen= is not offered"),
        ({"re_formula": "x"}, {"free": MixedLMParams.from_components([1, 0], np.eye(2))}, "offset"),
    ],
)
def test_what_cannot_be_translated_is_refused(model, fit, message):
    with pytest.raises(ValueError, match=message):
        cm.mixedlm("y ~ x", schools(), **{"groups": "school"} | model).fit(**fit)


def test_matrices_keep_their_names():
    fit, expected = nested_matrices(cm), in_statsmodels(nested_matrices)
    assert list(fit.random_effects[3].index) == list(expected.random_effects[3].index)
    assert (cm.VCSpec, cm.regression.mixed_linear_model.MixedLMParams) == (VCSpec, MixedLMParams)
