"""Streaming variance components, their covariance and the shrinkage predictor."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from crossmix.estimators.moments import ustatistics
from crossmix.sources import streams
from tests.data import load


def small(seed):
    frame = cm.datasets.simulate(45, 0.65, 0.55, beta=[3], uneven=0.6, seed=seed)
    return frame.assign(row=pd.factorize(frame.row)[0], col=pd.factorize(frame.col)[0])


def components(source):
    return cm.variance_components(source, "y", ["row", "col"])


def numbers(found):
    return [*found.vcomp, found.scale, *found.vcomp_se, found.scale_se, *found.kurtosis]


def indicators(frame):
    return [
        *(np.eye(frame[name].max() + 1)[frame[name]] for name in ("row", "col")),
        np.eye(len(frame)),
    ]


@pytest.mark.parametrize("seed", range(5))
def test_covariance_of_the_u_statistics_is_that_of_quadratic_forms(seed):
    frame, variances, kurtoses = small(seed), np.array([1.3, 0.6, 0.9]), np.array([2.0, -1.0, 0.7])
    n, zs, codes, y = (
        len(frame),
        indicators(frame),
        [frame.row.to_numpy(), frame.col.to_numpy()],
        frame.y.to_numpy(),
    )
    forms = [*(np.eye(n) - z / z.sum(axis=0) @ z.T for z in zs[:2]), n * np.eye(n) - 1]
    loading = np.hstack([z * np.sqrt(each) for z, each in zip(zs, variances, strict=True)])
    inner, excess = (
        [loading.T @ form @ loading for form in forms],
        np.repeat(kurtoses, [z.shape[1] for z in zs]),
    )
    expected = np.array(
        [[2 * np.sum(a * b) + excess @ np.diag(a * b) for a in inner] for b in inner]
    )

    first = ustatistics.FirstPass(
        tuple(ustatistics.LevelMoments.of(each, y, each.max() + 1) for each in codes)
    )
    second, cells = ustatistics.SecondPass(*first.second_pass(codes, y)), zs[0].T @ zs[1]
    overlaps = [
        np.sum(g * (g - 1) / np.outer(np.diag(g), np.diag(g)))
        for g in (cells @ cells.T, cells.T @ cells)
    ]
    arguments = first, second, variances, (kurtoses + 3) * variances**2
    assert_allclose(first.matrix @ first.unbiased, [y @ form @ y for form in forms])
    assert_allclose(ustatistics.u_covariance(*arguments, overlaps), expected)
    bounded = ustatistics.u_covariance(*arguments, ustatistics.overlap_bounds(first, second))
    assert np.linalg.eigvalsh(bounded - expected)[0] > -1e-8


@pytest.mark.parametrize("size", [7, 500])
def test_chunking_order_and_origin_change_nothing(size, monkeypatch):
    frame = cm.datasets.simulate(2000, 0.7, 0.6, tail_df=6)
    expected = numbers(components(frame))
    monkeypatch.setattr(streams, "PART_ROWS", 40 * size // 7)
    shuffled = frame.sample(frac=1, random_state=size).astype({"row": str})
    parts = [shuffled[start : start + size] for start in range(0, len(frame), size)]
    assert_allclose(numbers(components(lambda: iter([parts[0][:0], *parts]))), expected, rtol=1e-10)
    far = components([part.assign(y=part.y + 1e9) for part in parts])
    assert_allclose([*far.vcomp, far.scale], expected[:3], atol=1e-6, rtol=0)


def test_csv_chunks_with_missing_labels(tmp_path):
    frame = cm.datasets.simulate(2000).astype({"row": "Int64"})
    frame.loc[1500, "row"] = pd.NA
    frame.to_csv(path := tmp_path / "ratings.csv")
    found = components(lambda: pd.read_csv(path, chunksize=300))
    assert_allclose(numbers(found), numbers(components(frame.drop(1500))), rtol=1e-10)
    assert found.nobs == len(frame) - 1


def test_a_one_shot_iterator_gives_the_first_pass():
    frame = cm.datasets.simulate(2000)
    with pytest.warns(cm.InferenceWarning, match="only once"):
        found = components(iter([frame[:900], frame[900:]]))
    assert_allclose(found.vcomp, components(frame).vcomp)
    assert "only once" in str(found.summary())
    with pytest.warns(cm.InferenceWarning, match="second pass"):
        assert found.vcomp_se.isna().all()
    with pytest.raises(cm.NotAvailableError, match="fresh iterable"):
        found.predict(frame)


def test_bad_streams():
    frame = cm.datasets.simulate(500)
    shrinking = iter([frame, frame[1:]])
    sources = {
        "other rows": lambda: [next(shrinking)],
        "no rows": lambda: [],
        "no column 'col'": [frame, frame.drop(columns="col")],
        "numbers in one part": [frame, frame.astype({"row": str})],
        "not numeric": frame.assign(y="3,5"),
        "is constant": frame.assign(y=2.0),
        "same factor": frame.assign(col=-frame.row),
        "read_csv": "ratings.csv",
    }
    for message, source in sources.items():
        with pytest.raises(cm.DataError, match=message):
            components(source)
    with pytest.raises(ValueError, match="two different factors"):
        cm.variance_components(frame, "y", ["row"])
    with pytest.warns(cm.DataWarning, match="repeated"):
        cm.variance_components(load("cake"), "angle", ["recipe", "temp"])


@pytest.mark.parametrize("seed", range(3))
def test_the_predictor_minimises_the_dense_mean_squared_error(seed):
    frame = small(seed)
    found, zs = components(frame), indicators(frame)
    a, b, e, mean = *found.vcomp, found.scale, frame.y.mean()
    second_moments = mean**2 + a * zs[0] @ zs[0].T + b * zs[1] @ zs[1].T + e * zs[2]
    cells = pd.MultiIndex.from_product([[0, 1, 4, 99], [0, 2, 99]], names=["row", "col"]).to_frame(
        index=False
    )
    observed = [((frame.row == i) & (frame.col == j)).any() for i, j in cells.to_numpy()]
    table = found.get_prediction(cells, observed=observed)
    for (i, j), line in zip(cells.to_numpy(), table.itertuples(), strict=True):
        totals = np.array([frame.y * 0 + 1, frame.row == i, frame.col == j], float)
        target = totals @ (mean**2 + a * totals[1] + b * totals[2] + e * totals[1] * totals[2])
        weights = np.linalg.lstsq(totals @ second_moments @ totals.T, target, rcond=None)[0]
        assert_allclose(
            [line.mean, line.mse],
            [weights @ totals @ frame.y, mean**2 + a + b + e - weights @ target],
            atol=1e-8,
        )
    assert_allclose(found.predict(cells, observed=observed), table["mean"])
    assert (
        found.predict(cells.assign(row=[None, *cells.row[1:]])).isna().tolist()
        == [True] + [False] * 11
    )
