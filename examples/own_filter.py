"""A filter from outside the package: the Kalman filter, with its covariance tapered by distance."""

import numpy as np

import filters
import validation
from gibbsfield import plots


class Tapered(filters.Method):
    def __init__(self, radius):
        self.radius = radius

    def __repr__(self):
        return f"Tapered({self.radius})"

    def start(self, states, initial, smoothing):
        if initial.constraints is not None:
            raise ValueError("this example takes a prior with no exact values")
        far = states.domain.distances(states.sites, states.sites) / self.radius
        wendland = (1 - far).clip(min=0) ** 4 * (1 + 4 * far)
        covariance = np.linalg.inv(initial.precision.toarray())
        return TaperedBelief(covariance @ initial.information, covariance, wendland)


class TaperedBelief(filters.Belief):
    def __init__(self, x, P, taper):
        self.x, self.P, self.taper = x, P, taper

    @property
    def mean(self):
        return self.x

    def covariance(self):
        return self.P

    def predict(self, dynamics):  # for noise that is given by its covariance
        P = dynamics.A @ (dynamics.A @ self.P).T + dynamics.covariance
        return TaperedBelief(dynamics.A @ self.x + dynamics.offset, self.taper * P, self.taper)

    def update(self, observation, coherence):
        if coherence is not None:
            raise ValueError("this example takes no coherence")
        if observation is None:
            return self
        C = observation.C
        gain = np.linalg.solve(C @ (C @ self.P).T + observation.covariance, C @ self.P).T
        x = self.x + gain @ (observation.y - C @ self.x)
        return TaperedBelief(x, self.P - gain @ (C @ self.P), self.taper)


shape, rng = (16, 16), np.random.default_rng(0)
gaps = np.where(rng.random((15, *shape)) < 0.1, 0, np.nan)
step = filters.Dynamics(filters.diffusion(shape, 0.2), covariance=0.01)
seen = [filters.Observation(None, frame, covariance=0.01) for frame in gaps]
truth, model = filters.simulate(filters.Model(filters.prior(np.zeros(shape), 1), step, seen), rng=0)
comparison = validation.compare(model, [Tapered(5), Tapered(20), Tapered(80), filters.SparseKL()])
print(comparison)
figure, (axes,) = plots.panels(1, 1, (6, 3.6))
comparison.plot("mean_error", ax=axes)
plots.save(figure, "own_filter.png", dpi=80)
