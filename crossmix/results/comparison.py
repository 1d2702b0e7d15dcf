"""The fit without random effects beside the fit with them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from crossmix.results.display import plots
from crossmix.results.record import FitRecord, NaiveFit
from crossmix.results.report import Report, Table, listing, number
from crossmix.runtime.arrays import Array


class NaiveComparison:
    """A comparison that shows how wrong OLS, or the same family without random effects, would
    have been.

    Attributes
    ----------
    table : DataFrame
        ``naive`` estimate, the s.e. that it states (``naive_se``), its s.e. under the mixed
        model (``true_se``), the ``mixed`` estimate, its ``mixed_se``, and the naive estimate's
        multiway cluster-robust s.e. (``cluster_se``). That is NaN where it comes out negative,
        and for a coefficient that in effect rests on five clusters or fewer.
    naivety : Series
        The naive estimate's true variance over the variance that it states.
    inefficiency : Series
        The naive estimate's true variance over the mixed estimate's.
    max_naivety, max_inefficiency : float
        The same for the worst linear combination of the coefficients.
    worst_combinations : DataFrame
        Those two combinations, each of unit length.

    Examples
    --------
    >>> import crossmix as cm
    >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
    >>> naive = fit.compare_naive()
    >>> naive.table[["naive_se", "true_se", "mixed_se"]].round(2)
               naive_se  true_se  mixed_se
    Intercept      6.61     6.82      6.82
    Days           1.24     1.55      1.55
    """

    def __init__(self, record: FitRecord, naive: NaiveFit) -> None:
        to_user, names = record.to_user, record.names
        self._is_linear, self._formula = record.family.is_linear, record.design.formula

        def errors(covariance: Array) -> Array:
            variances = (to_user @ covariance * to_user).sum(axis=1)
            return np.sqrt(np.where(variances >= 0, variances, np.nan))

        few = np.zeros(len(names), bool) if naive.few_clusters is None else naive.few_clusters
        few = few[len(few) - len(names) :]
        columns = {
            "naive": to_user @ naive.coefficients,
            "naive_se": errors(naive.stated),
            "true_se": errors(naive.true),
            "mixed": to_user @ record.coefficients,
            "mixed_se": errors(naive.mixed),
            "cluster_se": np.where(few, np.nan, errors(naive.clustered)),
        }
        self.table = table = pd.DataFrame(columns, names)
        self._on_few_clusters = list(table.index[few])
        self._clusters_counted = naive.few_clusters is not None
        self.naivety = ((table.true_se / table.naive_se) ** 2).rename("naivety")
        self.inefficiency = ((table.true_se / table.mixed_se) ** 2).rename("inefficiency")
        self.max_naivety, first = _worst(naive.true, naive.stated, record)
        self.max_inefficiency, second = _worst(naive.true, naive.mixed, record)
        self.worst_combinations = pd.DataFrame({"naivety": first, "inefficiency": second}, names)

    @property
    def _models(self) -> tuple[str, str]:
        """The short names of the naive model and of the mixed one."""
        return ("OLS", "GLS") if self._is_linear else ("GLM", "GLMM")

    def summary(self) -> Report:
        """Return a report of the table, with each coefficient's naivety and inefficiency.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> naive = fit.compare_naive()
        >>> naive.summary().title
        'OLS beside GLS'
        """
        plain, mixed = self._models
        headers = [
            "",
            plain,
            "naive se",
            "true se",
            "cluster se",
            mixed,
            f"{mixed} se",
            "naivety",
            "ineff.",
        ]
        table = self.table[["naive", "naive_se", "true_se", "cluster_se", "mixed", "mixed_se"]]
        rows = [
            [
                name,
                *map(number, line),
                f"{self.naivety[name]:.2f}",
                f"{self.inefficiency[name]:.2f}",
            ]
            for name, line in zip(table.index, table.to_numpy(), strict=True)
        ]
        worst = [f"{self.max_naivety:.2f}", f"{self.max_inefficiency:.2f}"]
        rows.append(["Worst combination", *[""] * 6, *worst])
        notes = [
            f"Naivety is the true variance of the {plain} estimate over the variance that {plain} "
            f"states. Inefficiency is that true variance over the {mixed} estimate's.",
            "The true se assumes the mixed model. The cluster se assumes only that rows which "
            "share no level are independent.",
        ]
        if self._on_few_clusters:
            notes.append(
                f"There is no cluster se for {listing(self._on_few_clusters)}: in effect each "
                "rests on five or fewer levels of some factor, too few to estimate it."
            )
        if not self._clusters_counted:
            notes.append(
                "A cluster se is far too small for a coefficient that rests on one level. This "
                "file does not record whether any does: fit the model again to find out."
            )
        if not self._is_linear:
            notes.append(
                "The two models estimate different coefficients: the GLM's are averaged over the "
                "random effects. For a binary or ordinal response they are attenuated towards "
                "zero, which also makes the inefficiency look smaller. Under the log link the "
                "intercept is higher."
            )
        return Report(
            f"{plain} beside {mixed}", [Table(headers, rows)], notes, f"Formula: {self._formula}"
        )

    def plot(self, ax: Any = None) -> Any:
        """Plot inefficiency against naivety for each coefficient, and return the figure.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> naive = fit.compare_naive()
        >>> figure = naive.plot()
        """
        return plots.naivety(self.naivety, self.inefficiency, self._models[0], ax)

    def plot_intervals(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Plot each coefficient's naive and correct intervals, and return the figure.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> naive = fit.compare_naive()
        >>> figure = naive.plot_intervals()
        """
        return plots.intervals(self.table, self._models, alpha, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _worst(top: Array, bottom: Array, record: FitRecord) -> tuple[float, Array]:
    """Return the largest ratio c'(top)c / c'(bottom)c, which is a generalized eigenvalue, and its
    combination of the user's coefficients, scaled to unit length."""
    to_user = record.to_user
    try:
        lines, triangle = np.linalg.qr(to_user.T)  # Without an intercept that is not shown.
        values, vectors = linalg.eigh(lines.T @ top @ lines, lines.T @ bottom @ lines)
        combination = np.linalg.solve(triangle, vectors[:, -1])
    except (np.linalg.LinAlgError, ValueError, IndexError):  # No coefficients, or separation.
        return np.nan, np.full(len(to_user), np.nan)
    largest = combination[np.abs(combination).argmax()]
    return float(values[-1]), combination / np.linalg.norm(combination) * np.sign(largest)
