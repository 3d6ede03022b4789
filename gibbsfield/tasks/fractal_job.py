"""A fractal's law and grid, from which it is drawn whole or written by window."""

import json
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.formats.rasters.windows import window_writer
from gibbsfield.grid import Grid, Raster
from gibbsfield.tasks import fractal_grid
from gibbsfield.tasks.inputs import as_points, lines_on, warn_if_off_grid
from gibbsfield.tasks.labelled_inputs import as_mask, as_raster
from gibbsfield.tasks.measure import heights_and_cells
from mrf import checks
from mrf.errors import InputError, InputWarning
from mrf.metrology.measurement import measured
from mrf.runtime.executors import Executor, run_tasks
from mrf.runtime.progress import progress
from mrf.typing import Seed
from samplers.fractals.draw import realised
from samplers.fractals.ensemble import Drawn
from samplers.fractals.specification import Specification, refuse_together
from samplers.fractals.windows import WINDOW_SIDES, Windows, corner_of

_WINDOWS_AHEAD = 16  # half a gigabyte


def source(law: dict[str, Any], rng: Seed, **found: Any) -> dict[str, str]:
    """The attributes that record how a surface was made."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.size <= 3:
            return value.tolist()
        return "given"

    seed = int(rng) if isinstance(rng, int | np.integer) else None
    record = {"program": "gibbsfield", "version": 1, "seed": seed, "law": law, **found}
    return {"source": json.dumps(record, default=plain)}


@dataclass(frozen=True)
class FractalJob:
    """`constraints` are those of `samplers.fractals.fractal`, in rows and columns."""

    wanted: Specification
    grid: Grid
    origin: tuple[int, ...] | None
    mask: Any
    constraints: dict[str, Any]

    @classmethod
    def of(
        cls, size: Any, law: dict[str, Any], *, points: Any, faults: Sequence[ArrayLike] | None,
        creases: Sequence[ArrayLike] | None, region: ArrayLike | None, crs: str | None,
        spacing: Any, origin: Any, mask: Any,
    ) -> "FractalJob":  # fmt: skip
        """From the arguments of `gibbsfield.fractal`. `law` holds those of a `Specification`."""
        law, sides = dict(law), None
        if size is not None:
            sides = checks.grid_shape(size if np.iterable(size) else (size, size), "size")
            sides = (1, *sides) if len(sides) == 1 else sides
        shaping = {"amplitude": law["amplitude"], "hurst": law["hurst"], "mask": mask}
        guides = [as_raster(k, v).grid for k, v in shaping.items() if fractal_grid.is_raster(v)]
        if law["like"] is not None:
            sample, cells = heights_and_cells("like", law["like"], None)
            is_placed = region is not None or any(guide.on_map for guide in guides)
            if cells is not None and spacing is None and not is_placed:
                spacing = np.resize(cells[::-1], 2)
            if sides is None and region is None and not guides:
                sides = (1, *sample.shape)[-max(sample.ndim, 2) :]
        origin = None if origin is None else corner_of(origin, len(sides or (0, 0)))
        control = None if points is None else as_points(points, crs)
        grid = fractal_grid.laid_out(
            None if sides is None else (sides[-2], sides[-1]), spacing, region,
            crs if control is None else control.crs, origin, control, next(iter(guides), None),
        ).upright()  # fmt: skip
        if origin is not None and grid.geographic:
            raise InputError("cells in degrees differ from window to window; use a projected CRS")
        cuts = {
            "faults": lines_on("faults", faults, grid),
            "creases": lines_on("creases", creases, grid),
        }
        warn_if_off_grid(cuts, grid)
        sites = None if control is None else fractal_grid.control_sites(control, grid)
        shape, steps = (*(sides or ())[:-2], *grid.shape), list(grid.ground_cell)
        if len(shape) == 3:
            refuse_together("a volume", points=control, **{k: v or None for k, v in cuts.items()})
            steps.insert(0, steps[-1])
        elif (
            min(shape) == 1 < max(shape) and origin is None and not any(cuts.values())
        ):  # a profile
            axis = int(np.argmax(shape))
            shape, steps = (shape[axis],), [steps[axis]]
            sites = None if sites is None else sites[:, [axis]]
        for name in ("amplitude", "hurst"):
            law[name] = fractal_grid.at_nodes(name, law[name], grid)
        if law["like"] is not None:
            law["like"] = measured(sample, steps if cells is None else cells)
            if max(steps) < 0.9 * law["like"].spacing.max():
                message = "the sample has no waves as short as these cells, so nor have the draws"
                warnings.warn(message, InputWarning, stacklevel=3)
        wanted = Specification(shape, spacing=steps, **law).checked()
        values = None if control is None else control.values
        constraints = {"sites": sites, "values": values, **{k: v or None for k, v in cuts.items()}}
        return cls(wanted, grid, origin, checks.mask(as_mask(mask, grid), grid.shape), constraints)

    def _attributes(self, found: Drawn, rng: Seed) -> dict[str, str]:
        wanted, extras = self.wanted, dict[str, Any]()
        law = {field.name: getattr(wanted, field.name) for field in fields(wanted)}
        law |= {"origin": self.origin, "control_points": self.constraints["values"] is not None}
        law |= {cut: self.constraints[cut] is not None for cut in ("faults", "creases")}
        if not np.ndim(wanted.amplitude) and not wanted.target:
            law["amplitude"] = found.amplitude
        if wanted.spectrum is not None:
            del law["hurst"]
        if roughness := found.roughness(wanted.spacing):
            if wanted.relief and not wanted.target:
                roughness = roughness._replace(height=wanted.relief * found.amplitude)
            moments = roughness._asdict().items()
            extras["rms"] = {name: value for name, value in moments if math.isfinite(value)}
            extras["rms_of_each"] = found.is_exact
        if found.closeness:
            extras["heights"] = max(found.closeness, key=lambda each: each.spectrum)._asdict()
        given = {k: v for k, v in law.items() if v is not None and v is not False}
        return source(given, rng, **extras)

    def draw(self, draws: int | None, rng: Seed, executor: Executor | None) -> Raster:
        is_volume = len(self.wanted.shape) == 3
        refuse_together("a volume, whose layers are the bands,", draws=draws if is_volume else None)
        found = realised(
            self.wanted, origin=self.origin, mask=None, draws=draws, rng=rng, executor=executor,
            **self.constraints,
        )  # fmt: skip
        heights = found.surfaces.reshape(-1, *self.grid.shape)
        if self.mask is not None:
            heights[:, ~self.mask] = np.nan
        heights = heights if is_volume or draws else heights[0]
        return Raster(heights, self.grid, attributes=self._attributes(found, rng))

    @property
    def goes_by_window(self) -> bool:
        """Whether it is a surface that could be a window of an endless one."""
        wanted, is_free = self.wanted, all(part is None for part in self.constraints.values())
        is_gaussian = wanted.skewness is wanted.kurtosis is wanted.histogram is None
        is_bounded = wanted.periodic or wanted.varies or (wanted.rms_height and not wanted.rolloff)
        return len(wanted.shape) == 2 and is_free and is_gaussian and not is_bounded

    def write(self, path: Path, rng: Seed, executor: Executor | None) -> dict[str, str]:
        """Write one surface from its origin, a window at a time, and give its attributes."""
        windows = Windows.of(self.wanted, self.origin, 1, rng)
        found = Drawn(np.empty(0), windows.amplitude, unit_law=windows.worlds[0].law)
        attributes = self._attributes(found, rng)
        # The writer first, as it refuses a mistyped size whose windows would take minutes to list.
        with window_writer(path, self.grid, attributes) as write:
            tasks = [(0, span) for span in windows.spans(self.grid.shape, WINDOW_SIDES[2])]
            with progress("Windows", len(tasks)) as advance:
                parts = run_tasks(windows.values, tasks, executor, _WINDOWS_AHEAD)
                for (_, (rows, columns)), heights in zip(tasks, parts, strict=True):
                    if self.mask is not None:
                        heights[~self.mask[rows, columns]] = np.nan
                    write((rows, columns), heights)
                    advance(1)
        return attributes
