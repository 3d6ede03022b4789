"""How a quantity is drawn: heights as lit terrain, signed values about zero, the rest plainly."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.typing import Floats

_HEIGHTS = re.compile(
    r"z|h|height|heights|elev(ation)?s?|ele|alt(itude)?|d[etsg]m|srtm|topo(graphy)?|terrain|relief"
    r"|bathy(metry)?|orog(raphy)?|hgt|contour|gebco|etopo"
)
_NOT_TERRAIN = re.compile(
    r"anomaly|anom|change|diff(erence)?|error|std|wave|geopotential|canopy|cloud"
)
_LENGTHS = re.compile(r"|[kcmun\u00b5]?m|met(er|re)s?|.*(ft|feet|foot)|m ?a\.?s\.?l\.?")
_LAND = ("#2f5d62", "#4f8a5b", "#9db56c", "#e3d592", "#c39a63", "#9a7560", "#f4f0ea")
_LOPSIDED = 0.1  # the least that the smaller side of zero must reach of the larger


def colour_map(name: Any) -> Any:
    """A matplotlib colour map, with a plain error for a name that it lacks."""
    from difflib import get_close_matches

    from matplotlib import colormaps
    from matplotlib.colors import LinearSegmentedColormap

    if not isinstance(name, str):
        return name
    if name == "land":
        return LinearSegmentedColormap.from_list("land", _LAND)
    if name not in colormaps:
        near = get_close_matches(name, list(colormaps)) or ["viridis", "RdBu_r", "terrain"]
        raise InputError(f"matplotlib has no colour map {name!r}; try {', '.join(near)}")
    return colormaps[name]


def is_height(words: str, units: str = "") -> bool:
    """Whether a name, such as ``zion_srtm`` or ``surface altitude``, is that of terrain."""
    parts = re.findall(r"[^\W\d_]+", words.lower())
    parts = [part for part in parts if len(part) > 1] or parts
    is_named = any(map(_HEIGHTS.fullmatch, parts)) and not any(map(_NOT_TERRAIN.fullmatch, parts))
    return is_named and bool(_LENGTHS.fullmatch(units.strip().lower()))


@dataclass(frozen=True)
class Look:
    """A quantity's `name` and `units`, its colours, and whether it is shaded as terrain."""

    name: str = ""
    units: str = ""
    cmap: Any = None
    shade: bool = False

    @classmethod
    def of(
        cls,
        name: str,
        attributes: Mapping[str, Any],
        hint: str = "",
        cmap: Any = None,
        shade: bool | None = None,
    ) -> "Look":
        """By what a file says of its values, or else by a `hint` such as the file's name."""
        title, units = str(attributes.get("long_name", name)), str(attributes.get("units", ""))
        words = f"{name} {attributes.get('long_name', '')} {attributes.get('standard_name', '')}"
        shade = is_height(words.strip() or hint, units) if shade is None else shade
        return cls(title if len(title) <= 40 else name[:40], units, colour_map(cmap), shade)

    def _with_units(self, name: str) -> str:
        return f"{name} ({self.units})" if name and self.units else name or self.units

    @property
    def label(self) -> str:
        return self._with_units(self.name)

    @property
    def std_label(self) -> str:
        return self._with_units("standard deviation")

    def scale(self, values: Floats) -> tuple[tuple[float, float], Any]:
        """The ends of the colour scale for these values, and its colours."""
        known = values[np.isfinite(values)]
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        if self.shade:
            return (low, high), self.cmap or colour_map("land")
        under, over = np.quantile(known, (0.02, 0.98)) if known.size else (0, 0)
        if min(-under, over) <= _LOPSIDED * max(-under, over):
            return (low, high), self.cmap or "viridis"
        return (-max(-low, high), max(-low, high)), self.cmap or "RdBu_r"
