"""The speed and memory targets. Each section prints one line for each."""

import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, write_netflix
from benchmarks.measure import measure

MILLION = 1_000_000
RETAIL, RETAIL_BINARY = Case("retail", 5 * MILLION), Case("retail", 5 * MILLION, "binomial")

# The case, how many times as fast as the fastest peer we mean to be, and the peers that can run it.
PEERS = [
    (Case("penicillin"), 1, ["lme4"]),
    (Case("sleepstudy"), 1, ["lme4"]),
    (Case("insteval"), 4, ["lme4", "gpboost", "mixedlm"]),
    (Case("flights"), 10, ["lme4", "gpboost", "mixedlm"]),
    (Case("retail", 500_000), 15, ["lme4", "gpboost", "mixedlm"]),
    (Case("square", 100_000), 4, ["lme4", "gpboost", "mixedlm"]),
    (Case("square", MILLION), 10, ["gpboost"]),
    (Case("insteval", 0, "binomial"), 2, ["lme4", "gpboost"]),
    (Case("square", 100_000, "binomial"), 10, ["gpboost"]),
    (Case("retail", 500_000, "binomial"), 30, ["gpboost"]),
    (RETAIL, 70, ["gpboost", "mixedlm"]),
]


@cache
def ours(case, **options):
    found = measure("crossmix", case, **options)
    if found.problem:
        raise RuntimeError(f"crossmix on {case}: {found.problem}")
    return found


def report(what, value, target, at_most=True):
    met = value <= target if at_most else value >= target
    bound = "at most" if at_most else "at least"
    print(f"{what}: {value:.3g} (target {bound} {target:g}: {'met' if met else 'MISSED'})")


def show(name, found):
    if found.problem:
        print(
            f"  {name}: "
            f"{f'over {found.seconds:g} s' if found.problem == 'limit' else found.problem}"
        )
    else:
        print(f"  {name}: {found.seconds:.3g} s, {found.gigabytes:.2f} GB")


def disagreement(own, other):
    """In our standard errors. Peers order their columns differently, so compare in sorted order."""
    order = np.argsort(own.answer["params"])
    gaps = np.sort(other.answer["params"]) - np.take(own.answer["params"], order)
    return float(np.abs(gaps / np.take(own.answer["bse"], order)).max())


def peers(limit):
    for case, target, names in PEERS:
        print(case)
        show("crossmix", own := ours(case))
        times = []
        for name in names:
            show(name, found := measure(name, case, limit))
            if not found.problem:
                gap = disagreement(own, found)
                # On binary data the peers use Laplace's approximation, which shrinks.
                agrees = gap < (3.0 if case.family == "binomial" else 0.1)
                print(
                    f"    coefficients within {gap:.2g} s.e."
                    + ("" if agrees else ": DISAGREES, not counted")
                )
                times += [found.seconds] * agrees
            times += [limit] * (found.problem == "limit")
        if times:
            bound = ", at least" * (min(times) == limit)
            report(
                f"  times as fast as the fastest peer{bound}",
                min(times) / own.seconds,
                target,
                False,
            )


def plain(limit):
    methods = {RETAIL: {"moments": 0.1, "reml": 0.2}, RETAIL_BINARY: {"schall": 0.6, "ep": 1.0}}
    for (case, targets), memory in zip(methods.items(), (1.0, 1.5), strict=True):
        print(case)
        show("statsmodels, no random effects", base := measure("statsmodels", case, limit))
        for method, target in targets.items():
            show(method, own := ours(case, method=method, summary=True))
            report("    share of statsmodels' time", own.seconds / base.seconds, target)
            report("    GB beyond the frame", own.gigabytes, memory)


def _growth(what, small, large):
    print(what)
    show("small", small)
    show("ten times as large", large)
    report("  ratio of times", large.seconds / small.seconds, 12)
    report("  ratio of memory", large.gigabytes / small.gigabytes, 12)


def scaling(limit):
    for method in ("moments", "reml", "schall", "ep"):
        large = RETAIL if method in ("moments", "reml") else RETAIL_BINARY
        pair = (Case("retail", 500_000, large.family), large)
        _growth(f"retail, {method}", *(ours(case, method=method, summary=True) for case in pair))
    show("one thread", one := ours(RETAIL, threads=1))
    show("two threads", two := ours(RETAIL, threads=2))
    report("speed-up from the second thread", one.seconds / two.seconds, 1.6, False)
    show("random slopes", slopes := ours(Case("slopes", 5 * MILLION), threads=2))
    report("slopes' time over the intercepts'", slopes.seconds / two.seconds, 5)


def direct(limit):
    for name in ("interaction", "nested"):
        pair = (ours(Case(name, levels), solver="direct") for levels in (100_000, MILLION))
        _growth(f"{name}, direct, 100,000 and 1,000,000 levels", *pair)
    print("insteval, exact")
    show("crossmix", own := ours(Case("insteval"), solver="direct"))
    show("lme4", other := measure("lme4", Case("insteval"), limit))
    report("  times as fast", other.seconds / own.seconds, 10, False)


def streaming(limit):
    case = Case("netflix", 100 * MILLION)
    show("streaming, two passes", found := measure("streaming", case))
    report(
        "  million rows a second a pass",
        2 * case.size / MILLION / (found.seconds - found.answer["reading"]),
        10,
        False,
    )
    report("  GB", found.gigabytes, 0.5)


def prediction(limit):
    show("predict, 10,000,000 rows", measure("prediction", RETAIL, intervals=False))
    show("with intervals", measure("prediction", RETAIL, intervals=True))


def parquet(limit):
    rows = 100 * MILLION
    show("in memory, 5,000,000 rows", small := ours(Case("netflix", 5 * MILLION)))
    with tempfile.TemporaryDirectory() as folder:
        write_netflix(rows, folder)
        show(
            "REML from Parquet, 100,000,000 rows", large := ours(Case("netflix", rows), path=folder)
        )
        report("  time a row, over that in memory", large.seconds / small.seconds / 20, 2)
        report("  GB", large.gigabytes, 4)
        show("EP from Parquet", large := ours(Case("netflix", rows, "binomial"), path=folder))
        report("  GB", large.gigabytes, 8)


def _process_seconds(*arguments, **environment):
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment
    )
    return time.perf_counter() - start


def startup(limit):
    modules = "crossmix", "statsmodels.formula.api"
    own, other = np.min(
        [[_process_seconds("-c", f"import {m}") for m in modules] for _ in range(7)], axis=0
    )
    print(f"  import crossmix: {own:.2f} s; statsmodels.formula.api: {other:.2f} s")
    report("  ratio", own / other, 1)
    with tempfile.TemporaryDirectory() as empty_cache:
        quickstart = Path(__file__).parents[1] / "docs" / "examples" / "quickstart.py"
        first, second = (
            _process_seconds(quickstart, NUMBA_CACHE_DIR=empty_cache) for _ in range(2)
        )
    print(f"  the quickstart: {first:.1f} s with compilation, then {second:.1f} s")
    report("  the first over that import", first / other, 15)


SECTIONS = {
    each.__name__: each
    for each in (startup, plain, scaling, direct, streaming, prediction, parquet, peers)
}
