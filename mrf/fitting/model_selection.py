"""Search the family of models for the one that predicts best."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.fitting.optimiser import Optimum
from mrf.fitting.reml import PredictionErrors
from mrf.fitting.scoring import Region, maximise
from mrf.fitting.surface_model import HIGHEST_TENSION, SurfaceModel, longest_range
from mrf.priors.anisotropy import angle_and_ratio
from mrf.runtime.progress import progress
from mrf.typing import Floats

# The search moves these: three logarithms, the log odds of tension, and log(ratio) times the
# cosine and the sine of twice the angle. The logarithms of any stretches follow.
_NAMES = ("amplitude", "noise", "range", "tension", "anisotropy", "anisotropy")
_AMPLITUDE, _NOISE, _RANGE, _TENSION, _COSINE, _SINE = range(6)
_ANISOTROPY = slice(4, 6)
# Of weak priors, set by trial; they matter only where the data say little.
_SPREADS, _STRETCH_SPREAD = (10.0, 6.0, 4.0, 5.0, 0.7, 0.7), 4.0
_LEAST_NOISE = 3e-5  # of the data's standard deviation; smooth models are singular below it
_LONGEST_RANGE = 30  # times the data's extent
_LARGEST_RATIO = 20  # beyond it, a surface is a profile
_LARGEST_STRETCH = 1e4  # beyond it, each slice stands alone
_GAIN_FOR_ANISOTROPY = 1.0  # in log likelihood
_GAIN_FOR_ORDER = 0.25  # likewise; both set by trial


@dataclass(frozen=True)
class ModelSearch:
    """A product of prediction errors' densities, as a function of the model.

    Attributes
    ----------
    blank
        Gives the scale, the kind of space and a guess of the stretches.
    unit, extent
        The size of the values, and that of the data's area in units of the scale.
    cell
        The least side of a cell, if the model is for a grid.
    """

    terms: Callable[[SurfaceModel], PredictionErrors]
    blank: SurfaceModel
    fixed: dict[str, Any]
    unit: float
    extent: float
    cell: float | None = None

    @property
    def _centre(self) -> Floats:
        return np.log([1.0, 0.03, self.extent / 2, 0.01, 1, 1, *[1] * len(self.blank.stretches)])

    def _model(self, parameters: Floats, order: int) -> SurfaceModel:
        amplitude, noise, reach, odds, _, _, *factors = np.exp(parameters).tolist()
        angle, ratio = angle_and_ratio(*parameters[_ANISOTROPY].tolist())
        guesses = zip(self.blank.stretches, factors, strict=True)
        found = {
            "amplitude": self.unit * amplitude,
            "noise": self.unit * noise,
            "range": self.blank.scale * reach,
            "tension": odds / (1 + odds),
            "ratio": ratio,
            "angle": angle,
            "stretches": tuple((name, guess * factor) for (name, guess), factor in guesses),
        }
        return replace(self.blank, **{"order": order, **found, **self.fixed})

    def _parameters(self, model: SurfaceModel) -> Floats:
        tension, turn = min(model.tension, HIGHEST_TENSION), math.radians(2 * model.angle)
        sizes = [model.amplitude / self.unit, model.noise / self.unit, model.range / model.scale]
        stretches = zip(model.stretches, self.blank.stretches, strict=True)
        direction = math.log(model.ratio) * np.array([math.cos(turn), math.sin(turn)])
        logs = np.log(np.maximum([*sizes, tension / (1 - tension)], 1e-30))
        return np.hstack(
            [logs, direction, [math.log(now[1] / guess[1]) for now, guess in stretches]]
        )

    def _bounds(self, order: int) -> Floats:
        longest = _LONGEST_RANGE * self.extent
        if self.cell is not None:
            longest = min(longest, longest_range(order, self.cell / self.blank.scale))
        widths = np.array([_LARGEST_RATIO] * 2 + [_LARGEST_STRETCH] * len(self.blank.stretches))
        lower = [1e-7, _LEAST_NOISE, min(0.3, longest), longest**-2 / 10, *1 / widths]
        upper = [1e7, 1e7, longest, HIGHEST_TENSION / (1 - HIGHEST_TENSION), *widths]
        return np.log([lower, upper]).T

    def _climb(self, start: Floats, order: int, anisotropic: bool) -> Optimum:
        """The likeliest parameters near `start`, under weak Gaussian priors."""
        further = len(self.blank.stretches)
        free = np.array([name not in self.fixed for name in _NAMES] + [True] * further)
        free[_ANISOTROPY] = anisotropic, anisotropic and not self.blank.spherical
        start = start.copy()
        start[_ANISOTROPY] *= free[_ANISOTROPY]
        spreads = np.array([*_SPREADS, *[_STRETCH_SPREAD] * further])
        lower, upper = self._bounds(order).T
        region = Region(free, lower, upper, self._centre, spreads)
        return maximise(lambda moved: self.terms(self._model(moved, order)), start, region)

    def _start(self, order: int) -> Floats:
        """The best of a few shapes of model, each at its best amplitude."""
        starts, bounds = [], self._bounds(order)
        for reach in (4.0, self.extent):
            for noise, odds in ((0.05, 0.003), (0.3, 0.1), (1.5, 0.02)):
                start = np.r_[np.log([1, noise, reach, odds]), self._centre[_COSINE:]]
                start = np.clip(start, *bounds.T)
                errors, log_stds = self.terms(self._model(start, order))
                shift = math.log(max(float(np.mean((errors * np.exp(-log_stds)) ** 2)), 1e-14)) / 2
                start[[_AMPLITUDE, _NOISE]] += shift
                if np.isfinite(cost := log_stds.mean() + shift):
                    starts.append((cost, start))
        return min(starts, key=lambda entry: entry[0])[1] if starts else self._centre

    def near(self, model: SurfaceModel, anisotropic: bool) -> SurfaceModel:
        """The best model of the same order, by a climb from this one."""
        found = self._climb(self._parameters(model), model.order, anisotropic)
        return self._model(found.parameters, model.order) if np.isfinite(found.cost) else model

    def best(self, orders: range, anisotropic: bool) -> SurfaceModel:
        """Raise the order while that pays, and keep anisotropy only if the data support it."""
        with progress("Fitting", len(orders) + 1) as advance:
            order = orders[0]
            best = self._climb(self._start(order), order, anisotropic)
            for higher in orders[1:]:
                advance(1)
                # The same surface, but for its finest detail, has high tension at the next order.
                start = best.parameters.copy()
                start[_TENSION] = max(start[_TENSION], -1.0)
                start[_RANGE] = min(start[_RANGE], math.log(self.extent))
                start[_NOISE] = max(start[_NOISE], start[_AMPLITUDE] - 3)
                trial = self._climb(start, higher, anisotropic)
                if not trial.cost < best.cost - _GAIN_FOR_ORDER:
                    break
                best, order = trial, higher
            if not np.isfinite(best.cost):
                raise InputError(
                    "no model fits: some points are too close together for so little noise; "
                    "allow more noise, or lower the order"
                )
            if anisotropic:
                plain = self._climb(best.parameters, order, False)
                best = plain if plain.cost < best.cost + _GAIN_FOR_ANISOTROPY else best
        return self._model(best.parameters, order)
