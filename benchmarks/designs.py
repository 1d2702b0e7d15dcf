"""The targets on designs other than two crossed intercepts."""

import numpy as np

from benchmarks.cases import Case
from benchmarks.measure import measure
from benchmarks.reporting import against_peers, growth, ours, report, show

MILLION = 1_000_000
# Each case, its target in units of U, and the rows at which both solvers and the peers are run.
DESIGNS = [
    (Case("seasons", MILLION), 15, 20_000),
    (Case("schools", MILLION), 6, 100_000),
    (Case("careers", 2 * MILLION), 2, 200_000),
    (Case("wide", MILLION), 5, 100_000),
    (Case("maximal", 200_000), 5, 20_000),
    (Case("films", 32 * MILLION), 10, 320_000),
    (Case("visits", 2 * MILLION, "poisson"), 6, 200_000),
    (Case("clicks", MILLION, "binomial"), 8, 100_000),
    (Case("exams", MILLION, "binomial"), 12, 100_000),
]
_BYTES_A_ROW, _LEAST_GIGABYTES = 250, 0.5  # The memory allowed is the larger of these.
_PEER_SECONDS = 30  # The most that a peer is allowed on these smaller cases.
_DIRECT_SECONDS = 3  # The direct solver is stopped at this many times backfitting's time.


def measure_unit(limit):
    unit = measure("statsmodels", Case("retail", MILLION), limit).seconds / 6
    print(f"U, a sixth of statsmodels' OLS on retail 1,000,000: {unit:.3f} s")
    return unit


def designs(limit):
    unit = measure_unit(limit)
    for case, target, _ in DESIGNS:
        growth(case, ours(case.resized(case.size // 10)), own := ours(case))
        report("  time in U", own.seconds / unit, target)
        report("  GB", own.gigabytes, max(_BYTES_A_ROW * case.size / 1e9, _LEAST_GIGABYTES))
        found, errors = own.answer["vcomp"], own.answer["vcomp_se"]
        gaps = [abs(found[name] - true) / errors[name] for name, true in case.truth().items()]
        report("  the variances' largest error, in standard errors", max(gaps), 4)


def _choice(case, limit):
    """Show how the default compares with the better solver. Return the two solvers' results."""
    auto = ours(case)
    other_name = "direct" if auto.answer["solver"] == "backfit" else "backfit"
    other = measure("crossmix", case, limit, solver=other_name)
    print(case)
    show(f"auto, which is {auto.answer['solver']}", auto)
    show(other_name, other)
    report("  auto over the better", np.fmax(auto.seconds / other.seconds, 1.0), 1.5)
    return auto, other


def solvers(limit):
    for case, _, rows in DESIGNS:
        _choice(case, _DIRECT_SECONDS * ours(case).seconds)
        first, second = (each.answer for each in _choice(case.resized(rows), limit))
        gaps = [
            abs(first["vcomp"][k] - second["vcomp"][k]) / e for k, e in first["vcomp_se"].items()
        ]
        report("  the solvers' variances differ by, in s.e.", np.nanmax(gaps), 0.15)
        gaps = np.abs(np.subtract(first["params"], second["params"])) / first["bse"]
        report("  their coefficients", gaps.max(), 0.02)


def design_peers(limit):
    for case, _, rows in DESIGNS:
        # GPBoost has no correlated slopes.
        names = ["lme4", "glmm"] + ["gpboost"] * (case.name not in ("schools", "maximal"))
        if found := against_peers(case.resized(rows), names, min(limit, _PEER_SECONDS)):
            print(f"  times as fast as the fastest peer{', at least' * found[1]}: {found[0]:.3g}")


SECTIONS = {each.__name__: each for each in (designs, solvers, design_peers)}
