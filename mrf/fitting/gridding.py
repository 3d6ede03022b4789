"""From a survey to a field: choose its domain, fit the model, and take the trend out."""

import copy
import warnings
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from mrf.domain.differences import blocks
from mrf.domain.domain import Domain
from mrf.errors import ConvergenceWarning, InputError, InputWarning, UndeterminedWarning
from mrf.fitting.lattice import covered, lattice_error, lattice_for, mean_gap, on_lattice
from mrf.fitting.regression import Design
from mrf.fitting.roughness import RoughnessAt, stationary
from mrf.fitting.spacings import distances_to
from mrf.fitting.surface_fit import PARAMETERS, SurfaceFit, distinct_data
from mrf.fitting.surface_model import SurfaceModel, longest_range
from mrf.fitting.surface_posterior import SurfacePosterior, blended, on_the_lattice, on_the_points
from mrf.fitting.survey import Survey
from mrf.fitting.trend import Trend, declustered_mean, in_line
from mrf.gaussian.coefficients import Coefficients
from mrf.gaussian.field import GaussianField
from mrf.linalg.entries import identity
from mrf.typing import Bools, Floats, Ints, Sparse

# Set by cost: dense kriging then takes at most some ten seconds, as a large lattice does.
_ALWAYS_DENSE, _MOST_DENSE = 1200, 6000  # data
_DENSE_FLOPS = 5e11
_WORST_LATTICE_ERROR = 0.25  # in the register, the true error is up to 1.5 times its estimate
# In mean gaps from a cut: data within the first may be of its other side, and targets within the
# second are solved on the lattice alone. By twice that they are kriged. Set by trial.
_SPOILT, _NEAR_CUTS, _LEAST_FAR = 1.0, 2.5, 20
_THIRD_ORDER_NODES = 300_000  # their factor is as large as that of a million of order 2


class Gridding:
    """A survey, reduced to the data that bear on its targets, and the lattice if it needs one."""

    def __init__(self, survey: Survey, use_lattice: bool = False) -> None:
        count = len(survey.values)
        cheap = count <= _MOST_DENSE and len(survey.targets) * count**2 <= _DENSE_FLOPS
        self._is_local = not (cheap or count <= _ALWAYS_DENSE)
        # Neighbourhoods leave faint steps, which would show on a grid.
        on_points = not self._is_local or bool((survey.targets % 1).any())
        on_points &= not (use_lattice or survey.is_cut or survey.is_raster)
        on_points |= not (survey.is_flat and len(survey.targets))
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

    def without(self, dropped: Bools) -> "Gridding":
        """The same choices, for some of the data."""
        other = copy.copy(self)
        other.survey, other.blocks = self.survey.with_data(~dropped), self.blocks[~dropped]
        return other

    def fitting(
        self, fixed: dict[str, Any], plane: bool | None = None, any_order: bool = False
    ) -> SurfaceFit:
        """The fit among the models that the chosen domain can hold."""
        survey, lattice = self.survey, self.lattice
        cell, highest = survey.grid.spacing, 2 if survey.is_raster and survey.is_flat else None
        if lattice is not None and not (any_order and self._has_far_side):
            cell, highest = lattice.spacing, 3 if lattice.inside.sum() <= _THIRD_ORDER_NODES else 2
        return SurfaceFit(survey, self.blocks, cell, highest, fixed, plane)

    def fit(self, **fixed: Any) -> SurfaceModel:
        """The likeliest stationary model that the chosen domain can hold."""
        return self.fitting(fixed).best()

    @cached_property
    def _far_side(self) -> tuple[Floats, Bools]:
        """How far each target is to be kriged as if there were no cuts, and from which data."""
        survey = self.survey
        if (
            self._is_local
            or survey.is_raster
            or not survey.is_cut
            or len(survey.sites) < _LEAST_FAR
        ):
            return np.zeros(0), np.zeros(0, np.bool_)
        gap, main = mean_gap(survey), np.bincount(self.blocks).argmax()
        data, targets = (
            distances_to(survey.segments, part, gap / 4) / gap
            for part in (survey.points, survey.target_points)
        )
        kept = (self.blocks == main) & (data > _SPOILT)
        shares = np.clip((targets - _NEAR_CUTS) / _NEAR_CUTS, 0, 1) * (
            self._blocks(survey.targets) == main
        )
        return shares**2 * (3 - 2 * shares) * (kept.sum() >= _LEAST_FAR), kept

    @property
    def _has_far_side(self) -> bool:
        return bool(self._far_side[0].any())

    def posterior(
        self, model: SurfaceModel, roughness: RoughnessAt = stationary
    ) -> SurfacePosterior:
        """The field given the data. Targets in a block that has none are undetermined."""
        if not len(self.survey.values):
            raise InputError("there are no data near the places to be filled")
        if self.lattice is None or not (model.amplitude and model.fitted and self._has_far_side):
            return self._solved(model, roughness)
        held, (shares, kept) = model, self._far_side
        if model.order > 3 or model.range > longest_range(model.order, self.lattice.spacing.min()):
            given = {
                name: getattr(model, name, None) for name in PARAMETERS if name not in model.fitted
            }
            given |= {"anisotropy": (model.angle, model.ratio)}
            held = replace(self.fitting(given, model.planar).best(), roughness=model.roughness)
        near = self._solved(held, roughness)
        plain = replace(self.survey.with_data(kept).with_targets(shares > 0), faults=[], creases=[])
        far = Gridding(plain).posterior(model, roughness).moments(True)
        return blended(near, far, shares[near.determined])

    def _solved(self, model: SurfaceModel, roughness: RoughnessAt) -> SurfacePosterior:
        chosen = np.sort(distinct_data(self.survey, model.noise == 0))
        survey, labels = self.survey.with_data(chosen), self.blocks[chosen]
        points, count = survey.points, self._labels.max() + 1
        trend = Trend.through(points, survey.values, labels, count, model.planar)
        sealed = self._blocks(survey.targets)
        determined = (sealed >= 0) & np.isfinite(trend.levels[sealed])
        self._warn(model, survey, int(np.count_nonzero(~determined)))
        survey, detail = survey.with_targets(determined), np.zeros(np.count_nonzero(determined))
        if model.amplitude == 0 or not determined.any():
            if model.level is not None and not model.planar:
                trend = replace(trend, levels=trend.levels * 0 + model.level)
            # The surface is its trend, so the field is that of the trend's coefficients.
            values, reader = trend.basis(survey.target_points, sealed[determined])
            size, noise = len(values), np.sqrt(np.mean(survey.noise(model.noise) ** 2))
            field = GaussianField(sparse.csr_array((size, size)))
            field = field.observe_linear(identity(size), np.zeros(size), noise)
            return SurfacePosterior(model, field, values, reader, detail, determined)

        design = Design(survey, model.planar)
        left = replace(survey, values=survey.values - trend.at(points, labels))
        coefficients = design.fitted(left, model, roughness(points))
        slopes = design.slopes(coefficients)
        if model.level is not None and not model.planar:
            trend = replace(trend, levels=trend.levels * 0 + model.level)
        elif not model.planar and self.lattice is not None:
            # Kriging finds its own level, in which a cluster counts as little more than one datum.
            levels, offsets = trend.levels.copy(), left.values - design.at_data @ coefficients.mean
            for block in np.unique(labels):
                own = labels == block
                levels[block] += declustered_mean(points[own], offsets[own], model.range / 2)
            trend = replace(trend, levels=levels)
        trend = replace(
            trend,
            slopes=trend.slopes + slopes,
            levels=trend.levels + (trend.centres - design.centre) @ slopes,
        )
        left = replace(survey, values=survey.values - trend.at(points, labels))
        field, reader, detail, kriged = self._field(
            left, model, roughness, np.isnan(trend.levels), design.at_data
        )
        at_nodes = trend.at(field.domain.places(), np.broadcast_to(self._labels, field.size))
        found = SurfacePosterior(
            model,
            field,
            np.nan_to_num(at_nodes),
            reader,
            detail,
            determined,
            roughness(survey.target_points),
        )
        if not design.at_data.size:
            return found
        loadings = design.at_targets - kriged
        if model.planar and count == 1:
            names = (*["map"] * (points.shape[1] - len(survey.further)), *survey.further)
            found = replace(
                found, slopes=Coefficients(names, trend.slopes[0], design.slope_root(coefficients))
            )
        return replace(found, coefficients=design.without_slopes(coefficients), loadings=loadings)

    def _field(
        self,
        survey: Survey,
        model: SurfaceModel,
        roughness: RoughnessAt,
        is_empty: Bools,
        columns: Floats,
    ) -> tuple[GaussianField, Sparse, Floats, Floats]:
        """The field, its reader, what that misses, and what it makes of other `columns` of data."""
        kriged = np.zeros((len(survey.targets), columns.shape[1]))
        if self.lattice is None:
            found, reader = on_the_points(survey, model, roughness, self._is_local)
            if columns.size:
                kriged = found.krige(reader.indices, False, columns.T)[0].T
            return found, reader, np.zeros(len(kriged)), kriged
        self._check_lattice(self.lattice, model)
        # A block without data is left out, or it would seem to be at level 0.
        empty = is_empty[self._labels]
        mask = self.lattice.inside & ~empty.reshape(self.lattice.shape) if empty.any() else None
        lattice = self.lattice if mask is None else self.lattice.replace(mask=mask)
        solve = partial(
            on_the_lattice, lattice=lattice, creases=self._creases, model=model, roughness=roughness
        )
        for out, column in zip(kriged.T, columns.T, strict=True):
            field, reader, _ = solve(replace(survey, values=column))
            out[:] = reader @ field.mean().ravel()
        return *solve(survey), kriged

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

    def _warn(self, model: SurfaceModel, survey: Survey, undetermined: int) -> None:
        if undetermined:
            message = (
                f"faults seal {undetermined:,} places off from all the data; they are left empty"
            )
            warnings.warn(message, UndeterminedWarning, stacklevel=3)
        targets, cell = self.survey.targets, self.survey.grid.spacing
        points = survey.sites * cell
        if (
            survey.globe is None
            and in_line(points)
            and not in_line(np.vstack([points, targets[:: 1 + len(targets) // 997] * cell]))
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
