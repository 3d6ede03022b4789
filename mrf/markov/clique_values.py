"""A number for each clique of a potential: from an array, a mapping or a graph's attribute."""

from collections import Counter
from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.markov.cliques import Groups, positions_of
from mrf.typing import Floats, Graph

CliqueValues: TypeAlias = Floats | Mapping[Any, float] | str
_Clique: TypeAlias = tuple[int, ...]


def checked_values(name: str, values: Any) -> CliqueValues:
    """A read-only copy."""
    if isinstance(values, str):
        return values
    if not isinstance(values, Mapping):
        return checks.read_only(checks.floats(name, values))
    numbers = _numbers(name, list(values.values())).tolist()
    return MappingProxyType(dict(zip(values, numbers, strict=True)))


def _numbers(name: str, values: list[Any]) -> Floats:
    numbers = checks.floats(name, values)
    if numbers.ndim != 1:
        raise InputError(f"{name} must be one number for each clique, not {values[0]!r}")
    return numbers


def for_each_clique(
    name: str, values: CliqueValues, groups: Groups, domain: Domain, graph: Graph | None
) -> Floats:
    """The values in the order of the potential's cliques."""
    total = sum(len(places) for places, _ in groups)
    if isinstance(values, np.ndarray):
        if values.ndim and values.size != total:
            raise InputError(f"{name} has {values.size} entries for {total} cliques")
        return np.broadcast_to(values.reshape(-1), total)
    cliques: list[_Clique] = [()] * total
    for places, rows in groups:
        for place, row in zip(places.tolist(), rows.tolist(), strict=True):
            cliques[place] = tuple(row)
    if not isinstance(values, str):
        return _by_clique(name, values, cliques, domain)
    if graph is None:
        raise InputError(f"{name} is the attribute {values!r}, but the field is built on no graph")
    nodes = domain.nodes()
    found = [_attribute(graph, [nodes[member] for member in row], values) for row in cliques]
    return _numbers(f"the attribute {values!r}", found)


def _by_clique(
    name: str, values: Mapping[Any, float], cliques: list[_Clique], domain: Domain
) -> Floats:
    orders = Counter(map(frozenset, set(cliques)))

    def key(clique: _Clique) -> Hashable:
        """The order of nodes counts only among cliques that differ in nothing else."""
        members = frozenset(clique)
        return members if orders[members] == 1 and len(members) == len(clique) else clique

    wanted, found = set(map(key, cliques)), dict[Hashable, float]()
    for clique, value in values.items():
        known = key(tuple(positions_of(clique, domain)))
        if known not in wanted:
            raise InputError(f"{name} has an entry for {clique!r}, which is not among the cliques")
        if found.setdefault(known, value) != value:
            raise InputError(f"{name} has two different entries for the clique {clique!r}")
    for clique in cliques:
        if key(clique) not in found:
            raise InputError(f"{name} has no entry for the clique {domain.describe(clique)}")
    return np.array([found[key(clique)] for clique in cliques], np.float64)


def _attribute(graph: Graph, nodes: list[Hashable], name: str) -> Any:
    if len(nodes) > 2:
        raise InputError(f"only nodes and edges have attributes, not the clique {tuple(nodes)}")
    if len(nodes) == 1:
        owner, data = f"node {nodes[0]!r}", graph.nodes[nodes[0]]
    else:
        owner, data = f"edge {tuple(nodes)}", graph.get_edge_data(*nodes)
        if graph.is_multigraph():
            data, *parallel = data.values()
            if parallel:
                raise InputError(f"the {owner} is repeated, so it has no one {name!r}")
    if name not in data:
        raise InputError(f"the {owner} has no attribute {name!r}")
    return data[name]
