"""The general one-site updates, for any cliques over discrete and real nodes.

A discrete update is a function of one uniform number, so its transition probabilities can be read
off exactly, and its invariance shown by algebra.

Energies here are reduced: a clique adds `beta` times its energy, or `penalty` where it forbids
the state. The field itself has `beta = 1` and an infinite penalty.
"""

import math
from typing import NamedTuple

import numpy as np

from mrf.runtime.kernels import kernel
from mrf.runtime.streams import normal, substream, uniform
from mrf.typing import Floats, Ints
from samplers.sweeps.functions import call_potential
from samplers.sweeps.layout import Layout
from samplers.sweeps.sweeper import GIBBS, GREEDY, METROPOLIS

# The columns of a chain's notes, which have a row for each site.
STEP, REVERSALS, LAST_ERROR, ACCEPTED, PROPOSED = range(5)
# Optimal for a random walk in one dimension (Gelman, Roberts and Gilks, 1996).
TARGET_ACCEPTANCE = 0.44
_STEPS_OUT = 32
_SHRINKS = 2200  # enough to halve any interval down to one float
_SEARCH_STEPS = 200


class Blocks(NamedTuple):
    """Groups of nodes that forbidden states tie together, each with its allowed joint states.

    Row b of `starts` is where block b begins in `nodes`, `cliques` and `choices`.
    """

    starts: Ints
    nodes: Ints
    cliques: Ints
    choices: Ints


@kernel
def _table_place(layout: Layout, state: Floats, index: int) -> int:
    clique = layout.cliques[index]
    place = clique.base
    for position in range(clique.first, clique.stop):
        member = layout.members[np.uint64(position)]
        place += int(state[np.uint32(member.node)]) * member.stride
    return int(place)


@kernel
def clique_energy(layout: Layout, state: Floats, index: int) -> float:
    """The energy of one clique."""
    clique = layout.cliques[index]
    if clique.address:
        members = layout.members.ctypes.data + 8 * clique.first
        parameters = layout.values.ctypes.data + 8 * clique.base
        value = call_potential(clique.address, state.ctypes.data, members, parameters)
        return float(clique.weight * value) if value > -math.inf else math.nan
    return float(clique.weight * layout.values[np.uint64(_table_place(layout, state, index))])


@kernel
def _reduced(energy: float, beta: float, penalty: float) -> float:
    return penalty if energy == math.inf else beta * energy


@kernel
def _energy_at(
    layout: Layout, state: Floats, site: int, value: float, beta: float, penalty: float
) -> float:
    kept, state[site] = state[site], value
    total = 0.0
    for link in range(layout.starts[site], layout.starts[site + 1]):
        total += _reduced(clique_energy(layout, state, layout.links[link].clique), beta, penalty)
    state[site] = kept
    return total


@kernel
def conditional_energies(
    layout: Layout, state: Floats, site: int, beta: float, penalty: float, out: Floats
) -> None:
    """Set `out[s]` to the energy of the site's cliques with the site in state s."""
    count, kept = layout.states[site], state[site]
    for value in range(count):
        out[value] = 0.0
    for index in range(layout.starts[site], layout.starts[site + 1]):
        link = layout.links[np.uint64(index)]
        if link.other >= 0:
            place = link.base + int(state[np.uint32(link.other)]) * link.other_stride
        elif layout.cliques[link.clique].address:
            for value in range(count):
                state[site] = value
                out[value] += _reduced(clique_energy(layout, state, link.clique), beta, penalty)
            state[site] = kept
            continue
        else:
            place = _table_place(layout, state, link.clique) - int(kept) * link.stride
        weight, stride = link.weight, link.stride
        for value in range(count):
            energy = weight * layout.values[np.uint64(place + value * stride)]
            out[value] += _reduced(energy, beta, penalty)


@kernel
def heat_bath(energies: Floats, count: int, u: float) -> int:
    """The state at quantile `u` of the law `exp(-energies)`, or -1 if there is no such law.

    The energies are overwritten by the unnormalised probabilities.
    """
    least = math.inf
    for value in range(count):
        least = min(least, energies[value])
    total = 0.0
    for value in range(count):
        energies[value] = math.exp(least - energies[value])
        total += energies[value]
    if not total >= 1:
        return -1
    level, below, chosen = u * total, 0.0, 0
    for value in range(count - 1):
        below += energies[value]
        chosen += below <= level
    return chosen


@kernel
def update_discrete(
    layout: Layout,
    state: Floats,
    site: int,
    rule: int,
    beta: float,
    penalty: float,
    u: float,
    scratch: Floats,
) -> tuple[int, bool]:
    """The next state of a discrete site (-1 if an energy is NaN), and whether one was proposed."""
    count, current = layout.states[site], int(state[site])
    if rule == METROPOLIS:
        # The current state is a candidate too. Otherwise a two-state site with no preference
        # would flip at every sweep, and the chain would be periodic.
        candidate = int(u * count)
        if candidate == current:
            return current, False
        rise = _energy_at(layout, state, site, float(candidate), beta, penalty)
        rise -= _energy_at(layout, state, site, float(current), beta, penalty)
        if math.isnan(rise):
            return -1, True
        return (candidate if u * count - candidate < math.exp(-rise) else current), True
    conditional_energies(layout, state, site, beta, penalty, scratch)
    if rule == GIBBS:
        return heat_bath(scratch, count, u), False
    for value in range(count):
        if math.isnan(scratch[value]):
            return -1, False
        if scratch[value] < scratch[current]:
            current = value
    return current, False


@kernel
def _slice(
    layout: Layout, state: Floats, site: int, beta: float, width: float, key: int
) -> tuple[float, float]:
    """Neal's (2003) slice update: the new value, and the share of its steps that went outwards."""
    current = state[site]
    level = _energy_at(layout, state, site, current, beta, math.inf) - math.log(uniform(key, 0))
    left = current - width * uniform(key, 1)
    right = left + width
    leftwards = int(_STEPS_OUT * uniform(key, 2))
    outwards = 0
    for _ in range(leftwards):
        if not _energy_at(layout, state, site, left, beta, math.inf) < level:
            break
        left -= width
        outwards += 1
    for _ in range(_STEPS_OUT - 1 - leftwards):
        if not _energy_at(layout, state, site, right, beta, math.inf) < level:
            break
        right += width
        outwards += 1
    for inwards in range(_SHRINKS):
        value = left + (right - left) * uniform(key, 3 + inwards)
        energy = _energy_at(layout, state, site, value, beta, math.inf)
        if math.isnan(energy):
            break
        if energy <= level:
            return value, (outwards + 0.5) / (outwards + inwards + 1)
        if value < current:
            left = value
        else:
            right = value
    return math.nan, 0.0


@kernel
def update_walk(
    layout: Layout, state: Floats, site: int, beta: float, move: float, u: float
) -> tuple[float, float]:
    """The Metropolis update of a real site by `move`: its new value, and the move's chance."""
    current = state[site]
    rise = _energy_at(layout, state, site, current + move, beta, math.inf)
    rise -= _energy_at(layout, state, site, current, beta, math.inf)
    if math.isnan(rise):
        return math.nan, 0.0
    chance = math.exp(-max(rise, 0.0))
    return (current + move if u < chance else current), chance


@kernel
def _descend(layout: Layout, state: Floats, site: int, step: float) -> float:
    """A local minimum along a real site, by steps that grow on success and turn on failure."""
    value = state[site]
    least = _energy_at(layout, state, site, value, 1.0, math.inf)
    for _ in range(_SEARCH_STEPS):
        energy = _energy_at(layout, state, site, value + step, 1.0, math.inf)
        if energy < least:
            value, least, step = value + step, energy, 2 * step
        elif value + step == value:
            break
        else:
            step *= -0.5
    return float(value)


@kernel
def _tune(notes: Floats, site: int, error: float) -> None:
    # Kesten's (1958) rule: the gain falls only when the error changes sign, so that a step which
    # is wrong by many powers of ten is still mended in a few dozen sweeps.
    notes[site, REVERSALS] += error * notes[site, LAST_ERROR] < 0
    notes[site, LAST_ERROR] = error
    notes[site, STEP] *= math.exp(3 * error / (1 + notes[site, REVERSALS]) ** 0.75)


@kernel
def _update_real(
    layout: Layout,
    state: Floats,
    notes: Floats,
    site: int,
    rule: int,
    beta: float,
    tuning: bool,
    key: int,
) -> float:
    step = notes[site, STEP]
    if rule == GREEDY:
        return _descend(layout, state, site, step)
    if rule == GIBBS:
        value, share = _slice(layout, state, site, beta, step, key)
        error = share - 0.5
    else:
        value, share = update_walk(
            layout, state, site, beta, step * normal(key, 0), uniform(key, 1)
        )
        error = share - TARGET_ACCEPTANCE
    if tuning:
        _tune(notes, site, error)
    return value


@kernel
def sweep_sites(
    layout: Layout,
    sites: Ints,
    state: Floats,
    notes: Floats,
    rule: int,
    beta: float,
    penalty: float,
    tuning: bool,
    key: int,
    scratch: Floats,
) -> int:
    """Update each of `sites` in turn. Give the first whose update failed, or else -1."""
    failed = -1
    for site in sites:
        if layout.states[site]:
            u = uniform(key, site)
            chosen, proposed = update_discrete(layout, state, site, rule, beta, penalty, u, scratch)
            value = float(chosen) if chosen >= 0 else math.nan
        else:
            value = _update_real(
                layout, state, notes, site, rule, beta, tuning, substream(key, site)
            )
            proposed = rule == METROPOLIS
        if not math.isfinite(value):
            failed = site
            break
        if proposed and not tuning:
            notes[site, PROPOSED] += 1
            notes[site, ACCEPTED] += value != state[site]
        state[site] = value
    return failed


@kernel
def update_block(
    layout: Layout,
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
    rise = 0.0
    for place in range(starts[block, 1], starts[block + 1, 1]):
        rise -= clique_energy(layout, state, blocks.cliques[place])
    for place in range(width):
        kept[place] = state[blocks.nodes[first + place]]
        choice = blocks.choices[starts[block, 2] + candidate * width + place]
        state[blocks.nodes[first + place]] = choice
    for place in range(starts[block, 1], starts[block + 1, 1]):
        rise += clique_energy(layout, state, blocks.cliques[place])
    if not u * count - candidate < math.exp(-beta * rise):
        for place in range(width):
            state[blocks.nodes[first + place]] = kept[place]


@kernel
def run_sweeps(
    layout: Layout,
    blocks: Blocks,
    sites: Ints,
    state: Floats,
    notes: Floats,
    rule: int,
    beta: float,
    penalty: float,
    tuning: bool,
    key: int,
    first: int,
    sweeps: int,
    out: Floats,
    thin: int,
    scratch: Floats,
) -> int:
    """Sweep sites and blocks, and record into the rows of `out`. Fail as `sweep_sites` does."""
    for sweep in range(sweeps):
        stream = substream(key, first + sweep)
        failed = sweep_sites(
            layout, sites, state, notes, rule, beta, penalty, tuning, stream, scratch
        )
        if failed >= 0:
            return failed
        for block in range(len(blocks.starts) - 1 if rule != GREEDY else 0):
            u = uniform(stream, state.size + block)
            update_block(layout, blocks, block, state, beta, u, scratch)
        if len(out) and (sweep + 1) % thin == 0:
            for site in range(state.size):
                out[sweep // thin, site] = state[site]
    return -1


@kernel
def clique_energies(layout: Layout, state: Floats, out: Floats) -> None:
    """The energy of every clique."""
    for index in range(out.size):
        out[index] = clique_energy(layout, state, index)
