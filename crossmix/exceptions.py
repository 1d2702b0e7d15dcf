"""The errors and warnings that crossmix raises."""

import os
import sys
import warnings
from types import FrameType

from statsmodels.tools import sm_exceptions


class FormulaError(ValueError):
    """The formula cannot be read, or does not describe a model.

    Examples
    --------
    >>> import crossmix as cm
    >>> sleep = cm.datasets.load("sleepstudy")
    >>> try:
    ...     cm.gls("Reaction ~ Day + (1|Subject)", sleep)
    ... except cm.FormulaError as error:
    ...     print(str(error).split(". ")[0])
    The data have no column 'Day'
    """


class DataError(ValueError):
    """The data do not suit the model.

    Examples
    --------
    >>> import crossmix as cm
    >>> sleep = cm.datasets.load("sleepstudy")
    >>> try:
    ...     cm.gls("Reaction ~ (1|Subject)", sleep, subset="Days > 9")
    ... except cm.DataError as error:
    ...     print(str(error).split(". ")[0])
    subset chooses no row
    """


class TooLargeError(ValueError):
    """The request is past a limit, or would not fit in memory.

    Examples
    --------
    >>> import crossmix as cm
    >>> sleep = cm.datasets.load("sleepstudy")
    >>> try:
    ...     cm.gls("Reaction ~ (C(Reaction)|Subject)", sleep)
    ... except cm.TooLargeError as error:
    ...     print(str(error).split(". ")[0])
    The random terms of 'Subject' have 180 columns, and the limit is 20
    """


class SavedFitError(ValueError):
    """The file is not a saved fit that this version can open.

    Examples
    --------
    >>> import tempfile
    >>> import crossmix as cm
    >>> with tempfile.NamedTemporaryFile() as empty:
    ...     try:
    ...         cm.load(empty.name)
    ...     except cm.SavedFitError:
    ...         print("That is no saved fit.")
    That is no saved fit.
    """


class NotAvailableError(ValueError):
    """This fit cannot give what was asked of it.

    Examples
    --------
    >>> import crossmix as cm
    >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
    >>> try:
    ...     model.fit("moments").llf
    ... except cm.NotAvailableError as error:
    ...     print(str(error).split(". ")[0])
    method='moments' has no likelihood
    """


class CrossmixWarning(UserWarning):
    """The base of every warning that crossmix gives.

    Examples
    --------
    >>> import crossmix as cm
    >>> issubclass(cm.ConvergenceWarning, cm.CrossmixWarning)
    True
    """


class AliasedWarning(CrossmixWarning):
    """Part of the model cannot be told from the rest.

    Examples
    --------
    >>> import warnings
    >>> import crossmix as cm
    >>> sleep = cm.datasets.load("sleepstudy")
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     made = cm.gls("Reaction ~ Days + I(2 * Days) + (1|Subject)", sleep).fit()
    >>> any(issubclass(each.category, cm.AliasedWarning) for each in caught)
    True
    """


class DataWarning(CrossmixWarning):
    """The data can be used, but probably do not mean what they seem to.

    Examples
    --------
    >>> import warnings
    >>> import crossmix as cm
    >>> fit = cm.gls("Reaction ~ Days + (Days|Subject)", cm.datasets.load("sleepstudy")).fit()
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     made = fit.predict({"Days": [0], "Subject": ["308"]})
    >>> any(issubclass(each.category, cm.DataWarning) for each in caught)
    True
    """


class InferenceWarning(CrossmixWarning):
    """A standard error or a test is missing, or less reliable than usual.

    Examples
    --------
    >>> import warnings
    >>> import crossmix as cm
    >>> model = cm.gls("Reaction ~ Days + (1|Subject)", cm.datasets.load("sleepstudy"))
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     made = model.fit(cov_type="cluster")  # Eighteen clusters are too few.
    >>> any(issubclass(each.category, cm.InferenceWarning) for each in caught)
    True
    """


class ConvergenceWarning(CrossmixWarning, sm_exceptions.ConvergenceWarning):
    """The iteration stopped before it reached the answer.

    Examples
    --------
    >>> import warnings
    >>> import crossmix as cm
    >>> wine = cm.datasets.load("wine")
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     made = cm.logit("I(rating > 2) ~ temp + (1|judge)", wine).fit(maxiter=1)
    >>> any(issubclass(each.category, cm.ConvergenceWarning) for each in caught)
    True
    """


class SeparationWarning(ConvergenceWarning):
    """Some predictors fit part of the response perfectly, so no finite estimate exists.

    Examples
    --------
    >>> import warnings
    >>> import crossmix as cm
    >>> wine = cm.datasets.load("wine")
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     made = cm.logit("I(rating > 4) ~ temp + (1|judge)", wine).fit()
    >>> any(issubclass(each.category, cm.SeparationWarning) for each in caught)
    True
    """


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
