"""The check, and the exact answers that it points to, where the projection is poor."""

import numpy as np
import pytest

import filters
from filters.core import defaults
from mrf.errors import ConvergenceWarning, InputError
from validation.comparing.runs import quietly
from validation.measures import mean_error, std_error
from validation.transport import transport_problem

pytestmark = pytest.mark.usefixtures("one_blas_thread")
POOR, EXACT = filters.SparseKL(3), filters.Information()


@pytest.fixture(scope="module")
def hard():
    return transport_problem("waves", (7, 7), 10, 1e-5, 6, rng=0)[1]


@pytest.mark.parametrize("job", [filters.run, filters.smooth, filters.log_likelihood])
def test_a_poor_projection_is_warned_of_with_its_size_and_the_remedy(hard, job):
    with pytest.warns(ConvergenceWarning, match=r"from frame \d.*off by [\d.]+ st.*tolerance="):
        job(hard, POOR)


def test_a_filter_that_is_stepped_warns_once(hard):
    with pytest.warns(ConvergenceWarning) as caught:
        list(filters.stream(hard, POOR))
    assert len(caught) == 1


def test_data_that_the_model_does_not_expect_raise_the_estimate_with_the_error():
    model = transport_problem("rotation", (15, 15), 8, 0.1, 25, rng=0)[1]
    wild = [filters.Observation(seen.C, 200 * seen.y, 0.01) for seen in model.observations]
    wild = filters.Model(model.initial, model.dynamics, wild)
    filters.run(model, filters.SparseKL())
    with pytest.warns(ConvergenceWarning, match="means may be off"):
        found = filters.run(wild, filters.SparseKL())
    error = mean_error(found, filters.run(wild, EXACT)).max()
    assert 0.25 < error < found.diagnostics["estimated_mean_error"].max() < 10 * error


def test_a_smoother_that_would_undo_diffusion_stays_bounded():
    model = transport_problem("diffusion", (12, 12), 12, 1e-8, 30, rng=1)[1]
    with pytest.warns(ConvergenceWarning):
        found = filters.smooth(model, filters.SparseKL(6))
    assert mean_error(found, filters.smooth(model, EXACT)).max() < 30


def test_means_are_refined_to_any_tolerance(hard):
    exact = filters.smooth(hard, EXACT)
    for tolerance in (0.1, 1e-5):
        found = filters.smooth(hard, POOR, tolerance=tolerance, std=False)
        assert np.sqrt(np.mean(((found.mean - exact.mean) / exact.std) ** 2)) < tolerance
        assert np.isnan(found.std).all()


@pytest.mark.parametrize("method", [filters.SparseKL(), EXACT])
def test_the_means_alone_are_the_smoother_s(method):
    model = transport_problem("shear", (9, 9), 4, 0.1, 30, rng=0)[1]
    alone, whole = (filters.smooth(model, method, std=std).mean for std in (False, True))
    np.testing.assert_allclose(alone, whole, atol=1e-8)


def test_simulated_error_bars_are_the_true_errors_of_poor_gains():
    model = transport_problem("waves", (5, 5), 8, 1e-5, 4, rng=0)[1]
    rows = [seen.C for seen in model.observations]
    with quietly():
        found, plain = filters.run(model, POOR, draws=2000, rng=0), filters.run(model, POOR)
        exact = filters.run(model, EXACT)
        # The filter is linear in the data, so unit data give its gains.
        units = np.eye(32).reshape(32, 8, 4)
        answers = [
            [
                filters.run(filters.Model(model.initial, model.dynamics, seen), method).mean[-1]
                for method in (POOR, EXACT)
            ]
            for seen in (list(map(filters.Observation, rows, y, [0.01] * 8)) for y in units)
        ]
    field = filters.Model(model.initial, model.dynamics, [None] * 8).field()
    reader = np.kron(np.eye(8), rows[0].toarray())
    data = reader @ np.linalg.solve(field.precision.toarray(), reader.T) + 0.01 * np.eye(32)
    excess = np.diff(answers, axis=1).reshape(32, -1)
    true = np.sqrt(exact.std[-1].ravel() ** 2 + np.einsum("ki,kl,li->i", excess, data, excess))
    assert abs(plain.std[-1].ravel() / true - 1).max() > 0.25
    assert (abs(found.std[-1].ravel() - true) < 4.5 * found.standard_error[-1].ravel()).all()


def test_paths_have_the_exact_law_whatever_the_gains():
    model = transport_problem("waves", (4, 4), 4, 1e-3, 4, rng=0)[1]
    paths = filters.sample_paths(model, 160, chains=2, method=POOR, rng=0).reshape(320, -1)
    field = model.field()
    white = (paths - field.mean().ravel()) @ np.linalg.cholesky(field.precision.toarray())
    assert abs(white.mean(axis=0)).max() < 4.5 / 320**0.5
    assert abs(white.var(axis=0) - 1).max() < 4.5 * (2 / 320) ** 0.5
    assert abs(np.mean(white**2) - 1) < 4.5 * (2 / white.size) ** 0.5


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(defaults, "_EXACT_STATES", 10)


@pytest.mark.usefixtures("small_limits")
def test_the_default_goes_on_to_the_exact_filter_wherever_it_is_used(hard):
    exact, state = filters.run(hard, EXACT), filters.Filter(hard.initial)
    assert state.method == filters.SparseKL()
    for frame, seen in enumerate(hard.observations):
        state = (state.predict(hard.dynamics[0]) if frame else state).update(seen)
    for mean in (state.mean, filters.run(hard).mean[-1], list(filters.stream(hard))[-1].mean()):
        np.testing.assert_allclose(mean, exact.mean[-1], atol=1e-9)
    assert hard.log_evidence() == pytest.approx(exact.log_likelihood)
    assert filters.smooth(hard, two_filter=True).smoothed


@pytest.mark.usefixtures("small_limits")
def test_beyond_its_reach_the_default_takes_more_neighbours_and_then_warns(hard, monkeypatch):
    monkeypatch.setattr(defaults, "_AFFORDABLE_STATES", 10)
    found = filters.run(hard)
    assert found.method.neighbours > 20
    assert std_error(found, filters.run(hard, EXACT)).max() < 0.25
    monkeypatch.setattr(defaults, "_MORE_NEIGHBOURS", {})
    with pytest.warns(ConvergenceWarning, match="neighbours=20"):
        filters.run(hard)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance must be"),
        ({"draws": 1}, "draws must be"),
        ({"draws": 8, "std": False}, "error bars alone"),
        ({"covariance": True, "std": False}, "no covariance"),
        ({"combinations": np.ones(3)}, "is for 3 states"),
        ({"method": filters.MaskedSeries(), "tolerance": 0.1}, "need filters.SparseKL"),
    ],
)
def test_refusals(hard, options, message):
    with pytest.raises(InputError, match=message):
        filters.smooth(hard, **options)
