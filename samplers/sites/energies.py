"""Clique energies inside kernels, and the tempered laws under which replicas are swept."""

import math
from typing import Any, NamedTuple

import numpy as np

from mrf.runtime.kernels import bare_kernel, bare_subkernel
from mrf.typing import Floats, Ints
from samplers.sites.clique_arrays import CliqueArrays
from samplers.sites.functions import call_potential


class TemperedLaws(NamedTuple):
    """Replica r follows law `k = rungs[r]`.

    Under it a clique adds `betas[k]` times its energy, or `penalties[k]` where it forbids the
    state. The field itself has a beta of 1 and an infinite penalty.
    """

    rungs: Ints
    betas: Floats
    penalties: Floats


def one_law(beta: float, penalty: float = math.inf) -> TemperedLaws:
    """The laws of a single chain."""
    return TemperedLaws(np.zeros(1, np.int64), np.array([beta], float), np.array([penalty], float))


@bare_subkernel
def tempered(energy: float, beta: float, penalty: float) -> float:
    """What a clique of this energy adds under a law."""
    return penalty if energy == math.inf else beta * energy


@bare_subkernel
def function_energy(layout: CliqueArrays, state: Floats, clique: Any) -> float:
    """The energy of a clique that has a function; NaN if that fails or gives -inf."""
    members = layout.members.ctypes.data + 8 * clique.first
    parameters = layout.values.ctypes.data + 8 * clique.base
    value = call_potential(clique.address, state.ctypes.data, members, parameters)
    energy: float = clique.weight * value
    return energy if energy > -math.inf else math.nan


@bare_subkernel
def clique_energy(layout: CliqueArrays, state: Floats, index: int) -> float:
    """The energy of one clique."""
    clique = layout.cliques[np.uint64(index)]
    if clique.address:
        return function_energy(layout, state, clique)
    place = clique.base
    for position in range(clique.first, clique.stop):
        member = layout.members[np.uint64(position)]
        place += int(state[np.uint32(member.node)]) * member.stride
    return float(clique.weight * layout.values[np.uint64(place)])


@bare_kernel
def sum_energies(layout: CliqueArrays, states: Floats, each: Floats, totals: Floats) -> None:
    """Set row r of `totals` to replica r's finite energy and its number of forbidding cliques.

    `each` is left with the energy of each clique in the last replica.
    """
    for replica in range(len(states)):
        state, total, forbidding = states[replica], 0.0, 0
        for index in range(each.size):
            energy = each[index] = clique_energy(layout, state, index)
            forbidding += energy == math.inf
            total += 0.0 if energy == math.inf else energy
        totals[replica, 0], totals[replica, 1] = total, forbidding
