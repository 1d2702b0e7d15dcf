"""The arguments from which a model was made, kept so that it can be made again with changes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from crossmix.design.arrays import EXPOSURE_COLUMN, OFFSET_COLUMN
from crossmix.design.learn import WEIGHTS_COLUMN
from crossmix.design.structures.table import by_keyword
from crossmix.exceptions import FormulaError
from crossmix.families.family import Family
from crossmix.formula.parser import Formula, parse, parse_dispersion, parse_inflation
from crossmix.formula.scanner import as_code
from crossmix.sources.interface import Source
from crossmix.sources.opening import open_source
from crossmix.sources.views import chosen_rows, view

# The columns that these arguments become when they are arrays.
_COLUMNS = {"weights": WEIGHTS_COLUMN, "offset": OFFSET_COLUMN, "exposure": EXPOSURE_COLUMN}


def inflation_terms(family: Family, inflation: Any) -> Any:
    """Return the terms of the argument ``inflation``, and refuse it for a family without counts."""
    if inflation is None:
        return ()
    if not family.takes_inflation:
        raise ValueError(
            f"inflation= is for family='poisson' and 'negative_binomial', and this is "
            f"{family.name!r}. For amounts with zeros, use family='tweedie' without it."
        )
    return parse_inflation(inflation)


@dataclass(frozen=True)
class Recipe:
    """All that a model from a formula needs but that formula. The fields are the arguments of
    ``gls`` and ``glm``, and ``added`` has arrays that count as columns of the data."""

    data: Any
    family: Family
    subset: Any = None
    weights: Any = None
    offset: Any = None
    exposure: Any = None
    missing: str = "drop"
    inflation: str | None = None
    dispersion: str | None = None
    added: Mapping[str, Any] = field(default_factory=dict)

    @property
    def _arrays(self) -> dict[str, str]:
        """For each argument that was given as an array, the column that it becomes."""
        given = {name: getattr(self, name) for name in _COLUMNS}
        return {k: _COLUMNS[k] for k, each in given.items() if not isinstance(each, str | None)}

    def column(self, argument: str) -> str | None:
        """Return the column that holds the weights, the offset or the exposure, if any does."""
        return self._arrays.get(argument) or getattr(self, argument)

    def parsed(self, formula: str) -> Formula:
        """Return the formula's parts, with the terms that the other arguments add to it."""
        parsed, family, offsets = parse(formula, by_keyword()), self.family, []
        if (column := self.column("offset")) is not None:
            offsets.append(as_code(column))
        if (column := self.column("exposure")) is not None:
            if family.link != "log":
                raise ValueError(
                    f"exposure= needs the log link, and this model's is {family.link}. Pass "
                    "offset=, on the scale of the linear predictor."
                )
            offsets.append(f"log_exposure({as_code(column)})")
        if parsed.lowrank and not family.is_linear:
            raise FormulaError(
                f"lowrank() is not offered for the {family.name} family. Use crossmix.gls, or "
                "remove the term."
            )
        noise = None if self.dispersion is None else parse_dispersion(self.dispersion, by_keyword())
        if parsed.lowrank and noise:
            raise FormulaError("lowrank() is not offered together with dispersion=. Choose one.")
        return replace(
            parsed,
            offsets=(*parsed.offsets, *offsets),
            inflation=inflation_terms(family, self.inflation),
            dispersion=noise,
        )

    def opened(self, caller: Mapping[str, Any]) -> "Recipe":
        """Return this recipe with its data as a source, and its subset as the rows' positions."""
        source = open_source(self.data)
        if isinstance(self.subset, _Positions):
            return replace(self, data=source)
        positions = chosen_rows(source, self.subset, caller)
        return replace(self, data=source, subset=_Positions(self.subset, positions))

    def with_data(self, data: Any) -> "Recipe":
        """Return this recipe for other data, from which the subset is chosen anew."""
        asked = self.subset.asked if isinstance(self.subset, _Positions) else self.subset
        return replace(self, data=data, subset=asked)

    @property
    def source(self) -> Source:
        """The chosen rows of an ``opened`` recipe, with a column for each array."""
        arrays = {column: getattr(self, name) for name, column in self._arrays.items()}
        return view(self.data, {**self.added, **arrays}, self.subset.positions)

    def within(self, source: Source) -> "Recipe":
        """Return this recipe on a model's own ``source``, which has just the columns in use."""
        columns: Any = self._arrays
        return replace(self, data=source, subset=_Positions(None, None), added={}, **columns)


@dataclass(frozen=True)
class _Positions:
    """The argument ``subset``, and the positions of the rows that it chose."""

    asked: Any
    positions: Any
