"""A number of seconds to spend, in which compilation does not count."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event


class Budget:
    """A clock that runs down from `seconds`, or never if that is None."""

    def __init__(self, seconds: float | None) -> None:
        self._deadline = time.perf_counter() + (math.inf if seconds is None else seconds)

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return self._deadline - time.perf_counter()

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Give back, on leaving, the time that numba spent compiling."""
        with event.install_timer("numba:compile", self._extend):
            yield

    def _extend(self, seconds: float) -> None:
        self._deadline += seconds
