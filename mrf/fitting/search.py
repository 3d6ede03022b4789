"""Search the family of models for the likeliest, given data in units near 1."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.fitting.likelihood import Likelihood
from mrf.fitting.model import HIGHEST_TENSION, SurfaceModel, longest_range
from mrf.fitting.scoring import Optimum, Search, maximise
from mrf.fitting.variogram import GRID_REACH
from mrf.runtime.progress import progress
from mrf.typing import Floats

# The search moves these: three logarithms, the log odds of tension, and log(ratio) times the
# cosine and the sine of twice the angle.
_NAMES = ("amplitude", "noise", "range", "tension", "anisotropy", "anisotropy")
_AMPLITUDE, _NOISE, _RANGE, _TENSION = range(4)
_ANISOTROPY = slice(4, 6)
_SPREADS = np.array([10.0, 6.0, 4.0, 5.0, 0.7, 0.7])
_LEAST_NOISE = 3e-5  # of the data's standard deviation; smooth models are singular below it
_LONGEST_RANGE = 30  # times the data's extent
_LARGEST_RATIO = 20
_GAIN_FOR_ANISOTROPY = 1.0  # in log likelihood
_GAIN_FOR_ORDER = 0.25


class ModelSearch:
    """The likelihood of one data set as a function of the model. Lengths are in usual gaps.

    `cell` is the cell size if the model is for a grid, and `on_nodes` says that the data are so
    close together on its nodes that the grid's own variogram has to be used.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        values: Floats,
        errors: Floats,
        fixed: dict[str, Any],
        cell: Floats | None = None,
        on_nodes: bool = False,
    ) -> None:
        self.likelihood, self.fixed, self.cell = likelihood, fixed, cell
        self.values, self.variances = values[likelihood.members], errors[likelihood.members] ** 2
        self.lags = likelihood.down, likelihood.across
        self.extent = max(float(np.hypot(*self.lags).max()), 1.0)
        self.near = None
        if on_nodes and cell is not None:
            steps = np.rint(np.array(self.lags) / cell[:, None]).astype(np.int64)
            pairs = likelihood.sizes * (likelihood.sizes - 1) // 2
            spans = np.maximum.reduceat(np.abs(steps).max(axis=0), np.cumsum(pairs) - pairs)
            self.near = np.repeat(spans <= GRID_REACH, pairs)
            self.entries = np.ravel_multi_index(
                steps[:, self.near], (2 * GRID_REACH + 1,) * 2, "wrap"
            )
            self.lags = likelihood.down[~self.near], likelihood.across[~self.near]

    def model(self, parameters: Floats, order: int) -> SurfaceModel:
        """The model that a vector of the search stands for."""
        amplitude, noise, reach, odds = np.exp(parameters[:4]).tolist()
        cosine, sine = parameters[_ANISOTROPY].tolist()
        found = {
            "amplitude": amplitude,
            "noise": noise,
            "range": reach,
            "tension": odds / (1 + odds),
            "ratio": math.exp(math.hypot(cosine, sine)),
            "angle": math.degrees(math.atan2(sine, cosine)) / 2 % 180,
        }
        return SurfaceModel(**{"scale": 1.0, "order": order, **found, **self.fixed})

    def terms(self, model: SurfaceModel) -> tuple[Floats, Floats]:
        """The prediction errors under `model`, and their log standard deviations."""
        variogram = model.variogram(*self.lags)
        if self.near is not None and self.cell is not None:
            far, variogram = variogram, np.empty(len(self.near))
            variogram[~self.near] = far
            variogram[self.near] = model.grid_variogram(self.cell).take(self.entries)
        noise = self.variances + model.noise**2
        errors, log_stds = self.likelihood.terms(variogram, noise, self.values)
        return errors, log_stds

    def _search(self, order: int, anisotropic: bool) -> Search:
        longest = _LONGEST_RANGE * self.extent
        if self.cell is not None:
            longest = min(longest, longest_range(order, self.cell.min()))
        odds, stretch = HIGHEST_TENSION / (1 - HIGHEST_TENSION), _LARGEST_RATIO
        lower = [1e-7, _LEAST_NOISE, min(0.3, longest), longest**-2 / 10, 1 / stretch, 1 / stretch]
        upper = [1e7, 1e7, longest, odds, stretch, stretch]
        free = np.array([name not in self.fixed for name in _NAMES])
        free[_ANISOTROPY] = anisotropic
        centre = [1.0, 0.03, self.extent / 2, 0.01, 1.0, 1.0]
        return Search(free, np.log(lower), np.log(upper), np.log(centre), _SPREADS)

    def _climb(self, start: Floats, order: int, anisotropic: bool) -> Optimum:
        start = start * np.r_[np.ones(4), anisotropic, anisotropic]
        search = self._search(order, anisotropic)
        return maximise(lambda moved: self.terms(self.model(moved, order)), start, search)

    def _start(self, order: int) -> Floats:
        """The best of a few shapes of model, each at its best amplitude."""
        starts, search = [], self._search(order, False)
        for reach in (4.0, self.extent):
            for noise, odds in ((0.05, 0.003), (0.3, 0.1), (1.5, 0.02)):
                start = np.clip(np.log([1, noise, reach, odds, 1, 1]), search.lower, search.upper)
                errors, log_stds = self.terms(self.model(start, order))
                shift = math.log(max(float(np.mean((errors * np.exp(-log_stds)) ** 2)), 1e-14)) / 2
                start[[_AMPLITUDE, _NOISE]] += shift
                if np.isfinite(cost := log_stds.mean() + shift):
                    starts.append((cost, start))
        return min(starts, key=lambda entry: entry[0])[1] if starts else search.centre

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
        terms, used = int(self.likelihood.scored.sum()), 4 + 2 * (model.ratio != 1)
        factor = math.sqrt(terms / max(terms - used, terms / 4))
        return replace(model, amplitude=factor * model.amplitude, noise=factor * model.noise)
