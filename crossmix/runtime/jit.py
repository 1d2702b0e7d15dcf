"""Decorators that compile the loops over rows, the *kernels*, with numba.

Starting numba takes as long as a hundred small fits, which need no kernel. So the decorators only
take note of a function, and numba is imported when the first kernel is called.
"""

import threading
from collections.abc import Callable
from functools import update_wrapper
from typing import Any

import numpy as np

from crossmix.runtime.threads import hold_during_forks

u = np.uintp  # Indexing with an unsigned number skips the test for a negative index.

_waiting: list["Deferred"] = []  # Those that numba has not yet been told of.
_lock = threading.RLock()
hold_during_forks(_lock)


class Deferred:
    """Stands for one of numba's objects, both in Python and in a kernel's code.

    ``make`` is given the module ``compiler.compiling``, and returns the object.
    """

    def __init__(self, make: Callable[[Any], Any]) -> None:
        self._make, self._made = make, None
        with _lock:
            _waiting.append(self)

    @property
    def compiled(self) -> Any:
        """numba's object. All that wait are made with it, since a kernel may call any of them."""
        if self._made is None or _waiting:
            with _lock:
                from crossmix.runtime.compiler import compiling

                while _waiting:
                    _waiting[0]._made = _waiting[0]._make(compiling)
                    del _waiting[0]
        return self._made

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """numba asks this of any unknown object that it finds in a kernel's code."""
        from crossmix.runtime.compiler import compiling

        return compiling.type_of(self.compiled)

    # numba reads these two to decide whether to paste a function into its caller.

    @property
    def targetoptions(self) -> Any:
        return self.compiled.targetoptions

    @property
    def py_func(self) -> Any:
        return self.compiled.py_func

    def __reduce__(self) -> str:
        return str(vars(self)["__qualname__"])  # Pickled by name, as a function is.


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on first use, and keep the result on disk if some folder is writable."""
    return update_wrapper(Deferred(lambda compiling: compiling.kernel(function)), function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True}
    return update_wrapper(Deferred(lambda compiling: compiling.helper(function, options)), function)


def template(function: Callable[..., Any]) -> Any:
    """Paste a helper into its callers before they are compiled.

    It may then take a compiled function as an argument, which would otherwise keep the caller out
    of the disk cache.
    """
    options = {"inline": "always"}
    return update_wrapper(Deferred(lambda compiling: compiling.helper(function, options)), function)
