"""What a linear model may have besides its fixed and random terms: a model for the residual
variance, and low-rank interactions."""

from dataclasses import dataclass

from crossmix.design.coding import Coding
from crossmix.design.groups import Group
from crossmix.exceptions import FormulaError, TooLargeError
from crossmix.formula.parser import LowRankTerm, factor_key

# A series is offered beside at most this many effects of other factors, whose matrix is dense.
MAX_BESIDE_SERIES = 5000


@dataclass(frozen=True)
class DispersionModel:
    """A model for the log of the residual variance: fixed columns, and random intercepts."""

    text: str
    coding: Coding
    groups: tuple[str, ...]


@dataclass(frozen=True)
class LowRank:
    """The inner product of ``rank`` hidden traits of each of two groups."""

    groups: tuple[str, ...]
    rank: int

    @property
    def name(self) -> str:
        return ":".join(self.groups)


def group_named(grouping: tuple[str, ...], groups: dict[str, Group]) -> str:
    """Return the name of the group that has this grouping."""
    wanted = factor_key(grouping)
    return next(name for name, group in groups.items() if factor_key(group.grouping) == wanted)


def low_rank_terms(terms: tuple[LowRankTerm, ...], groups: dict[str, Group]) -> tuple[LowRank, ...]:
    """Return the formula's low-rank terms, or raise if one cannot be fitted."""
    found: list[LowRank] = []
    for term in terms:
        names = tuple(group_named(each, groups) for each in term.groupings)
        if names[0] == names[1] or any(set(each.groups) == set(names) for each in found):
            raise FormulaError(
                "lowrank() takes two different factors, and each pair only once. Mend the term for "
                f"{names[0]!r} and {names[1]!r}."
            )
        if term.rank >= (fewest := min(len(groups[name].levels) for name in names)):
            raise FormulaError(
                f"lowrank() needs fewer traits than the {fewest} levels of its smaller factor. Ask "
                f"for fewer than {term.rank}."
            )
        found.append(LowRank(names, term.rank))
    return tuple(found)


def check_series(groups: dict[str, Group], others: list[str]) -> None:
    """Raise if a series stands beside something that it is not offered with. ``others`` names the
    model's dispersion and low-rank terms."""
    names = [name for name, group in groups.items() if group.series]
    if not names:
        return
    what = f"ar1() for {names[0]!r} has so many times that it is not offered beside"
    for other in [*others, *(f"another like it, for {name!r}" for name in names[1:])]:
        raise FormulaError(f"{what} {other}. Keep one, or round the times to under twenty.")
    size = sum(len(g.levels) * len(g.columns) for g in groups.values() if not g.series)
    if size > MAX_BESIDE_SERIES:
        raise TooLargeError(
            f"{what} {size:,} effects of other factors. The limit is {MAX_BESIDE_SERIES:,}. "
            "Coarsen a factor, or round the times to under twenty."
        )
