"""Frames as the estimator sees them: decorrelated colour planes, and where they are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from filters.flow.resampling import PlaneStack, blur, resize
from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats

_SMALLEST_SIDE = 4  # the cubic warp's support
_LARGEST_CHANNELS = 4  # RGBA
_PRESMOOTHING = 0.65  # pixels; set by trial
_PYRAMID_RATIO = 0.7  # set by trial
_COARSEST_SIDE = 14  # set by trial

# An orthonormal change of colours keeps the noise white, and parts brightness from hue.
_OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


@dataclass(frozen=True)
class ColourPlanes:
    """Planes of unit contrast, and a weight from 0 to 1 for each pixel unless all are known."""

    planes: PlaneStack
    known: PlaneStack | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.planes.shape[1:]


def channels_first(name: str, frame: Any) -> Floats:
    """Check a frame, and return it as (channels, rows, columns), NaN where it is missing."""
    values = checks.floats(name, frame, missing=True)
    if values.ndim == 2:
        values = values[..., None]
    if values.ndim != 3 or not 1 <= values.shape[2] <= _LARGEST_CHANNELS:
        raise InputError(
            f"{name} must be (rows, columns), or (rows, columns, channels) with at most "
            f"{_LARGEST_CHANNELS} channels, but has shape {np.shape(frame)}"
        )
    if min(values.shape[:2]) < _SMALLEST_SIDE:
        raise InputError(
            f"{name} must be at least {_SMALLEST_SIDE} pixels each way, not {values.shape[:2]}"
        )
    if np.isnan(values).any(axis=2).all():
        raise InputError(f"{name} has no known pixel")
    return np.moveaxis(values, 2, 0)


def _filled(planes: PlaneStack, known: PlaneStack) -> PlaneStack:
    """Continue the picture smoothly into its gaps, so that their rims are no edges."""
    if known.all():
        return planes
    coarse = tuple((side + 1) // 2 for side in planes.shape[1:])
    weight = resize(known, coarse)
    average = resize(planes * known, coarse) / np.maximum(weight, np.float32(1e-30))
    guess = resize(_filled(average, (weight > 0).astype(np.float32)), planes.shape[1:])
    return np.where(known > 0, planes, guess)


def _picture(values: Floats) -> ColourPlanes:
    if len(values) == len(_OPPONENT):
        values = np.einsum("kc,cij->kij", _OPPONENT, values)
    gaps = np.isnan(values).any(axis=0, keepdims=True)
    if not gaps.any():
        return ColourPlanes(blur(values, _PRESMOOTHING), None)
    known = np.asarray((~gaps).astype(np.float32))
    planes = _filled(np.where(gaps, 0, values).astype(np.float32), known)
    return ColourPlanes(blur(planes, _PRESMOOTHING), blur(known, 1.0) ** 4)


def pictures(earlier: Floats, later: Floats) -> tuple[ColourPlanes, ColourPlanes]:
    """Two frames on one scale that depends on neither their units nor their origin."""
    if len(earlier) > 1 and all((frame == frame[0]).all() for frame in (earlier, later)):
        earlier, later = earlier[:1], later[:1]  # grey stored as colour
    origin = np.nanmean(earlier, axis=(1, 2), keepdims=True)
    earlier, later = earlier - origin, later - origin
    contrast = np.sqrt(len(earlier) * np.nanmean(np.square([earlier, later]))) or 1.0
    return _picture(earlier / contrast), _picture(later / contrast)


def pyramid(picture: ColourPlanes) -> list[ColourPlanes]:
    """Ever smaller copies of a picture, the coarsest first."""
    levels = [picture]
    while min(picture.shape) > _COARSEST_SIDE:
        shape = tuple(round(side * _PYRAMID_RATIO) for side in picture.shape)
        known = None if picture.known is None else resize(picture.known, shape)
        picture = ColourPlanes(resize(picture.planes, shape), known)
        levels.append(picture)
    return levels[::-1]
