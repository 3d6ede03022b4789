"""Short runs that shape the blocks, and that time them. Blocks stay fixed in the run itself."""

import math
import time
from functools import partial

import numpy as np

from mrf.runtime.streams import stream_keys, substream
from mrf.runtime.threads import thread_count, thread_map
from mrf.typing import Bools, Floats, Ints
from samplers.blocks.plan import SWEEPS_A_COVER, BlockPlan
from samplers.blocks.sweeps import BlockSweeper
from samplers.budget import Budget

# These were all set by trial.
_STAGES, _CHAINS = 3, 8
_BURN_IN_A_SWEEP, _MOST_SWEEPS = 6, 12  # of a stage; longer ones miss modes that are only slow
_LEAST_DOUBT = 0.05
_APART = 0.55  # the total variation between two chains' laws of a node, if in different modes
_TIMED_SWEEPS = 4
_SLACK = 1.25  # shaped covers have more blocks than the timed ones


def _marginals(plan: BlockPlan, sweeps: int, key: int, state: Floats) -> Floats:
    """Move `state` on, and give the chain's marginals, laid out as `supports.states`."""
    walker, (starts, counts, states) = BlockSweeper(plan, state, key), plan.supports
    sums = np.zeros(states.size)
    walker.advance(sweeps // 3)
    for _ in range(sweeps):
        walker.sweep(walker.state, (1.0, math.inf), sums=sums)
    state[:] = walker.state
    sums[~plan.free.repeat(counts)] = 1
    return np.asarray(sums / np.add.reduceat(sums, starts).repeat(counts))


def _groups(plan: BlockPlan, chosen: Bools) -> list[Ints]:
    """The connected sets of three or more of the chosen nodes."""
    from scipy.sparse import csgraph

    nodes = np.flatnonzero(chosen)
    labels = csgraph.connected_components(plan.adjacency[nodes][:, nodes], directed=False)[1]
    parts = np.split(nodes[labels.argsort(kind="stable")], np.cumsum(np.bincount(labels))[:-1])
    return [part for part in parts if part.size > 2]


def shape_blocks(plan: BlockPlan, start: Floats | None, burn_in: int, key: int) -> None:
    """Tell the plan which nodes are nearly certain, and which change mode only together."""
    if not (sweeps := min(burn_in // _BURN_IN_A_SWEEP, _MOST_SWEEPS)):
        return
    keys, starts, groups = stream_keys(key, _CHAINS), plan.supports.starts, list[Ints]()
    states = thread_map(lambda own: BlockSweeper(plan, start, own).state, keys)
    for stage in range(_STAGES):
        runs = [
            partial(_marginals, plan, sweeps, substream(own, 2 + stage), state)
            for own, state in zip(keys, states, strict=True)
        ]
        laws = np.array(thread_map(lambda run: run(), runs))
        for gaps in abs(laws - np.roll(laws, 1, axis=0)):
            groups = groups + _groups(plan, np.add.reduceat(gaps, starts) / 2 > _APART)
        plan.heed(_LEAST_DOUBT + 1 - np.add.reduceat(laws.mean(axis=0) ** 2, starts), groups)


def sweeps_within(budget: Budget, plan: BlockPlan, chains: int, burn_in_share: float) -> int:
    """How long each chain may be, with marginals from every second sweep, in the time left."""
    with budget.compiling():
        first = BlockSweeper(plan, None, 0)
    sums, threads = np.zeros(plan.supports.states.size), min(thread_count(), chains)

    def walk(_: int) -> None:
        walker = BlockSweeper(plan, first.state, 0)  # one key, so the same covers each time
        for sweep in range(_TIMED_SWEEPS):
            walker.sweep(walker.state, (1.0, math.inf), sums=sums.copy() if sweep % 2 else None)

    def seconds(count: int, repeats: int) -> float:
        began = time.perf_counter()
        thread_map(walk, range(count * repeats))
        return (time.perf_counter() - began) / (count * repeats * _TIMED_SWEEPS)

    with budget.compiling():
        walk(0)
    a_sweep = seconds(threads, 1)
    a_sweep = seconds(threads, 1 + int(budget.left / 50 / (a_sweep * threads * _TIMED_SWEEPS)))
    began = time.perf_counter()
    plan.cover(12.0, np.random.default_rng(0))
    a_cover = time.perf_counter() - began
    pilots = 2 * _STAGES * _CHAINS * burn_in_share / _BURN_IN_A_SWEEP
    each = (chains * (1 + burn_in_share) + pilots) * a_sweep + a_cover / SWEEPS_A_COVER
    fixed = (chains + _CHAINS) * first.sweeps * a_sweep + 8 * (_STAGES + 1) * a_cover
    return max(8, int((budget.left / _SLACK - fixed) / each))
