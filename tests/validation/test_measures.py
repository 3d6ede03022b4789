import numpy as np
import pytest
from hypothesis import given
from scipy import linalg, stats

import filters
import mrf
import validation
from validation import measures
from validation.problems import cone_problem
from validation.strategies import gaussian_fields


@given(gaussian_fields())
def test_every_solver_matches_the_dense_oracle(field):
    exact = validation.exact(field)
    scale = np.nanmax(exact.std) + np.nanmax(abs(exact.mean))
    for method in ("direct", "multigrid"):
        np.testing.assert_allclose(
            field.mean(method).ravel(), exact.mean, rtol=0, atol=1e-7 * scale
        )
    np.testing.assert_allclose(
        field.std().ravel() ** 2, exact.std**2, rtol=1e-9, atol=1e-12 * scale**2
    )


def test_each_measure_is_its_formula():
    rng = np.random.default_rng(0)
    (Pa, P), (ma, m) = (np.cov(rng.normal(size=(4, 12))) for _ in range(2)), rng.normal(size=(2, 4))
    La, L, d, M, root = np.linalg.inv(Pa), np.linalg.inv(P), ma - m, (P + Pa) / 2, linalg.sqrtm(P)
    one, other, s, sa = (
        mrf.GaussianField(La, La @ ma),
        mrf.GaussianField(L, L @ m),
        *np.sqrt([P.diagonal(), Pa.diagonal()]),
    )
    det = np.linalg.det
    expected = {
        "mean_error": np.sqrt(np.mean((d / s) ** 2)),
        "std_error": abs(sa / s - 1).max(),
        "estimate_error": np.linalg.norm(d) / np.linalg.norm(m),
        "matrix_error": np.linalg.norm(La - L, 2) / np.linalg.norm(L, 2),
        "kl_divergence": (np.trace(La @ P) - 4 - np.log(det(La @ P)) + d @ La @ d) / 2,
        "symmetric_divergence": (np.trace(La @ P + L @ Pa) - 8 + d @ (L + La) @ d) / 2,
        "divergence_bound": (np.trace(root) * np.trace(linalg.sqrtm(Pa)) * np.linalg.norm(L - La))
        ** 2
        / 2,
        "bhattacharyya_distance": d @ np.linalg.solve(M, d) / 8
        + np.log(det(M) / np.sqrt(det(P) * det(Pa))) / 2,
        "wasserstein_distance": np.sqrt(
            d @ d + np.trace(P + Pa - 2 * linalg.sqrtm(root @ Pa @ root))
        ),
        "coverage": np.diff(stats.norm.cdf(stats.norm.interval(0.95, ma, sa), m, s), axis=0).mean(),
    }
    row = validation.errors_between(one, other).rows[0]
    for name, value in expected.items():
        assert getattr(measures, name)(one, other) == pytest.approx(value), name
        assert row[name] == pytest.approx(value), name


def test_a_comparison_reports_breakdowns_and_has_the_same_errors_by_either_reference():
    model, methods = (
        cone_problem("P2", 12, 5, rng=0)[1],
        [filters.SparseKL(6), filters.MaskedSeries(6, 8)],
    )
    dense, sparse = (
        validation.compare(model, methods, reference=kind) for kind in ("dense", "sparse")
    )
    assert dense.table["mean_error"][0] == pytest.approx(sparse.table["mean_error"][0], rel=1e-5)
    assert dense.table["mean_error"][1] == np.inf
    assert "diverges" in str(dense)
    assert len(dense.plot().lines) == 2


def test_a_chosen_method_meets_its_tolerance_on_fresh_data_or_none_is_chosen():
    methods = [filters.SparseKL(count) for count in (2, 8, 30)]
    model, fresh = (cone_problem("P3", 16, 5, rng=seed)[1] for seed in (0, 1))
    choice = validation.choose_method(model, 0.05, methods=methods)
    row = validation.compare(fresh, [choice.method]).table.rows[0]
    assert max(row["mean_error"], row["std_error"]) < 0.05
    assert "No method" in str(validation.choose_method(model, 1e-9, methods=methods))
