"""From a survey to a field: choose its domain, fit the model, and take the trend out."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mrf.domain.differences import blocks
from mrf.domain.domain import Domain
from mrf.errors import ConvergenceWarning, InputError, InputWarning, UndeterminedWarning
from mrf.fitting.lattice import covered, lattice_error, lattice_for, on_lattice
from mrf.fitting.surface_fit import distinct_data, fit_surface
from mrf.fitting.surface_model import SurfaceModel
from mrf.fitting.surface_posterior import SurfacePosterior, in_the_plane, on_the_lattice
from mrf.fitting.survey import Survey
from mrf.fitting.trend import Trend, declustered_mean, in_line
from mrf.gaussian.field import GaussianField
from mrf.linalg.entries import identity
from mrf.typing import Floats, Ints

# Set by cost: dense kriging then takes at most some ten seconds, as a large lattice does.
_ALWAYS_DENSE, _MOST_DENSE = 1200, 6000  # data
_DENSE_FLOPS = 5e11
_WORST_LATTICE_ERROR = 0.25  # in the register, the true error is up to 1.5 times its estimate
_THIRD_ORDER_NODES = 300_000  # their factor is as large as that of a million of order 2


class Gridding:
    """A survey, reduced to the data that bear on its targets, and the lattice if it needs one."""

    def __init__(self, survey: Survey, use_lattice: bool = False) -> None:
        count = len(survey.values)
        cheap = count <= _MOST_DENSE and len(survey.targets) * count**2 <= _DENSE_FLOPS
        dense = (cheap or count <= _ALWAYS_DENSE) and not (
            use_lattice or survey.is_cut or survey.is_raster
        )
        on_points = dense or not len(survey.targets)
        self.lattice: Domain | None
        self.lattice, self._creases = (None, []) if on_points else lattice_for(survey)
        self.survey = survey
        self._labels: Ints = np.zeros(1, np.int64)
        if self.lattice is not None:
            survey = survey.with_data(covered(self.lattice, survey, survey.sites))
            if survey.faults:
                self._labels = blocks(self.lattice.replace(mask=None))
        sealed = self._blocks(survey.sites)
        if hidden := np.count_nonzero(sealed < 0):
            message = (
                f"{hidden:,} points lie between faults too close for the grid, and are skipped"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        self.survey, self.blocks = survey.with_data(sealed >= 0), sealed[sealed >= 0]

    def _blocks(self, sites: Floats) -> Ints:
        """The sealed block of each site, or -1 if faults hide it from all its nodes."""
        if self.lattice is None or not self.survey.faults:
            return np.zeros(len(sites), np.int64)
        positions = on_lattice(self.lattice, self.survey, sites)
        readers = self.lattice.replace(mask=None).interpolator(positions, partial=True)
        first = np.append(readers.indices, 0)[readers.indptr[:-1]]
        return np.where(np.diff(readers.indptr) > 0, self._labels[first], -1)

    def fit(self, **fixed: Any) -> SurfaceModel:
        """The likeliest model that the chosen domain can hold."""
        survey, lattice = self.survey, self.lattice
        cell, highest = survey.grid.spacing, 2 if survey.is_raster else None
        if lattice is not None:
            cell, highest = lattice.spacing, 3 if lattice.inside.sum() <= _THIRD_ORDER_NODES else 2
        parts = survey.grid.spacing / cell
        return fit_surface(
            survey.sites * parts,
            survey.values,
            spacing=cell,
            errors=survey.errors,
            faults=[line * parts for line in survey.faults],
            creases=[line * parts for line in survey.creases],
            blocks=self.blocks,
            highest_grid_order=highest,
            **fixed,
        )

    def posterior(self, model: SurfaceModel) -> SurfacePosterior:
        """The field given the data. Targets in a block that has none are undetermined."""
        survey, cell = self.survey, self.survey.grid.spacing
        if not len(survey.values):
            raise InputError("there are no data near the places to be filled")
        chosen = np.zeros(len(survey.values), np.bool_)
        chosen[distinct_data(survey.sites, survey.values, survey.noise(0), model.noise == 0)] = True
        survey, labels, points = (
            survey.with_data(chosen),
            self.blocks[chosen],
            survey.sites[chosen] * cell,
        )
        trend = Trend.through(points, survey.values, labels, self._labels.max() + 1, model.planar)
        if model.level is not None and not model.planar:
            trend = replace(trend, levels=trend.levels * 0 + model.level)
        elif not model.planar and model.amplitude and self.lattice is not None:
            # Kriging finds its own level, in which a cluster counts as little more than one datum.
            levels, offsets = trend.levels.copy(), survey.values - trend.levels[labels]
            for block in np.unique(labels):
                own = labels == block
                levels[block] += declustered_mean(points[own], offsets[own], model.range / 2)
            trend = replace(trend, levels=levels)

        sealed = self._blocks(survey.targets)
        determined = (sealed >= 0) & np.isfinite(trend.levels[sealed])
        self._warn(model, points, int(np.count_nonzero(~determined)))
        residuals = survey.values - trend.at(points, labels)
        survey = replace(survey, values=residuals, targets=survey.targets[determined])
        detail = np.zeros(len(survey.targets))
        if model.amplitude == 0 or not determined.any():
            # The surface is its trend, so the field is that of the trend's coefficients.
            coefficients, reader = trend.basis(survey.targets * cell, sealed[determined])
            size, noise = len(coefficients), np.sqrt(np.mean(survey.noise(model.noise) ** 2))
            field = GaussianField(sparse.csr_array((size, size)))
            field = field.observe_linear(identity(size), np.zeros(size), noise)
            return SurfacePosterior(model, field, coefficients, reader, detail, determined)
        if self.lattice is None:
            field, reader = in_the_plane(survey, model)
        else:
            self._check_lattice(self.lattice, model)
            # A block without data is left out, or it would seem to be at level 0.
            empty = np.isnan(trend.levels)[self._labels]
            mask = self.lattice.inside & ~empty.reshape(self.lattice.shape) if empty.any() else None
            lattice = self.lattice if mask is None else self.lattice.replace(mask=mask)
            field, reader, detail = on_the_lattice(survey, lattice, self._creases, model)
        at_nodes = trend.at(field.domain.places(), np.broadcast_to(self._labels, field.size))
        return SurfacePosterior(model, field, np.nan_to_num(at_nodes), reader, detail, determined)

    def _check_lattice(self, lattice: Domain, model: SurfaceModel) -> None:
        # A raster's model is fitted on its own cells, so there the lattice is the model.
        error = 0.0 if self.survey.is_raster else lattice_error(model, lattice.spacing, self.survey)
        if error > _WORST_LATTICE_ERROR:
            warnings.warn(
                f"cells of {lattice.spacing.max():.3g} are coarse for so smooth or stretched a "
                f"model: the result may be {error:.1f} standard deviations from the exact one; "
                "ask for a finer spacing, or allow more noise",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _warn(self, model: SurfaceModel, points: Floats, undetermined: int) -> None:
        if undetermined:
            message = (
                f"faults seal {undetermined:,} places off from all the data; they are left empty"
            )
            warnings.warn(message, UndeterminedWarning, stacklevel=3)
        targets, cell = self.survey.targets, self.survey.grid.spacing
        if in_line(points) and not in_line(
            np.vstack([points, targets[:: 1 + len(targets) // 997] * cell])
        ):
            warnings.warn(
                "the data lie on one line, so the slope across it is undetermined; "
                "the surface is taken to be level across the line",
                InputWarning,
                stacklevel=3,
            )
        coarse = cell if self.lattice is None else self.lattice.spacing
        if (coarse > cell).any() and coarse.max() > model.scale / 2:
            warnings.warn(
                "the places lie so far apart that they are solved on cells of "
                f"{coarse.max():.3g}, for data {model.scale:.3g} apart; ask for a smaller "
                "area at a time",
                InputWarning,
                stacklevel=3,
            )
