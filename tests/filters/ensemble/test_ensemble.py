import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import filters
import mrf
import validation
from filters.ensemble.localisation import gaspari_cohn
from mrf.errors import ConvergenceWarning, InputError, UndeterminedError
from validation.problems import lorenz63, lorenz96
from validation.strategies import filter_problems
from validation.transport import FAMILIES, transport_problem

doubts_aside = pytest.mark.filterwarnings("ignore::mrf.errors.ConvergenceWarning")


@settings(max_examples=15)
@given(filter_problems(missing=True, offsets=True))
def test_with_more_members_than_states_it_is_exact(problem):
    found = filters.run(problem.model(), filters.Ensemble(problem.states + 1, rng=0))
    right = validation.exact(problem)
    assert abs((found.mean - right.filtered.mean) / right.filtered.std).max() < 1e-4
    np.testing.assert_allclose(found.std, right.filtered.std, rtol=1e-4)
    assert found.log_likelihood == pytest.approx(right.log_likelihood, abs=1e-3, rel=1e-6)


@doubts_aside
@settings(max_examples=4)
@given(st.sampled_from(FAMILIES), st.integers(0, 99))
def test_the_error_falls_as_members_are_added(family, seed):
    model = transport_problem(family, (9, 9), 6, 0.1, 8, noise_variance=1, rng=seed)[1]
    methods = [filters.Ensemble(members, rng=seed) for members in (8, 70, 170)]
    few, many, enough = validation.compare(model, methods).table["mean_error"]
    assert few > many > 1e-8 > enough


def test_a_wide_radius_is_no_localisation_on_a_masked_grid_with_coherence():
    mask = np.arange(20).reshape(4, 5) != 7
    seen = [
        filters.Observation(None, y, 0.5) for y in np.random.default_rng(0).normal(size=(3, 20))
    ]
    step = filters.Dynamics(filters.diffusion((4, 5), 0.2, mask=mask), 0.1)
    start = filters.prior(np.ones((4, 5)), 2.0, mask=mask)
    model = filters.Model(start, step, seen, mrf.membrane((4, 5), mask=mask))
    found = filters.run(model, filters.Ensemble(25, 1e5, inflation=1, rng=0))
    right = validation.exact(model).filtered
    np.testing.assert_allclose([found.mean, found.std], [right.mean, right.std], atol=1e-6)


@pytest.mark.parametrize("gap", [15, 20])
def test_the_taper_follows_gaps_that_move_under_a_coupled_precision(gap):
    sites, precision = np.arange(30), 2 * np.eye(30) - (np.eye(30, k=1) + np.eye(30, k=-1)) / 2
    frames = np.where([sites < 15, sites >= gap], 1.0, np.nan)
    seen = [filters.Observation(None, y, precision=precision) for y in frames]
    model = filters.Model(filters.prior(0 * sites, 1.0), filters.Dynamics(np.eye(30), 0.1), seen)
    found = filters.run(model, filters.Ensemble(40, 2, inflation=1, rng=0))
    np.testing.assert_allclose(found.mean, validation.exact(model).filtered.mean, atol=0.01)


def test_a_datum_moves_only_the_sites_within_reach_the_short_way_round():
    ring = filters.prior(0.0, 1.0, domain=mrf.Domain(30, periodic=True, spacing=10))
    seen = filters.Observation(np.eye(30)[:1], [3.0], 1.0)
    moved = filters.Filter(ring, filters.Ensemble(20, 10, rng=0)).update(seen).mean != 0
    assert np.flatnonzero(moved).tolist() == [0, 1, 2, 3, 27, 28, 29]
    assert gaspari_cohn(np.array([0, 1, 3.66]), 1) == pytest.approx([1, 0.635, 0], abs=0.001)


@doubts_aside
@pytest.mark.parametrize(
    ("problem", "method", "most"),
    [
        (lorenz96, filters.Ensemble(24, rng=1), 0.22),
        (lorenz96, filters.Ensemble(7, 4, rng=1), 0.26),
        (lorenz63, filters.Ensemble(10, rng=1), 0.8),
    ],
    ids=["24 members", "7 localised", "Lorenz-63"],
)
def test_it_follows_chaos_with_no_inflation_given(problem, method, most):
    """The bounds allow for a short run; the benchmark has the long ones."""
    truth, model = problem(400, rng=1)
    track = filters.run(model, method)
    error = np.sqrt(np.square(track.mean - truth).mean(axis=1))[100:].mean()
    assert error < most
    assert 0.7 < track.std[100:].mean() / error < 1.4


def test_too_few_members_warn():
    with pytest.warns(ConvergenceWarning, match="too narrow|diverged"):
        filters.run(lorenz96(30, rng=0)[1], filters.Ensemble(7, rng=0))


@doubts_aside
def test_a_forecast_and_a_resumed_run_go_on_with_the_same_members():
    model, method = lorenz96(12, process_variance=0.01, rng=0)[1], filters.Ensemble(10, 3)
    step, first = model.dynamics[0], model.observations[:8]
    track = pickle.loads(
        pickle.dumps(filters.run(filters.Model(model.initial, step, first), method))
    )
    state = filters.Filter(track.final, method).predict(step)
    np.testing.assert_allclose(state.belief.members.std(axis=0, ddof=1), state.std)
    whole = filters.run(filters.Model(model.initial, step, [*first, None, None]), method)
    np.testing.assert_allclose(filters.forecast(track, 2).mean, whole.mean[8:])


def test_what_it_cannot_do_is_named():
    step, method = filters.Dynamics(np.eye(2), 1.0), filters.Ensemble(5)
    with pytest.raises(UndeterminedError, match=r"give filters\.prior"):
        filters.run(filters.Model(filters.no_prior(2), step, [None]), method)
    with pytest.raises(InputError, match="no smoother"):
        filters.smooth(filters.Model(filters.prior([0, 0], 1), step, [None]), method)
    with pytest.raises(InputError, match="members"):
        filters.Ensemble(1)


def test_an_entry_with_no_precision_is_missing():
    def run(y, precision):
        seen = filters.NonlinearObservation(lambda x: x, y, precision=precision)
        return filters.log_likelihood(
            filters.Model(filters.prior([0, 0], 1), [], [seen]), filters.Ensemble(rng=0)
        )

    assert run([1, 2], [1, 0]) == pytest.approx(run([1, np.nan], [1, 1]))
