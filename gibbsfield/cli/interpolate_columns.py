"""The columns and rasters that `--z`, `--time` and `--covariates` name."""

from pathlib import Path
from typing import Any

from gibbsfield import formats
from gibbsfield.formats.source import warn
from gibbsfield.formats.tables import names
from gibbsfield.formats.tables.points import Places, Points, column_names, days_of
from gibbsfield.grid import Raster
from mrf.errors import InputError


def _levels(flag: str, text: str) -> Any:
    def number(word: str) -> float:
        try:
            return float(word)
        except ValueError:
            return days_of(word)

    try:
        found = [number(word) for word in text.split(",")]
    except ValueError:
        raise InputError(
            f"{flag} must be numbers or ISO dates between commas, not {text!r}"
        ) from None
    return found if len(found) > 1 else found[0]


class Columns:
    """`further` gives the column of z and of time, each with the text of its `--at-` flag."""

    def __init__(
        self, further: dict[str, tuple[str | None, str | None]], covariates: str | None
    ) -> None:
        for name, (column, levels) in further.items():
            if levels and not column:
                raise InputError(f"--at-{name} needs --{name}, the data's column")
        self._further = {name: (column, to) for name, (column, to) in further.items() if column}
        self._covariates: dict[str, tuple[str | None, Path | None]] = {}
        for word in filter(None, map(str.strip, (covariates or "").split(","))):
            column, _, file = word.rpartition("=")
            if column or (Path(file).suffix and Path(file).is_file()):
                self._covariates[column or file] = column or None, Path(file)
            else:
                self._covariates[word] = word, None
        listed, pairs = self._covariates.values(), self._further.values()
        self.rasters = [path for _, path in listed if path]
        self.of_data = [column for column, _ in (*pairs, *listed) if column]
        self.of_places = [column for column, to in (*pairs, *listed) if column and not to]

    def arguments(self, data: Points | Raster, places: Places | None) -> dict[str, Any]:
        """Those of `interpolate`."""
        if isinstance(data, Raster) and self.of_data:
            raise InputError(f"a raster has no column {self.of_data[0]}, and there is no such file")

        def at_data(column: str) -> Any:
            return data.columns[column] if isinstance(data, Points) else None

        def at_places(column: str, advice: str) -> Any:
            if places is None:
                raise InputError(f"a grid has no column {column}; give {advice}, or places by --at")
            return places.numbers[column]

        found: dict[str, Any] = {"covariates": {}}
        for name, (column, text) in self._further.items():
            flag = f"--at-{name}"
            found[name] = at_data(column), _levels(flag, text) if text else at_places(column, flag)
        for name, (own, path) in self._covariates.items():
            other = formats.read_raster(path) if path else at_places(name, f"{name}=RASTER")
            found["covariates"][name] = (at_data(own), other) if own else other
        return found

    def point_out_unused(self, path: Path, layer: str | None, data: Points, places: Places) -> None:
        """Warn of a depth or a time that the data and the places both have."""
        used = {names.fold(name) for name in (*self.of_data, data.name)}
        shared = {names.fold(name) for name in places.columns} - used
        for name in column_names(path, layer) if shared else ():
            flag = names.further_coordinate(name)
            if flag and flag not in self._further and names.fold(name) in shared:
                warn(
                    path,
                    f"the places have the column {name} too, which goes unused; "
                    f"pass --{flag} {name} if the values vary with it",
                )
