"""Square lattices, as arrays of edges or as networkx graphs."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.markov.cliques import links_of
from mrf.runtime.memory import require_memory
from mrf.typing import Graph, Ints, Shape

_BYTES_AN_EDGE = 200  # a rough allowance for the peak while building


def lattice_edges(domain: Domain, connectivity: int | None = None) -> Ints:
    """The edges of a lattice as sorted pairs of flat positions, each once."""
    shape = domain.shape
    nearest, full = 2 * len(shape), 3 ** len(shape) - 1
    if connectivity not in (None, nearest, full):
        raise InputError(
            f"connectivity in {len(shape)} dimensions is {nearest} or {full}, not {connectivity!r}"
        )
    size = math.prod(shape)
    edge_count = size * (connectivity or nearest) / 2
    require_memory(_BYTES_AN_EDGE * edge_count, f"a lattice of shape {shape}", "use a smaller one")
    positions = np.arange(size, dtype=np.int32).reshape(shape)
    wraps = np.column_stack([domain.periodic] * 2).astype(int)
    padded = np.pad(np.pad(positions, wraps, "wrap"), 1 - wraps, constant_values=-1)
    pairs = []
    for step in itertools.product((-1, 0, 1), repeat=len(shape)):
        if step > (0,) * len(shape) and (connectivity == full or np.abs(step).sum() == 1):
            window = (slice(1 + by, 1 + by + side) for by, side in zip(step, shape, strict=True))
            others = padded[tuple(window)]
            pairs.append(np.column_stack([positions[others >= 0], others[others >= 0]]))
    return np.column_stack(links_of(pairs, size).nonzero())


def lattice(
    shape: Shape, connectivity: int | None = None, *, periodic: bool | Sequence[bool] = False
) -> Graph:
    """A square lattice in 1 to 3 dimensions, as a networkx graph.

    Parameters
    ----------
    shape
        The sides. Nodes are index tuples (whole numbers in one dimension), in row-major order.
    connectivity
        4 (the default) or 8 neighbours in two dimensions; 6 or 26 in three.
    periodic
        Whether opposite sides are joined, or that for each axis. Two nodes are never joined twice.

    Returns
    -------
    networkx.Graph

    Raises
    ------
    InputError
        If the connectivity does not suit the dimensions.
    """
    domain = Domain(checks.grid_shape(shape), periodic=periodic)
    return domain.graph(links_of([lattice_edges(domain, connectivity)], domain.size))
