import numpy as np
import pytest
from scipy import stats

import validation
from mrf.errors import InputError
from tests.validation.filter_checks.logs.recorded import ERRORS, INNOVATIONS, only, runs
from validation.filter_checks.logs.error_tests import mean_square_chance

TIME = np.arange(2000)
(RIGHT,) = runs("velocity in a plane", 1, 400)


@pytest.mark.parametrize(
    ("model", "names", "seen"),
    [
        ("velocity", ERRORS + INNOVATIONS, TIME % 50 < 30),
        ("hidden state", ERRORS, None),
    ],
)
def test_the_false_alarm_rate_is_kept(model, names, seen):
    """At a rate of 0.1, so that 200 runs can show an excess. The benchmarks have more models."""
    logs = runs(model, 200, 300, seen=seen)
    alarms = sum(not validation.check_log(**only(log, names), false_alarm=0.1) for log in logs)
    assert 0 < alarms <= stats.binom.ppf(0.99, 200, 0.1)


@pytest.mark.parametrize("names", [ERRORS, INNOVATIONS])
def test_half_the_process_noise_is_caught(names):
    for log in runs("velocity", 10, q=0.5):
        report = validation.check_log(**only(log, names))
        assert not report.passed
        assert report.diagnosis[0].startswith("too little process noise")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"q": 4}, "too much process noise"),
        ({"r": 0.5}, "too little measurement noise"),
        ({"r": 2}, "too much measurement noise"),
        ({"q": 0.6, "r": 0.6}, "scale R, or Q and R"),
        ({"disturb": 15.0 * (TIME % 200 == 77)}, "10 short spikes, the first at frame 77"),
        ({"disturb": 0.5 * np.sin(TIME)}, "at a period of 6.2"),
        ({"disturb": 0.5}, "an offset in a sensor"),
        ({"disturb": 3 * np.sin(TIME**2) * (TIME >= 1600)}, "grow from frame 1600"),
        ({"disturb": 3 * np.sin(TIME**2) * (TIME < 200)}, "a poor start"),
    ],
)
def test_the_pattern_suggests_the_cause(fault, words):
    assert words in validation.check_log(**runs("velocity", 1, **fault)[0]).diagnosis[0]


@pytest.mark.parametrize("value", [0.6, 0.8, 1.3, 1.7])
def test_the_saddle_point_gives_the_chi_square_of_independent_errors(value):
    tail = min(stats.chi2.cdf(80 * value, 80), stats.chi2.sf(80 * value, 80))
    assert mean_square_chance(value, np.ones(2), 40) == pytest.approx(2 * tail, rel=0.01)


def test_units_angles_and_partial_logs():
    units = np.array([1e-9, 1, 1e9, 3])
    plain = validation.check_log(**only(RIGHT, ERRORS))
    scaled = {name: RIGHT[name] * units for name in ERRORS}
    scaled["covariances"] = scaled["covariances"] * units[:, None]
    scaled["truth"][::3, 1] += 2 * np.pi
    np.testing.assert_allclose(
        validation.check_log(**scaled, angles=[1]).tests["p"], plain.tests["p"], rtol=1e-6
    )
    positions = np.where(
        (TIME[:400, None] % 2) & [True, False, True, False], RIGHT["truth"], np.nan
    )
    partial = validation.check_log(
        means=RIGHT["means"], truth=positions, covariances=RIGHT["covariances"].diagonal(0, 1, 2)
    )
    assert partial.passed
    assert "at 200 frames" in str(partial)
    assert "only one by one" in str(partial)
    bare = validation.check_log(innovations=7 * RIGHT["innovations"])
    assert bare.passed
    assert bare.tests["test"].tolist() == ["bias of innovations", "whiteness"]


def test_wrong_correlations_fail_though_the_variances_are_right():
    noise = np.random.default_rng(0).normal(size=(500, 2))
    assert not validation.check_log(innovations=noise, innovation_covariances=[[1, 0.7], [0.7, 1]])


@pytest.mark.parametrize(
    ("name", "place", "value", "words"),
    [
        ("means", (30, 0), np.nan, "an error is NaN or inf at frame 30"),
        ("innovations", (30, 0), np.inf, "an innovation is NaN or inf at frame 30"),
        ("covariances", (30, 1, 1), -1, "not positive at frame 30"),
        ("covariances", (30, 0, 1), 9, "unsymmetric or indefinite at frame 30"),
    ],
)
def test_numbers_that_no_right_filter_logs_fail(name, place, value, words):
    log = {key: array.copy() for key, array in RIGHT.items()}
    log[name][place] = value
    report = validation.check_log(**log)
    assert not report.passed
    assert words in str(report)


def test_innovations_that_stop_are_remarked_on():
    stopped = np.where(TIME[:400, None] < 300, RIGHT["innovations"], np.nan)
    assert "the last 100" in str(validation.check_log(innovations=stopped))


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ({}, "or innovations"),
        (only(RIGHT, ERRORS[:2]), "truth not given"),
        (only(RIGHT, ERRORS) | {"truth": RIGHT["truth"][1:]}, "must have one shape"),
        (only(RIGHT, ERRORS) | {"covariances": np.eye(3)}, r"must have shape \(400, 4, 4\)"),
        ({"innovations": np.ones(5)}, "needs at least 20"),
        ({"innovations": np.zeros(50)}, "zero at every frame"),
        ({"innovations": "log.csv"}, "array of real numbers"),
    ],
)
def test_refusals(log, message):
    with pytest.raises(InputError, match=message):
        validation.check_log(**log)
