import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import filters
import mrf
from mrf.errors import InputError, UndeterminedWarning
from mrf.linalg import Analysis

SAMPLE = np.random.default_rng(0).normal(3, 2, 50)


def white(variance, mean=3.0):
    return filters.prior(np.full(50, mean), variance).observe(range(50), SAMPLE, 0)


@settings(max_examples=6)
@given(st.integers(-8, 8), st.sampled_from([0.0, -50.0, (2.9, 0, 9), (1, -np.inf, None)]))
def test_estimates_and_errors_are_the_textbook_ones_from_any_start(decade, mean):
    found = mrf.fit(white, variance=10.0**decade, mean=mean)
    assert found.values == pytest.approx({"variance": SAMPLE.var(), "mean": SAMPLE.mean()}, 1e-3)
    errors = {"variance": SAMPLE.var() * (2 / 50) ** 0.5, "mean": SAMPLE.std() / 50**0.5}
    assert found.errors == pytest.approx(errors, 0.01)
    assert found.log_evidence == found.best.log_evidence()


@pytest.mark.parametrize(
    ("start", "as_field"),
    [
        ((1e-2, 1.0), True),
        ((1e3, 1e4), True),
        ((1e8, 1e-3), True),
        ((1e3, 1e4), False),
        pytest.param((1e-2, 1.0), False, marks=pytest.mark.slow),
        pytest.param((1e8, 1e-3), False, marks=pytest.mark.slow),
    ],
)
def test_the_nile_s_variances(data, start, as_field):
    flows = np.genfromtxt(data / "kalman" / "nile.csv", delimiter=",", skip_header=1)[:, -1]

    def build(step, noise):
        if as_field:
            return mrf.membrane(100, 1 / step).observe(range(100), flows, noise**0.5)
        seen = [filters.Observation(None, [flow], noise) for flow in flows]
        return filters.Model(filters.no_prior(1), filters.Dynamics([[1]], step), seen)

    found = mrf.fit(build, step=start[0], noise=start[1])
    assert found.values == pytest.approx({"step": 1469.1, "noise": 15099}, rel=2e-4)
    assert found.errors == pytest.approx({"step": 1280, "noise": 3146}, rel=0.01)


def test_one_analysis_serves_the_whole_search(monkeypatch):
    made, build = [], Analysis.__init__
    monkeypatch.setattr(Analysis, "__init__", lambda *args: made.append(build(*args)))
    sites = np.random.default_rng(0).uniform(0, 19, (50, 2))
    values = np.sin(sites[:, 0] / 3) + SAMPLE / 20
    mrf.fit(
        lambda w, noise: mrf.thin_plate((20, 20), w).observe(sites, values, noise), w=1, noise=1
    )
    assert len(made) == 1


@pytest.mark.parametrize(
    ("build", "starts", "names"),
    [
        (lambda variance, unused: white(variance), {"variance": 1, "unused": 1}, ["unused"]),
        (lambda variance, unused: white(variance), {"variance": 1, "unused": 0}, ["unused"]),
        (lambda a, b, mean: white(a + b, mean), {"a": 1, "b": 2, "mean": 0}, ["a", "b"]),
        (lambda extra, mean: white(9 + extra, mean), {"extra": 1, "mean": 0}, ["extra"]),
        (white, {"variance": (1, 0.5, 2), "mean": 0}, ["variance"]),
    ],
)
def test_what_the_data_do_not_settle_is_named(build, starts, names):
    with pytest.warns(UndeterminedWarning) as caught:
        found = mrf.fit(build, **starts)
    assert [str(warning.message).split()[5][:-1] for warning in caught] == names
    assert [name for name, error in found.errors.items() if not np.isfinite(error)] == names


def test_the_search_steps_back_from_what_cannot_be_built():
    found = mrf.fit(lambda variance: white(variance), variance=(400, -1e4, 1e4))
    assert found.values["variance"] == pytest.approx(np.mean((SAMPLE - 3) ** 2), 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mrf.fit(white), "a start for each"),
        (lambda: mrf.fit(white, variance=(1, 2)), "start, low, high"),
        (lambda: mrf.fit(white, variance=(1, 2, 3)), "between its bounds"),
        (lambda: mrf.fit(white, variance=np.nan), "finite"),
        (lambda: mrf.fit(lambda a: a, a=1), "field or a model"),
        (lambda: mrf.fit(lambda w: mrf.membrane(3, w), w=-1), "must not be negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
