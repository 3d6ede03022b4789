"""Running moments: what a chain keeps when it does not keep its draws."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrf.typing import Floats, Ints

_BATCHES = 32  # gives a chain's autocorrelation time to sqrt(2 / 31), or 25%


@dataclass(frozen=True)
class SampleMoments:
    """A count, a mean and a sum of squared deviations. Adding two pools their samples."""

    count: int = 0
    mean: Any = 0.0
    squares: Any = 0.0

    @classmethod
    def of(cls, rows: NDArray[Any]) -> SampleMoments:
        """The moments of the rows of an array."""
        first = rows[0].astype(np.float64)
        deviations = rows - first  # so that a constant has exactly no variance
        shift = deviations.mean(axis=0)
        deviations -= shift
        return cls(len(rows), first + shift, np.einsum("ij,ij->j", deviations, deviations))

    def __add__(self, other: SampleMoments) -> SampleMoments:
        if not self.count or not other.count:
            return self if self.count else other
        share = other.count / (self.count + other.count)
        gap = other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * (self.count * share)
        return SampleMoments(self.count + other.count, self.mean + gap * share, squares)

    @property
    def variance(self) -> Floats:
        """The sample variance; NaN for a single draw."""
        return np.asarray(self.squares / (self.count - 1 if self.count > 1 else np.nan))


def pooled(parts: Iterable[SampleMoments]) -> SampleMoments:
    """The moments of all the parts' samples together."""
    return reduce(SampleMoments.__add__, parts)


def state_counts(rows: NDArray[Any], states: Ints) -> Ints:
    """How often each discrete node is in each state, node after node in one flat array."""
    discrete = np.flatnonzero(states)
    offsets = np.cumsum(states) - states
    places = rows[:, discrete].astype(np.int64) + offsets[discrete]
    return np.bincount(places.ravel(), minlength=int(states.sum()))


def unwound(rows: NDArray[Any], periods: Floats | None) -> NDArray[Any]:
    """Flat draws with each angle's cosine in its place, and the sines after all the nodes."""
    if periods is None:
        return rows
    turns = rows[..., periods > 0] * (2 * np.pi / periods[periods > 0])
    both = np.concatenate([rows, np.sin(turns)], axis=-1)
    both[..., np.flatnonzero(periods)] = np.cos(turns)
    return both


class RunningMoments:
    """One chain's summary, in memory that does not grow with its length.

    Half chains give R-hat, and the means of batches of consecutive draws give the ESS.
    """

    def __init__(self, draws: int, states: Ints | None) -> None:
        self.states = states
        self.batch_length = max(1, draws // _BATCHES)
        self.halves = [SampleMoments(), SampleMoments()]
        self.batch_means = SampleMoments()
        self.counts: Any = 0
        self._half_length = draws // 2
        self._batch = SampleMoments()

    def room(self) -> int:
        """The most draws that `add` may be given next: they stay in one batch and one half."""
        in_batch = self.batch_length - self._batch.count
        return min(in_batch, self._half_length - self.halves[0].count or in_batch)

    def add(self, rows: NDArray[Any]) -> None:
        """Take in consecutive flat draws."""
        moments = SampleMoments.of(rows)
        self.halves[self.halves[0].count >= self._half_length] += moments
        self._batch += moments
        if self._batch.count == self.batch_length:
            self.batch_means += SampleMoments(1, self._batch.mean, 0.0)
            self._batch = SampleMoments()
        if self.states is not None:
            self.counts += state_counts(rows, self.states)
