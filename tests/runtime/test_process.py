"""A fit runs whatever the state of the process around it: its limits, streams, cache and forks."""

import importlib
import io
import os
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock

import crossmix as cm
from crossmix.estimators.variances import newton
from crossmix.runtime import memory
from crossmix.runtime.caching import cached_property
from crossmix.runtime.compiler import code_cache
from crossmix.runtime.jit import kernel
from tests.data import CROSSED, crossed

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and forks")


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        cwd=Path(cm.__file__).parent.parent,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr


@pytest.fixture
def compile_anew(tmp_path):
    """Each call loads a one-line kernel afresh, as a new process would, and runs it."""
    path = tmp_path / "doubling.py"
    path.write_text("def double(x):\n    return 2 * x\n")

    def run():
        names = {"__name__": __name__}
        exec(compile(path.read_text(), str(path), "exec"), names)
        double = kernel(names["double"])
        assert double(21) == 42
        return double.compiled.stats

    return run


DAMAGE = {
    "empty": lambda content: b"",
    "cut off": lambda content: content[: len(content) // 2],
    "zeros inside": lambda content: content[:200] + bytes(600) + content[800:],
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_compiled_code_is_replaced(damage, suffix, compile_anew):
    (path,) = Path(compile_anew().cache_path).glob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not compile_anew().cache_hits
    assert compile_anew().cache_hits


@on_linux
def test_compiled_code_need_not_be_written(compile_anew):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        compile_anew()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not compile_anew().cache_hits


HELPERS = """
from crossmix.runtime.jit import inlined, template

@inlined
def step(x):
    return x + {}

@template
def twice(function, x):
    return function(function(x))
"""
CALLER = """
from crossmix.runtime.jit import kernel
from loops.helpers import step, twice

@kernel
def two_steps(x):
    return twice(step, x)
"""


@pytest.mark.parametrize("switched_off", [0, 1])
def test_a_kernel_is_compiled_again_when_a_helper_changes(switched_off, tmp_path, monkeypatch):
    (tmp_path / "loops").mkdir()
    (tmp_path / "loops" / "caller.py").write_text(CALLER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "DISABLE_JIT", switched_off)
    for size, is_cached in [(1, False), (1, True), (5, False)]:
        (tmp_path / "loops" / "helpers.py").write_text(HELPERS.format(size))
        code_cache._checksum.cache_clear()
        two_steps = importlib.import_module("loops.caller").two_steps
        assert two_steps(0) == 2 * size
        assert bool(two_steps.compiled.stats.cache_hits) == is_cached
        for name in ("loops", "loops.caller", "loops.helpers"):
            del sys.modules[name]


def test_small_linear_fits_start_no_compiler():
    code = """
        import sys, crossmix as cm
        for name, formula in [
            ("sleepstudy", "Reaction ~ Days + (Days|Subject)"),
            ("penicillin", "diameter ~ (1|plate) + (1|sample)"),
            ("scotssec", "attain ~ verbal * sex + (verbal|primary) + (1|second)"),
        ]:
            data = cm.datasets.load(name)
            fit = cm.gls(formula, data).fit(ddf="satterthwaite")
            assert "Converged" in str(fit.summary())
            fit.random_effects_sd, fit.fittedvalues, fit.predict(data), fit.tidy()
        assert "numba" not in sys.modules
    """
    run_python(code)


def test_switching_numba_off_affects_only_the_callers_code():
    code = """
        import numba, crossmix as cm
        fit = cm.gls("diameter ~ (1|plate) + (1|sample)", cm.datasets.load("penicillin")).fit(
            solver="backfit"
        )
        assert abs(fit.vcomp["plate"] - 0.7169) < 1e-3
        own = lambda: 1
        assert numba.njit(own) is own
    """
    run_python(code, NUMBA_DISABLE_JIT="1")


class BrokenPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("progress", [False, True, "auto"])
@pytest.mark.parametrize("stream", [closed, lambda: None, BrokenPipe])
def test_a_fit_needs_no_standard_error(stream, progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    assert cm.gls(CROSSED, crossed()).fit("moments", progress=progress).converged


def test_one_cached_property_does_not_wait_for_another():
    class Waiting:
        barrier = threading.Barrier(2, timeout=30)

        @cached_property
        def place(self):
            return self.barrier.wait()

    first, second = Waiting(), Waiting()
    thread = threading.Thread(target=lambda: first.place)
    thread.start()
    place = second.place
    thread.join()
    assert {first.place, second.place} == {place, 1 - place}


@on_linux
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_process_forked_while_another_thread_compiles_can_compile():
    holding, forking = threading.Event(), threading.Event()
    os.register_at_fork(before=forking.set)

    def compile_until_the_fork():
        with global_compiler_lock:
            holding.set()
            forking.wait(30)
            threading.Event().wait(0.05)

    thread = threading.Thread(target=compile_until_the_fork)
    thread.start()
    holding.wait(30)
    if (child := os.fork()) == 0:
        os._exit(0 if global_compiler_lock._lock.acquire(timeout=10) else 1)
    thread.join()
    assert os.waitpid(child, 0)[1] == 0


@on_linux
@pytest.mark.parametrize(("kind", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_work_beyond_the_process_limit_is_refused(kind, used):
    import resource

    import psutil

    made = cm.gls("y ~ (1|a) + (1|b)", crossed(0, 40_000, (20_000, 10_000, 5)))
    made.fit("moments", threads=1)
    kind = getattr(resource, kind)
    limits = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), used) + 2**29, limits[1]))
    try:
        with pytest.raises(cm.TooLargeError, match="would need about.*solver='backfit'"):
            made.fit(solver="direct", threads=1)
    finally:
        resource.setrlimit(kind, limits)


def test_the_limit_of_a_job_within_the_machine_counts(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "job" / "memory.max").write_text("1000000\n")
    (tmp_path / "own").write_text("0::/job/step\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    assert memory._machine_bytes.__wrapped__() == 1_000_000


def test_an_allocation_that_fails_gets_a_way_out(monkeypatch):
    monkeypatch.setattr(newton, "announce", lambda stage: np.empty(2**58))
    with pytest.raises(cm.TooLargeError, match="ran out of memory.*Parquet") as caught:
        cm.gls(CROSSED, crossed()).fit()
    assert isinstance(caught.value, MemoryError)
