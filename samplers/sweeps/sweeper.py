"""What every kind of sweep offers to the samplers and to annealing."""

from abc import abstractmethod
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mrf.typing import Floats
from samplers.driver import Walker
from samplers.sweeps.colouring import Colouring

# The rules of a one-site update. GREEDY moves to the conditional mode.
GIBBS, METROPOLIS, GREEDY = 0, 1, 2


class Sweeper(Walker):
    """A chain of sweeps under the law `exp(-beta E)`, each visiting every free site once."""

    #: The fewest sites that repay handing them to another thread.
    grain: int

    def __init__(self, colouring: Colouring, rule: int, key: int, nothing: NDArray[Any]) -> None:
        self.colouring = colouring
        self.rule = rule
        self.key = key
        self.beta = 1.0
        self.tuning = False
        self.sweeps = 0
        self._nothing = nothing

    @abstractmethod
    def _sweep(self, start: int, stop: int, sweeps: int, out: NDArray[Any], thin: int) -> None:
        """Sweep a range of the coloured sites, and fill the rows of `out`, if it has any."""

    @abstractmethod
    def energy(self) -> float:
        """The field's energy at the current state, up to a constant."""

    def _may_use_threads(self) -> bool:
        return self.colouring.is_worth_threads(self.grain)

    def advance(self, steps: int) -> None:
        """Take this many sweeps."""
        if not self._may_use_threads():
            self._sweep(0, self.colouring.sites.size, steps, self._nothing, 1)
            self.sweeps += steps
            return
        for _ in range(steps):
            self.colouring.on_threads(
                lambda a, b: self._sweep(a, b, 1, self._nothing, 1), self.grain
            )
            self.sweeps += 1

    def warm_up(self, steps: int) -> None:
        """Take sweeps in which the steps of real nodes are tuned."""
        self.tuning = True
        self.advance(steps)
        self.tuning = False

    def fill(self, out: NDArray[Any], thin: int) -> None:
        """Record inside the kernel, so that small fields do not pay for a call a draw."""
        if self._may_use_threads():
            super().fill(out, thin)
            return
        rows = out if out.dtype == self._nothing.dtype else np.empty(out.shape, self._nothing.dtype)
        self._sweep(0, self.colouring.sites.size, len(out) * thin, rows, thin)
        self.sweeps += len(out) * thin
        if rows is not out:
            out[:] = rows


class Plan(Protocol):
    """A field laid out for sweeping. It is only read, so chains share it."""

    def sweeper(self, rule: int, start: Floats | None, key: int) -> Sweeper:
        """A chain that begins at a flat state, or at one of the plan's choice."""


def acceptance_report(accepted: float, proposed: float) -> dict[str, Any]:
    """A walker's report of its acceptance, if it proposed anything."""
    return {"acceptance": float(accepted / proposed)} if proposed else {}
