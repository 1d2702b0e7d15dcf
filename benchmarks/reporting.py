"""Measuring our own fits, and printing results beside their targets."""

from functools import cache

import numpy as np

from benchmarks import chart
from benchmarks.measure import measure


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


def growth(what, small, large):
    print(what)
    show("small", small)
    show("ten times as large", large)
    report("  ratio of times", large.seconds / small.seconds, 12)
    report("  ratio of memory", large.gigabytes / small.gigabytes, 12)


def against_peers(case, names, limit):
    """Show our time and each peer's. Return how many times as fast we are as the fastest that
    agrees with us, and whether that one was stopped. Return None if none gave an answer."""
    print(case)
    show("crossmix", own := ours(case))
    bars = {"crossmix": (own.seconds, False)}
    for name in names:
        show(name, found := measure(name, case, limit))
        if not found.problem:
            gap = disagreement(own, found)
            # Beyond linear models the peers use Laplace's approximation, which shrinks.
            agrees = gap < (0.1 if case.family == "gaussian" else 3.0)
            print(
                f"    coefficients within {gap:.2g} s.e."
                + ": DISAGREES, not counted" * (not agrees)
            )
            if agrees:
                bars[name] = found.seconds, False
        elif found.problem == "limit":
            bars[name] = limit, True
    chart.remember(str(case), bars)
    times = [seconds for name, (seconds, _) in bars.items() if name != "crossmix"]
    return (min(times) / own.seconds, min(times) == limit) if times else None
