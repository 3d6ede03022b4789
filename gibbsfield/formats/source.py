"""What every reader shares: checks and messages that name the file."""

import errno
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

from gibbsfield.formats.recognition import format_of as format_of
from gibbsfield.formats.recognition import wrong_format as wrong_format
from mrf.errors import GibbsfieldError, InputError, InputWarning
from mrf.runtime.memory import require_memory

PathLike: TypeAlias = str | os.PathLike[str]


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


@contextmanager
def writing_netcdf(path: PathLike) -> Iterator[None]:
    """Turn netCDF4's bare error for a failed write into one that names the likely cause."""
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        message = f"could not be written; is the disk full? ({error})"
        raise OSError(errno.EIO, message, str(path)) from None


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
