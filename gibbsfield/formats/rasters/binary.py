"""Plain binary arrays: NumPy's .npy, portable float maps and Middlebury flow files."""

import math
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gibbsfield.formats.rasters.nodata import to_floats
from gibbsfield.formats.source import PathLike, decoding, format_of, require_bytes, require_room
from gibbsfield.formats.staging import staged_output
from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats

_PFM_HEADER = re.compile(
    rb"P([fF])\s+(?:#.*\n\s*)*(\d{1,18})\s+(\d{1,18})\s+([-+]?)[\d.]+(?:[eE][-+]?\d+)? *(\r\n|\s)"
)
_FLO_HEADER = struct.Struct("<4sii")
_FLO_UNKNOWN = 1e9  # Middlebury's threshold


def _mapped(
    path: PathLike, offset: int, dtype: Any, shape: tuple[int, ...], order: Any = "C"
) -> Any:
    claim = f"{' x '.join(map(str, shape)) or 1} values"
    if min(shape, default=1) < 1:
        raise InputError(f"{path}: the header claims {claim}")
    needed = offset + math.prod(shape) * np.dtype(dtype).itemsize
    require_bytes(path, claim, needed, Path(path).stat().st_size)
    return np.memmap(path, dtype, "r", offset, shape, order)


def _require_no_more(path: PathLike, array: Any) -> None:
    # A wrong width would shear the picture without a word. A final line ending does no harm.
    spare = Path(path).stat().st_size - array.offset - array.nbytes
    if spare > 2:
        raise InputError(f"{path} holds {spare:,} bytes more than its header claims")


def map_npy(path: PathLike) -> NDArray[Any]:
    """The array in a .npy file, mapped rather than read. Pickled objects are never loaded."""
    with decoding(path, "a NumPy array"), Path(path).open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, by_column, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.kind not in "biuf":
            raise InputError(f"{path} holds values of type {dtype}, not real numbers")
        return np.asarray(_mapped(path, file.tell(), dtype, shape, "F" if by_column else "C"))


def read_npy(path: PathLike, nodata: float | None = None) -> Floats:
    """The array in a .npy file as float64, with NaN for infinities and for `nodata`."""
    stored = map_npy(path)
    require_room(path, stored.shape)
    return to_floats(path, stored, nodata)


def write_npy(path: Path, values: NDArray[Any]) -> None:
    """Write an array, to exactly this name."""
    values = np.ascontiguousarray(values)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(values))
        file.write(values.data)  # `np.save` would hide why a write failed.


def read_pfm(path: PathLike) -> Floats:
    """A portable float map as (rows, columns, channels), top row first, with NaN for inf."""
    with Path(path).open("rb") as file:
        header = _PFM_HEADER.match(file.read(1024))
    if header is None:
        raise InputError(f"{path} does not start with a PFM header: Pf, width, height and scale")
    kind, width, height, sign, _ = header.groups()
    shape = int(height), int(width), 3 if kind == b"F" else 1
    # Only the scale's sign is used: writers disagree on what its size means.
    stored = _mapped(path, header.end(), "<f4" if sign == b"-" else ">f4", shape)
    _require_no_more(path, stored)
    require_room(path, shape)
    return to_floats(path, stored[::-1])


def write_pfm(path: Path, values: Floats) -> None:
    """Write a grey float map, with inf for no data."""
    stored = np.where(np.isnan(values), np.inf, values)[::-1].astype("<f4")
    path.write_bytes(b"Pf\n%d %d\n-1.0\n" % values.shape[::-1] + stored.tobytes())


def read_flo(path: PathLike) -> Floats:
    """Read a Middlebury flow file as (rows, columns, 2): u to the right, v down, NaN unknown.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    (rows, columns, 2) array

    Raises
    ------
    InputError
        If it is no flow file, or its size is not what its header claims.
    """
    format_of(path)
    with Path(path).open("rb") as file:
        header = file.read(_FLO_HEADER.size)
    if len(header) < _FLO_HEADER.size or not header.startswith(b"PIEH"):
        raise InputError(f"{path} does not start with a .flo header: PIEH, width and height")
    _, width, height = _FLO_HEADER.unpack(header)
    stored = _mapped(path, _FLO_HEADER.size, "<f4", (height, width, 2))
    _require_no_more(path, stored)
    require_room(path, stored.shape)
    flow = to_floats(path, stored)
    flow[~(np.abs(flow) <= _FLO_UNKNOWN).all(axis=-1)] = np.nan
    return flow


def write_flo(path: PathLike, flow: ArrayLike) -> None:
    """Write (rows, columns, 2) flow as a Middlebury flow file. NaN is written as unknown.

    Parameters
    ----------
    path : str or Path
    flow : (rows, columns, 2) array

    Raises
    ------
    InputError
        If the path cannot be written, or the shape is wrong.
    """
    values = checks.floats("flow", flow, missing=True)
    if values.ndim != 3 or values.shape[2] != 2:
        raise InputError(f"flow must have the shape (rows, columns, 2), not {values.shape}")
    values[np.isnan(values).any(axis=-1)] = 10 * _FLO_UNKNOWN
    header = _FLO_HEADER.pack(b"PIEH", values.shape[1], values.shape[0])
    with staged_output(path, (".flo",)) as staged:
        staged.write_bytes(header + values.astype("<f4").tobytes())
