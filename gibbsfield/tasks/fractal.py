"""Fractal terrain on the map: drawn to a specification, or added as detail to a real one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.grid import Grid, Raster
from gibbsfield.tasks.fractal_job import FractalJob, source
from gibbsfield.tasks.inputs import lines_on, warn_if_off_grid
from gibbsfield.tasks.labelled_inputs import as_raster
from mrf import checks
from mrf.errors import InputError
from mrf.runtime.executors import Executor
from mrf.typing import Floats, Seed
from samplers.fractals.refinement import refined_draws, refinement


def fractal(
    size: int | Sequence[int] | None = None,
    hurst: Any = 0.7,
    *,
    points: Any = None,
    faults: Sequence[ArrayLike] | None = None,
    creases: Sequence[ArrayLike] | None = None,
    region: ArrayLike | None = None,
    crs: str | None = None,
    amplitude: Any = None,
    spacing: float | tuple[float, float] | None = None,
    periodic: bool = False,
    rolloff: float | None = None,
    cutoff: float | None = None,
    anisotropy: tuple[float, float] | None = None,
    spectrum: ArrayLike | Callable[[Floats], ArrayLike] | None = None,
    rms_height: float | None = None,
    rms_slope: float | None = None,
    in_expectation: bool = False,
    phases_only: bool = False,
    aliasing: bool = False,
    skewness: float | None = None,
    kurtosis: float | None = None,
    histogram: ArrayLike | None = None,
    like: Any = None,
    origin: Sequence[int] | None = None,
    mask: Any = None,
    draws: int | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
) -> Raster:
    """Draw a fractal surface, through control points and with cliffs and folds if asked.

    This is `samplers.fractals.fractal` in map coordinates.

    Parameters
    ----------
    size : int, (rows, columns) or (layers, rows, columns), optional
        One row is a profile. By default that of the rasters given, or 512.
    hurst : float or raster
        Between 0 (rough) and 1 (smooth). The fractal dimension is 3 - `hurst`. A raster that is
        not on the map is stretched over the grid.
    points : (x, y, heights), data frame or formats.Points, optional
        The surface passes through these.
    faults, creases : lists of (k, 2) arrays of (x, y), optional
        Where the height, or only the slope, may jump.
    region : (west, east, south, north), optional
        What the grid covers. By default x counts from the left and y from the bottom; if control
        points lie outside that, the grid is laid over them.
    crs : str, optional
        On a grid in degrees, wavelengths and slopes are by the metre.
    amplitude : float or raster, optional
        The root mean square difference between neighbouring cells. By default the likeliest for
        the control points, or 1.
    spacing : float or (dx, dy), optional
        The size of a cell. By default 1, or what `region` and `size` imply.
    periodic, rolloff, cutoff, anisotropy, spectrum, rms_height, rms_slope, in_expectation
        The spectrum, as in `samplers.fractals.fractal`.
    phases_only, aliasing, skewness, kurtosis, histogram
        Likewise.
    like : Raster, DataArray or array, optional
        A measured surface, whose spectrum and histogram are taken; by default its cells too.
    origin : (row, column), optional
        Give the window from this node on of an endless surface. Windows of one seed agree exactly.
    mask : raster, optional
        Cells where it is 0 or void are left void.
    draws : int, optional
        Give this many surfaces, as bands.
    rng, executor
        A seed or generator, and an executor to share out draws and windows.

    Returns
    -------
    Raster
        `values` has north at the top. ``attributes["source"]`` is JSON with the law, the seed and
        the rms height, slope and curvature that the law implies.

    Raises
    ------
    InputError
        For options that exclude each other, and for control points outside a given region, or too
        crowded for the grid.

    Examples
    --------
    >>> import gibbsfield
    >>> z = fractal(256, 0.8, spacing=1e-6, periodic=True, rolloff=5e-5, rms_slope=0.1, rng=0)
    >>> round(gibbsfield.measure(z).rms_slope, 6)
    0.1
    """
    law = {
        "hurst": hurst, "amplitude": amplitude, "periodic": periodic, "rolloff": rolloff,
        "cutoff": cutoff, "anisotropy": anisotropy, "spectrum": spectrum, "rms_height": rms_height,
        "rms_slope": rms_slope, "in_expectation": in_expectation, "phases_only": phases_only,
        "aliasing": aliasing, "skewness": skewness, "kurtosis": kurtosis, "histogram": histogram,
        "like": like,
    }  # fmt: skip
    job = FractalJob.of(
        size, law, points=points, faults=faults, creases=creases, region=region, crs=crs,
        spacing=spacing, origin=origin, mask=mask,
    )  # fmt: skip
    return job.draw(draws, rng, executor)


def refine(
    terrain: Any,
    factor: int = 4,
    *,
    hurst: float | None = None,
    faults: Sequence[ArrayLike] | None = None,
    draws: int | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
) -> Raster:
    """Add fractal detail to a terrain, with the roughness that it has nearby.

    Parameters
    ----------
    terrain : Raster, DataArray or array
        Its voids stay voids.
    factor : int
        Each cell becomes `factor` x `factor` cells, whose mean it is.
    hurst : float, optional
        By default that of the terrain at its finest scales.
    faults : list of (k, 2) arrays of (x, y), optional
        They stay as sharp as the fine cells.
    draws, rng, executor
        As in `fractal`.

    Returns
    -------
    Raster
        Over the same ground, with any draws as bands.

    Raises
    ------
    InputError
        If the terrain has several bands, uneven cells, or no two neighbouring heights.

    Examples
    --------
    >>> coarse = fractal(32, rng=0)
    >>> fine = refine(coarse, 4, rng=0).values
    >>> np.allclose(fine.reshape(32, 4, 32, 4).mean(axis=(1, 3)), coarse.values)
    True
    """
    coarse = as_raster("the terrain", terrain)
    if (grid := coarse.grid).nodes:
        raise InputError("the terrain's cells are uneven; resample it to even ones first")
    cuts = lines_on("faults", faults, grid)
    warn_if_off_grid({"faults": cuts}, grid)
    count = 1 if draws is None else checks.count("draws", draws)
    law = refinement(coarse.values, factor, hurst, grid.ground_cell, cuts or None, count)
    transform = np.divide(grid.affine, [factor, factor, 1] * 2).tolist() if grid.on_map else None
    fine = Grid((factor * grid.shape[0], factor * grid.shape[1]), transform, grid.crs)
    made = source({"refined_by": factor, "hurst": law.hurst, "faults": bool(cuts)}, rng)
    heights = refined_draws(law, draws, rng, executor)
    return Raster(heights, fine, name=coarse.name, attributes=coarse.attributes | made)
