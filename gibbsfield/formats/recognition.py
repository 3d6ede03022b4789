"""Telling formats apart, by their first bytes and then by their extensions."""

import os
import re
import zipfile
from contextlib import suppress
from pathlib import Path

from mrf.errors import InputError

_SIGNATURES = {
    "GeoTIFF": rb"II[*+]\0|MM\0[*+]",
    "NumPy": rb"\x93NUMPY",
    "NetCDF": rb"CDF[\x01\x02\x05]|\x89HDF",
    "PFM": rb"P[fF][\n\r]",
    "image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|P[2356]\r?\n|RIFF....WEBP",
    "LAS": rb"LASF",
    "flow": rb"PIEH",
    "ZIP": rb"PK\x03\x04",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "shapefile": rb"\0\0\x27\x0a",
    "GeoPackage": rb"SQLite format 3\0.{52}GP",
    "FlatGeobuf": rb"fgb\x03fgb",
    "GDAL raster": rb"GRIB...[\x01\x02]|DSAA\s|DS[BR]B|EHFA_HEADER|RUU CROSS|\0\0\0\x0cjP",
    "SQLite": rb"SQLite format 3\0",
    "Parquet": rb"PAR1\x15",
    "Arrow": rb"ARROW1\0|FEA1\0",
    "HDF4": rb"\x0e\x03\x13\x01",
    "MATLAB": rb"MATLAB \d\.\d MAT",
    "PDF": rb"%PDF-",
    "PLY mesh": rb"ply\r?\nformat",
    "E57": rb"ASTM-E57",
    "archive": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\0 ]",
}
_SUFFIXES = {
    "GeoTIFF": "tif tiff",
    "NumPy": "npy",
    "NetCDF": "nc nc4",
    "PFM": "pfm",
    "image": "png jpg jpeg bmp pgm ppm pnm webp",
    "LAS": "las laz",
    "flow": "flo",
    "GDAL raster": "hgt bil bip bsq flt img grib grib2 grb grb2 vrt jp2 sdat rst adf ers gxf dt0 "
    "dt1 dt2 bt ter hf2 pix zmap gtx",
    "KML": "kml",
    "GPX": "gpx",
    "shapefile part": "dbf shx prj cpg",
    "raster header": "hdr sgrd rdc tfw pgw jgw wld",
    "R data": "rds rda rdata",
    "pickle": "pkl pickle",
    "Stata, SPSS or SAS": "dta sav sas7bdat",
    "CAD": "dxf dwg dgn",
    "MapInfo": "mif",
    "mesh": "obj stl glb gltf",
    "SEG-Y": "sgy segy",
    "FITS": "fits",
}
_XML = rb"(?:\xef\xbb\xbf)?\s*(?:<[?!].*?>\s*)*+<(?:\w+:)?"
_TEXTS = {
    "GDAL raster": _XML + rb"VRTDataset|(?:[a-z]+: *\S+\s+)*(?:north|south): *[-\d]",
    "KML": _XML + rb"kml\b",
    "GPX": _XML + rb"gpx\b",
    "XML or HTML": _XML + rb"\w+(?:\s+[\w:]+\s*=|>\s*<)",
}
_ZIPPED = {
    "workbook": r"xl/workbook\.\w+|content\.xml",
    "shapefile": r".*\.shp",
    "KML": r".*\.kml",
    "NumPy archive": r".*\.npy",
}
_TO_CSV = "export its table as CSV"
_TO_GEOPACKAGE = "convert it with: ogr2ogr out.gpkg FILE"
_ADVICE = {
    "ZIP": "save or unpack it as CSV",
    "archive": "unpack it",
    "NumPy archive": "save one of its arrays as .npy",
    "shapefile part": "give the .shp file beside it",
    "raster header": "give the file of values beside it",
    "HDF4": "convert it with: gdal_translate -sds FILE out.tif",
    "MATLAB": "save the array with writematrix, or as NetCDF",
    "XML or HTML": f"if it holds features, {_TO_GEOPACKAGE}",
    **dict.fromkeys(("CAD", "MapInfo"), _TO_GEOPACKAGE),
    **dict.fromkeys(("PLY mesh", "mesh", "E57"), "export its points as LAS or as x, y, z text"),
    **dict.fromkeys(("SEG-Y", "FITS"), "export a slice as GeoTIFF or .npy"),
    **dict.fromkeys(("SQLite", "Parquet", "Arrow", "PDF", "R data", "pickle"), _TO_CSV),
    "Stata, SPSS or SAS": _TO_CSV,
}
_RAW_SUFFIXES = ("", ".dat", ".raw", ".r16", ".bin", ".envi")


def _matching(patterns: dict[str, bytes], start: bytes) -> str | None:
    return next((k for k, pattern in patterns.items() if re.match(pattern, start, re.S)), None)


def _in_archive(path: Path) -> str:
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        for kind, pattern in _ZIPPED.items():
            if any(re.fullmatch(pattern, name.lower()) for name in archive.namelist()):
                return kind
    return "ZIP"


def _has_header(path: Path) -> bool:
    """Whether an ENVI or ESRI header describes it. Raw values may begin with any bytes."""
    beside = [Path(f"{path}.hdr"), path.with_suffix(".hdr"), path.with_suffix(".HDR")]
    return path.suffix.lower() in _RAW_SUFFIXES and any(map(Path.is_file, beside))


def format_of(path: str | os.PathLike[str]) -> str:
    """The format that a file's first bytes show, or else its extension, or else ``"text"``."""
    path = Path(path)
    if re.match(r"\w{2,}:/|/vsi", path.as_posix()):
        raise InputError(f"{path}: only local files are read; download it first")
    if not path.exists():
        raise InputError(f"{path}: there is no such file")
    if not path.is_file():
        advice = "; give its hdr.adf" if (path / "hdr.adf").exists() else ""
        raise InputError(f"{path} is a folder or a stream, not a file{advice}")
    with path.open("rb") as file:
        start = file.read(2048)
    if not start:
        raise InputError(f"{path} is empty")
    if path.suffix.lower() == ".adf" or _has_header(path):
        return "GDAL raster"
    named = (kind for kind, known in _SUFFIXES.items() if path.suffix.lower()[1:] in known.split())
    kind = _matching(_SIGNATURES, start) or next(named, None) or _matching(_TEXTS, start)
    if kind == "shapefile" and path.suffix.lower() == ".shx":
        return "shapefile part"
    return _in_archive(path) if kind == "ZIP" else kind or "text"


def wrong_format(path: str | os.PathLike[str], expected: str) -> InputError:
    """The error that names a file's format, and says what to do with it."""
    kind = format_of(path)
    advice = f"; {_ADVICE[kind]}" if kind in _ADVICE else ""
    return InputError(f"{path} is in {kind} format, where {expected} is expected{advice}")
