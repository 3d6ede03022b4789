"""Exact smoothed means and posterior draws, by conjugate gradients over all frames.

The exact path x and its multipliers l solve x[t] = A x[t-1] + offset + Q l[t] and
l[t] = A' l[t+1] + b[t] - J[t] x[t]. A sparse filter's own smoother solves the same equations with
another Q, namely the one that would have given its projections. So it is a preconditioner that
keeps the second equation exact (Gould, Hribar and Nocedal, 2001), and neither Q nor the data's
noise is ever inverted. A draw solves them with noise for the offsets and for b.
"""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from filters.kl.additions import Colouring, colouring
from filters.kl.beliefs import Determined
from filters.kl.covariances import Covariance
from filters.kl.process_noise import ProcessNoise
from filters.models.dynamics import noise_key
from mrf.errors import ConvergenceWarning
from mrf.linalg.conjugate_gradients import iterates
from mrf.linalg.entries import on_last
from mrf.runtime.lanes import LANES
from mrf.runtime.memory import require_memory, usable_bytes
from mrf.runtime.progress import progress
from mrf.typing import Floats

DRAW_TOLERANCE = 0.02  # standard deviations, which moves a variance by under a thousandth
_ACCURACY = 1e-9  # of each frame's solves
_MOST_STEPS = 2000  # the hardest problem that was tried took 400
_COPIES = 16  # of a path and its multipliers, in conjugate gradients and the two passes
_BYTES_A_COLUMN = 68  # of a panel
_BATCH_BYTES = 2**28


class Refinement:
    """The passes over the records of `SparseKL`, the first of which may cover several frames.

    A path is an array with a row for each state of each frame, and any number of columns.
    """

    def __init__(self, records: Sequence[Determined]) -> None:
        self.records, self.size = records, records[0].run.states.size
        ends = np.cumsum([record.centre.size for record in records])
        self.parts = [slice(end - r.centre.size, end) for r, end in zip(records, ends, strict=True)]
        self.length, self.steps = int(ends[-1]), [r.arrival for r in records[1:] if r.arrival]
        noises = {noise_key(step): step for step in self.steps}
        prepared = {key: ProcessNoise(step) for key, step in noises.items()}
        self._noises = [prepared[noise_key(step)] for step in self.steps]
        self._motions = [
            on_last(step.A, before.centre.size)
            for step, before in zip(self.steps, records, strict=False)
        ]
        entries = sum(r.diagnostics.get("factor_entries", 0) + 60 for r in records)
        # Where the factors do not all fit, each is made again in every pass.
        fits = entries * _BYTES_A_COLUMN * self.size / LANES < usable_bytes() / 3
        self._kept = [record.spread.light() for record in records] if fits else None

    def _spread(self, frame: int) -> Covariance:
        return self._kept[frame] if self._kept else self.records[frame].spread.light()

    @cached_property
    def _colourings(self) -> list[Colouring]:
        states = self.records[0].run.states
        return [colouring(record.spread.precision.rest, states) for record in self.records[1:]]

    def _forwards(
        self, offsets: Floats | None, columns: int, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[Floats, Floats]]:
        """Each frame's predicted and filtered answer to the offsets, or to noise from `rng`."""

        def white(rows: int) -> Floats:
            return rng.standard_normal((rows, columns)) if rng else np.zeros((rows, columns))

        x = white(self.records[0].centre.size)
        x = self._spread(0).draws(x, rng, accurate=True) if rng else x
        yield x, x
        for frame, record in enumerate(self.records[1:], 1):
            spread, before = self._spread(frame), self._motions[frame - 1] @ x
            if rng:
                before += self._noises[frame - 1].draws(white, rng, accurate=True)
                before += record.noise_root @ white(record.noise_root.shape[1])
            if offsets is not None:
                before += offsets[self.parts[frame]]
            forces = spread.precision.predicted(before)
            forces += self._colourings[frame - 1](white) if rng else 0
            x = spread.sparse_solve(forces, _ACCURACY)
            if (dense := spread.dense) is not None:
                values, old = dense.stds[:, None] * white(dense.stds.size), record.remembered
                values[:old] = dense.rows[:old] @ before
                x = spread.absorbed(x, values)
            yield before, x

    def _backwards(self, frames: Sequence[tuple[Floats, Floats]]) -> Floats:
        """The multipliers and the smoothed path, stacked."""
        both = np.zeros((2, self.length, frames[0][1].shape[1]))
        for frame in reversed(range(len(frames))):
            (before, x), spread, part = frames[frame], self._spread(frame), self.parts[frame]
            if frame + 1 < len(frames):
                force = self._motions[frame].T @ both[0, self.parts[frame + 1]]
                x = x + spread.times(force, _ACCURACY)
            both[1, part] = x
            if frame:
                both[0, part] = spread.precision.predicted(x - before)
                if spread.dense is not None and (old := self.records[frame].remembered):
                    rows, stds = spread.dense.rows[:old], spread.dense.stds[:old, None]
                    both[0, part] += rows.T @ (rows @ (x - before) / stds**2)
        return both

    def _noise_times(self, frame: int, multipliers: Floats) -> Floats:
        vague = self.records[frame].noise_root
        proper = self._noises[frame - 1].times(multipliers, _ACCURACY)
        return proper + vague @ (vague.T @ multipliers) if vague.size else proper

    def _misfits(self, both: Floats, offsets: Sequence[Floats] | None = None) -> Floats:
        """What the first equation leaves over with these offsets."""
        misfits = np.zeros(both.shape)
        for frame, part in enumerate(self.parts[1:], 1):
            moved = self._motions[frame - 1] @ both[1, self.parts[frame - 1]]
            misfits[0, part] = moved + self._noise_times(frame, both[0, part]) - both[1, part]
            if offsets is not None:
                misfits[0, part] += offsets[frame - 1]
        return misfits

    def _size_of(self, change: Floats, weights: Floats) -> float:
        """The rms in standard deviations, in the frame where that is largest."""
        squares = (np.square(change).mean(axis=1) * weights).reshape(-1, self.size)
        counts = np.count_nonzero(weights.reshape(-1, self.size), axis=1)
        return float(np.sqrt((squares.sum(axis=1) / np.maximum(counts, 1)).max()))

    def _solved(
        self, frames: Sequence[tuple[Floats, Floats]], variances: Floats, tolerance: float
    ) -> tuple[Floats, float, int]:
        """The exact path for the data that gave `frames`, its estimated error, and the steps."""
        start = self._backwards(frames)
        offsets = [now[0] - a @ last[1] for a, last, now in zip(self._motions, frames, frames[1:])]  # noqa: B905
        shape, weights = start.shape, (variances > 0) / np.where(variances > 0, variances, 1)
        require_memory(8.0 * _COPIES * start[0].size, "the refinement", "use fewer frames")

        def precondition(residual: Floats) -> Floats:
            offsets = -residual.reshape(shape)[0]
            return self._backwards(list(self._forwards(offsets, shape[2]))).ravel()

        def product(direction: Floats) -> Floats:
            return self._misfits(direction.reshape(shape)).ravel()

        moves: list[float] = []
        change, error = np.zeros(shape[1:]), np.inf
        with progress("refining") as advance:
            for found in iterates(product, precondition, -self._misfits(start, offsets).ravel()):
                path, pending = found.x.reshape(shape)[1], found.correction.reshape(shape)[1]
                moves.append(self._size_of(path - change, weights))
                change, left = path.copy(), self._size_of(pending, weights)
                # A poor preconditioner understates the error, which the latest moves then show.
                recent = sum(moves[-max(2, len(moves) // 4) :]) if len(moves) > 1 else 100 * left
                if (error := 2 * max(left, recent)) <= tolerance or len(moves) > _MOST_STEPS:
                    break
                advance(1)
            else:  # rounding has been reached
                error = 2 * left
        if not error <= tolerance:
            warnings.warn(
                f"after {len(moves)} steps the refined path may still be off by {error:.2g} "
                f"standard deviations, not {tolerance:g}; give SparseKL more neighbours",
                ConvergenceWarning,
                stacklevel=2,
            )
        return start[1] + change, error, len(moves) - 1

    def means(self, variances: Floats, tolerance: float) -> tuple[Floats, float, int]:
        """The smoothed means as (frames, states), their estimated error in stds, and the steps."""
        centres = [record.centre[:, None] for record in self.records]
        moved = zip(self._motions, centres, self.steps, strict=False)
        befores = [centres[0], *(motion @ x + step.offset[:, None] for motion, x, step in moved)]
        frames = list(zip(befores, centres, strict=True))
        path, error, steps = self._solved(frames, variances.ravel(), tolerance)
        return path.reshape(-1, self.size), error, steps

    def errors(
        self, count: int, rng: np.random.Generator, variances: Floats | None
    ) -> Iterator[Floats]:
        """Batches of simulated errors, as (frames, states, draws).

        They are those of the filter itself, or given rough smoothed `variances`, those of the
        exact smoother.
        """
        batch = LANES * int(np.clip(_BATCH_BYTES // (8 * _COPIES * LANES * self.length), 1, 4))
        with progress("simulating", count) as advance:
            for first in range(0, count, batch):
                frames = list(self._forwards(None, min(batch, count - first), rng))
                if variances is None:
                    path = np.concatenate([x for _, x in frames])
                else:
                    path = self._solved(frames, variances.ravel(), DRAW_TOLERANCE)[0]
                yield path.reshape(-1, self.size, path.shape[1])
                advance(path.shape[1])
