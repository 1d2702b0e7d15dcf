"""Random terms as statsmodels sees them: effects of one set of groups, and variance components."""

import re
from dataclasses import dataclass

from crossmix.design.design import Design
from crossmix.design.extensions import group_named
from crossmix.design.groups import Group
from crossmix.formula.parser import RandomTerm, Terms, plain_name
from crossmix.formula.scanner import QUOTED


@dataclass(frozen=True)
class GroupedTerms:
    """The random terms of a ``MixedLM``, with what is needed to name results as statsmodels
    does."""

    shown_name: str  # What statsmodels calls the groups' intercept.
    outer: tuple[str, ...]  # The code of the groups' column, or nothing if there is only one group.
    only_label: list[object]  # That one group's label, or nothing.
    blocks: tuple[Terms, ...]  # The groups' own columns, in sets that are independent.
    components: dict[str, RandomTerm]
    correlated: bool = True  # Whether the columns within a set are.

    @property
    def group(self) -> str:
        """The name of the groups' factor in the fit."""
        return "".join(map(plain_name, self.outer))

    @property
    def random(self) -> tuple[RandomTerm, ...]:
        own = (RandomTerm(each, self.outer, self.correlated) for each in self.blocks if each)
        return *own, *self.components.values()

    @property
    def text(self) -> str:
        """The terms, as a formula has them."""
        return " + ".join(term.text for term in self.random)

    @property
    def plain_text(self) -> str:
        """The terms as they are shown for a model from arrays, with no ``Q()`` around names."""
        return re.sub(rf"Q\((?:{QUOTED.pattern})\)", lambda found: plain_name(found[0]), self.text)

    def own_columns(self, group: Group) -> list[str]:
        """Return those columns of the groups' factor that belong to no variance component."""
        return _columns(group, tuple(term for each in self.blocks for term in each))

    def place(self, design: Design, component: str) -> tuple[Group, list[str]]:
        """Return the factor that has a variance component, and the component's columns in it."""
        term = self.components[component]
        group = design.groups[group_named(term.grouping, design.groups)]
        return group, _columns(group, term.columns)


def _columns(group: Group, terms: Terms) -> list[str]:
    return [name for each in group.coding.subterms if each.term in terms for name in each.names]
