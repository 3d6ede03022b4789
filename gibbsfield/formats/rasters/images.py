"""Pictures of every bit depth and colour model, and 16-bit height maps."""

import json
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gibbsfield.formats.rasters import binary, gdal
from gibbsfield.formats.rasters.nodata import to_floats
from gibbsfield.formats.source import (
    PathLike,
    decoding,
    format_of,
    require_bytes,
    require_room,
    wrong_format,
)
from gibbsfield.formats.staging import staged_output
from gibbsfield.grid import Grid, Raster
from mrf import checks
from mrf.errors import InputError
from mrf.typing import Bools, Floats

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")

_LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP")
_BEST_DEFLATE_RATIO = 1032  # 258 bytes in two bits
_PNM_HEADER = re.compile(rb"P(\d)" + rb"(?:\s|#[^\n]*\n)+(\d{1,9})" * 3 + rb"\s")
_HEIGHT_KEY = "gibbsfield height map"


@dataclass(frozen=True)
class _Decoded:
    pixels: Floats  # (rows, columns, channels), as stored
    white: float
    transparent: Bools | None = None
    heights: str | None = None  # a height map's description


def read_image(path: PathLike, grey: bool = False, *, transparent: float | None = None) -> Floats:
    """Read a picture as (rows, columns) or (rows, columns, 3), from 0 for black to 1 for white.

    PNG, JPEG, TIFF, BMP, GIF, PGM, PPM, WebP, PFM and .npy are read at their full depth. Palettes
    are looked up, grey stored as RGB becomes grey, and a camera's rotation is applied. Files of
    floats are returned as they are.

    Parameters
    ----------
    grey : bool
        Turn colour into BT.601 luma.
    transparent : float, optional
        The value for wholly transparent or nodata pixels, such as NaN. By default they keep theirs.
    path : str or Path

    Returns
    -------
    (rows, columns) or (rows, columns, 3) array

    Raises
    ------
    InputError
        If the file is missing, damaged or in another format.
    """
    picture = _decode(path)
    pixels = picture.pixels / picture.white
    if _is_grey(pixels):
        pixels = pixels[..., 0]
    elif grey:
        pixels = pixels @ _LUMA if pixels.shape[2] == 3 else pixels.mean(axis=2)
    if transparent is not None and picture.transparent is not None:
        pixels[picture.transparent] = transparent
    return pixels


def read_levels(path: PathLike, nodata: float | None = None) -> Raster:
    """A picture's stored numbers, or a height map's heights, with a band for each colour."""
    picture = _decode(path)
    pixels = picture.pixels[..., :1] if _is_grey(picture.pixels) else picture.pixels
    values = to_floats(path, np.moveaxis(pixels, -1, 0), nodata)
    if picture.transparent is not None:
        values[:, picture.transparent] = np.nan
    if picture.heights is None:
        return Raster(values, placed_grid(path, pixels.shape))
    with decoding(path, "a height map"):
        record = json.loads(picture.heights)
        if record["version"] != 1:
            raise ValueError(f"its version is {record['version']}; upgrade gibbsfield")
        grid = Grid(pixels.shape[:2], record["transform"], record["crs"])
        return Raster(record["offset"] + record["scale"] * values, grid)


def _is_grey(pixels: Floats) -> bool:
    first = np.broadcast_to(pixels[..., :1], pixels.shape)
    return pixels.shape[2] == 1 or np.array_equal(pixels, first, equal_nan=True)


def _decode(path: PathLike) -> _Decoded:
    kind = format_of(path)
    if kind == "PFM":
        return _Decoded(binary.read_pfm(path), 1)
    if kind == "NumPy":
        return _from_array(path, binary.map_npy(path))
    if kind in gdal.FORMATS:
        return _decode_with_gdal(path)
    if kind != "image":
        raise wrong_format(path, "a picture")
    with Path(path).open("rb") as file:
        start = file.read(26)
    if start.startswith(b"\x89PNG") and len(start) == 26:
        width, height = int.from_bytes(start[16:20]), int.from_bytes(start[20:24])
        least = width * height * start[24] // (8 * _BEST_DEFLATE_RATIO)
        require_bytes(path, f"{height} x {width} pixels", least, Path(path).stat().st_size)
        if start[24] == 16 and start[25] != 0:  # Pillow would keep 8 bits of each channel.
            return _decode_with_gdal(path, turn=False)
    return _decode_pnm(path) if re.match(rb"P[2356]", start) else _decode_with_pillow(path)


def _decode_pnm(path: PathLike) -> _Decoded:
    """PGM and PPM as stored. Pillow rescales their numbers, and GDAL lacks the plain kinds."""
    content = Path(path).read_bytes()
    if not (header := _PNM_HEADER.match(content)):
        raise InputError(f"{path} does not start with a PGM or PPM header: width, height and white")
    kind, width, height, white = map(int, header.groups())
    shape, body = (height, width, 3 if kind in (3, 6) else 1), content[header.end() :]
    if not (0 < white < 65536 and width and height):
        raise InputError(f"{path}: the header claims {height} x {width} pixels up to {white}")
    count, size = height * width * shape[2], 2 if kind > 3 and white > 255 else 1
    require_bytes(path, f"{height} x {width} pixels", count * size, len(body))
    require_room(path, shape)
    if header[0].endswith(b"\r") and body[:1] == b"\n" and len(body) > count * size:
        body = body[1:]
    with decoding(path, "a picture"):
        if kind > 3:
            stored = np.frombuffer(body, f">u{size}", count)
        else:
            stored = np.array(re.sub(rb"#.*", b"", body).split()[:count], np.int64)
        return _Decoded(stored.reshape(shape).astype(np.float64), white)


def placed_grid(path: PathLike, shape: tuple[int, ...]) -> Grid:
    """A picture's grid, which a world file or an .aux.xml beside it may put on the map."""
    file = Path(path)
    endings = (f"{file.suffix}w", f"{file.suffix[:2]}{file.suffix[-1:]}w", ".wld")
    beside = [
        Path(f"{file.with_suffix('')}{case}") for e in endings for case in (e.lower(), e.upper())
    ]
    if not any(map(Path.is_file, (*beside, Path(f"{path}.aux.xml")))):
        return Grid((shape[0], shape[1]))
    with gdal.open_dataset(path) as dataset:
        if dataset.shape != shape[:2]:
            raise InputError(f"{path} has both a world file and a camera's rotation; remove one")
        return gdal.grid_of(dataset)


def read_picture(path: PathLike, transparent: float | None = None) -> Raster:
    """`read_image` with a band for each colour, on the map if the file says where it is."""
    pixels = np.atleast_3d(read_image(path, transparent=transparent))
    if format_of(path) in gdal.FORMATS:
        grid = gdal.read_grid(path).upright()
    else:
        grid = (
            placed_grid(path, pixels.shape)
            if format_of(path) == "image"
            else Grid(pixels.shape[:2])
        )
    return Raster(np.moveaxis(pixels, -1, 0), grid)


def _from_array(path: PathLike, stored: NDArray[Any]) -> _Decoded:
    if stored.ndim != 2 and (stored.ndim != 3 or stored.shape[2] > 4):
        raise InputError(f"{path} has shape {stored.shape}, not (rows, columns[, up to 4 colours])")
    require_room(path, stored.shape)
    pixels = to_floats(path, np.atleast_3d(stored))
    white = np.iinfo(stored.dtype).max if stored.dtype.kind == "u" and stored.itemsize < 4 else 1
    if pixels.shape[2] in (2, 4):
        return _Decoded(pixels[..., :-1], white, pixels[..., -1] == 0)
    return _Decoded(pixels, white)


def _decode_with_pillow(path: PathLike) -> _Decoded:
    from PIL import Image, ImageOps

    with decoding(path, "a picture"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about size, which we check, and about camera metadata
        with Image.open(path, formats=_PILLOW_FORMATS) as opened:
            require_room(path, (opened.height, opened.width, len(opened.getbands())))
            image = ImageOps.exif_transpose(opened)
        if image.mode.startswith("I"):
            pixels = np.asarray(image, dtype=np.float64)
            clear = pixels == image.info.get("transparency", -1)
            return _Decoded(pixels[..., None], 65535, clear, image.info.get(_HEIGHT_KEY))
        is_grey = image.mode in ("1", "L", "LA")
        return _from_array(path, np.asarray(image.convert("LA" if is_grey else "RGBA")))


def _decode_with_gdal(path: PathLike, turn: bool = True) -> _Decoded:
    with gdal.open_dataset(path) as dataset:
        require_room(path, (dataset.count, *dataset.shape))
        north_up = gdal.grid_of(dataset).north_up() if turn else (slice(None),) * 2
        stored = np.moveaxis(dataset.read(gdal.data_bands(dataset)), 0, -1)[north_up]
        transparent = ((dataset.dataset_mask() == 0) | gdal.transparent(dataset))[north_up]
        if dataset.colorinterp[0].name == "palette":
            table = np.array(list(dataset.colormap(1).values()), dtype=np.float64)
            return _Decoded(table[stored[..., 0], :3], 255, transparent)
        bits = dataset.tags(1, "IMAGE_STRUCTURE").get("NBITS", 8 * stored.itemsize)
        white = 2 ** int(bits) - 1 if stored.dtype.kind == "u" else 1
        codes = [dataset.nodata] if stored.dtype.kind != "u" else []
        return _Decoded(to_floats(path, stored, *codes), white, transparent)


def write_image(path: PathLike, pixels: ArrayLike) -> None:
    """Write (rows, columns) grey or (rows, columns, 3) colour, from 0 to 1, in 8 bits.

    Parameters
    ----------
    path : str or Path
        Its extension picks the format.
    pixels : array

    Raises
    ------
    InputError
        If the path cannot be written, or the shape is wrong.
    """
    from PIL import Image

    values = np.nan_to_num(checks.floats("pixels", pixels, missing=True))
    if values.ndim < 2 or values.shape[2:] not in ((), (3,)):
        raise InputError(f"a picture is (rows, columns[, 3]), not of shape {values.shape}")
    with staged_output(path, IMAGE_SUFFIXES) as staged:
        Image.fromarray(np.round(255 * values.clip(0, 1)).astype(np.uint8)).save(staged)


def height_levels(values: Floats) -> tuple[NDArray[np.uint16], float, float, bool]:
    """16-bit levels that span the heights, their offset and scale, and whether 0 is for voids."""
    void = np.isnan(values)
    low, high = (np.nanmin(values), np.nanmax(values)) if not void.all() else (0.0, 0.0)
    first = int(void.any())
    scale = float(high - low) / (65535 - first) or 1.0
    levels = np.where(void, 0, first + np.round((values - low) / scale)).astype(np.uint16)
    return levels, float(low - first * scale), scale, bool(first)


def write_height_map(path: Path, raster: Raster) -> None:
    """Write one band as 16-bit grey.

    A text chunk records ``height = offset + scale * level``, the transform and the CRS.
    """
    from PIL import Image, PngImagePlugin

    levels, offset, scale, has_voids = height_levels(raster.values)
    place = {"transform": raster.grid.transform, "crs": raster.grid.crs}
    notes = PngImagePlugin.PngInfo()
    notes.add_text(
        _HEIGHT_KEY, json.dumps({"version": 1, "offset": offset, "scale": scale} | place)
    )
    if raster.source:
        notes.add_text("Source", raster.source)
    transparency: dict[str, Any] = {"transparency": 0} if has_voids else {}
    Image.fromarray(levels).save(path, "PNG", pnginfo=notes, **transparency)
