"""Updates of discrete nodes under any cliques.

Each is a function of one uniform number, so its transition probabilities can be read off exactly,
and its invariance shown by algebra.
"""

import math
from typing import NamedTuple

import numpy as np

from mrf.runtime.kernels import bare_kernel, bare_subkernel
from mrf.runtime.streams import substream, uniform
from mrf.typing import Floats, Ints
from samplers.sites.clique_arrays import CliqueArrays
from samplers.sites.energies import TemperedLaws, clique_energy, tempered
from samplers.sites.sweeper import GIBBS, GREEDY, METROPOLIS

FAILED = -1


class Blocks(NamedTuple):
    """Groups of nodes that forbidden states tie together, each with its allowed joint states.

    Row b of `starts` is where block b begins in `nodes`, `cliques` and `choices`.
    """

    starts: Ints
    nodes: Ints
    cliques: Ints
    choices: Ints


NO_BLOCKS = Blocks(
    np.zeros((1, 3), np.int64), np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.int32)
)


@bare_subkernel
def heat_bath(energies: Floats, count: int, u: float) -> int:
    """The state at quantile `u` of the law `exp(-energies)`, which overwrites them."""
    least = math.inf
    for value in range(count):
        least = min(least, energies[value])
    total = 0.0
    for value in range(count):
        total += math.exp(least - energies[value])
        energies[value] = total
    chosen = 0
    for value in range(count - 1):
        chosen += energies[value] <= u * total
    return chosen if total >= 1 else FAILED


@bare_subkernel
def update_discrete(
    layout: CliqueArrays,
    state: Floats,
    site: int,
    rule: int,
    beta: float,
    penalty: float,
    u: float,
    energies: Floats,
) -> tuple[int, bool]:
    """The next state of a site (`FAILED` if an energy is NaN), and whether one was proposed."""
    states, current = layout.states[site], int(state[site])
    first, step, count = 0, 1, states
    if rule == METROPOLIS:
        # The current state is a candidate too. Otherwise a two-state site with no preference
        # would flip at every sweep, and the chain would be periodic.
        first, step, count = current, int(u * states) - current, 2
        if step == 0:
            return current, False
    for option in range(count):
        energies[option] = 0.0
    for index in range(layout.starts[site], layout.starts[site + 1]):
        link = layout.links[np.uint64(index)]
        if link.other >= 0:
            place = link.base + int(state[np.uint32(link.other)]) * link.other_stride
            place += first * link.stride
            weight, stride = link.weight, step * link.stride
            for option in range(count):
                energy = weight * layout.values[np.uint64(place + option * stride)]
                energies[option] += tempered(energy, beta, penalty)
        else:
            for option in range(count):
                state[site] = first + option * step
                energies[option] += tempered(
                    clique_energy(layout, state, link.clique), beta, penalty
                )
            state[site] = current
    if rule == GIBBS:
        return heat_bath(energies, count, u), False
    if rule == METROPOLIS:
        chance, candidate = math.exp(energies[0] - energies[1]), current + step
        chosen = candidate if u * states - candidate < chance else current
        return (FAILED if math.isnan(chance) else chosen), True
    for option in range(count):
        if math.isnan(energies[option]):
            return FAILED, False
        if energies[option] < energies[current]:
            current = option
    return current, False


@bare_subkernel
def update_block(
    layout: CliqueArrays,
    blocks: Blocks,
    block: int,
    state: Floats,
    beta: float,
    u: float,
    kept: Floats,
) -> None:
    """Propose one of a block's allowed joint states, and accept it by the Metropolis rule."""
    starts = blocks.starts
    first, width = starts[block, 0], starts[block + 1, 0] - starts[block, 0]
    count = (starts[block + 1, 2] - starts[block, 2]) // width
    candidate = int(u * count)
    for place in range(width):
        kept[place] = blocks.choices[starts[block, 2] + candidate * width + place]
    rise = 0.0
    for sign in (-1.0, 1.0):
        for place in range(starts[block, 1], starts[block + 1, 1]):
            rise += sign * clique_energy(layout, state, blocks.cliques[place])
        if sign < 0 or not u * count - candidate < math.exp(-beta * rise):
            for place in range(width):
                node = blocks.nodes[first + place]
                kept[place], state[node] = state[node], kept[place]


@bare_kernel
def sweep_discrete(
    layout: CliqueArrays,
    blocks: Blocks,
    sites: Ints,
    states: Floats,
    laws: TemperedLaws,
    tallies: Ints,
    rule: int,
    key: int,
    first: int,
    sweeps: int,
    out: Floats,
    thin: int,
    scratch: Floats,
) -> int:
    """Sweep sites and blocks in each row of `states`; give the site that failed, or else -1.

    A site's row of `tallies` counts its accepted and its proposed moves.
    """
    for turn in range(sweeps * len(states)):
        sweep, replica = divmod(turn, len(states))
        state, stream = states[replica], substream(key, first * len(states) + turn)
        beta, penalty = laws.betas[laws.rungs[replica]], laws.penalties[laws.rungs[replica]]
        for site in sites:
            u = uniform(stream, site)
            chosen, proposed = update_discrete(layout, state, site, rule, beta, penalty, u, scratch)
            if chosen == FAILED:
                return int(site)
            if proposed:
                tallies[site, 0] += chosen != state[site]
                tallies[site, 1] += 1
            state[site] = chosen
        for block in range(len(blocks.starts) - 1 if rule != GREEDY else 0):
            u = uniform(stream, state.size + block)
            update_block(layout, blocks, block, state, beta, u, scratch)
        if len(out) and (sweep + 1) % thin == 0:
            for site in range(state.size):
                out[sweep // thin, site] = state[site]
    return -1
