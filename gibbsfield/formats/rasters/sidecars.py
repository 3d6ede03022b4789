"""The files beside a raster or a table that hold its CRS: .prj, and GDAL's .aux.xml."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape, unescape
from pathlib import Path
from typing import Any

from gibbsfield.formats.rasters.local_only import SETTINGS
from gibbsfield.formats.source import PathLike, warn
from gibbsfield.formats.text import read_text
from gibbsfield.grid import Grid, parse_crs
from mrf.errors import InputError


@contextmanager
def quiet_gdal() -> Iterator[Any]:
    """rasterio, without its warning that a plain picture is not on the map."""
    import rasterio

    settings = {"GDAL_CACHEMAX": 64 << 20, "RAW_CHECK_FILE_SIZE": "YES", **SETTINGS}
    with warnings.catch_warnings(), rasterio.Env(**settings):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


def _old_projection(text: str) -> tuple[str, float]:
    """ArcInfo's keywords, which GDAL reads only beside a grid; and the length of their unit."""
    # GDAL would make a zone up.
    if re.search(r"\sUTM\b", text, re.I) and not re.search(r"zone|parameters\s+-?\d", text, re.I):
        raise InputError("it names no zone of UTM")
    with tempfile.TemporaryDirectory() as folder, quiet_gdal() as rasterio:
        grid = Path(folder, "a.asc")
        grid.write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1\n")
        grid.with_suffix(".prj").write_text(text, encoding="utf-8")
        with rasterio.open(grid, driver="AAIGrid") as dataset:
            if not (dataset.crs and (dataset.crs.is_projected or dataset.crs.is_geographic)):
                raise InputError("its keywords describe no known projection")
            return dataset.crs.to_wkt(), dataset.transform.a


def crs_beside(path: PathLike) -> tuple[str | None, float]:
    """The CRS in a sidecar, if any, and what turns the file's coordinates into its units."""
    path = Path(path)
    # A shapefile's .prj says nothing of a table that shares its name.
    endings = (
        () if path.with_suffix(".shp").exists() and path.suffix != ".asc" else (".prj", ".PRJ")
    )
    for beside in filter(Path.is_file, (Path(f"{path}.aux.xml"), *map(path.with_suffix, endings))):
        try:
            text = beside.read_text("utf-8", "replace")
            if beside.suffix == ".xml":
                if not (found := re.search(r"<SRS[^>]*>([^<]+)<", text)):
                    continue
                text = unescape(found[1])
            elif "\0" in text or text.startswith("\ufeff"):
                text = read_text(beside, "utf-16" if "\0" in text else None, any_kind=True)
            if re.match(r"\s*projection\s", text, re.I):
                return _old_projection(text)
            return str(parse_crs(text).to_wkt()), 1.0
        except InputError as error:
            warn(beside, f"ignored: {error}")
    return None, 1.0


def write_sidecar(path: Path, grid: Grid) -> None:
    """Keep the CRS and the transform of a file that cannot hold them in NAME.aux.xml."""
    if grid.crs is None:
        return
    lines = [f"<SRS>{escape(parse_crs(grid.crs).to_wkt(), quote=False)}</SRS>"]
    if grid.transform:
        a, b, c, d, e, f = grid.transform
        lines.append(f"<GeoTransform>{', '.join(map(repr, (c, a, b, f, d, e)))}</GeoTransform>")
    text = "\n  ".join(["<PAMDataset>", *lines]) + "\n</PAMDataset>\n"
    Path(f"{path}.aux.xml").write_text(text, encoding="utf-8")
