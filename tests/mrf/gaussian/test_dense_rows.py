"""Evidence, dense rows and global nodes, against dense algebra on the covariance."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

import mrf
import samplers
import validation
from mrf.errors import ConvergenceWarning, InputError, UndeterminedError

pytestmark = pytest.mark.usefixtures("one_blas_thread")
SHAPE = (17, 18)
ISLAND = [[(2.5, 2.5), (2.5, 8.5), (8.5, 8.5), (8.5, 2.5), (2.5, 2.5)]]
PRIORS = {
    "proper": lambda: mrf.controlled_continuity(SHAPE, [0.1, 1]).shifted(3.0),
    "membrane": lambda: mrf.membrane(SHAPE, 0.7),
    "plate": lambda: mrf.thin_plate(SHAPE, 2.0),
    "island": lambda: mrf.thin_plate(SHAPE, tension=0.1, faults=ISLAND),
    "masked": lambda: mrf.membrane(SHAPE, mask=np.indices(SHAPE).sum(axis=0) > 4),
    "cylinder": lambda: mrf.thin_plate(SHAPE, periodic=(False, True)),
    "trend": lambda: PRIORS["proper"]().with_trend({"level": 1, "x": np.indices(SHAPE)[1]}),
    "vague": lambda: mrf.membrane(SHAPE).with_trend({"bump": np.eye(*SHAPE)}, std=2.0),
}


@st.composite
def surveys(draw, least=0):
    """A prior, and local and dense rows with their values and noise, some of them exact."""
    prior = PRIORS[draw(st.sampled_from(sorted(PRIORS)))]()
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    sites = rng.uniform(5, 16, (draw(st.integers(0, 6)), 2))
    dense = rng.random((draw(st.integers(max(least, 1), 5)), prior.size))
    dense *= (rng.random(dense.shape) < 0.4) * prior.domain.inside.ravel()
    rows = rng.permutation(np.vstack([prior.interpolator(sites).toarray(), dense]))
    noise = rng.choice([0, 0.01, 2], len(rows))
    return prior, rows, rng.normal(5, 2, len(rows)), noise


def contrast_density(prior, rows, values, noise):
    inside = prior.domain.inside.ravel()
    precision, rows = prior.precision.toarray()[np.ix_(inside, inside)], rows[:, inside]
    covariance = linalg.pinvh(precision, rtol=1e-12)
    drift = rows @ linalg.null_space(precision, 1e-12)
    blind = linalg.null_space(drift.T, 1e-9).T if drift.size else np.eye(len(rows))
    if not len(blind):
        return 0.0
    spread = blind @ (rows @ covariance @ rows.T + np.diag(noise**2)) @ blind.T
    mean = blind @ rows @ covariance @ prior.information[inside]
    return stats.multivariate_normal(mean, spread).logpdf(blind @ values)


@settings(max_examples=40)
@given(surveys())
def test_the_evidence_is_the_density_of_the_contrasts_however_the_data_arrive(survey):
    prior, rows, values, noise = survey
    right = pytest.approx(contrast_density(*survey), rel=1e-6, abs=1e-6)
    assert prior.observe_linear(rows, values, noise).log_evidence() == right
    one_by_one = prior
    for row in zip(rows[::-1, None], values[::-1], noise[::-1], strict=True):
        one_by_one = one_by_one.observe_linear(*row)
    assert pickle.loads(pickle.dumps(one_by_one)).log_evidence() == right
    half = prior.at_temperature(2)
    first = half.observe_linear(rows[::2], values[::2], noise[::2])
    assert (
        first + half.observe_linear(rows[1::2], values[1::2], noise[1::2])
    ).log_evidence() == right
    cold = prior.at_temperature(1 / 9).observe_linear(rows, values, noise / 3)
    assert cold.at_temperature(9).shifted(np.ones(prior.shape)).log_evidence() == right


@settings(max_examples=40)
@given(surveys())
def test_dense_rows_give_the_moments_of_the_filled_precision(survey):
    prior, rows, values, noise = survey
    field = prior.observe_linear(rows, values, noise)
    exact = validation.exact(field, partial=True)
    assert (field.undetermined.ravel() == exact.undetermined).all()
    scale = np.nan_to_num(abs(exact.mean)).max()
    for method in ("direct", "multigrid"):
        assert_allclose(field.mean(method, partial=True).ravel(), exact.mean, atol=1e-5 * scale)
    assert_allclose(field.std(partial=True).ravel(), exact.std, rtol=1e-5, atol=1e-5)
    assert (field.variance_of(rows) <= noise**2 + 1e-7 * np.square(rows).sum(axis=1)).all()
    x = np.nan_to_num(exact.mean)
    if noise.all():
        assert field.energy(x) == pytest.approx(x @ (field.precision @ x / 2 - field.information))


@pytest.mark.parametrize("sampler", [samplers.direct, samplers.multigrid, samplers.gibbs])
@pytest.mark.parametrize("noise", [0, 30.0])
def test_draws_keep_a_sum_and_have_the_exact_law(sampler, noise):
    prior = mrf.membrane(SHAPE) if sampler is not samplers.gibbs else PRIORS["proper"]()
    field = prior.observe_linear(np.ones((1, prior.size)), [600], noise)
    thin = 5 if sampler is samplers.gibbs else 1  # one-site moves are slow under an exact sum
    chain, exact = sampler(field, 2000, thin=thin, rng=0), validation.exact(field)
    error = exact.std / np.sqrt(chain.ess.ravel())
    assert (abs(chain.mean.ravel() - exact.mean) < 4.5 * error).all()
    assert (abs(chain.std.ravel() - exact.std) < 4.5 * error).all()
    sums = chain.draws.sum(axis=(2, 3))
    assert sums.std() == pytest.approx(
        field.variance_of(np.ones((1, prior.size))) ** 0.5, 0.1, 1e-4
    )


def test_a_sum_of_zero_and_rays_take_about_the_memory_of_the_field():
    def peak(field):
        tracemalloc.start()
        field.std(), field.mean(), field.log_evidence(), samplers.direct(field, 2, rng=0)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    prior, rays = mrf.membrane((150, 150)), sparse.kron(np.eye(150)[::30], np.ones((1, 150)))
    peak(mrf.membrane((20, 20)).observe_linear(np.ones((1, 400)), [0], 0))  # compiles
    usual = peak(prior.observe([(0, 0)], [0], 1))
    assert peak(prior.observe_linear(np.ones((1, prior.size)), [0], 0)) < 1.5 * usual
    assert peak(prior.observe_linear(rays, np.arange(5), 0.1)) < 1.5 * usual


def test_row_and_column_sums_may_repeat_the_total_but_not_contradict_it():
    truth, prior = np.random.default_rng(0).normal(size=(40, 40)), mrf.membrane((40, 40))
    rows = sparse.vstack(
        [sparse.kron(np.eye(40), np.ones(40)), sparse.kron(np.ones(40), np.eye(40))]
    )
    sums = rows @ truth.ravel()
    field = prior.observe_linear(rows, sums, 0)
    assert_allclose(rows @ field.mean().ravel(), sums, atol=1e-8)
    fewer = prior.observe_linear(rows.tocsr()[1:], sums[1:], 0)
    assert_allclose(field.std(), fewer.std())
    with pytest.raises(InputError, match="contradicts"):
        prior.observe_linear(rows, sums + np.eye(80)[0] / 100, 0)


def test_a_sum_that_is_measured_twice_far_more_finely_than_it_varies():
    prior, rows = mrf.membrane((60, 60)), np.ones((2, 3600))
    field = prior.observe_linear(rows, [1.0, 1.00001], 1e-5)
    assert field.mean().sum() == pytest.approx(1.000005, abs=1e-7)
    assert field.log_evidence() == pytest.approx(stats.norm(0, 1e-5).logpdf(1e-5 / 2**0.5), 1e-4)


def test_variances_that_dense_rows_cancel_are_warned_of():
    prior = mrf.GaussianField(1e-8 * sparse.eye_array(400))
    rows = np.random.default_rng(0).normal(size=(50, 400)) * (np.arange(400) < 40)
    with pytest.warns(ConvergenceWarning, match="few digits"):
        prior.observe_linear(rows, np.zeros(50), 1e-3).std()


def test_many_dense_rows_fill_the_precision_and_keep_their_evidence():
    rng, prior = np.random.default_rng(0), mrf.membrane(SHAPE)
    survey = rng.normal(size=(100, prior.size)), rng.normal(size=100), rng.choice([0, 1.0], 100)
    field = prior.observe_linear(*survey)
    assert field.solver.dense_rows is None
    assert field.log_evidence() == pytest.approx(contrast_density(prior, *survey))


def test_a_trend_s_coefficients_are_those_of_generalised_least_squares():
    rng, prior = np.random.default_rng(0), mrf.controlled_continuity(SHAPE, [0.5, 1])
    height, sites = rng.normal(size=SHAPE), rng.uniform(0, 16, (40, 2))
    reader = prior.interpolator(sites).toarray()
    design = np.column_stack([np.ones(40), reader @ height.ravel()])
    values = design @ [7, -2] + rng.normal(size=40)
    field = prior.with_trend({"level": 1, "height": height}).observe(sites, values, 0.3)
    weights = linalg.inv(
        reader @ linalg.inv(prior.precision.toarray()) @ reader.T + 0.09 * np.eye(40)
    )
    covariance = linalg.inv(design.T @ weights @ design)
    (surface, means), (_, stds) = field.domain.split(field.mean()), field.domain.split(field.std())
    assert surface.shape == SHAPE
    assert_allclose([means["level"], means["height"]], covariance @ design.T @ weights @ values)
    assert_allclose([stds["level"], stds["height"]], np.sqrt(covariance.diagonal()))
    assert field.given({"height": -2}).std()[-1] == 0
    assert field.domain.split(samplers.direct(field, 3, rng=0).draws)[1]["level"].shape == (2, 3)


def test_a_trend_that_the_prior_leaves_free_is_named():
    field = mrf.membrane(SHAPE).with_trend({"level": 1}).observe([(1, 1)], [2.0], 0.1)
    with pytest.raises(UndeterminedError, match="first at 'level'"):
        field.mean()
    assert_allclose(field.mean(partial=True)[:-1], 2)


def test_the_evidence_depends_on_no_origin_and_on_units_as_a_density_does():
    rng = np.random.default_rng(0)
    sites, values = rng.uniform(0, 99, (50, 2)), rng.normal(size=50)
    plain = mrf.thin_plate((100, 100), 50).observe(sites, values, 0.1).log_evidence()
    moved = mrf.thin_plate((100, 100), 50e-12).observe(sites, 1e6 * (values + 1e4), 1e5)
    assert moved.log_evidence() == pytest.approx(plain - 47 * np.log(1e6), abs=1e-4)
    assert mrf.membrane(5).log_evidence() == 0
    with pytest.raises(UndeterminedError, match="no law"):
        mrf.GaussianField(mrf.membrane(3).precision, [1, 0, 0]).given({0: 1}).log_evidence()


def test_what_a_field_exposes_is_read_only_and_still_suits_scipy():
    from scipy.sparse import csgraph
    from scipy.sparse.linalg import eigsh, splu, spsolve

    field = mrf.membrane((5, 5), mask=np.ones((5, 5)) - np.eye(5, k=4)).given({(0, 0): 1})
    for array in (field.precision.data, field.information, field.mask, field.constraints[1]):
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0
    field.precision.data = None
    field = mrf.membrane((5, 5)).observe([(1, 1)], [2], 1)
    assert_allclose(spsolve(field.precision, field.information), 2)
    assert_allclose(splu(field.precision.T).solve(field.information), 2)
    assert eigsh(field.precision, 1, sigma=0)[0] > 0
    assert csgraph.connected_components(field.precision)[0] == 1
    assert csgraph.reverse_cuthill_mckee(field.precision).size == 25


def test_many_rows_fill_the_precision_only_where_they_link_nearby_nodes():
    prior, rng = mrf.membrane(20_000), np.random.default_rng(0)
    blur = sparse.diags_array([1.0] * 101, offsets=range(101), shape=(19_900, 20_000)).tocsr()[::60]
    values = rng.normal(size=blur.shape[0])
    assert prior.observe_linear(blur, values, 1).solver.dense_rows is None
    scattered = sparse.random_array(blur.shape, density=0.004, rng=rng)
    assert prior.observe_linear(scattered, values, 1).solver.dense_rows is not None


@pytest.mark.parametrize("name", ["membrane", "plate", "island"])
def test_variances_of_many_distant_pairs_where_dense_rows_hold_the_null_space(name):
    prior, rng = PRIORS[name](), np.random.default_rng(0)
    field = prior.observe_linear(rng.random((5, prior.size)), np.zeros(5), 0.5)
    rows = np.eye(prior.size)[rng.integers(prior.size, size=(2, 600))].mean(axis=0)
    exact = (rows @ np.linalg.inv(field.precision.toarray()) * rows).sum(axis=1)
    assert_allclose(field.variance_of(rows), exact, rtol=1e-6)
