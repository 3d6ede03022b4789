"""The coordinates around a labelled array, kept so that results can be given the same ones."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from gibbsfield.coordinates.clocks import Clock, later, read_times
from gibbsfield.coordinates.systems import has_rotated_pole, parse_crs
from mrf.runtime.extras import import_extra
from mrf.typing import Floats

if TYPE_CHECKING:
    from gibbsfield.grid import Grid

# By name: values, attributes, and the names of any axes before those of the labels.
Variables: TypeAlias = Mapping[str, tuple[Any, Mapping[str, Any], tuple[str, ...]]]


def _xarray() -> Any:
    return import_extra("xarray", "netcdf", "conversion to xarray")


def of_std(name: str, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of the standard deviation of a quantity that has these."""
    said = {"long_name": f"standard deviation of {attributes.get('long_name', name or 'the mean')}"}
    if "standard_name" in attributes:
        said["standard_name"] = f"{attributes['standard_name']} standard_error"
    return {**attributes, **said}


def _axis_attributes(grid: "Grid", axis: str) -> dict[str, str]:
    word, way = ("longitude", "east") if axis == "x" else ("latitude", "north")
    if has_rotated_pole(grid.crs):
        return {"standard_name": f"grid_{word}", "units": "degrees"}
    if grid.geographic:
        return {"standard_name": word, "units": f"degrees_{way}"}
    if grid.crs is None or not parse_crs(grid.crs).is_projected:
        return {}
    unit = parse_crs(grid.crs).linear_units.replace("metre", "m").replace(" ", "_")
    return {"standard_name": f"projection_{axis}_coordinate", "units": unit}


@dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """All of a dataset but a variable's values.

    Attributes
    ----------
    around : xarray.Dataset
        The coordinates, their bounds and the grid mapping.
    sizes : dict
        The variable's dimensions, in their stored order.
    axes : tuple
        The same in our order: those of length one, any frames, rows, columns.
    links : dict
        The variable's attributes that name members of `around`.
    is_decoded : bool
        Whether they came from a `DataArray`, and not as a file stores them.
    crs : str or None
        The one that they state.
    steps : pair of 1 or -1
        The direction of the stored rows and columns on the grid.
    unit : float
        The length of a unit of the stored axes, in the grid's coordinates.
    planar : Grid or None
        Stored axes in an unknown projection, where the grid is in their longitudes and latitudes.
    """

    around: Any
    sizes: dict[str, int]
    axes: tuple[str, ...]
    links: dict[str, str]
    is_decoded: bool = True
    crs: str | None = None
    steps: tuple[int, int] = (1, 1)
    unit: float = 1.0
    planar: "Grid | None" = None

    @classmethod
    def of(cls, grid: "Grid") -> "Labels":
        """The grid's own, or else new ones on (y, x)."""
        labels = grid.labels or cls._new(grid)
        if grid.crs is None or grid.crs == labels.crs:
            return labels
        wkt = parse_crs(grid.crs).to_wkt()
        around = labels.around.assign(spatial_ref=((), 0, {"crs_wkt": wkt, "spatial_ref": wkt}))
        links = labels.links | {"grid_mapping": "spatial_ref"}
        return replace(labels, around=around, links=links, crs=grid.crs)

    @classmethod
    def of_stack(cls, grid: "Grid", count: int, times: Floats | None, clock: Clock) -> "Labels":
        """The grid's own if they have `count` frames, or else ones with these."""
        labels = cls.of(grid)
        is_own = grid.labels is not None and labels.frames == count
        return labels if is_own else labels.with_times(count, times, clock)

    @classmethod
    def for_xarray(cls, grid: "Grid") -> "Labels":
        """As `of`; but a regular grid from a file has the axes y and x, whatever the format."""
        is_kept = grid.nodes or (grid.labels and grid.labels.is_decoded)
        return cls.of(grid if is_kept else replace(grid, labels=None))

    @classmethod
    def _new(cls, grid: "Grid") -> "Labels":
        coordinates: dict[str, Any] = {}
        for axis in "xy" if grid.on_map else "":
            said = _axis_attributes(grid, axis)
            if grid.nodes and grid.rotated:
                coordinates[f"{axis}c"] = ("y", "x"), getattr(grid.nodes, axis), said
            else:
                coordinates[axis] = axis, getattr(grid, axis), {"axis": axis.upper()} | said
        links = {"coordinates": "xc yc"} if "xc" in coordinates else {}
        sizes = dict(zip("yx", grid.shape, strict=True))
        return cls(_xarray().Dataset(coordinates), sizes, ("y", "x"), links)

    @property
    def frames(self) -> int:
        return self.sizes[self.axes[-3]] if len(self.axes) > 2 else 1

    @property
    def time_bounds(self) -> Floats | None:
        """The (frames, 2) ends of each frame, on the clock of its time."""
        axis = self.around.variables.get(self.axes[-3]) if len(self.axes) > 2 else None
        ends = None if axis is None else self.around.variables.get(str(axis.attrs.get("bounds")))
        if axis is None or ends is None or ends.shape != (self.frames, 2):
            return None
        times = read_times(ends.to_numpy().ravel(), axis.attrs)[0]
        return None if times is None else times.reshape(-1, 2)

    def flipped(self, down: int, along: int) -> "Labels":
        """For the grid whose rows and columns are taken with these steps."""
        planar = self.planar and self.planar.window(
            slice(None, None, down), slice(None, None, along)
        )
        return replace(self, steps=(self.steps[0] * down, self.steps[1] * along), planar=planar)

    def of_frames(self, numbers: Any) -> "Labels":
        """With only these frames."""
        if len(self.axes) < 3:
            return self
        around = self.around.isel({self.axes[-3]: numbers}, missing_dims="ignore")
        return replace(self, around=around, sizes=self.sizes | {self.axes[-3]: len(numbers)})

    def _with(self, around: Any, **changes: Any) -> "Labels":
        links = dict(self.links)
        named = [name for name in links.pop("coordinates", "").split() if name in around.variables]
        links |= {"coordinates": " ".join(named)} if named else {}
        return replace(self, around=around, links=links, **changes)

    def of_the_map(self) -> "Labels":
        """Without times, levels or anything else that is said of the values."""
        axes, mappings = (
            self.axes[-2:],
            self.links.get("grid_mapping", "").replace(":", " ").split(),
        )
        stale = [
            name
            for name, variable in self.around.variables.items()
            if not set(variable.dims) & set(axes) and name not in mappings
        ]
        around = self.around.drop_vars(stale)
        around = around.isel(dict.fromkeys(self.axes[:-2], 0), missing_dims="ignore")
        around.attrs = {}
        return self._with(
            around, axes=axes, sizes={a: n for a, n in self.sizes.items() if a in axes}
        )

    def with_times(
        self, count: int, times: Floats | None, clock: Clock, bounds: Floats | None = None
    ) -> "Labels":
        """With other frames in place of its own."""
        axis, around = self.axes[-3] if len(self.axes) > 2 else "time", self.around
        said = dict(around[axis].attrs) if axis in around.variables else {}
        ends = str(said.pop("bounds", ""))
        stale = [n for n, v in around.variables.items() if axis in v.dims or n in (axis, ends)]
        spans = around[ends].dims[-1] if ends in around.variables else "ends"
        around = around.drop_vars(stale)
        if times is not None:
            said = {key: said[key] for key in ("standard_name", "long_name", "axis") if key in said}
            said |= {key: v for key, v in zip(("units", "calendar"), clock, strict=True) if v}
            if bounds is not None:
                around[ends], said["bounds"] = ((axis, spans), bounds), ends
            around[axis] = axis, times, said
        if axis in self.axes:
            return self._with(around, sizes=self.sizes | {axis: count})
        return self._with(around, sizes={axis: count} | self.sizes, axes=(axis, *self.axes))

    def continued(self, first: int, ahead: Floats) -> "Labels":
        """With the frames from `first` on, and then frames this far `ahead` of the last."""
        numbers = np.arange(first, self.frames + len(ahead))
        labels = self.of_frames(np.minimum(numbers, self.frames - 1))
        if not len(ahead):
            return labels
        axis, around = self.axes[-3], labels.around.copy()
        moves = np.append(np.zeros(len(numbers) - len(ahead)), ahead)
        said = around[axis].attrs if axis in around.variables else {}
        for name, variable in list(around.variables.items()):
            if axis not in variable.dims:
                continue
            own, values = variable.attrs, variable.to_numpy()
            clock = (
                own if name == axis else {k: said[k] for k in ("units", "calendar") if k in said}
            )
            if (
                name in (axis, said.get("bounds"))
                and read_times(values.ravel(), clock)[0] is not None
            ):
                shape = [-1 if dimension == axis else 1 for dimension in variable.dims]
                around[name] = variable.dims, *later(values, clock, moves.reshape(shape))
            else:
                around = around.drop_vars(name)  # nothing says how it goes on
        return labels._with(around)

    def bands(self, values: Floats) -> tuple[str, ...]:
        """The axis that a raster's values have beyond these labels, if any."""
        is_own = values.ndim == 2 or (len(self.axes) > 2 and len(values) == self.frames)
        return (
            ()
            if is_own
            else (
                "band"
                if "band" not in self.around.variables and "band" not in self.sizes
                else "layer",
            )
        )

    def stored(self, values: Any, leading: int = 0) -> Any:
        """Values on the grid in the stored order and directions, after `leading` other axes."""
        values = values[..., :: self.steps[0], :: self.steps[1]]
        values = values.reshape(*values.shape[:leading], *(self.sizes[a] for a in self.axes))
        return values.transpose(
            *range(leading), *(leading + self.axes.index(a) for a in self.sizes)
        )

    def dataset(self, variables: Variables) -> Any:
        """The dataset as a file stores it."""
        size = int(np.prod(list(self.sizes.values())))
        fits = all(np.prod(v.shape[len(axes) :]) == size for v, _, axes in variables.values())
        labels = self if fits else self.of_the_map()
        dataset = labels.around.copy()
        for name, (values, attributes, axes) in variables.items():
            stored = labels.stored(values, len(axes))
            dataset[name] = (*axes, *labels.sizes), stored, {**attributes, **labels.links}
        return dataset

    def to_xarray(self, variables: Variables) -> Any:
        """The dataset as xarray would open it, with all else as coordinates."""
        dataset = self.dataset(variables)
        for name in variables:
            attributes = dataset[name].attrs
            attributes.pop("coordinates", None)
            if "grid_mapping" in attributes:
                dataset[name].encoding["grid_mapping"] = attributes.pop("grid_mapping")
        dataset = dataset.set_coords([name for name in dataset.data_vars if name not in variables])
        if self.is_decoded:
            return dataset
        with warnings.catch_warnings(action="ignore"):
            try:
                return _xarray().decode_cf(dataset, decode_timedelta=False)
            except (ValueError, OverflowError):  # such as months since a date
                return _xarray().decode_cf(dataset, decode_times=False, decode_timedelta=False)
