"""Checks that every family, covariance structure and method must pass.

The cases are read from the package's own tables, and each family draws its own data. So a new
entry in a table is tested by being listed.
"""

import pickle
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import crossmix as cm
from crossmix.design.structures.autoregressive import Autoregressive
from crossmix.design.structures.compound import CompoundSymmetry
from crossmix.design.structures.equal import EqualVariances
from crossmix.design.structures.table import STRUCTURES
from crossmix.estimators.methods import GENERALIZED, LINEAR
from crossmix.families.shared.compiled import CompiledFamily
from crossmix.families.table import FAMILIES

ROWS, LEVELS = 600, {"a": 30, "b": 12}
# The models that are more than a structure: their random terms, and their arguments.
EXTRAS = {
    "series": ("(1|a) + ar1(0 + C(day)|a)", {}),
    "lowrank": ("(1|a) + lowrank(a, b, 1)", {}),
    "dispersion": ("(1|a)", {"dispersion": "x + (1|b)"}),
}
IN_TURN = [CompoundSymmetry, Autoregressive, "series"]


@dataclass(frozen=True)
class Case:
    family: tuple[str, str]
    structure: type | str | None  # None stands for random intercepts, and text for an ``EXTRAS``.
    method: str

    def __str__(self):
        structure = getattr(self.structure, "__name__", self.structure or "intercepts")
        return "-".join([*self.family, structure, self.method])

    def model(self, frame, fixed="x + f", **options):
        other = "" if self.method == "quadrature" else " + (1|b)"
        formula = f"y ~ {fixed} + {spelling(self.structure)}{other}"
        if FAMILIES[self.family].is_linear:
            return cm.gls(formula, frame, **options, **EXTRAS.get(self.structure, ({}, {}))[1])
        options["var_power"] = FAMILIES[self.family].parameters.get("var_power")
        return cm.glm(formula, frame, family=self.family[0], link=self.family[1], **options)


def _structures(family, method):
    """Moments take only intercepts. Integrating over two columns takes seconds for a compiled
    family, so the battery gives those a structure only under the methods that do not."""
    if isinstance(family, CompiledFamily) and method in ("ep", "quadrature"):
        return [None]
    if family.is_linear:
        return [None] if method == "moments" else [*STRUCTURES, *EXTRAS]
    others = [each for each in STRUCTURES if each not in (*IN_TURN, EqualVariances)]
    if isinstance(family, CompiledFamily):  # Those share all code that meets a structure.
        return [others[list(FAMILIES.values()).index(family) % len(others)]]
    return others


def cases():
    """Every family with every method and structure that it allows. The generalized families take
    those ``IN_TURN`` one each, by EP and by Laplace in turn."""
    in_turn = []
    for k, (key, family) in enumerate(each for each in FAMILIES.items() if not each[1].is_linear):
        # Copies of a rating are all alike, and EP on a series is then no match for a weighted row.
        is_alike = IN_TURN[k % 3] == "series" and family.has_latent_scale
        is_slow = IN_TURN[k % 3] is CompoundSymmetry and isinstance(family, CompiledFamily)
        method = "laplace" if k % 2 or is_alike or is_slow else "ep"
        in_turn.append(Case(key, IN_TURN[k % 3], method))
    return in_turn + [
        Case(key, structure, method)
        for key, family in FAMILIES.items()
        for method in (LINEAR if family.is_linear else GENERALIZED)
        for structure in _structures(family, method)
        if not (method == "schall" and family.estimated)
    ]


@cache
def spelling(structure):
    """The random term that gives an intercept and a slope this structure."""
    if structure is None:
        return "(1|a)"
    if structure in EXTRAS:
        return EXTRAS[structure][0]
    if structure is Autoregressive:
        return "ar1(0 + C(month)|a)"
    if structure.keyword:
        return f"{structure.keyword}(x|a)"
    for term in ("(x|a)", "(x||a)"):
        group = cm.gls(f"y ~ {term}", data(("gaussian", "identity")))._data.design.groups["a"]
        if type(group.structures[0]) is structure:
            return term
    raise AssertionError(f"No formula selects {structure}.")


@cache
def data(family, structure=None):
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({name: rng.integers(count, size=ROWS) for name, count in LEVELS.items()})
    frame["x"], frame["f"] = rng.uniform(-1.7, 1.7, ROWS), rng.choice(["p", "q", "r"], ROWS)
    frame["copies"] = rng.integers(1, 4, ROWS)
    intercepts, slopes, others = (
        rng.normal(0, spread, LEVELS[name])[frame[name]]
        for name, spread in (("a", 0.8), ("a", 0.7), ("b", 0.5))
    )
    eta = 0.2 + (0.4 + slopes) * frame.x + 0.3 * (frame.f == "q") + intercepts + others
    frame["month"] = np.arange(ROWS) % 4
    frame["day"] = 5 * frame.a % 21 + frame.month  # Each level is seen on four of 24 days.
    if structure in (Autoregressive, "series"):  # A wave over the days, of its own in each level.
        eta = eta - slopes * frame.x + np.sin(frame.month + 9 * slopes)
    elif structure == "lowrank":
        eta += 4 * slopes * others
    frame["y"] = FAMILIES[family].draw(eta.to_numpy()[:, None], np.ones((ROWS, 1)), 1.0, rng)
    return frame


@cache
def plain_fit(case):
    fit = case.model(data(case.family, case.structure)).fit(case.method)
    assert fit.converged
    return fit


def assert_alike(fit, expected, tol, shift=0.0):
    assert_allclose((fit.params + shift - expected.params) / expected.bse, 0, atol=tol)
    assert_allclose(fit.bse, expected.bse, rtol=10 * tol)
    assert_allclose(fit.cov_re["a"], expected.cov_re["a"], atol=tol)
    assert_allclose(fit.scale, expected.scale, rtol=tol)
    lines = (each.tidy().query("effect in ['threshold', 'family']") for each in (fit, expected))
    assert_allclose(next(lines).estimate, next(lines).estimate, rtol=tol, atol=tol)


def assert_same_results(fit, expected, frame):
    assert str(fit.summary()) == str(expected.summary())
    pd.testing.assert_frame_equal(fit.random_effects["a"], expected.random_effects["a"])
    found, wanted = (each.get_prediction(frame[:20]).summary_frame() for each in (fit, expected))
    assert np.isfinite(wanted).all(axis=None)
    pd.testing.assert_frame_equal(found, wanted)


def row_order_and_labels(case, folder):
    frame = data(case.family, case.structure).sample(frac=1, random_state=1)
    order = np.random.default_rng(1).permutation(LEVELS["a"])
    fit = case.model(frame.assign(a=order[frame.a], b="b" + frame.b.astype(str))).fit(case.method)
    assert_alike(fit, plain_fit(case), 1e-4)
    assert_allclose(fit.fittedvalues.sort_index(), plain_fit(case).fittedvalues, 1e-4, 1e-4)
    expected = plain_fit(case).random_effects["a"]
    assert_allclose(fit.random_effects["a"].loc[order], expected, atol=1e-4)


def weights_against_repeats(case, folder):
    """Where weights are precisions, they equal repeats only at given variances. EP gives each copy
    of a row its own site, and so agrees only to the accuracy of its approximation."""
    frame, held = data(case.family, case.structure), {}
    if case.structure == "dispersion":  # Its variances cannot be held, so the weights are doubled.
        fit, plain = (
            case.model(frame.assign(two=2), weights="two").fit(case.method),
            plain_fit(case),
        )
        assert_allclose(
            [*fit.bse, fit.scale, fit.llf], [*plain.bse, 2 * plain.scale, plain.llf], 1e-4
        )
        return
    if FAMILIES[case.family].has_residual_variance:
        held = {"vcomp": plain_fit(case).cov_re, "scale": plain_fit(case).scale}
    weighted = case.model(frame, weights="copies").fit(case.method, **held)
    repeated = case.model(frame.loc[frame.index.repeat(frame.copies)]).fit(case.method, **held)
    assert_alike(weighted, repeated, 1e-2 if case.method == "ep" else 1e-4)


def offsets(case, folder):
    fit = case.model(data(case.family, case.structure), "x + f + offset(0.3 * x)").fit(case.method)
    assert_alike(fit, plain_fit(case), 1e-4, shift=0.3 * (fit.params.index == "x"))
    assert_allclose(fit.fittedvalues, plain_fit(case).fittedvalues, 1e-4, 1e-4)


def saving(case, folder):
    fit = plain_fit(case)
    fit.save(folder / "fit.crossmix")
    loaded = cm.load(folder / "fit.crossmix")
    assert_same_results(loaded, fit, data(case.family, case.structure))
    structures = (each._record.design.groups["a"].structures for each in (loaded, fit))
    assert next(structures) == next(structures)


def pickling(case, folder):
    fit = plain_fit(case)
    assert_same_results(pickle.loads(pickle.dumps(fit)), fit, data(case.family, case.structure))


def prediction_of_the_training_rows(case, folder):
    fit, frame = plain_fit(case), data(case.family, case.structure)
    columns = {"Intercept": 1.0, "f[T.q]": frame.f == "q", "f[T.r]": frame.f == "r", "x": frame.x}
    eta = sum(columns[name] * value for name, value in fit.params.items()).to_numpy(copy=True)
    family = FAMILIES[case.family]
    if family.is_ordered:
        family = family.with_parameters({"thresholds": fit.thresholds.to_numpy()})
    for name, effects in fit.random_effects.items():
        times = {f"C({t})[{k}]": 1.0 * (frame[t] == k) for t in ("day", "month") for k in range(24)}
        values = frame.assign(Intercept=1.0, **times)[effects.columns].to_numpy()
        eta += (effects.loc[frame[name]].to_numpy() * values).sum(axis=1)
    for scores in (each.scores for each in getattr(fit, "lowrank", {}).values()):
        eta += (scores["a"].loc[frame.a].to_numpy() * scores["b"].loc[frame.b].to_numpy()).sum(1)
    assert_allclose(fit.predict(frame, which="linear"), eta, atol=1e-9)
    assert_allclose(fit.fittedvalues, family.mean(eta), atol=1e-9)
    assert_allclose(fit.resid, frame.y - fit.fittedvalues, atol=1e-9)


CHECKS = [
    row_order_and_labels,
    weights_against_repeats,
    offsets,
    saving,
    pickling,
    prediction_of_the_training_rows,
]
