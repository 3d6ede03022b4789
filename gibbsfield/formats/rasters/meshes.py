"""A surface as triangles, in PLY or Wavefront OBJ."""

from pathlib import Path

import numpy as np

from gibbsfield.grid import Raster
from mrf.errors import InputError
from mrf.typing import Floats, Ints

_METRES_PER_DEGREE = 111_195.0  # on a sphere of the Earth's mean radius
_LINES_AT_ONCE = 1 << 16  # bounds the memory; any large number does


def _triangulate(path: Path, raster: Raster) -> tuple[Floats, Ints, str]:
    """Vertices (x, y, z), triangles that face up, and a sentence on the coordinates."""
    grid, known = raster.grid, np.isfinite(raster.values)
    x, y = grid.to_map(np.argwhere(known))
    note = "x and y are map coordinates, z is up"
    if not grid.on_map:
        y = grid.shape[0] - 1 - y  # Seen from above, it then looks like the picture.
        note = "x and y are in cells, z is up"
    elif grid.geographic:
        west, _, south, _ = grid.region
        x, y = (x - west) * _METRES_PER_DEGREE * grid.x_scale, (y - south) * _METRES_PER_DEGREE
        note = f"x and y are metres from longitude {west!r}, latitude {south!r}; z is up"
    index = np.where(known, np.cumsum(known).reshape(known.shape) - 1, -1).astype(np.int32)
    ring = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], -1)
    ring = ring.reshape(-1, 4)
    corners = (ring >= 0).sum(axis=1)
    whole, clipped = ring[corners == 4], ring[corners == 3]
    triangles = np.concatenate(
        [whole[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), clipped[clipped >= 0].reshape(-1, 3)]
    )
    if not len(triangles):
        raise InputError(f"{path}: no three neighbouring nodes have values, so there is no mesh")
    a, b, _, d, e, _ = grid.affine
    if grid.on_map and a * e - b * d > 0:
        triangles = triangles[:, ::-1]
    return np.column_stack([x, y, raster.values[known]]), triangles, note


def write_ply(path: Path, raster: Raster) -> None:
    """Write one band as binary PLY, in doubles so that map coordinates keep their precision."""
    vertices, triangles, note = _triangulate(path, raster)
    faces = np.empty(len(triangles), dtype=[("count", "u1"), ("vertices", "<i4", 3)])
    faces["count"], faces["vertices"] = 3, triangles
    header = (
        f"ply\nformat binary_little_endian 1.0\ncomment {note}\n"
        f"element vertex {len(vertices)}\n"
        "property double x\nproperty double y\nproperty double z\n"
        f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    with path.open("wb") as file:
        file.writelines([header.encode(), vertices.astype("<f8").tobytes(), faces.tobytes()])


def write_obj(path: Path, raster: Raster) -> None:
    """Write one band as Wavefront OBJ."""
    vertices, triangles, note = _triangulate(path, raster)
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"# {note}\n")
        for line, rows in (("v %.12g %.12g %.12g\n", vertices), ("f %d %d %d\n", triangles + 1)):
            for start in range(0, len(rows), _LINES_AT_ONCE):
                block = rows[start : start + _LINES_AT_ONCE]
                file.write(line * len(block) % tuple(block.ravel().tolist()))
