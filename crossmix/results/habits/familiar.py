"""The part of the results that exists because statsmodels' or lme4's results have it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crossmix.exceptions import NotAvailableError
from crossmix.results.coefficients import CoefficientResults
from crossmix.results.habits import terms
from crossmix.results.habits.other_names import no_attribute
from crossmix.results.questions.methods import FollowUpResults

_CONSTANTS = ("Intercept", "const")  # What formulas and arrays call the column of ones.


class FamiliarResults(CoefficientResults, FollowUpResults):
    """statsmodels' and lme4's habits, which ``CrossedResults`` inherits."""

    @property
    def fe_params(self) -> pd.Series:
        """The same as ``params``, under the name that statsmodels' ``MixedLM`` gives them.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.fe_params.round(2).to_dict()
        {'Intercept': 251.41, 'Days': 10.47}
        """
        return self.params

    @property
    def bse_fe(self) -> pd.Series:
        """The same as ``bse``.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.bse_fe.round(2).to_dict()
        {'Intercept': 6.82, 'Days': 1.55}
        """
        return self.bse

    @property
    def k_fe(self) -> int:
        """The number of coefficients.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.k_fe
        2
        """
        return len(self._record.names)

    @property
    def _slopes(self) -> np.ndarray:
        """The lines that pick every coefficient but the intercept."""
        return np.eye(self.k_fe)[~np.isin(self._record.names, _CONSTANTS)]

    @property
    def df_model(self) -> int:
        """The number of coefficients besides the intercept.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.df_model
        1
        """
        return len(self._slopes)

    @property
    def fvalue(self) -> float:
        """The F statistic of the test that all coefficients but the intercept are zero.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> round(fit.fvalue, 2)
        45.85
        """
        return float(self.f_test(self._slopes).statistic) if self.df_model else np.nan

    @property
    def f_pvalue(self) -> float:
        """The p-value of ``fvalue``.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.f_pvalue < 1e-10
        True
        """
        return float(self.f_test(self._slopes).pvalue) if self.df_model else np.nan

    @property
    def reml(self) -> bool:
        """Whether the fit is by REML.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.reml
        True
        """
        return self._record.method == "reml"

    @property
    def n_groups(self) -> pd.Series:
        """The number of levels of each grouping factor, as lme4's ``ngrps`` gives it.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.n_groups.to_dict()
        {'Subject': 18}
        """
        return pd.Series({name: len(g.levels) for name, g in self._record.design.groups.items()})

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test that each term's coefficients are all zero, as statsmodels does: by chi-square, or
        by F if the fit has ``ddf``. Under an interaction the test of a main effect depends on the
        contrasts, which that of ``f_table`` does not.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one coefficient.
        extra_constraints : list of (name, hypotheses), optional
            Further joint tests.
        combine_terms : list of str, optional
            For each, also test together all the terms that have it in their names.
        scalar : bool
            It is accepted, and changes nothing.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults

        Examples
        --------
        >>> import crossmix as cm
        >>> cake = cm.datasets.load("cake")
        >>> cakes = cm.gls("angle ~ recipe + temp + (1|recipe:replicate)", cake).fit()
        >>> cakes.wald_test_terms().table["statistic"].round(1).to_dict()
        {'Intercept': 0.2, 'recipe': 0.5, 'temp': 95.0}
        """
        return terms.wald_test_terms(self._record, skip_single, extra_constraints, combine_terms)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[Any] | None = None,
    ) -> Any:
        """Compare each pair of a fixed factor's levels, as statsmodels does: the later minus the
        earlier, through that term's coefficients alone. Under an interaction, prefer
        ``marginal_means``.

        Parameters
        ----------
        term_name : str
            The factor, as the formula has it.
        method : str or list of str
            The adjustments, as statsmodels' ``multipletests`` names them. The default is Holm and
            Sidak's.
        alpha : float
        factor_labels : list, optional
            Other names for the levels.

        Examples
        --------
        >>> import crossmix as cm
        >>> cake = cm.datasets.load("cake")
        >>> cakes = cm.gls("angle ~ recipe + temp + (1|recipe:replicate)", cake).fit()
        >>> cakes.t_test_pairwise("recipe").result_frame[["coef", "pvalue-hs"]].round(2)
             coef  pvalue-hs
        B-A -1.48       0.90
        C-A -1.52       0.90
        C-B -0.04       0.99
        """
        return terms.t_test_pairwise(self._record, term_name, method, alpha, factor_labels)

    def update(
        self, formula: str | None = None, data: Any = None, *, eval_env: Any = 0, **changes: Any
    ) -> Any:
        """Fit this model again with some changes, as R's ``update`` does, and return the new fit.

        Parameters
        ----------
        formula : str, optional
            Three dots or one stand for what was there, as in ``"... + z"``, ``"... - (1|g)"`` or
            ``"log(.) ~ ."``.
        data : optional
            Other data. The default is the data that the model was given, as they are now. A
            pickled fit or a refit has only the columns that it uses.
        eval_env : int or dict
            As in ``gls``.
        **changes
            New values for arguments of ``fit``, or for ``subset``, ``weights``, ``offset``,
            ``exposure``, ``missing``, ``inflation`` or ``dispersion``. The others are kept.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> larger = fit.update("... + I(Days**2)", method="ml")
        >>> larger.formula, larger.method
        ('Reaction ~ Days + I(Days**2) + (Days|Subject)', 'ml')
        """
        self._repeater("update")
        return self.model._update(self, formula, data, eval_env, changes)

    def drop1(self) -> pd.DataFrame:
        """Test each fixed term that no other contains, by the likelihood ratio of a fit without it,
        as R's ``drop1`` does. All fits use the same rows, and a linear model's are by ML.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.drop1()[["aic", "chi2", "df"]].round(1)
                   aic  chi2   df
        <none>  1763.9   NaN  NaN
        Days    1785.5  23.5  1.0
        """
        self._repeater("drop1")
        return self.model._drop1(self)

    def get_robustcov_results(self, cov_type: str = "cluster", groups: Any = None) -> Any:
        """Return this fit with cluster-robust errors. ``groups`` is as in ``cov_kwds``, and the
        default is every random factor.

        Examples
        --------
        >>> import crossmix as cm
        >>> pupils = cm.gls("attain ~ verbal + (1|primary)", cm.datasets.load("scotssec")).fit()
        >>> pupils.get_robustcov_results().cov_type
        'cluster'
        """
        if cov_type != "cluster":
            raise NotAvailableError(
                f"cov_type={cov_type!r} takes the rows as independent. Use cov_type='cluster'."
            )
        keywords = None if groups is None else {"groups": groups}
        return self.update(cov_type=cov_type, cov_kwds=keywords, ddf=None)

    if not TYPE_CHECKING:  # The type checker would then let any misspelt name pass.

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):  # A property failed, and its own error should show.
                return object.__getattribute__(self, name)
            raise no_attribute(self, name)
