import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import validation
from gibbsfield import formats
from tests.validation.filter_checks.logs.recorded import runs
from tests.validation.filter_checks.right_filters import kalman, log_density

MINE = """
from tests.validation.filter_checks.right_filters import kalman
from tests.validation.sampler_checks.kernels import gaussian_sweep

right, sweep, hot_sweep, number = kalman(), gaussian_sweep(), gaussian_sweep(heat=1.1), 3

def wrong(p):
    return right(p)[0], 1.001 * right(p)[1]

def interrupted(p):
    raise KeyboardInterrupt

def exits(p, *_):
    import ctypes
    ctypes.CDLL(None).exit(0)

def aborts(p):
    import os
    return os.abort() if p.measurements > p.states else right(p)

def hangs(p):
    while p.frames > 1: pass
    return right(p)
"""


@pytest.fixture(autouse=True)
def beside_my_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "broken.py").write_text("\n1 / 0")
    (tmp_path / "dying.py").write_text("import os; os._exit(0)")
    (tmp_path / "notes.txt").write_text("")


@pytest.mark.parametrize(
    ("words", "status", "told"),
    [
        ("mine.py:right --stress", 0, "Stress grade"),
        ("mine:wrong", 1, "FAILED on problem 1"),
        ("mine:wrong --approximate", 0, "PASSED: chi-square"),
        ("mine:sweep --kernel", 0, "PASSED: invariance by algebra"),
        ("mine:hot_sweep --kernel", 1, "FAILED: invariance by algebra"),
        ("mine:exits", 1, "it exited with status 0"),
        ("mine:exits --kernel", 1, "it exited with status 0"),
        ("mine:aborts", 1, "T = 1, n = 1, m = 2.\nFirst wrong: it was killed by SIGABRT"),
        ("mine:hangs --timeout 0.1", 1, "T = 2, n = 1, m = 1.\nFirst wrong: it gave no answer"),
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
        ("dying.py:run", "cannot be imported: it exited with status 0"),
        ("", "give one of"),
        ("mine:right --log notes.txt", "give one of"),
        ("mine:right --plot run.png", "it is for --log"),
        ("mine:right --stress --nonlinear extended", "--nonlinear does not go with --stress"),
        ("mine:right --timeout 0", "above zero"),
        ("--command ./absent --kernel", "must be a Python function"),
        ("--export out --stress", "--stress does not go with --export"),
        ("--export out --fixed notes.txt", "a model is a .py"),
        ("--export out --fixed mine.py", "defines none of"),
        ("--log mine.py --smoother", "--smoother does not go with --log"),
    ],
)
def test_refusals(cli, words, cause):
    assert cause in cli("verify", *words.split(), status=1).stderr


RADAR = """
from tests.validation.filter_checks.nonlinear.textbook import extended, np

run, A, angles = extended("H @ x"), np.eye(2), [0]

def h(x, t):
    return np.arctan2(x[1], x[0])
"""


def test_a_model_s_functions_reach_the_child(cli):
    Path("radar.py").write_text(RADAR)
    words = "radar.py:run --fixed radar.py --nonlinear extended"
    assert "H @ x for h(x)" in cli("verify", *words.split(), status=1).output


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_a_model_from_a_file(cli, suffix):
    model = {"A": [[1, 0.5], [0, 1]], "R": 2.0, "initial_mean": [1.0, 2]}
    Path("model.json").write_text(json.dumps(model))
    np.savez("model.npz", **model)
    savemat("model.mat", model)
    told = cli("verify", "mine:wrong", "--fixed", f"model.{suffix}", status=1).output
    assert "initial_mean=[1.0, 2.0]" in told
    assert "R=[[[2.0]]]" in told


def test_exported_problems_tell_a_right_filter_from_a_wrong_one(cli):
    Path("model.json").write_text(json.dumps({"y": [[1, 2], [None, 3], [0, 1]]}))
    words = "--export out --fixed model.json --states 2 --likelihood"
    cli("verify", *words.split())
    listed = json.loads(Path("out/index.json").read_text())["problems"]
    assert len(listed) > 100
    for entry in listed[::20]:
        held = json.loads(Path(f"out/{entry['name']}.json").read_text(), parse_constant=int)
        found = kalman(density=log_density)(validation.Problem(**held["problem"]))
        for got, (name, expected) in zip(found, held["expected"].items(), strict=True):
            assert (abs(got - np.array(expected)) <= held["tolerance"][name]).all()
        assert (
            abs(1.001 * found[1] - held["expected"]["covariances"])
            > held["tolerance"]["covariances"]
        ).any()
        with open(f"out/{entry['name']}.csv") as file:
            rows = {tuple(row[:4]): row[4:] for row in csv.reader(file)}
        assert rows["T", "0", "0", "0"][0] == str(held["T"])
        assert float(rows["A", "0", "0", "1"][0]) == held["problem"]["A"][0][0][1]
        assert float(rows["means", "1", "1", "0"][1]) == held["tolerance"]["means"][1][1]


def test_a_log_in_a_table_gives_what_its_arrays_give(cli):
    (log,) = runs("velocity", 1, 300, q=0.2, seen=np.arange(300) % 7 > 0)
    P = log["covariances"]
    columns = {"time": np.arange(300), "mean_pos": log["means"][:, 0], "x[vel]": log["means"][:, 1]}
    columns |= {"true vel": log["truth"][:, 1] + 2 * np.pi, "truth_pos": log["truth"][:, 0]}
    columns |= {"std_pos": P[:, 0, 0] ** 0.5, "var_vel": P[:, 1, 1], "P_vel_pos": P[:, 0, 1]}
    columns |= {"innovation": log["innovations"][:, 0], "S": log["innovation_covariances"][:, 0, 0]}
    formats.write_table("run.csv", columns)
    told = cli("verify", "--log", "run.csv", "--wrap", "vel", "--plot", "run.png", status=1).output
    assert told.strip() == str(validation.check_log(**log, state_names=["pos", "vel"]))
    assert formats.read_image("run.png").std() > 0
    np.savez("run.npz", **runs("velocity", 1, 300)[0])
    assert "PASSED" in cli("verify", "--log", "run.npz").output


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("a,b,c", "name the columns mean_A"),
        ("x0,x1,P00", "neither estimates with their truth nor innovations"),
        ("x0,truth0,c", "no variances"),
        ("x0,mean_0,c", "hold the same thing"),
        ("nu0,nu1,S00", "no column innovation_var_1"),
    ],
)
def test_a_log_that_cannot_be_read_says_how_to_name_it(cli, header, cause):
    Path("run.csv").write_text(header + "\n1,2,3" * 30)
    assert cause in cli("verify", "--log", "run.csv", status=1).stderr
