import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mrf
from mrf.domain.differences import difference
from mrf.errors import InputError, TooLargeError, UndeterminedError
from tests.mrf.gaussian.dense import eq5_precision

shapes = st.lists(st.integers(1, 6), min_size=1, max_size=3).map(tuple)


def nullity(field):
    return field.size - np.linalg.matrix_rank(field.precision.toarray(), hermitian=True)


@given(shapes, st.lists(st.sampled_from([0, 0.3, 2.0]), min_size=1, max_size=4), st.data())
def test_any_order_is_equation_5(shape, weights, data):
    spacing = [data.draw(st.floats(0.5, 2)) for _ in shape]
    field = mrf.controlled_continuity(shape, weights, spacing=spacing)
    assert_allclose(field.precision.toarray(), eq5_precision(shape, weights, spacing), atol=1e-9)


def test_difference_is_numpy_diff():
    x = np.random.default_rng(0).normal(size=(5, 4, 2))
    expected = np.diff(np.diff(x, 2, axis=0), axis=1)
    assert_allclose(difference(mrf.Domain(x.shape), (2, 1, 0)) @ x.ravel(), expected.ravel())


def test_a_varying_weight_counts_where_each_difference_is_centred():
    rng = np.random.default_rng(0)
    tension, rigidity, x = rng.random((3, 7))
    expected = (tension[1:] + tension[:-1]) / 2 @ np.diff(x) ** 2 + rigidity[1:-1] @ np.diff(
        x, 2
    ) ** 2
    assert mrf.thin_plate(7, rigidity, tension).energy(x) == pytest.approx(expected / 2)


@pytest.mark.parametrize("order", [1, 2])
def test_anisotropy_gives_the_metric_s_spectrum_and_no_new_null_vector(order):
    metric = mrf.anisotropy(30, 3)
    field = mrf.controlled_continuity((9, 9), [0] * order + [1], anisotropy=metric)
    stencil, offsets = field.precision[[40]].toarray().reshape(9, 9), np.indices((9, 9)) - 4
    for wave in np.array([[0.02, 0], [0, 0.02], [0.01, 0.02], [-0.02, 0.01]]):
        symbol = np.sum(stencil * np.cos(np.tensordot(wave, offsets, 1)))
        assert symbol == pytest.approx((wave @ metric @ wave) ** order, rel=1e-2)
    assert nullity(field) == (1, 3)[order - 1]


def test_features_are_long_in_the_direction_given():
    field = mrf.membrane((21, 21), anisotropy=mrf.anisotropy(45, 4)).given({(10, 10): 0})
    assert field.std()[5, 15] < 0.85 * field.std()[15, 15]


@given(st.floats(0, np.pi), st.floats(4, 7), st.floats(4, 7))
def test_a_step_across_a_fault_and_a_fold_along_a_crease_cost_nothing(angle, row, column):
    along = np.array([np.sin(angle), np.cos(angle)])
    line = [np.array([row, column]) + np.outer([-20, 20], along)]
    rows, columns = np.indices((12, 12))
    distance = (rows - row) * along[1] - (columns - column) * along[0]
    creased, faulted = (mrf.thin_plate((12, 12), **{kind: line}) for kind in ("creases", "faults"))
    assert creased.energy(abs(distance)) < 1e-8
    assert creased.energy(distance > 0) > 1
    assert mrf.thin_plate((12, 12)).energy(abs(distance)) > 1
    if abs(distance).min() > 1e-5:
        assert faulted.energy(distance > 0) < 1e-10


def test_a_crease_frees_one_hinge_and_a_fault_a_whole_plane():
    line = [[(-1, 3.3), (9, 4.1)]]
    assert nullity(mrf.thin_plate((9, 9), creases=line)) == 4
    assert nullity(mrf.thin_plate((9, 9), faults=line)) == 6
    assert nullity(mrf.thin_plate(9, creases=[4])) == 3


@pytest.mark.parametrize("prior", [mrf.membrane, mrf.thin_plate])
@pytest.mark.parametrize(
    ("fault", "left", "right"),
    [
        ([(0, 2.5), (5, 2.5)], [(0, 0), (5, 1), (2.2, 2.4)], [(0, 5), (5, 4), (3.3, 2.6)]),
        ([(0, 0), (5, 5)], [(5, 0), (2, 0), (4.6, 4.4)], [(0, 5), (0, 2), (3.4, 3.6)]),
    ],
)
def test_a_fault_gives_an_exact_step_and_a_sealed_block_is_flagged(prior, fault, left, right):
    field = prior((6, 6), faults=[fault])
    rows, columns = np.indices((6, 6))
    high = columns > 2.5 if fault[0][1] else columns > rows
    assert_allclose(
        field.observe(left + right, [0] * 3 + [10] * 3, 0.1).mean(), 10 * high, atol=1e-9
    )
    half = field.observe(right, [10] * 3, 0.1)
    with pytest.raises(UndeterminedError, match="seal off"):
        half.mean()
    assert_allclose(half.mean(partial=True), np.where(high, 10, np.nan))
    assert (half.undetermined == ~high).all()


def test_data_beside_a_fault_read_a_plane_from_their_own_side():
    field = mrf.thin_plate((8, 8), faults=[[(-1, 2.2), (8, 4.9)]])
    sites = np.random.default_rng(0).uniform(0, 7, (500, 2))

    def surface(rows, columns):
        return np.where(columns > 2.5 + 0.3 * rows, 9 - rows + columns, 2 * columns + rows)

    read = field.interpolator(sites) @ surface(*np.indices((8, 8))).ravel()
    assert_allclose(read, surface(*sites.T), atol=1e-9)


def test_an_edge_mask_cuts_like_a_polyline_and_works_in_volumes():
    right = np.tile(np.arange(5) == 2, (6, 1))
    masked = mrf.thin_plate((6, 6), faults=mrf.EdgeMask(np.zeros((5, 6)), right))
    drawn = mrf.thin_plate((6, 6), faults=[[(0, 2.5), (5, 2.5)]])
    sites = [(1.5, 2.4), (3.2, 2.7)]
    assert (masked.precision != drawn.precision).nnz == 0
    assert (masked.interpolator(sites) != drawn.interpolator(sites)).nnz == 0
    sheet = mrf.EdgeMask(np.ones((1, 3, 3)), np.zeros((2, 2, 3)), np.zeros((2, 3, 2)))
    assert nx.number_connected_components(mrf.membrane((2, 3, 3), faults=sheet).graph) == 2


def test_a_masked_grid_is_the_smaller_grid():
    mask = np.zeros((7, 8), bool)
    mask[:5, :6] = True
    data = ([(0, 0), (4, 1.5), (2.5, 5), (1, 1)], [1, 2, 4, 3], 0.2)
    masked, small = mrf.thin_plate((7, 8), mask=mask), mrf.thin_plate((5, 6))
    for moment in (mrf.GaussianField.mean, mrf.GaussianField.std):
        result = moment(masked.observe(*data))
        assert_allclose(result[:5, :6], moment(small.observe(*data)))
        assert np.isnan(result[~mask]).all()
    assert masked.covers([(1, 1), (6, 7), (9, 0)]).tolist() == [True, False, False]


def test_a_graph_membrane_is_its_weighted_laplacian_and_takes_nodes_as_sites():
    graph = nx.Graph([(2, 0, {"weight": 3.0}), (0, 1), (1, 1)])
    field = mrf.membrane(graph, 2.0)
    assert_allclose(field.precision.toarray(), 2 * nx.laplacian_matrix(graph).toarray())
    assert list(field.graph) == [2, 0, 1]
    assert field.observe([2], [5.0], 0.5).std()[0] == pytest.approx(0.5)
    assert field.observe([[2]], [5.0], 0.5).std()[2] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rigidity": -1}, "negative"),
        ({"tension": np.ones((2, 2))}, r"\(2, 2\)"),
        ({"spacing": 0}, "spacing"),
        ({"anisotropy": [[1, 2], [2, 1]]}, "positive definite"),
        ({"faults": [(0, 1), (2, 3)]}, "list of polylines"),
        ({"mask": np.zeros((4, 4))}, "False everywhere"),
        ({"creases": mrf.EdgeMask([True])}, "marks a grid"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        mrf.thin_plate((4, 4), **options)


def test_an_absurd_grid_is_refused_before_allocating():
    with pytest.raises(TooLargeError, match="coarser"):
        mrf.thin_plate((10**6, 10**6))
