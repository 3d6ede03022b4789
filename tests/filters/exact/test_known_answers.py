"""Small problems that other filters have got wrong, and the Nile."""

import numpy as np
import pytest

import filters
import mrf
from tests.filters.helpers import assert_close

pytestmark = pytest.mark.parametrize(
    "method", [filters.Information(), filters.SquareRoot()], ids=str
)
WALK = filters.Dynamics([[1]], covariance=1)


def scalar_model(values, dynamics=WALK):
    observations = [filters.Observation([[1]], value, covariance=1) for value in values]
    return filters.Model(mrf.GaussianField([[1.0]]), dynamics, observations)


def assert_scalar_track(track, means, variances):
    assert_close(track.mean.ravel(), np.array(means), 1e-13)
    assert_close(track.std.ravel() ** 2, np.array(variances), 1e-13)


@pytest.mark.parametrize("two_filter", [False, True])
def test_each_transition_has_its_own_matrix(method, two_filter):
    model = scalar_model([1, 2, 3], [filters.Dynamics([[a]], covariance=1) for a in (2, 3)])
    track = filters.smooth(model, method, two_filter=two_filter)
    assert_scalar_track(track, [39 / 70, 41 / 35, 114 / 35], [13 / 70, 6 / 35, 31 / 35])


def test_the_smoother_knows_the_offset(method):
    model = scalar_model([0, 10, 20], filters.Dynamics([[1]], covariance=1, offset=10))
    assert_close(filters.smooth(model, method).mean.ravel(), np.array([0, 10, 20]), 1e-13)


@pytest.mark.parametrize("gap", [None, [None], np.nan, np.ma.masked_array([9.0], True), "frame"])
def test_every_spelling_of_a_gap(method, gap):
    if isinstance(gap, str):
        first, last = scalar_model([1, 3]).observations
        model = filters.Model(filters.prior([0], 1), WALK, [first, None, last])
    else:
        model = scalar_model([1, gap, 3])
    track = filters.smooth(model, method)
    assert_scalar_track(track, np.array([6, 11, 16]) / 7, np.array([3, 6, 5]) / 7)


def test_one_frame_is_updated_and_not_predicted(method):
    track = filters.run(scalar_model([2]), method)
    assert_scalar_track(track, [1], [0.5])
    assert track.log_likelihood == pytest.approx(-2.265512, abs=1e-6)


def test_smoothing_changes_neither_the_filtered_track_nor_the_input(method):
    values = np.array([[0.0], [5.0]])
    model = scalar_model(values)
    filtered, smoothed = filters.run(model, method), filters.smooth(model, method)
    assert_close(filtered.mean.ravel(), np.array([0, 3]))
    assert_close(smoothed.mean.ravel(), np.array([1, 3]))
    assert values.tolist() == [[0], [5]]


def test_an_unobserved_state_learns_through_its_covariance(method):
    initial = filters.prior([0, 0], [[2, 1], [1, 2]])
    model = filters.Model(initial, [], [filters.Observation([1, 0], 3, covariance=1)])
    final = filters.run(model, method).final
    assert_close(final.mean(), np.array([2, 1]))
    assert_close(np.linalg.inv(final.precision.toarray()), np.array([[2, 1], [1, 5]]) / 3)


def test_the_likelihood_counts_measurements_and_not_states(method):
    seen = filters.Observation(np.eye(3)[:2], [1, 1], covariance=np.eye(2))
    model = filters.Model(filters.prior(np.zeros(3), 1), [], [seen])
    assert filters.run(model, method).log_likelihood == pytest.approx(-3.031024, abs=1e-6)


def test_a_number_means_a_diagonal(method):
    seen = [filters.Observation([1, 0], value, covariance=1) for value in (1, 2, 4)]
    number, vector, matrix = (
        filters.run(
            filters.Model(filters.prior([0, 0], 1), filters.Dynamics([[1, 1], [0, 1]], Q), seen),
            method,
        )
        for Q in (0.1, [0.1, 0.1], 0.1 * np.eye(2))
    )
    for other in (vector, matrix):
        assert np.array_equal([number.mean, number.std], [other.mean, other.std])


def test_a_long_stiff_single_precision_run_stays_sound(method):
    step = np.float32(0.1)
    push = np.array([step**2 / 2, step], np.float32)
    dynamics = filters.Dynamics(np.array([[1, step], [0, 1]], np.float32), np.outer(push, push))
    C, values = np.float32([[1, 0]]), np.arange(10_000, dtype=np.float32)[:, None] / 8
    seen = [filters.Observation(C, value, covariance=np.float32(1e-10)) for value in values]
    model = filters.Model(filters.prior(np.zeros(2, np.float32), 1), dynamics, seen)
    for job in (filters.run, filters.smooth):
        covariance = job(model, method, covariance=True).covariance
        assert np.array_equal(covariance, covariance.mT)
        assert np.linalg.eigvalsh(covariance).min() > 0
    paths = filters.sample_paths(model, 2, method=method, rng=0)
    assert np.abs(paths[..., :1] - values).max() < 6e-5


@pytest.mark.parametrize(
    ("prefix", "likelihood", "without_first"),
    [("", -641.5855785, -632.5442123), ("gaps_", -389.6269775, -380.5856113)],
)
def test_the_nile(method, data, prefix, likelihood, without_first):
    volume = np.genfromtxt(data / "kalman" / "nile.csv", delimiter=",", names=True)["volume"]
    known = np.genfromtxt(data / "kalman" / "nile_local_level.csv", delimiter=",", names=True)
    if prefix:
        volume[20:40] = volume[60:80] = np.nan
    seen = [filters.Observation(1, value, covariance=15099) for value in volume]
    model = filters.Model(filters.prior([0], 1e7), filters.Dynamics(1, covariance=1469.1), seen)
    for job, name in ((filters.run, "filtered"), (filters.smooth, "smoothed")):
        track = job(model, method)
        assert_close(track.mean.ravel(), known[f"{prefix}{name}_mean"], 1e-8)
        assert_close(track.std.ravel() ** 2, known[f"{prefix}{name}_var"], 1e-8)
        assert track.log_likelihood == pytest.approx(likelihood, abs=1e-6)
    states = list(filters.steps(model, method))
    assert sum(state.log_likelihood for state in states[1:]) == pytest.approx(
        without_first, abs=1e-6
    )
    if not prefix:
        assert states[-1].predicted.std ** 2 == pytest.approx(5501.2579, abs=1e-4)
