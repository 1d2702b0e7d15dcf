"""The same rows give the same fit from every source, on every executor, by every method."""

import pickle
from dataclasses import dataclass
from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import crossmix as cm
from crossmix.estimators.methods import GENERALIZED, LINEAR
from crossmix.runtime.parcel import Parcel
from crossmix.runtime.reduce import total
from crossmix.shards import build
from crossmix.shards.executor import LocalShards, separate
from crossmix.solvers.direct import sparse as direct
from crossmix.sources.parquet import source as parquet
from tests.data import crossed, model

# The sources differ only in the order of their sums. Iterations carry that rounding along.
TOLERANCE = 1e-6
FITS = [
    (method, solver)
    for method in (*LINEAR, *GENERALIZED)
    for solver in ("direct", "backfit")
    if (method, solver) != ("laplace", "backfit")  # That is refused.
]
every_fit = pytest.mark.parametrize(("method", "solver"), FITS)


@cache
def rows():
    """Text labels, a text response that starts with its success, and a missing value. Sorted by
    the partition key, so that every source has the rows in one order."""
    frame = crossed(3, 700, (90, 14, 5)).drop_duplicates(["a", "b"])
    frame = frame.sort_values(["c", "z"], ascending=[True, False], ignore_index=True)
    frame.loc[7, "x"] = np.nan
    return frame.assign(b=frame.b.map("{:03}".format), z=np.where(frame.z, "yes", "no"))


def make_model(method, data):
    right = " ~ standardize(x) + f + c + (1|a)" + ("" if method == "quadrature" else " + (1|b)")
    return model("y" + right, data) if method in LINEAR else model("z" + right, data, "binomial")


@pytest.fixture(scope="module", autouse=True)
def several_shards_and_batches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(build, "MIN_ROWS", 200)
        patch.setattr(parquet, "BATCH_ROWS", 250)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("sources"), rows()
    frame.to_parquet(folder / "whole.parquet", row_group_size=200)
    frame.to_parquet(folder / "by pandas", partition_cols=["c"])
    pl.from_pandas(frame).write_parquet(folder / "by polars", partition_by="c")
    (folder / "parts").mkdir()
    for number in range(3):
        frame[200 * number : 200 * (number + 1)].to_parquet(folder / "parts" / f"{number}.parquet")
    return folder


def with_dictionaries(frame):
    text = {name: pa.array(list(frame[name])).dictionary_encode() for name in "bfz"}
    return pa.table({name: text.get(name, frame[name]) for name in frame})


SOURCES = {
    "polars": lambda folder: pl.from_pandas(rows()),
    "arrow": lambda folder: with_dictionaries(rows()),
    "file": lambda folder: folder / "whole.parquet",
    "folder": lambda folder: folder / "parts",
    "pattern": lambda folder: str(folder / "parts" / "*.parquet"),
    "list": lambda folder: sorted((folder / "parts").iterdir()),
    "partitioned by pandas": lambda folder: folder / "by pandas",
    "partitioned by polars": lambda folder: folder / "by polars",
    "dask": lambda folder: dd.read_parquet(folder / "by pandas"),
}


def collected(lazy):
    return np.asarray(lazy.compute() if hasattr(lazy, "compute") else lazy)


def findings(method, solver, data, **options):
    """Everything that a user reads from a fit, by name."""
    made = make_model(method, data)
    fit = made.fit(method, solver=solver, tol=1e-2, **options)
    assert len(made._sample.shards.parts) > 1
    assert fit.converged
    found = {name: getattr(fit, name) for name in ("nobs", "params", "bse", "vcomp", "vcomp_se")}
    try:
        found["llf"] = fit.llf
    except cm.NotAvailableError:
        found["llf"] = np.nan
    for name in fit.random_effects:
        found[f"effects of {name}"] = fit.random_effects[name]
        found[f"sd of {name}"] = fit.random_effects_sd[name]
    return found | {
        "naive": fit.compare_naive().table,
        "predictions": collected(fit.predict(data)),
        "intervals": fit.get_prediction(rows()[:20]).summary_frame(),
    }


@cache
def in_pandas(method, solver):
    return findings(method, solver, rows(), threads=1)


def assert_as_in_pandas(method, solver, data, **options):
    found, expected = findings(method, solver, data, **options), in_pandas(method, solver)
    assert list(found) == list(expected)
    for name, value in expected.items():
        if hasattr(value, "index"):
            assert list(found[name].index) == list(value.index), name
        assert_allclose(found[name], value, rtol=TOLERANCE, atol=TOLERANCE, err_msg=name)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("method", "solver"), [("reml", "direct"), ("schall", "backfit")])
def test_every_source(method, solver, source, folder):
    """A source only fills the shards, so the other methods run once for each executor."""
    with dask.config.set(scheduler="threads"):
        assert_as_in_pandas(method, solver, SOURCES[source](folder))


@every_fit
def test_shards_on_disk(method, solver, folder):
    assert_as_in_pandas(method, solver, folder / "parts")


@every_fit
def test_dask_threads(method, solver):
    with dask.config.set(scheduler="threads"):
        assert_as_in_pandas(method, solver, dd.from_pandas(rows(), npartitions=3))


@pytest.mark.parametrize(
    ("method", "solver"),
    [("reml", "direct"), ("ml", "backfit"), ("schall", "backfit"), ("ep", "direct")],
)
def test_worker_processes(method, solver, client):
    """Processes differ from Dask's threads in that tasks are pickled, and ``WatchedShards`` does
    that to every fit's."""
    with client.as_current():
        assert_as_in_pandas(method, solver, dd.from_pandas(rows(), npartitions=3))


def contents(value):
    buffers = []
    pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return [buffer.raw() for buffer in buffers]


@dataclass
class WatchedShards(LocalShards):
    """Runs each task twice, on its own shard and arguments and on copies, as Dask may."""

    parts: list

    def run(self, task, args):
        for shard in self.parts:
            given = contents((task, shard, args))
            before = [bytes(each) for each in given]
            copied_task, copied_shard, copied_args = pickle.loads(pickle.dumps((task, shard, args)))
            again, result = copied_task(copied_shard, *copied_args), task(shard, *args)
            assert [bytes(each) for each in given] == before, f"{task} changed what it was given"
            yield again if shard is self.parts[0] else result

    def sum(self, task, *args):
        return total(self.run(task, args))

    def derive(self, task, *args):
        parts, value = separate(self.run(task, args))
        return WatchedShards(parts), value


@every_fit
def test_tasks_change_nothing_that_they_are_given(method, solver, monkeypatch):
    in_pandas(method, solver)
    monkeypatch.setattr(build, "LocalShards", WatchedShards)
    assert_as_in_pandas(method, solver, rows(), threads=2)


def misaligned(array):
    moved = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype)
    moved[:] = array.ravel()
    return moved


def test_a_parcel_arrives_aligned_and_writable():
    sent = {"by rows": np.arange(12.0).reshape(3, 4), "by columns": np.eye(3, 5, order="F")}
    buffers = []
    message = pickle.dumps(Parcel(sent), protocol=5, buffer_callback=buffers.append)
    received = [memoryview(b"?" + bytes(each))[1:] for each in buffers]
    for name, array in pickle.loads(message, buffers=received).value.items():
        assert array.flags.aligned and array.flags.writeable
        assert array.strides == sent[name].strides
        assert (array == sent[name]).all()


def test_the_direct_solver_does_not_count_on_lapack_to_work_in_place(monkeypatch):
    expected, assemble = in_pandas("moments", "direct"), direct._assemble
    monkeypatch.setattr(direct, "_assemble", lambda *args: misaligned(assemble(*args)))
    pd.testing.assert_series_equal(findings("moments", "direct", rows())["bse"], expected["bse"])
