"""The speed and memory targets on two crossed factors. Each section prints one line for each."""

import tempfile

from benchmarks.cases import Case, write_netflix
from benchmarks.measure import measure
from benchmarks.reporting import against_peers, growth, ours, report, show

MILLION = 1_000_000
RETAIL, RETAIL_BINARY = Case("retail", 5 * MILLION), Case("retail", 5 * MILLION, "binomial")

# The case, how many times as fast as the fastest peer we mean to be, and the peers that can run it.
PEERS = [
    (Case("insteval"), 4, ["lme4", "gpboost", "mixedlm", "glmm"]),
    (Case("flights"), 10, ["lme4", "gpboost", "mixedlm"]),
    (Case("retail", 500_000), 15, ["lme4", "gpboost", "mixedlm"]),
    (Case("square", 100_000), 4, ["lme4", "gpboost", "mixedlm"]),
    (Case("square", MILLION), 10, ["gpboost"]),
    (Case("insteval", 0, "binomial"), 2, ["lme4", "gpboost", "glmm"]),
    (Case("square", 100_000, "binomial"), 10, ["gpboost"]),
    (Case("retail", 500_000, "binomial"), 30, ["gpboost"]),
    (RETAIL, 70, ["gpboost"]),
]


def peers(limit):
    for case, target, names in PEERS:
        if found := against_peers(case, names, limit):
            bound = ", at least" * found[1]
            report(f"  times as fast as the fastest peer{bound}", found[0], target, False)


def plain(limit):
    methods = {RETAIL: {"moments": 0.1, "reml": 0.09}, RETAIL_BINARY: {"schall": 0.6, "ep": 0.4}}
    for (case, targets), memory in zip(methods.items(), (1.0, 1.5), strict=True):
        print(case)
        show("statsmodels, no random effects", base := measure("statsmodels", case, limit))
        for method, target in targets.items():
            show(method, own := ours(case, method=method, summary=True))
            report("    share of statsmodels' time", own.seconds / base.seconds, target)
            report("    GB beyond the frame", own.gigabytes, memory)


def scaling(limit):
    for method in ("moments", "reml", "schall", "ep"):
        large = RETAIL if method in ("moments", "reml") else RETAIL_BINARY
        pair = (Case("retail", 500_000, large.family), large)
        growth(f"retail, {method}", *(ours(case, method=method, summary=True) for case in pair))
    show("one thread", one := ours(RETAIL, threads=1))
    show("two threads", two := ours(RETAIL, threads=2))
    report("speed-up from the second thread", one.seconds / two.seconds, 1.75, False)
    show("random slopes", slopes := ours(Case("slopes", 5 * MILLION), threads=2))
    report("slopes' time over the intercepts'", slopes.seconds / two.seconds, 5)


def direct(limit):
    for name in ("interaction", "nested"):
        pair = (ours(Case(name, levels), solver="direct") for levels in (100_000, MILLION))
        growth(f"{name}, direct, 100,000 and 1,000,000 levels", *pair)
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
        report("  time a row, over that in memory", large.seconds / small.seconds / 20, 1.4)
        report("  GB", large.gigabytes, 4)
        show("EP from Parquet", large := ours(Case("netflix", rows, "binomial"), path=folder))
        report("  GB", large.gigabytes, 8)


SECTIONS = {
    each.__name__: each for each in (plain, scaling, direct, streaming, prediction, parquet, peers)
}
