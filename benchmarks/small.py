"""The targets for small fits, and for a script that makes one."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import chart
from benchmarks.cases import Case
from benchmarks.measure import measure
from benchmarks.reporting import disagreement, report, show

SCRIPT = """import crossmix as cm
data = cm.datasets.load("sleepstudy")
print(cm.gls("Reaction ~ Days + (Days|Subject)", data).fit().summary())"""
R_SCRIPT = "library(lme4); print(summary(lmer(Reaction ~ Days + (Days|Subject), sleepstudy)))"
_ROUNDS = 3  # The contenders take turns, so that a slow spell of the machine hits them alike.


def small(limit):
    for case in map(Case, ("sleepstudy", "penicillin", "scotssec")):
        print(case)
        names = "crossmix", "glmm", "lme4"
        rounds = [[measure(name, case, limit) for name in names] for _ in range(_ROUNDS)]
        own, glmm, lme4 = (min(each, key=lambda x: x.seconds) for each in zip(*rounds, strict=True))
        for name, found in zip(names, (own, glmm, lme4), strict=True):
            show(name, found)
            assert found.problem or disagreement(own, found) < 0.01
        times = zip(names, (own, glmm, lme4), strict=True)
        chart.remember(str(case), {k: (e.seconds, False) for k, e in times if not e.problem})
        report("  times the time of glmm", own.seconds / glmm.seconds, 8)
        report("  times as fast as lme4", lme4.seconds / own.seconds, 3, False)


def _seconds(*command, **environment):
    # pip compiles a package's Python files as it installs them, so they may be cached here too.
    settings = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=settings | environment)
    return time.perf_counter() - start


def _without_kernels(*command):
    with tempfile.TemporaryDirectory() as empty_cache:
        return _seconds(*command, NUMBA_CACHE_DIR=empty_cache)


def startup(limit):
    python, modules = (sys.executable, "-c"), ("crossmix", "statsmodels.formula.api")
    own, other = np.min([[_seconds(*python, f"import {m}") for m in modules] for _ in range(5)], 0)
    print(f"  import crossmix: {own:.2f} s; statsmodels.formula.api: {other:.2f} s")
    report("  ratio", own / other, 1)
    with tempfile.TemporaryDirectory() as empty_cache:
        quickstart = Path(__file__).parents[1] / "docs" / "examples" / "quickstart.py"
        first, second = (
            _seconds(sys.executable, quickstart, NUMBA_CACHE_DIR=empty_cache) for _ in range(2)
        )
    print(f"  the quickstart: {first:.1f} s with compilation, then {second:.1f} s")
    report("  the first over that import", first / other, 15)
    if shutil.which("Rscript"):
        runs = (
            (_seconds, *python, SCRIPT),
            (_without_kernels, *python, SCRIPT),
            (_seconds, "Rscript", "-e", R_SCRIPT),
        )
        own, first, other = np.min([[run(*rest) for run, *rest in runs] for _ in range(5)], 0)
        print(f"  a script for sleepstudy: {own:.2f} s, {first:.2f} s at first, {other:.2f} s in R")
        report("  ratio", own / other, 0.8)
        report("  ratio with no kernels compiled", first / other, 1.5)


SECTIONS = {each.__name__: each for each in (startup, small)}
