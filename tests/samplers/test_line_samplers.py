import itertools

import numpy as np
import pytest
from scipy import ndimage

import samplers
import validation
from mrf.errors import UndeterminedError
from mrf.lines import LineProcess, potts_restoration, vertex_table
from samplers import lines
from validation.edge_scenes import f_measure, scene
from validation.studies.discontinuities import scene_scores

SMALL = np.array([[0.0, 0.1, 0.7], [np.nan, 0.6, 0.8]])


def exact_posterior(process):
    """Sum over every pattern of lines, with the depths integrated out."""
    weights, means, patterns = [], [], np.array(list(itertools.product((0, 1), repeat=7)))
    for pattern in patterns:
        cuts = pattern[:3].reshape(1, 3), pattern[3:].reshape(2, 2)
        field = process.given_lines(cuts)
        precision = field.precision.toarray()
        means.append(np.linalg.solve(precision, field.information))
        energy = process.energy(means[-1].reshape(2, 3), cuts) / process.temperature
        weights.append(np.exp(-energy) / np.sqrt(np.linalg.det(precision)))
    return np.average(np.hstack([means, patterns]), axis=0, weights=weights)


def test_the_oracle_agrees_with_the_membranes_between_the_lines():
    process = LineProcess(SMALL, 5, temperature=0.2, leak=0.05)
    np.testing.assert_allclose(validation.exact(process.field).mean, exact_posterior(process))


@pytest.mark.parametrize("generic", [False, True], ids=["dedicated kernel", "generic Gibbs"])
@pytest.mark.parametrize(
    "process",
    [
        LineProcess(SMALL, 5, temperature=0.2, leak=0.05),
        LineProcess(SMALL, 5, vertex_table(oriented=True), temperature=0.2, leak=0.05),
        LineProcess(np.tri(3) / 2, 2, temperature=0.15, guide=np.tri(3, k=-1)),
    ],
    ids=["sparse", "oriented", "guided"],
)
def test_draws_have_the_exact_posterior(process, generic):
    chain = (
        samplers.gibbs(process.field, 10_000, rng=0)
        if generic
        else lines.sample(process, 10_000, rng=0, keep="draws").chain
    )
    exact = validation.exact(process.field)
    assert (abs(chain.mean - exact.mean) < 4.5 * chain.std / np.sqrt(chain.ess)).all()
    squares = (chain.draws - exact.mean) ** 2
    error = squares.std(axis=(0, 1)) / np.sqrt(samplers.ess(squares))
    assert (abs(squares.mean(axis=(0, 1)) - exact.std**2) < 4.5 * error).all()


def test_the_posterior_lays_the_exact_answer_out_on_the_grid():
    process = LineProcess(SMALL, 5, vertex_table(oriented=True), temperature=0.2, leak=0.05)
    found, exact = lines.sample(process, 10_000, rng=0), validation.exact(process.field)
    on = [1 - marginal[0] for marginal in exact.marginals[6:]]
    np.testing.assert_allclose(np.append(*found.edge_probability), on, atol=0.02)
    np.testing.assert_allclose(found.mean, exact.mean[:6].reshape(2, 3), atol=0.02)
    np.testing.assert_allclose(found.std, exact.std[:6].reshape(2, 3), rtol=0.05)
    assert f"{np.count_nonzero(np.greater(on, 0.5))} lines more likely" in repr(found)


@pytest.mark.parametrize("oriented", [False, True])
def test_the_field_has_the_process_s_energy(oriented):
    rng = np.random.default_rng(0)
    process = LineProcess(
        rng.random((4, 5)), table=vertex_table(oriented=oriented), guide=rng.random((4, 5))
    )
    depth, cuts = (
        rng.random((4, 5)),
        tuple(rng.integers(len(process.table), size=s) for s in ((3, 5), (4, 4))),
    )
    assert process.field.energy(process.join(depth, cuts)) * process.temperature == pytest.approx(
        process.energy(depth, cuts)
    )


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


def test_sampling_sparse_data_needs_a_leak():
    with pytest.raises(UndeterminedError, match="leak"):
        lines.sample(LineProcess(SMALL))


@pytest.mark.parametrize("table", [None, vertex_table()])
def test_restoration_has_the_stated_energy(table):
    rng, levels, kernel = (
        np.random.default_rng(0),
        np.array([10.0, 12, 17]),
        np.array([[0.1, 0.6, 0.3]]),
    )
    seen = rng.normal(13, 2, (3, 4))
    seen[1, 1] = np.nan
    field = potts_restoration(seen, levels, 1.5, coupling=0.8, blur=kernel, line_table=table)
    gaps = []
    for state in rng.integers(field.states, size=(4, field.size)):
        image, on = levels[state[:12]].reshape(3, 4), np.pad(state[12:], (0, 29 - field.size))
        unequal = np.append(np.diff(image, axis=0), np.diff(image, axis=1)) != 0
        down, right = on[:8].reshape(2, 4), on[8:].reshape(3, 3)
        prior = (2 * unequal - 1) @ (1 - on) + vertex_table()[
            right[:-1], down[:, 1:], right[1:], down[:, :-1]
        ].sum()
        misfit = np.nansum((ndimage.convolve(image, kernel, mode="nearest") - seen) ** 2) / 4.5
        gaps.append(field.energy(state) - 0.8 * prior - misfit)
    assert np.ptp(gaps) < 1e-9
