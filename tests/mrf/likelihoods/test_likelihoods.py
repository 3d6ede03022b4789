import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mrf
import validation
from mrf.errors import ConvergenceWarning, InputError, UndeterminedError
from mrf.likelihoods import Binomial, Bounded, Censored, Custom, Gaussian, Poisson, Student

VALUES = np.array([0.0, 1, 3, 7])
FAMILIES = [
    (Poisson([1, 2, 3, 4]), lambda eta: stats.poisson.logpmf(VALUES, [1, 2, 3, 4] * np.exp(eta))),
    (Binomial(7), lambda eta: stats.binom.logpmf(VALUES, 7, special.expit(eta))),
    (Student(0.5, 3), lambda eta: stats.t.logpdf(VALUES, 3, eta, 0.5)),
    (Gaussian(2), lambda eta: stats.norm.logpdf(VALUES, eta, 2)),
    (
        Censored(2, 0, 5),
        lambda eta: np.r_[
            stats.norm.logcdf(0, eta[0], 2),
            stats.norm.logpdf([1, 3], eta[1:3], 2),
            stats.norm.logsf(5, eta[3], 2),
        ],
    ),
    (
        Bounded([-1, 0, -np.inf, 2], [1, np.inf, 0, 3], noise_std=2),
        lambda eta: np.log(
            stats.norm.cdf([1, np.inf, 0, 3], eta, 2) - stats.norm.cdf([-1, 0, -np.inf, 2], eta, 2)
        ),
    ),
]


@pytest.mark.parametrize(("likelihood", "law"), FAMILIES, ids=lambda x: type(x).__name__)
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_densities_are_scipy_s_and_derivatives_the_numerical_ones(likelihood, law, unit):
    eta = np.array([-1.5, 0.3, 2.0, 0.9])
    assert_allclose(likelihood.log_density(eta, VALUES), law(eta), rtol=1e-12)
    rescaled = Custom(lambda x, values: likelihood.log_density(x / unit, values))
    with np.errstate(all="ignore"):
        slope, bend = rescaled.derivatives(eta * unit, VALUES)
    assert_allclose(likelihood.derivatives(eta, VALUES), [slope * unit, bend * unit**2], atol=2e-5)


def test_a_bound_keeps_its_digits_far_outside():
    eta = np.array([-1e8, -1e3, 1e3 + 1, 1e8])
    slope, bend = Bounded(0, 1, noise_std=1).derivatives(eta, eta)
    assert_allclose(slope, [1e8, 1e3, -1e3, -1e8], rtol=1e-5)
    assert_allclose(bend, -1, rtol=1e-5)


PRIORS = {
    "plate": lambda: mrf.thin_plate((17, 17)).shifted(1.0).given({(0, 0): 0.5}),
    "centred": lambda: (
        mrf.membrane((17, 17), 3).observe_linear(np.ones(289), [0], 0).with_trend({"level": 1})
    ),
    "masked": lambda: mrf.membrane((17, 17), mask=np.arange(289).reshape(17, 17) > 20),
}
SITES = np.random.default_rng(0).uniform(2, 16, (40, 2))
COUNTS = np.random.default_rng(1).poisson(30 * np.exp(np.sin(SITES[:, 0] / 3)))


@pytest.mark.parametrize("name", PRIORS)
def test_a_gaussian_likelihood_is_exact(name):
    prior, values = PRIORS[name](), np.where(np.arange(40) == 3, np.nan, np.log(COUNTS))
    plain = prior.observe(SITES, values, 0.3)
    first = prior.observe(SITES[:9], values[:9], likelihood=Gaussian(0.3))
    field = first.observe(SITES[9:20], values[9:20], 0.3).observe(
        SITES[20:], values[20:], likelihood=Custom(lambda x, y: stats.norm.logpdf(y, x, 0.3))
    )
    for found in (field, field.laplace()):
        assert_allclose([found.mean(), found.std()], [plain.mean(), plain.std()], atol=1e-5)
        assert found.log_evidence() == pytest.approx(plain.log_evidence(), abs=1e-5)
    check = field.check(40, rng=0)
    assert (check.efficiency, check.log_evidence) == pytest.approx((1, plain.log_evidence()))


@pytest.mark.parametrize("name", PRIORS)
def test_the_laplace_field_has_the_mode_and_its_curvature(name, one_blas_thread):
    prior = PRIORS[name]()
    field = pickle.loads(pickle.dumps(prior.observe(SITES, COUNTS, likelihood=Poisson(2))))
    found = field.laplace()
    eta = prior.interpolator(SITES) @ np.nan_to_num(found.mean().ravel())
    rates = 2 * np.exp(eta)
    right = validation.exact(prior.observe(SITES, eta + COUNTS / rates - 1, rates**-0.5))
    assert_allclose([found.mean().ravel(), found.std().ravel()], [right.mean, right.std], atol=1e-6)
    assert field.energy(found.mean()) < field.energy(field.mean())


def test_the_mode_is_found_from_far_away():
    own = Custom(lambda eta, y: y * eta - np.exp(eta))
    for likelihood in (own, Poisson()):
        field = mrf.GaussianField([[1.0]], [-50]).observe([0], [1e6], likelihood=likelihood)
        mode = optimize.brentq(lambda x: 1e6 - np.exp(x) - x - 50, 0, 20)
        assert field.laplace().mean()[0] == pytest.approx(mode, abs=1e-7)


def test_counts_of_sums_over_many_nodes():
    rays = np.random.default_rng(0).random((5, 400)) / 200
    prior = mrf.controlled_continuity((20, 20), [0.01, 1])
    mode = prior.observe_linear(rays, COUNTS[:5], likelihood=Poisson()).laplace().mean().ravel()
    assert_allclose(prior.precision @ mode, (COUNTS[:5] - np.exp(rays @ mode)) @ rays, atol=1e-7)


def test_outliers_are_played_down_and_a_supported_peak_stays():
    values = np.sin(np.arange(60) / 9)
    typos = values + 50 * (np.arange(60) == 20) + 1e6 * (np.arange(60) == 7)
    field = mrf.membrane(60, 100.0).observe(range(60), typos, likelihood=Student(0.03))
    assert abs(field.mean() - values).max() < 0.05
    assert field.observe([20] * 9, [2.0] * 9, likelihood=Student(0.03)).mean()[20] > 1.9


def test_importance_weights_correct_the_evidence_and_a_poor_laplace_field_warns():
    field = mrf.GaussianField([[1.0]]).observe([0], likelihood=Bounded(-0.1, noise_std=0.01))
    check = field.check(400, rng=0)
    assert abs(check.log_evidence - stats.norm.logsf(-0.1)) < 4 * check.log_evidence_error < 0.3
    assert check.mean_error == pytest.approx(stats.truncnorm(-0.1, 9).mean(), abs=0.05)
    for answer in (field.laplace, field.log_evidence):
        with pytest.warns(ConvergenceWarning, match="Laplace approximation is poor"):
            answer()


def test_bounds_on_close_neighbours_warn_of_narrow_error_bars():
    prior = mrf.controlled_continuity(30, [1 / 30, 1e3])
    with pytest.warns(ConvergenceWarning, match="skew the field in the same way"):
        prior.observe(range(30), likelihood=Bounded(0, noise_std=0.05)).std()


@pytest.mark.parametrize(
    ("values", "likelihood"),
    [([0] * 4, Poisson()), ([1] * 4, Binomial()), ([0] * 4, Censored(1, 0))],
)
def test_a_field_without_a_mode_is_refused(values, likelihood):
    with pytest.raises(UndeterminedError, match="no mode"):
        mrf.membrane(4).observe(range(4), values, likelihood=likelihood).mean()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, 2.5], {"likelihood": Poisson()}, r"whole number .* not 2.5 \(datum 1\)"),
        ([1, 2], {"likelihood": Poisson([1, 0])}, "no exposure"),
        ([1, 2], {"likelihood": Poisson([1, np.nan])}, "exposure must be zero or more"),
        ([1, 2], {"likelihood": Poisson([1, 2, 3])}, r"exposure must be a number or of shape"),
        ([1, 2], {"likelihood": Binomial()}, "at most the trials"),
        ([1, 2], {"likelihood": Student(0)}, "scale must be above zero"),
        ([1, 2], {"likelihood": Censored(1, 3, 2)}, "low must be under high"),
        ([1, 2], {"likelihood": Bounded(0, noise_std=1)}, "takes no values"),
        (None, {"likelihood": Poisson()}, "needs values"),
        ([1], {"likelihood": Poisson()}, "2 sites need values"),
        ([1, 2], {"likelihood": Poisson}, "must be one of mrf.likelihoods"),
        ([1, 2], {"likelihood": Poisson(), "noise_std": 1}, "or else a likelihood"),
        ([1, 2], {}, "or else a likelihood"),
        ([1, 2], {"likelihood": Custom(lambda eta, y: eta.sum())}, "a number for each eta"),
        ([1, 2], {"likelihood": Custom(lambda eta, y: np.log(eta - 1))}, "give its likelihood a"),
    ],
)
def test_wrong_input_is_named(values, options, message):
    with pytest.raises(InputError, match=message):
        mrf.GaussianField(np.eye(2)).observe([0, 1], values, **options).mean()


def test_what_lies_under_a_mask_is_not_read():
    masked, warp = np.ma.masked_equal([1.0, -9999.0], -9999), mrf.likelihoods.Warp("sqrt")
    assert_allclose([warp.forward(masked), warp.inverse(masked)], [[1, np.nan]] * 2)
    prior = mrf.GaussianField(np.eye(2))
    with pytest.raises(InputError, match=r"high must be a number or infinite, not nan \(datum 1"):
        prior.observe([0, 1], likelihood=Bounded(high=masked, noise_std=0.1))
    prior.observe([0, 1], [2.0, np.nan], likelihood=Censored(0.1, low=masked))


def test_a_shift_keeps_the_laplace_evidence():
    counts = mrf.membrane(4).observe([0, 1, 3], [30, 42, 90], likelihood=Poisson())
    shifted = counts.laplace().shifted(1.0)
    assert shifted.log_evidence() == counts.log_evidence()
    assert_allclose(shifted.mean(), counts.laplace().mean() + 1)
