"""The part of the results that concerns the fixed effects."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from crossmix.results.record import FitRecord
from crossmix.results.wald import Wald, quantile, two_sided
from crossmix.runtime.arrays import Array, symmetric


@lru_cache(maxsize=32)
def _as_index(names: tuple[str, ...]) -> pd.Index:
    """Return the names as an index, which takes pandas longer than all else in a small table."""
    return pd.Index(list(names))


class CoefficientResults:
    """The coefficients, their errors and their tests, which ``CrossedResults`` inherits."""

    _record: FitRecord

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(np.asarray(values, float), _as_index(tuple(self._record.names)).view())

    @property
    def params(self) -> pd.Series:
        """The coefficients, with patsy's names. Aliased columns are left out.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.params.round(2).to_dict()
        {'Intercept': 251.41, 'Days': 10.47}
        """
        return self._series(self._record.to_user @ self._record.coefficients)

    def cov_params(self) -> pd.DataFrame:
        """Return the coefficients' covariance.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.cov_params().round(1)
                   Intercept  Days
        Intercept       46.6  -1.5
        Days            -1.5   2.4
        """
        record, to_user = self._record, self._record.to_user
        return pd.DataFrame(
            symmetric(to_user @ record.covariance @ to_user.T), record.names, record.names
        )

    @property
    def cov_type(self) -> str:
        """The kind of the coefficients' covariance, ``"nonrobust"`` or ``"cluster"``.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.cov_type
        'nonrobust'
        """
        return "cluster" if self._record.clusters else "nonrobust"

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.bse.round(2).to_dict()
        {'Intercept': 6.82, 'Days': 1.55}
        """
        return self._series(Wald(self._record).errors(self._record.to_user))

    @property
    def use_t(self) -> bool:
        """Whether tests use the degrees of freedom of ``ddf``, and not the normal.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> model.fit().use_t, model.fit(ddf="satterthwaite").use_t
        (False, True)
        """
        return self._record.covariance_changes is not None

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom: infinite, unless the fit has ``ddf``.

        Examples
        --------
        >>> import crossmix as cm
        >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
        >>> model.fit(ddf="satterthwaite").df.round(1).to_dict()
        {'Intercept': 22.8, 'Days': 161.0}
        """
        return self._series(Wald(self._record).degrees(self._record.to_user))

    @property
    def df_resid(self) -> int:
        """The number of rows less the number of coefficients.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.df_resid
        178
        """
        return self._record.design.nobs - len(self._record.coefficients)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.tvalues.round(2).to_dict()
        {'Intercept': 36.84, 'Days': 6.77}
        """
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of the test that each coefficient is zero.

        Examples
        --------
        >>> import crossmix as cm
        >>> cake = cm.datasets.load("cake")
        >>> cakes = cm.gls("angle ~ recipe + temp + (1|recipe:replicate)", cake).fit()
        >>> cakes.pvalues["recipe[T.B]":"recipe[T.C]"].round(2).to_dict()
        {'recipe[T.B]': 0.55, 'recipe[T.C]': 0.54}
        """
        return self._series(two_sided(self.tvalues.to_numpy(), self.df.to_numpy()))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients' confidence intervals, with the ends in the columns 0 and 1.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> fit.conf_int().round(1)
                       0      1
        Intercept  238.0  264.8
        Days         7.4   13.5
        """
        params, reach = self.params, quantile(alpha, self.df.to_numpy()) * self.bse
        return pd.DataFrame({0: params - reach, 1: params + reach})

    def t_test(self, r_matrix: Any) -> Any:
        """Test each linear hypothesis on its own.

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            As in statsmodels: ``"x = 1, a = b"``, R for R beta = 0, or (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> round(fit.t_test("Days = 10").pvalue.item(), 2)
        0.76
        """
        return Wald(self._record).t_test(r_matrix)

    def wald_test(self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test hypotheses jointly: by chi-square, or by F if the fit has ``ddf``.

        The statistic is always a scalar. ``scalar`` is accepted because statsmodels asks for it.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> round(float(fit.wald_test("Intercept = 250, Days = 10").statistic), 2)
        0.15
        """
        return Wald(self._record).joint_test(r_matrix, self.use_t if use_f is None else use_f)

    def f_test(self, r_matrix: Any) -> Any:
        """Test hypotheses jointly by F. As in every test here, the denominator's degrees of
        freedom are infinite unless the fit has ``ddf``.

        Examples
        --------
        >>> import crossmix as cm
        >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
        >>> round(float(fit.f_test("Intercept = 250, Days = 10").pvalue), 2)
        0.93
        """
        return self.wald_test(r_matrix, use_f=True)

    def f_table(self, type: int = 2) -> pd.DataFrame:
        """Return an F test of each fixed term. Neither the contrasts nor the terms' order matter.

        Parameters
        ----------
        type : {2, 3}
            Type II tests a term after all those that do not contain it. Type III, which is
            lmerTest's default, tests its average over the levels of the other factors, with
            the other numbers at zero.

        Examples
        --------
        >>> import crossmix as cm
        >>> cake = cm.datasets.load("cake")
        >>> cakes = cm.gls("angle ~ recipe + temp + (1|recipe:replicate)", cake).fit()
        >>> cakes.update(ddf="satterthwaite").f_table().round(2)
                    F  df_num  df_denom  pvalue
        recipe   0.25       2      42.0    0.78
        temp    94.98       1     224.0    0.00
        """
        if (kind := {"II": 2, "III": 3}.get(str(type), type)) not in (2, 3):
            raise ValueError(f"type must be 2 or 3, not {type!r}.")
        return Wald(self._record).by_term(kind)

    def _exponentiated(self, name: str, alpha: float) -> pd.DataFrame:
        """Return exp(params), in the column ``name``, and the ends of its interval."""
        interval = self.conf_int(alpha)
        with np.errstate(over="ignore"):
            return np.exp(
                pd.DataFrame({name: self.params, "lower": interval[0], "upper": interval[1]})
            )
