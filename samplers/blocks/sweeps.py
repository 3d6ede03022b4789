"""Chains of block moves."""

import math
import operator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrf.errors import InputError
from mrf.runtime.memory import require_memory
from mrf.runtime.streams import substream
from mrf.typing import Floats
from samplers.blocks.buckets import Needs
from samplers.blocks.elimination import MARGINALS, SUM, Workspace, draw, pass_messages
from samplers.blocks.plan import BlockPlan, Cover
from samplers.driver import Walker
from samplers.sites.energies import sum_energies
from samplers.sites.starts import random_labels

# These were set by trial.
_COOLING_SWEEPS = 20
_COOLINGS = 6  # each is twice as slow as the last
_LAST_PENALTY = 30.0
_NO_SUMS = np.empty(0)


class BlockSweeper(Walker):
    """A chain of sweeps, each over a random cover. It begins at `start`, or far from its twin."""

    def __init__(
        self, plan: BlockPlan, start: Floats | None, key: int, twin: int | None = None
    ) -> None:
        self.plan, self.beta, self.sweeps = plan, 1.0, 0
        self._cover_key, self._key, self._moves = substream(key, 0), substream(key, 1), 0
        self._needs = Needs(0, 0, 0, 0, 0)
        self._space = Workspace.of(self._needs, plan.supports)
        self.state = self._search(key, twin) if start is None else start.copy()
        if start is not None and self.energy() == math.inf:
            raise InputError("start is a forbidden state")

    def _search(self, key: int, twin: int | None) -> Floats:
        """Cool a random state, while forbidden states grow dearer, until none is left."""
        starts, counts, states = self.plan.supports
        state = states[starts + random_labels(counts, key, twin)].astype(np.float64)
        if not self.energies(state[None])[0, 1]:
            return np.asarray(state)
        for cooling in range(_COOLINGS):
            for share in np.linspace(0, 1, _COOLING_SWEEPS << cooling):
                # Later tries heed the energies less, lest those outweigh the penalty.
                self.sweep(state, (share / 8**cooling, _LAST_PENALTY**share))
            if not self.energies(state[None])[0, 1]:
                return np.asarray(state)
        raise InputError(
            "found no allowed state. The field may have none; if you know one, pass it as start="
        )

    def sweep(
        self,
        state: Floats,
        law: tuple[float, float],
        task: int = SUM,
        cover: Cover | None = None,
        sums: Floats | None = None,
    ) -> None:
        """Move each block of a cover under a beta and a penalty; add its marginals to `sums`."""
        plan = self.plan
        cover = cover or plan.cover_for(self.sweeps, self._cover_key)
        if any(map(operator.gt, cover.needs, self._needs)):
            self._needs = Needs(*map(max, cover.needs, self._needs))
            size = 8 * (self._needs.messages + self._needs.beliefs)
            require_memory(size, "the tables of a block", "give a smaller table_size")
            self._space = Workspace.of(self._needs, plan.supports)
        for block in cover.blocks:
            arrays = plan.layout, plan.supports, block, self._space, state, law
            pass_messages(*arrays, task, _NO_SUMS)
            draw(*arrays, task, substream(self._key, self._moves))
            if sums is not None:
                pass_messages(*arrays, MARGINALS, sums)
            self._moves += 1
        self.sweeps += 1

    def energies(self, states: Floats) -> Floats:
        """For each row of states, its finite energy and its number of forbidding cliques."""
        layout, totals = self.plan.layout, np.empty((len(states), 2))
        sum_energies(layout, states, np.empty(len(layout.cliques)), totals)
        return totals

    def energy(self) -> float:
        """The field's energy at the current state, up to a constant."""
        total, forbidding = self.energies(self.state[None])[0]
        return math.inf if forbidding else float(total)

    def set_beta(self, beta: float) -> None:
        """Follow the law `exp(-beta E)` from now on."""
        self.beta = float(beta)

    def advance(self, steps: int) -> None:
        """Take this many sweeps."""
        for _ in range(steps):
            self.sweep(self.state, (self.beta, math.inf))

    def read(self) -> NDArray[Any]:
        """The current state."""
        return self.state
