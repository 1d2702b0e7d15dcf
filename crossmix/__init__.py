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
from crossmix.models.streaming import variance_components
from crossmix.results.base import CrossedGLMResults, CrossedGLSResults, CrossedResults, load
from crossmix.results.comparing.several import anova, summary_col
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
    "ordinal",
    "poisson",
    "probit",
    "summary_col",
    "variance_components",
]
