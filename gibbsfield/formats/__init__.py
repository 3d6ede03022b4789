"""Reading and writing rasters, points, lines, frames and pictures.

Readers raise `InputError` naming the file, the line and the cause, and give an `InputWarning` for
whatever they skip or assume. Writers leave the whole file or nothing.
"""

from gibbsfield.formats.masks import read_mask
from gibbsfield.formats.rasters.any_format import (
    RASTER_SUFFIXES,
    is_raster,
    read_grid,
    read_raster,
    write_raster,
)
from gibbsfield.formats.rasters.binary import read_flo, write_flo
from gibbsfield.formats.rasters.frames import FRAME_SUFFIXES, Frames, read_frames, write_frames
from gibbsfield.formats.rasters.images import IMAGE_SUFFIXES, read_image, write_image
from gibbsfield.formats.tables.columns import TABLE_SUFFIXES, write_table
from gibbsfield.formats.tables.points import Places, Points, read_places, read_points
from gibbsfield.formats.uai import (
    read_marginals,
    read_state,
    read_uai,
    write_marginals,
    write_state,
    write_uai,
)
from gibbsfield.formats.vectors.polylines import read_polylines

__all__ = [
    "FRAME_SUFFIXES",
    "IMAGE_SUFFIXES",
    "RASTER_SUFFIXES",
    "TABLE_SUFFIXES",
    "Frames",
    "Places",
    "Points",
    "is_raster",
    "read_flo",
    "read_frames",
    "read_grid",
    "read_image",
    "read_marginals",
    "read_mask",
    "read_places",
    "read_points",
    "read_polylines",
    "read_raster",
    "read_state",
    "read_uai",
    "write_flo",
    "write_frames",
    "write_image",
    "write_marginals",
    "write_raster",
    "write_state",
    "write_table",
    "write_uai",
]
