"""What a covariance structure must say about itself.

A structure's parameters are the free entries of a few small symmetric *parameter matrices*, and its
only bound is that each of those stay positive semidefinite. So a variance is a matrix [[v]], and a
correlation is the free entry of [[1, r], [r, 1]]. The covariance is any smooth function of them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from crossmix.runtime.arrays import Array

_Self = TypeVar("_Self", bound="CovarianceStructure")


def unit_pair(size: int, row: int | np.integer, column: int | np.integer) -> Array:
    """Return the derivative of a symmetric matrix in one of its entries."""
    matrix = np.zeros((size, size))
    matrix[row, column] = matrix[column, row] = 1.0
    return matrix


def correlation_bound(value: float) -> Array:
    """Return the parameter matrix of a number that must lie between -1 and 1."""
    return np.array([[1.0, value], [value, 1.0]])


@dataclass(frozen=True)
class CovarianceStructure(ABC):
    """The covariance of some of a random term's columns, which are independent of the others.

    Attributes
    ----------
    columns : their places among the term's columns.
    frame, held : set by ``for_fit``. The term's covariance, on the solvers' columns, includes
        frame C frame' for this structure's C. ``held`` has the entries of C that the user gave, and
        NaN elsewhere.
    keyword : the name that selects it in a formula, as in ``name(x|g)``. None if bars select it.
    is_linear : whether C is linear in the parameters. Its derivatives are then found only once.
    is_unrestricted : whether C may be any covariance with its pattern of zeros. Only then may the
        columns be rescaled, and can ``anova`` tell what it contains.
    holds_variances : whether ``bounds`` allows for single variances in ``held``. Any structure
        can be held as a whole.
    may_absorb_noise : whether a linear model's residual variance may be zero beside it.
    """

    columns: tuple[int, ...]
    frame: Array = field(default_factory=lambda: np.empty((0, 0)), compare=False, kw_only=True)
    held: Array = field(default_factory=lambda: np.empty((0, 0)), compare=False, kw_only=True)

    keyword: ClassVar[str | None] = None
    is_linear: ClassVar[bool] = False
    is_unrestricted: ClassVar[bool] = False
    holds_variances: ClassVar[bool] = False
    may_absorb_noise: ClassVar[bool] = False

    @classmethod
    def of_term(cls, columns: tuple[int, ...], written: str, times: Array | str) -> Any:
        """Return the structure of the term that is ``written``. ``times`` has each column's place
        on a scale if the columns are the levels of a factor with an order, and otherwise says why
        not."""
        return cls(columns)

    @abstractmethod
    def bounds(self) -> list[Array]:
        """Return the parameter matrices, with NaN for each parameter."""

    @abstractmethod
    def start(self, covariance: Array) -> list[Array]:
        """Return parameter matrices, inside the bounds, whose C is near this covariance."""

    @abstractmethod
    def covariance(self, matrices: list[Array]) -> Array:
        """Return C at these parameter matrices."""

    @abstractmethod
    def derivatives(self, matrices: list[Array]) -> list[Array]:
        """Return the derivative of C in each parameter. They are in the order of the matrices,
        and of the rows of each one's lower triangle."""

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        """The sets of columns that may be correlated with each other."""
        return (self.columns,)

    @property
    def zeros(self) -> tuple[tuple[int, int], ...]:
        """The pairs of columns within a correlated block whose covariance is always zero."""
        return ()

    def labels(self, group: str, names: list[str]) -> list[str]:
        """Name the variances of the columns that have these names, as ``vcomp`` shows them."""
        return [group if name == "Intercept" else f"{group}: {name}" for name in names]

    def saved(self) -> dict[str, list[Any]]:
        """Return what this adds to each list in its group's entry of a saved fit."""
        own = {"keyword": self.keyword, "columns": self.columns}
        return {"blocks": list(self.blocks), "structures": [own]}

    def frames(self) -> list[Array]:
        """Return, for each parameter matrix, the columns of ``frame`` that it acts on."""
        return [self.frame for _ in self.bounds()]

    def for_fit(self: _Self, given: Array, to_user: Array) -> _Self:
        """Return a copy with ``frame`` and ``held``, from the term's held covariance and the
        matrix that takes effects on the solvers' columns to the user's.

        A structure is stated for the user's columns. An unrestricted one is the same on scaled
        columns, which are better conditioned, and loses any column whose variance is held at zero.
        """
        columns = list(self.columns)
        own = given[columns][:, columns]
        if self.is_unrestricted and np.isnan(own).all():
            return replace(self, frame=np.eye(len(given))[:, columns], held=own)
        frame = np.linalg.inv(to_user)
        if not self.is_unrestricted:
            return replace(self, frame=frame[:, columns], held=own)
        columns = [column for column in columns if given[column, column] != 0]
        lengths = np.linalg.norm(frame[:, columns], axis=0)
        held = given[np.ix_(columns, columns)] * np.outer(lengths, lengths)
        return replace(self, frame=frame[:, columns] / lengths, held=held)


def correlated_blocks(structures: tuple[CovarianceStructure, ...]) -> list[tuple[int, ...]]:
    """Return the blocks of all of a term's structures, in the order of their first columns."""
    return sorted(block for each in structures for block in each.blocks)
