"""What the names of a table's columns mean."""

import re
import unicodedata

# In order of preference: a table that has both is gridded in its projected coordinates.
_PAIRS = (
    ("x", "y", False),
    (
        "easting eastings east rechtswert ostwert",
        "northing northings north hochwert nordwert",
        False,
    ),
    ("lon long lng longitude longitud lange", "lat latitude latitud breite", True),
    ("e", "n", False),
)
_UNITS = re.compile(r"[kcm]?m|ft|feet|met(re|er)s?|dd|deg(rees?)?(_east|_north)?|\u00b0|ppm|%")
_FILLERS = re.compile(
    r"coord(inate)?s?|point|pos(ition)?|loc(ation)?|utm|gps|wgs|dec(imal)?|map|station|site|centroid"
)
_BRACKETED = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_LABEL = re.compile(r"|(f|object|.*[_ ])?id|rownames|index|row|(point )?n[or]\.?|#|unnamed: \d+")


def fold(name: str) -> str:
    """A name without its letter case, accents and extra spaces."""
    letters = unicodedata.normalize("NFKD", " ".join(name.split()).casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def without_units(name: str) -> str:
    """``depth`` for ``Depth (m)``."""
    return fold(_BRACKETED.sub("", name))


def _gist(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    parts = re.findall(r"[^\W\d_]+", without_units(spaced).replace("coord", " coord"))
    kept = [part for part in parts if not (_FILLERS.fullmatch(part) or is_unit(part))]
    return (
        kept[0]
        if len(kept) == 2 and kept[0][:2] in ("lo", "la") and kept[1][0] in "enws"
        else "".join(kept)
    )


def find_coordinates(names: list[str], degrees: bool = False) -> tuple[int, int] | None:
    """The indices of the columns that are named as x and y, or with `degrees` as lon and lat."""
    gists = [_gist(name[:80]) for name in names]
    for x_names, y_names, _ in (pair for pair in _PAIRS if pair[2] or not degrees):
        xs = [index for index, gist in enumerate(gists) if gist in x_names.split()]
        ys = [index for index, gist in enumerate(gists) if gist in y_names.split()]
        if xs and ys:
            # R adds a column "X" of row numbers, so take the x that is spelt like the y.
            return min(xs, key=lambda x: names[x].isupper() != names[ys[0]].isupper()), ys[0]
    return None


def are_degrees(x_name: str, y_name: str) -> bool:
    """Whether two names say longitude and latitude."""
    x_gist, y_gist = _gist(x_name), _gist(y_name)
    return any(x_gist in xs.split() and y_gist in ys.split() and deg for xs, ys, deg in _PAIRS)


def counts_backwards(name: str) -> bool:
    """Whether a longitude is named as degrees west, or a latitude as degrees south."""
    return bool(re.search(r"(?<![a-z])(deg(rees?)?)?(w(est)?|s(outh)?)(?![a-z\d])", fold(name)))


def are_planar(x_name: str, y_name: str) -> bool:
    """Whether two names say easting and northing."""
    return _gist(x_name) in _PAIRS[1][0].split() and _gist(y_name) in _PAIRS[1][1].split()


def is_coordinate(name: str) -> bool:
    """Whether a column is named as one of a pair of coordinates, and not by a letter alone."""
    return any(_gist(name[:80]) in f"{xs} {ys}".split() for xs, ys, _ in _PAIRS[1:3])


def with_units(name: str) -> tuple[str, str]:
    """``("Depth", "m")`` for ``Depth (m)``."""
    found = re.fullmatch(r"(.*?\S)\s*[(\[](.+)[)\]]", name)
    return (found[1], found[2]) if found else (name, "")


def further_coordinate(name: str) -> str | None:
    """ "z" for a column that is named as a depth, and "time" for one that is named as a time."""
    words = set(re.findall(r"[^\W\d_]+", without_units(name)))
    if words & {"z", "depth", "altitude", "level", "pressure", "tiefe", "profondeur"}:
        return "z"
    return (
        "time"
        if words
        & {"t", "time", "date", "datetime", "timestamp", "day", "doy", "hour", "month", "year"}
        else None
    )


def is_unit(cell: str) -> bool:
    """Whether a cell belongs in a row of units."""
    return bool(_BRACKETED.fullmatch(cell) or _UNITS.fullmatch(cell.lower()))


def is_label(name: str) -> bool:
    """Whether a column numbers the rows, rather than measuring something."""
    return _LABEL.fullmatch(fold(name)) is not None
