"""Refusing work that cannot fit in memory, before it allocates."""

import os
from functools import cache
from pathlib import Path

from crossmix.exceptions import TooLargeError

_ASSUMED_BYTES = 16 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_budget() -> float:
    """The bytes that one request may take: half of the machine's, or the container's."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_BYTES
    for path in _CONTAINER_LIMITS:
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total / 2


def require_memory(needed: float, what: str, way_out: str) -> None:
    if needed > memory_budget():
        raise TooLargeError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and the limit here is "
            f"{memory_budget() / 1e9:,.1f} GB. {way_out}"
        )
