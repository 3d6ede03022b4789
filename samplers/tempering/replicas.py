"""The replicas of one tempered chain. Two-state pair fields sweep all replicas at once, in SIMD."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrf.markov.field import MarkovField
from mrf.runtime.kernels import vector_kernel, vector_subkernel
from mrf.runtime.streams import bits, substream
from mrf.typing import Floats, Ints
from samplers.blocks.plan import BlockPlan
from samplers.blocks.sweeps import BlockSweeper
from samplers.driver import Walker
from samplers.sites.binary_form import BinaryForm, binary_form
from samplers.sites.binary_sweeps import draw_binary, unit
from samplers.sites.energies import TemperedLaws
from samplers.sites.general_sweeps import GeneralPlan, GeneralSweeper
from samplers.sites.sweeper import GIBBS
from samplers.tempering.ladder import BATCHES, Ladder, exchange, ladder_of

# Up to this sum of a site's slopes, single precision moves a probability by under 1e-4.
_MAX_SINGLE_SLOPE = 2000.0
_Singles = NDArray[np.float32]


class Replicas(Walker):
    """A step sweeps every replica and then swaps; `rounds` steps will follow the burn-in."""

    def __init__(self, betas: Floats, rounds: int, key: int) -> None:
        self.ladder, self.rounds = ladder_of(betas), rounds
        self.sweep_key, self.swap_key = substream(key, 0), substream(key, 1)
        self.turn = self.counted = 0

    @abstractmethod
    def _take(self, steps: int, batch: int) -> None:
        """Take steps that all belong to one batch, or to the burn-in if that is -1."""

    def warm_up(self, steps: int) -> None:
        """Take steps that no statistic counts."""
        self._take(steps, -1)
        self.turn += steps
        self.ladder.rejections[:] = self.ladder.trips[:] = 0

    def advance(self, steps: int) -> None:
        """Take this many steps."""
        while steps:
            batch = self.counted * BATCHES // self.rounds
            part = min(steps, -(-(batch + 1) * self.rounds // BATCHES) - self.counted)
            self._take(part, batch)
            self.turn, self.counted, steps = self.turn + part, self.counted + part, steps - part

    def respace(self, betas: Floats, rounds: int) -> None:
        """Keep each rung's state, under these betas, and count afresh."""
        fresh = ladder_of(betas)
        self.ladder = fresh._replace(rungs=self.ladder.rungs, holders=self.ladder.holders)
        self.rounds, self.counted = rounds, 0

    def report(self) -> dict[str, Any]:
        """The ladder, with its statistics."""
        return {"ladder": self.ladder}


class _GeneralReplicas(Replicas):
    def __init__(
        self, plan: GeneralPlan, start: Floats | None, betas: Floats, rounds: int, key: int
    ) -> None:
        super().__init__(betas, rounds, key)
        states = np.tile(plan.first_state(start, key), (betas.size, 1))
        self.sweeper = GeneralSweeper(plan, GIBBS, states, self.sweep_key)

    def _take(self, steps: int, batch: int) -> None:
        ladder, sweeper = self.ladder, self.sweeper
        sweeper.laws = TemperedLaws(ladder.rungs, ladder.betas, ladder.penalties)
        sweeper.tunes = batch < 0
        for turn in range(self.turn, self.turn + steps):
            sweeper.advance(1)
            exchange(ladder, sweeper.energies(), turn, substream(self.swap_key, turn), batch)

    def read(self) -> Floats:
        return np.asarray(self.sweeper.states[self.ladder.holders[-1]])


class _BlockReplicas(Replicas):
    def __init__(
        self, plan: BlockPlan, start: Floats | None, betas: Floats, rounds: int, key: int
    ) -> None:
        super().__init__(betas, rounds, key)
        self.sweeper = BlockSweeper(plan, start, self.sweep_key)
        self.states = np.tile(self.sweeper.state, (betas.size, 1))

    def _take(self, steps: int, batch: int) -> None:
        ladder, sweeper = self.ladder, self.sweeper
        for turn in range(self.turn, self.turn + steps):
            for state, rung in zip(self.states, ladder.rungs, strict=True):
                sweeper.sweep(state, (float(ladder.betas[rung]), float(ladder.penalties[rung])))
            totals = sweeper.energies(self.states)
            exchange(ladder, totals, turn, substream(self.swap_key, turn), batch)

    def read(self) -> Floats:
        return np.asarray(self.states[self.ladder.holders[-1]])


@vector_subkernel
def _sweep_lanes(
    starts: Ints,
    neighbours: Ints,
    couplings: _Singles,
    linear: _Singles,
    betas: _Singles,
    stream: int,
    states: _Singles,
    energies: Floats,
) -> None:
    """Sweep all replicas, a column of `states` each, and sum their new energies."""
    lanes = betas.size
    earlier, later = np.empty(lanes, np.float32), np.empty(lanes, np.float32)
    words = np.empty(linear.size * lanes // 2, np.uint64)
    for word in range(words.size):
        words[word] = bits(stream, word)
    halves = words.view(np.uint32).reshape(linear.size, lanes)
    energies[:] = 0
    for site in range(linear.size):
        for lane in range(lanes):
            earlier[lane], later[lane] = linear[site], 0
        for entry in range(starts[site], starts[site + 1]):
            other, coupling = np.uint64(neighbours[entry]), couplings[entry]
            if neighbours[entry] < site:
                for lane in range(lanes):
                    earlier[lane] += coupling * states[other, lane]
            else:
                for lane in range(lanes):
                    later[lane] += coupling * states[other, lane]
        for lane in range(lanes):
            slope = betas[lane] * (earlier[lane] + later[lane])
            states[site, lane] = draw_binary(slope, unit(halves[site, lane]))
        for lane in range(lanes):
            energies[lane] += states[site, lane] * earlier[lane]


@vector_kernel
def _run_lanes(
    arrays: tuple[Ints, Ints, _Singles, _Singles],
    constant: float,
    states: _Singles,
    ladder: Ladder,
    sweep_key: int,
    swap_key: int,
    first: int,
    steps: int,
    batch: int,
) -> None:
    lanes = ladder.betas.size
    betas, energies, totals = np.empty(lanes, np.float32), np.empty(lanes), np.zeros((lanes, 2))
    for turn in range(first, first + steps):
        for lane in range(lanes):
            betas[lane] = ladder.betas[ladder.rungs[lane]]
        _sweep_lanes(*arrays, betas, substream(sweep_key, turn), states, energies)
        for lane in range(lanes):
            totals[lane, 0] = constant + energies[lane]
        exchange(ladder, totals, turn, substream(swap_key, turn), batch)


class _BinaryReplicas(Replicas):
    def __init__(
        self,
        form: BinaryForm,
        clamped: Floats,
        start: Floats | None,
        betas: Floats,
        rounds: int,
        key: int,
    ) -> None:
        super().__init__(betas, rounds, key)
        self.form, self.state, links = form, np.nan_to_num(clamped), form.couplings
        self.arrays = (
            *(part.astype(np.int64) for part in (links.indptr, links.indices)),
            *(part.astype(np.float32) for part in (links.data, form.linear)),
        )
        self.states = np.empty((form.free.size, betas.size), np.float32)
        guesses = np.random.default_rng(key).integers(2, size=self.states.shape)
        self.states[:] = guesses if start is None else start[form.free, None]

    def _take(self, steps: int, batch: int) -> None:
        keys = self.sweep_key, self.swap_key
        arrays: Any = self.arrays
        _run_lanes(
            arrays, self.form.constant, self.states, self.ladder, *keys, self.turn, steps, batch
        )

    def read(self) -> Floats:
        self.state[self.form.free] = self.states[:, self.ladder.holders[-1]]
        return self.state


class ReplicaPlan:
    """A field laid out for tempering. Its number of rungs must be a multiple of `lanes`.

    At beta 0, node i is uniform over `counts[i]` states.
    """

    layout: BinaryForm | GeneralPlan | BlockPlan

    def __init__(self, field: MarkovField, in_blocks: bool) -> None:
        self.clamped, self.lanes = field.clamped, 1
        self.counts = np.where(np.isnan(field.clamped), field.states, 1)
        form = None if in_blocks else binary_form(field)
        if form is not None and form.largest_slope <= _MAX_SINGLE_SLOPE:
            self.layout, self.lanes = form, 32
        elif in_blocks:
            self.layout = BlockPlan(field)
            self.counts = self.layout.supports.counts
        else:
            self.layout = GeneralPlan(field)

    def replicas(self, start: Floats | None, betas: Floats, rounds: int, key: int) -> Replicas:
        """One tempered chain."""
        if isinstance(self.layout, BinaryForm):
            return _BinaryReplicas(self.layout, self.clamped, start, betas, rounds, key)
        if isinstance(self.layout, BlockPlan):
            return _BlockReplicas(self.layout, start, betas, rounds, key)
        return _GeneralReplicas(self.layout, start, betas, rounds, key)
