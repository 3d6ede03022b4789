import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import spsolve, spsolve_triangular
from scipy.spatial import Delaunay

import filters
import mrf
from mrf.errors import ConvergenceError
from mrf.linalg import Multigrid
from mrf.linalg.multigrid.regular import RegularTransfer
from mrf.linalg.multigrid.sparse_level import SparseLevel
from mrf.runtime.streams import NO_NOISE, fill_normal
from tests.mrf.gaussian.dense import faulted_plate, with_data


@st.composite
def banded_fields(draw):
    shape = draw(st.sampled_from([(23,), (1, 9), (9, 1), (2, 21), (7, 37), (12, 8), (5, 6, 7)]))
    root = np.random.default_rng(draw(st.integers(0, 9))).normal(size=(len(shape),) * 2)
    metric = root @ root.T + np.eye(len(shape)) if draw(st.booleans()) else None
    weights = [0.1] + [0] * draw(st.integers(0, 2)) + [1]
    return with_data(mrf.controlled_continuity(shape, weights, anisotropy=metric), 5, 0.5)


@given(banded_fields(), st.booleans(), st.sampled_from([NO_NOISE, 5]))
def test_a_sweep_is_the_textbook_gibbs_update(field, backward, key):
    """x + (D + L)^-1 (b - Q x + D^(1/2) z) leaves N(Q^-1 b, Q^-1) invariant."""
    matrix, b = field.precision.toarray(), field.information
    start, white = np.random.default_rng(0).normal(size=field.size), np.zeros(field.size)
    if key != NO_NOISE:
        fill_normal(key, 0, white)
    forces = b - matrix @ start + np.sqrt(matrix.diagonal()) * white
    expected = start + np.linalg.solve((np.triu if backward else np.tril)(matrix), forces)
    for smoother in (field.reduced().matrix, SparseLevel(field.precision)):
        x = start.copy()
        smoother.sweep(x, b, key, backward)
        assert_allclose(x, expected, atol=1e-10)
        assert_allclose(smoother @ start, matrix @ start, atol=1e-9)


def test_a_sweep_in_strips_is_gauss_seidel_in_their_order_on_any_threads(monkeypatch):
    field = with_data(mrf.thin_plate((400, 310)), 50, 0.5)
    bands, results = field.reduced().matrix, []
    order = np.concatenate([np.arange(*span) for spans in bands._phases for span in spans])
    assert len(bands._phases) == 2
    for threads in "12":
        monkeypatch.setenv("GIBBSFIELD_THREADS", threads)
        x = np.zeros(field.size)
        bands.sweep(x, field.information, NO_NOISE, False)
        results.append((x, bands @ x))
    assert_array_equal(*results)
    lower = sparse.tril(field.precision[order][:, order], format="csr")
    assert_allclose(x[order], spsolve_triangular(lower, field.information[order]), atol=1e-12)


@given(banded_fields(), st.booleans(), st.booleans())
def test_coarse_bands_are_the_galerkin_product(field, smooth, damped):
    damping = np.random.default_rng(0).uniform(-1, 1, field.size) if damped else None
    transfer = RegularTransfer(field.reduced().matrix, smooth, damping)
    down = np.transpose([transfer.restrict(unit) for unit in np.eye(field.size)])
    up = np.zeros(down.shape)
    for unit, fine in zip(np.eye(len(up)), up, strict=True):
        transfer.add_prolonged(unit, fine)
    assert_allclose(up, down, atol=1e-15)
    assert_allclose(transfer.coarse.rows().toarray(), up @ field.precision @ up.T, atol=1e-9)


@pytest.mark.parametrize("prior", [mrf.membrane, mrf.thin_plate])
@pytest.mark.parametrize("shape", [(33, 33), (32, 32), (31, 37), (2, 50), (300,), (9, 10, 11)])
def test_ten_points_match_the_dense_solve_at_any_size(prior, shape):
    field = with_data(prior(shape), 10, 0.1)
    expected = np.linalg.solve(field.precision.toarray(), field.information)
    assert_allclose(field.mean("multigrid").ravel(), expected, atol=1e-7 * abs(expected).max())
    assert repr(field.solver.multigrid).count("unknowns") > 1


def test_a_graph_with_no_grid_is_coarsened_by_its_links():
    graph = nx.random_geometric_graph(1500, 0.06, seed=1)
    field = mrf.membrane(graph).observe([0, 1, 2], [1, 2, 3], 0.1)
    hierarchy = Multigrid(field.precision)
    assert_allclose(hierarchy.solve(field.information), spsolve(field.precision, field.information))
    assert repr(hierarchy).count("unknowns") > 1
    assert hierarchy.iterations < 30


@pytest.mark.parametrize("on_nodes", [True, False])
@pytest.mark.parametrize(
    ("side", "noise_std"),
    [(32, 0.1), (33, 1e-3), (64, 1e-3), (97, 0.0), (128, 0.1), (255, 0.01), (256, 0.1)],
)
def test_a_plate_with_a_dozen_stiff_data_mixes_in_three_cycles(side, noise_std, on_nodes):
    field = with_data(mrf.thin_plate((side, side)), 12, noise_std, side, on_nodes)
    assert field.solver.multigrid.autocorrelation_time(20) <= 3


@pytest.mark.parametrize("side", [32, 65, 128])
def test_faults_do_not_slow_it(side):
    assert (
        with_data(faulted_plate(side), 12, 0.1, side).solver.multigrid.autocorrelation_time() <= 3
    )


@pytest.mark.parametrize("side", [48, 160])
def test_creases_do_not_slow_it(side):
    turns = np.linspace(0, 2 * np.pi, 30)
    ring = side * (0.6 + 0.2 * np.column_stack([np.cos(turns), np.sin(turns)]))
    field = faulted_plate(side, creases=[ring, side * np.array([[0.1, -0.1], [0.3, 1.1]])])
    field = with_data(field.at_temperature(2), 30, 0.1, side)
    assert field.solver.multigrid.autocorrelation_time() <= 3
    assert_allclose(field.mean("multigrid"), field.mean("direct"), atol=1e-6)


def mesh_laplacian(count):
    corners = Delaunay(np.random.default_rng(0).random((count, 2))).simplices
    edges = corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).tolist()
    return nx.laplacian_matrix(nx.Graph(edges)).astype(float)


@pytest.mark.parametrize("count", [800, 8000])
@pytest.mark.parametrize("power", [1, 2])
def test_a_membrane_and_a_plate_on_a_mesh_mix_in_three_cycles(power, count):
    root = mesh_laplacian(count)
    field = mrf.GaussianField(root @ root if power == 2 else root).observe(range(9), range(9), 0.1)
    hierarchy = field.solver.multigrid
    assert hierarchy.autocorrelation_time() <= 3
    assert hierarchy._coarsest.size < count / 4  # so it is no direct solver
    assert_allclose(field.mean("multigrid"), field.mean("direct"), atol=1e-6)


def test_a_mesh_with_a_hub_an_island_and_a_free_part_is_solved_where_it_is_determined():
    root = mesh_laplacian(700)
    hub = nx.laplacian_matrix(nx.star_graph(699)) * 1e-3
    field = mrf.GaussianField(sparse.block_diag([root @ root + hub, root @ root, [[1.0]]]))
    field = field.observe([5, 9], [1, 2], 0)
    expected = mrf.GaussianField(root @ root + hub).observe([5, 9], [1, 2], 0).mean()
    found = field.mean("multigrid", partial=True)
    assert_allclose(found[:700], expected, atol=1e-6)
    assert np.isnan(found[700:-1]).all()
    held = field.observe([800], [3], 1)
    assert_allclose(held.mean("multigrid"), np.r_[expected, [3] * 700, 0], atol=1e-6)


@pytest.mark.parametrize(("noise", "method"), [(1.0, "multigrid"), (1e-5, "direct")])
def test_a_space_time_field_is_factored_if_multigrid_would_be_slow(noise, method):
    shape, rng = (40, 40), np.random.default_rng(0)
    frames = np.where(rng.random((20, *shape)) < 0.1, 1.0, np.nan)
    model = filters.Model(
        filters.prior(np.zeros(shape), covariance=1.0),
        filters.Dynamics(filters.shift(shape, (0.3, 0.5)), covariance=noise),
        [filters.Observation(None, frame, covariance=0.5) for frame in frames],
        coherence=mrf.thin_plate(shape),
    )
    assert model.field().solver.method(None) == method


def test_an_unconverged_solve_is_an_error(monkeypatch):
    monkeypatch.setattr("mrf.linalg.multigrid.hierarchy._MOST_ITERATIONS", 2)
    with pytest.raises(ConvergenceError, match="direct"):
        with_data(mrf.thin_plate((20, 20)), 10, 0.1).mean("multigrid")
