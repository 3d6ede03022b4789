"""Exact answers, when one block holds every free node."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrf.errors import InputError
from mrf.runtime.streams import substream
from mrf.typing import Floats
from samplers.blocks.elimination import MARGINALS, SUM, Workspace, draw, pass_messages
from samplers.blocks.plan import BlockPlan, Cover
from samplers.driver import Walker
from samplers.sites.energies import sum_energies

_LAW = (1.0, math.inf)


class Elimination:
    """A field whose nodes have all been summed out, or for `task=MINIMISE` minimised out.

    `energy` is then minus log Z, or the least energy.
    """

    def __init__(self, plan: BlockPlan, whole: Cover, task: int = SUM) -> None:
        self.plan, self.task = plan, task
        (block,), layout = whole.blocks, plan.layout
        self.arrays = layout, plan.supports, block
        self.space, state = Workspace.of(whole.needs, plan.supports), plan.lowest_state
        pass_messages(*self.arrays, self.space, state, _LAW, task, np.empty(0))
        energies = np.empty(len(layout.cliques))
        sum_energies(layout, state[None], energies, np.empty((1, 2)))
        energies[layout.links["clique"][plan.free.repeat(np.diff(layout.starts))]] = 0
        roots = block.buckets["place"][block.buckets["first"] == block.buckets["stop"]]
        constant = plan.field.constant / plan.field.temperature
        self.energy = float(self.space.messages[roots].sum() + energies.sum() + constant)
        if self.energy == math.inf:
            raise InputError(
                "the field has no allowed state: its forbidden states and given values leave none"
            )

    def marginals(self) -> list[Floats]:
        """Each node's law. This uses up the messages, so take any draws first."""
        sums = np.zeros(self.plan.supports.states.size)
        pass_messages(*self.arrays, self.space, self.plan.lowest_state, _LAW, MARGINALS, sums)
        return self.plan.marginals(sums)


class IndependentDraws(Walker):
    """Exact draws from an `Elimination`, or its state of least energy."""

    def __init__(self, solved: Elimination, key: int) -> None:
        self.solved, self.key, self.steps = solved, key, 0
        self.state, space = solved.plan.lowest_state, solved.space
        self.space = space._replace(own=space.own.copy(), picks=space.picks.copy())

    def advance(self, steps: int) -> None:
        """Move on. Only a draw that is read is made."""
        self.steps += steps

    def read(self) -> NDArray[Any]:
        """The current draw."""
        solved, key = self.solved, substream(self.key, self.steps)
        draw(*solved.arrays, self.space, self.state, _LAW, solved.task, key)
        return self.state
