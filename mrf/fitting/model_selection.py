"""Search the family of models for the likeliest, given data in units near 1."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.fitting.optimiser import Optimum
from mrf.fitting.reml import PredictionErrors, RestrictedLikelihood
from mrf.fitting.scoring import Region, maximise
from mrf.fitting.surface_model import HIGHEST_TENSION, SurfaceModel, longest_range
from mrf.priors.anisotropy import angle_and_ratio
from mrf.runtime.progress import progress
from mrf.typing import Floats

# The search moves these: three logarithms, the log odds of tension, and log(ratio) times the
# cosine and the sine of twice the angle.
_NAMES = ("amplitude", "noise", "range", "tension", "anisotropy", "anisotropy")
_AMPLITUDE, _NOISE, _RANGE, _TENSION = range(4)
_ANISOTROPY = slice(4, 6)
# Of weak priors, set by trial; they matter only where the data say little.
_SPREADS = np.array([10.0, 6.0, 4.0, 5.0, 0.7, 0.7])
_LEAST_NOISE = 3e-5  # of the data's standard deviation; smooth models are singular below it
_LONGEST_RANGE = 30  # times the data's extent
_LARGEST_RATIO = 20  # beyond it, a surface is a profile
_GAIN_FOR_ANISOTROPY = 1.0  # in log likelihood
_GAIN_FOR_ORDER = 0.25  # likewise; both set by trial


class ModelSearch:
    """The likelihood of one data set as a function of the model. Lengths are in usual gaps.

    `cell` is the cell size if the model is for a grid. Data that are close together on its nodes
    are then scored by the grid's own variogram.
    """

    def __init__(
        self,
        likelihood: RestrictedLikelihood,
        values: Floats,
        errors: Floats,
        fixed: dict[str, Any],
        cell: Floats | None = None,
    ) -> None:
        self.likelihood, self.fixed, self.cell = likelihood, fixed, cell
        self.values, self.variances = values, errors**2
        self.extent = max(float(likelihood.longest_lag), 1.0)
        self.centre = np.log([1.0, 0.03, self.extent / 2, 0.01, 1.0, 1.0])

    def model(self, parameters: Floats, order: int) -> SurfaceModel:
        """The model that a vector of the search stands for."""
        amplitude, noise, reach, odds = np.exp(parameters[:4]).tolist()
        angle, ratio = angle_and_ratio(*parameters[_ANISOTROPY].tolist())
        found = {
            "amplitude": amplitude,
            "noise": noise,
            "range": reach,
            "tension": odds / (1 + odds),
            "ratio": ratio,
            "angle": angle,
        }
        return SurfaceModel(**{"scale": 1.0, "order": order, **found, **self.fixed})

    def terms(self, model: SurfaceModel) -> PredictionErrors:
        """The prediction errors under `model`, and their log standard deviations."""

        def on_nodes(*lags: Floats) -> Floats:
            assert self.cell is not None
            steps = (
                np.rint(lag / side).astype(np.int64)
                for lag, side in zip(lags, self.cell, strict=True)
            )
            return np.asarray(model.grid_variogram(self.cell)[tuple(steps)])

        return self.likelihood(
            self.values, self.variances + model.noise**2, model.variogram, on_nodes
        )

    def _bounds(self, order: int) -> Floats:
        longest = _LONGEST_RANGE * self.extent
        if self.cell is not None:
            longest = min(longest, longest_range(order, self.cell.min()))
        odds, stretch = HIGHEST_TENSION / (1 - HIGHEST_TENSION), _LARGEST_RATIO
        lower = [1e-7, _LEAST_NOISE, min(0.3, longest), longest**-2 / 10, 1 / stretch, 1 / stretch]
        upper = [1e7, 1e7, longest, odds, stretch, stretch]
        return np.log([lower, upper]).T

    def _climb(self, start: Floats, order: int, anisotropic: bool) -> Optimum:
        """The likeliest parameters near `start`, under weak Gaussian priors."""
        free = np.array([name not in self.fixed for name in _NAMES])
        free[_ANISOTROPY] = anisotropic
        start = start * np.r_[np.ones(4), anisotropic, anisotropic]
        lower, upper = self._bounds(order).T
        region = Region(free, lower, upper, self.centre, _SPREADS)
        return maximise(lambda moved: self.terms(self.model(moved, order)), start, region)

    def _start(self, order: int) -> Floats:
        """The best of a few shapes of model, each at its best amplitude."""
        starts, bounds = [], self._bounds(order)
        for reach in (4.0, self.extent):
            for noise, odds in ((0.05, 0.003), (0.3, 0.1), (1.5, 0.02)):
                start = np.clip(np.log([1, noise, reach, odds, 1, 1]), *bounds.T)
                errors, log_stds = self.terms(self.model(start, order))
                shift = math.log(max(float(np.mean((errors * np.exp(-log_stds)) ** 2)), 1e-14)) / 2
                start[[_AMPLITUDE, _NOISE]] += shift
                if np.isfinite(cost := log_stds.mean() + shift):
                    starts.append((cost, start))
        return min(starts, key=lambda entry: entry[0])[1] if starts else self.centre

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
        return self._widened(self.model(best.parameters, order))

    def _widened(self, model: SurfaceModel) -> SurfaceModel:
        """Allow for the degrees of freedom that the fit used, or few data give narrow intervals."""
        if {"amplitude", "noise"} & {name for name, value in self.fixed.items() if value}:
            return model
        terms, used = self.likelihood.count, 4 + 2 * (model.ratio != 1)
        factor = math.sqrt(terms / max(terms - used, terms / 4))
        return replace(model, amplitude=factor * model.amplitude, noise=factor * model.noise)
