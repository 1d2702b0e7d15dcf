"""Parquet and Dask give the fit that memory gives."""

import gc
import os
import pickle
import tempfile

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pyarrow.dataset as ds
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import crossmix as cm
from crossmix.estimators.variances import newton
from crossmix.shards import build
from crossmix.sources.parquet import source as parquet
from tests.data import assert_same_fit, crossed, model

RIGHT = " ~ standardize(x) + bs(u, df=4) + f + (1|a) + (1|b)"
METHODS = [
    ("y", "gaussian", "moments"),
    ("y", "gaussian", "reml"),
    ("z", "binomial", "schall"),
    ("z", "binomial", "ep"),
]


@pytest.fixture(autouse=True)
def several_shards_and_batches(monkeypatch):
    monkeypatch.setattr(build, "MIN_ROWS", 1000)
    monkeypatch.setattr(parquet, "BATCH_ROWS", 900)


@pytest.fixture(scope="module")
def frame():
    frame = (
        crossed(0, 5000, (400, 60, 5))
        .drop_duplicates(["a", "b"])
        .sort_values("x", ignore_index=True)
    )
    frame.loc[len(frame) - 20 :, "f"], frame.loc[len(frame) - 1, "a"] = "last", 999
    frame.loc[:40, "u"] = np.nan
    return frame.astype({"b": str})


@pytest.fixture(scope="module")
def folder(frame, tmp_path_factory):
    """The first file has only incomplete rows, the second none, and the last has new levels."""
    folder, edges = tmp_path_factory.mktemp("parts"), [0, 30, 30, 2000, 4000, len(frame)]
    for number in range(5):
        frame[edges[number] : edges[number + 1]].to_parquet(
            folder / f"{number}.parquet", index=False
        )
    return folder


def check(source, frame, response, family, method):
    fit, expected = (
        model(response + RIGHT, each, family).fit(method, solver="backfit", tol=1e-4)
        for each in (source, frame)
    )
    assert_same_fit(fit, expected, 1e-6)
    assert fit.params.index.equals(expected.params.index)
    assert_allclose(fit.random_effects["b"], expected.random_effects["b"], atol=1e-6)
    return fit, expected


@pytest.mark.parametrize(("response", "family", "method"), [*METHODS, ("k", "poisson", "ep")])
def test_parquet(frame, folder, response, family, method):
    fit, expected = check(folder, frame, response, family, method)
    assert str(fit.summary()) == str(expected.summary())
    assert not isinstance(fit.resid, pd.Series)
    pd.testing.assert_series_equal(fit.resid.compute(), expected.resid, atol=1e-6)


@pytest.mark.parametrize(("response", "family", "method"), METHODS[:1])
def test_a_dask_cluster(client, frame, folder, response, family, method):
    with client.as_current():
        fit, expected = check(dd.read_parquet(folder), frame, response, family, method)
        assert all(client.has_what().values())
        assert isinstance(fit.fittedvalues, dd.Series)
        assert_allclose(fit.fittedvalues.compute(), expected.fittedvalues, atol=1e-6)


def test_a_killed_worker_changes_nothing(client, folder, monkeypatch):
    killed = []

    def kill_one(stage):
        if not killed:
            killed.append(next(iter(client.run(os.getpid).values())))
            psutil.Process(killed[0]).kill()

    with client.as_current():
        expected = cm.gls("y" + RIGHT, dd.read_parquet(folder)).fit(solver="backfit")
        monkeypatch.setattr(newton, "announce", kill_one)
        fit = cm.gls("y" + RIGHT, dd.read_parquet(folder)).fit(solver="backfit")
    assert killed
    assert fit.params.equals(expected.params)
    assert fit.vcomp.equals(expected.vcomp)


@pytest.mark.parametrize(
    "opened", [str, ds.dataset, dd.read_parquet], ids=["path", "dataset", "dask"]
)
def test_everything_after_a_fit(frame, folder, opened, tmp_path):
    source, formula = opened(folder), "y ~ x + f + np.log(u) + (1|a) + (x|b)"
    fit, expected = (
        cm.gls(formula, each, weights="w").fit(solver="direct", cov_type="cluster")
        for each in (source, frame)
    )
    assert_same_fit(fit, expected, 1e-6)
    assert_allclose(fit.compare_naive().table, expected.compare_naive().table, rtol=1e-6)
    assert_allclose(fit.predict(source).compute(), expected.predict(frame), atol=1e-6)
    assert_allclose(
        fit.get_prediction(source).summary_frame().compute(),
        expected.get_prediction(frame).summary_frame(),
        atol=1e-6,
    )
    fit.save(tmp_path / "fit")
    assert_allclose(cm.load(tmp_path / "fit").predict(frame), expected.predict(frame), atol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(fit)).icc, expected.icc, rtol=1e-6)
    found, wanted = (cm.variance_components(each, "y", ["a", "b"]) for each in (source, frame))
    assert_allclose([*found.vcomp, *found.vcomp_se], [*wanted.vcomp, *wanted.vcomp_se], rtol=1e-10)
    assert_allclose(found.predict(source).compute(), wanted.predict(frame))


def test_a_filtered_and_a_partitioned_dataset(frame, tmp_path):
    frame.to_parquet(tmp_path / "hive", partition_cols=["f"])
    assert_same_fit(
        cm.gls("y ~ x + f + (1|a)", tmp_path / "hive").fit(),
        cm.gls("y ~ x + f + (1|a)", frame).fit(),
    )
    filtered = ds.dataset(tmp_path / "hive", partitioning="hive").filter(ds.field("c") > 1)
    assert_same_fit(
        cm.gls("y ~ x + (1|a)", filtered).fit(), cm.gls("y ~ x + (1|a)", frame[frame.c > 1]).fit()
    )


def test_nothing_is_left_in_the_temporary_folder(folder, tmp_path, monkeypatch):
    def open_here():
        gc.collect()
        return [
            each for each in psutil.Process().memory_maps() if str(tmp_path) in each.path
        ] + list(tmp_path.iterdir())

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert cm.gls("y" + RIGHT, folder).fit().converged
    assert open_here() == []


DAMAGE = {
    "cut off": lambda part, path: path.write_bytes(path.read_bytes()[:-100]),
    "scrambled": lambda part, path: path.write_bytes(
        b"PAR1" + b"\xff" * 3000 + path.read_bytes()[3004:]
    ),
    "column missing": lambda part, path: part.drop(columns="x").to_parquet(path),
    "other type": lambda part, path: part.assign(a="id" + part.a.astype(str)).to_parquet(path),
}


@pytest.mark.parametrize("opened", [str, dd.read_parquet], ids=["path", "dask"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_bad_file_is_named(frame, damage, opened, tmp_path):
    frame[:2000].to_parquet(tmp_path / "first.parquet")
    frame[2000:].to_parquet(tmp_path / "second.parquet")
    DAMAGE[damage](frame[2000:], tmp_path / "second.parquet")
    with pytest.raises(cm.DataError, match="second.parquet"):
        cm.gls("y ~ x + (1|a)", opened(tmp_path)).fit()


def test_what_parts_cannot_do(folder):
    with pytest.raises(cm.FormulaError, match="depends on other rows"):
        cm.gls("y ~ I(x - x.mean()) + (1|a)", folder)
    with pytest.raises(cm.DataError, match="as a column"):
        cm.gls("y ~ x + (1|a)", folder, weights=np.ones(5))
    with pytest.raises(cm.DataError, match="read_csv"):
        cm.gls("y ~ x + (1|a)", "ratings.csv.gz")
    with pytest.raises(cm.DataError, match="no file or folder"):
        cm.gls("y ~ x + (1|a)", folder / "absent")


@pytest.mark.parametrize("event", ["restart", "close"])
def test_a_fit_says_that_its_cluster_is_gone(event):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=True, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        with client.as_current():
            made = cm.gls("y ~ x + (1|a)", dd.from_pandas(crossed(), npartitions=2))
            fit = made.fit("moments")
        with dask.config.set(scheduler="threads"):  # The shards stay with their own client.
            assert len(fit.random_effects_sd["a"]) == 30
        getattr(client, event)()
        for action in (fit.compare_naive, made.fit):
            with pytest.raises(cm.NotAvailableError, match="client or cluster.*model again"):
                action()
        assert "Intercept" in str(fit.params)
