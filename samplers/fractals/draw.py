"""Fractal profiles, surfaces and volumes, free or constrained."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.cuts import Lines, as_cuts
from mrf.domain.domain import Domain
from mrf.errors import InputError, TooLargeError
from mrf.runtime.memory import require_memory
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats, Seed, Shape, Sparse
from samplers.fractals.control import ControlPoints, FractalLaw
from samplers.fractals.plates import PlateLaw
from samplers.fractals.spectral import SpectralLaw

_MOST_CONTROL_POINTS = 10_000  # their dense covariance takes 800 MB


def _control_data(
    domain: Domain, sites: Any, values: Any, noise_std: ArrayLike
) -> tuple[Sparse, Floats, Floats]:
    if sites is None or values is None:
        raise InputError("control points need both sites and values")
    positions, heights = domain.positions(sites), checks.floats("values", values, missing=True)
    if heights.shape != (len(positions),):
        raise InputError(f"{len(positions)} sites need as many values, not shape {heights.shape}")
    noise = np.nan_to_num(checks.noise("noise_std", noise_std, ~np.isnan(heights)))
    # An exact point that is given twice is one point.
    rows = np.column_stack([positions, heights, (noise > 0) * np.arange(1, len(noise) + 1)])
    kept = np.intersect1d(np.unique(rows, True, axis=0)[1], np.flatnonzero(~np.isnan(heights)))
    if len(kept) > _MOST_CONTROL_POINTS:
        raise TooLargeError(
            f"a fractal takes up to {_MOST_CONTROL_POINTS:,} control points, not {len(kept):,}; "
            "for more, ask `interpolate` for draws"
        )
    return domain.interpolator(positions)[kept], heights[kept], noise[kept]


def _set_levels(surfaces: Floats, law: FractalLaw, spread: float, rng: np.random.Generator) -> None:
    """Centre each draw on 0, with each sealed block at a level of its own."""
    if law.blocks.any():
        sizes = np.bincount(law.blocks)
        for surface in surfaces:
            levels = spread * rng.standard_normal(len(sizes))
            surface += (levels - np.bincount(law.blocks, surface) / sizes)[law.blocks]
    surfaces -= surfaces.mean(axis=1, keepdims=True)


def fractal(
    shape: Shape | int,
    hurst: float = 0.7,
    *,
    amplitude: float | None = None,
    sites: ArrayLike | None = None,
    values: ArrayLike | None = None,
    noise_std: ArrayLike = 0.0,
    faults: Lines | None = None,
    creases: Lines | None = None,
    mask: ArrayLike | None = None,
    aliasing: bool = False,
    draws: int | None = None,
    rng: Seed = None,
) -> Floats:
    """Draw a fractional Brownian profile, surface or volume.

    Heights h cells apart differ by `amplitude` h^H in root mean square, and the spectrum falls as
    f^-(2H + ndim) (Szeliski 1987, eq. 22). Draws are independent, and come from the exact law
    given the control points. With faults, creases or a mask the prior is a sum of plates under
    tension, which follows that power law closely for waves over 6 cells long.

    Parameters
    ----------
    shape : int, or tuple of 1 to 3 ints
    hurst : float
        H, between 0 (rough) and 1 (smooth).
    amplitude : float, optional
        By default the likeliest for exact control points, or 1 if they show no relief.
    sites, values, noise_std
        Control points, as in `GaussianField.observe`. Without them each draw has mean 0.
    faults, creases, mask
        As in `mrf.controlled_continuity`. A sealed block without control points gets a random
        level, and nodes outside the mask are NaN.
    aliasing : bool
        On a plain grid, give exact point samples of fractional Brownian motion. Their spectrum is
        flatter than the power law, markedly so for H under 0.3. By default the aliased power is
        left out of long waves, so that the spectrum and the variogram both show H.
    draws : int, optional
        Give this many along a new first axis.

    Raises
    ------
    InputError
        For control points off the grid, or too crowded for it to pass through them all.
    TooLargeError
        Before allocating what would not fit in memory.
    """
    grid = checks.grid_shape(shape)
    if not checks.positive("hurst", hurst) < 1:
        raise InputError(f"hurst must lie between 0 and 1, not {hurst!r}")
    if amplitude is not None:
        amplitude = checks.positive("amplitude", amplitude)
    count = 1 if draws is None else checks.count("draws", draws)
    what = f"{count:,} fractal{'s' * (count > 1)} of {' x '.join(map(str, grid))} nodes"
    require_memory(32.0 * count * math.prod(grid), what, "ask for less")
    domain = Domain(grid, mask=mask, faults=faults)
    data = (
        None
        if sites is None and values is None
        else _control_data(domain, sites, values, noise_std)
    )
    if data is not None and data[2].any() and amplitude is None:
        raise InputError("control points with a noise_std need an amplitude too")

    law: FractalLaw
    if domain.mask is None and domain.faults is None and as_cuts("creases", creases, grid) is None:
        law = SpectralLaw(grid, hurst, aliasing)
    elif aliasing:
        raise InputError("aliasing=True is for plain grids, without faults, creases or a mask")
    else:
        law = PlateLaw(domain, hurst, creases)
    generator = np.random.default_rng(rng)
    with serial_blas():
        control = ControlPoints(law, *data) if data is not None and len(data[1]) else None
        amplitude = amplitude or (control and control.likeliest_amplitude()) or 1.0
        surfaces = law.draws(count, generator)
        _set_levels(surfaces, law, (max(grid) / 4) ** hurst, generator)
        surfaces *= amplitude
        if control is not None:
            surfaces += control.values.mean()
            control.impose(surfaces, amplitude, generator)
    if domain.mask is not None:
        surfaces[:, ~domain.mask.ravel()] = np.nan
        if control is None:
            surfaces -= np.nanmean(surfaces, axis=1, keepdims=True)
    return surfaces.reshape(grid if draws is None else (count, *grid))
