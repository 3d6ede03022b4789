import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mrf
import validation
from mrf.errors import (
    ConvergenceWarning,
    InputError,
    NotPositiveDefiniteError,
    TooLargeError,
    UndeterminedError,
)
from validation.strategies import discrete_fields
from validation.strategies.gmrfs import generators


def labelled(energy, *more, states=2):
    """A label and a real node."""
    potentials = [mrf.Potential(energy, 2), *more]
    return mrf.MarkovField(nx.path_graph("sx"), {"s": states, "x": None}, potentials)


@given(generators, st.sampled_from([(1, 0), (1e-7, 0), (1e5, 1e8), (1e-2, 1e5), (1e12, 0)]))
def test_a_mixture_of_normals_has_its_moments_in_any_units(rng, units):
    unit, origin = units
    shares = rng.dirichlet([2, 2, 2])
    means, stds = origin + unit * rng.normal(0, 3, 3), unit * rng.uniform(0.3, 3, 3)
    field = labelled(
        lambda s, x: ((x - means[s]) / stds[s]) ** 2 / 2,
        mrf.Potential(np.log(stds / shares), ["s"]),
        states=3,
    )
    exact, mean = validation.exact(field), shares @ means
    assert_allclose(exact.marginals[0], shares, rtol=1e-7)
    assert exact.marginals[1].size == 0
    assert exact.log_partition == pytest.approx(math.log(2 * math.pi) / 2, abs=1e-7)
    assert exact.mean[1] == pytest.approx(mean, rel=0, abs=1e-7 * unit)
    assert_allclose(exact.std[1] ** 2, shares @ (stds**2 + (means - mean) ** 2), rtol=1e-7)


@given(generators, st.sampled_from([{}, {"s": 1}, {"y": 0.4}, {"x": -1.0, "y": 0.4}]))
def test_it_agrees_with_a_sum_over_a_fine_grid(rng, fixed):
    a, b, c = rng.uniform(-1, 1, (3, 3))

    def energy(x, s, y):
        return x * x + y * y + a[s] * x * y + b[s] * x + c[s] * y

    potentials = [mrf.Potential(energy, 3), mrf.Potential([math.inf, 0.3, 0], ["s"])]
    states = {"x": None, "s": 3, "y": None}
    field = mrf.MarkovField(nx.complete_graph("xsy"), states, potentials, temperature=0.7)
    axes = {"x": np.arange(-8, 8, 0.2), "s": np.array([1, 2]), "y": np.arange(-8, 8, 0.2)}
    grid = np.meshgrid(*(axes | fixed).values())
    weights = np.exp(-(energy(*grid) + 0.3 * (grid[1] == 1)) / 0.7)
    exact, cell = validation.exact(field.given(fixed)), 0.2 ** len({"x", "y"} - set(fixed))
    assert exact.log_partition == pytest.approx(math.log(weights.sum() * cell), abs=1e-9)
    for values, mean, std in zip(grid, exact.mean, exact.std, strict=True):
        assert np.average(values, weights=weights) == pytest.approx(mean, abs=1e-9)
        assert np.average((values - mean) ** 2, weights=weights) == pytest.approx(std**2, abs=1e-9)


@given(discrete_fields())
def test_an_independent_real_node_changes_only_the_normaliser(field):
    potentials = [mrf.Potential(lambda x: x * x / 2, [[field.size]])]
    potentials += [mrf.Potential(term.tables, term.cliques) for term in field.terms]
    mixed = mrf.MarkovField.from_arrays(
        np.append(field.states, 0), potentials, temperature=field.temperature
    ).given({node: value for node, value in enumerate(field.clamped) if not np.isnan(value)})
    found, exact = validation.exact(mixed), validation.exact(field)
    assert_allclose(np.concatenate(found.marginals), np.concatenate(exact.marginals), atol=1e-12)
    gain = math.log(2 * math.pi * field.temperature) / 2
    assert found.log_partition == pytest.approx(exact.log_partition + gain)


def test_a_random_walk_has_the_normal_law():
    potentials = [
        mrf.Potential(lambda a, b: (b - a - 1) ** 2 / 8, 2),
        mrf.Potential(lambda a: 5 - a, [2]),  # moves each node by its covariance with this one
    ]
    exact = validation.exact(mrf.MarkovField(nx.path_graph(4), None, potentials).given({0: 3}))
    assert_allclose(exact.mean, [3, 4 + 4, 5 + 8, 6 + 8])
    assert_allclose(exact.std, 2 * np.sqrt(range(4)))
    assert exact.log_partition == pytest.approx(4 - 3 * stats.norm(0, 2).logpdf(0))
    assert "log Z" in repr(exact)


@pytest.mark.parametrize(
    "energy",
    [
        lambda s, x: abs(x),
        lambda s, x: x ** (2 + 2 * s),
        lambda s, x: min(x * x, 100),
        lambda s, x: x * x + math.exp(-x * x),
        lambda s, x: x * x + math.log(x),
        lambda s, x: x * x if x > -3 else math.inf,
        lambda s, x: math.cosh(x),
    ],
)
def test_other_potentials_are_refused(energy):
    with pytest.raises(InputError, match="quadratic in its real nodes"):
        validation.exact(labelled(energy))


@pytest.mark.parametrize(
    ("field", "error", "message"),
    [
        (labelled(lambda s, x: s * x * x + 1), UndeterminedError, "no normaliser"),
        (labelled(lambda s, x: s * x * x + x + 1), UndeterminedError, "no normaliser"),
        (labelled(lambda s, x: (s - 0.5) * x * x), NotPositiveDefiniteError, "negative"),
        (labelled(max, mrf.Potential([math.inf] * 2, ["s"])), InputError, "no allowed state"),
        (mrf.lines.LineProcess(np.eye(5)).field, TooLargeError, r"2\^40 Gaussians of 25"),
    ],
)
def test_a_field_without_an_answer_is_refused(field, error, message):
    with pytest.raises(error, match=message):
        validation.exact(field)


def test_modes_too_far_apart_for_the_arithmetic_give_a_warning():
    with pytest.warns(ConvergenceWarning, match="rounding"):
        validation.exact(labelled(lambda s, x: (x - 1e7 * s) ** 2))
