"""More detail in a real terrain: a draw given that the mean of each block is the coarse cell.

The draw is the kriging of the coarse cells, plus what the same kriging misses of a fractal, scaled
to the roughness nearby. Each block is kriged from the 7 x 7 cells about it that it can see, so the
cost is linear, and all blocks that see alike share their weights.
"""

import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.cuts import Lines, barriers, in_sight
from mrf.errors import InputError, InputWarning
from mrf.runtime.executors import Executor, run_tasks
from mrf.runtime.memory import require_memory
from mrf.runtime.streams import stream_keys
from mrf.runtime.threads import serial_blas
from mrf.typing import Bools, Floats, Ints, Seed
from samplers.fractals.series import SeriesLaw
from samplers.fractals.spectrum import Spectrum

_REACH = 3  # cells; the register holds this to kriging from all of them
_OFFSETS = np.argwhere(np.ones((2 * _REACH + 1,) * 2)) - _REACH
_OWN = len(_OFFSETS) // 2
_BITS = 1 << np.arange(len(_OFFSETS))
_NEARBY = 1.5  # cells: the roughness is then a mean of about 15 independent squares
_HURST_RANGE, _USUAL_HURST = (0.1, 1.5), 0.7
_STEEP, _LONGEST = 0.95, 30  # a steeper spectrum needs a roll-off, at so many coarse cells
_CELLS_AT_ONCE = 2**15


def _block_means(fine: Floats, factor: int) -> Floats:
    return np.asarray(fine.reshape(-1, factor, fine.shape[1] // factor, factor).mean(axis=(1, 3)))


def _finest_exponent(coarse: Floats) -> float:
    """From how the bends of the cells grow when 2 x 2 are merged: by 2^H, for means over cells."""
    merged = (coarse[1:, 1:] + coarse[:-1, 1:] + coarse[1:, :-1] + coarse[:-1, :-1]) / 4
    sizes = []
    for z, k in ((coarse, 1), (merged, 2)):
        around = z[2 * k :, k:-k] + z[: -2 * k, k:-k] + z[k:-k, 2 * k :] + z[k:-k, : -2 * k]
        bends = abs(around - 4 * z[k:-k, k:-k])
        sizes.append(float(np.nanmean(bends)) if np.isfinite(bends).sum() >= 16 else 0.0)
    if not all(sizes):
        message = f"the terrain is too small or flat to show its exponent; {_USUAL_HURST} is taken"
        warnings.warn(message, InputWarning, stacklevel=4)
        return _USUAL_HURST
    return float(np.clip(math.log2(sizes[1] / sizes[0]), *_HURST_RANGE))


class Refinement:
    """The law of a fine grid given a coarse one. `segments` are faults, in coarse positions."""

    def __init__(
        self, coarse: Floats, factor: int, hurst: float | None, spacing: Floats, segments: Floats
    ) -> None:
        self.coarse, self.factor, self.segments = coarse, factor, segments
        self._within = (np.argwhere(np.ones((factor, factor))) + 0.5) / factor - 0.5
        known = np.argwhere(np.isfinite(coarse))
        # A cell that a fault runs through mixes two levels, and tells of neither.
        is_split = (
            ~self._clear(known, known, self._within).all(axis=1)
            if len(segments)
            else np.zeros(len(known), bool)
        )
        self._whole, self._split = known[~is_split], known[is_split]
        self._usable = np.zeros(coarse.shape, np.bool_)
        self._usable[*self._whole.T] = True
        self._views = self._seen(self._whole, self._whole)
        fine = (self._split[:, None] + self._within).reshape(-1, 2)
        self._split_views = self._seen(fine, self._split.repeat(factor**2, axis=0))
        if hurst is None:
            calm = np.where(self._usable, coarse, np.nan)
            if len(segments):
                calm[
                    *self._whole[~self._clear(self._whole, self._whole, np.eye(2)).all(axis=1)].T
                ] = np.nan
            hurst = _finest_exponent(calm)
        rolloff = _LONGEST * factor * spacing.max() if hurst > _STEEP else None
        self.hurst, density = hurst, Spectrum(spacing, hurst, rolloff)
        self.law = SeriesLaw((factor * coarse.shape[0], factor * coarse.shape[1]), density)
        self._relate(SeriesLaw(((2 * _REACH + 1) * factor,) * 2, density).by_lag)
        self.amplitude = self._local_amplitude()

    def _relate(self, by_lag: Floats) -> None:
        """The variogram between the cells of a view, and from each to the middle one's parts."""
        factor = self.factor
        for axis in (0, 1):
            by_lag = np.mean([np.roll(by_lag, -shift, axis) for shift in range(factor)], axis=0)
        parts = np.argwhere(np.ones((factor, factor)))
        self._cross = by_lag[*np.moveaxis(factor * _OFFSETS[:, None] - parts, -1, 0)]
        for axis in (0, 1):
            by_lag = np.mean([np.roll(by_lag, shift, axis) for shift in range(factor)], axis=0)
        self._among = by_lag[*np.moveaxis(factor * (_OFFSETS[:, None] - _OFFSETS), -1, 0)]

    def _clear(self, places: Any, cells: Ints, offsets: Any) -> Bools:
        batches = [
            slice(start, start + _CELLS_AT_ONCE)
            for start in range(0, len(cells) or 1, _CELLS_AT_ONCE)
        ]
        return np.concatenate(
            [
                in_sight(1.0 * places[some], 1.0 * cells[some, None] + offsets, self.segments)
                for some in batches
            ]
        )

    def _around(self, values: Any, cells: Ints) -> Any:
        """For each cell, a row of the values about it, from an array padded by the reach."""
        width = values.shape[1]
        return values.ravel()[((cells + _REACH) @ (width, 1))[:, None] + _OFFSETS @ (width, 1)]

    def _seen(self, places: Any, cells: Ints) -> Ints:
        """For each place, the usable cells about its own that no fault hides, as bits."""
        views, usable = np.empty(len(cells), np.int64), np.pad(self._usable, _REACH)
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            some = slice(start, start + _CELLS_AT_ONCE)
            seen = self._around(usable, cells[some])
            if len(self.segments):
                seen &= self._clear(places[some], cells[some], _OFFSETS)
            views[some] = seen @ _BITS
        return views

    def _kriged(self, views: Ints, cross: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Batches of those who share a view, with their weights: (cells of a view, targets)."""
        order = np.argsort(views, kind="stable")
        kinds, starts = np.unique(views[order], return_index=True)
        for view, members in zip(kinds, np.split(order, starts[1:]), strict=False):
            if count := len(used := np.flatnonzero(view & _BITS)):
                system, sides = (
                    np.ones((count + 1, count + 1)),
                    np.ones((count + 1, cross.shape[1])),
                )
                system[:-1, :-1], system[-1, -1], sides[:-1] = (
                    self._among[np.ix_(used, used)],
                    0,
                    cross[used],
                )
                weights = np.zeros(cross.shape)
                weights[used] = np.linalg.solve(system, sides)[:-1]
                for start in range(0, len(members), _CELLS_AT_ONCE):
                    yield members[start : start + _CELLS_AT_ONCE], weights

    def _local_amplitude(self) -> Floats:
        """From how badly each cell nearby is predicted by its eight neighbours."""
        from scipy import ndimage

        ring = _BITS[abs(_OFFSETS).max(axis=1) == 1].sum()
        padded = np.pad(np.nan_to_num(self.coarse), _REACH)
        squares, counts = np.zeros((2, *self.coarse.shape))
        for members, weights in self._kriged(self._views & ring, self._among[:, [_OWN]]):
            cells, contrast = (
                self._whole[members],
                weights[:, 0] - (np.arange(len(weights)) == _OWN),
            )
            # With neighbours on one side only, the error is mostly the hill's slope.
            trust = 1.0 if abs(contrast @ _OFFSETS).max() < 0.05 else 0.01
            errors = self._around(padded, cells) @ contrast
            squares[*cells.T] = trust * errors**2 / -(contrast @ self._among @ contrast)
            counts[*cells.T] = trust
        if not counts.any():
            raise InputError(
                "the terrain has no two neighbouring cells, so its roughness is unknown"
            )
        total, weight = (
            ndimage.gaussian_filter(part, _NEARBY, mode="constant") for part in (squares, counts)
        )
        nearest = ndimage.distance_transform_edt(
            weight == 0, return_distances=False, return_indices=True
        )
        return np.asarray(np.sqrt(total[*nearest] / weight[*nearest]))

    def interpolated(self, coarse: Floats) -> Floats:
        """The kriging of the fine cells, whose block means are exactly `coarse`."""
        factor, padded = self.factor, np.pad(np.nan_to_num(coarse), _REACH)
        fine = np.full((*coarse.shape, factor**2), np.nan)
        for members, weights in self._kriged(self._views, self._cross):
            cells = self._whole[members]
            fine[*cells.T] = self._around(padded, cells) @ weights
        fine[*self._split.T] = coarse[*self._split.T, None]
        for members, weights in self._kriged(self._split_views, self._cross):
            cells, parts = self._split[members // factor**2], members % factor**2
            fine[*cells.T, parts] = np.einsum(
                "ij,ji->i", self._around(padded, cells), weights[:, parts]
            )
        fine += (coarse - fine.mean(axis=2))[..., None]
        return fine.reshape(*coarse.shape, factor, factor).swapaxes(1, 2).reshape(self.law.shape)

    def draw(self, key: int) -> Floats:
        from scipy import ndimage

        with serial_blas():
            free = self.law.draw(np.random.default_rng(key)).reshape(self.law.shape)
            free -= self.interpolated(_block_means(free, self.factor))
            free *= ndimage.zoom(
                self.amplitude, self.factor, order=1, mode="nearest", grid_mode=True
            )
            return free + self.interpolated(self.coarse - _block_means(free, self.factor))


def refinement(
    coarse: ArrayLike,
    factor: int,
    hurst: float | None,
    spacing: ArrayLike,
    faults: Lines | None,
    count: int,
) -> Refinement:
    """The law behind `refine`, with its arguments checked."""
    heights, factor = (
        checks.floats("coarse", coarse, missing=True),
        checks.count("factor", factor, 2),
    )
    if heights.ndim != 2:
        raise InputError(f"a terrain to refine has rows and columns, not the shape {heights.shape}")
    if hurst is not None and not checks.positive("hurst", hurst) < 1:
        raise InputError(f"hurst must lie between 0 and 1, not {hurst!r}")
    what = f"refining {heights.shape[0]:,} x {heights.shape[1]:,} cells by {factor}"
    require_memory(
        (100 + 8 * count) * (heights.size + 200) * factor**2, what, "use a smaller factor"
    )
    with serial_blas():
        return Refinement(
            heights, factor, hurst, checks.spacing(spacing, 2), barriers("faults", faults)
        )


def refined_draws(
    law: Refinement, draws: int | None, rng: Seed, executor: Executor | None
) -> Floats:
    surfaces = list(
        run_tasks(partial(Refinement.draw, law), stream_keys(rng, draws or 1), executor)
    )
    return surfaces[0] if draws is None else np.array(surfaces)


def refine(
    coarse: ArrayLike,
    factor: int = 4,
    *,
    hurst: float | None = None,
    spacing: ArrayLike = 1.0,
    faults: Lines | None = None,
    draws: int | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
) -> Floats:
    """Add fractal detail to a terrain, with the roughness that it has nearby.

    Parameters
    ----------
    coarse : (rows, columns) array
        NaN is a void, and stays one.
    factor : int
        Each cell becomes `factor` x `factor`, whose mean it is.
    hurst : float, optional
        By default, that of the terrain at its finest scales, within 0.1 to 1.5: real ground
        is often smoother there than any fractal.
    spacing : float, or (between rows, between columns)
    faults : list of polylines, or EdgeMask, optional
        In (row, column) positions of the coarse grid. They stay as sharp as the fine cells.
    draws, rng, executor
        As in `fractal`.

    Returns
    -------
    An array `factor` times as long each way, with any draws along a first axis.

    Raises
    ------
    InputError
        If no two neighbouring cells have heights; `TooLargeError` before allocating.
    """
    count = 1 if draws is None else checks.count("draws", draws)
    return refined_draws(
        refinement(coarse, factor, hurst, spacing, faults, count), draws, rng, executor
    )
