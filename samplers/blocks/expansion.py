"""Expansion moves (Boykov, Veksler and Zabih, 2001): any set of nodes takes one state, by a cut."""

import numpy as np
from numpy.typing import NDArray

from mrf.runtime.kernels import bare_kernel
from mrf.typing import Bools, Floats
from samplers.blocks.min_cut import SINK, Network, cut
from samplers.blocks.plan import BlockPlan
from samplers.budget import Budget
from samplers.sites.clique_arrays import CliqueArrays

_ROUNDING = 1e-12  # of a table's energies, by which a tight triangle inequality may seem to fail
_NO_METRIC = -1.0
_SETTLED = 0.01  # a cycle that gains this share of what the earlier ones did is the last


@bare_kernel
def _expand(
    layout: CliqueArrays,
    network: Network,
    arcs: NDArray[np.uint32],
    may_move: Bools,
    state: Floats,
    label: int,
) -> float:
    """Make the best move, and give the fall in energy; or `_NO_METRIC` if no cut can find it."""
    nodes, values, edge = network.nodes, layout.values, 0
    for index in range(len(nodes)):
        nodes[index].supply = 0.0
    for clique in layout.cliques:
        first, second = layout.members[clique.first], layout.members[clique.stop - 1]
        is_pair = clique.stop - clique.first == 2
        here = clique.base + int(state[first.node]) * first.stride
        here += is_pair * int(state[second.node]) * second.stride
        one = may_move[first.node] * (label - int(state[first.node])) * first.stride
        other = is_pair * may_move[second.node] * (label - int(state[second.node])) * second.stride
        stay = clique.weight * values[here]
        both = clique.weight * values[here + one + other] - stay
        only_first = clique.weight * values[here + one] - stay
        only_second = clique.weight * values[here + other] - stay
        if only_first + only_second - both < -_ROUNDING * (abs(stay) + abs(both) + abs(only_first)):
            return _NO_METRIC
        # Any share between these two gives the same cuts, and an even one the least flow.
        share = min(max(both / 2, both - only_second), only_first)
        nodes[first.node].supply += share
        nodes[second.node].supply += both - share
        if is_pair:
            network.room[arcs[edge]] = max(only_second - (both - share), 0.0) if other else 0.0
            network.room[network.sisters[arcs[edge]]] = only_first - share if one else 0.0
            edge += 1
    cut(network)
    fall = 0.0
    for index in range(len(nodes)):
        if nodes[index].tree == SINK and may_move[index]:
            state[index], fall = label, fall - nodes[index].supply
    return fall


def expanded_state(plan: BlockPlan, budget: Budget) -> Floats | None:
    """Expand each state in turn, until that gains little; None unless all pairs are metrics."""
    field, (_, counts, labels) = plan.field, plan.supports
    if any(term.cliques.shape[1] > 2 for term in field.terms) or plan.is_tied:
        return None
    pairs = [term.cliques for term in field.terms if term.cliques.shape[1] == 2]
    network, arcs = Network.of(np.concatenate([np.empty((0, 2), np.int64), *pairs]), field.size)
    may_move = np.zeros((labels.max() + 1, field.size), np.bool_)
    may_move[labels, np.arange(field.size).repeat(counts)] = True
    state, gains = plan.lowest_state, list[float]()
    # The first cycle's gain is no measure, as it depends on the start.
    while len(gains) < 2 or (gains[-1] > _SETTLED * sum(gains[1:]) and budget.left > 0):
        gains.append(0.0)
        for label, nodes in enumerate(may_move):
            fall = _expand(plan.layout, network, arcs, nodes, state, label)
            if fall == _NO_METRIC:
                return None
            gains[-1] += fall
    return state
