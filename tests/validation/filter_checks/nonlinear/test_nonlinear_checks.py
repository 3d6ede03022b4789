import numpy as np
import pytest

import validation
from mrf.errors import InputError
from tests.validation.filter_checks.nonlinear.textbook import (
    FAULTS,
    RIGHT,
    extended,
    unscented,
    wrap,
)
from tests.validation.filter_checks.real_models import velocity
from validation.filter_checks.nonlinear.rules import Linearised, Rule
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.recipes import Recipe, build
from validation.filter_checks.reference import recursion


@pytest.mark.parametrize("name", FAULTS)
def test_every_fault_is_caught_and_named(name):
    run, words, options = FAULTS[name]
    if options["nonlinear"] == "iterated":  # which is quicker than trying every count
        options = options | {"iterations": 5}
    report = validation.check_filter(run, examples=0, **options)
    assert not report.passed
    assert words in str(report)
    assert report.counterexample.y.size <= 3


# benchmarks/accuracy has all of them, on 50 seeds.
@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("extended smoother", "270 frames"),
        ("iterated 4 times", "an update of 4 linearisations"),
        ("symmetric root", "from the symmetric root"),
        ("augmented", "Give sigma_points"),
    ],
)
def test_right_filters_pass_and_their_form_is_found(name, note):
    run, options = RIGHT[name]
    report = validation.check_filter(run, examples=0, **options)
    assert report.passed, report
    assert note in str(report)


def test_the_printed_code_reproduces_the_failure():
    run, _, options = FAULTS["extended, unwrapped residual"]
    code = validation.check_filter(run, examples=0, **options).code
    exec(code, {"run": extended()})
    with pytest.raises(AssertionError):
        exec(code, {"run": run})


def test_generated_problems_have_true_jacobians_and_cross_the_cut():
    p = build(Recipe(3, 4, 6, unit=3), FilterOptions.of(nonlinear="extended", angles=True))
    p.f_square[:] = p.f_sine
    x = p.initial_mean
    assert validation.check_jacobian(lambda x: p.f(x, 1), lambda x: p.F(x, 1), x)
    assert validation.check_jacobian(lambda x: p.h(x, 1), lambda x: p.H(x, 1), x, angles=p.angles)
    assert p.y[:, p.angles].min() < -2.5 < 2.5 < p.y[:, p.angles].max() <= np.pi
    np.testing.assert_allclose(p.F([x, 2 * x], 1), [p.F(x, 1), p.F(2 * x, 1)])


def test_the_reference_keeps_digits_that_doubles_lose():
    one = np.ones((1, 1, 1))
    p = validation.NonlinearProblem(
        [1e15], [[1]], [], [], 0 * one, one, [[0]], h_weights=one, h_phase=[[0.01]], h_sine=[[1]]
    )
    slope = np.cos(1e15) * np.cos(0.01) - np.sin(1e15) * np.sin(0.01)
    precise, plain = (
        recursion(Linearised(p, Rule(), extended), False).filtered.covariances.item()
        for extended in (True, False)
    )
    assert precise == pytest.approx(1 / (1 + slope**2), rel=1e-14)
    assert plain != pytest.approx(precise, rel=1e-4)


def polar(x, t):
    return np.array([np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])])


def polar_slopes(x, t):
    return np.array([[x[0], 0, x[2], 0], [-x[2], 0, x[0], 0]]) / polar(x, t)[0] ** [[1], [2]]


RADAR = {name: velocity(0.5, axes=2)[name] for name in "AQ"} | {
    "R": [4, 1e-4],
    "initial_mean": [-800, 5, 3, -2],
    "h": polar,
    "angles": [1],
}


def test_a_radar_of_ones_own():
    def check(run, H):
        return validation.check_filter(
            run, nonlinear="extended", fixed=RADAR | {"H": H}, examples=0
        )

    right = check(extended(), polar_slopes)
    assert right.passed
    assert "- it takes F @ x for f(x)" in str(right)
    assert "angle" not in str(right)
    wrong = check(extended("unwrapped residual"), polar_slopes)
    assert wrong.diagnosis[0] == "the residual of an angle is not wrapped"
    with pytest.raises(AssertionError):
        exec(
            wrong.code,
            {"run": extended("unwrapped residual"), "fixed": RADAR | {"H": polar_slopes}},
        )
    flipped = check(extended(), lambda x, t: polar_slopes(x, t) * [[1], [-1]])
    assert "H is not the Jacobian of h" in str(flipped)
    assert "its sign is wrong" in str(flipped)


def test_a_heading_may_be_wrapped_or_not_and_a_model_may_give_nan():
    def drive(x, t):
        return wrap([x[0] + np.cos(x[1]) * x[0] / abs(x[0]), x[1] + 0.3], [1])

    fixed = {"f": drive, "state_angles": [1], "C": [1, 0], "Q": 0.01, "initial_cov": 0.04}
    fixed |= {"R": np.ones((2, 1, 1))}
    options = {"nonlinear": "unscented", "sigma_points": (0.5, 2, 1), "examples": 0}
    validation.assert_filter(unscented(), fixed=fixed, **options)
    assert not validation.check_filter(unscented("unwrapped mean"), fixed=fixed, **options)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_jacobian_is_checked_in_any_units(unit):
    def function(x):
        return [x[0] * np.sin(x[1] / unit), np.sqrt(x[1]), np.exp(-((x[0] - 50) ** 2))]

    def jacobian(x, slip=0):
        return [
            [np.sin(x[1] / unit), x[0] * np.cos(x[1] / unit) / unit * (1 + slip)],
            [0, 0.5 / np.sqrt(x[1])],
            [-2 * (x[0] - 50) * np.exp(-((x[0] - 50) ** 2)), 0],
        ]

    points = [[50.4, 0.7 * unit], [49.0, 300 * unit]]
    assert validation.check_jacobian(function, jacobian, points).passed
    wrong = validation.check_jacobian(function, lambda x: jacobian(x, 1e-4), points)
    assert not wrong.tests["passed"].any()
    assert "entry [0, 1]" in str(wrong)
    assert "1.0001 times" in str(wrong)


@pytest.mark.parametrize(
    ("jacobian", "words"),
    [(lambda x: [[1, 0], [2, 1]], "transposed"), (lambda x: [1, 2], "should have (2, 2)")],
)
def test_a_misshapen_jacobian_is_described(jacobian, words):
    assert words in str(validation.check_jacobian(lambda x: [[1, 2], [0, 1]] @ x, jacobian, [3, 4]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nonlinear": "particle"}, "nonlinear must be one of"),
        ({"angles": True}, "only with a nonlinear"),
        ({"nonlinear": "extended", "angles": [1]}, "go in fixed"),
        ({"nonlinear": "extended", "diffuse": True}, "diffuse prior"),
        ({"nonlinear": "extended", "iterations": 3}, "only with nonlinear='iterated'"),
        ({"nonlinear": "cubature", "sigma_points": (1, 0, 0)}, "only with nonlinear='unscented'"),
        ({"nonlinear": "unscented", "sigma_points": (1, 2)}, r"\(alpha, beta, kappa\)"),
        ({"nonlinear": "unscented", "fixed": RADAR}, "give sigma_points"),
        ({"fixed": RADAR}, "needs nonlinear="),
        ({"nonlinear": "extended", "fixed": {"h": polar}}, "give states"),
        ({"nonlinear": "extended", "fixed": {"F": np.eye(2)}}, "a matrix goes in A"),
        ({"nonlinear": "extended", "fixed": RADAR | {"h": lambda x: x}}, r"h\(x, t\) raised Type"),
        ({"nonlinear": "extended", "fixed": RADAR | {"R": [1, 1, 1]}}, r"must return shape \(3,\)"),
        ({"nonlinear": "extended", "fixed": RADAR | {"angles": [2]}}, "indices from 0 to 1"),
        ({"tolerance": 0.5}, "at most 0.01"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        validation.check_filter(extended(), examples=0, **options)
