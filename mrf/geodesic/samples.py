"""Checks of scattered samples on a grid of pixels."""

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Bools, Floats, Ints, Shape


def pixels_of(sites: Floats, shape: Shape) -> tuple[Ints, Ints]:
    """The row and the column of the pixel that holds each site."""
    rows, columns = np.clip(np.floor(sites + 0.5), 0, np.array(shape) - 1).astype(np.int64).T
    return rows, columns


def checked_sites(sites: ArrayLike, mask: Bools) -> tuple[Floats, Ints]:
    """The sites, and the flat index of each one's pixel, which must be inside the mask."""
    positions = checks.floats("sites", sites)
    if positions.ndim != 2 or positions.shape[1] != 2 or len(positions) == 0:
        raise InputError(f"sites must have shape (n, 2) with n at least 1, not {positions.shape}")
    site_pixels = np.ravel_multi_index(pixels_of(positions, mask.shape), mask.shape)
    beyond = ((positions < -0.5) | (positions > np.array(mask.shape) - 0.5)).any(axis=1)
    for wrong, what in (
        (beyond, f"grid of shape {mask.shape}"),
        (~mask.ravel()[site_pixels], "mask"),
    ):
        if wrong.any():
            index = int(wrong.argmax())
            raise InputError(f"site {index} at {positions[index]} lies outside the {what}")
    return positions, site_pixels


def checked_values(values: ArrayLike, sites: Floats) -> Floats:
    """One finite value for each site."""
    checked = checks.floats("values", values)
    if checked.shape != (len(sites),):
        raise InputError(f"values has shape {checked.shape}, but there are {len(sites)} sites")
    return checked
