"""Ising and Potts fields on any graph or lattice."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.markov.cliques import edges_of
from mrf.markov.field import MarkovField
from mrf.markov.lattices import lattice_edges
from mrf.markov.potential import Potential
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, Graph, Ints, Shape


def ising(
    graph: Graph | Shape,
    coupling: ArrayLike | str = 1.0,
    bias: ArrayLike | Mapping[Any, float] = 0.0,
    *,
    temperature: float = 1.0,
    connectivity: int | None = None,
    periodic: bool | Sequence[bool] = False,
) -> MarkovField:
    """The Ising field `E = -(sum J_ij s_i s_j + sum h_i s_i) / T`, with spins `s = 2 x - 1`.

    Parameters
    ----------
    graph
        A networkx graph, or the shape of a lattice. States are 0 and 1.
    coupling
        J: one number, one for each of `graph.edges`, or the name of an edge attribute.
    bias
        The external field h: one number, one for each node, or a mapping from some nodes.
    temperature
        T. The square lattice with J = 1 is critical at `2 / log(1 + sqrt(2))`, about 2.269.
    connectivity, periodic
        For a shape: see `lattice`.

    Returns
    -------
    MarkovField

    Raises
    ------
    InputError
        If the couplings or biases do not suit the graph.

    Examples
    --------
    >>> ising((3, 4), coupling=0.5).size
    12
    """
    domain, edges, couplings = _structure(graph, coupling, connectivity, periodic)
    spins = np.array([-1.0, 1.0])
    potentials = [
        Potential(-np.outer(spins, spins), edges, weights=couplings),
        Potential(-spins, 1, weights=_biases(bias, domain, ())),
    ]
    states = np.full(domain.shape, 2)
    return MarkovField.from_arrays(states, potentials, temperature=temperature, domain=domain)


def potts(
    graph: Graph | Shape,
    states: int,
    coupling: ArrayLike | str = 1.0,
    bias: ArrayLike | Mapping[Any, ArrayLike] = 0.0,
    *,
    temperature: float = 1.0,
    connectivity: int | None = None,
    periodic: bool | Sequence[bool] = False,
) -> MarkovField:
    """The Potts field `E = -(sum J_ij [x_i = x_j] + sum h_i(x_i)) / T`.

    Parameters
    ----------
    graph, coupling, connectivity, periodic
        As for `ising`.
    states
        The number of states q.
    bias
        h: a number for each state, such a row for each node, or a mapping from some nodes to rows.
    temperature
        T. The square lattice with J = 1 is critical at `1 / log(1 + sqrt(q))`.

    Returns
    -------
    MarkovField

    Raises
    ------
    InputError
        If the couplings or biases do not suit the graph and the states.
    """
    states = checks.count("states", states)
    require_memory(24.0 * states**2, f"a table of {states:,} states squared", "use fewer states")
    domain, edges, couplings = _structure(graph, coupling, connectivity, periodic)
    potentials = [Potential(-np.eye(states), edges, weights=couplings)]
    biases = _biases(bias, domain, (states,))
    if biases.any():
        potentials.append(Potential(-biases, 1))
    counts = np.full(domain.shape, states)
    return MarkovField.from_arrays(counts, potentials, temperature=temperature, domain=domain)


def _structure(
    graph: Any, coupling: Any, connectivity: int | None, periodic: bool | Sequence[bool]
) -> tuple[Domain, Ints, Floats]:
    if hasattr(graph, "edges"):
        if connectivity is not None or np.any(periodic):
            raise InputError("connectivity and periodic describe a lattice; give its shape")
        domain, edges = Domain.of_graph(graph), edges_of(graph)
        if isinstance(coupling, str):
            labelled = list(graph.edges(data=coupling))
            for first, second, value in labelled:
                if value is None:
                    raise InputError(f"the edge {(first, second)} has no attribute {coupling!r}")
            coupling = [value for _, _, value in labelled]
    else:
        domain = Domain(checks.grid_shape(graph), periodic=periodic)
        edges = lattice_edges(domain, connectivity)
    couplings = checks.floats("coupling", coupling)
    if couplings.shape not in ((), (len(edges),)):
        raise InputError(f"coupling has shape {couplings.shape} for {len(edges)} edges")
    proper = edges[:, 0] != edges[:, 1]  # a loop adds a constant
    return domain, edges[proper], np.broadcast_to(couplings, len(edges))[proper]


def _biases(bias: Any, domain: Domain, row: Shape) -> Floats:
    """One row for all nodes, or a stack of one for each."""
    if isinstance(bias, Mapping):
        rows = np.zeros((domain.size, *row))
        for node, value in bias.items():
            values = checks.floats("bias", value)
            if values.shape != row:
                raise InputError(f"the bias of node {node!r} has shape {values.shape}, not {row}")
            rows[domain.index(node)] = values
        return rows
    values = checks.floats("bias", bias)
    if values.shape in ((), row):
        return np.broadcast_to(values, row)
    if values.shape in ((*domain.shape, *row), (domain.size, *row)):
        return values.reshape(domain.size, *row)
    raise InputError(f"bias has shape {values.shape}; it needs {row} or {(*domain.shape, *row)}")
