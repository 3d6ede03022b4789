"""Each part of a `TrackingModel` as a Markov process, by polynomials in the grid's Laplacian L.

A step is x[t] = A x[t-1] + w. A is decay (I - spread L)^2 after any shift, and the precision of w
is a polynomial in L. A part that changes smoothly has a rate beside it, which moves by the same A
and is added to it. On an endless grid every wave evolves alone, which gives the covariances.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.polynomial import polynomial

from filters.tracking.tracking_model import Part, TrackingModel
from mrf.typing import Floats

_MOST_ORDER = 4.0  # of the noise's polynomial, whose stencil then has 61 cells
_MOST_CONDITION = 1e10  # of the noise's precision, which leaves its factor six digits
_LONGEST = 1e6  # frames: the persistence of what never changes, so that its noise has a precision
_MOST_SPREAD = 1.4  # over the largest eigenvalue: the finest wave then still falls to a sixth
_RATE_DELAY = 1.15  # (1 + t) exp(-t) falls to 1/e at t = 2.15
_EDGES = np.append(0, np.geomspace(np.pi / 4096, np.pi, 25))  # of the bands that variances sum


def edge_weights(model: TrackingModel) -> Floats:
    """The Laplacian's weights on the edges (1, 0), (0, 1), (1, 1) and (1, -1), none negative."""
    metric = model.metric()
    (down, across), (_, right) = np.linalg.inv(metric.T @ metric)
    slant = min(abs(across), 0.95 * min(down, right))
    return np.array([down - slant, right - slant, slant * (across > 0), slant * (across < 0)])


def eigenvalues(weights: Floats, down: Floats, right: Floats) -> Floats:
    """The Laplacian's, for waves of these radians a cell."""
    phases = down, right, down + right, down - right
    return np.asarray(sum(4 * w * np.sin(k / 2) ** 2 for w, k in zip(weights, phases, strict=True)))


@dataclass(frozen=True)
class Step:
    """The polynomials of a step: A's two numbers, and a precision for the part and for its rate."""

    decay: float
    spread: float
    precisions: tuple[Floats, ...]

    def gain(self, waves: Floats) -> Floats:
        return self.decay * (1 - self.spread * waves) ** 2


@dataclass(frozen=True)
class Evolution:
    """One part. `name` is its name in the model, and `largest` bounds the eigenvalues.

    A part that is the same everywhere is `uniform`, and has only the eigenvalue 0.
    """

    name: str
    unit: Step
    largest: float
    uniform: bool

    @classmethod
    def of(cls, model: TrackingModel, name: str, part: Part) -> "Evolution":
        exponents = model.time_exponent, model.scale_exponent
        shaped, variance = cls._shaped(
            name, replace(part, std=1.0), *exponents, *edge_weights(model)
        )
        return shaped.scaled(part.std**2 / variance)

    @classmethod
    @lru_cache(64)  # a fit's differences move one part at a time
    def _shaped(
        cls, name: str, part: Part, time_exponent: float, scale_exponent: float, *edges: float
    ) -> tuple["Evolution", float]:
        """With noise of any size, and the variance that this gives."""
        weights, uniform = np.array(edges), part.length == np.inf
        largest = 0.0 if uniform else 4 * float(weights.sum())
        smooth = max(time_exponent - 1, 0) * (name in ("level", "local", "moving"))
        rate = (1 + _RATE_DELAY * smooth) / min(part.persistence, _LONGEST)
        decay, spread, shape = math.exp(-min(rate, 30)), 0.0, np.ones(1)
        if not uniform:
            flat = 2 * part.smoothness / part.length**2
            order = min(part.smoothness + 1, _MOST_ORDER)
            order = min(order, math.log(_MOST_CONDITION) / math.log1p(8 / flat))
            # A fractional power becomes a straight line, which is right at the eigenvalues 0 and 1.
            slope = (1 + 1 / flat) ** (order % 1) - 1
            shape = polynomial.polymul(polynomial.polypow([1, 1 / flat], int(order)), [1, slope])
            if name == "moving" and scale_exponent > 0:
                faster = rate * ((1 + 1 / flat) ** (scale_exponent / 2) - 1)
                most = _MOST_SPREAD / largest
                spread = most * -math.expm1(-faster / 2 / most)
        shares = [1.0]
        if smooth > 0 and part.persistence < np.inf:
            shares = [max(1 - smooth, 1e-3), smooth * (1 - decay**2) ** 2 / 2]
        shaped = cls(name, Step(decay, spread, tuple(shape / s for s in shares)), largest, uniform)
        return shaped, shaped.variance(weights)

    def scaled(self, factor: float) -> "Evolution":
        precisions = tuple(precision / factor for precision in self.unit.precisions)
        return replace(self, unit=replace(self.unit, precisions=precisions))

    def _held(self, waves: Floats, blur: Floats | float = 1.0) -> list[Floats]:
        """The variance that each noise builds up in its own state."""
        lost = 1 - (blur * self.unit.gain(waves)) ** 2
        return [1 / (polynomial.polyval(waves, p) * lost) for p in self.unit.precisions]

    def spectrum(self, waves: Floats, blur: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """S and T: a wave's covariance over a lag is (S + lag T) (blur gain)^lag.

        `blur` is the share of each wave that a shift keeps.
        """
        own, *rate = self._held(waves, blur)
        if not rate:
            return own, 0 * own
        kept = (blur * self.unit.gain(waves)) ** 2
        cross = kept * rate[0] / (1 - kept)
        return own + kept * (2 * cross + rate[0]) / (1 - kept), cross

    def variance(self, weights: Floats) -> float:
        """That of a cell of an endless grid."""
        if self.uniform:
            return float(self.spectrum(np.zeros(1))[0][0])
        middles, widths = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES) / np.pi
        waves = eigenvalues(weights, middles[:, None], np.append(middles, -middles))
        return float(widths @ self.spectrum(waves)[0] @ np.tile(widths, 2) / 2)

    @property
    def _probes(self) -> Floats:
        return np.append(0, self.largest * np.geomspace(1e-5, 1, 40))

    def _precision(self, variances: Floats) -> Floats:
        """The polynomial, of the noise's degree and no negative term, nearest to the inverse."""
        from scipy import optimize

        terms = polynomial.polyvander(self._probes, len(self.unit.precisions[0]) - 1)
        terms *= variances[:, None]
        terms[0] *= 4  # so that the constant term cannot vanish
        sizes = terms.max(axis=0)
        fitted = optimize.nnls(terms / sizes, np.append(4, np.ones(len(terms) - 1)))[0] / sizes
        fitted[0] = max(fitted[0], 0.1 / variances[0])
        return np.asarray(fitted)

    def start(self) -> tuple[Floats, ...]:
        """The precisions of the part and of its rate, in the long run."""
        variances = self.spectrum(self._probes)[0], *self._held(self._probes)[1:]
        return tuple(map(self._precision, variances))

    def step(self, time: float) -> Step:
        """A step of any length, in frames, which keeps the long-run spectrum."""
        if time == 1:
            return self.unit
        spread = min(1 - (1 - self.unit.spread) ** time, _MOST_SPREAD / (self.largest or 1))
        step = Step(self.unit.decay**time, spread, ())
        kept, variances = step.gain(self._probes) ** 2, self._held(self._probes)
        noises = [variance * (1 - kept) for variance in variances]
        if len(noises) > 1:  # what the rate's noise adds to the part within a long step
            whole, cross = self.spectrum(self._probes)
            carried = kept * (whole + 2 * time * cross + time**2 * variances[1])
            noises[0] = np.maximum(noises[0], whole - carried)
        return replace(step, precisions=tuple(map(self._precision, noises)))


def evolutions(model: TrackingModel) -> list[Evolution]:
    """Those of the parts that vary."""
    return [Evolution.of(model, name, part) for name, part in model.parts.items() if part.std > 0]
