"""How much of a raster a tile needs around it, to be filled as the whole raster would be."""

import warnings
from collections.abc import Callable

import numpy as np

from mrf.errors import ConvergenceWarning
from mrf.fitting.surface_model import SurfaceModel
from mrf.typing import Floats

Window = tuple[slice, slice]

# Set by trial; the register holds tiles to the untiled answer.
_LEAST_OVERLAP = 16
_GAPS_OF_OVERLAP = 12  # each layer of data screens off more of what lies beyond
_SMOOTHING_LENGTHS = 6


def _screening_length(model: SurfaceModel, spacing: float, cell: float) -> float:
    """In cells: the distance over which data so far apart, and so noisy, are averaged."""
    lengths = spacing * 2 ** np.arange(0, 10, 0.25)
    detail = model.variogram(lengths * cell, 0)
    return float(lengths[np.argmax(detail * (lengths / spacing) ** 2 >= model.noise**2)])


def surroundings(
    read: Callable[[Window], Floats],
    tile: Window,
    shape: tuple[int, int],
    most_overlap: int,
    model: SurfaceModel,
    cell: float = 1.0,
) -> tuple[Window, Floats]:
    """The tile with enough around it to hold the far side of its voids, and layers of data."""
    from scipy import ndimage

    overlap = _LEAST_OVERLAP
    while True:
        rows, columns = (
            slice(max(span.start - overlap, 0), min(span.stop + overlap, side))
            for span, side in zip(tile, shape, strict=True)
        )
        values = read((rows, columns))
        voids, needed = np.isnan(values), 2 * overlap
        if not voids.all():
            gaps = ndimage.distance_transform_edt(voids)
            near = ndimage.maximum_filter(~voids, 2 * _LEAST_OVERLAP + 1)
            spacing = float(np.sqrt(near.sum() / (~voids).sum()))
            screened = _SMOOTHING_LENGTHS * _screening_length(model, spacing, cell)
            needed = int(
                (2 * gaps.max() + max(_GAPS_OF_OVERLAP * spacing, screened)) * model.ratio**0.5
            )
        if needed <= overlap or values.shape == shape:
            return (rows, columns), values
        if overlap >= most_overlap:
            if not voids.all() and needed > 2 * overlap:
                warnings.warn(
                    "some voids are too wide for the tiles, so seams may show; use larger tiles",
                    ConvergenceWarning,
                    stacklevel=2,
                )
            return (rows, columns), values
        overlap = min(needed + _LEAST_OVERLAP, most_overlap)
