import sys

import pytest

MINE = """
from tests.validation.filter_checks.right_filters import kalman
from tests.validation.sampler_checks.kernels import gaussian_sweep

right, sweep, hot_sweep, number = kalman(), gaussian_sweep(), gaussian_sweep(heat=1.1), 3

def wrong(p):
    return right(p)[0], 1.001 * right(p)[1]

def interrupted(p):
    raise KeyboardInterrupt
"""


@pytest.fixture(autouse=True)
def beside_my_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "broken.py").write_text("\n1 / 0")
    (tmp_path / "notes.txt").write_text("")


@pytest.mark.parametrize(
    ("words", "status", "told"),
    [
        ("mine.py:right --stress", 0, "Stress grade"),
        ("mine:wrong", 1, "FAILED on problem 1"),
        ("mine:wrong --approximate", 0, "PASSED: chi-square"),
        ("mine:sweep --kernel", 0, "PASSED: invariance by algebra"),
        ("mine:hot_sweep --kernel", 1, "FAILED: invariance by algebra"),
        ("mine:interrupted", 130, "Interrupted"),
    ],
)
def test_the_exit_status_is_the_verdict(cli, words, status, told):
    assert told in cli("verify", *words.split(), status=status).output


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("mine.py", "as module:function"),
        ("absent.py:run", "no such file"),
        ("./notes.txt:run", "not a Python file"),
        ("broken.py:run", "broken.py, line 2"),
        ("mine.py:absent", "has no absent; it defines wrong"),
        ("mine.py:number", "not a function"),
        ("mine:right --stress --approximate", "only one of"),
        ("mine:sweep --kernel --float32", "--float32 does not go with a sampler"),
    ],
)
def test_refusals(cli, words, cause):
    assert cause in cli("verify", *words.split(), status=1).stderr
