"""Marginal means, and their pairwise differences."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from crossmix.design.learn import ModelData
from crossmix.design.rows import NO_COLUMNS, RawRows
from crossmix.exceptions import AliasedWarning, TooLargeError, warn
from crossmix.inference.multiplicity import ADJUSTMENTS, adjusted, critical_values
from crossmix.results.display import plots
from crossmix.results.questions.delta import Linearized, own_moves
from crossmix.results.questions.grid import dimension_named, reference_grid
from crossmix.results.record import FitRecord
from crossmix.results.report import Report, Table, listing, number
from crossmix.results.wald import check_alpha, quantile, two_sided
from crossmix.runtime.arrays import TINY, Array

_SCALES = {"mean": "mean", "response": "mean", "linear": "linear", "link": "linear"}
_MOST_NUMBERS = 50_000_000  # The most pairs times raw columns.


def _names(given: Any, record: FitRecord) -> list[str]:
    """Return the dimensions that one name or a list of names stands for. None is an empty list."""
    names = [] if given is None else [given] if isinstance(given, str) else list(given)
    return [dimension_named(name, record.design) for name in names]


class MarginalMeans:
    """The means that ``marginal_means`` returns.

    Attributes
    ----------
    table : DataFrame
        ``mean``, ``se``, ``df``, ``ci_lower`` and ``ci_upper``. Its index has the values of ``by``,
        if any, and then those of the factor.

    Examples
    --------
    >>> import crossmix as cm
    >>> cake = cm.datasets.load("cake")
    >>> cakes = cm.gls("angle ~ recipe + temp + (1|recipe:replicate)", cake).fit()
    >>> means = cakes.marginal_means("recipe")
    >>> means.table[["mean", "se"]].round(1)
            mean   se
    recipe
    A       33.1  1.7
    B       31.6  1.7
    C       31.6  1.7
    """

    def __init__(
        self,
        record: FitRecord,
        data: ModelData | None,
        factor: Any,
        by: Any,
        at: Mapping[str, Any] | None,
        which: str,
        alpha: float,
    ) -> None:
        check_alpha(alpha)
        if which not in _SCALES:
            raise ValueError(f"which must be 'mean' or 'linear', not {which!r}.")
        if not isinstance(at or {}, Mapping):
            raise TypeError("at must be a dict, such as {'x': [0, 1]}.")
        self._record, self._which, self._alpha = record, _SCALES[which], alpha
        self._factors, self._by = _names(factor, record), _names(by, record)
        wanted = [*self._by, *self._factors]
        if not self._factors or len(set(wanted)) < len(wanted):
            raise ValueError("Name one or more factors, and any others in by=, each of them once.")
        self._grid = grid = reference_grid(record.design, data, at or {})
        if held := [name for name in wanted if name not in grid.values]:
            raise ValueError(
                f"{held[0]!r} is neither a factor nor a number. Give its values in at=."
            )
        self._raw = grid.averaged_rows(record.design.fixed, wanted)
        levels = [grid.values[name].rename(name) for name in wanted]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
        self._per_group = int(np.prod([len(grid.values[name]) for name in self._factors]))
        self._means, columns = self._estimates(wanted)
        self.table = pd.DataFrame(columns, index)
        self._blank(self.table, self._raw, "means")

    def _estimates(self, wanted: list[str]) -> tuple[Linearized, dict[str, Array]]:
        """Return the means with their derivatives, and the table's columns. An interval is found on
        the link scale."""
        record, raw, inflation = self._record, self._raw, self._record.design.inflation
        coefficients = record.basis.for_new_rows @ record.coefficients
        eta = raw @ coefficients + self._grid.averaged_offset(wanted)
        family, slopes = record.family, np.ones(len(eta))
        columns = NO_COLUMNS
        if inflation is not None:
            columns = RawRows.of_array(self._grid.averaged_rows(inflation, wanted))

        def mean(own: Any, at: Array = eta) -> Array:
            if self._which == "mean":
                return own.on(columns).mean(at)
            # The middle of any thresholds is the origin, which no contrast or centring changes.
            return at - np.mean(own.parameters.get("thresholds", 0.0))

        if self._which == "mean":
            slopes = family.on(columns).mean_slope(eta)
        means = Linearized(record, mean(family), slopes[:, None] * raw, own_moves(record, mean))
        errors, degrees = means.errors, means.degrees
        reach = quantile(self._alpha, degrees) * errors / (slopes + TINY)
        ends = {"ci_lower": mean(family, eta - reach), "ci_upper": mean(family, eta + reach)}
        return means, {"mean": means.values, "se": errors, "df": degrees, **ends}

    def _blank(self, table: pd.DataFrame, raw: Array, what: str) -> None:
        """Set the lines of a table that are not estimable to NaN, in place, and warn of them."""
        if not (estimable := self._record.basis.estimable_combinations(raw)).all():
            table.iloc[~estimable] = np.nan
            warn(
                f"{(~estimable).sum():,} of the {len(table):,} {what} are not estimable, and are "
                f"NaN. They depend on columns that were dropped as aliased "
                f"({listing(self._record.dropped_names)}), as an average over an empty cell does. "
                "Choose levels with at= or by=, or fit a model without those terms.",
                AliasedWarning,
            )

    def pairs(self, adjust: str | None = "tukey") -> pd.DataFrame:
        """Return the difference of each pair of means, first minus second, within each value of
        ``by``. It is on the scale of the means.

        Parameters
        ----------
        adjust : {"tukey", "holm", "bonferroni", "none"}
            How the p-values and the intervals allow for the number of pairs within each value of
            ``by``. Holm's method has no intervals, and takes Bonferroni's.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``df``, ``statistic``, ``pvalue``, ``ci_lower`` and ``ci_upper``.

        Examples
        --------
        >>> import crossmix as cm
        >>> cake = cm.datasets.load("cake")
        >>> cakes = cm.gls("angle ~ recipe + temp + (1|recipe:replicate)", cake).fit()
        >>> means = cakes.marginal_means("recipe")
        >>> means.pairs()["estimate"].round(2).to_dict()
        {'A - B': 1.48, 'A - C': 1.52, 'B - C': 0.04}
        """
        if (method := str(adjust).lower()) not in ADJUSTMENTS:
            raise ValueError(f"adjust must be one of {ADJUSTMENTS}, not {adjust!r}.")
        count, index = self._per_group, self.table.index
        if count < 2:
            raise ValueError(
                f"{self._factors[0]!r} has one value, so no pairs. Give several in at=."
            )
        if len(index) * count / 2 * self._raw.shape[1] > _MOST_NUMBERS:
            raise TooLargeError(f"{count:,} means have too many pairs. Choose some with at=.")
        starts = np.arange(0, len(index), count)[:, None]
        first, second = ((starts + each).ravel() for each in np.triu_indices(count, 1))
        found, labels = self._means.differences(first, second), index.to_frame(index=False)
        names = [" ".join(map(str, each)) for each in labels[self._factors].itertuples(False)]
        pairs = [f"{names[a]} - {names[b]}" for a, b in zip(first, second, strict=True)]
        outer = [labels[name].take(first) for name in self._by]
        table = pd.DataFrame(
            {"estimate": found.values, "se": found.errors, "df": found.degrees},
            pd.MultiIndex.from_arrays([*outer, pairs], names=[*self._by, "pair"])
            if outer
            else pd.Index(pairs, name="pair"),
        )
        raw = self._raw[first] - self._raw[second]
        if self._which == "mean" and not self._record.family.is_linear:  # Then both must be known.
            raw = np.where(
                self.table["se"].isna().to_numpy()[first, None], self._raw[first], self._raw[second]
            )
        self._blank(table, raw, "differences")
        table["statistic"] = table["estimate"] / table["se"]
        statistics, degrees = (
            table[name].to_numpy().reshape(len(starts), -1) for name in ("statistic", "df")
        )
        families = list(zip(statistics, degrees, strict=True))
        table["pvalue"] = np.hstack(
            [adjusted(two_sided(*each), method, *each) for each in families]
        )
        reach = (
            np.hstack([critical_values(self._alpha, method, each) for each in degrees])
            * table["se"]
        )
        return table.assign(ci_lower=table["estimate"] - reach, ci_upper=table["estimate"] + reach)

    @property
    def _measure(self) -> str:
        """What the means are of, in words."""
        is_link = self._which == "linear" and not self._record.family.is_linear
        return self._record.response_name + f", on the {self._record.link} scale" * is_link

    def plot(self, ax: Any = None) -> Any:
        """Draw the means with their intervals, with a colour for each value of ``by``, and return
        the figure.

        Examples
        --------
        >>> import crossmix as cm
        >>> cake = cm.datasets.load("cake")
        >>> cakes = cm.gls("angle ~ recipe + temp + (1|recipe:replicate)", cake).fit()
        >>> means = cakes.marginal_means("recipe")
        >>> figure = means.plot()
        """
        return plots.marginal_means(
            self.table,
            self._per_group,
            len(self._by),
            self._measure,
            self._alpha,
            self._grid.is_number(self._factors),
            ax,
        )

    def summary(self) -> Report:
        """Return a report of the means, which says what they are averaged over.

        Examples
        --------
        >>> import crossmix as cm
        >>> cake = cm.datasets.load("cake")
        >>> cakes = cm.gls("angle ~ recipe + temp + (1|recipe:replicate)", cake).fit()
        >>> means = cakes.marginal_means("recipe")
        >>> means.summary().title
        'Marginal Means'
        """
        labels = self.table.index.to_frame(index=False)
        rows = [
            [
                ", ".join(map(str, label)),
                *map(number, line[:2]),
                number(line[2], 1),
                *map(number, line[3:]),
            ]
            for label, line in zip(labels.itertuples(False), self.table.to_numpy(), strict=True)
        ]
        ends = f"[{self._alpha / 2:g}", f"{1 - self._alpha / 2:g}]"
        table = Table([", ".join(labels.columns), "mean", "std err", "df", *ends], rows)
        others = {name: own for name, own in self._grid.values.items() if name not in labels}
        notes = []
        if averaged := [name for name, own in others.items() if len(own) > 1]:
            notes.append(f"Averaged with equal weights over {listing(averaged)}.")
        held = [f"{name} = {_shown(own[0])}" for name, own in others.items() if len(own) == 1]
        if held := held + [f"the mean of {code}" for _, code in self._grid.constants]:
            notes.append(f"At {listing(held)}.")
        if len(self.table) == 1:
            notes.append(
                f"{self._factors[0]} is at one value. For more, use at=, or C() in the formula."
            )
        if self._which == "mean" and not self._record.family.is_linear:
            notes.append("Averaged on the link scale, with the random effects at zero.")
        return Report("Marginal Means", [table], notes, f"Of {self._measure}")

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
