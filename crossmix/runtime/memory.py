"""Refusing work that cannot fit in memory, before it allocates."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PurePosixPath

from crossmix.exceptions import TooLargeError

_ASSUMED_BYTES = 16 * 2**30  # The machine's memory, where the system does not report it.
# Where Linux lists this process's control groups, and where it keeps their limits.
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_BUDGET_DIVISOR = 2  # The memory is divided by this, so that one request leaves room for others.


class _OutOfMemoryError(TooLargeError, MemoryError):
    """An allocation failed. Code that catches either kind of error catches this one."""


def memory_budget() -> float:
    """Return the bytes that one request may take.

    That is half of the machine's or the container's memory, or of what the process's own limits
    leave, whichever is least.
    """
    return min([_machine_bytes(), *_room_under_process_limits()]) / _BUDGET_DIVISOR


def require_memory(needed: float, what: str, way_out: str) -> None:
    """Raise a ``TooLargeError`` if ``needed`` bytes exceed the budget.

    In its message ``what`` names the work, and ``way_out`` tells the user what to do instead.
    """
    if needed > (budget := memory_budget()):
        raise TooLargeError(
            f"{what} would need about {_in_gigabytes(needed)} of memory, and the limit here is "
            f"{_in_gigabytes(budget)}. {way_out}"
        )


@contextmanager
def explaining_memory_errors() -> Iterator[None]:
    """Turn a ``MemoryError``, which no estimate foresaw, into a ``TooLargeError`` with advice."""
    try:
        yield
    except MemoryError as error:
        if isinstance(error, TooLargeError):
            raise
        cause = str(error) or "an allocation failed"
        raise _OutOfMemoryError(
            f"The process ran out of memory ({cause}). Allow it more, "
            "use fewer threads or fixed columns, or pass the data as the path of Parquet files."
        ) from error


def release_freed_memory() -> None:
    """Ask the C library to give freed memory back to the system, if it is glibc. It keeps what each
    thread has freed for that thread alone, so that their peaks would add up."""
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def _in_gigabytes(size: float) -> str:
    """Format a number of bytes as gigabytes, for a message."""
    return f"{size / 1e9:,.{1 if size >= 1e9 else 3}f} GB"


@cache
def _machine_bytes() -> int:
    """Return the machine's memory, or the lowest limit of a control group if that is less."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_BYTES
    for path in _control_group_limits():
        with suppress(OSError, ValueError):
            total = min(total, int(path.read_text()))
    return total


def _control_group_limits() -> Iterator[Path]:
    """Yield the files in which Linux's control groups may limit this process's memory.

    A container's limit is at the root. Slurm and systemd set theirs on a group further down.
    """
    groups = {PurePosixPath()}
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", "memory"):
                group = PurePosixPath(name.lstrip("/"))
                groups |= {group, *group.parents}
    for group in groups:
        yield _GROUPS / group / "memory.max"
        yield _GROUPS / "memory" / group / "memory.limit_in_bytes"


def _room_under_process_limits() -> Iterator[int]:
    """Yield the bytes that are left under ``ulimit -v`` and ``ulimit -d``, where those are set.

    The answer is not cached, because both the limits and their use can change.
    """
    if sys.platform == "win32":
        return
    import resource

    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit, pages = resource.getrlimit(kind)[0], 0
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[field])
            yield max(limit - pages * resource.getpagesize(), 0)
