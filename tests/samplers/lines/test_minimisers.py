import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mrf.errors import (
    InputError,
)
from mrf.lines import LineProcess, vertex_table
from samplers import lines
from validation.edge_scenes import f_measure, scene
from validation.studies.discontinuities import scene_scores


# Each bound is the reference mean over twenty seeds, plus three standard errors of six.
@pytest.mark.parametrize(
    ("name", "method", "error", "f_score"),
    [
        ("square", "printed", 0.010 + 0.008, 0.97),
        ("triangle", "printed", 0.032 + 0.008, 0.80),
        ("tilted", "printed", 0.059 + 0.015, 0.73),
        ("rectangles", "printed", 0.060 + 0.030, 0.92),
        ("dense", "printed", 0.058 + 0.003, 0.89),
        ("square", "joint", 0.006 + 0.005, 0.97),
        ("rectangles", "joint", 0.034 + 0.020, 0.94),
        ("square", "graduated", 0.015 + 0.008, 0.90),
    ],
)
def test_the_paper_s_scenes_reach_the_reference_figures(name, method, error, f_score):
    found = scene_scores(range(6), name, method)
    assert found["mean_absolute_error"] < error
    assert found["f_measure"] > f_score


def test_fitted_parameters_find_the_same_lines_in_any_units():
    case = scene("square")
    found = [
        lines.anneal(LineProcess.fit(origin + unit * case.observed), rng=0).lines
        for unit, origin in ((1, 0), (1024, 4096))
    ]
    assert f_measure(found[0], case.lines) > 0.95
    assert f_measure(*found) == 1


@pytest.mark.parametrize("joint", [False, True])
def test_annealing_finds_the_least_energy_of_all_patterns_of_lines(joint):
    process = LineProcess([[0, 0.1, 1.2], [0.1, 1, 1.1]], leak=0.01)
    patterns = [
        (bits[:3].reshape(1, 3), bits[3:].reshape(2, 2))
        for bits in np.array(list(np.ndindex((2,) * 7)))
    ]
    least = min(process.energy(process.given_lines(cuts).mean(), cuts) for cuts in patterns)
    found = lines.anneal(process, joint=joint, snapshot_every=225, rng=0)
    assert found.energy == pytest.approx(least)
    assert list(found.snapshots) == [225, 450]
    assert_array_equal(np.append(*found.snapshots[450]), np.append(*found.lines))
    assert "3 lines on" in repr(found)


def test_wrong_input_is_named():
    with pytest.raises(InputError, match="must be an mrf"):
        lines.sample(np.eye(3))
    with pytest.raises(InputError, match="above zero"):
        lines.anneal(LineProcess(np.eye(3)), [1, 0])
    with pytest.raises(InputError, match="straight line"):
        lines.graduated(LineProcess(np.eye(3), table=vertex_table(straight=0)))


@pytest.mark.parametrize("job", [lines.anneal, lines.graduated, lines.sample])
def test_a_picture_in_place_of_its_process_is_named(job):
    with pytest.raises(InputError, match="LineProcess"):
        job(np.zeros((3, 3)))
