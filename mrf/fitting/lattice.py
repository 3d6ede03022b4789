"""The working lattice on which a survey is solved as a Gaussian field.

It is finer than the output grid where that is too coarse for the data, reaches beyond it so that
the free edges do not show, and leaves out the parts of a raster that are far from any void.
"""

import math

import numpy as np

from mrf.domain.domain import Domain
from mrf.domain.interpolation import ROUNDING_IN_CELLS
from mrf.fitting.spacings import usual_gap
from mrf.fitting.surface_model import SurfaceModel
from mrf.fitting.survey import Survey
from mrf.typing import Bools, Floats

# Set by trial against kriging in the plane; the register holds the lattice to it.
_CELLS_A_GAP = 5
_REFINED_NODES = 250_000  # refinement stops here
_EXTRA_NODES = 1_500_000  # and coarsening starts here, if the margins have doubled the grid
_MARGIN = 4  # mean gaps between data
_LEAST_COLLAR = 14  # cells of a raster around its voids
_NEAREST_DATA = 100  # count, however far from the targets they are


def _positions(lattice: Domain, survey: Survey, sites: Floats) -> Floats:
    return np.asarray((sites * survey.grid.spacing - lattice.origin) / lattice.spacing)


def on_lattice(lattice: Domain, survey: Survey, sites: Floats) -> Floats:
    """A survey's sites as positions on its lattice; those just beyond it are moved onto its rim."""
    last = np.subtract(lattice.shape, 1)
    return lattice.positions(_positions(lattice, survey, sites).clip(0, last))


def covered(lattice: Domain, survey: Survey, sites: Floats) -> Bools:
    """Which sites lie in a cell of the survey's grid that the lattice covers."""
    positions, last = _positions(lattice, survey, sites), np.subtract(lattice.shape, 1)
    half = (0.5 + ROUNDING_IN_CELLS) * survey.grid.spacing / lattice.spacing
    inside = np.asarray(((positions >= -half) & (positions <= last + half)).all(axis=1))
    if lattice.mask is not None:
        inside[inside] = lattice.mask[
            tuple(on_lattice(lattice, survey, sites[inside]).astype(int).T)
        ]
    return inside


def subcell_variance(model: SurfaceModel, cell: Floats, positions: Floats) -> Floats:
    """How far the surface strays, at each position, from the blend of its cell's corners."""
    variance = np.zeros(len(positions))
    between = np.flatnonzero((positions % 1).any(axis=1))
    corners = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
    offsets = positions[between, None] % 1 - corners
    weights = (1 - np.abs(offsets)).prod(axis=2)
    to_corners = model.variogram(*np.moveaxis(offsets * cell, 2, 0))
    among = model.variogram(*np.moveaxis((corners[:, None] - corners) * cell, 2, 0))
    variance[between] = (weights * (2 * to_corners - weights @ among)).sum(axis=1)
    return variance.clip(min=0)


def _mean_gap(survey: Survey) -> float:
    sides = (np.ptp(survey.sites, axis=0) + survey.is_raster) * survey.grid.spacing
    return float(max(math.sqrt(sides.prod() / len(survey.sites)), sides.max() / len(survey.sites)))


def _bounds(survey: Survey) -> tuple[Floats, Floats]:
    """The box of the targets and the data that bear on them, with a margin if it is uncut."""
    low, high = survey.targets.min(axis=0), survey.targets.max(axis=0)
    gap = _mean_gap(survey) / survey.grid.spacing
    reach = np.maximum(_MARGIN * gap, _LEAST_COLLAR * survey.is_raster)
    distances = (np.maximum(low - survey.sites, survey.sites - high) / reach).max(axis=1)
    rank = min(_NEAREST_DATA, len(distances)) - 1
    near = survey.sites[distances <= max(1, np.partition(distances, rank)[rank])]
    low, high = np.minimum(low, near.min(axis=0)), np.maximum(high, near.max(axis=0))
    if survey.is_cut:
        # A margin would let the surface flow around a fault that is drawn to the grid's border.
        last = np.subtract(survey.grid.shape, 1)
        return np.where(low < -0.5, low, 0), np.where(high > last + 0.5, high, last)
    margin = np.minimum(
        _MARGIN * gap, ((high - low) * survey.grid.spacing).max() / 4 / survey.grid.spacing
    )
    return low - margin, high + margin


def _step(survey: Survey, sides: Floats) -> Floats:
    if survey.is_raster:
        return np.ones(2)
    excess = (sides + 1).prod() / max(2 * math.prod(survey.grid.shape), _EXTRA_NODES)
    if excess > 1:
        return np.full(2, float(math.ceil(math.sqrt(excess))))
    wanted = usual_gap(survey.sites * survey.grid.spacing) / _CELLS_A_GAP
    parts = np.ceil(survey.grid.spacing / wanted - 1e-6).clip(1, _REFINED_NODES**0.5)
    while parts.max() > 1 and (sides * parts + 1).prod() > _REFINED_NODES:
        parts[np.argmax((parts > 1) * parts / survey.grid.spacing)] -= 1
    return np.asarray(1 / parts)


def _near_voids(lattice: Domain, survey: Survey) -> Bools | None:
    from scipy.ndimage import maximum_filter

    collar = np.maximum(2 * _MARGIN * _mean_gap(survey) / survey.grid.spacing, _LEAST_COLLAR)
    voids = np.zeros(lattice.shape, np.bool_)
    voids[tuple(on_lattice(lattice, survey, survey.targets).astype(int).T)] = True
    near: Bools = maximum_filter(voids, 2 * np.ceil(collar).astype(int) + 1)
    data = covered(lattice.replace(mask=near), survey, survey.sites)
    return near if near.mean() < 0.7 and data.sum() >= _NEAREST_DATA else None


def lattice_for(survey: Survey) -> Domain:
    """The lattice for a survey that has data and targets, with its faults."""
    low, high = _bounds(survey)
    step = _step(survey, high - low)
    first, last = np.floor(low / step + 1e-6), np.ceil(high / step - 1e-6)
    spacing = step * survey.grid.spacing
    lattice = Domain(
        tuple((last - first + 1).astype(int).tolist()),
        spacing=spacing,
        origin=first * spacing,
        faults=[line / step - first for line in survey.faults],
    )
    return lattice.replace(mask=_near_voids(lattice, survey)) if survey.is_raster else lattice
