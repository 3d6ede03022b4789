"""Stacks that are read a few frames at a time, so that memory does not grow with their number."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.coordinates import reconcile
from gibbsfield.coordinates.clocks import (
    NO_CLOCK,
    UNIX,
    dates_of,
    on_clock,
    same_calendar,
    seconds_of,
)
from gibbsfield.formats.rasters.any_format import read_layers
from gibbsfield.formats.rasters.layers import Layers
from gibbsfield.formats.rasters.nodata import blank_undeclared
from gibbsfield.formats.source import PathLike, format_of, warn
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError, InputWarning
from mrf.typing import Bools, Floats

_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?!\d)")
_VALUES_AT_ONCE = 2**18  # two megabytes


def _by_number(path: PathLike) -> list[Any]:
    return [int(p) if at % 2 else p for at, p in enumerate(re.split(r"(\d+)", str(path)))]


def _dates_in_names(paths: Sequence[PathLike]) -> Floats | None:
    """The dates that the files are named by, unless they are listed evenly and in order anyway."""
    found = [_DATE.search(Path(path).name) for path in paths]
    try:
        times = np.array([seconds_of("-".join(date.groups())) for date in found if date])
    except ValueError:
        return None
    waits = np.diff(times)
    is_uneven = waits.size and (waits.min() < 0 or waits.max() > 1.2 * waits.min())
    return times if is_uneven and len(set(times)) == len(paths) else None


class FrameSeries:
    """What `read_frames` gives, left in its files. It has the attributes of `Frames`."""

    def __init__(self, paths: Sequence[PathLike], name: str | None, nodata: float | None) -> None:
        if not paths:
            raise InputError("give at least one file of frames")
        self._paths, self._name, self._nodata = list(paths), name, nodata
        self._is_turned = len(paths) > 1 or format_of(paths[0]) != "NetCDF"
        first = self._read(0, 0, 1)
        self.grid: Grid = first.raster.grid
        self.name, self.attributes = first.raster.name or "z", first.raster.attributes
        self.clock = first.clock
        self.domain: Bools | None = None
        self._order: list[tuple[int, int]] = []  # each frame's file, and its number there
        times, bounds = [], []
        for file, path in enumerate(paths):
            layers = self._read(file, 0, 1) if file else first
            reconcile.frame_on(str(path), layers.raster, self.grid, str(paths[0]))
            self._require_same_quantity(path, layers.raster)
            self._order += [(file, number) for number in range(layers.count)]
            times.append(self._on_own_clock(path, layers, layers.times))
            labels = layers.raster.grid.labels
            bounds.append(self._on_own_clock(path, layers, labels.time_bounds if labels else None))
        self._set_times(times, bounds)
        reconcile.warn_if_uneven(str(paths[0]), self.grid)
        self._is_read = False

    def _require_same_quantity(self, path: PathLike, raster: Raster) -> None:
        units = [str(said.get("units", "")) for said in (raster.attributes, self.attributes)]
        for what, own, usual in (("holds", raster.name or self.name, self.name), ("is in", *units)):
            if own.lower() != usual.lower() and own and usual not in ("", "z"):
                warn(path, f"it {what} {own}, but {self._paths[0]} {what} {usual}")

    def _on_own_clock(self, path: PathLike, layers: Layers, times: Floats | None) -> Floats | None:
        if times is None or bool(layers.clock[0]) != bool(self.clock[0]):
            return None
        if not same_calendar(layers.clock, self.clock):
            raise InputError(
                f"{path} has the calendar {layers.clock[1] or 'standard'}, but {self._paths[0]} "
                f"has {self.clock[1] or 'standard'}"
            )
        return on_clock(times, layers.clock, self.clock)

    def _set_times(self, parts: list[Floats | None], bounds: list[Floats | None]) -> None:
        """Order the frames of several files by their times, if all have them."""
        paths, known = self._paths, [part for part in parts if part is not None]
        times = np.concatenate(known) if len(known) == len(parts) else None
        order = np.arange(len(self))
        if not known and len(paths) == len(self) and (named := _dates_in_names(paths)) is not None:
            warn(paths[0], "the files' names hold dates, which give their order and their times")
            times, self.clock = named, UNIX
        if times is not None:
            if is_reversed := len(paths) == 1 < len(times) and (np.diff(times) < 0).all():
                warn(paths[0], "its times decrease, so the frames are taken in reverse")
            if len(paths) > 1 or is_reversed:
                order = np.argsort(times, kind="stable")
            if (steps := np.diff(times[order]) <= 0).any():
                at = paths[self._order[order[steps.argmax() + 1]][0]]
                warn(at, "times repeat or do not increase there, so frames are taken as they come")
                times, order = None, np.arange(len(self))
        elif known:
            at = paths[[part is None for part in parts].index(True)]
            warn(at, "it has no time like the others', so the frames are taken as they come")
        elif list(map(str, paths)) == sorted(map(str, paths)) and paths != sorted(
            paths, key=_by_number
        ):
            warn(
                paths[0],
                "the files are taken as listed, where 10 comes before 2; list them in order",
            )
        self.times: Floats | None = None if times is None else times[order]
        self.clock = NO_CLOCK if times is None else self.clock
        self._order = [self._order[at] for at in order]
        if len(paths) == 1 and order[0] and self.grid.labels:
            self.grid = replace(self.grid, labels=self.grid.labels.of_frames(order))
        if len(paths) > 1 and (labels := self.grid.labels):
            spans = [part for part in bounds if part is not None]
            ends = np.concatenate(spans)[order] if len(spans) == len(paths) else None
            self.grid = replace(
                self.grid, labels=labels.with_times(len(self), self.times, self.clock, ends)
            )

    def __len__(self) -> int:
        return len(self._order)

    def dates(self, first: int, ahead: Floats) -> list[str] | None:
        """Those of the frames from `first` on, and of ones this far `ahead` of the last."""
        if self.times is None:
            return None
        return dates_of(np.append(self.times[first:], self.times[-1] + ahead), self.clock)

    def _read(self, file: int, start: int, stop: int) -> Layers:
        layers = read_layers(self._paths[file], self._name, self._nodata, slice(start, stop))
        return replace(layers, raster=layers.raster.north_up()) if self._is_turned else layers

    def _runs(self, start: int, stop: int | None) -> Iterator[tuple[int, int, int]]:
        """The file, start and stop of frames that can be read at once."""
        step = max(_VALUES_AT_ONCE // (self.grid.shape[0] * self.grid.shape[1]), 1)
        wanted = enumerate(self._order[start:stop])
        for (file, _), run in groupby(wanted, lambda item: (item[1][0], item[1][1] - item[0])):
            numbers = [number for _, (_, number) in run]
            yield from ((file, at, min(at + step, numbers[-1] + 1)) for at in numbers[::step])

    def frames(self, start: int = 0, stop: int | None = None) -> Iterator[Floats]:
        """Each frame in turn. Once all have been read, `domain` is known and no warning repeats."""
        filled, has_gaps = np.ones(self.grid.shape, np.bool_), False
        for file, first, last in self._runs(start, stop):
            with warnings.catch_warnings():
                if self._is_read:
                    warnings.simplefilter("ignore", InputWarning)
                path, layers = self._paths[file], self._read(file, first, last)
                if self._nodata is None:
                    blank_undeclared(path, layers.raster.values)
                warnings.simplefilter("ignore", InputWarning)
                values = reconcile.frame_on(str(path), layers.raster, self.grid, "")
            if layers.filled is not None and not self._is_turned:
                filled, has_gaps = filled & layers.filled, has_gaps or layers.has_gaps
            yield from values
        if not self._is_read and has_gaps and filled.any():
            self.domain = ~filled
        self._is_read = True

    def mask(self, name: str) -> Bools:
        """Where another variable of the first file is neither 0 nor void, in any of its frames."""
        other = FrameSeries(self._paths[:1], name, np.nan)
        levels = np.zeros(other.grid.shape)
        for frame in other.frames():
            levels = np.fmax(levels, abs(frame))
        if not levels.any():
            raise InputError(f"the mask {name} leaves no cell inside")
        return np.asarray(reconcile.mask_on(name, Raster(levels, other.grid), self.grid) > 0)
