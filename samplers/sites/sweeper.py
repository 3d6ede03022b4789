"""What every kind of sweep offers to the samplers and to annealing."""

from abc import abstractmethod
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mrf.typing import Floats
from samplers.driver import Walker
from samplers.sites.colouring import Colouring

# The rules of a one-site update. GREEDY moves to the conditional mode.
GIBBS, METROPOLIS, GREEDY = 0, 1, 2


class Sweeper(Walker):
    """A chain of sweeps under the law `exp(-beta E)`, each visiting every free site once."""

    #: The fewest sites that repay handing them to another thread.
    grain: int

    def __init__(
        self, colouring: Colouring, rule: int, key: int, nothing: NDArray[Any], tallied: int
    ) -> None:
        self.colouring = colouring
        self.rule = rule
        self.key = key
        self.beta = 1.0
        self.tunes = False
        self.sweeps = 0
        # Accepted and proposed moves, in rows that no two threads share.
        self.tallies = np.zeros((tallied if rule == METROPOLIS else 0, 2), np.int64)
        self._nothing = nothing

    def set_beta(self, beta: float) -> None:
        """Follow the law `exp(-beta E)` from now on."""
        self.beta = beta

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
        """Take sweeps that tune the steps of real nodes, and that the acceptance does not count."""
        self.tunes = True
        self.advance(steps)
        self.tunes = False
        self.tallies[:] = 0

    def report(self) -> dict[str, Any]:
        """The acceptance since burn-in, if any move was proposed."""
        accepted, proposed = self.tallies.sum(axis=0)
        return {"acceptance": float(accepted / proposed)} if proposed else {}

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

    def sweeper(
        self, rule: int, start: Floats | None, key: int, twin: int | None = None
    ) -> Sweeper:
        """A chain that begins at a flat state, or at its own, which is far from its `twin`'s."""
