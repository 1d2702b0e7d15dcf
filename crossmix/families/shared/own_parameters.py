"""A family's *own* parameters, such as a shape or thresholds, and what a fit needs to estimate
them.

The defaults here are for a family that has none.
"""

from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple, TypeVar

import numpy as np

from crossmix.families.shared.coordinates import Coordinates
from crossmix.runtime.arrays import Array

_Self = TypeVar("_Self", bound="OwnParameters")


class Start(NamedTuple):
    """A family with rough values of its parameters. ``stretch`` multiplies the plain fit's linear
    predictor, to suit them."""

    family: Any
    stretch: float = 1.0


class OwnParameters:
    """The part of a family that holds its parameters. It is never changed once made.

    Attributes
    ----------
    parameters : numbers or vectors, by name. A saved fit keeps them.
    estimated : the names of those that a fit estimates, unless it is told to hold them.
    held : the names of those that are held.
    local_count : the number of a row's *local scores*, from which ``own_scores`` makes those of all
        the parameters. A row of ratings, for one, meets only two of the thresholds.
    when_flat : what to say of a fit whose likelihood is flat along one of the parameters.
    """

    parameters: Mapping[str, Any] = {}
    estimated: tuple[str, ...] = ()
    held: tuple[str, ...] = ()
    local_count = 0
    when_flat = "The data say almost nothing about one of the family's own parameters."

    def with_parameters(self: _Self, values: Mapping[str, Any]) -> _Self:
        """Return a copy in which some of the parameters have other values."""
        changed = copy(self)
        changed.parameters = {**self.parameters, **values}
        return changed

    def with_estimates(self: _Self, values: Mapping[str, Any]) -> _Self:
        """Do as ``with_parameters``, but leave the held ones as they are."""
        return self.with_parameters({k: each for k, each in values.items() if k not in self.held})

    def holding(self: _Self, values: Mapping[str, Any]) -> _Self:
        """Return a copy in which some of the parameters are held at these values."""
        changed = self.with_parameters(values)
        changed.held = tuple(name for name in self.estimated if name in (*self.held, *values))
        return changed

    @property
    def own_spans(self) -> dict[str, slice]:
        """Where each estimated parameter lies in ``own_values``."""
        edges = np.cumsum([0, *(np.size(self.parameters[name]) for name in self.estimated)])
        return {name: slice(edges[k], edges[k + 1]) for k, name in enumerate(self.estimated)}

    @property
    def own_values(self) -> Array:
        """The estimated parameters, held ones included, as one vector."""
        return np.hstack([np.empty(0), *(self.parameters[name] for name in self.estimated)])

    def with_own_values(self: _Self, values: Array) -> _Self:
        """Return a copy that has these ``own_values``."""
        return self.with_parameters(
            {
                name: values[span] if np.ndim(self.parameters[name]) else values[span].item()
                for name, span in self.own_spans.items()
            }
        )

    def coordinates(self) -> dict[str, Coordinates]:
        """Return how a search that starts from the present values moves each estimated
        parameter."""
        return {}

    def started(self, y: Array, weights: Array, eta: Array, variance: float) -> Start:
        """Return a start for the search, from some rows with their weights, their linear predictor
        in the plain fit, and a rough variance of their random part."""
        return Start(self)

    def other_starts(self) -> list[Array]:
        """Return ``own_values`` from which a search may reach another maximum than this one."""
        return []

    def local_scores(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Return the log density's slope in eta, and the (local_count, rows) local scores."""
        raise TypeError("This family has no parameters of its own.")

    def own_scores(self, y: Array, slopes: Array, local: Array) -> Array:
        """Return the whole log density's derivatives in ``own_values``, as (values, rows). They are
        linear in what ``local_scores`` gives, so averages of that give their averages."""
        return np.empty((0, len(y)))

    def own_bend(self, local: Array, weights: Array) -> Array | float:
        """Return what the rows' information on ``own_values`` has beyond their scores' products,
        where that matters to a search."""
        return 0.0

    @property
    def row_noise(self) -> str | None:
        """The free parameter, if any, that adds variance as a random effect for each row would."""
        return next(
            (k for k in ("alpha", "scale") if k in self.estimated and k not in self.held), None
        )

    @property
    def runaway(self) -> str | None:
        """The reason why a search must stop at these values, if there is one."""
        return None

    @property
    def has_wide_gap(self) -> bool:
        """Whether two free thresholds are so far apart that separation should be looked for."""
        return False

    @property
    def boundary(self) -> str | None:
        """The note for an estimate that lies on its boundary, if this is one."""
        return None
