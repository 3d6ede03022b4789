"""Fractal profiles, surfaces and volumes, free or constrained."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.cuts import Lines
from mrf.runtime.executors import Executor
from mrf.typing import Floats, Seed, Shape
from samplers.fractals.ensemble import Drawn, drawn
from samplers.fractals.specification import Specification, refuse_together
from samplers.fractals.windows import Windows


def realised(
    wanted: Specification, *, origin: Any, mask: ArrayLike | None, draws: int | None, rng: Seed,
    executor: Executor | None, **constraints: Any,
) -> Drawn:  # fmt: skip
    """The draws of `fractal`, flat, with what is known of them."""
    count = 1 if draws is None else checks.count("draws", draws)
    inside = checks.mask(mask, wanted.shape)
    if origin is None:
        found = drawn(wanted, count, rng, executor, **constraints)
    else:
        cuts = {name: constraints[name] for name in ("faults", "creases")}
        cuts = {name: cut for name, cut in cuts.items() if not isinstance(cut, list) or cut}
        refuse_together(
            "an origin in an endless surface", control_points=constraints["sites"], **cuts
        )
        found = Windows.of(wanted, origin, count, rng).drawn(wanted, executor)
    if inside is not None:
        found.surfaces[:, ~inside.ravel()] = np.nan
    return found


def fractal(
    shape: Shape | int,
    hurst: ArrayLike = 0.7,
    *,
    amplitude: ArrayLike | None = None,
    spacing: ArrayLike = 1.0,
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
    like: ArrayLike | None = None,
    origin: Sequence[int] | int | None = None,
    sites: ArrayLike | None = None,
    values: ArrayLike | None = None,
    noise_std: ArrayLike = 0.0,
    faults: Lines | None = None,
    creases: Lines | None = None,
    mask: ArrayLike | None = None,
    draws: int | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
) -> Floats:
    """Draw a fractal profile, surface or volume.

    By default it is fractional Brownian: heights h cells apart differ by `amplitude` h^H in root
    mean square, and the spectrum falls as f^-(2H + ndim) (Szeliski 1987, eq. 22). Draws are
    independent, and come from the exact law given the control points.

    Parameters
    ----------
    shape : int, or tuple of 1 to 3 ints
    hurst : float, or array of `shape`
        H, between 0 (rough) and 1 (smooth).
    amplitude : float or array of `shape`, optional
        By default the likeliest for exact control points, or 1. It multiplies the heights of a
        `spectrum`.
    spacing : float, or one for each axis
        The size of a cell, in the units of the wavelengths and of the heights.
    periodic : bool
        Join the opposite edges.
    rolloff, cutoff : float, optional
        Wavelengths. The spectrum is flat for longer waves than the first, and 0 for shorter ones
        than the second.
    anisotropy : (angle, ratio), optional
        Features are `ratio` times longer along this direction, as in `mrf.anisotropy`. Wavelengths
        and `amplitude` are those across it.
    spectrum : (frequencies, power) or function, optional
        In place of the power law: the density by radial frequency, in cycles a unit of length,
        whose integral over all axes is the variance. A table has no power beyond its ends.
    rms_height, rms_slope : float, optional
        In place of `amplitude`: the rms of the height about its mean, or of the gradient by the
        spectrum. Each draw is scaled to it, unless there are control points or an `origin`.
    in_expectation : bool
        Meet that target only in the mean square, which keeps the law Gaussian.
    phases_only : bool
        Give each wave of a periodic surface its rms amplitude, and only its phase at random.
    aliasing : bool
        Give exact point samples of fractional Brownian motion. Their spectrum is flatter than the
        power law, markedly so for H under 0.3. By default the aliased power is left out of long
        waves, so that the spectrum and the variogram both show H.
    skewness, kurtosis : float, optional
        Of each draw's heights; a Gaussian's are 0 and 3. The spectrum is kept.
    histogram : array, optional
        Heights whose distribution each draw takes, but for its mean and scale.
    like : array, optional
        A measured surface of this `spacing`, whose spectrum, grain, rms height and histogram
        are taken.
    origin : ints, optional
        Give the window from this node on of an endless surface. Windows of one seed agree exactly.
    sites, values, noise_std
        Control points, as in `GaussianField.observe`. Without them or an `origin`, each draw has
        mean 0.
    faults, creases
        As in `mrf.controlled_continuity`. A sealed block without control points gets a random
        level.
    mask : array of `shape`, optional
        Nodes where it is 0, False or NaN are NaN. The others are as they would be without it.
    draws : int, optional
        Give this many along a new first axis.
    rng : seed or generator
    executor : a `concurrent.futures` executor or Dask client, optional
        It shares out draws and windows, and does not change them.

    Returns
    -------
    An array of `shape`, or of `(draws, *shape)`. A `ConvergenceWarning` says if the heights that
    were asked for do not go with the spectrum.

    Raises
    ------
    InputError
        For options that exclude each other, or control points off the grid or too crowded for it.
    TooLargeError
        Before allocating what would not fit in memory.
    """
    wanted = Specification(
        checks.grid_shape(shape), hurst, amplitude, spacing, periodic, rolloff, cutoff, anisotropy,
        spectrum, rms_height, rms_slope, in_expectation, phases_only, aliasing, skewness, kurtosis,
        histogram, like,
    ).checked()  # fmt: skip
    found = realised(
        wanted, origin=origin, mask=mask, draws=draws, rng=rng, executor=executor, sites=sites,
        values=values, noise_std=noise_std, faults=faults, creases=creases,
    )  # fmt: skip
    return found.surfaces.reshape(wanted.shape if draws is None else (-1, *wanted.shape))
