"""Long walks, distant origins, small units and stiff rows: right, or warned of."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

import mrf
import samplers
import validation
from mrf.errors import ConvergenceWarning, InputError, TooLargeError

pytestmark = pytest.mark.usefixtures("one_blas_thread")


def survey(side, count=60):
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, side - 1, (count, 2))
    return sites, np.sin(sites[:, 0] / 3) + rng.normal(0, 0.2, count)


def test_a_sum_over_more_nodes_than_32_bits_can_square_stays_out_of_the_precision():
    field = mrf.membrane((300, 300)).observe([(3, 4)], [1.0], 0.1)
    field = field.observe_linear(np.ones(field.size), [0], 0)
    assert field.mean().sum() == pytest.approx(0, abs=1e-6)
    with pytest.raises(TooLargeError, match="exact data on many nodes"):
        mrf.membrane((900, 900)).observe_linear(np.ones(900**2), [0], 0).reduced()


@pytest.mark.parametrize(("order", "size"), [(1, 50), (2, 50), (2, 30_000), (3, 2000)])
def test_the_evidence_of_a_long_walk_is_the_density_of_its_differences(order, size):
    values = np.sin(np.arange(size) / 50) + np.random.default_rng(0).normal(size=size)
    field = mrf.controlled_continuity(size, [0] * order + [33.3]).observe(range(size), values, 1)
    taps, steps = np.poly([1] * order), np.diff(values, order)
    bands = np.correlate(taps, taps, "full")[order:, None].repeat(len(steps), axis=1)
    bands[0] += 1 / 33.3
    root = linalg.cholesky_banded(bands, lower=True)
    right = -np.log(root[0]).sum() - steps @ linalg.cho_solve_banded((root, True), steps) / 2
    # Differences stretch volume as the polynomials do that start with unit differences.
    free = np.transpose([[float(math.comb(t, j)) for t in range(size)] for j in range(order)])
    right += np.log(abs(np.linalg.qr(free, "r").diagonal())).sum()
    assert field.log_evidence() == pytest.approx(right - len(steps) * math.log(math.tau) / 2)


def test_an_evidence_that_rounding_spoils_is_warned_of():
    field = mrf.controlled_continuity((1500, 3), [0, 0, 0, 1.1])
    sites = np.argwhere(np.ones(field.shape))
    with pytest.warns(ConvergenceWarning, match="rounding may move its log evidence"):
        field.observe(sites, np.zeros(len(sites)), 1).log_evidence()


def test_standard_errors_survive_a_rough_evidence():
    class Rough:
        def __init__(self, scale):
            self.x = math.log(scale)

        def log_evidence(self):
            return -(((self.x - 1) / 0.1) ** 2) / 2 + 1e-4 * math.sin(1e9 * self.x**2)

    found = mrf.fit(Rough, scale=1.0)
    assert found.values["scale"] == pytest.approx(math.e, rel=0.005)
    assert found.errors["scale"] == pytest.approx(0.1 * math.e, rel=0.03)


def test_a_distant_level_in_the_data_moves_no_evidence():
    (sites, values), prior = survey(20), mrf.thin_plate((20, 20), 8.7)
    near, far = (prior.observe(sites, values + level, 0.2).log_evidence() for level in (0, 1e9))
    assert far == pytest.approx(near, abs=1e-4)


def test_a_distant_offset_costs_no_digits_whatever_follows_it():
    (sites, values), offset = survey(20), 1e8 + np.arange(400.0).reshape(20, 20)
    prior = mrf.controlled_continuity((20, 20), [1e-7, 0, 3.3])
    near, far = (
        prior.shifted(shift)
        .with_trend({"bump": np.eye(20)}, std=2)
        .observe(sites, values + prior.interpolator(sites) @ shift.ravel(), 0.2)
        .given({(0, 0): shift[0, 0]})
        for shift in (0 * offset, offset)
    )
    assert_allclose(far.mean() - np.append(offset, 0), near.mean(), atol=1e-6)
    assert far.log_evidence() == pytest.approx(near.log_evidence(), abs=1e-5)


def test_fields_about_different_offsets_add_and_sample_as_their_energies_do():
    prior = mrf.controlled_continuity((3, 4), [1, 1])
    one, two = prior.shifted(2).given({(0, 0): 1}), prior.shifted(np.arange(12))
    assert_allclose((one + two).information, one.information + two.information, atol=1e-12)
    for field in (one + two, two + one, prior + two, two):
        exact, chain = validation.exact(field), samplers.gibbs(field, 500, rng=0)
        assert_allclose(field.mean().ravel(), exact.mean, atol=1e-12)
        assert (abs(chain.mean.ravel() - exact.mean) <= 0.5 * exact.std + 1e-9).all()


def test_a_level_that_the_prior_leaves_free_may_stand_beside_other_covariates():
    (sites, values), rng = survey(9), np.random.default_rng(1)
    prior = mrf.membrane((9, 9), 0.7) + mrf.thin_plate((9, 9)).shifted(rng.normal(size=(9, 9)))
    height = {"height": rng.normal(size=(9, 9))}
    both, one = (prior.with_trend(c).observe(sites, values, 1) for c in (height | {"a": 1}, height))
    assert_allclose(both.mean(partial=True), np.append(one.mean(), np.nan))
    assert both.log_evidence() == pytest.approx(one.log_evidence())


def test_covariates_that_a_distant_origin_makes_nearly_dependent_are_warned_of():
    prior, rows = mrf.controlled_continuity((30, 30), [0.1, 1]), np.indices((30, 30))[0]
    prior.with_trend({"level": 1, "northing": 5.4e6 + 30 * rows})
    with pytest.warns(ConvergenceWarning, match="subtract the mean"):
        prior.with_trend({"level": 1, "northing": 5.4e6 + 0.1 * rows})


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_dense_rows_determine_an_island_in_any_units(unit):
    def field(unit):
        precision = sparse.block_diag([mrf.membrane((18, 18)).precision, [[0.0]]]) / unit**2
        rows = np.random.default_rng(0).random((3, 325))
        return mrf.GaussianField(precision).observe_linear(rows, unit * np.arange(3), unit)

    assert_allclose(field(unit).std() / unit, field(1).std())
    assert_allclose(field(unit).mean() / unit, field(1).mean())


def test_multigrid_draws_mix_under_a_precise_sum_of_a_small_field():
    field = mrf.membrane((10, 12)).observe_linear(np.ones(120), [0], 1e-3)
    ratios = samplers.multigrid(field, 500, rng=0).std / field.std()
    assert abs(ratios - 1).max() < stats.norm.isf(1e-6) / math.sqrt(2 * 1000)


def test_multigrid_warns_where_it_mixes_slowly():
    means = sparse.kron(np.eye(16), np.full((1, 4), 0.25))
    field = mrf.membrane((64, 64)).observe_linear(sparse.kron(means, means), np.zeros(256), 1e-3)
    with pytest.warns(ConvergenceWarning, match="forget its state"):
        samplers.multigrid(field, 2, burn_in=0, rng=0)


@pytest.mark.parametrize("rigidity", [0.3, 1.1, 7.7e17])
def test_a_period_of_one_node_leaves_no_rounding_as_a_precision(rigidity):
    prior = mrf.controlled_continuity(1, [0, 0.1, rigidity, rigidity], periodic=True)
    assert not prior.precision.count_nonzero()


def test_the_evidence_of_a_sum_refuses_data_outside_its_mask():
    masked = mrf.controlled_continuity(6, [1, 1], mask=[1, 1, 1, 1, 1, 0])
    flat = mrf.GaussianField(np.zeros((6, 6)))
    inside = (masked + flat.observe([1, 4], [1, 3], 1)).log_evidence()
    assert inside == pytest.approx(masked.observe([1, 4], [1, 3], 1).log_evidence())
    with pytest.raises(InputError, match="outside the mask"):
        (masked + flat.observe([1, 5], [1, 30], 1)).log_evidence()
