"""What the exact filters take, at sizes where the projection is not exact."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import Delaunay

import filters
import mrf
from mrf.errors import UndeterminedWarning
from tests.filters.helpers import errors
from validation.problems import cone_problem

pytestmark = pytest.mark.usefixtures("one_blas_thread")
GRID, SIZE = (17, 17), 289
KL, EXACT, ONE = filters.SparseKL(), filters.Information(), sparse.eye_array(289, format="csr")


def observed(start, step, rows, noise=0.1, coherence=None, frames=4):
    """Simulated data, through `rows(rng)` in each frame."""
    rng = np.random.default_rng(0)
    seen = [filters.Observation(rows(rng), None, noise) for _ in range(frames)]
    seen = [filters.Observation(o.C, np.zeros(o.y.size), o.covariance) for o in seen]
    return filters.simulate(filters.Model(start, step, seen, coherence), rng=0)[1]


def stations(rng, count=70):
    return ONE[rng.choice(SIZE, count, replace=False)]


def on_grid(domain, rows=stations, noise=0.1):
    step = filters.Dynamics(filters.diffusion(domain, 0.1), 0.2)
    return observed(filters.prior(0.0, 1.0, domain=domain), step, rows, noise)


def with_mean(rng):
    return sparse.vstack([stations(rng, 20), np.ones((1, SIZE)) / SIZE])


def exact_between_nodes():
    domain = mrf.Domain(GRID)
    return on_grid(domain, lambda rng: domain.interpolator(16 * rng.random((30, 2))), 0.0)


def mesh(placed):
    places = np.random.default_rng(0).random((SIZE, 2))
    corners = Delaunay(places).simplices
    links = sparse.csr_array(
        (np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, 1).ravel()))
    )
    step = filters.Dynamics(ONE - 0.03 * sparse.csgraph.laplacian(links + links.T), 0.2)
    domain = mrf.Domain(SIZE, coordinates=places if placed else None)
    return observed(filters.prior(0.0, 1.0, domain=domain), step, stations)


def biased(domain):
    """A lasting bias of all stations, and a source that feeds the whole field."""
    source = sparse.csr_array(np.outer(np.full(SIZE, 0.03), [0, 1]))
    motion = sparse.block_array(
        [[filters.diffusion(GRID, 0.1), source], [None, sparse.eye_array(2)]]
    )
    step = filters.Dynamics(motion, np.r_[np.full(SIZE, 0.2), 0, 0.1])
    bias = np.tile([1.0, 0], (70, 1))
    start = filters.prior(0.0, 1.0, domain=domain)
    return observed(start, step, lambda rng: sparse.hstack([stations(rng), bias]))


def lasting():
    step = filters.Dynamics(sparse.diags_array(np.tile([0.8, 1], 144)), np.tile([0.3, 0], 144))
    sums = sparse.kron(sparse.eye_array(144), [[1, 1]], "csr")
    start = mrf.GaussianField(sparse.eye_array(288), shape=(12, 12, 2))
    start += filters.spatial_coherence((12, 12), components=2)
    return observed(start, step, lambda rng: sums[rng.random(144) < 0.5])


def staggered():
    mask = np.ones((12, 12, 2), bool)
    mask[:4, :, 1] = False
    step, rows = filters.Dynamics(sparse.eye_array(288), 0.1), sparse.eye_array(288)
    return observed(filters.prior(np.zeros(mask.shape), 1.0, mask=mask), step, lambda _: rows)


def level_from_means_alone():
    """The square-root paper's open problem: slopes, and one mean over the domain."""
    rows = sparse.vstack([filters.difference(GRID, (0, 1)), np.ones((1, SIZE)) / SIZE])
    y = np.random.default_rng(0).normal(0, 0.1, (3, rows.shape[0]))
    seen = [filters.Observation(rows, values, 1.0) for values in y]
    return filters.Model(
        filters.no_prior(GRID), filters.Dynamics(ONE, 0.5), seen, filters.spatial_coherence(GRID)
    )


def constrained_start():
    start = (filters.prior(np.zeros(GRID), 1.0) + mrf.membrane(GRID)).given({(3, 3): 1.0})
    start = start.observe_linear(np.ones((1, SIZE)), [5.0], 0.0)
    return observed(start, filters.Dynamics(ONE, 0.2), stations)


MODELS = {
    "exact stations": lambda: on_grid(mrf.Domain(GRID), noise=0.0),
    "exact between nodes": exact_between_nodes,
    "periodic": lambda: on_grid(mrf.Domain(GRID, periodic=True)),
    "faulted": lambda: on_grid(mrf.Domain(GRID, faults=[[(-1, 7.5), (12, 9.2)]])),
    "a mean": lambda: on_grid(mrf.Domain(GRID), with_mean, 1e-4),
    "an exact mean": lambda: on_grid(mrf.Domain(GRID), with_mean, 0.0),
    "mesh": lambda: mesh(placed=True),
    "graph": lambda: mesh(placed=False),
    "global nodes": lambda: biased(mrf.Domain(GRID, global_nodes=["bias", "source"])),
    "hubs of a flat state": lambda: biased(mrf.Domain(SIZE + 2)),
    "lasting": lasting,
    "staggered": staggered,
    "level from means": level_from_means_alone,
    "constrained start": constrained_start,
}


@pytest.mark.parametrize("name", MODELS)
def test_filter_smoother_and_likelihood_are_near_the_exact_ones(name):
    model = MODELS[name]()
    for job in (filters.run, filters.smooth):
        found, exact = job(model, KL), job(model, EXACT)
        known = exact.std < 1e-7
        np.testing.assert_allclose(found.mean[known], exact.mean[known], atol=1e-7)
        assert (found.std[known] == 0).all()
        found.std[known] = exact.std[known] = 1
        assert np.max([errors(found, exact, frame) for frame in range(model.frames)]) < 0.06
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.5)
    refined = filters.smooth(model, KL, tolerance=1e-4, std=False)
    assert np.nanmax(abs(refined.mean - exact.mean) / exact.std) < 1e-3
    np.testing.assert_allclose(refined.final.mean("direct"), exact.mean[-1], atol=1e-3)


def test_what_means_have_told_is_remembered_and_fills_nothing():
    mean = np.ones((1, SIZE)) / SIZE
    start, step = filters.prior(np.zeros(GRID), 1.0), filters.Dynamics(ONE, 1e-4)
    model = observed(start, step, lambda _: mean, 1e-4, frames=8)
    found, exact = (filters.run(model, method, combinations=mean) for method in (KL, EXACT))
    np.testing.assert_allclose(found.combinations.std, exact.combinations.std, rtol=0.01)
    assert np.nanmax(found.diagnostics["factor_entries"]) < 64


@pytest.mark.parametrize("job", [filters.run, filters.smooth])
def test_the_variances_of_combinations_are_those_of_the_covariance(job):
    model, rng = on_grid(mrf.Domain(GRID)), np.random.default_rng(0)
    covariance = job(model, EXACT, covariance=True).covariance
    for rows in (filters.difference(GRID, (1, 0)).toarray(), 1.0 * (rng.random((3, SIZE)) < 0.3)):
        stds = np.sqrt(np.einsum("ki,tik->tk", rows, covariance @ rows.T))
        for method, tolerance in ((EXACT, 1e-9), (KL, 0.02)):
            track = job(model, method, combinations=rows)
            np.testing.assert_allclose(track.combinations.std, stds, rtol=tolerance)
            np.testing.assert_allclose(track.combinations.mean, track.mean.reshape(4, -1) @ rows.T)
    *_, last = filters.steps(model, KL)
    np.testing.assert_allclose(last.variance_of(rows), stds[-1] ** 2, rtol=0.02)


@pytest.mark.parametrize("variance", [1e-3, 1.0])
def test_a_level_that_may_jump_adds_no_offset_to_the_likelihood(variance):
    cone = cone_problem("P7", 12, 4, rng=0)[1]
    step = filters.temporal_coherence((12, 12), {(1, 0): 1 / variance, (0, 1): 1 / variance})
    seen = [*cone.observations[:2], None, cone.observations[3]]
    model = filters.Model(cone.initial, step, seen, cone.coherence)
    with pytest.warns(UndeterminedWarning, match=r"\(2\)"):
        found, exact = (filters.run(model, method) for method in (filters.SparseKL(60), EXACT))
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05)
    np.testing.assert_array_equal(found.undetermined, exact.undetermined)


def test_many_states_without_memory_shift_the_likelihood_by_nothing_that_varies(monkeypatch):
    monkeypatch.setattr(filters.kl.process_noise, "_MOST_FLAT_WORK", 0)
    seen = [filters.Observation(None, np.arange(12.0) * frame, 0.5) for frame in range(3)]
    for precision in (0.1, 30.0):
        step = filters.Dynamics(np.eye(12), precision=np.tile([precision, 0], 6))
        model = filters.Model(filters.prior(np.zeros(12), 1.0), step, seen)
        assert filters.log_likelihood(model, KL) == pytest.approx(model.log_evidence(), abs=1e-3)
