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
from mrf.gaussian.kriging import Kriging
from mrf.priors.matern import GRID_REACH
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


def lattice_error(model: SurfaceModel, cell: Floats, survey: Survey) -> float:
    """About how far the lattice's answer is from the plane's, in stds of a new measurement.

    Both krige the middle cell of a regular array of data, as dense as the survey's.
    """
    halves = np.rint(mean_gap(survey) / cell / 2).clip(1, GRID_REACH // 10).astype(np.int64)
    data = (2 * np.argwhere(np.ones((6, 6))) - 5) * halves
    targets = np.argwhere(np.ones(2 * halves))[1:] - halves
    lags = np.moveaxis(np.vstack([data, targets])[:, None] - data, 2, 0)
    noise = np.median(survey.noise(model.noise)) ** 2 + 1e-9 * model.variogram(*cell)
    detail = subcell_variance(model, cell, np.array([[0.25, 0.25]]))[0]
    plane, grid = -model.variogram(*(lags.T * cell).T), -model.grid_variogram(cell)[tuple(lags)]
    answers, unit = [], np.eye(len(data))
    for covariance, nugget in ((plane, noise), (grid, noise + detail)):
        among, cross = np.split(covariance, [len(data)])
        kriging = Kriging(among + nugget * unit, np.zeros(len(data), np.int64))
        weights, levels = kriging.weights(unit)
        answers.append((weights @ cross.T + levels, np.sqrt(kriging.variances(cross, 0.0))))
    (right, std), (found, stated) = answers
    misses = np.sum(
        (found - right) * ((plane[: len(data)] + noise * unit) @ (found - right)), axis=0
    )
    return math.sqrt(np.mean(np.maximum(misses, (stated - std) ** 2) / (std**2 + noise)))


def mean_gap(survey: Survey) -> float:
    """The side of a square that holds one datum, were they spread evenly over their box."""
    sides = (np.ptp(survey.sites, axis=0) + survey.is_raster) * survey.grid.spacing
    return float(max(math.sqrt(sides.prod() / len(survey.sites)), sides.max() / len(survey.sites)))


def _bounds(survey: Survey) -> tuple[Floats, Floats, Floats]:
    """The box of the targets and the data that bear on them, and the margin that it needs."""
    low, high = survey.targets.min(axis=0), survey.targets.max(axis=0)
    cell = survey.grid.spacing
    gap = mean_gap(survey) / cell
    reach = np.maximum(_MARGIN * gap, _LEAST_COLLAR * survey.is_raster)
    distances = (np.maximum(low - survey.sites, survey.sites - high) / reach).max(axis=1)
    rank = min(_NEAREST_DATA, len(distances)) - 1
    near = survey.sites[distances <= max(1, np.partition(distances, rank)[rank])]
    low, high = np.minimum(low, near.min(axis=0)), np.maximum(high, near.max(axis=0))
    margin = np.minimum(_MARGIN * gap, ((high - low) * cell).max() / 4 / cell)
    if survey.is_cut:  # a fault may be drawn to the grid's border, so all of the grid counts
        last = np.subtract(survey.grid.shape, 1)
        low, high = np.where(low < -0.5, low, 0), np.where(high > last + 0.5, high, last)
    return low, high, margin


def _through_margin(lines: list[Floats], low: Floats, high: Floats, margin: Floats) -> list[Floats]:
    """The lines, and a spur across the margin wherever they leave the box.

    The surface would otherwise flow around a fault that is drawn to the border.
    """
    spurs = []
    for line in lines:
        pairs = np.stack([line[:-1], line[1:]], axis=1)
        overlaps = (pairs.max(axis=1) >= low) & (pairs.min(axis=1) <= high)
        for vertex in np.unique(pairs[overlaps.all(axis=1)].reshape(-1, 2), axis=0):
            outwards = 1.0 * (vertex >= high - 1e-6) - (vertex <= low + 1e-6)
            if outwards.any():
                spurs.append(np.array([vertex, vertex + 2 * outwards * (margin + high - low)]))
    return lines + spurs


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

    collar = np.maximum(2 * _MARGIN * mean_gap(survey) / survey.grid.spacing, _LEAST_COLLAR)
    voids = np.zeros(lattice.shape, np.bool_)
    voids[tuple(on_lattice(lattice, survey, survey.targets).astype(int).T)] = True
    near: Bools = maximum_filter(voids, 2 * np.ceil(collar).astype(int) + 1)
    data = covered(lattice.replace(mask=near), survey, survey.sites)
    return near if near.mean() < 0.7 and data.sum() >= _NEAREST_DATA else None


def lattice_for(survey: Survey) -> tuple[Domain, list[Floats]]:
    """The lattice, with its faults, for a survey that has data and targets; and its creases."""
    box = low, high, margin = _bounds(survey)
    low, high = low - margin, high + margin
    step = _step(survey, high - low)
    first, last = np.floor(low / step + 1e-6), np.ceil(high / step - 1e-6)
    spacing = step * survey.grid.spacing
    lattice = Domain(
        tuple((last - first + 1).astype(int).tolist()),
        spacing=spacing,
        origin=first * spacing,
        faults=[line / step - first for line in _through_margin(survey.faults, *box)],
    )
    mask = _near_voids(lattice, survey) if survey.is_raster else None
    creases = [line / step - first for line in _through_margin(survey.creases, *box)]
    return lattice.replace(mask=mask), creases
