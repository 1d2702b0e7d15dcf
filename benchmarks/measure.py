"""Timing one contender on one case, in a process of its own and with a time limit."""

import ctypes
import gc
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path

from benchmarks import contenders
from benchmarks.cases import Case

_ENOUGH_SECONDS = 2.0
_MOST_RUNS = 200
_IN_R = "lme4", "lmerTest", "glmmTMB", "ordinal"
_MARK = "measured: "


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float = float("nan")  # The peak beyond the prepared data; for R, all of R's.
    answer: dict = field(default_factory=dict)
    problem: str = ""


def measure(contender, case, limit=3600, **options):
    try:
        if contender in _IN_R:
            return _measure_in_r(contender, case, limit)
        request = json.dumps([contender, asdict(case), options, limit])
        output = _output([sys.executable, "-m", "benchmarks.measure", request], None)
        return Measured(**json.loads(output.split(_MARK)[-1].splitlines()[0]))
    except subprocess.TimeoutExpired:
        return Measured(limit, problem="limit")
    except FileNotFoundError:
        return Measured(float("nan"), problem="not installed")
    except subprocess.CalledProcessError as error:
        if error.returncode == -signal.SIGALRM:
            return Measured(limit, problem="limit")
        last = (error.stderr.strip().splitlines() or [f"exit code {error.returncode}"])[-1]
        return Measured(float("nan"), problem=f"failed: {last[:80]}")


def _output(command, limit):
    # These settings would keep OpenBLAS from using the processor's own kernels.
    environment = {
        k: v for k, v in os.environ.items() if k not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    }
    options = {"capture_output": True, "text": True, "check": True}
    return subprocess.run(
        command, timeout=limit, env=environment, cwd=Path(__file__).parents[1], **options
    ).stdout


def _measure_in_r(package, case, limit):
    frame, formula = case.make()
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "data.csv", index=False)
        script = Path(__file__).with_name("peers.R")
        lines = _output(
            ["Rscript", script, path, formula, case.family, package], limit
        ).splitlines()
    (seconds, kilobytes), params = (list(map(float, line.split())) for line in lines[-2:])
    return Measured(seconds, kilobytes / 1e6, {"params": params})


def _gigabytes(name):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name)) * 1024 / 1e9


def _best_of(run, least_runs, limit):
    """The least time of a few runs, and the first run's memory. Memory needs Linux."""
    gc.collect()
    is_linux, times, peak = sys.platform == "linux", [], float("nan")
    if is_linux:
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _gigabytes("VmRSS")
    while len(times) < least_runs or (sum(times) < _ENOUGH_SECONDS and len(times) < _MOST_RUNS):
        answer = None  # The last fit would add to this one's memory.
        signal.setitimer(signal.ITIMER_REAL, limit)  # Preparing the data is not held against it.
        start = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - start)
        if is_linux and len(times) == 1:
            peak = _gigabytes("VmHWM") - before
        least_runs *= times[-1] < 30
    signal.setitimer(signal.ITIMER_REAL, 0)
    return Measured(min(times), peak, answer() if callable(answer) else answer)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, description, settings, limit = json.loads(sys.argv[1])
    case = Case(**description)
    if name == "crossmix":  # Loads the compiled kernels, which is start-up and is timed as such.
        small, solver = case.resized(min(case.size, 100_000)), settings.get("solver", "backfit")
        solver = "direct" if case.name == "diaries" else solver
        contenders.crossmix(small, **{**settings, "path": None, "solver": solver})()
    found = _best_of(
        getattr(contenders, name)(case, **settings),
        2 if name in ("crossmix", "statsmodels") else 1,
        limit,
    )
    print(_MARK + json.dumps(asdict(found)))
