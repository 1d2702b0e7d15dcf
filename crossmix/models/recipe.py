"""The arguments from which a model was made, kept so that it can be made again with changes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from crossmix.design.arrays import EXPOSURE_COLUMN, OFFSET_COLUMN
from crossmix.design.learn import WEIGHTS_COLUMN
from crossmix.design.structures.table import by_keyword
from crossmix.exceptions import DataError, FormulaError
from crossmix.families.family import Family
from crossmix.formula.parser import Formula, parse, parse_dispersion, parse_inflation
from crossmix.formula.scanner import as_code
from crossmix.sources.interface import FrameSource, Source
from crossmix.sources.opening import open_source
from crossmix.sources.views import chosen_rows, view

# The columns that these arguments become when they are arrays.
_COLUMNS = {"weights": WEIGHTS_COLUMN, "offset": OFFSET_COLUMN, "exposure": EXPOSURE_COLUMN}
_AN_ARRAY = ()  # This stands for a subset that was an array, once that is let go.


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
    index: Any = (
        None  # That of a pandas frame when it was opened. The user may yet sort it in place.
    )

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
        return replace(
            self, data=source, subset=_Positions(self.subset, positions), index=_index(source)
        )

    def changed(self, data: Any, changes: Mapping[str, Any]) -> "Recipe":
        """Return an ``opened`` recipe with other arguments, and with other data unless those are
        None. Its arrays belong to the old rows, so they must be replaced if the rows are."""
        now = _index(self.data)
        if data is None and (now is None or now.equals(self.index)):
            return replace(self, **changes)
        made = replace(self, data=self.data if data is None else data, subset=self.subset.asked)
        arrays = [*made._arrays, *["subset"] * (not isinstance(made.subset, str | None))]
        for name in (
            name for name in [*arrays, *["groups"] * bool(self.added)] if name not in changes
        ):
            raise stale_array(name)
        return replace(made, **changes)

    @property
    def source(self) -> Source:
        """The chosen rows of an ``opened`` recipe, with a column for each array."""
        arrays = {column: getattr(self, name) for name, column in self._arrays.items()}
        return view(self.data, {**self.added, **arrays}, self.subset.positions)

    def within(self, source: Source) -> "Recipe":
        """Return this recipe on a model's own ``source``, which has just the columns in use."""
        columns: Any = self._arrays
        asked = self.subset.asked if isinstance(self.subset.asked, str | None) else _AN_ARRAY
        subset = _Positions(asked, None)
        return replace(self, data=source, subset=subset, added={}, index=_index(source), **columns)


def _index(source: Source) -> Any:
    return source.frame.index if isinstance(source, FrameSource) else None


def stale_array(name: str) -> DataError:
    """Return the error for an argument whose array belongs to other rows than the data's."""
    way = "Make a new model" if name == "groups" else f"Pass {name}= again"
    return DataError(
        f"{name} was given as an array for the old rows, and the data have other rows now. {way}. "
        "A column's name would carry over."
    )


@dataclass(frozen=True)
class _Positions:
    """The argument ``subset``, and the positions of the rows that it chose."""

    asked: Any
    positions: Any
