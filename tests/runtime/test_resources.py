"""Memory, threads, processes, interrupts and the progress bar."""

import _thread
import io
import multiprocessing
import signal
import sys
import threading
import tracemalloc
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import crossmix as cm
from crossmix.estimators.variances import newton
from crossmix.runtime import progress
from crossmix.shards import build
from crossmix.solvers.direct import sparse as direct
from tests.data import CROSSED, crossed


def peak_megabytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    a, b = rng.integers(100_000, size=(2, 300_000))
    return pd.DataFrame(
        {"a": a, "b": b, "y": rng.normal(size=100_000)[a] + rng.normal(size=300_000)}
    )


def test_nothing_of_size_levels_by_levels_is_built(wide):
    model = cm.gls(
        "y ~ (1|a) + (1|b) + (1|a:b)", pd.concat([wide, wide[:50_000].assign(y=lambda d: d.y + 1)])
    )
    fits = []
    assert peak_megabytes(lambda: fits.append(model.fit("moments"))) < 400
    assert len(fits[0].random_effects["a:b"]) == len(wide.drop_duplicates(["a", "b"]))


@pytest.mark.parametrize(
    ("formula", "solver", "message"),
    [
        ("y ~ (1|a) + (1|b)", "direct", "GB of memory.*solver='backfit'"),
        ("y ~ C(b) + (1|a)", "auto", "random term"),
    ],
)
def test_what_cannot_fit_is_refused_before_allocating(wide, formula, solver, message):
    def attempt():
        with pytest.raises(cm.TooLargeError, match=message):
            cm.gls(formula, wide).fit(solver=solver)

    assert peak_megabytes(attempt) < 200


def estimates(seed, threads=2):
    frame = cm.datasets.simulate(70_000, 0.7, 0.6, seed=seed)
    return list(cm.gls(frame.attrs["formula"], frame).fit(solver="backfit", threads=threads).vcomp)


def test_fits_run_side_by_side_and_leave_global_state_alone():
    state = np.random.get_state()[1].copy()
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(estimates, range(4))) == [
                estimates(seed, threads=1) for seed in range(4)
            ]
        assert threadpool_info() == before
    assert (np.random.get_state()[1] == state).all()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
def test_fits_run_in_other_processes(method):
    expected = estimates(0)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply_async(estimates, [0]).get(120) == expected


def our_threads():
    return sum(thread.name.startswith("crossmix") for thread in threading.enumerate())


@pytest.fixture
def interruptible():
    """Handle Ctrl-C as a terminal does. A job that a shell starts in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("threads", [1, 2])
def test_threads_are_honoured_and_an_interrupt_stops_them(threads, monkeypatch):
    seen = []

    def interrupt(stage):
        seen.append(our_threads())
        _thread.interrupt_main()

    monkeypatch.setattr(newton, "announce", interrupt)
    with pytest.raises(KeyboardInterrupt):
        estimates(0, threads)
    assert seen[0] in ([0] if threads == 1 else [1, 2])
    assert (len(seen), our_threads()) == (1, 0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "setting", "shown"),
    [
        (Terminal, 0, "auto", True),
        (Terminal, 1e6, "auto", False),
        (io.StringIO, 0, "auto", False),
        (io.StringIO, 1e6, True, True),
        (Terminal, 0, False, False),
    ],
)
def test_progress_shows_only_on_slow_watched_fits(stream, delay, setting, shown, monkeypatch):
    model = cm.gls(CROSSED, crossed())
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    model.fit(progress=setting)
    assert ("crossmix" in sys.stderr.getvalue()) == shown


class NumPy1(types.ModuleType):
    """NumPy 1 does not widen an array for a scalar, and on Windows it counts in 32 bits."""

    class int64:
        dtype = np.dtype(np.int64)

        def __new__(cls, value):
            return int(value)

    @staticmethod
    def arange(*limits, dtype=np.int32):
        return np.arange(*limits, dtype=dtype)

    def __getattr__(self, name):
        return getattr(np, name)


def test_levels_times_levels_may_pass_32_bits(monkeypatch):
    """Fifteen separate copies of a study have the estimates of one."""
    rng, pupil = np.random.default_rng(0), np.repeat(np.arange(6000), 2)
    one = pd.DataFrame({"pupil": pupil, "home": pupil * 2 // 3})
    one["z"] = rng.logistic(size=len(one)) < rng.normal(size=4000)[one.home]
    copies = [one.assign(pupil=one.pupil + 6000 * k, home=one.home + 4000 * k) for k in range(15)]
    for module in (direct, build):
        monkeypatch.setattr(module, "np", NumPy1("numpy"))
    small, large = (
        cm.logit("z ~ (1|pupil) + (1|home)", frame).fit(
            "ep", solver="direct", vcomp={"pupil": 1.0, "home": 1.0}, tol=1e-4
        )
        for frame in (one, pd.concat(copies))
    )
    np.testing.assert_allclose(
        large.random_effects["home"][-4000:], small.random_effects["home"], atol=1e-3
    )
