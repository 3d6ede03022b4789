"""ESRI ASCII grids, with their CRS in a .prj file beside them.

The reader is our own: GDAL's refuses UTF-16, titles and semicolons, and takes a word for 0.
"""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from gibbsfield.coordinates.systems import same_crs
from gibbsfield.formats.rasters.nodata import to_floats
from gibbsfield.formats.rasters.sidecars import crs_beside, quiet_gdal, write_sidecar
from gibbsfield.formats.source import PathLike, quoted, require_bytes, require_room, warn
from gibbsfield.formats.tables.numbers import parse_number
from gibbsfield.formats.text import read_text
from gibbsfield.grid import Grid, Raster, parse_crs
from mrf.errors import InputError
from mrf.typing import Floats

_KEY = re.compile(
    r"\s*(ncols|nrows|[xy]llcorner|[xy]llcent(?:er|re)|cellsize|dx|dy|nodata(?:_?value)?)"
    r"[\s:=]+(.*)",
    re.IGNORECASE,
)
_NODATA = -9999


def is_esri_ascii(start: str) -> bool:
    """Whether text starts like an ESRI ASCII grid."""
    return re.search(r"^[^\S\n]*n(cols|rows)[\s:=]+\d", start[:2000], re.I | re.M) is not None


def read_esri_ascii(path: PathLike, nodata: float | None = None) -> Raster:
    """Read a grid whose keys are in any case and order, and whose rows may be wrapped."""
    text = read_text(path)
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not line.lstrip().startswith("#")
    ]
    header, body = _split_header(path, lines)
    grid = _grid(path, header)
    rows, columns = grid.shape
    require_bytes(path, f"{rows} x {columns} values", 2 * rows * columns - 1, len(text))
    require_room(path, grid.shape, "convert it to GeoTIFF, and fill it in tiles")
    # Commas part the values if nothing else does.
    parted = all(", " in line or len(line.split()) < columns for _, line in body[:1])
    comma = " " if parted and body and body[0][1].count(",") == columns - 1 else "."
    parts = [_numbers(path, n, line.replace(",", comma).replace(";", " ")) for n, line in body]
    if rows != columns and len(parts) == columns and {len(part) for part in parts} == {rows}:
        raise InputError(
            f"{path} has {columns} rows of {rows} values; are nrows and ncols swapped?"
        )
    count = sum(map(len, parts))
    if count != rows * columns or (len(parts) == rows and len(parts[0]) == columns):
        for (number, _), part in zip(body, parts, strict=True):
            if len(part) != columns and columns in (len(parts[0]), len(parts[-1])):
                raise InputError(f"{path}, line {number}: {len(part)} values; ncols is {columns}")
    if count != rows * columns:
        raise InputError(f"{path} holds {count:,} values, but its header claims {rows} x {columns}")
    stored = np.concatenate(parts).reshape(grid.shape)
    return Raster(to_floats(path, stored, header.get("nodata"), nodata), grid)


def _split_header(
    path: PathLike, lines: list[tuple[int, str]]
) -> tuple[dict[str, float], list[tuple[int, str]]]:
    header: dict[str, float] = {}
    for index, (number, line) in enumerate(lines):
        entry = _KEY.match(line)
        if entry is None and header:
            return header, lines[index:]
        if entry is None:
            warn(path, f"skipped line {number}, above the header")
            continue
        key = re.sub("_?value", "", entry[1].lower().replace("centre", "center"))
        value = parse_number(entry[2].strip().replace(",", "."))
        if value is None or (key != "nodata" and math.isnan(value)):
            raise InputError(f"{path}, line {number}: {key} is {quoted(entry[2])}, not a number")
        if key in ("ncols", "nrows", "cellsize", "dx", "dy") and value <= 0:
            raise InputError(f"{path}, line {number}: {key} must be above zero, not {value:g}")
        if key in ("ncols", "nrows") and value % 1:
            raise InputError(f"{path}, line {number}: {key} must be whole, not {value:g}")
        if key in header:
            raise InputError(f"{path}, line {number}: {key} is given twice")
        header[key] = value
    return header, []


def _grid(path: PathLike, header: dict[str, float]) -> Grid:
    def need(*keys: str) -> float:
        for key in keys:
            if key in header:
                return header[key]
        raise InputError(f"{path}: the header has no {' or '.join(keys)}")

    rows, columns = int(need("nrows")), int(need("ncols"))
    dx, dy = need("cellsize", "dx"), need("cellsize", "dy")
    west = need("xllcorner", "xllcenter") - (0 if "xllcorner" in header else dx / 2)
    south = need("yllcorner", "yllcenter") - (0 if "yllcorner" in header else dy / 2)
    crs, unit = crs_beside(path)
    dx, dy, west, south = (unit * length for length in (dx, dy, west, south))
    try:
        return Grid((rows, columns), (dx, 0, west, 0, -dy, south + rows * dy), crs)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _numbers(path: PathLike, number: int, line: str) -> Floats:
    words = line.split()
    if "_" not in line:
        try:
            return np.array(words, dtype=np.float64)
        except ValueError:
            pass
    values = [parse_number(word) for word in words]
    if None in values:
        word = quoted(words[values.index(None)])
        raise InputError(f"{path}, line {number}: {word} is not a number")
    return np.array(values, dtype=np.float64)


def write_esri_ascii(path: Path, raster: Raster) -> None:
    """Write one north-up band in full precision. Cells that are not square get dx and dy."""
    grid, values = raster.grid, raster.values
    if grid.rotated:
        raise InputError(f"{path}: an ESRI grid cannot be rotated; write a GeoTIFF")
    rows, columns = grid.shape
    dx, dy = grid.affine[0], abs(grid.affine[4])
    west, _, south, _ = grid.region
    nodata = _NODATA
    while (values.astype(np.float32) == np.float32(nodata)).any():
        nodata = 10 * nodata - 9
    is_square = math.isclose(dx, dy, rel_tol=1e-12)
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"ncols {columns}\nnrows {rows}\n")
        file.write(f"xllcorner {west - dx / 2!r}\nyllcorner {south - dy / 2!r}\n")
        file.write(f"cellsize {dx!r}\n" if is_square else f"dx {dx!r}\ndy {dy!r}\n")
        file.write(f"NODATA_value {nodata}\n")
        for row in values:
            file.write(" ".join(map(repr, row.tolist())).replace("nan", str(nodata)) + "\n")
    if grid.crs is None:
        return
    with suppress(ValueError), quiet_gdal():  # ESRI has no name for some projections
        wkt = parse_crs(grid.crs).to_wkt(version="WKT1_ESRI")
        path.with_suffix(".prj").write_text(wkt, encoding="utf-8")
        if same_crs(wkt, grid.crs):
            return
    write_sidecar(path, grid)
