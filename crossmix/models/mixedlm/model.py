"""The model that statsmodels' scripts make: ``mixedlm`` and ``MixedLM``."""

from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crossmix.design.arrays import as_model
from crossmix.estimators.methods import LINEAR
from crossmix.exceptions import DataError, FormulaError, NotAvailableError
from crossmix.families.table import GAUSSIAN
from crossmix.formula.scanner import scan
from crossmix.formula.scope import caller_namespace
from crossmix.models.linear import CrossedGLS
from crossmix.models.mixedlm.matrices import translate_matrices
from crossmix.models.mixedlm.terms import UNNAMED_GROUPS, group_column, translate, with_zeros
from crossmix.models.recipe import Recipe
from crossmix.models.revising import with_formula
from crossmix.results.habits.grouped import GroupedTerms
from crossmix.results.habits.mixedlm import MixedLMResults
from crossmix.results.habits.other_names import OF_MODELS, no_attribute
from crossmix.sources.interface import FrameSource

# statsmodels' optimizers, and the arguments that only steer them. All lead to the same maximum.
_OPTIMIZERS = ("bfgs", "lbfgs", "cg", "nm", "powell", "newton", "ncg", "basinhopping", "minimize")
_STEERING = ("niter_sa", "full_output", "disp", "retall", "gtol", "pgtol", "ftol", "xtol", "maxfun")


def _missing(missing: str) -> str:
    """Return our word for statsmodels' ``missing``. Its default, "none", fails on any gap."""
    return "drop" if missing == "none" else missing


def _method(method: Any, reml: bool | None) -> str:
    """Return our method for these arguments, the first of which may name optimizers instead."""
    names = [method] if isinstance(method, str) else [] if method is None else list(method)
    names = [str(name).lower() for name in names if str(name).lower() not in (*_OPTIMIZERS, "auto")]
    wanted = {*names, *([] if reml is None else ["reml" if reml else "ml"])}
    if len(wanted) > 1 or wanted - set(LINEAR):
        raise ValueError(
            f"Cannot fit by method={method!r} with reml={reml!r}. Pass reml=True or False, or a "
            f"method among {tuple(LINEAR)}."
        )
    return wanted.pop() if wanted else "reml"


class MixedLM(CrossedGLS):
    """statsmodels' ``MixedLM``, from arrays. For formulas, see ``mixedlm``.

    Parameters
    ----------
    endog, exog : array or pandas object
    groups : array
        One label for each row.
    exog_re : array or DataFrame, optional
        The columns with correlated random coefficients. The default is an intercept, unless there
        is an ``exog_vc``.
    exog_vc : statsmodels' VCSpec or dict, optional
        For each variance component, a matrix for each group.
    use_sqrt : bool
        It is accepted, and changes nothing.
    missing : {"drop", "raise", "none"}
        ``"none"`` drops incomplete rows too.

    Examples
    --------
    >>> import crossmix as cm
    >>> data = cm.datasets.load("sleepstudy").assign(const=1)
    >>> exog = data[["const", "Days"]]
    >>> fit = cm.MixedLM(data["Reaction"], exog, data["Subject"], exog_re=exog).fit()
    >>> round(fit.llf, 2)
    -871.81
    """

    _terms: GroupedTerms
    _fixed: Any  # The formula without its random terms: as text, or parsed if it is for arrays.

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        exog_vc: Any = None,
        use_sqrt: bool = True,
        missing: str = "drop",
    ) -> None:
        if np.ndim(groups) != 1 and np.shape(groups)[1:] != (1,):
            raise DataError("groups must be one label for each row. For several, use CrossedGLS.")
        labels = {UNNAMED_GROUPS: np.ravel(np.asarray(groups))}
        self._fixed, frame = as_model(endog, exog, labels, None)
        self._with_matrices(
            translate_matrices(frame, UNNAMED_GROUPS, exog_re, exog_vc), frame, missing
        )

    def _with_matrices(self, terms: GroupedTerms, frame: pd.DataFrame, missing: str) -> None:
        """Set this model up from the frame that its arrays became."""
        text = self._fixed.text.rpartition(" + (1|")[0]
        formula = replace(self._fixed, text=f"{text} + {terms.plain_text}", random=terms.random)
        self._terms, self._is_from_arrays, self._recipe = terms, True, None
        self._take(formula, FrameSource(frame), {}, GAUSSIAN, None, _missing(missing))

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        re_formula: str | None = None,
        vc_formula: dict[str, str] | None = None,
        subset: Any = None,
        use_sparse: bool = False,
        missing: str = "drop",
        *,
        groups: Any,
        eval_env: Any = 0,
    ) -> "MixedLM":
        """Make a model from formulas, as ``mixedlm`` does, with statsmodels' order of arguments.

        Examples
        --------
        >>> import crossmix as cm
        >>> data = cm.datasets.load("sleepstudy")
        >>> cm.MixedLM.from_formula("Reaction ~ Days", data, groups="Subject").formula
        'Reaction ~ Days + (1|Subject)'
        """
        if "|" in scan(formula).skeleton:
            raise FormulaError(
                "mixedlm takes its random effects from groups, re_formula and vc_formula. For a "
                "formula with bars, use crossmix.gls."
            )
        model, caller = cls.__new__(cls), caller_namespace(eval_env)
        recipe = Recipe(data, GAUSSIAN, subset=subset, missing=_missing(missing)).opened(caller)
        column, added = group_column(recipe.data, groups)
        recipe = replace(recipe, added=added)
        shown = groups if isinstance(groups, str) else UNNAMED_GROUPS
        model._fixed = formula
        model._terms = translate(recipe.source, caller, column, shown, re_formula, vc_formula)
        model._from_formula(f"{formula} + {model._terms.text}", recipe, caller)
        return model

    if not TYPE_CHECKING:  # The type checker would then let any misspelt name pass.

        def __getattr__(self, name: str) -> Any:
            if name not in OF_MODELS:
                return object.__getattribute__(self, name)
            raise no_attribute(self, name, OF_MODELS)

    def _results(self, *arguments: Any) -> Any:
        return MixedLMResults(*arguments)

    def _with_zeros(self, free: Any, start_params: Any) -> "MixedLM":
        """Return this model with the covariances at zero that the mask ``free`` holds."""
        group = self._data.design.groups.get(self._terms.group)
        terms = with_zeros(self._terms, group, free, start_params)
        if self._recipe is None:
            model, (frame,) = copy(self), self._data.source.frames()
            model._with_matrices(terms, frame, "drop")
            return model
        if (
            scan(self.formula).source.split()
            != scan(f"{self._fixed} + {self._terms.text}").source.split()
        ):
            raise NotAvailableError("free= is not offered after update(). Write (x||g) instead.")
        recipe = self._recipe.within(self._data.source)
        model = with_formula(self, f"{self._fixed} + {terms.text}", recipe, {})
        model._terms, model._recipe = terms, self._recipe
        return model

    def fit(  # type: ignore[override]
        self,
        method: Any = None,
        *,
        reml: bool | None = None,
        free: Any = None,
        start_params: Any = None,
        **options: Any,
    ) -> MixedLMResults:
        """Estimate the coefficients and the variances.

        Parameters
        ----------
        method : str or list of str, optional
            A method of ``CrossedGLS.fit``. The names of statsmodels' optimizers are accepted and
            change nothing, as are their settings and ``start_params``.
        reml : bool
            REML, which is the default, or ML.
        free : statsmodels' MixedLMParams, optional
            Zeros off the diagonal of its ``cov_re`` make those random effects independent.
        **options
            The other arguments of ``CrossedGLS.fit``.

        Examples
        --------
        >>> import crossmix as cm
        >>> data = cm.datasets.load("sleepstudy")
        >>> round(cm.mixedlm("Reaction ~ Days", data, "Subject").fit(reml=False).llf, 2)
        -897.04
        """
        for name, default in {"fe_pen": None, "cov_pen": None, "do_cg": True}.items():
            if options.pop(name, default) is not default:
                raise NotAvailableError(
                    f"{name}= is not offered. Leave it out. To fit at given variances, pass vcomp= "
                    "and scale=."
                )
        options = {name: value for name, value in options.items() if name not in _STEERING}
        model = self if free is None else self._with_zeros(free, start_params)
        results: Any = CrossedGLS.fit(model, _method(method, reml), **options)
        return results


def mixedlm(
    formula: str,
    data: Any,
    groups: Any,
    re_formula: str | None = None,
    vc_formula: dict[str, str] | None = None,
    *,
    subset: Any = None,
    use_sparse: bool = False,
    missing: str = "drop",
    eval_env: Any = 0,
) -> MixedLM:
    """Make the model that ``statsmodels.formula.api.mixedlm`` makes from the same arguments.

    Parameters
    ----------
    formula : str
        The response and the fixed terms.
    groups : str or array
        A column's name, or one label for each row.
    re_formula : str, optional
        The columns with correlated random coefficients, such as ``"~x"``. The default is an
        intercept, unless there is a ``vc_formula``.
    vc_formula : dict, optional
        For each variance component, the columns that share its variance within each group, such
        as ``"0 + C(f)"``.
    use_sparse : bool
        It is accepted, and changes nothing.
    data, subset, missing, eval_env
        As in ``gls``.

    Examples
    --------
    >>> import crossmix as cm
    >>> data = cm.datasets.load("sleepstudy")
    >>> model = cm.mixedlm("Reaction ~ Days", data, groups=data["Subject"], re_formula="~Days")
    >>> model.formula
    'Reaction ~ Days + (Days|Subject)'
    >>> model.fit(reml=False).fe_params.round(2).to_dict()
    {'Intercept': 251.41, 'Days': 10.47}
    """
    return MixedLM.from_formula(
        formula,
        data,
        re_formula,
        vc_formula,
        subset,
        missing=missing,
        groups=groups,
        eval_env=eval_env,
    )
