"""Numbers as people write them: decimal commas, grouped digits, degrees, and words for nothing."""

import math
import re
from collections.abc import Iterable

_MISSING = frozenset(
    (
        *("", "-", "--", "---", ".", "..", "?", "*", "\u2013", "\u2014"),
        *("na", "n/a", "n.a.", "nan", "-nan", "+nan", "<na>", "null", "none", "nil", "\\n"),
        *("nd", "n.d.", "nodata", "no data", "missing", "inf", "-inf", "+inf", "1.#qnan"),
        *("#n/a", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"),
    )
)
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
    | {chr(ord(sign) + 0xFEE0): sign for sign in "+,-.0123456789"}  # full width
)
_NUMBER = {
    point: re.compile(
        rf"[-+]?(?=[{point}]?\d)(?:[1-9]\d{{0,2}}(?P<gap>[ '{group}])\d{{3}}(?:(?P=gap)\d{{3}})*"
        rf"|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}|\d*)(?:[{point}]\d*)?(?:[eEdD][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}
_PLAIN = {
    ".": str.maketrans("dD", "ee", " ',"),
    ",": str.maketrans("dD,", "ee.", " '."),
}
_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([-+NSEW]?) ?{_PART} ?(?:[\u00b0\u00ba] ?(?:{_PART} ?['\u2032] ?"
    rf"(?:{_PART} ?(?:\"|''|\u2033|\u201d) ?)?)?|(?=[NSEW]$))([NSEW]?)"
)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or holds one of the usual words for that."""
    return cell.lower() in _MISSING


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The number in a trimmed cell; NaN if it says that there is none; None for other text."""
    if decimal == "." and "_" not in cell:
        try:
            number = float(cell)
        except ValueError:
            pass
        else:
            return number if math.isfinite(number) else math.nan
    if is_missing(cell):
        return math.nan
    # Spreadsheets keep a number as text by writing '12 or ="12".
    cell = cell.translate(_LOOKALIKES).removeprefix("'")
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    if _NUMBER[decimal].fullmatch(cell):
        number = float(cell.translate(_PLAIN[decimal]))
        return number if math.isfinite(number) else None
    return _parse_angle(cell)


def _parse_angle(cell: str) -> float | None:
    found = _ANGLE.fullmatch(cell)
    if found is None:
        return None
    before, *parts, after = found.groups("0")
    degrees, minutes, seconds = (float(part.replace(",", ".")) for part in parts)
    if minutes >= 60 or seconds > 60 or (before and after):
        return None
    sign = -1 if (before or after) in ("-", "S", "W") else 1
    return sign * (degrees + minutes / 60 + seconds / 3600)


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    number = parse_number(cell)
    if number is None:
        number = parse_number(cell, ",")
    return number is not None and not math.isnan(number)


def decimal_marks(cells: Iterable[str]) -> tuple[dict[str, int], int | None]:
    """Which decimal marks some cell proves, each with the first such cell's index.

    Also gives the index of the first cell that reads differently with each, such as ``1,234``.
    """
    proofs: dict[str, int] = {}
    doubtful = None
    for index, cell in enumerate(cells):
        if "," in cell or ("." in cell and ("." not in proofs or doubtful is None)):
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if (point is None) != (comma is None):
                proofs.setdefault("," if point is None else ".", index)
            elif doubtful is None and point is not None and comma is not None:
                doubtful = index if abs(point - comma) > 0 else None
    return proofs, doubtful
