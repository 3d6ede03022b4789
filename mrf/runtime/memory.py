"""Refuse work that would not fit in memory, before allocating it."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from mrf.errors import TooLargeError

_ASSUMED_BYTES = 16 * 2**30  # a usual laptop
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_USABLE_SHARE = 0.8  # leaves room for the system, and for rough estimates


@cache
def usable_bytes() -> int:
    """The memory that one job may take: most of the machine's, or of its container's."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_BYTES
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(limit).read_text()))
    return int(_USABLE_SHARE * total)


def require_memory(needed_bytes: float, what: str, advice: str) -> None:
    """Raise `TooLargeError` unless `what` fits; `advice` says what to do then."""
    if needed_bytes > usable_bytes():
        raise TooLargeError(
            f"{what} would take about {needed_bytes / 1e9:,.1f} GB, "
            f"and {usable_bytes() / 1e9:.1f} GB can be used here; {advice}"
        )
