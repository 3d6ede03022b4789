"""Forbidden states can cut the state space into pieces that one-site moves never leave.

Nodes tied by such constraints form groups. A group is harmless if each node has a safe state, one
that it may take whatever its neighbours do, since every allowed state then leads to the same one.
Any other group has its allowed joint states listed, if they are few, and is also moved as a block.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mrf.errors import InputError
from mrf.markov.clique_terms import TableTerm
from mrf.markov.cliques import links_of
from mrf.markov.field import MarkovField
from mrf.runtime.kernels import bare_kernel, bare_subkernel
from mrf.typing import Bools, Floats, Ints
from samplers.sites.clique_arrays import CliqueArrays
from samplers.sites.discrete_updates import NO_BLOCKS, Blocks
from samplers.sites.energies import clique_energy

MAX_BLOCK_STATES = 4096  # set by trial
_MAX_BLOCK_ENTRIES = 2**20  # 4 MB for a block
_SEARCH_BUDGET = 5_000_000  # steps of backtracking; set by trial
_UNSET = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Constraints:
    """The blocks, an allowed value of each tied node (else NaN), and the nodes of larger groups."""

    blocks: Blocks
    allowed: Floats
    doubtful: Ints


@bare_subkernel
def _is_allowed(layout: CliqueArrays, state: Floats, node: int, ranks: Ints) -> bool:
    """Whether no table forbids the node's state, among those with no node of a later rank."""
    for link in range(layout.starts[node], layout.starts[node + 1]):
        index = layout.links[link].clique
        clique = layout.cliques[index]
        complete = clique.address == 0
        for member in range(clique.first, clique.stop):
            complete &= ranks[layout.members[member].node] <= ranks[node]
        if complete and clique_energy(layout, state, index) == math.inf:
            return False
    return True


@bare_kernel
def _backtrack(
    layout: CliqueArrays, state: Floats, nodes: Ints, ranks: Ints, found: Ints
) -> tuple[int, bool]:
    """List allowed joint states in the rows of `found`: how many, and whether that is all."""
    count = depth = 0
    state[nodes[0]] = -1
    for _ in range(_SEARCH_BUDGET + 8 * nodes.size):
        node = nodes[depth]
        state[node] += 1
        if state[node] == layout.states[node]:
            depth -= 1
            if depth < 0:
                return count, True
        elif not _is_allowed(layout, state, node, ranks):
            continue
        elif depth + 1 < nodes.size:
            depth += 1
            state[nodes[depth]] = -1
        elif count == len(found):
            break
        else:
            for place in range(nodes.size):
                found[count, place] = state[nodes[place]]
            count += 1
    return count, False


def _hard_cliques_and_safe_nodes(field: MarkovField) -> tuple[list[Ints], Bools]:
    offsets = np.cumsum(field.states) - field.states
    unsafe = np.zeros(field.states.sum(), bool)
    hard = []
    for term in field.terms:
        if not isinstance(term, TableTerm) or np.isfinite(term.tables).all():
            continue
        allowed = np.isfinite(term.tables)
        forbids = ~allowed.reshape(len(allowed), -1).all(axis=1)
        hard.append(term.cliques[np.broadcast_to(forbids, len(term.cliques))])
        for axis, members in enumerate(term.cliques.T, 1):
            rows = np.moveaxis(allowed, axis, 1).reshape(len(allowed), allowed.shape[axis], -1)
            risky = (rows.any(axis=1, keepdims=True) & ~rows).any(axis=2)
            places = offsets[members, None] + np.arange(risky.shape[1])
            unsafe[places[np.broadcast_to(risky, places.shape)]] = True
    owners = np.repeat(np.arange(field.size), field.states)
    return hard, np.bincount(owners[~unsafe], minlength=field.size) > 0


def _tied_groups(field: MarkovField) -> list[Ints]:
    """The groups that have an unsafe node, each in an order in which ties are met early."""
    hard, safe = _hard_cliques_and_safe_nodes(field)
    if not hard:
        return []
    from scipy.sparse import csgraph

    free = np.flatnonzero(np.isnan(field.clamped) & (field.states > 0))
    if safe[free].all():
        return []
    ties = links_of(hard, field.size)[free][:, free]
    ties = sparse.csr_array(ties + ties.T)
    _, labels = csgraph.connected_components(ties, directed=False)
    order = csgraph.reverse_cuthill_mckee(ties, symmetric_mode=True)[::-1]
    order = order[np.isin(labels[order], labels[~safe[free]])]
    order = order[np.argsort(labels[order], kind="stable")]
    return np.split(free[order], np.flatnonzero(np.diff(labels[order])) + 1)


def find_constraints(field: MarkovField, layout: CliqueArrays) -> Constraints:
    """Analyse the field's forbidden states; raise `InputError` if a group has no allowed one."""
    state = np.nan_to_num(field.clamped)
    allowed = np.full(field.size, np.nan)
    ranks = np.where(np.isnan(field.clamped), _UNSET, -1)
    parts = []
    too_large: list[Ints] = [np.zeros(0, np.int64)]
    for nodes in _tied_groups(field):
        room = max(2, min(MAX_BLOCK_STATES, _MAX_BLOCK_ENTRIES // nodes.size))
        found = np.empty((room, nodes.size), np.int32)
        ranks[nodes] = np.arange(nodes.size)
        count, complete = _backtrack(layout, state, nodes, ranks, found)
        ranks[nodes] = _UNSET
        if count:
            allowed[nodes] = found[0]
        elif complete:
            raise InputError(
                "the field has no allowed state: its forbidden states and given values leave "
                f"none for node {field.domain.name(nodes[0])!r} and the nodes tied to it"
            )
        if nodes.size > 1 and complete:
            spans = (layout.links[layout.starts[node] : layout.starts[node + 1]] for node in nodes)
            cliques = np.unique(np.concatenate([span["clique"] for span in spans]))
            parts.append((nodes, cliques.astype(np.int64), found[:count].ravel().copy()))
        elif nodes.size > 1:
            too_large.append(nodes)
    doubtful = np.concatenate(too_large)
    if not parts:
        return Constraints(NO_BLOCKS, allowed, doubtful)
    starts = np.cumsum([(0, 0, 0)] + [tuple(map(len, part)) for part in parts], axis=0)
    columns = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Constraints(Blocks(starts, *columns), allowed, doubtful)
