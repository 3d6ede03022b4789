"""Exact marginals and partition functions of discrete fields."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import networkx as nx
import numpy as np

from mrf import checks
from mrf.errors import InputError, TooLargeError
from mrf.markov.field import MarkovField
from mrf.runtime.memory import require_memory
from mrf.runtime.progress import progress
from mrf.typing import Floats, Shape
from validation.oracles.discrete_orders import MAX_TABLE_ENTRIES, Order, best_order

MAX_ENUMERATED = 2**24  # a table of 128 MB
_ENUMERATED_BY_DEFAULT = 2**12  # set by trial; both methods are exact
_ADVICE = "sample it instead, or clamp some nodes with given()"

_Factor: TypeAlias = tuple[Sequence[int], Floats]  # nodes, and log weights with an axis for each


@dataclass(frozen=True, repr=False, eq=False)
class ExactDiscrete:
    """The exact law of a discrete field.

    Attributes
    ----------
    marginals : list of arrays
        For each node in flat order, the probability of each of its states.
    log_partition : float
        The natural log of Z, the sum of `exp(-energy)` over the states that agree with `given`.
    method : str
        How it was found.
    """

    marginals: list[Floats]
    log_partition: float
    method: str
    shape: Shape

    @property
    def mean(self) -> Floats:
        """The mean state of each node, flat."""
        return np.array([p @ np.arange(p.size) for p in self.marginals])

    @property
    def std(self) -> Floats:
        """The standard deviation of each node's state, flat."""
        pairs = zip(self.marginals, self.mean, strict=True)
        return np.sqrt([p @ (np.arange(p.size) - mean) ** 2 for p, mean in pairs])

    def __repr__(self) -> str:
        return f"ExactDiscrete(shape {self.shape}, log Z {self.log_partition:.8g}, {self.method})"


def exact_discrete(field: MarkovField, method: str | None = None) -> ExactDiscrete:
    """Sum over every state, or eliminate node after node in buckets (Dechter, 1999).

    Raises `TooLargeError` before the work if it would pass a limit or the memory, and
    `InputError` if the field has no allowed state.
    """
    # A node of one state is as good as given, and would only take up an axis.
    fixed = np.where(field.states == 1, 0, field.clamped)
    free, states = np.flatnonzero(np.isnan(fixed)).tolist(), field.states.tolist()
    bits = float(np.log2(field.states[free]).sum())
    if method is None:
        method = "enumeration" if bits <= math.log2(_ENUMERATED_BY_DEFAULT) else "elimination"
    if checks.choice("method", method, ("enumeration", "elimination")) == "enumeration":
        if bits > math.log2(MAX_ENUMERATED):
            raise TooLargeError(
                f"the field has 2^{bits:.0f} states, and at most {MAX_ENUMERATED:,} are "
                'enumerated; use method="elimination"'
            )
        found, log_partition = _enumerate(_factors(field, fixed), free, states)
    else:
        order = _checked_order(field, free, states)
        found, log_partition = _eliminate(_factors(field, fixed), order, states)
        method += f" of width {order.width}"
    marginals = [
        found[node] if node in found else 1.0 * (np.arange(count) == fixed[node])
        for node, count in enumerate(states)
    ]
    return ExactDiscrete(marginals, log_partition, method, field.shape)


def _factors(field: Any, fixed: Floats) -> list[_Factor]:
    """Each clique's log weights over its free nodes."""
    picks = [slice(None) if math.isnan(value) else int(value) for value in fixed.tolist()]
    factors: list[_Factor] = []
    for term in field.terms:
        tables = itertools.cycle(term.tables)
        for clique, weight, table in zip(term.cliques.tolist(), term.weights, tables, strict=False):
            part = table[tuple(picks[node] for node in clique)]
            nodes = [node for node in clique if isinstance(picks[node], slice)]
            factors.append((nodes, np.asarray(-weight / field.temperature * part)))
    return factors


def _checked_order(field: MarkovField, free: list[int], states: list[int]) -> Order:
    graph = nx.empty_graph(free)
    for term in field.terms:
        for first, second in itertools.combinations(term.cliques.T, 2):
            both = np.isin(first, free) & np.isin(second, free)
            graph.add_edges_from(zip(first[both].tolist(), second[both].tolist(), strict=True))
    order = best_order(graph, states)
    if order is None:
        raise TooLargeError(
            "the field is too wide for an exact answer: every elimination order tried needs a "
            f"table of over {MAX_TABLE_ENTRIES:,} entries; {_ADVICE}"
        )
    # The messages are all kept, each at most half of its table; one table has two copies.
    needed = 8.0 * (order.entries / 2 + 2 * order.largest)
    require_memory(needed, f"elimination of width {order.width}", _ADVICE)
    return order


def _joined(factors: Iterable[_Factor], nodes: Sequence[int], states: list[int]) -> Floats:
    """The sum of factors, with an axis for each of `nodes`."""
    total = np.zeros([states[node] for node in nodes])
    for own, table in factors:
        axes = [nodes.index(node) for node in own]
        shape = [states[node] if node in own else 1 for node in nodes]
        total += table.transpose(np.argsort(axes)).reshape(shape)
    return total


def _normalise(table: Floats) -> Floats:
    """Turn log weights into laws along axis 0, in place, and give the logs of their totals."""
    peak = np.nan_to_num(table.max(axis=0), neginf=0.0)
    table -= peak
    totals = np.exp(table, out=table).sum(axis=0)
    table /= np.maximum(totals, 1)  # a total is 0 or at least 1
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(totals) + peak)


def _summed_to(kept: Sequence[int], table: Floats, nodes: Sequence[int]) -> Floats:
    for axis in (axis for axis, node in enumerate(nodes) if node not in kept):
        table = table.sum(axis=axis, keepdims=True)
    return table.squeeze()


def _allowed(log_partition: float) -> float:
    if log_partition == -math.inf:
        raise InputError(
            "the field has no allowed state: its forbidden states and given values exclude them all"
        )
    return log_partition


def _enumerate(
    factors: list[_Factor], free: list[int], states: list[int]
) -> tuple[dict[int, Floats], float]:
    joint = _joined(factors, free, states)
    log_partition = _allowed(float(_normalise(joint.reshape(-1))))
    return {node: _summed_to([node], joint, free) for node in free}, log_partition


def _eliminate(
    factors: list[_Factor], order: Order, states: list[int]
) -> tuple[dict[int, Floats], float]:
    turn = {node: place for place, node in enumerate(order.separators)}.__getitem__
    scopes = {node: [node, *sorted(near, key=turn)] for node, near in order.separators.items()}
    buckets: dict[int | None, list[_Factor]] = defaultdict(list)
    for factor in factors:
        buckets[min(factor[0], key=turn, default=None)].append(factor)
    children: dict[int | None, list[int]] = defaultdict(list)
    with progress("elimination", 2 * order.entries) as advance:
        for node, scope in scopes.items():
            table = _joined(buckets[node], scope, states)
            parent = scope[1] if len(scope) > 1 else None
            buckets[parent].append((scope[1:], _normalise(table)))
            children[parent].append(node)
            advance(table.size)
        log_partition = _allowed(math.fsum(float(table) for _, table in buckets[None]))
        # Backwards, a bucket gives its node's law given the separator, whose law is known by then.
        marginals, separator_laws = {}, dict.fromkeys(children[None], np.ones(()))
        for node, scope in reversed(scopes.items()):
            table = _joined(buckets.pop(node), scope, states)
            _normalise(table)
            table *= separator_laws.pop(node)
            marginals[node] = table.reshape(len(table), -1).sum(axis=1)
            for child in children[node]:
                separator_laws[child] = _summed_to(scopes[child], table, scope)
            advance(table.size)
    return marginals, log_partition
