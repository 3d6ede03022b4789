from dataclasses import replace

import numpy as np
import pytest

import validation
from mrf.errors import InputError
from tests.validation.filter_checks.real_models import MODELS, velocity
from tests.validation.filter_checks.right_filters import FORMS, kalman

RIGHT = kalman(*FORMS["transposed solve"])


def built_in(**matrices):
    def run(p):
        shapes = {name: getattr(p, name).shape for name in matrices}
        return RIGHT(replace(p, **{k: np.broadcast_to(a, shapes[k]) for k, a in matrices.items()}))

    return run


def test_a_model_with_a_singular_q_passes_and_its_blind_spots_are_told():
    model = velocity(0.1, axes=2) | {"R": np.eye(2)}
    report = validation.check_filter(built_in(**model), fixed=model, examples=0)
    assert report.passed, report
    told = str(report)
    assert "it takes A, Q, C, R from the wrong step" in told
    assert "it takes R for a standard deviation" in told
    assert "A is transposed" not in told
    # What it says that it cannot see, it does not see.
    squaring = built_in(**model | {"R": model["R"] @ model["R"].T, "Q": model["Q"].T})
    assert validation.check_filter(squaring, fixed=model, examples=0).passed


@pytest.mark.parametrize("name", MODELS)
def test_a_small_fault_shows_on_any_model_and_shrinking_keeps_the_model(name):
    fixed = MODELS[name]
    report = validation.check_filter(lambda p: RIGHT(replace(p, R=1.001 * p.R)), fixed=fixed)
    assert report.diagnosis[0].startswith("R is off by +0.001")
    assert report.counterexample.frames == 1
    if "C" in fixed:
        np.testing.assert_array_equal(report.counterexample.C[0], np.atleast_2d(fixed["C"]))


def test_a_distant_origin_hides_no_fault_unless_the_report_says_so():
    model = velocity(0.1) | {"R": 1e-4, "initial_mean": [6.4e6, 0]}  # centimetres, on the Earth
    model |= {"y": np.full(8, 6.4e6)}

    def off_by_a_millimetre(p):
        means, covariances = RIGHT(p)[:2]
        return np.add(means, [1e-3, 0]), covariances

    assert not validation.check_filter(off_by_a_millimetre, fixed=model, examples=0)
    for dtype in ("float64", "float32"):
        report = validation.check_filter(RIGHT, fixed=model, examples=0, dtype=dtype)
        assert report.passed, report
        assert ("move the origin" in str(report)) == (dtype == "float32")


def test_a_filter_that_is_built_for_another_model_fails():
    model = {name: velocity(0.1)[name] for name in "AC"}
    report = validation.check_filter(built_in(A=model["A"].T), fixed=model)
    assert report.diagnosis == ("A is transposed",)
    np.testing.assert_array_equal(report.counterexample.A, [model["A"]])


def test_a_stack_and_data_are_given_as_they_are():
    steps, y, seen = np.array(MODELS["uneven steps"]["A"]), [1.0, 2, np.nan, 4, 5, 6, 7], []

    def run(p):
        seen.append(p)
        return RIGHT(p)

    validation.assert_filter(run, fixed={"A": steps, "y": y}, examples=0)
    assert max(p.frames for p in seen) == 6
    for p in seen:
        np.testing.assert_array_equal(p.A, steps[: p.frames - 1])
        np.testing.assert_array_equal(p.y[:, 0], y[: p.frames])


def test_consistency_takes_a_fixed_model():
    model = velocity(1.0) | {"state_offset": [3.0, 0]}
    assert validation.check_consistency(built_in(**model), fixed=model, runs=40).passed
    assert not validation.check_consistency(built_in(state_offset=0), fixed=model, runs=40)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": [1]}, "must be a dictionary"),
        ({"fixed": {"B": 1}}, "each name in fixed"),
        ({"fixed": {"A": np.eye(2), "C": [1, 0, 0]}}, "but A gives n = 2"),
        ({"fixed": {"A": np.eye(2)}, "states": 3}, "but states gives n = 3"),
        ({"fixed": {"A": [[np.nan]]}}, "must be finite"),
        ({"fixed": {"R": [[1, 0.5], [0, 1]]}}, "must be symmetric"),
        ({"fixed": {"R": 0}}, "positive definite"),
        ({"fixed": {"Q": [[1, 2], [2, 1]]}}, "positive semidefinite"),
        ({"fixed": {"initial_cov": 1}, "diffuse": True}, "diffuse does not go with"),
        (
            {"fixed": {"A": np.eye(2), "C": [1, 1], "R": 1, "initial_cov": 1e20}},
            "no filter can be checked",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        validation.check_filter(RIGHT, examples=0, **options)
