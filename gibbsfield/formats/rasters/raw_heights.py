"""The 16-bit raw height maps of game engines, with an ENVI header that says what they hold."""

from pathlib import Path

from gibbsfield.formats.rasters.images import height_levels
from gibbsfield.formats.rasters.sidecars import write_sidecar
from gibbsfield.grid import Raster


def write_raw(path: Path, raster: Raster) -> None:
    """Write one band as little-endian levels, top row first, and ``NAME.hdr`` beside it."""
    levels, offset, scale, has_voids = height_levels(raster.values)
    path.write_bytes(levels.astype("<u2").tobytes())
    header = {
        "samples": levels.shape[1],
        "lines": levels.shape[0],
        "bands": 1,
        "data type": 12,
        "interleave": "bsq",
        "byte order": 0,
        "data gain values": f"{{{scale!r}}}",
        "data offset values": f"{{{offset!r}}}",
    }
    if has_voids:
        header["data ignore value"] = 0
    if raster.grid.transform and not raster.grid.rotated:
        dx, _, west, _, dy, north = raster.grid.transform
        header["map info"] = f"{{Arbitrary, 1, 1, {west!r}, {north!r}, {dx!r}, {-dy!r}}}"
    if "source" in raster.attributes:
        header["source"] = raster.source
    lines = (f"{key} = {value}\n" for key, value in header.items())
    Path(f"{path}.hdr").write_text("ENVI\n" + "".join(lines), encoding="utf-8")
    write_sidecar(path, raster.grid)
