"""The fixed part's predictors, as the checks read them from the rows' raw columns."""

from dataclasses import dataclass

import numpy as np

from crossmix.design.coding import Coding
from crossmix.design.rows import FIRST_DENSE, Rows
from crossmix.runtime.arrays import Array

_MOST_CLASSES = 12  # A number times a factor is tested class by class, if there are at most these.


@dataclass(frozen=True)
class Number:
    """One column of a numeric predictor, or of a product of several. So is a factor with two
    classes, as zero or one."""

    variables: tuple[str, ...]
    raw: slice  # Its raw columns: one if it is dense, and otherwise those of its sparse slot.
    slot: int | None = None
    is_class: bool = False
    factors: tuple[str, ...] = ()  # Those that the number is multiplied by, as in x:f.
    within: int = 0  # It then has its value only in this class of theirs, and is otherwise zero.

    def __call__(self, rows: Rows) -> Array:
        """Return its value on each row."""
        if self.slot is None:
            return rows.fixed.dense[self.raw.start - FIRST_DENSE].astype(float, copy=False)
        if self.is_class:
            return rows.fixed.index[:, self.slot] - float(self.raw.start)
        values = rows.fixed.value[:, self.slot]
        if self.factors:
            return values * (rows.fixed.index[:, self.slot] == self.raw.start + self.within)
        return values


@dataclass(frozen=True)
class Classes:
    """A fixed factor, or the combinations of several."""

    variables: tuple[str, ...]
    raw: slice
    slot: int

    @property
    def count(self) -> int:
        """The number of classes."""
        return self.raw.stop - self.raw.start

    def __call__(self, rows: Rows) -> Array:
        """Return each row's class, counted from zero."""
        return rows.fixed.index[:, self.slot] - np.int32(self.raw.start)


def find_predictors(coding: Coding) -> tuple[list[Number], list[Classes]]:
    """Return a coding's numbers and its factors. A number that enters only times a factor is read
    from that product's slot."""
    numbers: dict[tuple[tuple[str, int], ...], Number] = {}
    classes, others, slot = [], [], 0
    for (product, factors), raw in coding.slots.items():
        variables = tuple(code for code, _ in product)
        if product and factors and raw.stop - raw.start <= _MOST_CLASSES:
            each_class = range(1, raw.stop - raw.start)
            others += [
                Number((*variables, *factors), raw, slot, False, factors, k) for k in each_class
            ]
        if product and product not in numbers:
            numbers[product] = Number(variables, raw, slot if factors else None)
        elif factors and not product and raw.stop - raw.start == 2:
            others.append(Number(factors, raw, slot, is_class=True))
        elif factors and not product:
            classes.append(Classes(factors, raw, slot))
        slot += bool(factors)
    return [*numbers.values(), *others], classes
