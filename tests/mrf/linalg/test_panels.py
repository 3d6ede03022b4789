import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from mrf.linalg import panels
from mrf.linalg.incomplete import IncompleteCholesky, SplitPrecision
from mrf.linalg.panels import Panels, product, quotient

sizes = st.integers(1, 40)


def scattered(rows, columns, rng):
    return sparse.csr_array(rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < 0.15))


@given(sizes, sizes, st.integers(0, 11), st.integers(0, 99))
def test_products_and_quotients_are_the_dense_ones(size, width, count, seed):
    rng = np.random.default_rng(seed)
    upper = sparse.csr_array(
        sparse.triu(scattered(size, size, rng), 1) + 2 * sparse.eye_array(size)
    )
    right, left, x = (
        scattered(size, width, rng),
        scattered(width, size, rng),
        rng.normal(size=(size, count)),
    )
    triangle, packed, dense, none = (
        Panels.of(upper, True),
        Panels.of(right),
        upper.toarray(),
        np.zeros(size),
    )
    for found, expected in [
        (packed.times(x, transposed=True), right.T @ x),
        (Panels.of(left).times(x), left @ x),
        (packed.squared_lengths(), right.power(2).sum(axis=1)),
        (triangle.diagonal(), upper.diagonal()),
        (dense.T @ dense @ triangle.divide(x), x),
        (product(left, packed).matrix().toarray(), (left @ right).toarray()),
        (dense @ quotient(triangle, packed, none).matrix(), right.toarray()),
        (dense.T @ quotient(triangle, packed, none, True).matrix(), right.toarray()),
    ]:
        assert_allclose(found, expected, atol=1e-9)


def test_a_factor_that_drops_nothing_is_exact_however_often_it_runs_out_of_room(monkeypatch):
    monkeypatch.setattr(panels, "_FIRST_ROOM", 1)
    monkeypatch.setattr(panels, "_PANELS_A_CALL", 3)
    rng = np.random.default_rng(0)
    root = sparse.csr_array(sparse.triu(scattered(75, 75, rng), 1) / 3 + sparse.eye_array(75))
    rows = scattered(20, 75, rng)
    precision = SplitPrecision(root, sparse.csr_array(rows.T @ rows))
    factor, dense = IncompleteCholesky(precision, drop=0.0), precision.matrix().toarray()
    assert_allclose(factor.rows.matrix().toarray(), np.linalg.cholesky(dense).T, atol=1e-12)
    assert_allclose(factor.variances(), np.linalg.inv(dense).diagonal(), rtol=1e-4)
