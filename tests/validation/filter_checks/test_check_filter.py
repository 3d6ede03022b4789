import numpy as np
import pytest

import filters
import validation
from mrf.errors import InputError
from tests.validation.filter_checks.faulty_filters import FAULTS, STATEFUL
from tests.validation.filter_checks.right_filters import FORMS, kalman, log_density, rts

RIGHT = kalman(*FORMS["Joseph"])


@pytest.mark.parametrize("name", FAULTS)
def test_every_fault_is_caught_and_described(name):
    run, words, options = FAULTS[name]
    report = validation.check_filter(run, **options)
    assert not report.passed
    assert words in str(report)


@pytest.mark.parametrize("make", STATEFUL)
def test_a_filter_that_remembers_its_last_problem_is_caught(make):
    assert not validation.check_filter(make())


@pytest.mark.parametrize("form", ["covariance", "Joseph", "information", "square root"])
def test_right_filters_pass(form):
    validation.assert_filter(kalman(*FORMS[form]), rng=len(form))


def test_a_right_smoother_passes_with_every_option():
    options = dict.fromkeys(("smoother", "likelihood", "missing", "offsets"), True)
    validation.assert_filter(kalman(*FORMS["Joseph"], rts, log_density), **options)


def test_our_own_filter_passes():
    def run(p):
        dynamics = [filters.Dynamics(A, Q) for A, Q in zip(p.A, p.Q, strict=True)]
        seen = [filters.Observation(*parts) for parts in zip(p.C, p.y, p.R, strict=True)]
        track = filters.run(
            filters.Model(filters.prior(p.initial_mean, p.initial_cov), dynamics, seen),
            covariance=True,
        )
        return track.mean, track.covariance, track.log_likelihood

    validation.assert_filter(run, likelihood=True, missing=True, singular_noise=True, examples=15)


def test_the_printed_code_reproduces_a_small_failure():
    def run(problem):
        means, covariances, _ = RIGHT(problem)
        return 1.001 * means, covariances

    report = validation.check_filter(run)
    assert report.counterexample.y.shape == (1, 1)
    assert str(report) == str(validation.check_filter(run))
    exec(report.code, {"run": RIGHT})
    with pytest.raises(AssertionError):
        exec(report.code, {"run": run})


def test_the_stress_grade_prefers_a_square_root():
    plain, root = (
        validation.stress_filter(kalman(*FORMS[form])) for form in ("covariance", "square root")
    )
    assert root.grade < plain.grade
    assert len(root.plot().lines) == len(str(root).splitlines()[2:]) == 5


@pytest.mark.parametrize(("inflation", "passes"), [(1, True), (0.6, False), (1.7, False)])
def test_consistency_sees_wrong_error_bars(inflation, passes):
    def run(problem):
        means, covariances, _ = RIGHT(problem)
        return means, inflation * np.array(covariances)

    assert validation.check_consistency(run).passed == passes


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda p: None, "returned NoneType"),
        (lambda p: (1j * RIGHT(p)[0], RIGHT(p)[1]), "of real numbers, but returned tuple of 2"),
    ],
)
def test_an_answer_of_the_wrong_kind_fails_every_check(run, message):
    with pytest.raises(AssertionError, match=message):
        validation.assert_filter(run)
    verdict = validation.check_consistency(run)
    assert not verdict
    assert message in str(verdict)


ONE = {"initial_mean": [0], "initial_cov": [[1]], "A": [], "Q": [], "R": [[[1]]], "y": [[0]]}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: validation.check_filter("run"), "run must be a function"),
        (lambda: validation.check_filter(RIGHT, dtype="single precision"), "float32 or float64"),
        (lambda: validation.check_filter(RIGHT, dtype=int), "dtype must be one of"),
        (lambda: validation.check_filter(RIGHT, missing="some"), "missing must be"),
        (lambda: validation.check_consistency(RIGHT, false_alarm=5), "must be below 1"),
        (lambda: validation.Problem(**ONE, C=[[1]]), r"C must have shape \(T, m, n\)"),
        (lambda: validation.Problem(**ONE, C=[[[1, 1]]]), r"initial_mean must have shape \(2,\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
