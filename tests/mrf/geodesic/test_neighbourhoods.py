import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mrf import geodesic
from mrf.domain.cuts import EdgeMask
from mrf.errors import (
    InputError,
    TooLargeError,
)
from validation.strategies.gmrfs import generators


def lattice_by_hand(guide, epsilon, mask, down, right):
    scaled = (guide - guide.min()) / (np.ptp(guide) or 1)
    graph = nx.grid_2d_graph(*mask.shape)
    for p, q in list(graph.edges):
        graph[p][q]["weight"] = np.sqrt(np.mean((scaled[p] - scaled[q]) ** 2)) + epsilon
        if (down if p[0] != q[0] else right)[min(p, q)] or not (mask[p] and mask[q]):
            graph.remove_edge(p, q)
    return graph


@given(
    st.integers(0, 2**32),
    st.tuples(st.integers(1, 12), st.integers(1, 12), st.sampled_from([1, 3])),
    st.sampled_from([1, 2, 256]),  # few levels make many ties
    st.sampled_from([0, 0.2]),
    st.integers(1, 20),
)
def test_nearest_samples_are_those_of_dijkstra(seed, shape, levels, barred, k):
    rng = np.random.default_rng(seed)
    guide = rng.integers(levels, size=shape).astype(float)
    mask = rng.random(shape[:2]) >= barred
    mask[0, 0] = True
    down, right = rng.random(mask[1:].shape) < barred, rng.random(mask[:, 1:].shape) < barred
    sites = rng.choice(np.argwhere(mask), 15)  # some share a pixel
    metric = geodesic.Metric(guide, 0.01, mask=mask, faults=EdgeMask(down, right))
    graph = lattice_by_hand(guide, 0.01, mask, down, right)
    exact = np.full((*mask.shape, 16), np.inf)  # the last entry is that of index -1
    for index, site in enumerate(sites):
        for pixel, length in nx.single_source_dijkstra_path_length(graph, tuple(site)).items():
            exact[*pixel, index] = length

    near = geodesic.nearest_samples(metric, sites, k)

    np.testing.assert_allclose(near.distances, np.sort(exact)[..., : min(k, 15)], rtol=1e-12)
    np.testing.assert_allclose(np.take_along_axis(exact, near.samples, 2), near.distances, 1e-12)
    ordered = np.sort(near.samples)
    assert ((np.diff(ordered) > 0) | (ordered[..., 1:] < 0)).all()
    np.testing.assert_allclose(geodesic.distances(metric, sites[0]), exact[..., 0], rtol=1e-12)
    assert metric.graph.size("weight") == pytest.approx(graph.size("weight"))


def test_a_path_goes_round_a_hard_edge():
    metric = geodesic.Metric(np.zeros((5, 4)), 1, faults=[[(-1, 1.5), (3.5, 1.5)]])
    assert geodesic.distances(metric, (0, 1))[0, 2] == 9


def test_the_blend_weighs_by_a_power_of_distance():
    near = geodesic.nearest_samples(geodesic.Metric(np.zeros((1, 4))), [(0, 0), (0, 3)])
    np.testing.assert_allclose(geodesic.blend(near, [0, 5], power=2), [[0, 1, 4, 5]])
    assert "2 nearest of 2" in repr(pickle.loads(pickle.dumps(near)))


def test_pixels_that_no_sample_reaches_are_nan():
    metric = geodesic.Metric(np.zeros((2, 4)), faults=[[(-1, 1.5), (2, 1.5)]])
    near = geodesic.nearest_samples(metric, [(0, 0)])
    planes = geodesic.fit_planes(near, [3])
    regions = geodesic.merge_regions(planes, metric, 1)
    for surface in (geodesic.blend(near, [3]), planes.surface(), regions.surface()):
        np.testing.assert_array_equal(surface, [[3, 3, np.nan, np.nan]] * 2)


def test_gaps_in_the_guide_have_its_mean_contrast():
    metric = geodesic.Metric([[0, 1, 4, np.nan]])
    np.testing.assert_allclose(metric.contrasts[1], [[0.25, 0.75, 0.5]])


def test_bad_input_is_named():
    metric = geodesic.Metric(np.eye(3), mask=np.eye(3))
    with pytest.raises(InputError, match=r"site 1 .* outside the grid"):
        geodesic.nearest_samples(metric, [(0, 0), (0, 3)])
    with pytest.raises(InputError, match="outside the mask"):
        geodesic.nearest_samples(metric, [(0, 1)])
    with pytest.raises(InputError, match="there are 1 sites"):
        geodesic.blend(geodesic.nearest_samples(metric, [(0, 0)]), [1, 2])
    with pytest.raises(InputError, match="no known pixel"):
        geodesic.Metric([[np.nan]])
    with pytest.raises(TooLargeError, match="lower k"):
        geodesic.nearest_samples(geodesic.Metric(np.eye(1000)), np.zeros((10**6, 2)), 10**6)


@given(generators, st.sampled_from([np.uint8(0), 0.0, np.nan]))
def test_a_mask_of_0_and_255_or_nan_bars_the_same_paths(rng, outside):
    inside = rng.random((5, 6)) < 0.7
    inside[0, 0] = True
    metric = geodesic.Metric(np.zeros((5, 6)), 1, mask=np.where(inside, np.uint8(255), outside))
    graph = nx.grid_2d_graph(5, 6).subgraph(map(tuple, np.argwhere(inside).tolist()))
    expected = np.full((5, 6), np.inf)
    for pixel, length in nx.single_source_shortest_path_length(graph, (0, 0)).items():
        expected[pixel] = length
    assert_array_equal(geodesic.distances(metric, (0, 0)), expected)
    mean = geodesic.guide_field(metric).observe([(0, 0)], [2], 1).mean(partial=True)
    assert_allclose(mean, np.where(np.isinf(expected), np.nan, 2))
