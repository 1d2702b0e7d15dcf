"""The part of the results that answers the questions which follow a fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crossmix.exceptions import NotAvailableError
from crossmix.inference.ranks import rank_intervals
from crossmix.results.live_details import LiveDetails
from crossmix.results.prediction.predictor import chosen_groups
from crossmix.results.prediction.rowwise import needs_data
from crossmix.results.questions.bootstrap import Bootstrap, bootstrap
from crossmix.results.questions.check import ModelCheck
from crossmix.results.questions.influence import Influence
from crossmix.results.questions.means import MarginalMeans
from crossmix.results.random_terms import RandomTermResults
from crossmix.results.wald import check_alpha
from crossmix.runtime.progress import progress_bar

Names = str | Sequence[str]


class FollowUpResults(RandomTermResults):
    """Checks, comparisons, resampling and influence, which ``CrossedResults`` inherits."""

    model: Any
    _arguments: dict[str, Any]  # Those that ``fit`` was given.
    _refitter: Any  # From ``models.refitting``, or None for a fit that was loaded.

    def _repeater(self, what: str) -> Any:
        """Return what fits this model again, or raise that ``what`` needs the rows."""
        if self._refitter is None:
            raise needs_data(what)
        return self._refitter

    def _refuse_traits_and_series(self, what: str) -> None:
        """Raise that the method ``what`` is not offered, if the fit has traits or a series."""
        self._refuse_series(f"{what}()")
        if self._record.traits:
            raise NotAvailableError(
                f"{what}() is not offered with lowrank(). Use it on the fit without that term."
            )

    def check(self, alpha: float = 0.05, *, seed: int = 0) -> ModelCheck:
        """Test whether this model is naive too, in O(N) and with no refit.

        The tests are for a missing random slope, a missing interaction of two factors, a predictor
        that is correlated with a factor's effects, unequal residual variance, overdispersion and
        excess zeros.

        Parameters
        ----------
        alpha : float
            The most chance of any false alarm in the whole table.
        seed : int
            For the simulations that calibrate the tests.

        Examples
        --------
        >>> import crossmix as cm
        >>> data = cm.datasets.load("sleepstudy")
        >>> cm.gls("Reaction ~ Days + (1|Subject)", data).fit().check().formula
        'Reaction ~ Days + (Days|Subject)'
        """
        self._refuse_traits_and_series("check")
        with progress_bar("auto"):
            return ModelCheck(self._live("check"), alpha, seed)

    def marginal_means(
        self,
        factor: Names,
        *,
        by: Names | None = None,
        at: Mapping[str, Any] | None = None,
        which: str = "mean",
        alpha: float = 0.05,
    ) -> MarginalMeans:
        """Estimate the mean at each level of a factor, as R's emmeans does.

        The other factors are averaged over with equal weights, on the link scale. Numbers are at
        their means, as is an exposure or an offset's column, and random effects are zero.

        Parameters
        ----------
        factor : str or list of str
            A column of the data. Several give each of their combinations.
        by : str or list of str, optional
            Columns within each of whose values the means are found and compared.
        at : dict, optional
            One value or several for any column: those of a number, or some of a factor's levels.
        which : {"mean", "linear"}
            The response scale, or the link scale.
        alpha : float

        Examples
        --------
        >>> import crossmix as cm
        >>> data = cm.datasets.load("cake")
        >>> fit = cm.gls("angle ~ recipe * temp + (1|recipe:replicate)", data).fit()
        >>> fit.marginal_means("recipe").table["mean"].round(2).to_dict()
        {'A': 33.12, 'B': 31.64, 'C': 31.6}
        """
        data = self._details.data if isinstance(self._details, LiveDetails) else None
        return MarginalMeans(self._record, data, factor, by, at, which, alpha)

    def refit(self, y: Any) -> Any:
        """Fit the same model, with the same options, to a new response. The sorted rows are used
        again, and the search starts from this fit.

        Parameters
        ----------
        y : array or Series
            A value for each row used, as ``simulate`` gives them, or for each row of the data.
            It stands for the whole left side, so for ``log(y)`` give logs.
            Binomial counts are the successes, or two columns of successes and failures.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> fit.refit(sleep["Reaction"] / 10).params.round(2).to_dict()
        {'Intercept': 25.14, 'Days': 1.05}
        """
        results = self._repeater("refit")(y, self.model)
        results._arguments = self._arguments
        return results

    def bootstrap(
        self,
        n: int,
        statistic: Callable[[Any], Any] | None = None,
        *,
        seed: int = 0,
        progress: bool | str = "auto",
    ) -> Bootstrap:
        """Draw ``n`` responses from this fit, with new random effects, and fit each again.

        Parameters
        ----------
        n : int
        statistic : function, optional
            Takes a fit, and gives a number, an array or a Series. The default gives ``params``.
        seed : int
            The same seed gives the same draws, for any number of threads.
        progress : bool or "auto"

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.bootstrap(20, lambda each: each.icc).samples.shape
        (20, 1)
        """
        return bootstrap(self, n, statistic, seed, progress)

    def _column(self, group: str | None, term: str | None) -> tuple[str, int]:
        """Return a group's name, and the position of its column ``term``. None chooses the first
        group, or the first column."""
        (name, *_) = chosen_groups(self._record, True if group is None else group)
        columns = self._record.design.groups[name].shown_columns
        if not columns:
            raise ValueError(f"{name!r} has no random effects. Add (1|{name}) to the formula.")
        if term is not None and term not in columns:
            raise ValueError(f"{name!r} has no random {term!r}. Its terms are {columns}.")
        return name, columns.index(term or columns[0])

    def compare_levels(
        self, group: str, term: str | None = None, *, alpha: float = 0.05, seed: int = 0
    ) -> pd.DataFrame:
        """Return a league table of a factor's levels, with the largest effect first.

        Parameters
        ----------
        group : str
        term : str, optional
            The random slope to rank by. The default is the intercept.
        alpha : float
            Each level's interval holds its true rank with the chance 1 - alpha.
        seed : int
            For the draws from the effects' joint posterior.

        Returns
        -------
        DataFrame
            ``effect`` and ``sd``, as in ``random_effects`` and ``random_effects_sd``; the effect's
            ``rank``, where one is the largest; and ``rank_lower`` and ``rank_upper``.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.compare_levels("Subject", "Days")[["effect", "rank"]].head(2).round(1)
                 effect  rank
        Subject
        308         9.2     1
        337         8.6     2
        """
        check_alpha(alpha)
        self._refuse_series("compare_levels()")
        (name, k), details = self._column(group, term), self._live("compare_levels")
        effects, spreads = (
            each[name].iloc[:, k] for each in (self._effects, self.random_effects_sd)
        )
        table = pd.DataFrame({"effect": effects, "sd": spreads})
        table["rank"] = effects.rank(method="min", ascending=False).astype(int)
        ends = np.tile([1, len(table)], (len(table), 1))
        if spreads.any():  # Otherwise the variance is zero, and all are tied.
            with details.fitted() as (_, estimate):
                place, line = self._record.design.position(name), self._to_user(name)[k]
                scaled = effects.to_numpy() / np.sqrt(estimate.scale)
                ends = rank_intervals(details.posterior_solution, place, line, scaled, alpha, seed)
        table["rank_lower"] = np.minimum(ends[:, 0], table["rank"])
        table["rank_upper"] = np.maximum(ends[:, 1], table["rank"])
        return table.sort_values("rank", kind="stable")

    def get_influence(self) -> Influence:
        """Return the leverage and Cook's distance of each row, and the influence of each level.
        They are found with the variances held, and need no refit.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> int(fit.get_influence().cooks_distance.idxmax())
        59
        """
        self._refuse_traits_and_series("get_influence")
        return Influence(self, self._live("get_influence"))
