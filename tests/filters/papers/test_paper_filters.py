import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import filters
import mrf
from filters.models.local_roots import local_root
from filters.models.states import States
from filters.papers import information
from mrf.errors import ConvergenceError, ConvergenceWarning, InputError, NotPositiveDefiniteError
from validation.comparing.runs import quietly
from validation.problems import cone_problem
from validation.strategies import state_space_models
from validation.studies import band_sweeps, sequential_filtering

UNLIMITED = [
    filters.MaskedSeries(None, None),
    filters.BandSweep(None, None, tolerance=1e-12),
    filters.BandSweep(None, None, tolerance=1e-12, form="printed"),
]


@pytest.mark.parametrize("method", UNLIMITED, ids=str)
@given(
    model=state_space_models(
        priors=["proper"],
        noises=["covariance", "diagonal", "precision", "tall B"],
        sensors=["covariance", "diagonal", "precision", "singular precision"],
    )
)
def test_without_its_approximations_each_is_exact(method, model):
    found, exact = filters.run(model, method), filters.run(model, filters.SquareRoot())
    assert (abs(found.mean - exact.mean) / exact.std).max() < 1e-6
    np.testing.assert_allclose(found.std, exact.std, rtol=1e-6)


@pytest.mark.parametrize(
    ("radius", "terms", "predicted", "updated"),
    [
        (1, 1, 25.117, 2.345),
        (1, 4, 11.805, 1.102),
        (2, 2, 15.442, 1.442),
        (2, 5, 5.721, 0.534),
        (3, 6, 2.933, 0.274),
        (None, 3, 9.512, 0.888),
        (2, None, 4.155, 0.388),
    ],
)
def test_the_masked_series_reproduces_section_4_5(radius, terms, predicted, updated):
    with quietly():
        errors = sequential_filtering.information_errors(radius, terms)
    assert list(errors.values()) == pytest.approx([predicted, updated], abs=6e-4)


def test_the_breakdown_of_section_5_is_reported():
    model = cone_problem("P2", 16, 6, rng=0)[1]
    with pytest.raises(ConvergenceError, match=r"frame [23]: .*diverges.*SparseKL"):
        filters.run(model, filters.MaskedSeries(6, 8))
    with pytest.warns(ConvergenceWarning), pytest.raises(NotPositiveDefiniteError, match="frame 3"):
        filters.run(model, filters.MaskedSeries(6, 8, strict=False))


@pytest.mark.parametrize(
    ("name", "method"), [("P8", filters.BandSweep()), ("P3", filters.MaskedSeries(2, 1))]
)
def test_a_far_off_result_is_warned_of(name, method):
    with pytest.warns(ConvergenceWarning, match="doubtful"):
        filters.run(cone_problem(name, 16, 4, rng=0)[1], method)


@pytest.mark.parametrize("method", [filters.MaskedSeries(), filters.BandSweep()], ids=str)
def test_the_linear_time_solver_and_the_smoother_agree_with_exact_ones(method, monkeypatch):
    model = cone_problem("P1", 12, 4, rng=0)[1]
    plain, smoothed, exact = (
        filters.run(model, method),
        filters.smooth(model, method),
        filters.smooth(model),
    )
    assert (abs(smoothed.mean - exact.mean) / exact.std).max() < 0.2
    np.testing.assert_allclose(smoothed.std, exact.std, rtol=0.01)
    monkeypatch.setattr(information, "EXACT_FACTOR_STATES", 0)
    quick = filters.run(model, method)
    np.testing.assert_allclose(quick.mean, plain.mean, atol=1e-8)
    np.testing.assert_allclose(quick.std, plain.std, rtol=1e-3)


@given(st.integers(1, 7), st.integers(1, 9), st.booleans(), st.integers(0, 99))
def test_sweeps_null_the_lower_block_and_keep_the_information(size, rows, cyclic, seed):
    rng = np.random.default_rng(seed)
    D, E = rng.normal(size=(size, size + 2)), rng.normal(size=(size if cyclic else rows, size + 2))
    swept = filters.band_sweep(D, E, cyclic=cyclic, tolerance=1e-12)
    np.testing.assert_allclose(
        swept.D.T @ swept.D + swept.E.T @ swept.E, D.T @ D + E.T @ E, atol=1e-10
    )
    assert abs(swept.E[:, :size]).max() < 1e-10


def test_the_banded_kernel_is_the_dense_partial_sweep():
    rng, band = np.random.default_rng(0), abs(np.subtract.outer(range(12), range(12)))
    C, y, root = (
        (band <= 1) * rng.uniform(0.5, 1, (12, 12)),
        rng.normal(size=12),
        np.diag(rng.uniform(1, 2, 12)),
    )
    C[-1, -2] = 0  # so that each row belongs to its own site
    model = filters.Model(
        filters.prior(np.zeros(12), precision=root**2), [], [filters.Observation(C, y, 1.0)]
    )
    swept = filters.band_sweep(np.c_[root, np.zeros(12)], np.c_[C, y], 2, radius=2).D
    with pytest.warns(ConvergenceWarning, match="doubtful"):  # two sweeps leave much undone
        found = filters.run(model, filters.BandSweep(1, 2, 2))
    np.testing.assert_allclose(
        found.mean[0], np.linalg.solve((band <= 1) * swept[:, :12], swept[:, 12])
    )
    assert found.diagnostics["windowed"][0] > found.diagnostics["unswept"][0] > 0


def test_partial_sweeps_reproduce_section_4_2_1():
    worst = band_sweeps.sweep_errors(0, (1, 3, 7, 24), range(8, 9))["worst_error"]
    assert (np.array([0.15, 0.02, 5e-4, 0]) < worst).all()
    assert (worst < [0.7, 0.15, 0.01, 1e-3]).all()


@pytest.mark.parametrize(
    ("method", "radius", "percent"),
    [("radius 1, as printed", 7, 32), ("as printed", 3, 6.2), ("as printed", 7, 0.5)],
)
def test_the_heat_equation_reproduces_section_4_2_2(method, radius, percent):
    with quietly():
        assert band_sweeps.heat_error(0, 6, method, radius)["error_percent"] == pytest.approx(
            percent, rel=0.3
        )


@pytest.mark.parametrize(
    ("form", "radius", "percent"),
    [("printed", 2, 0.91), ("printed", 4, 0.85), ("innovation", 4, 0.065)],
)
def test_the_surface_reproduces_section_4_2_3(form, radius, percent):
    found = band_sweeps.surface_error(0, 1.0, form, radius)
    assert found["percent_off_the_exact_filter"] == pytest.approx(percent, rel=0.4)


def test_a_faulted_plate_under_tension_has_a_local_root():
    precision = mrf.thin_plate((50, 50), tension=0.3, faults=[[(-1, 20.5), (30, 20.5)]]).precision
    rows = local_root(precision, States(mrf.Domain((50, 50))), "it")
    assert abs(rows.T @ rows - precision).max() < 1e-10
    assert np.diff(rows.indptr).max() == 4


def test_a_model_that_reaches_beyond_the_sweeps_is_refused():
    dynamics = filters.Dynamics(filters.shift((20,), 5), 1.0)
    with pytest.raises(InputError, match="sweep_radius of 3"):
        filters.run(
            filters.Model(filters.prior(np.zeros(20), 1.0), dynamics, [None, None]),
            filters.BandSweep(),
        )
