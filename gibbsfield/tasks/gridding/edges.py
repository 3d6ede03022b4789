"""Solve a survey with jumps that are found in the data, or taken from a guide image."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.tasks.gridding.estimates import AtTargets, Request, read, spread_rows
from mrf import checks, geodesic
from mrf.errors import InputError, InputWarning
from mrf.fitting.gridding import Gridding
from mrf.fitting.survey import Survey
from mrf.geodesic.samples import pixels_of
from mrf.linalg.entries import identity
from mrf.lines import find_jumps
from mrf.typing import Bools, Floats, Ints
from samplers.gaussian.surface_draws import field_draws

_EDGE_CORRELATION = 3.0  # pixels over which a draw moves an edge the same way; set by trial


class EdgeEstimate(NamedTuple):
    """The estimate at the targets, and what was found on the way."""

    estimate: AtTargets
    noise_std: float
    summary: str
    edges: Ints
    regions: Ints


def _on_the_grid(survey: Survey) -> Survey:
    last = np.subtract(survey.grid.shape, 1)
    on_grid = ((survey.sites >= -0.5) & (survey.sites <= last + 0.5)).all(axis=1)
    if not on_grid.any():
        raise InputError("no point lies on the grid; give the region that it covers")
    if outside := np.count_nonzero(~on_grid):
        message = f"{outside:,} points lie outside the grid, and are skipped"
        warnings.warn(message, InputWarning, stacklevel=4)
    survey = survey.with_data(np.asarray(on_grid))
    return replace(survey, sites=survey.sites.clip(0, last))


def _given_noise(survey: Survey, fixed: dict[str, Any]) -> Floats:
    return survey.noise(checks.noise("noise", fixed.get("noise", 0), 1).item())


def _beside(down: Bools, right: Bools) -> Ints:
    """1 at the pixels on both sides of each cut link."""
    marks = np.zeros((right.shape[0], down.shape[1]), np.int64)
    for side in (marks[:-1], marks[1:]):
        side |= down
    for side in (marks[:, :-1], marks[:, 1:]):
        side |= right
    return marks


def _polylines(down: Bools, right: Bools) -> list[Floats]:
    """A straight line for each run of cut links."""
    lines = []
    for cuts, order in ((down, slice(None)), (right.T, slice(None, None, -1))):
        across, along = np.nonzero(np.diff(cuts, prepend=False, append=False, axis=1))
        lines += list(np.column_stack([across + 0.5, along - 0.5])[:, order].reshape(-1, 2, 2))
    return lines


def with_found_edges(survey: Survey, request: Request, fixed: dict[str, Any]) -> EdgeEstimate:
    """Treat the jumps in the data as faults, and add the doubt about their place to the errors."""
    from scipy import ndimage, special

    survey = _on_the_grid(survey)
    least_noise = float(np.median(_given_noise(survey, fixed)))
    jumps = find_jumps(survey.grid.shape, survey.sites, survey.values, noise_std=least_noise)
    lines = _polylines(*jumps.edges.axes)
    survey = survey.with_data(jumps.trusted)
    # A datum between nodes takes its nearest node's side, which a line through its cell could hide.
    pixels = pixels_of(survey.sites, survey.grid.shape)
    at_edge = _beside(*jumps.edges.axes)[pixels] > 0
    sites = np.where(at_edge[:, None], np.column_stack(pixels), survey.sites)
    gridding = Gridding(replace(survey, sites=sites, faults=survey.faults + lines))
    model = gridding.fit(**fixed)
    found = read(gridding.posterior(model), request)
    nodes = tuple(survey.targets.astype(int).T)
    doubt, across = jumps.doubt[nodes], jumps.across[nodes]
    for draw in found.draws if lines else ():
        shift = ndimage.gaussian_filter(
            request.rng.standard_normal(survey.grid.shape), _EDGE_CORRELATION
        )
        draw += across * (special.ndtr(shift[nodes] / shift.std()) < doubt)
    if found.std is not None:
        found = found._replace(std=np.sqrt(found.std**2 + doubt * across**2))
    noise = float(np.median(survey.noise(model.noise)))
    return EdgeEstimate(
        found, noise, f"{jumps}\n{model}", _beside(*jumps.edges.axes), jumps.regions
    )


def with_guide(
    survey: Survey, guide: ArrayLike, request: Request, fixed: dict[str, Any]
) -> EdgeEstimate:
    """Interpolate along the guide. Edges are the borders of regions at which the surface jumps."""
    for name in [name for name in fixed if name != "noise"] + ["creases"] * bool(survey.creases):
        raise InputError(f"{name} cannot be given together with a guide")
    if np.shape(guide)[:2] != survey.grid.shape:
        raise InputError(
            f"the guide has shape {np.shape(guide)[:2]}, but the grid {survey.grid.shape}"
        )
    survey = _on_the_grid(survey)
    noise = fixed.get("noise") if survey.errors is None else _given_noise(survey, fixed)
    surface = geodesic.interpolate(
        guide, survey.sites, survey.values, noise_std=noise, faults=survey.faults or None
    )
    nodes = np.ravel_multi_index(tuple(survey.targets.astype(int).T), survey.grid.shape)
    mean, std = surface.mean.ravel()[nodes], surface.std.ravel()[nodes]
    errors = surface.errors
    draws = mean + field_draws(errors, request.draws, request.rng, request.executor)[:, nodes]
    field, reader = errors.shifted(surface.mean), identity(errors.size)[nodes[~np.isnan(mean)]]
    found = AtTargets(
        mean, std if request.std else None, draws, field, spread_rows(reader, ~np.isnan(mean))
    )
    least = 3 * np.nan_to_num(surface.left_out_error)
    cuts = (
        (np.diff(surface.regions, axis=axis) != 0) & (abs(np.diff(surface.mean, axis=axis)) > least)
        for axis in (0, 1)
    )
    return EdgeEstimate(found, surface.noise_std, str(surface), _beside(*cuts), surface.regions)
