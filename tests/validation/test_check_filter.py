import numpy as np
import pytest

import filters
import validation
from tests.validation.faulty_filters import FAULTS, STATEFUL
from tests.validation.right_filters import FORMS, kalman, log_density, rts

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


@pytest.mark.parametrize(("inflation", "passes"), [(1, True), (0.6, False), (1.7, False)])
def test_consistency_sees_wrong_error_bars(inflation, passes):
    def run(problem):
        means, covariances, _ = RIGHT(problem)
        return means, inflation * np.array(covariances)

    assert validation.check_consistency(run).passed == passes
