import pickle

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate, sparse, stats

import mrf
from mrf.errors import ConvergenceWarning, InputError, NotPositiveDefiniteError, UndeterminedError
from tests.mrf.gaussian.dense import faulted_plate, moments, with_data

seeds = st.integers(0, 1000)


@given(st.sampled_from([(9,), (4, 6), (3, 4, 5)]), seeds)
def test_observing_adds_multilinear_data_with_their_own_noise(shape, seed):
    rng = np.random.default_rng(seed)
    sites = rng.random((7, len(shape))) * (np.array(shape) - 1)
    values, noise, x = rng.normal(size=7), rng.uniform(0.1, 2, 7), rng.normal(size=shape)
    values[2] = np.nan
    prior = mrf.membrane(shape)
    read = interpolate.interpn([np.arange(side) for side in shape], x, sites)
    added = np.nansum(((read - values) ** 2 - values**2) / noise**2) / 2
    assert prior.observe(sites, values, noise).energy(x) == pytest.approx(prior.energy(x) + added)
    assert not prior.information.any()


@given(st.booleans(), st.integers(0, 25), st.booleans(), seeds)
def test_moments_match_the_dense_inverse_with_faults_and_exact_data(faulted, exact, on_nodes, seed):
    prior = faulted_plate(11, tension=0.01) if faulted else mrf.thin_plate((11, 11))
    field = with_data(with_data(prior, 12, 0.3, seed), exact, 0.0, seed + 1, on_nodes)
    mean, covariance = moments(field)
    for method in ("direct", "multigrid"):
        assert_allclose(field.mean(method).ravel(), mean, atol=1e-7 * abs(mean).max())
    for method in ("direct", "rows"):
        assert_allclose(field.std(method).ravel() ** 2, covariance.diagonal(), 1e-9, 1e-13)
    rows = sparse.vstack([field.interpolator([(0.5, 9.2), (7.7, 3)]), np.ones((1, 121))]).toarray()
    assert_allclose(field.variance_of(rows), np.diag(rows @ covariance @ rows.T), 1e-8, 1e-13)


def test_many_functionals_beyond_the_pattern_are_exact():
    field = with_data(mrf.membrane((12, 12)), 5, 0.5, on_nodes=True)
    rows = field.interpolator(np.random.default_rng(0).uniform(0, 11, (400, 2))).toarray()
    assert_allclose(field.variance_of(rows), np.diag(rows @ moments(field)[1] @ rows.T))


def test_monte_carlo_std_is_as_wrong_as_it_says():
    field = with_data(with_data(mrf.thin_plate((24, 24)), 12, 0.1), 2, 0.0, seed=1)
    std, error = field.std("monte_carlo", cycles=600, rng=0, return_error=True)
    scores = (std - field.std()) / error
    # Nodes of one tile err together, so the scores hold only a few independent values.
    # Each error comes from 20 batches, so a score follows Student's t.
    assert abs(scores).max() < stats.t.isf(1e-3 / scores.size, 19)
    assert 0.4 < np.sqrt(np.mean(scores**2)) < 2
    assert np.median(error / std) < 1 / np.sqrt(2 * 600)


def test_std_says_when_it_must_fall_back_on_monte_carlo(monkeypatch):
    field = with_data(mrf.membrane((12, 12)), 5, 0.5)
    monkeypatch.setattr("mrf.gaussian.solver.usable_bytes", lambda: 1000)
    with pytest.warns(ConvergenceWarning, match="standard error"):
        estimate = field.std(rng=0)
    assert_allclose(estimate, field.std("direct"))  # one tile holds it all, so nothing is sampled


@pytest.mark.parametrize("method", ["direct", "multigrid"])
def test_data_in_line_leave_a_plate_s_slope_undetermined(method):
    data = ([(0, 0), (0, 1), (0, 2)], [1, 2, 3], 0.1)
    assert np.isfinite(mrf.membrane((3, 3)).observe(*data).mean(method)).all()
    plate = mrf.thin_plate((3, 3)).observe(*data)
    with pytest.raises(UndeterminedError, match="slope across the line is undetermined"):
        plate.mean(method)
    assert_allclose(plate.mean(method, partial=True), [[1, 2, 3], [np.nan] * 3, [np.nan] * 3])


@pytest.mark.parametrize("method", ["direct", "multigrid"])
def test_large_improper_fields_are_recognised(method):
    in_line = mrf.thin_plate((120, 110), 0.37).observe([(3, 3), (50, 50), (90, 90)], [1, 2, 3], 1)
    island = [[(20.5, 20.5), (20.5, 23.5), (23.5, 23.5), (23.5, 20.5), (20.5, 20.5)]]
    sealed = mrf.membrane((60, 60), 0.37, faults=island).observe([(1, 1)], [1], 1)
    for field in (mrf.membrane((90, 90), 0.1), in_line, sealed):
        with pytest.raises(UndeterminedError):
            field.mean(method)
    assert sealed.undetermined.sum() == 9


@pytest.mark.parametrize("method", ["direct", "multigrid"])
@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (1e12, 0), (1, 1e6)])
def test_results_do_not_depend_on_units_or_origin(method, unit, origin):
    rng = np.random.default_rng(0)
    sites, values = rng.uniform(0, 19, (15, 2)), rng.normal(size=15)
    plain = mrf.thin_plate((20, 20)).observe(sites, values, 0.1)
    other = mrf.thin_plate((20, 20), unit**-2).observe(sites, origin + unit * values, 0.1 * unit)
    assert_allclose(
        (other.mean(method) - origin) / unit, plain.mean(), atol=1e-5 if origin else 1e-8
    )
    assert_allclose(other.std() / unit, plain.std(), rtol=1e-9)


def test_the_graph_s_cliques_are_those_of_the_precision():
    assert nx.utils.graphs_equal(mrf.membrane((3, 4)).graph, nx.grid_2d_graph(3, 4))
    assert max(map(len, nx.find_cliques(mrf.thin_plate((5, 5)).graph))) == 5


def test_given_clamps_and_temperature_scales():
    field = mrf.GaussianField([[2, -1], [-1, 2]], [1, 0])
    assert_allclose(field.given({0: 3}).mean(), [3, 1.5])
    assert_allclose(field.given({0: 3}).std(), [0, 0.5**0.5])
    assert field.given({0: 3}).energy([2, 0]) == np.inf
    assert_allclose(field.at_temperature(4).mean(), field.mean())
    assert_allclose(field.at_temperature(4).std(), 2 * field.std())
    assert_allclose((field + field).std(), field.std() / 2**0.5)


def test_a_field_owns_its_arrays_and_pickles_without_its_factor():
    precision, information = sparse.eye_array(6, format="csr"), np.ones((2, 3))
    field = mrf.GaussianField(precision, information, (2, 3))
    precision.data[:], information[:] = 5, 7
    assert (field.mean() == 1).all()
    copy = pickle.loads(pickle.dumps(field))
    assert "solver" not in vars(copy)
    assert (copy.mean() == 1).all()
    assert repr(copy) == "GaussianField(shape=(2, 3))"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.observe([(0, 4)], [1], 1), r"site 0, at \(0.0, 4.0\), lies outside the grid"),
        (lambda f: f.observe([1, 2, 3], [1], 1), r"shape \(k, 2\)"),
        (lambda f: f.observe([(0, 0)], [1, 2], 1), r"not \(2,\)"),
        (lambda f: f.observe([(0, 0)], [np.inf], 1), "finite"),
        (lambda f: f.observe([(0, 0)], [1], -1), "zero or more"),
        (lambda f: f.observe([(0, 0), (0, 0)], [1, 2], 0), "exact datum 1 .* contradicts"),
        (lambda f: f.observe([(0.5, 0.5), (0.5, 0.5)], [1, 2], 0), "contradicts"),
        (lambda f: f.given({(9, 9): 1}), "no node"),
        (lambda f: f.mean("magic"), "'direct', 'multigrid'"),
        (lambda f: f + mrf.membrane(16), "shapes"),
        (lambda f: mrf.GaussianField([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda f: mrf.GaussianField(np.eye(4), shape=(3, 2)), "does not fit"),
        (lambda f: mrf.GaussianField(f.precision, mask=np.arange(16) > 0), "outside"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(mrf.membrane((4, 4)))


@pytest.mark.parametrize("method", ["direct", "multigrid"])
def test_an_indefinite_precision_is_refused(method):
    shifted = mrf.membrane((20, 20)).precision - 0.01 * sparse.eye_array(400)
    with pytest.raises(NotPositiveDefiniteError):
        mrf.GaussianField(shifted, np.ones(400), (20, 20)).mean(method)
