import pickle
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given, settings

import filters
import mrf
import validation
from mrf.domain.ordering import fine_to_coarse, later_neighbours
from mrf.errors import InputError, UndeterminedWarning
from tests.filters.helpers import undetermined_allowed
from validation.comparing.runs import quietly
from validation.measures import estimate_error, mean_error, std_error
from validation.problems import cone_problem
from validation.strategies import state_space_models

# At frame 20: the percentage error, the error in deviations, and the worst std's in percent.
REFERENCE = {
    "P1": (0.061, 0.001, 0.006),
    "P2": (0.043, 0.004, 0.04),
    "P3": (0.25, 0.014, 0.33),
    "P4": (0.70, 0.074, 3.7),
    "P5": (5.8, 0.12, 6.4),
    "P6": (0.51, 0.016, 0.77),
    "P7": (0.69, 0.026, 3.2),
    "P8": (0.95, 0.032, 0.37),
}


def assert_near_exact(model, job=filters.run, tolerance=0.03, method=None):
    found, exact = job(model, method or filters.SparseKL()), job(model, filters.SquareRoot())
    np.testing.assert_array_equal(np.isnan(found.mean), np.isnan(exact.mean))
    scale = exact.std + 1e-2 * np.nanmax(exact.std + 1e-3 * abs(exact.mean), initial=1e-300) * (
        exact.std < 1e-6 * np.nanmax(exact.std + abs(exact.mean), initial=1e-300)
    )
    assert np.nanmax(abs(found.mean - exact.mean) / scale, initial=0) < 3 * tolerance
    assert np.nanmax(abs(found.std - exact.std) / scale, initial=0) < tolerance
    return found, exact


@pytest.mark.parametrize(
    "name",
    [n if n in ("P3", "P5", "P6") else pytest.param(n, marks=pytest.mark.slow) for n in REFERENCE],
)
def test_the_standard_problems_stay_within_twice_the_reference_errors(name):
    model = cone_problem(name, rng=0)[1]
    with quietly() if name in ("P4", "P5") else nullcontext():  # they are off by a tenth
        found, exact = (filters.run(model, m) for m in (filters.SparseKL(), filters.Information()))
    errors = (
        100 * estimate_error(found, exact)[-1],
        mean_error(found, exact)[-1],
        100 * std_error(found, exact)[-1],
    )
    assert (np.array(errors) < 2 * np.array(REFERENCE[name])).all()


@settings(max_examples=60)
@given(state_space_models())
def test_with_all_neighbours_it_is_exact_but_for_what_its_roots_drop(model):
    with undetermined_allowed():
        found, exact = assert_near_exact(model, tolerance=0.01)
        assert_near_exact(model, filters.smooth, tolerance=0.01)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, rel=0.01, abs=0.02)


@pytest.mark.parametrize("shape", [(17,), (9, 12), (4, 5, 6)])
def test_each_site_gets_its_nearest_later_sites(shape):
    sites = np.argwhere(np.ones(shape))
    domain = mrf.Domain(shape)
    order = fine_to_coarse(domain)
    sites = sites[order]
    for index, row in enumerate(later_neighbours(domain, order, 6)):
        distances = np.square(sites[index + 1 :] - sites[index]).sum(axis=1)
        nearest = np.lexsort((-np.arange(distances.size), distances))[:6]
        assert row[row >= 0].tolist() == sorted(index + 1 + nearest)


def seen_at_random(shape, frames, share=0.3, seed=0):
    rng = np.random.default_rng(seed)
    values = np.where(
        rng.random((frames, *shape)) < share, rng.normal(size=(frames, *shape)), np.nan
    )
    return [filters.Observation(None, y, 0.2) for y in values]


@pytest.mark.parametrize("job", [filters.run, filters.smooth])
@pytest.mark.parametrize(("grid", "components"), [((60,), 1), ((9, 10), 2), ((5, 6, 5), 1)])
def test_masked_vector_fields_in_any_dimension(job, grid, components):
    mask = np.indices(grid).sum(axis=0) > 2
    options = {"components": components, "mask": mask}
    coherence = filters.spatial_coherence(grid, **options)
    dynamics = filters.temporal_coherence(
        grid, 20, A=filters.shift(grid, 0.3, **options), **options
    )
    model = filters.Model(
        filters.no_prior(coherence.shape, mask=coherence.mask),
        dynamics,
        seen_at_random(coherence.shape, 5),
        coherence,
    )
    assert_near_exact(model, job)


def test_second_order_dynamics_are_filtered():
    dynamics = filters.temporal_coherence((8, 8), 10, order=2)
    seen = [filters.Observation(np.eye(128)[::2], o.y, 0.2) for o in seen_at_random((8, 8), 6, 0.7)]
    assert_near_exact(filters.Model(filters.prior(np.zeros((8, 8, 2)), 1.0), dynamics, seen))


def test_it_waits_for_the_data_to_determine_a_plate():
    observations = [
        None,
        filters.Observation(np.eye(100)[:1], [2.0], 0.1),
        *seen_at_random((10, 10), 3),
    ]
    model = filters.Model(
        filters.no_prior((10, 10)),
        filters.Dynamics(np.eye(100), 0.05),
        observations,
        mrf.thin_plate((10, 10)),
    )
    with pytest.warns(UndeterminedWarning, match=r"\(0, 1\)"):
        found, exact = assert_near_exact(model)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)
    assert_near_exact(model, filters.smooth)


def test_a_cloud_does_not_spoil_the_error_bars():
    model = cone_problem("P6", 64, 3, rng=0)[1]
    row = validation.compare(model, [filters.SparseKL()]).table.rows[0]
    assert row["std_error"] < 0.02


def test_it_is_the_default_for_an_image_and_its_track_pickles():
    track = filters.run(cone_problem("P3", 40, 2, rng=0)[1])
    copy = pickle.loads(pickle.dumps(track))
    assert "SparseKL" in repr(copy)
    np.testing.assert_allclose(copy.final.std("direct"), track.std[-1], rtol=0.01)
    np.testing.assert_allclose(copy.final.mean("direct"), track.mean[-1], atol=1e-8)


def test_exact_data_that_contradict_what_is_known_are_refused_with_the_frame():
    seen = [filters.Observation(None, np.full(4, value), 0.0) for value in (1.0, 1.0, 2.0)]
    model = filters.Model(filters.prior(np.zeros(4), 1.0), filters.Dynamics(np.eye(4), 0.0), seen)
    with pytest.raises(InputError, match=r"frame 2.*contradict"):
        filters.run(model, filters.SparseKL())


def test_a_grid_that_is_given_flat_is_taken_as_a_graph():
    model = cone_problem("P3", 20, 3, rng=0)[1]
    coherence = mrf.GaussianField(model.coherence[0].precision)
    assert_near_exact(
        filters.Model(filters.no_prior(400), model.dynamics, model.observations, coherence)
    )


def test_multigrid_mixes_quickly_on_its_belief():
    final = filters.run(cone_problem("P3", 40, 3, rng=0)[1]).final
    assert final.solver.multigrid.autocorrelation_time() < 3
