"""A surface as triangles, in STL, PLY or Wavefront OBJ."""

import json
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np

from gibbsfield.grid import METRES_A_DEGREE, Raster
from mrf.errors import InputError
from mrf.typing import Floats, Ints

MESH_SUFFIXES = (".ply", ".obj", ".stl")

_BASE = 0.02  # of the width: the thickness of a solid under its lowest point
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
        x, y = (x - west) * METRES_A_DEGREE * grid.x_scale, (y - south) * METRES_A_DEGREE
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


def _closed(vertices: Floats, triangles: Ints) -> tuple[Floats, Ints]:
    """With the same triangles flat beneath, and a wall under each edge that has no twin."""
    count, base = len(vertices), vertices.copy()
    base[:, 2] = vertices[:, 2].min() - _BASE * np.ptp(vertices, axis=0).max()
    start, end = triangles.ravel().astype(np.int64), np.roll(triangles, -1, 1).ravel()
    is_rim = ~np.isin(start * count + end, end.astype(np.int64) * count + start)
    a, b = start[is_rim], end[is_rim]
    walls = np.column_stack([b, a, a + count, b, a + count, b + count]).reshape(-1, 3)
    return np.vstack([vertices, base]), np.vstack([triangles, walls, triangles[:, ::-1] + count])


def _write_ply(path: Path, vertices: Floats, triangles: Ints, notes: list[str]) -> None:
    """Binary, in doubles so that map coordinates keep their precision."""
    faces = np.empty(len(triangles), dtype=[("count", "u1"), ("vertices", "<i4", 3)])
    faces["count"], faces["vertices"] = 3, triangles
    comments = "".join(f"comment {note}\n" for note in notes)
    header = (
        f"ply\nformat binary_little_endian 1.0\n{comments}element vertex {len(vertices)}\n"
        "property double x\nproperty double y\nproperty double z\n"
        f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    with path.open("wb") as file:
        file.writelines([header.encode(), vertices.astype("<f8").tobytes(), faces.tobytes()])


def _write_obj(path: Path, vertices: Floats, triangles: Ints, notes: list[str]) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"# {note}\n" for note in notes)
        for line, rows in (("v %.12g %.12g %.12g\n", vertices), ("f %d %d %d\n", triangles + 1)):
            for start in range(0, len(rows), _LINES_AT_ONCE):
                block = rows[start : start + _LINES_AT_ONCE]
                file.write(line * len(block) % tuple(block.ravel().tolist()))


def _write_stl(path: Path, vertices: Floats, triangles: Ints, source: str) -> None:
    """Binary. Its single precision cannot hold map coordinates, so x and y start at 0."""
    vertices = vertices - [*vertices[:, :2].min(axis=0), 0]
    title = "gibbsfield"
    with suppress(ValueError, KeyError, TypeError):  # 80 bytes hold the start of a fractal's law
        record = json.loads(source)
        law = {"seed": record["seed"], "hurst": "given"} | record["law"]
        title += "".join(f" {k}={v}" for k, v in law.items() if k not in ("shape", "spacing"))
    title = title if len(title) <= 80 else title[:81].rpartition(" ")[0]
    with path.open("wb") as file:
        file.write(struct.pack("<80sI", title.encode().ljust(80), len(triangles)))
        for start in range(0, len(triangles), _LINES_AT_ONCE):
            corners = vertices[triangles[start : start + _LINES_AT_ONCE]]
            normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
            facets = np.zeros(len(corners), [("vectors", "<f4", (4, 3)), ("spare", "<u2")])
            facets["vectors"][:, 0] = normals / np.linalg.norm(normals, axis=1, keepdims=True)
            facets["vectors"][:, 1:] = corners
            file.write(facets.tobytes())


def write_mesh(path: Path, raster: Raster, solid: bool = False) -> None:
    """Write one band in the format that the extension names."""
    vertices, triangles, note = _triangulate(path, raster)
    if solid:
        vertices, triangles = _closed(vertices, triangles)
    if (suffix := path.suffix.lower()) == ".stl":
        _write_stl(path, vertices, triangles, raster.source)
    else:
        write = _write_ply if suffix == ".ply" else _write_obj
        write(path, vertices, triangles, [note, raster.source] if raster.source else [note])
