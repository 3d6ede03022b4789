"""Cliques as rows of node positions: found in a graph, or listed and checked against it."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mrf.domain.domain import Domain
from mrf.errors import InputError, TooLargeError
from mrf.typing import Graph, Ints, Sparse

MAX_CLIQUES = 10_000_000  # a limit by choice: 40 MB for each member
_CANDIDATES_AT_ONCE = 4_000_000  # bounds temporary memory

#: Cliques by size: their places in a potential's list, and their rows of positions.
Groups: TypeAlias = list[tuple[Ints, Ints]]


def links_of(cliques: Iterable[Ints], size: int) -> Sparse:
    """The boolean matrix with an entry (i, j), i < j, for each two nodes that share a clique."""
    pairs: list[Ints] = [np.empty((0, 2), np.int32)]
    for rows in cliques:
        pairs += [rows[:, list(axes)] for axes in itertools.combinations(range(rows.shape[1]), 2)]
    first, second = np.concatenate(pairs).T
    low, high = np.minimum(first, second), np.maximum(first, second)
    distinct = low < high
    entries = np.ones(np.count_nonzero(distinct), bool)
    return sparse.csr_array((entries, (low[distinct], high[distinct])), shape=(size, size))


def edges_of(graph: Graph) -> Ints:
    """The edges of a graph as pairs of positions, in the order of `graph.edges`."""
    position = {node: index for index, node in enumerate(graph)}
    ends = map(position.__getitem__, itertools.chain.from_iterable(graph.edges()))
    return np.fromiter(ends, np.int32).reshape(-1, 2)


def find_cliques(links: Sparse, size: int) -> Ints:
    """Every clique of `size` nodes, each in increasing order.

    This is the search of `networkx.enumerate_all_cliques` a whole level at a time, so that an
    explosive level is counted, and refused, before it is listed.
    """
    cliques: Ints = np.arange(links.shape[0], dtype=np.int32)[:, None]
    extensions = links
    for found in range(2, size + 1):
        parents = np.repeat(np.arange(len(cliques)), np.diff(extensions.indptr))
        cliques = np.column_stack([cliques[parents], extensions.indices]).astype(np.int32)
        if not len(cliques):
            return np.empty((0, size), np.int32)
        if found < size:
            kept, extensions = _extensions(extensions, parents, links, size - found, size)
            cliques = cliques[kept]
    return cliques


def _extensions(
    previous: Sparse, parents: Ints, links: Sparse, missing: int, size: int
) -> tuple[Ints, Sparse]:
    """Which cliques can still gain `missing` nodes, and the later nodes adjacent to all of each."""
    work = np.cumsum(np.diff(previous.indptr)[parents] + np.diff(links.indptr)[previous.indices])
    cuts = np.searchsorted(work, np.arange(_CANDIDATES_AT_ONCE, work[-1], _CANDIDATES_AT_ONCE))
    kept, blocks, total = [], [], 0
    for part in np.split(np.arange(len(parents)), cuts):
        block = previous[parents[part]].multiply(links[previous.indices[part]])
        viable = np.flatnonzero(np.diff(block.indptr) >= missing)
        kept.append(part[viable])
        blocks.append(block[viable])
        total += blocks[-1].nnz
        if total > MAX_CLIQUES:
            raise TooLargeError(
                f"finding the cliques of {size} nodes in this graph passes the limit of "
                f"{MAX_CLIQUES:,} cliques; list the cliques that you mean, or use smaller ones"
            )
    return np.concatenate(kept), sparse.vstack(blocks, format="csr")


def positions_of(clique: Any, domain: Domain) -> list[int]:
    """The positions of a clique's nodes; a node alone is a clique too."""
    if isinstance(clique, Iterable) and not isinstance(clique, str):
        members = [domain.find(member) for member in clique]
        known = [member for member in members if member is not None]
        if known and len(known) == len(members):
            return sorted(known) if isinstance(clique, set | frozenset) else known
    alone = domain.find(clique)
    if alone is None:
        raise InputError(f"the clique {clique!r} is not made of nodes of the graph")
    return [alone]


def listed_cliques(listed: Sequence[Any], domain: Domain) -> Groups:
    """Cliques that are listed by the names of their nodes."""
    rows = [positions_of(clique, domain) for clique in listed]
    sizes = np.array([len(row) for row in rows], np.int64)
    groups = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    return [(group, np.array([rows[place] for place in group], np.int32)) for group in groups]


def check_cliques(cliques: Ints, domain: Domain, links: Sparse | None) -> None:
    """Refuse a clique that repeats a node, or has two that `links` does not join."""
    for first, second in itertools.combinations(cliques.T, 2):
        repeated = np.flatnonzero(first == second)
        if repeated.size:
            raise InputError(
                f"the clique {domain.describe(cliques[repeated[0]])} "
                f"has the node {domain.name(first[repeated[0]])!r} twice"
            )
    if links is None:
        return
    for first, second in itertools.combinations(cliques.T, 2):
        apart = np.flatnonzero(~links[np.minimum(first, second), np.maximum(first, second)])
        if apart.size:
            row = apart[0]
            raise InputError(
                f"{domain.describe(cliques[row])} is not a clique of the graph: no edge joins "
                f"{domain.name(first[row])!r} and {domain.name(second[row])!r}"
            )
