import itertools

import numpy as np
import pytest

import samplers
import validation
from mrf.errors import UndeterminedError
from mrf.lines import LineProcess, vertex_table
from samplers import lines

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


def test_sampling_sparse_data_needs_a_leak():
    with pytest.raises(UndeterminedError, match="leak"):
        lines.sample(LineProcess(SMALL))
