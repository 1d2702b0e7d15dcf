"""The part of the results that concerns the random effects."""

import numpy as np
import pandas as pd
from scipy import special

from crossmix.estimators.methods import WITHOUT_LIKELIHOOD
from crossmix.exceptions import InferenceWarning, NotAvailableError, warn
from crossmix.results.families.parameters import own_table
from crossmix.results.live_details import LiveDetails
from crossmix.results.prediction.rowwise import needs_data
from crossmix.results.prediction.series import at_all_times
from crossmix.results.record import RESIDUAL, FitDetails, FitRecord
from crossmix.results.wald import variance_interval
from crossmix.runtime.arrays import Array, block_diagonal, symmetric

# A profile's first guess at the upper end is at most this many times the variance plus its standard
# error. With few levels the chi-square's end can be far larger.
_GUESS_REACH = 4


class RandomTermResults:
    """The variances and the predicted effects, which ``CrossedResults`` inherits."""

    _record: FitRecord
    _details: FitDetails

    def _live(self, what: str) -> LiveDetails:
        """Return the details of a fit that has its rows, or raise that ``what`` needs them."""
        if not isinstance(self._details, LiveDetails):
            raise needs_data(what)
        return self._details

    def _to_user(self, group: str) -> Array:
        """Return the matrix that takes a group's effects to those of the user's columns."""
        own = self._record.design.groups[group]
        return own.term.to_user[: len(own.labels)]

    def _refuse_series(self, what: str) -> None:
        if (term := self._record.design.long_term) is not None:
            raise NotAvailableError(
                f"{what} is not offered with {term}. Use it on the fit without that term, or round "
                "the times to under twenty."
            )

    def _framed(self, group: str, values: Array, are_spreads: bool) -> pd.DataFrame:
        """Label a group's effects or their standard deviations, and add those of its series."""
        if self._record.design.groups[group].series:
            loadings = self._details.loadings if are_spreads else None
            values = np.hstack([values, at_all_times(self._record, loadings)])
        return self._record.frame(group, values)

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """For each group, the covariance of its random effects.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.cov_re["Subject"].round(1)
                   Intercept  Days
        Intercept      612.1   9.6
        Days             9.6  35.1
        """
        found = {}
        for name, covariance in self._record.by_shown_group(self._record.covariances).items():
            matrix = symmetric(self._to_user(name) @ covariance @ self._to_user(name).T)
            np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0.0))
            group, own = self._record.design.groups[name], self._record.series
            if group.series and own:
                of_series = group.series.covariance(own.variance, own.correlation)
                matrix = block_diagonal([matrix, of_series])
            found[name] = pd.DataFrame(matrix, group.shown_columns, group.shown_columns)
        return found

    @property
    def vcomp(self) -> pd.Series:
        """The variances. An intercept is labelled by its group, and a slope ``"group: x"``.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.vcomp.round(1).to_dict()
        {'Subject': 612.1, 'Subject: Days': 35.1}
        """
        return pd.Series(
            np.concatenate([[], *map(np.diag, self.cov_re.values())]), self._record.labels
        )

    @property
    def scale(self) -> float:
        """The residual variance, or the dispersion. A gamma or Tweedie response has the variance
        scale * mean^power.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> round(fit.scale, 1)
        654.9
        """
        return float(self._record.family.parameters.get("scale", self._record.scale))

    def _errors(self) -> Array:
        """Return the standard errors of the variances and then the scale, and warn with their note
        if they have one."""
        found = self._details.variance_errors
        if found.note:
            warn(found.note, InferenceWarning)
        return found.errors.copy()

    @property
    def vcomp_se(self) -> pd.Series:
        """The variances' standard errors. That of a held variance is NaN.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.vcomp_se.round(1).to_dict()
        {'Subject': 288.8, 'Subject: Days': 14.8}
        """
        return pd.Series(self._errors()[:-1], self._record.labels)

    @property
    def scale_se(self) -> float:
        """The scale's standard error. It is NaN if held, and for Schall's dispersion.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> round(fit.scale_se, 1)
        77.2
        """
        if "scale" in self._record.family.estimated:
            return float(own_table(self._record, "scale")["std_error"].item())
        return float(self._errors()[-1])

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, a covariance matrix lacks full rank, or ``alpha`` is zero.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.singular
        False
        """
        return self._record.lacks_rank or self._record.family.boundary is not None

    def conf_int_vcomp(self, alpha: float = 0.05, method: str = "chi2") -> pd.DataFrame:
        """Return confidence intervals for the variances. They never reach below zero.

        Parameters
        ----------
        alpha : float
        method : {"chi2", "profile"}
            A shifted chi-square matched to the standard error, or the profile of the fit's own
            likelihood. Profiling refits some twenty times a variance, with the direct solver.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.conf_int_vcomp().round()
                           0       1
        Subject        244.0  1662.0
        Subject: Days   16.0    89.0
        Residual       527.0   837.0
        """
        if method not in ("chi2", "profile"):
            raise ValueError(f"method must be 'chi2' or 'profile', not {method!r}.")
        record, design = self._record, self._record.design
        if method == "profile" and record.method in WITHOUT_LIKELIHOOD:
            raise NotAvailableError(
                f"method={record.method!r} has no likelihood to profile. Use method='chi2'."
            )
        if method == "profile":
            self._refuse_series("method='profile'")
        places = [
            (design.position(name), k)
            for name, g in design.groups.items()
            for k in range(len(g.shown_labels))
        ]
        levels = np.array([*(design.layout.terms[k].levels for k, _ in places), 1])
        values = np.append(self.vcomp, record.scale)
        ends = variance_interval(values, self._errors(), levels, alpha)
        for k, place in enumerate([*places, None] if method == "profile" else []):
            if not np.isnan(ends[k]).any():
                guess = (
                    ends[k, 0],
                    values[k],
                    min(ends[k, 1], _GUESS_REACH * (values[k] + self._errors()[k])),
                )
                ends[k] = self._live("A profile").profile(place, guess, special.chdtri(1, alpha))
        table = pd.DataFrame(ends, [*record.labels, RESIDUAL])
        return table if record.family.has_residual_variance else table.iloc[:-1]

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each group, its levels' predicted effects. Under EP and quadrature these are
        posterior means, and under Laplace and Schall they are modes, as in glmer.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.random_effects["Subject"].loc[308].round(1).to_dict()
        {'Intercept': 2.3, 'Days': 9.2}
        """
        return self._effects

    @property
    def _effects(self) -> dict[str, pd.DataFrame]:
        effects = self._record.by_shown_group(self._record.effects)
        return {
            name: self._framed(name, own @ self._to_user(name).T, False)
            for name, own in effects.items()
        }

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """The effects' standard deviations given the data and the coefficients, as in lme4.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.random_effects_sd["Subject"].loc[308].round(1).to_dict()
        {'Intercept': 12.1, 'Days': 2.3}
        """
        found = {}
        for name, own in self._record.by_shown_group(self._details.level_covariances).items():
            variances = np.einsum(
                "ja,iab,jb->ij", self._to_user(name), own, self._to_user(name), optimize=True
            )
            found[name] = self._framed(name, np.sqrt(np.maximum(variances, 0.0)), True)
        return found

    @property
    def _variance_parts(self) -> Array:
        """The variance on the link scale, split into the fixed part's, each term's, and the
        residual's. In a generalized model, an effect for each row is overdispersion, and so belongs
        to the residual."""
        parts, layout = self._details.variance_parts.copy(), self._record.design.layout
        if self._record.design.inflation is not None:
            raise NotAvailableError(
                "The ICC and R-squared are not defined with inflation=, since a structural zero "
                "has no place on the link scale. Compare the variances in vcomp, or fits by aic."
            )
        for k, term in enumerate(layout.terms, 1):
            if not self._record.family.has_residual_variance and term.levels == layout.nobs:
                parts[-1], parts[k] = parts[-1] + parts[k], 0.0
        return parts

    @property
    def icc(self) -> pd.Series:
        """Each group's share of the variance that the fixed effects leave, on the link scale.

        It is zero for a generalized model's effect for each row, which counts as residual.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.icc.round(2).to_dict()
        {'Subject': 0.72}
        """
        parts = self._variance_parts[1:]
        shares, design = list(parts / parts.sum()), self._record.design
        of_traits = zip(design.lowrank, shares[len(design.groups) :], strict=False)
        found = self._record.by_shown_group(shares) | {
            f"{e.name}: traits": own for e, own in of_traits
        }
        return pd.Series(found, name="icc")

    @property
    def rsquared_marginal(self) -> float:
        """The fixed effects' share of the variance (Nakagawa and Schielzeth).

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> round(fit.rsquared_marginal, 2)
        0.28
        """
        parts = self._variance_parts
        return float(parts[0] / parts.sum())

    @property
    def rsquared_conditional(self) -> float:
        """The share of the variance that the fixed and the random effects explain together.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> round(fit.rsquared_conditional, 2)
        0.8
        """
        parts = self._variance_parts
        return float(parts[:-1].sum() / parts.sum())
