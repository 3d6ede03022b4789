"""What every reader shares: telling formats apart, and messages that name the file."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from mrf.errors import GibbsfieldError, InputError, InputWarning
from mrf.runtime.memory import require_memory

PathLike: TypeAlias = str | os.PathLike[str]

_SIGNATURES = {
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "NumPy": (b"\x93NUMPY",),
    "NetCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "PFM": (b"Pf\n", b"PF\n", b"Pf\r", b"PF\r"),
    "image": (b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a", b"P2\n", b"P5\n", b"P6\n"),
    "LAS": (b"LASF",),
    "flow": (b"PIEH",),
    "workbook or ZIP": (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"),
    "shapefile": (b"\0\0\x27\x0a",),
}
_SUFFIXES = {
    "GeoTIFF": (".tif", ".tiff"),
    "NumPy": (".npy",),
    "NetCDF": (".nc", ".nc4"),
    "PFM": (".pfm",),
    "image": (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".webp"),
    "LAS": (".las", ".laz"),
    "flow": (".flo",),
    "GDAL raster": (".hgt", ".bil", ".flt", ".img"),
}


def format_of(path: PathLike) -> str:
    """The format that a file's first bytes show, or else its extension, or else ``"text"``."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: there is no such file")
    if not path.is_file():
        raise InputError(f"{path} is a folder or a stream, not a file")
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError(f"{path} is empty")
    shown = (name for name, signatures in _SIGNATURES.items() if start.startswith(signatures))
    named = (name for name, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes)
    return next(shown, None) or next(named, "text")


@contextmanager
def decoding(path: PathLike, what: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into an error that names it."""
    try:
        yield
    except (GibbsfieldError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error.__cause__ or error).split()) or type(error).__name__
        raise InputError(f"{path} cannot be read as {what}: {cause[:300]}") from None


def require_bytes(path: PathLike, claim: str, needed: int, size: int) -> None:
    """Refuse a file whose header claims more than it holds."""
    if needed > size:
        raise InputError(
            f"{path}: the header claims {claim}, which takes {needed:,} bytes, "
            f"but the file holds {size:,}; it is cut short or damaged"
        )


def require_room(path: PathLike, shape: Sequence[int], advice: str = "read a part of it") -> None:
    """Refuse a file whose values, with the reader's working copies, would not fit in memory."""
    needed = 20.0
    for side in shape:
        needed *= side
    require_memory(needed, f"{path}, with {' x '.join(f'{n:,}' for n in shape)} values,", advice)


def warn(path: PathLike, message: str) -> None:
    """Say what was skipped or assumed in a file."""
    warnings.warn(f"{path}: {message}", InputWarning, stacklevel=3)


def counted(count: int, noun: str) -> str:
    """``1 row``, ``1,200 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    """A piece of a file, made short and printable for a message."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")
