"""Keeping compiled kernels on disk. That only saves time, so no trouble with it stops a fit."""

import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from numba.core import caching, serialize, sigutils


class _WithChecksum(caching.CompileResultCacheImpl):
    """Stores compiled code with a checksum, and refuses to load it if that does not match.

    Damaged machine code would crash the process, where Python could not catch it.
    """

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        """Return the checksum and the bytes that are stored for a compiled function."""
        content = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(content), content

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        """Restore a compiled function, or raise a ``ValueError`` if its bytes are damaged."""
        checksum, content = stored
        if zlib.crc32(content) != checksum:
            raise ValueError("The compiled code is damaged.")
        return super().rebuild(context, pickle.loads(content))


class CheckedCache(caching.FunctionCache):
    """A version of numba's disk cache for one kernel that tolerates damaged or unwritable files.

    What cannot be read is compiled again, and what cannot be written stays in this process.
    """

    _impl_class: Any = _WithChecksum

    def __init__(
        self, function: Callable[..., Any], options: dict[str, Any], used: list[ModuleType]
    ) -> None:
        """``used`` has the modules that define the functions which any kernel may call."""
        super().__init__(function)
        # numba watches only the kernel's own file, and would keep the old code of its helpers.
        names = _modules_called_from(function) | {module.__name__ for module in used}
        helpers = {name: _checksum(name) for name in names}
        stamp = self._impl.locator.get_source_stamp(), options, helpers
        self._cache_file = caching.IndexDataCacheFile(
            self.cache_path, self._impl.filename_base, stamp
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the stored code for these argument types, or None if it is missing or damaged."""
        try:
            found = super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            self._forget()
            return None
        # Two processes that compile different signatures at once can choose the same file name.
        wanted = tuple(sigutils.normalize_signature(signature)[0])
        return found if found is not None and found.signature.args == wanted else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store compiled code on disk. If that fails, empty the kernel's index."""
        try:
            super().save_overload(signature, compiled)
        except Exception:
            self._forget()  # The index is written first, and may now point at older code.

    def _forget(self) -> None:
        """Empty the kernel's index of stored code, if the disk allows it."""
        with suppress(OSError):
            self.flush()


def _modules_called_from(function: Callable[..., Any]) -> set[str]:
    """Return the names of the package's other modules whose compiled code a function could call."""
    package, found = function.__module__.partition(".")[0], {function.__module__}
    waiting = list(function.__globals__.values())
    while waiting:
        value = waiting.pop()
        if isinstance(value, ModuleType):
            name = value.__name__
        elif hasattr(type(value), "_numba_type_"):  # A compiled function.
            name = value.__module__
        else:
            continue
        if name.startswith(f"{package}.") and name not in found:
            found.add(name)
            waiting.extend(vars(sys.modules[name]).values())
    return found - {function.__module__}


@cache
def _checksum(module: str) -> int:
    """Return the CRC-32 checksum of a module's source file."""
    return zlib.crc32(Path(sys.modules[module].__file__ or "").read_bytes())
