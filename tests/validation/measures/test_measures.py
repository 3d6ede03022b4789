import networkx as nx
import numpy as np
import pytest
from scipy import linalg, stats

import filters
import mrf
import samplers
import validation
from mrf.errors import InputError
from validation import measures
from validation.problems import cone_problem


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


PAIR = mrf.GaussianField([[2, -1], [-1, 2]], [1, 0])
MODEL = cone_problem("P1", 3, 2, rng=0)[1]


def test_arrays_marginals_and_a_truth_are_measured_too():
    assert measures.estimate_error(np.array([3, 5, 9]), np.array([3, 4, np.nan])) == 0.2
    assert measures.matrix_error(np.diag([4, 2]), np.diag([4, 1])) == 0.25
    assert measures.coverage((np.zeros(4), np.eye(4)), [1.9, -2, 0, np.nan]) == pytest.approx(2 / 3)
    found = validation.errors_between([[0.2, 0.8], [0.5, 0.5]], mrf.ising((2,)))
    assert found.rows == [{"marginal_error": pytest.approx(0.15)}]


def test_real_nodes_count_by_their_moments_and_not_as_equal_marginals():
    def around(centre):
        near = mrf.Potential(lambda x, m: (x - m) ** 2 / 2, [(1,)], parameters=[centre])
        return mrf.MarkovField(nx.empty_graph(2), {0: 2, 1: None}, [near])

    exact = validation.exact(around(3.0))
    found = validation.errors_between(around(0.0), exact).rows[0]
    assert (found["marginal_error"], found["mean_error"]) == pytest.approx((0, 3))
    assert measures.marginal_error([[0.2, 0.8], []], exact) == pytest.approx(0.3)
    bowl = mrf.Potential(lambda x: x**2 / 2, 1)
    real = validation.exact(mrf.MarkovField(nx.empty_graph(2), None, [bowl]))
    found = validation.errors_between((np.full(2, 5.0), np.ones(2)), real).rows[0]
    assert found["mean_error"] == pytest.approx(5)
    with pytest.raises(InputError, match="no node is discrete"):
        measures.marginal_error(real, real)


def test_divergences_are_over_what_varies_and_infinite_if_that_differs():
    fixed, moved = (PAIR.observe([0], [value], 0) for value in (1, 2))
    wider = fixed.mean(), np.diag([0, 1.0])  # twice the variance of the free node
    assert measures.kl_divergence(wider, fixed) == pytest.approx((0.5 - 1 + np.log(2)) / 2)
    assert measures.kl_divergence(moved, fixed) == measures.kl_divergence(PAIR, fixed) == np.inf


def test_a_track_is_measured_frame_by_frame():
    exact = validation.exact(MODEL)
    assert isinstance(exact, validation.ExactTrack)
    track = filters.run(MODEL, covariance=True)
    np.testing.assert_allclose(measures.kl_divergence(track, exact.filtered), [0, 0], atol=1e-12)
    first, last = measures.kl_divergence(track, exact.smoothed)
    assert last < 1e-12 < 0.01 < first


@pytest.mark.parametrize(
    ("measure", "approximate", "exact", "message"),
    [
        (measures.estimate_error, np.ones(2), np.ones(3), "cannot be held against shape"),
        (measures.matrix_error, np.eye(2), np.eye(3), "two matrices of one shape"),
        (measures.marginal_error, 3, [[1, 0]], "has no marginals"),
        (measures.marginal_error, [[1, 0, 0]], [[1, 0]], "differ in their nodes or states"),
        (measures.mean_error, (np.ones(2), np.ones(3)), PAIR, "a pair must hold"),
        (measures.mean_error, (np.ones(2), -np.eye(2)), PAIR, "negative variance -1"),
        (measures.mean_error, (np.ones(3), np.eye(3)), PAIR, "of 3 nodes cannot be held against"),
        (measures.mean_error, PAIR, validation.exact(MODEL), "its .filtered or its .smoothed"),
        (measures.mean_error, "field", PAIR, "not a str"),
    ],
)
def test_refusals(measure, approximate, exact, message):
    with pytest.raises(InputError, match=message):
        measure(approximate, exact)


def test_a_joint_measure_needs_the_draws():
    with pytest.raises(InputError, match="needs covariances"):
        measures.kl_divergence(samplers.direct(PAIR, 10, keep="moments", rng=0), PAIR)
