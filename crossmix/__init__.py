"""Regression with crossed random effects, in time linear in the rows."""

from crossmix import datasets
from crossmix._version import __version__
from crossmix.exceptions import (
    AliasedWarning,
    ConvergenceWarning,
    CrossmixWarning,
    DataError,
    DataWarning,
    FormulaError,
    InferenceWarning,
    NotAvailableError,
    SavedFitError,
    SeparationWarning,
    TooLargeError,
)
from crossmix.models.formulas import glm, logit, ordinal, poisson, probit
from crossmix.models.generalized import CrossedGLM
from crossmix.models.linear import CrossedGLS, gls
from crossmix.models.mixedlm.model import MixedLM, mixedlm
from crossmix.models.streaming import variance_components
from crossmix.results.base import CrossedGLMResults, CrossedGLSResults, CrossedResults, load
from crossmix.results.comparing.several import anova
from crossmix.results.comparing.side_by_side import summary_col
from crossmix.results.habits.mixedlm import MixedLMResults
from crossmix.results.habits.other_names import OF_PACKAGE as _ADVICE
from crossmix.solvers.backfit.solver import Backfit

__all__ = [
    "AliasedWarning",
    "Backfit",
    "ConvergenceWarning",
    "CrossedGLM",
    "CrossedGLMResults",
    "CrossedGLS",
    "CrossedGLSResults",
    "CrossedResults",
    "CrossmixWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "InferenceWarning",
    "MixedLM",
    "MixedLMResults",
    "NotAvailableError",
    "SavedFitError",
    "SeparationWarning",
    "TooLargeError",
    "__version__",
    "anova",
    "datasets",
    "glm",
    "gls",
    "load",
    "logit",
    "mixedlm",
    "ordinal",
    "poisson",
    "probit",
    "summary_col",
    "variance_components",
]


def __getattr__(name: str) -> object:
    """Import what is slow to load on first use, and say what stands in for other packages'
    names."""
    from importlib import import_module
    from types import SimpleNamespace

    if name == "sklearn":
        return import_module("crossmix.sklearn")
    # A script for statsmodels' MixedLM takes these from the module that it took the model from.
    if name in ("MixedLMParams", "VCSpec"):
        return getattr(import_module("statsmodels.regression.mixed_linear_model"), name)
    if name == "regression":
        return SimpleNamespace(mixed_linear_model=import_module("crossmix"))
    advice = _ADVICE.get(name, "")
    raise AttributeError(f"module 'crossmix' has no attribute {name!r}. {advice}".strip())
