"""The targets for ratings, overdispersed counts and amounts."""

from benchmarks.cases import Case
from benchmarks.designs import MILLION, measure_unit
from benchmarks.reporting import against_peers, growth, ours, report, show

# Each case, with its target in units of U.
LARGE = [
    (Case("stars", MILLION, "ordinal"), 8),
    (Case("visits", 2 * MILLION, "negative_binomial"), 12),
]
OVER_POISSON = {"gamma": 2, "tweedie": 2, "inflated": 5}  # The targets on the design of visits.
# Each case, its peer, and how many times as fast we mean to be.
PEERS = [
    (Case("few_stars", 20_000, "ordinal"), "ordinal", 100),
    (Case("visits", 50_000, "negative_binomial"), "glmmTMB", 100),
    (Case("visits", 200_000, "negative_binomial"), "gpboost", 10),
]


def _large(case):
    """Show a case's growth and accuracy, and return its seconds."""
    growth(case, ours(case.resized(case.size // 10)), own := ours(case))
    found, errors = own.answer["vcomp"], own.answer["vcomp_se"]
    gaps = [abs(found[name] - true) / errors[name] for name, true in case.truth().items()]
    report("  the variances' largest error, in standard errors", max(gaps), 4)
    return own.seconds


def families(limit):
    unit = measure_unit(limit)
    for case, target in LARGE:
        report("  time in U", _large(case) / unit, target)
    print(counts := Case("visits", 2 * MILLION, "poisson"))
    show("crossmix", poisson := ours(counts))
    for family, target in OVER_POISSON.items():
        seconds = _large(Case("spending", counts.size, family))
        report("  time over Poisson's", seconds / poisson.seconds, target)


def family_peers(limit):
    for case, name, target in PEERS:
        if found := against_peers(case, [name], limit):
            report(f"  times as fast{', at least' * found[1]}", found[0], target, False)


SECTIONS = {each.__name__: each for each in (families, family_peers)}
