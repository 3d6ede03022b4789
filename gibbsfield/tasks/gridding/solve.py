"""Solve a problem: choose the method, fit the model, take out the trend and put it back."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from gibbsfield.tasks.gridding.lattice import Lattice, lay_out
from gibbsfield.tasks.gridding.posterior import in_the_plane, on_the_lattice
from gibbsfield.tasks.gridding.problem import Estimate, Problem, Request
from mrf.errors import InputError, InputWarning, UndeterminedWarning
from mrf.fitting.fit import distinct_data, fit_surface
from mrf.fitting.model import SurfaceModel
from mrf.fitting.trend import Trend, in_line
from mrf.typing import Floats, Ints

_ALWAYS_DENSE, _MOST_DENSE = 1200, 6000  # data
_DENSE_FLOPS = 5e11
_THIRD_ORDER_NODES = 300_000


class Solution:
    """A problem, reduced to the data that bear on its targets, and the lattice if it needs one."""

    def __init__(self, problem: Problem) -> None:
        count, self.lattice = len(problem.values), None
        cheap = count <= _MOST_DENSE and len(problem.targets) * count**2 <= _DENSE_FLOPS
        dense = (cheap or count <= _ALWAYS_DENSE) and not (problem.is_cut or problem.is_raster)
        if len(problem.targets) and not dense:
            self.lattice = lay_out(problem)
            problem = problem.with_data(self.lattice.holds(problem.sites))
        self.blocks = self._blocks(problem.sites)
        if hidden := np.count_nonzero(self.blocks < 0):
            message = (
                f"{hidden:,} points lie between faults too close for the grid, and are skipped"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        self.problem, self.blocks = (
            problem.with_data(self.blocks >= 0),
            self.blocks[self.blocks >= 0],
        )

    def _blocks(self, sites: Floats) -> Ints:
        return self.lattice.blocks(sites) if self.lattice else np.zeros(len(sites), np.int64)

    def fit(self, **fixed: Any) -> SurfaceModel:
        """The likeliest model that the chosen method can solve."""
        problem, lattice = self.problem, self.lattice
        step, highest = np.ones(2), 2 if problem.is_raster else None
        if lattice is not None:
            step, highest = lattice.step, 3 if lattice.nodes <= _THIRD_ORDER_NODES else 2
        return fit_surface(
            problem.sites / step,
            problem.values,
            spacing=problem.cell * step,
            errors=problem.errors,
            faults=[line / step for line in problem.faults],
            creases=[line / step for line in problem.creases],
            blocks=self.blocks,
            highest_grid_order=highest,
            **fixed,
        )

    def estimate(self, model: SurfaceModel, request: Request) -> Estimate:
        """The posterior at the targets; NaN in a block that has no data."""
        if not len(self.problem.values):
            raise InputError("there are no data near the places to be filled")
        problem = self.problem
        kept = distinct_data(problem.sites, problem.values, problem.noise(0), model.noise == 0)
        chosen = np.zeros(len(problem.values), np.bool_)
        chosen[kept] = True
        problem, blocks = problem.with_data(chosen), self.blocks[chosen]
        points, places = problem.sites * problem.cell, problem.targets * problem.cell
        count = self.lattice.block_count if self.lattice else 1
        trend = Trend.through(points, problem.values, blocks, count, model.planar)
        if model.level is not None and not model.planar:
            trend = replace(trend, levels=trend.levels * 0 + model.level)

        sealed = self._blocks(problem.targets)
        held = (sealed >= 0) & np.isfinite(trend.levels[sealed])
        self._warn(model, points, int(np.count_nonzero(~held)))
        places, sealed = places[held], sealed[held]
        residuals = problem.values - trend.at(points, blocks)
        problem = replace(problem, values=residuals, targets=problem.targets[held])
        if model.amplitude == 0 or not held.any():
            noise = float(np.sqrt(np.mean(problem.noise(model.noise) ** 2)))
            std = noise * np.sqrt(trend.leverage(places, sealed))
            draws = noise * trend.deviations(places, sealed, request.draws, request.rng)
            found = Estimate(np.zeros(len(places)), std if request.std else None, draws)
        elif self.lattice is None:
            found = in_the_plane(problem, model, request)
        else:
            found = on_the_lattice(problem, self.lattice, model, request)

        def spread(values: Floats) -> Floats:
            everywhere = np.full((*values.shape[:-1], len(held)), np.nan)
            everywhere[..., held] = values
            return everywhere

        base = trend.at(places, sealed)
        std_everywhere = None if found.std is None else spread(found.std)
        return Estimate(spread(found.mean + base), std_everywhere, spread(found.draws + base))

    def _warn(self, model: SurfaceModel, points: Floats, unheld: int) -> None:
        if unheld:
            message = f"faults seal {unheld:,} places off from all the data; they are left empty"
            warnings.warn(message, UndeterminedWarning, stacklevel=3)
        some = self.problem.targets[:: 1 + len(self.problem.targets) // 997] * self.problem.cell
        if in_line(points) and not in_line(np.vstack([points, some])):
            warnings.warn(
                "the data lie on one line, so the slope across it is undetermined; "
                "the surface is taken to be level across the line",
                InputWarning,
                stacklevel=3,
            )
        lattice: Lattice | None = self.lattice
        if lattice and lattice.step.max() > 1 and lattice.cell.max() > model.scale / 2:
            warnings.warn(
                "the places lie so far apart that they are solved on cells of "
                f"{lattice.cell.max():.3g}, for data {model.scale:.3g} apart; ask for a smaller "
                "area at a time",
                InputWarning,
                stacklevel=3,
            )
