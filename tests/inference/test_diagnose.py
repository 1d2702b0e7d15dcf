"""The design's diagnostics, and the simulated designs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crossmix as cm
from tests.data import CROSSED, crossed, fit_case, islands


@pytest.mark.parametrize(
    "frame",
    [crossed(), crossed(1, 900, (150, 60, 2)), islands()],
    ids=["small", "large", "islands"],
)
def test_norms_match_dense_matrices(frame):
    fit = cm.gls("y ~ x + (1|a) + (1|b)", frame).fit()
    n = pd.crosstab(frame.a, frame.b).to_numpy()
    rows, columns = (
        1 / (n.sum(axis=axis) + fit.scale / fit.vcomp[name]) for axis, name in ((1, "a"), (0, "b"))
    )
    centred = [np.diag(each) - np.outer(each, each) / each.sum() for each in (rows, columns)]
    smoothers = [np.diag(rows), (np.eye(len(n)) - 1 / len(n)) * rows, centred[0], centred[0]]
    found = fit.diagnose()
    for k, smoother in enumerate(smoothers):
        update = (centred[1] if k == 3 else np.diag(columns)) @ n.T @ smoother @ n
        expected = [
            np.abs(np.linalg.eigvals(update)).max(),
            np.linalg.norm(update, 2),
            np.linalg.norm(update, 1),
        ]
        assert_allclose(found.norms.iloc[k, :3], expected, rtol=1e-5)
    a, b, e = *fit.vcomp, fit.scale
    assert_allclose(found.gibbs_rate, b / (b + e / len(rows)) * a / (a + e / len(columns)))
    assert found.repeated_cells == len(frame) - (n > 0).sum()
    assert_allclose([found.density, len(frame) ** found.rho], [(n > 0).mean(), len(n)])
    assert ("is slow" in str(found)) == (len(frame) == 1500)


def test_levels_components_and_nesting():
    frame = pd.concat(
        [crossed(), crossed(1).assign(a=lambda d: d.a + 100, b=lambda d: d.b + 100)],
        ignore_index=True,
    )
    frame.loc[0, "a"] = 999
    found = cm.gls(CROSSED, frame).fit().diagnose()
    assert found.components == 2
    assert_allclose(found.factors.loc["a"], [61, 600 / 61, frame.a.value_counts().max() / 600, 1])
    nested = fit_case("pastes_nested").diagnose()
    assert (nested.nesting, nested.components) == ([("batch:cask", "batch")], 10)
    assert "single sweep" in str(fit_case("dyestuff2_boundary").diagnose())
    assert_allclose(fit_case("penicillin").diagnose().norms.iloc[1:, :3], 0, atol=1e-10)


def test_simulation_options():
    frame = cm.datasets.simulate(
        50_000, 0.7, 0.7, beta=[0], vcomp=(0, 0), scale=2, tail_df=8, uneven=1
    )
    assert_allclose([frame.y.var(), stats.kurtosis(frame.y)], [2, 1.5], rtol=0.2)
    assert frame.row.value_counts().std() > 20
    assert not frame.duplicated(["row", "col"]).any()
    assert cm.datasets.simulate(seed=3).equals(cm.datasets.simulate(seed=3))
    assert len(cm.datasets.names()) == 13
    with pytest.raises(ValueError, match="add to at least 1"):
        cm.datasets.simulate(rho=0.2)
    with pytest.raises(ValueError, match="penicillin"):
        cm.datasets.load("penicilin")
