import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import filters
import mrf
from mrf.domain.ordering import fine_to_coarse, later_neighbours
from mrf.errors import InputError, InputWarning

seeds = st.integers(0, 999)
WRAPS = st.sampled_from([(True, True), (True, False), (False, True)])


@given(st.sampled_from([(7,), (2, 5), (6, 7), (3, 4, 5)]), seeds)
def test_a_periodic_prior_has_the_spectrum_of_its_weights(shape, seed):
    weights = np.random.default_rng(seed).uniform(0, 2, 4)
    precision = mrf.controlled_continuity(shape, weights, periodic=True).precision
    laplacian = sum(
        4 * np.sin(np.pi * k / n) ** 2 for k, n in zip(np.indices(shape), shape, strict=True)
    )
    spectrum = np.fft.fftn(precision[[0]].toarray().reshape(shape))
    assert_allclose(spectrum, np.polyval(weights[::-1], laplacian), atol=1e-9)


@given(WRAPS, seeds)
def test_nothing_marks_the_seam_of_a_periodic_field(periodic, seed):
    """Faults, creases, masks, weights and data may all be rolled across it."""
    rng, shape = np.random.default_rng(seed), (11, 12)
    roll = rng.integers(1, 11, 2) * periodic
    rigidity, mask = rng.uniform(0.5, 2, shape), np.ones(shape, bool)
    mask[0, :2] = False
    fault, crease, sites = (
        rng.uniform(1, 9, (3, 2)),
        rng.uniform(1, 9, (2, 2)),
        rng.uniform(1.1, 10, (30, 2)),
    )

    def field(by):
        prior = mrf.thin_plate(
            shape, np.roll(rigidity, by, (0, 1)), 0.1, mask=np.roll(mask, by, (0, 1)),
            faults=[fault + by], creases=[crease + by], periodic=periodic,
            anisotropy=mrf.anisotropy(30, 2),
        )  # fmt: skip
        seen = prior.covers(sites + by)
        return prior.observe((sites + by)[seen], np.sin(sites[seen, 0]), 0.1)

    still, rolled = field(0 * roll), field(roll)
    for answer in ("mean", "std"):
        expected = np.roll(getattr(still, answer)(partial=True), roll, (0, 1))
        assert_allclose(getattr(rolled, answer)(partial=True), expected, atol=1e-6)


def test_multigrid_solves_a_torus():
    sites = np.random.default_rng(0).uniform(0, 128, (40, 2))
    field = mrf.thin_plate((128, 120), periodic=True).observe(sites, np.sin(sites[:, 0]), 0.1)
    assert_allclose(field.mean("multigrid"), field.mean("direct"), atol=1e-6)
    assert field.solver.multigrid.iterations < 30


@given(WRAPS, seeds)
def test_operators_wrap_along_the_periodic_axes(periodic, seed):
    x, modes = np.random.default_rng(seed).normal(size=(5, 6)), np.where(periodic, "wrap", "edge")
    wide = np.pad(np.pad(x, [(2, 2), (0, 0)], modes[0]), [(0, 0), (2, 2)], modes[1])
    moved = filters.shift(x.shape, (1, -1.25), periodic=periodic) @ x.ravel()
    assert_allclose(moved, (0.75 * wide[1:6, 3:9] + 0.25 * wide[1:6, 4:]).ravel())
    around = wide[1:6, 2:8] + wide[3:8, 2:8] + wide[2:7, 1:7] + wide[2:7, 3:9]
    heat = filters.diffusion(mrf.Domain(x.shape, periodic=periodic), 0.1) @ x.ravel()
    assert_allclose(heat, (0.6 * x + 0.1 * around).ravel())
    coherence = filters.spatial_coherence(x.shape, periodic=periodic)
    assert abs(coherence.precision - mrf.membrane(x.shape, periodic=periodic).precision).max() == 0


@pytest.mark.parametrize(
    "method", [filters.SquareRoot(), filters.SparseKL(), filters.MaskedSeries(None, None)]
)
def test_a_filter_keeps_the_domain(method):
    mask = np.ones((5, 6)) - np.eye(5, 6, 5)
    domain = mrf.Domain((5, 6), mask=mask, faults=[[(-1, 2.5), (5, 2.5)]], periodic=(False, True))
    step = filters.Dynamics(filters.diffusion(domain, 0.1), 0.1)
    initial, seen = filters.prior(0, 1.0, domain=domain), [filters.Observation(None, mask, 1)] * 2
    cut_later = filters.Model(filters.prior(0 * mask, 1.0), step, seen, mrf.membrane(domain))
    stepped = filters.Filter(initial, method).predict(step).update(seen[0])
    for field in (
        filters.smooth(cut_later, method).final,
        stepped.field,
        stepped.field.given({(1, 1): 0}),
    ):
        assert field.interpolator([(3, 2.4)]).toarray().reshape(5, 6)[:, 3:].sum() == 0
        assert field.interpolator([(3, 5.5)]).toarray()[0, [18, 23]].tolist() == [0.5, 0.5]
        assert not field.covers([(0, 5)]).any()
    whole = filters.Model(initial, step, seen).field()
    assert whole.interpolator([(0.5, 3, 2.4)]).toarray().reshape(2, 5, 6)[..., 3:].sum() == 0
    assert whole.domain.periodic == (False, False, True)


def test_names_and_coordinates_survive_filters_and_conversions():
    mesh = nx.triangular_lattice_graph(2, 3)
    prior = mrf.membrane(mesh).observe([(0, 0)], [1.0], 0.1)
    model = filters.Model(prior, filters.Dynamics(np.eye(len(mesh)), 1.0), [None, None])
    final = filters.run(model).final
    assert dict(final.graph.nodes(data="pos")) == dict(mesh.nodes(data="pos"))
    assert final.given({(1, 1): 5}).mean()[list(mesh).index((1, 1))] == 5
    assert model.field().given({(1, (1, 1)): 5}).mean()[1, list(mesh).index((1, 1))] == 5
    assert_allclose(final.domain.distances([0], [1]), 1)
    chain = mrf.MarkovField(nx.path_graph("abc"), None, [mrf.Potential(lambda a: a * a, 1)])
    assert chain.to_gaussian().given({"c": 1, 0: 2}).mean().tolist() == [2, 0, 1]


def test_a_vector_field_keeps_the_faults_of_its_sites():
    domain = mrf.Domain((4, 4), faults=[[(-1, 1.5), (4, 1.5)]])
    field = filters.spatial_coherence(domain, components=2)
    mean = field.observe([(0, 1.4, 0), (0, 1.6, 0), (0, 0, 1), (0, 3, 1)], [1, 2, 3, 4], 0).mean()
    assert_allclose(mean[3], [[1, 3], [1, 3], [2, 4], [2, 4]])


def test_drawn_and_marked_faults_add_in_either_order():
    marks = mrf.EdgeMask(np.arange(5)[:, None] == np.full(6, 2), np.zeros((6, 5)))
    one, other = (
        mrf.membrane((6, 6), faults=[[(-1, 2.2), (6, 2.2)]]),
        mrf.membrane((6, 6), faults=marks),
    )
    for field in (one + other, other + one):
        weights = field.interpolator([(2.4, 2.3)]).toarray().reshape(6, 6)
        assert weights[:3, 3:].sum() == pytest.approx(1)
        assert not weights[3:].any()


def test_every_spelling_of_a_mask_is_the_same_mask():
    inside = np.arange(12).reshape(3, 4) > 2
    for mask in (
        255 * inside.astype(np.uint8),
        np.where(inside, 1, np.nan),
        np.ma.array(inside | True, mask=~inside),
    ):
        assert (mrf.membrane((3, 4), mask=mask).mask == inside).all()
        assert (mrf.geodesic.Metric(np.eye(3, 4), mask=mask).mask == inside).all()
    with pytest.warns(InputWarning, match="several values"):
        mrf.Domain((3, 4), mask=np.arange(12).reshape(3, 4))
    assert not pickle.loads(pickle.dumps(mrf.Domain((3, 4), mask=inside))).mask.flags.writeable


@given(st.sampled_from(["points", "clusters", "torus", "oblong"]), st.integers(1, 4), seeds)
def test_neighbours_are_the_nearest_coarser_sites_and_coarse_sites_spread_out(kind, ndim, seed):
    places = np.random.default_rng(seed).random((200, ndim)) ** (1 if kind == "points" else 5)
    grids = {
        "torus": mrf.Domain((9, 14), periodic=True),
        "oblong": mrf.Domain((9, 14), spacing=(3, 1)),
    }
    domain = grids.get(kind) or mrf.Domain(200, coordinates=places)
    order = fine_to_coarse(domain)
    assert sorted(order) == list(range(domain.size))
    distances = domain.distances(order, order)
    for rank, row in enumerate(later_neighbours(domain, order, 7)):
        assert (row[row >= 0] > rank).all()
        nearest = np.sort(distances[rank, rank + 1 :])[:7]
        assert np.sort(distances[rank, row[row >= 0]]) == pytest.approx(nearest, rel=1e-6)
    if kind == "clusters" and ndim < 3:
        assert distances[-(4**ndim) :].min(axis=0).max() < 0.26 * ndim**0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mrf.Domain((3, 4), mask=np.ones(12)), "mask must have shape"),
        (lambda: mrf.Domain(3, mask=[0, np.nan, 0]), "False everywhere"),
        (lambda: mrf.Domain((3, 4), periodic=(True,)), "periodic must be"),
        (lambda: mrf.Domain((3, 4), spacing=(1, 0)), "spacing must be"),
        (lambda: mrf.Domain((3, 4), origin=(1, 2, 3)), "origin must be"),
        (lambda: mrf.Domain(3, vector=True), "last axis of components"),
        (lambda: mrf.Domain(3, names="ab"), "2 are named"),
        (lambda: mrf.Domain(3, names="aba"), "named 'a'"),
        (lambda: mrf.Domain(3, coordinates=np.eye(2)), "a row for each"),
        (lambda: mrf.Domain(2, names="ab", global_nodes=["a"]), "has a node 'a' already"),
        (lambda: mrf.Domain(2, names="ab").places(), "no coordinates"),
        (lambda: mrf.Domain(2, names="ab").positions([[0.5]]), "whole positions"),
        (lambda: mrf.Domain(2, names="ab").positions(1), "list of nodes"),
        (lambda: mrf.Domain(2, names="ab", global_nodes="c").positions("c"), "is no site"),
        (lambda: mrf.Domain(2, names=[1, 2]).index(0, or_index=True), "no node 0"),
        (lambda: mrf.Domain(2).split(np.ones(3)), "do not fit"),
        (lambda: mrf.Domain(2, names="ab").joined(mrf.Domain(2, names="ba")), "different nodes"),
        (lambda: mrf.Domain(2, mask=[0, 1]).joined(mrf.Domain(2, mask=[1, 0])), "different masks"),
        (lambda: mrf.Domain((3, 3, 3), faults=[[(0, 0), (1, 1)]]), "EdgeMask"),
        (lambda: mrf.Domain((3, 3), faults=[[(0, 0), (0, 0)]]), "no length"),
        (lambda: mrf.Domain((3, 3), faults=3), "must be a list"),
        (lambda: mrf.Domain.of_graph(nx.DiGraph([(0, 1)])), "undirected"),
        (lambda: mrf.thin_plate(mrf.Domain(2, coordinates=[0, 1])), "needs a grid"),
        (lambda: mrf.thin_plate(mrf.Domain(2, names="ab")), "needs a grid"),
        (lambda: filters.diffusion(mrf.Domain(2, names="ab"), 0.1), "needs a grid"),
        (lambda: mrf.membrane(4).with_trend({"x": np.ones(3)}), "has shape"),
        (lambda: mrf.membrane(4).with_trend({"x": [1, np.nan, 1, 1]}), "must be finite"),
        (lambda: mrf.membrane(4).with_trend([1]), "must map names"),
    ],
)
def test_bad_geometry_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
