"""Handing functions to numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from crossmix.runtime.compiler import vector_operations, vector_type
from crossmix.runtime.compiler.code_cache import CheckedCache
from crossmix.runtime.threads import hold_during_forks

# Kernels allocate nothing: without reference counting they compile and run faster.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
}
_SETTINGS: Any = numba.config

hold_during_forks(global_compiler_lock)


def kernel(function: Callable[..., Any]) -> Any:
    """Return numba's object for ``jit.kernel``."""
    compiled = _compile_on_first_use(function, _OPTIONS)
    with suppress(RuntimeError, OSError):  # No folder is writable, or the source is not a file.
        # This is in place of the cache that cache=True would give.
        compiled._cache = CheckedCache(function, _OPTIONS, [vector_type, vector_operations])
    return compiled


def helper(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return numba's object for a function that only compiled code calls."""
    return _compile_on_first_use(function, _OPTIONS | options)


def vector_function(name: str) -> Any:
    """Return numba's object for the function of vectors that has this name."""
    return (vector_type.FUNCTIONS | vector_operations.FUNCTIONS)[name]


def polynomial(coefficients: list[float]) -> Any:
    """Return numba's object for a polynomial of vectors."""
    return vector_operations.polynomial(coefficients)


def type_of(compiled: Any) -> Any:
    """Return the type that numba gives to one of the objects above."""
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(compiled)


def _compile_on_first_use(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Wrap a function in ``numba.njit``, so that it compiles even if NUMBA_DISABLE_JIT is set."""
    if not _SETTINGS.DISABLE_JIT:
        return numba.njit(**options)(function)
    with _compiler_switched_on():
        compiled = numba.njit(**options)(function)
    compiled.compile = _compiler_switched_on()(compiled.compile)
    return compiled


@contextmanager
def _compiler_switched_on() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT within the ``with`` block.

    People set it to debug their own code, but our kernels cannot run as plain Python.
    """
    with global_compiler_lock:
        setting, _SETTINGS.DISABLE_JIT = _SETTINGS.DISABLE_JIT, 0
        try:
            yield
        finally:
            _SETTINGS.DISABLE_JIT = setting
