"""A ladder of laws from hot to cold, the swaps along it, and what they reveal.

Even and odd pairs of rungs swap in turn, and rungs are spaced so that all pairs reject equally
often (Syed, Bouchard-Cote, Deligiannidis and Doucet, 2022).
"""

import math
from typing import NamedTuple

import numpy as np

from mrf.runtime.kernels import bare_kernel, bare_subkernel
from mrf.runtime.streams import uniform
from mrf.typing import Floats, Ints

BATCHES = 16  # gives a chain's error of log Z to sqrt(1 / 30), or 18%
_PENALTY = 4.0  # of a forbidden state at beta 1/2; set by trial
_UNSEEN, _COOLING, _WARMING = range(3)


class Ladder(NamedTuple):
    """Rung k has one of the `TemperedLaws` and replica `holders[k]`; the last rung is the field."""

    betas: Floats
    penalties: Floats
    rungs: Ints
    holders: Ints
    headings: Ints
    trips: Ints
    rejections: Floats  # summed over rounds, for each pair of rungs
    bridges: Floats  # (batch, pair, from below or above): a peak exponent, and a sum below it


def ladder_of(betas: Floats) -> Ladder:
    """A ladder that has seen no round. Forbidden states cost nothing at beta 0, and inf at 1."""
    count = betas.size
    with np.errstate(divide="ignore"):
        penalties = _PENALTY * betas / (1 - betas)
    bridges = np.zeros((BATCHES, count - 1, 2, 2))
    bridges[..., 0] = -np.finfo(float).max
    order, zeros = np.arange(count), np.zeros(count, np.int64)
    return Ladder(
        betas, penalties, order, order.copy(), zeros, zeros.copy(), np.zeros(count - 1), bridges
    )


@bare_subkernel
def _rise(ladder: Ladder, pair: int, totals: Floats, replica: int) -> float:
    """How much more energy a replica has on the colder rung of a pair than on the hotter."""
    rise: float = (ladder.betas[pair + 1] - ladder.betas[pair]) * totals[replica, 0]
    if totals[replica, 1]:
        rise += (ladder.penalties[pair + 1] - ladder.penalties[pair]) * totals[replica, 1]
    return rise


@bare_subkernel
def _add_exponential(bridges: Floats, batch: int, pair: int, side: int, exponent: float) -> None:
    peak = bridges[batch, pair, side, 0]
    if exponent > peak:
        bridges[batch, pair, side, 1] *= math.exp(peak - exponent)
        bridges[batch, pair, side, 0] = peak = exponent
    bridges[batch, pair, side, 1] += math.exp(exponent - peak)


@bare_kernel
def exchange(ladder: Ladder, totals: Floats, turn: int, stream: int, batch: int) -> None:
    """One round of swaps. Row r of `totals` is replica r's energy and its forbidding cliques."""
    holders = ladder.holders
    for pair in range(turn % 2, holders.size - 1, 2):
        hotter, colder = holders[pair], holders[pair + 1]
        up, down = _rise(ladder, pair, totals, hotter), _rise(ladder, pair, totals, colder)
        if batch >= 0:
            _add_exponential(ladder.bridges, batch, pair, 0, -up / 2)
            _add_exponential(ladder.bridges, batch, pair, 1, down / 2)
        chance = math.exp(min(down - up, 0.0))
        ladder.rejections[pair] += 2 * (1 - chance)
        if uniform(stream, pair) < chance:
            holders[pair], holders[pair + 1] = colder, hotter
            ladder.rungs[colder], ladder.rungs[hotter] = pair, pair + 1
    ladder.headings[holders[0]] = _COOLING
    coldest = holders[holders.size - 1]
    if ladder.headings[coldest] == _COOLING:
        ladder.headings[coldest] = _WARMING
        ladder.trips[coldest] += 1


def respaced(betas: Floats, rates: Floats, count: int) -> Floats:
    """`count` betas over the same range, whose pairs should all reject at one rate."""
    # A rate saturates at 1 however far apart the rungs are; its logarithm does not.
    gaps = np.sqrt(-np.log1p(-(np.minimum(rates, 0.999) ** 2))) + 1e-3
    barrier = np.append(0, np.cumsum(gaps))
    return np.asarray(np.interp(np.linspace(0, barrier[-1], count), barrier, betas))


def log_ratio(bridges: Floats) -> tuple[float, float]:
    """log(Z of the coldest rung / Z of the hottest) and its standard error, from batches.

    Each pair's ratio is `E_hot[exp(-rise / 2)] / E_cold[exp(rise / 2)]` (Meng and Wong, 1996).
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = bridges[..., 0] + np.log(bridges[..., 1])
        pooled = np.logaddexp.reduce(logs, axis=0)
        shares = np.exp(logs - pooled)
        effects = (shares[..., 0] - shares[..., 1]).sum(axis=1)
        error = math.sqrt(len(logs)) * float(effects.std(ddof=1))
    return float((pooled[:, 0] - pooled[:, 1]).sum()), error
