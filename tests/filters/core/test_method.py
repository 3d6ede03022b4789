import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import filters
import mrf
from filters.method import Belief, Method
from mrf.errors import InputError


class Textbook(Belief):
    def __init__(self, x, P):
        self.x, self.P = x, P

    @property
    def mean(self):
        return self.x

    def covariance(self):
        return self.P

    def predict(self, step):
        return Textbook(
            step.A @ self.x + step.offset, step.A @ (step.A @ self.P).T + step.covariance
        )

    def update(self, seen, coherence):
        gain = np.linalg.solve(seen.C @ (seen.C @ self.P).T + seen.covariance, seen.C @ self.P).T
        return Textbook(
            self.x + gain @ (seen.y - seen.C @ self.x), self.P - gain @ (seen.C @ self.P)
        )


def first_belief(self, states, initial, smoothing):
    covariance = np.linalg.inv(initial.precision.toarray())
    return Textbook(covariance @ initial.information, covariance)


@pytest.fixture
def model():
    mask, frames = np.arange(12).reshape(3, 4) > 1, np.random.default_rng(0).normal(size=(3, 3, 4))
    frames[:, 1, 1] = np.nan
    step = filters.Dynamics(filters.diffusion((3, 4), 0.2, mask=mask), 0.1, offset=0.5)
    seen = [filters.Observation(None, frame, 0.3) for frame in frames]
    return filters.Model(filters.prior(np.ones((3, 4)), 2.0, mask=mask), step, seen)


@pytest.mark.parametrize("hook", ["start", "_start"], ids=["public", "as in 0.1.0"])
def test_a_method_from_outside_gets_all_that_the_driver_offers(model, hook):
    method = type("Own", (Method,), {hook: first_belief})()
    found, exact = filters.run(model, method), filters.run(model)
    assert_allclose([found.mean, found.std], [exact.mean, exact.std])
    assert_allclose(found.final.std("direct"), exact.std[-1])
    with pytest.raises(InputError, match="Textbook gives no likelihood"):
        found.log_likelihood  # noqa: B018
    with pytest.raises(InputError, match="no smoother"):
        filters.smooth(model, method)


@pytest.mark.parametrize("method", [None, filters.SparseKL()])
def test_a_filter_that_is_stepped_by_hand_gives_the_track(model, method):
    state, track = filters.Filter(model.initial, method), filters.run(model, method)
    total = 0
    for frame, seen in enumerate(model.observations):
        state = (state.predict(model.dynamics[0]) if frame else state).update(seen)
        assert_allclose([state.mean, state.std], [track.mean[frame], track.std[frame]])
        total += state.log_likelihood
    assert total == pytest.approx(model.log_evidence(), rel=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(state.field)).mean("direct"), state.mean)
    assert "frame 2 after" in repr(state)


def test_a_belief_is_the_prior_of_what_is_observed_next(model):
    final = filters.run(model).final
    mean, variance = final.mean()[2, 2], final.std()[2, 2] ** 2 + 1
    right = -(np.log(2 * np.pi * variance) + (4 - mean) ** 2 / variance) / 2
    assert final.observe([(2, 2)], [4], 1).log_evidence() == pytest.approx(right)


def test_what_a_model_s_parts_expose_is_read_only(model):
    step, seen = model.dynamics[0], model.observations[0]
    for array in (step.A.data, step.covariance.data, step.offset, seen.y, seen.C.data):
        with pytest.raises(ValueError, match="read-only"):
            array[:] = 0


PRIOR, STEP = filters.prior([0, 0], 1), filters.Dynamics(np.eye(2), 1)
CUT = filters.prior([0, 0], 1, mask=[1, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: filters.Filter(np.eye(2)), "must be a GaussianField"),
        (lambda: filters.Filter(PRIOR, "kalman"), "method must be an object"),
        (lambda: filters.Filter(PRIOR).predict(np.eye(2)), "expected a Dynamics"),
        (lambda: filters.Filter(PRIOR).update([1, 2]), "expected an Observation"),
        (lambda: filters.Filter(PRIOR).update(None, np.eye(2)), "must be a GaussianField"),
        (lambda: filters.Filter(PRIOR).update(None, CUT), "masks cells"),
        (lambda: filters.Filter(CUT).predict(filters.Dynamics(np.ones((2, 2)), 1)), "ties cells"),
        (lambda: filters.run(PRIOR), "must be a filters.Model"),
        (lambda: filters.Model(np.eye(2), STEP, [None]), "must be a GaussianField"),
        (lambda: filters.Model(PRIOR, STEP, []), "is empty"),
        (lambda: filters.Model(PRIOR, STEP, 3), "must be a list"),
        (lambda: filters.Model(PRIOR, STEP, [3]), r"observations\[0\]"),
        (lambda: filters.Model(PRIOR, [STEP], [None] * 3), "2, not 1"),
        (lambda: filters.Model(filters.no_prior(3), STEP, [None] * 2), "is for 2 states"),
        (lambda: filters.prior([0, 0], 1, domain=mrf.Domain(3)), "but the domain has"),
        (lambda: filters.Dynamics(np.ones((2, 3)), 1), "must be square"),
        (lambda: filters.Dynamics(np.ones((2, 2, 2)), 1), "one object a frame"),
        (lambda: filters.Dynamics(np.eye(2), 1, B=np.eye(3)), "2 columns like A"),
        (lambda: filters.Dynamics(np.eye(2), 1, offset=[1, 2, 3]), "offset must hold"),
        (lambda: filters.Dynamics(np.eye(2), 1, 1), "exactly one of"),
        (lambda: filters.Dynamics(np.eye(2), np.eye(3)), "2 x 2 matrix"),
        (lambda: filters.Observation(np.eye(2), [1], 1), "y has 1 values"),
        (lambda: filters.warp(np.ones((3, 3))), "must end in an axis"),
        (lambda: filters.shift((3, 3), [1, 2, 3]), "one entry for each axis"),
        (lambda: filters.diffusion((3, 3), [1, 2, 3]), "one for each axis"),
        (lambda: filters.difference((3, 3), [1]), "one entry for each axis"),
        (lambda: filters.spatial_coherence((3, 3), [1]), "must map orders"),
        (lambda: filters.temporal_coherence((3, 3), 1, A=np.eye(2)), "A must have shape"),
        (lambda: filters.temporal_coherence((3, 3), 1, order=3), "1 or 2"),
        (
            lambda: filters.smooth(
                filters.Model(PRIOR, [], [None]), filters.SparseKL(), two_filter=True
            ),
            "two_filter needs",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
