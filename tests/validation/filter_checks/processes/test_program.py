"""The example in C, as it is and with one thing changed."""

import re
import shutil
import subprocess
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import validation
from mrf.errors import InputError
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.processes.printed import Digits, as_text, number
from validation.filter_checks.recipes import Recipe, build

ROOT = Path(__file__).parents[4]
SOURCE = (ROOT / "examples" / "kalman.c").read_text()
STEP = "if (t > 0) predict("
SMALL = {"fixed": {"y": np.arange(10.0).reshape(5, 2)}, "states": 2, "examples": 0}  # for speed


@pytest.fixture
def compiled(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")

    def make(changes, timeout=60):
        source = SOURCE
        for old, new in changes.items():
            assert old in source
            source = source.replace(old, new)
        (tmp_path / "filter.c").write_text(source)
        subprocess.run(["cc", "-w", "-o", "my filter", "filter.c"], cwd=tmp_path, check=True)
        return validation.Program(tmp_path / "my filter", timeout)

    return make


@pytest.mark.usefixtures("compiled")
def test_the_manual_s_recipe(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    page = (ROOT / "docs" / "verifying.md").read_text()
    compiling, checking = re.search(r"```sh\n(cc .*)\ngibbsfield (.*)\n", page).groups()
    subprocess.run(compiling.split(), check=True)
    result = cli(*checking.split())
    assert result.exit_code == 0
    assert "(float64, seed 0).\nUp to 130 states" in result.output


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"%.17g\\n": " %.10e"}, "It prints 11 digits"),
        ({"%.17g": "%f"}, "It prints 6 decimals"),
        ({"double": "float", "%lf": "%f"}, "(float32"),
    ],
)
def test_the_digits_that_it_prints_are_allowed_for(compiled, changes, words):
    report = validation.check_filter(compiled(changes), **SMALL)
    assert report.passed, report
    assert words in str(report)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"%.17g": "%g", "/ variance *": "/ variance * 1.001 *"}, "the covariances are right"),
        ({"%.17g": "%.1f"}, "too few digits"),
        ({"fflush(stdout);": ""}, "flush the output"),
        ({"while (scanf": "if (scanf"}, "exited after one problem"),
        ({"fflush": 'puts("done"); fflush'}, "'done', which is not a number"),
        ({"i < T * n + T * n * n; i++) p": "i < T * n; i++) p"}, "printed 2 numbers, and should"),
        (
            {
                "int T, n, m;": "int T, n, m, k = 0;",
                "fflush": "k++; fflush",
                "return 0": "return k > 1",
            },
            "at the end of its input it exited with status 1",
        ),
        ({"    return 0;": "    for (;;) {}"}, "did not exit when its input ended"),
    ],
)
def test_a_wrong_answer_or_a_breach_of_the_protocol_is_named(compiled, changes, words):
    report = validation.check_filter(compiled(changes, timeout=0.5), **SMALL)
    assert not report.passed
    assert words in str(report)


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ('fputs("no room", stderr), exit(0)', "exited with status 0, after writing 'no room'"),
        ("abort()", "killed by SIGABRT"),
    ],
)
def test_a_death_is_shrunk_and_can_be_repeated_in_a_shell(compiled, ending, words):
    program = compiled({STEP: f"if (m > n && t == 1) {ending}; {STEP}"})
    report = validation.check_filter(program, examples=0)
    assert words in report.message
    assert report.counterexample.C.shape == (2, 2, 1)
    again = subprocess.run(["sh", "-c", report.code], capture_output=True, text=True)
    assert not again.stdout
    assert again.returncode or again.stderr == "no room"


def test_a_death_that_needs_earlier_problems_is_said_to(compiled):
    program = compiled({"fflush(stdout);": "static int k; if (++k > 5) abort(); fflush(stdout);"})
    assert "earlier problems" in str(validation.check_filter(program, **SMALL))


def test_a_death_under_stress_is_reported(compiled):
    program = compiled({STEP: f"if (P[0] > 1e6) abort(); {STEP}"})
    assert "vague prior and a ratio of variances of 1e8" in validation.stress_filter(program).death


def test_options_append_what_they_need():
    options = FilterOptions.of(nonlinear="extended", angles=True, missing=True)
    p = build(Recipe(2, 3, 9), options)
    numbers = np.array(as_text(p, options).split(), float)
    flat = [array.ravel() for array in p.arrays().values()]
    np.testing.assert_array_equal(numbers[:-3], np.concatenate([[9, 2, 3], *flat]))
    assert np.flatnonzero(numbers[-3:]).tolist() == p.angles.tolist()


def test_numbers_as_other_languages_print_them():
    words = [b"1.5D+02", b"0.15-100", b"0x1.8p+0", b"-nan(ind)", b"-Infinity", b"+.5"]
    expected = [150, 1.5e-101, 1.5, np.nan, -np.inf, 0.5]
    np.testing.assert_array_equal([float(number(word)) for word in words], expected)


def test_a_short_number_is_not_taken_for_a_coarse_one():
    digits = Digits()
    digits.blur([Decimal("1.23456"), Decimal("0.0123456")])
    np.testing.assert_allclose(digits.blur([*map(Decimal, ("0", "2", "3e-20"))]), [0, 1e-5, 1e-25])


@pytest.mark.parametrize(
    ("command", "message"),
    [("", "is empty"), ("'a", "cannot be split"), ("./absent", "cannot be run")],
)
def test_refusals(command, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        validation.check_filter(validation.Program(command))
