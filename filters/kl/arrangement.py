"""The order of the states, and the neighbours of each, for any kind of domain."""

import math

import numpy as np

from filters.models.states import States
from mrf.domain.ordering import fine_to_coarse, graph_neighbours, graph_order, later_neighbours
from mrf.linalg.entries import as_sparse
from mrf.linalg.vecchia import Vecchia
from mrf.typing import Bools, Ints

_MOST_HUBS = 16  # each is a neighbour of every site


def _hubs(states: States) -> Bools:
    """The few sites of a graph that are linked to a good part of it, and so act as global."""
    assert states.links is not None
    degrees = np.diff(states.links.indptr)
    hubs: Bools = degrees > max(4 * math.sqrt(degrees.size), 8 * np.median(degrees))
    return hubs if hubs.sum() <= _MOST_HUBS else np.zeros_like(hubs)


def arranged(states: States) -> States:
    """The states from fine to coarse, and then the global ones."""
    sites = fine_to_coarse(states.domain, compact=True)
    if states.links is not None:
        is_hub, sites = _hubs(states), np.sort(sites)
        plain = sites[~is_hub[sites]]
        order = graph_order(as_sparse(states.links[plain][:, plain]))
        sites = np.append(plain[order], sites[is_hub[sites]])
    return states.with_sites(sites)


def ranks_in(states: States, ordered: States) -> Ints:
    """Where each of the `ordered` states is among those in the field's own order."""
    assert ordered.chosen is not None
    own = states.chosen
    return ordered.chosen if own is None else np.searchsorted(own, ordered.chosen)


def projection_on(states: States, neighbours: int) -> Vecchia:
    """The pattern of the KL projection, for `arranged` states."""
    sites = states.sites[: states.size - len(states.domain.global_nodes)]
    if states.links is not None:
        sites = sites[~_hubs(states)[sites]]
    firsts = np.flatnonzero(np.diff(sites, prepend=-1))
    counts, extra, sites = (
        np.diff(firsts, append=sites.size),
        states.size - sites.size,
        sites[firsts],
    )
    if states.links is None:
        return Vecchia(later_neighbours(states.domain, sites, neighbours), counts, extra)
    links = as_sparse(states.links[sites][:, sites])
    return Vecchia(graph_neighbours(links, neighbours), counts, extra)
