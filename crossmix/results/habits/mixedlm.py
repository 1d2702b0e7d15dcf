"""The results of a ``MixedLM``, which can also be read as statsmodels' are."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from crossmix.formula.parser import plain_name
from crossmix.results.base import CrossedGLSResults, Random
from crossmix.results.habits.containers import GroupCovariances, LevelEffects, Variances
from crossmix.results.habits.grouped import GroupedTerms
from crossmix.results.record import RESIDUAL
from crossmix.results.report import Report
from crossmix.runtime.caching import cached_property

_HEADERS = {"coef": "Coef.", "std err": "Std.Err."}  # statsmodels' spellings of ours.
_SCALE_TOL = 1e-2  # A profile finds the best scale to about this share of its standard error.


class _FramedReport(Report):
    """A summary whose ``tables`` are frames of text, as those of statsmodels' ``MixedLM`` are."""

    @property
    def tables(self) -> list[Any]:
        frames = [
            pd.DataFrame(list(map(list, part.rows)), columns=part.headers) for part in self.parts
        ]
        return [frames[0], *(each.set_index("").rename(columns=_HEADERS) for each in frames[1:])]


class MixedLMResults(CrossedGLSResults):
    """A fitted ``MixedLM``. It has all that other linear fits have, and differs from them only in
    the members below, which follow statsmodels. A saved one opens as a ``CrossedGLSResults``.

    Examples
    --------
    >>> import crossmix as cm
    >>> data = cm.datasets.load("sleepstudy")
    >>> fit = cm.mixedlm("Reaction ~ Days", data, "Subject", re_formula="~Days").fit()
    >>> fit.bse_fe.round(2).to_dict()
    {'Intercept': 6.82, 'Days': 1.55}
    """

    @property
    def _terms(self) -> GroupedTerms:
        return self.model._terms

    @property
    def _own_columns(self) -> dict[str, str]:
        """The groups' columns that are in no variance component, with statsmodels' names."""
        terms, group = self._terms, self._record.design.groups.get(self._terms.group)
        return {
            name: plain_name(name).replace("Intercept", terms.shown_name)
            for name in (terms.own_columns(group) if group else [])
        }

    def _label(self, component: str) -> str:
        """Return the label in ``vcomp`` of a variance component."""
        group, (first, *_) = self._terms.place(self._record.design, component)
        return group.labels[group.columns.index(first)]

    @property
    def cov_re(self) -> Any:
        """Each factor's covariance, by its name. It also acts as statsmodels' matrix for the
        groups.

        Examples
        --------
        >>> import crossmix as cm
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> mixed = cm.mixedlm("Reaction ~ Days", sleep, "Subject", re_formula="~Days").fit()
        >>> round(float(mixed.cov_re.iloc[1, 1]), 1), mixed.cov_re["Subject"].shape
        (35.1, (2, 2))
        """
        by_factor, names = super().cov_re, self._own_columns
        whole = by_factor.get(self._terms.group, pd.DataFrame())
        matrix = whole.loc[list(names), list(names)].rename(index=names, columns=names)
        return GroupCovariances(by_factor, matrix)

    @property
    def vcomp(self) -> pd.Series:
        """All the variances, by their labels. ``vcomp[k]`` is statsmodels' k-th variance component.

        Examples
        --------
        >>> import crossmix as cm
        >>> data, casks = cm.datasets.load("pastes"), {"cask": "0 + C(cask)"}
        >>> nested = cm.mixedlm("strength ~ 1", data, "batch", "1", casks).fit()
        >>> nested.vcomp.round(2).to_dict(), round(float(nested.vcomp[0]), 2)
        ({'batch': 1.66, 'batch:cask': 8.43}, 8.43)
        """
        found = Variances(super().vcomp)
        known = [set(group.grouping) for group in self._record.design.groups.values()]
        kept = [k for k, term in self._terms.components.items() if set(term.grouping) in known]
        found.component_labels = list(map(self._label, kept))
        return found

    def _component_effects(self, name: str, by_factor: dict[str, pd.DataFrame]) -> pd.Series:
        """Return a variance component's effects, indexed by the group and statsmodels' name."""
        terms = self._terms
        group, columns = terms.place(self._record.design, name)
        table, keys = by_factor[group.name][columns], []
        factors = list(map(plain_name, group.grouping[len(terms.outer) :]))
        for level, column in product(table.index, columns):
            label, *inner = terms.only_label + (list(level) if len(group.grouping) > 1 else [level])
            parts = [f"C({factor})[{each}]" for factor, each in zip(factors, inner, strict=True)]
            parts = list(map(str, inner)) if self._record.from_arrays else parts
            parts += [plain_name(column)] * (column != "Intercept" or not parts)
            keys.append((label, f"{name}[{':'.join(parts)}]"))
        return pd.Series(table.to_numpy().ravel(), pd.MultiIndex.from_tuples(keys))

    @cached_property
    def random_effects(self) -> Any:  # type: ignore[override]
        """Each group's predicted effects, by its label. A factor's name gives its whole table.

        Examples
        --------
        >>> import crossmix as cm
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> mixed = cm.mixedlm("Reaction ~ Days", sleep, "Subject", re_formula="~Days").fit()
        >>> mixed.random_effects[308].round(2).to_dict(), mixed.random_effects["Subject"].shape
        ({'Subject': 2.26, 'Days': 9.2}, (18, 2))
        """
        by_factor, names = self._effects, self._own_columns
        found: dict[Any, dict[str, float]] = {}
        if names:
            found = by_factor[self._terms.group][list(names)].rename(columns=names).to_dict("index")
        for component in self._terms.components:
            for (label, name), value in self._component_effects(component, by_factor).items():
                found.setdefault(label, {})[name] = value
        return LevelEffects({label: pd.Series(own) for label, own in found.items()}, by_factor)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return the usual report, whose ``tables`` are frames of text as in statsmodels. The
        second has the coefficients, and the third the variances.

        Examples
        --------
        >>> import crossmix as cm
        >>> mixed = cm.mixedlm("Reaction ~ Days", cm.datasets.load("sleepstudy"), "Subject").fit()
        >>> mixed.summary().tables[1].loc["Days", "Coef."]
        '10.4673'
        """
        return _FramedReport(**vars(super().summary(alpha)))

    def predict(self, data: Any = None, *, random: Random = False, **options: Any) -> Any:
        """Predict as other fits do, but as in statsmodels leave the random effects out by default.
        ``exog`` is another name for ``data``.

        Examples
        --------
        >>> import crossmix as cm
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> mixed = cm.mixedlm("Reaction ~ Days", sleep, "Subject", re_formula="~Days").fit()
        >>> mixed.predict({"Days": [0, 9]}).round(1).tolist()
        [251.4, 345.6]
        """
        return super().predict(options.pop("exog", data), random=random, **options)

    def get_prediction(self, data: Any = None, *, random: Random = False, **options: Any) -> Any:
        """Predict with intervals, and like ``predict`` leave the random effects out by default.

        Examples
        --------
        >>> import crossmix as cm
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> mixed = cm.mixedlm("Reaction ~ Days", sleep, "Subject", re_formula="~Days").fit()
        >>> mixed.get_prediction({"Days": [0]}).summary_frame()["mean_se"].round(1).tolist()
        [6.8]
        """
        return super().get_prediction(options.pop("exog", data), random=random, **options)

    def profile_re(
        self,
        re_ix: int | str,
        vtype: str,
        num_low: int = 5,
        dist_low: float = 1.0,
        num_high: int = 5,
        dist_high: float = 1.0,
        **options: Any,
    ) -> np.ndarray:
        """Return values of one variance, and beside each the profile log-likelihood. As in
        statsmodels, what is held at each step is the variance over the scale. For an interval, use
        ``conf_int_vcomp``.

        Parameters
        ----------
        re_ix : int or str
            A position in ``cov_re``, or the name of a variance component.
        vtype : {"re", "vc"}
            Which of those it is.
        num_low, dist_low, num_high, dist_high
            How many values to take below and above the estimate, and how far to go.
        **options
            Arguments of ``fit``.

        Examples
        --------
        >>> import crossmix as cm
        >>> sleep = cm.datasets.load("sleepstudy")
        >>> mixed = cm.mixedlm("Reaction ~ Days", sleep, "Subject", re_formula="~Days").fit()
        >>> mixed.profile_re(1, "re", num_low=1, dist_low=20, num_high=1, dist_high=20).round(1)
        array([[  16.5, -873.6],
               [  35.1, -871.8],
               [  53.2, -872.3]])
        """
        columns, choices = list(self._own_columns), list(self._terms.components)
        if vtype == "vc" and re_ix in choices:
            label = self._label(str(re_ix))
        elif vtype == "re" and re_ix in range(len(columns)):
            group = self._record.design.groups[self._terms.group]
            label = group.labels[group.columns.index(columns[int(re_ix)])]
        else:
            raise ValueError(
                f"Pass vtype='re' with a position below {len(columns)}, or vtype='vc' with one of "
                f"{choices}."
            )
        if (estimate := self.vcomp[label]) < dist_low:
            raise ValueError(f"dist_low must not exceed the variance, which is {estimate:.4g}.")
        below = np.linspace(estimate - dist_low, estimate, num_low + 1)
        values = [*below, *np.linspace(estimate, estimate + dist_high, num_high + 1)[1:]]
        return np.array([self._at_ratio(label, each / self.scale, options) for each in values])

    def _at_ratio(self, label: str, ratio: float, options: dict[str, Any]) -> tuple[float, float]:
        """Return a variance and the log-likelihood, at the best fit in which that variance is this
        multiple of the scale."""
        from scipy import optimize

        held = {name: self.vcomp[name] for name in self._record.held if name != RESIDUAL}
        options = {"ddf": None, "cov_type": "nonrobust", "cov_kwds": None} | options

        def loss(log_scale: float) -> float:
            scale = float(np.exp(log_scale))
            return -self.update(vcomp=held | {label: ratio * scale}, scale=scale, **options).llf

        start = np.log(self.scale)
        if RESIDUAL in self._record.held:
            return ratio * self.scale, -loss(start)
        # In these units the search starts near one, which suits its relative tolerance.
        step = np.sqrt(2 / self.df_resid)
        best = optimize.minimize_scalar(
            lambda place: loss(start + (place - 1) * step), (0.5, 1.5), tol=_SCALE_TOL
        )
        return ratio * np.exp(start + (best.x - 1) * step), -best.fun
