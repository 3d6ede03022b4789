"""Updates of real nodes under any cliques: slice steps, random walks and descent."""

import math

import numpy as np

from mrf.markov.ranges import HIGH, LOW, PERIOD
from mrf.runtime.kernels import bare_kernel, bare_subkernel
from mrf.runtime.streams import normal, substream, uniform
from mrf.typing import Floats, Ints
from samplers.sites.clique_arrays import CliqueArrays
from samplers.sites.energies import TemperedLaws, function_energy
from samplers.sites.sweeper import GIBBS, METROPOLIS

# What is kept of a site's tuning.
STEP, _REVERSALS, _LAST_ERROR = range(3)
# Optimal for a random walk in one dimension (Gelman, Roberts and Gilks, 1996).
_TARGET_ACCEPTANCE = 0.44
_STEPS_OUT = 32  # Neal's m, on which the law does not depend; set by trial
_SHRINKS = 2200  # enough to halve any interval down to one float
_SEARCH_STEPS = 200  # set by trial


def untuned(rungs: int, size: int) -> Floats:
    """The tuning of each site under each law, before any sweep."""
    tuning = np.zeros((rungs, size, 3))
    tuning[..., STEP] = 1.0
    return tuning


@bare_subkernel
def _wrapped(layout: CliqueArrays, site: int, value: float) -> float:
    period = layout.ranges[site, PERIOD] if len(layout.ranges) else 0.0
    if period == 0 or abs(value) <= period / 2:
        return value
    return float((value + period / 2) % period - period / 2)


@bare_subkernel
def _span(layout: CliqueArrays, site: int) -> float:
    return layout.ranges[site, HIGH] - layout.ranges[site, LOW] if len(layout.ranges) else math.inf


@bare_subkernel
def _energy_at(layout: CliqueArrays, state: Floats, site: int, value: float) -> float:
    """The energy of the site's cliques, which all have functions; NaN if one fails."""
    if len(layout.ranges):
        value = _wrapped(layout, site, value)
        if value < layout.ranges[site, LOW] or value > layout.ranges[site, HIGH]:
            return math.inf
    kept, state[site] = state[site], value
    total = 0.0
    for link in range(layout.starts[site], layout.starts[site + 1]):
        clique = layout.cliques[np.uint64(layout.links[np.uint64(link)].clique)]
        total += function_energy(layout, state, clique)
    state[site] = kept
    return total


@bare_kernel
def falling_site(layout: CliqueArrays, state: Floats, sites: Ints, far: float) -> int:
    """A site whose energy is lower `far` away and still falls there, or else -1."""
    for site in sites:
        here = _energy_at(layout, state, site, state[site])
        if _span(layout, site) < math.inf:
            continue
        for value in (-far, far):
            there = _energy_at(layout, state, site, value)
            if there < here and _energy_at(layout, state, site, 2 * value) < there:
                return int(site)
    return -1


@bare_kernel
def least_rise(layout: CliqueArrays, state: Floats, site: int, far: float) -> float:
    """The least by which the energy is higher at a few places at least `far` away."""
    here, least = _energy_at(layout, state, site, state[site]), math.inf
    for times in (-3.0, -2.0, -1.0, 1.0, 2.0, 3.0):
        rise = _energy_at(layout, state, site, state[site] + times * far) - here
        if rise < least:
            least = rise
    return least


@bare_subkernel
def _slice(
    layout: CliqueArrays, state: Floats, site: int, depth: float, width: float, key: int
) -> tuple[float, float]:
    """Neal's (2003) slice update: the new value, and the share of its steps that went outwards."""
    current = state[site]
    level = _energy_at(layout, state, site, current) + depth
    left = right = current - width * uniform(key, 1)
    widths = math.ceil(min(_span(layout, site) / width, _STEPS_OUT))  # once round a circle
    leftwards = int(widths * uniform(key, 2))
    outwards, rightwards = 0, widths - 1 - leftwards
    for edge, step, most in ((left, -width, leftwards), (left + width, width, rightwards)):
        for _ in range(most):
            if not _energy_at(layout, state, site, edge) < level:
                break
            edge += step
            outwards += 1
        left, right = right, edge
    for inwards in range(_SHRINKS):
        value = left + (right - left) * uniform(key, 3 + inwards)
        energy = _energy_at(layout, state, site, value)
        if math.isnan(energy):
            break
        if energy <= level:
            return value, (outwards + 0.5) / (outwards + inwards + 1)
        if value < current:
            left = value
        else:
            right = value
    return math.nan, 0.0


@bare_subkernel
def update_walk(
    layout: CliqueArrays, state: Floats, site: int, beta: float, move: float, u: float
) -> tuple[float, float]:
    """The Metropolis update by `move`: the new value, and the move's chance."""
    current = state[site]
    rise = _energy_at(layout, state, site, current + move)
    rise -= _energy_at(layout, state, site, current)
    if math.isnan(rise):
        return math.nan, 0.0
    chance = math.exp(-beta * max(rise, 0.0))
    return (current + move if u < chance else current), chance


@bare_subkernel
def _descend(layout: CliqueArrays, state: Floats, site: int, step: float) -> float:
    """A local minimum, by steps that grow on success and turn on failure."""
    value = state[site]
    least = _energy_at(layout, state, site, value)
    for _ in range(_SEARCH_STEPS):
        energy = _energy_at(layout, state, site, value + step)
        if energy < least:
            value, least, step = value + step, energy, 2 * step
        elif value + step == value:
            break
        else:
            step *= -0.5
    return float(value)


@bare_subkernel
def _tune(tuning: Floats, error: float) -> None:
    # Kesten's (1958) rule: the gain falls only when the error changes sign, so that a step which
    # is wrong by many powers of ten is still mended in a few dozen sweeps.
    tuning[_REVERSALS] += error * tuning[_LAST_ERROR] < 0
    tuning[_LAST_ERROR] = error
    tuning[STEP] *= math.exp(3 * error / (1 + tuning[_REVERSALS]) ** 0.75)


@bare_kernel
def sweep_real(
    layout: CliqueArrays,
    sites: Ints,
    states: Floats,
    laws: TemperedLaws,
    tallies: Ints,
    tuning: Floats,
    tunes: bool,
    rule: int,
    key: int,
    first: int,
    sweeps: int,
    out: Floats,
    thin: int,
) -> int:
    """As `sweep_discrete`. A value that a function forbids stays forbidden under every law."""
    for turn in range(sweeps * len(states)):
        sweep, replica = divmod(turn, len(states))
        state, stream = states[replica], substream(key, first * len(states) + turn)
        rung = laws.rungs[replica]
        beta = laws.betas[rung]
        for site in sites:
            step = tuning[rung, site, STEP] = min(tuning[rung, site, STEP], _span(layout, site))
            own = substream(stream, site)
            u, error = uniform(own, 0), 0.0
            if rule == GIBBS:
                value, share = _slice(layout, state, site, -math.log(u) / beta, step, own)
                error = share - 0.5
            elif rule == METROPOLIS:
                value, share = update_walk(layout, state, site, beta, step * normal(own, 1), u)
                error = share - _TARGET_ACCEPTANCE
                tallies[site, 0] += value != state[site]
                tallies[site, 1] += 1
            else:
                value = _descend(layout, state, site, step)
            if tunes:
                _tune(tuning[rung, site], error)
            if not math.isfinite(value):
                return int(site)
            state[site] = _wrapped(layout, site, value)
        if len(out) and (sweep + 1) % thin == 0:
            for site in range(state.size):
                out[sweep // thin, site] = state[site]
    return -1
