"""A progress bar for slow work, shown only where a person is watching."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

DELAY_SECONDS = 2.0  # An automatic bar appears only after this long, so quick fits show none.

_bar: ContextVar[Any] = ContextVar("progress_bar", default=None)
_SILENCE = object()  # Stands in for a bar, so that no other is opened.


# Standard error is None under pythonw, closed in a daemon, and a broken pipe once its reader left.
_NO_STREAM = AttributeError, ValueError, OSError


class _StandardError:
    """A stream that writes to standard error, and does nothing if that is missing or broken."""

    def write(self, text: str) -> None:
        """Write the text, if that is possible."""
        with suppress(*_NO_STREAM):
            sys.stderr.write(text)

    def flush(self) -> None:
        """Flush the stream, if that is possible."""
        with suppress(*_NO_STREAM):
            sys.stderr.flush()

    def isatty(self) -> bool:
        """Return whether standard error exists and is a terminal."""
        with suppress(*_NO_STREAM):
            return sys.stderr.isatty()
        return False


def _someone_is_watching() -> bool:
    """Return whether we run in a notebook, or standard error is a terminal."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or _StandardError().isatty()


@contextmanager
def _opened(progress: bool | str, **settings: Any) -> Iterator[Any]:
    """Yield a new bar, or None if none is wanted or one is open already."""
    if progress not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {progress!r}.")
    automatic = progress == "auto"
    if not progress or _bar.get() is not None or (automatic and not _someone_is_watching()):
        yield None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets tqdm complains, then uses text.
        from tqdm.auto import tqdm
    delay, stream = DELAY_SECONDS if automatic else 0, _StandardError()
    with tqdm(desc="crossmix", delay=delay, leave=not automatic, file=stream, **settings) as bar:
        yield bar


@contextmanager
def progress_bar(progress: bool | str) -> Iterator[None]:
    """Show a bar that counts the shards worked on within the ``with`` block.

    It is shown always (True), never (False), or when the work is slow and a person is watching
    (``"auto"``). If a bar is open already, that one is used.
    """
    with _opened(progress, unit=" shards") as bar:
        token = _bar.set(_bar.get() if bar is None else bar)
        try:
            yield
        finally:
            _bar.reset(token)


@contextmanager
def counting_fits(progress: bool | str, total: int) -> Iterator[Callable[[], Any]]:
    """Show a bar for this many fits, and yield the function that counts one. The fits within the
    ``with`` block show no bars of their own."""
    with _opened(progress, unit=" fits", total=total) as bar:
        token = _bar.set(_SILENCE)
        try:
            yield (lambda: None) if bar is None else bar.update
        finally:
            _bar.reset(token)


def advance(steps: int = 1) -> None:
    """Count finished steps on the current progress bar, if there is one."""
    if (bar := _bar.get()) is not None and bar is not _SILENCE:
        bar.update(steps)


def announce(stage: str) -> None:
    """Show the name of a stage of the work on the current progress bar, if there is one."""
    if (bar := _bar.get()) is not None and bar is not _SILENCE:
        bar.set_postfix_str(stage, refresh=False)
        bar.update(0)
