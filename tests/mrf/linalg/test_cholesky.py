import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import splu

import mrf
from mrf.errors import InputError, NotPositiveDefiniteError, TooLargeError, UndeterminedError
from mrf.linalg import Analysis, Cholesky
from tests.mrf.gaussian.dense import faulted_plate, with_data

GRAPHS = [
    lambda n, seed: nx.gnp_random_graph(n, 1.5 / n, seed=seed),
    lambda n, seed: nx.gnp_random_graph(n, 0.1, seed=seed),
    lambda n, seed: nx.random_geometric_graph(n, 0.15, seed=seed),
    lambda n, seed: nx.random_labeled_tree(n, seed=seed),
    lambda n, seed: nx.wheel_graph(n),
    lambda n, seed: nx.empty_graph(n),
]


@st.composite
def definite_matrices(draw):
    seed = draw(st.integers(0, 1000))
    graph = draw(st.sampled_from(GRAPHS))(draw(st.sampled_from([1, 2, 30, 90, 250])), seed)
    rng = np.random.default_rng(seed)
    links = np.triu(nx.to_numpy_array(graph) * rng.normal(size=(len(graph),) * 2))
    links += links.T
    unit = 10 ** rng.uniform(-6, 6, len(graph))
    return (links + np.diag(abs(links).sum(axis=1) + 0.01)), unit


@given(definite_matrices())
def test_everything_matches_the_dense_inverse_in_any_units(problem):
    matrix, unit = problem
    factor, inverse = Cholesky(matrix * np.outer(unit, unit)), np.linalg.inv(matrix)
    root = factor.correlate(np.eye(len(unit))) * unit[:, None]
    rows, columns = np.nonzero(matrix)
    assert_allclose(factor.variances() * unit**2, inverse.diagonal(), rtol=1e-10)
    assert_allclose(root @ root.T, inverse, atol=1e-10)
    assert_allclose(factor.solve(unit) * unit, inverse.sum(axis=1), atol=1e-9)
    covariances = factor.covariances(rows, columns) * unit[rows] * unit[columns]
    assert_allclose(covariances, inverse[rows, columns], atol=1e-10)
    expected = np.linalg.slogdet(matrix)[1] + 2 * np.log(unit).sum()
    assert factor.log_determinant == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("use_shape", [True, False])
def test_a_tree_of_many_tasks_matches_splu_with_any_number_of_threads(use_shape, monkeypatch):
    field = with_data(faulted_plate(100), 200, 0.1)
    analysis = Analysis(field.precision, field.shape if use_shape else None)
    assert len(analysis.waves) > 2
    results = []
    for threads in "13":
        monkeypatch.setenv("GIBBSFIELD_THREADS", threads)
        factor = Cholesky(field.precision, analysis)
        results.append((factor.solve(field.information), factor.variances()))
    assert_array_equal(*results)
    peer, nodes = splu(field.precision.tocsc()), np.arange(0, field.size, 331)
    assert_allclose(results[0][0], peer.solve(field.information), atol=1e-8)
    columns = peer.solve(sparse.eye_array(field.size, format="csc")[:, nodes].toarray())
    assert_allclose(results[0][1][nodes], columns[nodes].diagonal(), rtol=1e-9)


def test_an_analysis_serves_any_matrix_within_its_pattern():
    plate, membrane = (
        with_data(p((9, 9)), 9, 1, on_nodes=True) for p in (mrf.thin_plate, mrf.membrane)
    )
    factor = Cholesky(membrane.precision, Analysis(plate.precision, (9, 9)))
    assert_allclose(factor.variances(), np.linalg.inv(membrane.precision.toarray()).diagonal())
    with pytest.raises(InputError, match="outside the pattern"):
        Cholesky(plate.precision, Analysis(membrane.precision))
    with pytest.raises(InputError, match="outside the analysed pattern"):
        factor.covariances([0], [80])


def test_a_wrong_grid_or_a_hub_does_not_make_the_factor_dense():
    grid = mrf.membrane((70, 70)).precision
    order = np.random.default_rng(0).permutation(4900)
    with_hub = sparse.block_array([[np.ones((1, 1)), np.ones((1, 4900))], [None, grid]])
    for analysis in (Analysis(grid[order][:, order], (70, 70)), Analysis(with_hub)):
        assert analysis.entries < 2 * Analysis(grid, (70, 70)).entries


@given(st.integers(1, 60), st.integers(0, 60), st.integers(0, 1000))
def test_a_semidefinite_matrix_has_its_rank_and_null_space_found(size, rank, seed):
    root = np.random.default_rng(seed).normal(size=(min(rank, size - 1), size))
    matrix = root.T @ root
    factor = Cholesky(matrix, semidefinite=True)
    assert factor.nullity == len(factor.held) == size - len(root)
    null = factor.null_space()
    assert_allclose(root @ null / abs(null).max(), 0, atol=1e-8)
    assert_allclose(root @ factor.solve(root.T), np.eye(len(root)), atol=1e-6)
    assert not factor.undetermined(sparse.csr_array(root)).any()
    with pytest.raises(UndeterminedError):
        Cholesky(matrix)


@pytest.mark.parametrize("rigidity", [1.0, 0.37, 1.9e-7, 3.3])
def test_a_free_plate_has_three_null_directions_despite_rounding(rigidity):
    plate = mrf.thin_plate((70, 90), rigidity)
    assert Cholesky(plate.precision, shape=plate.shape, semidefinite=True).nullity == 3


@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 2], [2, 1]],
        [[-1]],
        [[0, 1e-9], [1e-9, 1]],
        [[1, 1, 0], [1, 1, 1], [0, 1, 5]],
        [[1, 1 + 1e-9], [1 + 1e-9, 1]],
    ],
)
def test_indefinite_matrices_are_refused(matrix):
    with pytest.raises(NotPositiveDefiniteError):
        Cholesky(matrix, semidefinite=True)


def test_a_factor_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr("mrf.runtime.memory.usable_bytes", lambda: 100)
    with pytest.raises(TooLargeError, match="multigrid"):
        Cholesky(np.eye(30))
