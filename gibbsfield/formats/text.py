"""Text files in any of the usual encodings."""

import bz2
import codecs
import gzip
import lzma
import re
from pathlib import Path
from typing import Any

from gibbsfield.formats.source import PathLike, decoding, format_of, warn, wrong_format
from mrf.errors import InputError
from mrf.runtime.memory import require_memory, usable_bytes

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MEMORY_PER_BYTE = 8  # a plain table's measured peak is 7.3
_PEEKED_BYTES = 1 << 16  # as much as a table's dialect is told from
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def read_text(path: PathLike, encoding: str | None = None, any_kind: bool = False) -> str:
    """The text of a file, with ``\\n`` ending each line.

    UTF-8, UTF-16 and UTF-32 are recognised with or without a byte-order mark, and so are gzip,
    bzip2 and xz. Anything else is read as Windows-1252, with a warning, or as `encoding`.

    Raises
    ------
    InputError
        If the file is missing, empty, binary or too large for memory.
    """
    if format_of(path) != "text" and not any_kind:
        raise wrong_format(path, "text")
    what, advice = f"reading {path}", "thin it, or use a binary format"
    require_memory(_MEMORY_PER_BYTE * Path(path).stat().st_size, what, advice)
    raw = _read_bytes(path, usable_bytes() // _MEMORY_PER_BYTE + 1)
    require_memory(_MEMORY_PER_BYTE * len(raw), what, advice)
    text = _tidy(_decode(path, raw, encoding or _encoding(raw))).rstrip("\0\x1a")
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"{path}, line {line}: binary data, where text is expected")
    if not text or text.isspace():
        raise InputError(f"{path} is empty")
    return text


def peek_text(path: PathLike) -> str:
    """The start of a text file, decoded well enough to tell its format."""
    raw = _read_bytes(path, _PEEKED_BYTES)
    return _tidy(raw.decode(_encoding(raw), errors="replace"))


def _read_bytes(path: PathLike, limit: int) -> bytes:
    with Path(path).open("rb") as file:
        packer = next((p for mark, p in _PACKERS.items() if re.match(mark, file.peek(8))), None)
        if packer is None:
            return file.read(min(limit, Path(path).stat().st_size))
        unpacked = bytearray()
        with decoding(path, packer.__name__), packer.open(file) as packed:
            while len(unpacked) < limit and (block := packed.read(_PEEKED_BYTES)):
                unpacked += block
        return bytes(unpacked)


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    # Without a mark, wide encodings show in the zero bytes of digits and Latin letters.
    start = raw[:4096].rstrip(b"\0")
    zeros = tuple(2 * start[at::4].count(0) > len(start[at::4]) for at in range(4))
    patterns: dict[tuple[int, ...], str] = {
        (0, 1, 0, 1): "utf-16-le",
        (1, 0, 1, 0): "utf-16-be",
        (0, 1, 1, 1): "utf-32-le",
        (1, 1, 1, 0): "utf-32-be",
    }
    return patterns.get(zeros, "utf-8")


def _decode(path: PathLike, raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is not the name of a text encoding") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding != "utf-8":
            raise InputError(f"{path}, line {line}: not {encoding} text: {error.reason}") from None
    text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if not _CONTROL.search(text):
        warn(path, f"line {line} is not UTF-8, so letters were read as Windows-1252")
    return text


def _tidy(text: str) -> str:
    # Joined files carry marks in the middle, and pasted cells carry zero-width spaces.
    for old, new in (
        ("\ufeff", ""),
        ("\u200b", ""),
        ("\r\r\n", "\n"),
        ("\r\n", "\n"),
        ("\r", "\n"),
    ):
        text = text.replace(old, new)
    return text
