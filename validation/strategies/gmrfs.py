"""Hypothesis strategies for Gaussian fields."""

from collections.abc import Sequence

import networkx as nx
import numpy as np
from hypothesis import strategies as st

import mrf
from mrf.checks import choice
from mrf.typing import Floats, Shape

FIELD_KINDS = ("sparse", "graph", "membrane", "plate", "masked", "constrained")

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def units(decades: int) -> st.SearchStrategy[float]:
    """Powers of ten within `decades` of one, which they shrink to."""
    return st.integers(-decades, decades).map(lambda power: 10.0**power)


@st.composite
def grid_shapes(draw: st.DrawFn, max_nodes: int = 36) -> Shape:
    """Shapes of 1 to 3 dimensions, with sides of at least 2."""
    dimensions = draw(st.integers(1, min(3, max(1, max_nodes.bit_length() - 1))))
    sides: list[int] = []
    for later in reversed(range(dimensions)):
        room = max_nodes // (int(np.prod(sides)) * 2**later)
        sides.append(draw(st.integers(2, max(2, room))))
    return tuple(sides)


def _sparse_precision(size: int, rng: np.random.Generator) -> Floats:
    rows = rng.normal(size=(size, size)) * (rng.random((size, size)) < 2.5 / size)
    return np.asarray(rows.T @ rows + np.diag(rng.uniform(0.1, 1, size)))


def _graph_precision(size: int, rng: np.random.Generator) -> Floats:
    graph = nx.gnp_random_graph(size, min(1, 3 / size), seed=int(rng.integers(2**31)))
    weights = np.triu(nx.to_numpy_array(graph) * rng.uniform(0.2, 5, (size, size)))
    weights += weights.T
    anchors = np.zeros(size)
    anchors[[min(part) for part in nx.connected_components(graph)]] = rng.uniform(0.5, 2)
    return np.asarray(np.diag(weights.sum(axis=0) + anchors) - weights)


def _corners(shape: Shape) -> Floats:
    """Sites that determine a plane."""
    return np.vstack([np.zeros(len(shape)), np.diag(np.subtract(shape, 1.0))])


@st.composite
def gaussian_fields(
    draw: st.DrawFn, max_nodes: int = 36, kinds: Sequence[str] = FIELD_KINDS, decades: int = 6
) -> mrf.GaussianField:
    """Determined Gaussian fields with non-zero means.

    Parameters
    ----------
    max_nodes : int
    kinds : sequence of str
        "sparse" (any signs, not diagonally dominant), "graph" (a weighted membrane with
        isolated nodes), "membrane" and "plate" (grids in 1 to 3 dimensions, with data at
        fractional sites), "masked" (nodes outside the domain), "constrained" (noise-free data).
    decades : int
        The field's unit lies within this many powers of ten of one.

    Returns
    -------
    Hypothesis strategy of `GaussianField`
    """
    kind = choice("each kind", draw(st.sampled_from(kinds)), FIELD_KINDS)
    rng, unit = draw(generators), draw(units(decades))
    if kind in ("sparse", "graph"):
        size = draw(st.integers(1, max_nodes))
        precision = (_sparse_precision if kind == "sparse" else _graph_precision)(size, rng)
        return mrf.GaussianField(precision / unit**2, precision @ rng.normal(2, 1, size) / unit)
    shape = draw(grid_shapes(max_nodes))
    size = int(np.prod(shape))
    if kind == "masked":
        mask = rng.random(shape) < 0.75
        mask.flat[0] = True
        sites = np.argwhere(mask)
        prior = mrf.membrane(shape, unit**-2, mask=mask)
        return prior.observe(sites, unit * rng.normal(2, 1, len(sites)), 3 * unit)
    plate = kind == "plate" or (kind == "constrained" and draw(st.booleans()))
    prior = (mrf.thin_plate if plate else mrf.membrane)(shape, unit**-2)
    scattered = rng.random((draw(st.integers(0, size)), len(shape))) * np.subtract(shape, 1)
    sites = np.vstack([_corners(shape), scattered])
    noise_std = unit * 10 ** rng.uniform(-1, 0.5, len(sites))
    if kind == "constrained":
        # One corner and one fractional site: independent, so that they cannot contradict.
        noise_std[[0, -1]] = 0
    return prior.observe(sites, unit * rng.normal(2, 1, len(sites)), noise_std)
