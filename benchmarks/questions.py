"""The targets for the work that follows a fit, each as a multiple of the fit's own time."""

import time
from functools import partial

import crossmix as cm
from benchmarks.cases import Case
from benchmarks.measure import measure
from benchmarks.reporting import ours, report, show

RETAIL, REPLICATES, RUNS = Case("retail", 1_000_000), 200, 3


def _influence(fit):
    found = fit.get_influence()
    return found.hat_matrix_diag, found.cooks_distance, found.levels("item")


# Each piece of work, its case, how many times it does what is timed, and the target.
WORK = [
    ("check", Case("flights"), lambda fit: fit.check(), 1, 3),
    ("check", RETAIL, lambda fit: fit.check(), 1, 3),
    (
        "a bootstrap replicate",
        Case("insteval"),
        lambda fit: fit.bootstrap(REPLICATES),
        REPLICATES,
        0.25,
    ),
    ("compare_levels", Case("insteval"), lambda fit: fit.compare_levels("d"), 1, 5),
    ("get_influence, by row and by item", RETAIL, _influence, 1, 5),
    ("marginal_means", RETAIL, lambda fit: fit.marginal_means("material").table, 1, 0.2),
]


def _timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def questions(limit):
    for name, case, work, count, target in WORK:
        frame, formula = case.make()
        times = []
        for _ in range(RUNS):  # Each run has a new fit, so that it finds nothing computed already.
            of_fit, fit = _timed(lambda: cm.gls(formula, frame).fit())  # noqa: B023
            times.append((of_fit, _timed(partial(work, fit))[0] / count))
        of_fit, of_work = map(min, zip(*times, strict=True))
        print(f"{name}, on {case}: {of_work:.3g} s, and the fit {of_fit:.3g} s")
        report("  over the fit's time", of_work / of_fit, target)
    print(case := Case("scotssec"), "with Kenward and Roger's tests")
    show("crossmix", own := ours(case, ddf="kenward-roger", summary=True))
    show("lmerTest with pbkrtest", peer := measure("lmerTest", case, limit))
    if not peer.problem:
        report("  times as fast", peer.seconds / own.seconds, 10, False)


SECTIONS = {"questions": questions}
