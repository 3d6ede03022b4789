"""Windows of endless draws."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrf import checks
from mrf.errors import InputError, InputWarning
from mrf.runtime.executors import Executor, run_tasks
from mrf.runtime.streams import stream_keys
from mrf.typing import Floats, Seed
from samplers.fractals.endless import World
from samplers.fractals.ensemble import Drawn, require_room
from samplers.fractals.specification import Specification, refuse_together

WINDOW_SIDES = {1: 2**20, 2: 2048, 3: 192}


def corner_of(origin: Any, ndim: int) -> tuple[int, ...]:
    """An origin as whole numbers of any size."""
    corner = tuple(origin) if np.iterable(origin) else (origin,)
    if len(corner) != ndim:
        raise InputError(f"origin must have a whole number for each of {ndim} axes, not {origin!r}")
    return tuple(checks.count("each part of origin", part, -(10**30)) for part in corner)


@dataclass(frozen=True)
class Windows:
    """Endless draws at their amplitude, whose windows are counted from `origin`."""

    worlds: list[World]
    amplitude: float
    origin: tuple[int, ...]

    @classmethod
    def of(cls, wanted: Specification, origin: Any, count: int, rng: Seed) -> "Windows":
        refuse_together(
            "an origin in an endless surface", periodic=wanted.periodic,
            rasters_of_roughness=wanted.varies, skewness=wanted.skewness,
            kurtosis=wanted.kurtosis, a_measured_histogram=wanted.histogram,
        )  # fmt: skip
        corner, law = corner_of(origin, len(wanted.shape)), wanted.endless()
        # A float has 16 digits, and the heights grow with the distance.
        if (
            law.is_pinned
            and wanted.spectrum is None
            and max(map(abs, corner)) ** wanted.hurst > 1e13
        ):
            message = "so far from the origin, rounding of the large heights shows in their detail"
            warnings.warn(message, InputWarning, stacklevel=3)
        worlds = [World(law, key) for key in stream_keys(rng, count)]
        return cls(worlds, wanted.scale(law.roughness(wanted.spacing)), corner)

    def values(self, task: tuple[int, tuple[slice, ...]]) -> Floats:
        """One window of one draw."""
        draw, window = task
        corner = [start + span.start for start, span in zip(self.origin, window, strict=True)]
        heights = self.worlds[draw].window(corner, [span.stop - span.start for span in window])
        if len(self.worlds) > 1:  # Many draws do not all keep their tiles.
            self.worlds[draw] = World(self.worlds[draw].law, self.worlds[draw].key)
        heights *= self.amplitude
        return heights

    def spans(self, shape: tuple[int, ...], most: int) -> list[tuple[slice, ...]]:
        """Windows of at most so many cells a side that cover the shape."""
        starts = np.ndindex(*(math.ceil(side / most) for side in shape))
        return [
            tuple(
                slice(i * most, min(i * most + most, side))
                for i, side in zip(index, shape, strict=True)
            )
            for index in starts
        ]

    def drawn(self, wanted: Specification, executor: Executor | None) -> Drawn:
        require_room(wanted, count := len(self.worlds))
        surfaces = np.empty((count, *wanted.shape))
        spans = self.spans(
            wanted.shape, max(wanted.shape) if executor is None else WINDOW_SIDES[len(wanted.shape)]
        )
        tasks = [(draw, window) for draw in range(count) for window in spans]
        for (draw, window), heights in zip(
            tasks, run_tasks(self.values, tasks, executor), strict=True
        ):
            surfaces[draw][window] = heights
        return Drawn(surfaces.reshape(count, -1), self.amplitude, unit_law=self.worlds[0].law)
