"""The small fields that a sampler is tried on when it brings none of its own."""

import networkx as nx
import numpy as np

import mrf


def gaussian_trials() -> dict[str, mrf.GaussianField]:
    """Strong links of both signs in small units; a lattice; and long waves between stiff data."""
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(5, 5))
    precision = rows.T @ rows + np.diag(rng.uniform(0.5, 2, 5))
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]])
    return {
        "dense": mrf.GaussianField(1e4 * precision, 100 * precision @ rng.normal(3, 1, 5)),
        "membrane": mrf.membrane((3, 4)).observe(corners * (2, 3), rng.normal(5, 2, 5), 0.7),
        "thin plate": mrf.thin_plate((7, 7)).observe(corners * 6, rng.normal(0, 5, 5), 0.3),
    }


def discrete_trials() -> dict[str, mrf.MarkovField]:
    """A frustrated magnet; and unsymmetric tables with a triple, a forbidden pair, a lone node."""
    rng = np.random.default_rng(1)
    spins, graph = nx.diamond_graph(), nx.complete_graph(3)
    graph.add_node(3)
    agree, pair = np.array([[-1.0, 1], [1, -1]]), rng.normal(0, 0.7, (3, 2))
    pair[2, 1] = np.inf
    couplings = zip(spins.edges, (0.6, 0.5, -0.4, 0.7, 0.3), strict=True)
    magnet = [mrf.Potential(weight * agree, cliques=[edge]) for edge, weight in couplings]
    tables = [
        mrf.Potential(rng.normal(0, 0.7, (2, 3, 2)), cliques=[(0, 1, 2)]),
        mrf.Potential(pair, cliques=[(1, 0)]),
        mrf.Potential([0.0, 0.8], cliques=[(3,)]),
    ]
    return {
        "magnet": mrf.MarkovField(spins, 2, [*magnet, mrf.Potential([0.0, 0.3], cliques=1)]),
        "tables": mrf.MarkovField(graph, {0: 2, 1: 3, 2: 2, 3: 2}, tables),
    }
