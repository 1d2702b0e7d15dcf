"""What users of statsmodels and lme4 ask of a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import crossmix as cm
from crossmix.formula.editing import updated_formula
from tests.data import CROSSED, assert_same_fit, crossed, load

DATA = crossed()
SLEEP = load("sleepstudy")
IN_PLACE = pytest.mark.filterwarnings("ignore:The inplace keyword")


def without_effects(fixed):
    """With no variance between levels, the fit is OLS."""
    ols = smf.ols(fixed, DATA).fit(use_t=False)
    return cm.gls(f"{fixed} + (1|a)", DATA).fit(vcomp={"a": 0}), ols


def test_tests_of_terms_are_statsmodels():
    fit, ols = without_effects("y ~ x * f + C(c)")
    for options in (
        {},
        {
            "skip_single": True,
            "combine_terms": ["f"],
            "extra_constraints": [("own", np.eye(10)[1:3])],
        },
    ):
        found, wanted = (each.wald_test_terms(scalar=True, **options) for each in (fit, ols))
        assert list(found.table.index) == list(wanted.table.index)
        assert_allclose(found.table, wanted.table.astype(float), rtol=1e-7)
        assert list(found.summary_frame()) == list(wanted.summary_frame())
    assert_allclose([fit.fvalue, fit.df_model], [ols.fvalue, ols.df_model])
    assert_allclose(fit.model.exog, ols.model.exog, atol=1e-14)
    assert_allclose(fit.model.endog, ols.model.endog)


@pytest.mark.parametrize("term", ["C(c)", "C(c, Sum)", "f"])
def test_pairs_are_statsmodels(term):
    fit, ols = without_effects(f"y ~ x + {term}")
    found, wanted = (
        each.t_test_pairwise(term, ["hs", "fdr_bh"]).result_frame for each in (fit, ols)
    )
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-6, check_index_type=False)


def test_tests_of_terms_and_pairs_take_degrees_of_freedom():
    fit = cm.gls("angle ~ recipe + (1|recipe:replicate)", load("cake")).fit(ddf="kenward-roger")
    assert_allclose(fit.wald_test_terms().table.loc["recipe"], fit.f_table().iloc[0, [0, 3, 1, 2]])
    pairs = fit.marginal_means("recipe").pairs(adjust="none")
    assert_allclose(fit.t_test_pairwise("recipe").result_frame["P>|t|"], pairs["pvalue"])


def test_a_pair_that_aliasing_hides_is_nan():
    data = DATA.assign(side=np.where(DATA.c > 2, "high", "low"))
    with pytest.warns(cm.AliasedWarning):
        fit = cm.gls("y ~ side + C(c) + (1|a)", data).fit()
    with pytest.warns(cm.AliasedWarning, match="6 of the differences"):
        found = fit.t_test_pairwise("C(c)").result_frame["coef"].dropna()
    wanted = cm.gls("y ~ C(c) + (1|a)", data).fit().t_test_pairwise("c").result_frame["coef"]
    assert_allclose(found, wanted[["1-0", "2-0", "2-1", "4-3"]], rtol=1e-6)


def test_one_table_for_both_packages():
    fit = cm.gls("Reaction ~ Days + (1|Subject)", SLEEP).fit()
    ols, mixed = (
        smf.ols("Reaction ~ Days", SLEEP).fit(),
        smf.mixedlm("Reaction ~ Days", SLEEP, groups="Subject").fit(),
    )
    options = {"float_format": "%.1f", "regressor_order": ["Days"], "drop_omitted": True}
    table = cm.summary_col(
        [ols, mixed, fit], stars=True, info_dict={"R2": lambda r: f"{r.rsquared:.2f}"}, **options
    )
    assert table.as_csv().split()[1:] == [
        "Days,10.5***,10.5***,10.5***",
        ",(1.2),(0.8),(0.8)",
        "Var(Subject),,1378.2,1378.2",
        "Scale,2276.7,960.5,960.5",
        "Method,OLS,MixedLM,REML",
        "N,180,180,180",
        "R2,0.29,,",
    ]
    assert "(0.8042)" in str(summary_col([ols, fit]))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("... + z", "y ~ x * f + z + (1|a/b) + offset(w)"),
        ("+ z + (1 | a)", "y ~ x * f + z + (1|a/b) + offset(w)"),
        ("~ . + (0 + x|c)", "y ~ x * f + (1|a/b) + offset(w) + (0 + x|c)"),
        (". ~ . - f:x - offset(w)", "y ~ x + f + (1|a/b)"),
        ("log(. + 0.5) ~ . - 1", "log(y + 0.5) ~ 0 + x + f + x:f + (1|a/b) + offset(w)"),
        ("... - (1|b:a)", "y ~ x * f + (1|a) + offset(w)"),
        ("... - (1|a) + (x|a)", "y ~ x * f + (1|a:b) + offset(w) + (x|a)"),
        ("(.):z + Days.c", "y ~ x:z + f:z + x:f:z + Days.c + (1|a/b) + offset(w)"),
        ('u ~ C(f, Treatment(".")) + (1|c)', 'u ~ C(f, Treatment(".")) + (1|c)'),
    ],
)
def test_the_dot_stands_for_what_was_there(change, expected):
    assert updated_formula("y ~ x * f + (1|a/b) + offset(w)", change, ()) == expected


@pytest.mark.parametrize("change", ["... - u", "... - (1|c)", "... - (0 + x|a)"])
def test_subtracting_what_is_not_there_is_an_error(change):
    with pytest.raises(cm.FormulaError, match="is not in the formula"):
        cm.gls(CROSSED, DATA).fit().update(change)


def test_update_keeps_every_other_argument():
    def double(x):
        return 2 * x

    options = {"subset": "c > 0", "weights": DATA.w, "offset": "u"}
    fit = cm.gls("y ~ x + (1|a)", DATA, **options).fit("ml", ddf="satterthwaite")
    larger = fit.update("... + double(k) + (1|b)")
    assert_same_fit(larger, cm.gls("y ~ x + double(k) + (1|a) + (1|b)", DATA, **options).fit("ml"))
    assert larger.use_t
    other = crossed(1)
    expected = cm.gls("y ~ x + (1|a)", other, subset="c > 0", offset="u").fit()
    assert_same_fit(fit.update(data=other, weights=None, method="reml"), expected)
    assert_same_fit(pickle.loads(pickle.dumps(larger)).update("... - double(k) - (1|b)"), fit)
    expected = cm.gls("z ~ 1 + (1|a)", DATA, **options).fit("ml")
    assert_same_fit(fit.refit(DATA.z[DATA.c > 0]).update("... - x"), expected, 1e-5)
    with pytest.raises(TypeError, match="cannot change family="):
        fit.update(family="poisson")


def test_a_pickle_holds_no_unused_column():
    fit = cm.gls(CROSSED, DATA.assign(secret="not for the pickle")).fit()
    assert b"not for the pickle" not in pickle.dumps(fit)


def test_drop1_is_lme4s():
    """The values are those of lme4 1.1.31's drop1(test = "Chisq")."""
    fit = cm.gls("angle ~ recipe * temp + (1|recipe:replicate)", load("cake")).fit()
    assert_allclose(
        fit.drop1().loc["recipe:temp", ["aic", "chi2", "df"]], [1708.1578, 0.0845, 2], atol=1e-3
    )
    formula = "cbind(incidence, size - incidence) ~ C(period) + (1|herd)"
    table = cm.logit(formula, load("cbpp")).fit("laplace").drop1()
    assert_allclose(
        table.loc["C(period)", ["aic", "chi2", "df"]], [213.6626, 25.6101, 3], atol=5e-3
    )


def test_drop1_keeps_the_rows_and_the_margins():
    data = DATA.assign(u=DATA.u.mask(DATA.w > 1.7))
    table = cm.gls("y ~ x * f + u + (1|a)", data).fit(ddf="satterthwaite").drop1()
    assert list(table.index) == ["<none>", "x:f", "u"]
    assert_allclose(table.loc["u", "llf"], cm.gls("y ~ x * f + (1|a)", data.dropna()).fit("ml").llf)


def test_drop1_of_arrays_and_of_ratings():
    fit = cm.CrossedGLS(DATA.y, np.column_stack([np.ones(300), DATA.x, DATA.u]), DATA.a).fit()
    assert_allclose(fit.drop1(), cm.gls("y ~ x + u + (1|a)", DATA).fit().drop1(), rtol=1e-6)
    fit = cm.ordinal("rating ~ temp + (1|judge)", load("wine")).fit()
    assert_allclose(fit.drop1().llf["temp"], fit.update("... - temp").llf)


def test_every_attribute_of_statsmodels_is_offered_or_explained():
    fit = cm.gls("Reaction ~ Days + (1|Subject)", SLEEP).fit()
    makers = smf.ols, smf.glm, lambda *given: smf.mixedlm(*given, groups="Subject")
    names = {name for make in makers for name in dir(make("Reaction ~ Days", SLEEP).fit())}
    for name in (name for name in names if not name.startswith("_")):
        try:
            getattr(fit, name)
        except AttributeError as error:
            assert str(error).split(f"{name!r}.")[1], name


@pytest.mark.parametrize(
    ("name", "way"), [("lmer", "gls"), ("ranef", "random_effects"), ("refitML", "update")]
)
def test_lme4s_names_point_to_ours(name, way):
    with pytest.raises(AttributeError, match=way):
        getattr(cm, name)


def test_what_belongs_to_the_other_kind_of_model_says_so():
    with pytest.raises(AttributeError, match="marginal_means"):
        cm.gls(CROSSED, DATA).fit().get_margeff()
    with pytest.raises(ValueError, match="for linear models"):
        cm.logit("z ~ (1|a)", DATA).fit(ddf="satterthwaite")


@IN_PLACE
@pytest.mark.parametrize("name", ["subset", "weights", "offset", "groups", "cov_kwds"])
def test_update_never_lays_an_old_array_on_other_rows(name):
    data = crossed(0, 300, (40, 12, 5))
    values = (data.w > 0.7 if name == "subset" else data.w).to_numpy()
    if name == "groups":
        fit = cm.mixedlm("y ~ x", data, data.a.to_numpy()).fit()
    elif name == "cov_kwds":
        fit = cm.gls("y ~ x + (1|a)", data).fit(cov_type="cluster", cov_kwds={"groups": data.a})
    else:
        fit = cm.gls("y ~ x + (1|a)", data, **{name: values}).fit()
    with pytest.raises(cm.DataError, match=f"{name} was given as an array"):
        fit.update(data=data[::-1])
    data.sort_values("x", inplace=True)
    with pytest.raises(cm.DataError, match=f"{name} was given as an array"):
        fit.update("... + u")


@IN_PLACE
def test_a_condition_chooses_its_rows_anew():
    data = crossed()
    fit = cm.gls("y ~ x + (1|a)", data, subset="c > 0").fit()
    assert_same_fit(pickle.loads(pickle.dumps(fit)).update(data=data[::-1]), fit, 1e-6)
    data.sort_values("x", inplace=True)
    assert_same_fit(fit.update("... + 1"), fit, 1e-6)
