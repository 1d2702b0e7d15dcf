"""The errors and warnings that crossmix raises."""

import os
import sys
import warnings
from types import FrameType

from statsmodels.tools import sm_exceptions


class FormulaError(ValueError):
    """The formula cannot be read, or does not describe a model."""


class DataError(ValueError):
    """The data do not suit the model."""


class TooLargeError(ValueError):
    """The request is past a limit, or would not fit in memory."""


class SavedFitError(ValueError):
    """The file is not a saved fit that this version can open."""


class NotAvailableError(ValueError):
    """This fit cannot give what was asked of it."""


class CrossmixWarning(UserWarning):
    """The base of every warning that crossmix gives."""


class AliasedWarning(CrossmixWarning):
    """Part of the model cannot be told from the rest."""


class DataWarning(CrossmixWarning):
    """The data can be used, but probably do not mean what they seem to."""


class InferenceWarning(CrossmixWarning):
    """A standard error or a test is missing, or less reliable than usual."""


class ConvergenceWarning(CrossmixWarning, sm_exceptions.ConvergenceWarning):
    """The iteration stopped before it reached the answer."""


class SeparationWarning(ConvergenceWarning):
    """Some predictors fit part of the response perfectly, so no finite estimate exists."""


def first_outside_frame() -> tuple[FrameType | None, int]:
    """The innermost call from outside the package, and how far up it is."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the caller's own line."""
    warnings.warn(message, category, stacklevel=first_outside_frame()[1])
