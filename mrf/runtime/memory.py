"""Refuse work that would not fit in memory, before allocating it."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mrf.errors import TooLargeError

_ASSUMED_BYTES = 16 * 2**30  # a usual laptop
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_USABLE_SHARE = 0.8  # leaves room for the system, and for rough estimates


def _windows_bytes() -> int:
    status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its length, then the physical memory
    windows: Any = ctypes
    is_known = windows.windll.kernel32.GlobalMemoryStatusEx(status)
    return int(status[1]) if is_known else _ASSUMED_BYTES


@cache
def _machine_bytes() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _windows_bytes() if hasattr(ctypes, "windll") else _ASSUMED_BYTES
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(limit).read_text()))
    return total


def _address_space_left() -> float:
    """Under `ulimit -v`, as clusters set it. Libraries and threads take much of that space."""
    if sys.platform == "win32":
        return math.inf
    import resource

    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) == resource.RLIM_INFINITY:
        return math.inf
    with suppress(OSError):
        limit -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    return max(limit, 0)


def usable_bytes() -> int:
    """The memory that one job may take: most of the machine's, container's or process's."""
    return int(_USABLE_SHARE * min(_machine_bytes(), _address_space_left()))


def require_memory(needed_bytes: float, what: str, advice: str) -> None:
    """Raise `TooLargeError` unless `what` fits; `advice` says what to do then."""
    if needed_bytes > usable_bytes():
        raise TooLargeError(
            f"{what} would take about {needed_bytes / 1e9:,.1f} GB, "
            f"and {usable_bytes() / 1e9:.1f} GB can be used here; {advice}"
        )
