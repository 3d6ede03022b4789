"""Ending a process, and saying how one ended."""

import os
import signal
from contextlib import suppress

DEFAULT_TIMEOUT = 60.0  # seconds for one answer: enough for a just-in-time compiler


def kill_group(leader: int) -> None:
    """Kill whatever is left of the session that a child of ours leads, as it may have children."""
    with suppress(AttributeError, OSError):  # Windows has no groups, and this one may be empty
        os.killpg(leader, signal.SIGKILL)


def ending(status: int | None) -> str:
    """How a process ended, from the status that `subprocess` and `multiprocessing` give."""
    if status is None or status >= 0:
        return f"it exited with status {status}"
    with suppress(ValueError):
        return f"it was killed by {signal.Signals(-status).name}"
    return f"it was killed by signal {-status}"
