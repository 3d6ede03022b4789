"""Fill the gaps and take out the noise in a stack of frames."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filters.tracking import Tracked, TrackingModel, estimate
from gibbsfield.formats.rasters.frames import Frames
from mrf import checks
from mrf.errors import InputError, InputWarning
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats, Ints

_BYTES_A_VALUE = 120  # the measured peak, with a tenth of the cells observed
_CHANCE = 0.01  # the accepted risk of taking any cell of the domain for one outside it
_SCATTERED = 0.15  # the share of never-observed neighbours that no coast reaches; set by trial
_MOST_PADDING = 4  # empty frames put into gaps in time, for each given one; set by trial


def _domain(observed: Bools) -> Bools:
    """Everything but the patches that are never observed, and too large for that to be chance."""
    from scipy import ndimage

    ever = np.asarray(observed.any(axis=0))
    shares = observed.sum(axis=(1, 2)) / ever.sum()
    for _ in range(20):  # the cells that were missed belong to the count as well
        missed = float(np.prod(1 - shares))
        shares = observed.sum(axis=(1, 2)) / ever.sum() * (1 - missed)
    # Fixed stations, or one frame, show their gaps only by lying apart.
    pairs = np.append(ever[1:] & ever[:-1], ever[:, 1:] & ever[:, :-1]).sum()
    breaks = np.append(ever[1:] ^ ever[:-1], ever[:, 1:] ^ ever[:, :-1]).sum()
    if breaks > _SCATTERED * (2 * pairs + breaks):
        missed = max(missed, breaks / (2 * pairs + breaks))
    if missed * ever.sum() < _CHANCE:
        return ever
    # At least a quadrant around a cell of the domain lies in the domain too.
    reach = 0
    while ever.sum() * missed ** ((reach + 1) ** 2) > _CHANCE**2 and reach < max(ever.shape):
        reach += 1
    return np.asarray(ndimage.maximum_filter(ever, 2 * reach + 1))


def _inside(values: Floats, mask: ArrayLike | None) -> Bools:
    inside, observed = checks.mask(mask, values.shape[1:]), ~np.isnan(values)
    inside = np.ones(values.shape[1:], bool) if inside is None else inside
    if not observed[:, inside].any():
        raise InputError("no cell of any frame is observed")
    if mask is None and not (inside := _domain(observed)).all():
        warnings.warn(
            f"{np.count_nonzero(~inside):,} cells are never observed, and are taken to lie outside "
            "the domain; give a mask to decide that yourself",
            InputWarning,
            stacklevel=3,
        )
    return inside


def _steps(times: Floats | None, count: int) -> Ints:
    """Each frame's place on an even time axis, which has room for the frames that are absent."""
    if times is None or count < 3:
        return np.arange(count)
    gaps = np.diff(times) / np.quantile(np.diff(times), 0.25, method="lower")
    whole = np.maximum(np.rint(gaps), 1).astype(np.int64)
    if (abs(gaps / whole - 1) > 0.2).any() or whole.sum() > _MOST_PADDING * count:
        message = "the frames are not evenly spaced in time, but are taken to be"
        warnings.warn(message, InputWarning, stacklevel=3)
        return np.arange(count)
    return np.append(0, np.cumsum(whole))


def track(
    frames: Any,
    *,
    smooth: bool = False,
    mask: ArrayLike | None = None,
    noise_std: float | None = None,
    drift: ArrayLike | None = None,
    model: TrackingModel | None = None,
) -> Tracked:
    """Estimate every cell of every frame, with an error map and nothing to set.

    A `filters.tracking.TrackingModel` is fitted by marginal likelihood: a level, a lasting
    pattern, and passing parts that stay or drift, each with its own size, smoothness and
    persistence. Each tile of each frame is then kriged from the observations that bear most on
    it, and its error bars are scaled by the leave-one-out errors nearby. To filter a model of
    your own, use `filters.run`.

    Parameters
    ----------
    frames : (frames, rows, columns) array, or formats.Frames
        NaN or masked values are unobserved.
    smooth : bool
        Use later frames too. Otherwise a frame's mean rests on those up to it, and on the model,
        which is fitted to all.
    mask : (rows, columns) bool array, optional
        True inside the domain. By default it leaves out the cells that are never observed, unless
        that could be chance.
    noise_std, drift : optional
        Fix the noise, or the motion in (rows, columns) a frame.
    model : TrackingModel, optional
        Use this, from an earlier result perhaps, and fit nothing.

    Raises
    ------
    InputError
        If the stack has not three dimensions, or no observation inside the mask.
    """
    stack = frames if isinstance(frames, Frames) else None
    values = checks.floats("frames", stack.values if stack else frames, missing=True)
    if values.ndim != 3:
        raise InputError(f"frames must have shape (frames, rows, columns), not {values.shape}")
    if model is not None and (noise_std is not None or drift is not None):
        raise InputError("give a model or fix some of its parameters, but not both")
    inside = _inside(values, stack.domain if stack and mask is None else mask)
    values[:, ~inside] = np.nan
    velocity = None if drift is None else checks.floats("drift", drift)
    if velocity is not None and velocity.shape != (2,):
        raise InputError(f"drift must be (rows, columns) a frame, not {drift!r}")
    if noise_std is not None:
        noise_std = checks.noise("noise_std", noise_std, 1).item()
    steps = _steps(stack.times if stack else None, len(values))
    needed = _BYTES_A_VALUE * (steps[-1] + 1.0) * inside.size
    require_memory(needed, f"tracking {values.shape}", "take fewer frames at a time")
    even = np.full((steps[-1] + 1, *inside.shape), np.nan)
    even[steps] = values
    found = estimate(even, inside, smooth=smooth, model=model, noise_std=noise_std, drift=velocity)
    return replace(found, mean=found.mean[steps], std=found.std[steps])
