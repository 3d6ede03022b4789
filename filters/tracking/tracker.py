"""`SparseKL` stepped through frames at their own times, with outliers played down."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from filters.core.method import Belief, Estimate, Marginals, Memo
from filters.core.promise import MEAN_ERROR, STD_ERROR, worst
from filters.kl.arrangement import arranged
from filters.kl.backward_draws import Drawn, backward_draws
from filters.kl.beliefs import Determined, Run
from filters.kl.covariances import Covariance
from filters.kl.sparse_kl import SparseKL
from filters.kl.storage import restored, stored
from filters.models.initial import no_prior
from filters.models.states import states_of
from filters.tracking.roughness import Roughness, departures
from filters.tracking.state_space import StateSpace
from mrf.linalg.entries import as_sparse
from mrf.linalg.incomplete import SplitPrecision
from mrf.runtime.lanes import LANES
from mrf.runtime.progress import progress
from mrf.runtime.threads import serial_blas
from mrf.typing import Bools, Floats, Sparse

# All set by trial.
_NEIGHBOURS, _LOOSENESS = (20, 16), 5.0  # to start with, on small grids and on large ones
_AIM = 0.15  # the estimated error at which more are taken, up to these entries in a row and in all:
_WIDEST_ROW, _MOST_ENTRIES = 160, 1_400_000
_CHEAP_ENTRIES = (
    50_000  # neighbours times states, which a small grid may as well take from the start
)
_FEW_STATES = 1500  # of several parts, up to which the smoother's own error bars are affordable
_DRAWS, _MOST_DRAWN = (32, 128), 400_000  # otherwise: the fewest and most draws, times the states
_POOLING = (
    32.0  # the square of the cells over which the simulated errors are pooled, times the draws
)
_LEAST_SWING = 0.3  # of the domain's: cells that swing less say little of it
_UNEXPECTED = 3.0  # predicted standard deviations, within which no value is an outlier
_CHANCE, _RUN = 1e-3, 100  # the risk of believing a stray one in a frame; the longest run counted


@dataclass(frozen=True)
class Seen:
    """What a frame's observation was made of: all that is needed to make it again.

    `wait` is the time since the frame before, `anomalies` and the `excess` of noise variance are
    those of the cells inside, and `swing` is the factor of the swing.
    """

    wait: float
    anomalies: Floats
    excess: Floats
    swing: float


Tracking = tuple[Floats, Floats, Seen]  # a frame's mean and standard deviation, and what was seen


class Tracker:
    """A filter's place in a series of frames.

    Without `neighbours`, it takes as many as its self-check asks for and it can afford. Unless it
    `rescales` them, its error bars are the model's own.

    Attributes
    ----------
    time : float or None
        That of the last frame, in frames.
    swing : float
    roughness : Roughness
    suspects : array
        How many of each cell's last values in a row were outliers, with their sign.
    errors : dict
        The largest errors that the self-check has estimated for the frames that were read.
    """

    def __init__(
        self, space: StateSpace, neighbours: int | None = None, rescales: bool = True
    ) -> None:
        self.space, self._adapts, self._rescales = space, neighbours is None, rescales
        self.states = arranged(states_of([no_prior(space.domain)], space.domain.vector))
        self._arranged = Memo()
        count = self.states.components
        ample = min(_CHEAP_ENTRIES // self.states.size, _WIDEST_ROW // max(count, 2))
        self._run = self._settings(neighbours or max(_NEIGHBOURS[space.is_large], ample))
        self._belief: Determined | None = None
        self.time: float | None = None
        self.swing, self.suspects = 0.0, np.zeros(space.inside.sum())
        self.roughness = self._latest = Roughness.none(space.inside.shape)
        self.errors = {MEAN_ERROR: 0.0, STD_ERROR: 0.0}

    def _settings(self, neighbours: int) -> Run:
        return Run(
            self.states, neighbours, _LOOSENESS if self.space.is_large or not self._adapts else 1.0
        )

    @property
    def belief(self) -> Determined:
        """That about the last frame, or about the first before its observation."""
        if self._belief is None:
            terms = self.states.terms(self.space.initial(), "the prior")
            spread = Covariance(SplitPrecision.of(terms.precision))
            self._belief = Determined(self._run, spread, np.zeros(self.states.size))
        return self._belief

    def _grown(self) -> bool:
        """Take about twice the neighbours from here on, if that is affordable."""
        count, neighbours = self.states.components, self._run.neighbours
        more = min(2 * neighbours, min(_WIDEST_ROW, _MOST_ENTRIES // self.states.size) // count)
        if not self._adapts or more < 1.3 * neighbours:
            return False
        self._run = self._settings(more)
        return True

    def arrays(self) -> dict[str, Any]:
        """All that `resume` needs."""
        own = {"time": self.time, "swing": self.swing, "suspects": self.suspects.astype(np.int8)}
        own |= {"roughness": np.array([self.roughness.total, self.roughness.count])}
        return stored(self.belief) | own | {"neighbours": self._run.neighbours}

    def resume(self, arrays: Mapping[str, Any]) -> None:
        """Go on from where `arrays` were taken."""
        self._run = self._settings(int(arrays["neighbours"]))
        self._belief = restored(arrays, self._run)
        self.time, self.swing = float(arrays["time"]), float(arrays["swing"])
        self.suspects = np.reshape(arrays["suspects"], self.suspects.shape).astype(float)
        self.roughness = Roughness(*np.reshape(arrays["roughness"], (2, *self.space.inside.shape)))

    def _rows(self, swing: float) -> Sparse:
        return as_sparse(self.space.reader(swing) @ self.states.embedding.T)

    def _swing(self, predicted: Belief, anomalies: Floats) -> float:
        """The frame's average in `swing_unit`s, allowing for what its hidden cells should hold."""
        space, seen = self.space, ~np.isnan(anomalies)
        spikes = np.nan_to_num(departures(space.frame(anomalies))[1][space.inside])
        average, unit = float(np.nanmean(anomalies - spikes)), space.model.swing_unit
        if not space.model.markov:
            return average / unit
        fields = (self._rows(swing) @ predicted.mean for swing in (0.0, 1.0))
        steady, swung = (float(field[seen].mean() - field.mean()) for field in fields)
        return (average - steady) / max(unit + swung - steady, _LEAST_SWING * unit)

    def _screened(self, belief: Belief, anomalies: Floats) -> tuple[Floats, Roughness]:
        """By how much each value is an outlier, and the roughness of the others."""
        space, rows = self.space, self._rows(self.swing)
        innovations = anomalies - rows @ belief.mean
        gaps, spikes = departures(space.frame(innovations))
        variances = rows.power(2) @ belief.variance + space.noise
        spikes = np.nan_to_num(spikes[space.inside]) * (innovations**2 > _UNEXPECTED**2 * variances)
        gaps[space.inside] = np.where(spikes == 0, gaps[space.inside], np.nan)
        return spikes, Roughness.of(gaps, space.inside, space.periodic)

    def _lasting(self, spikes: Floats) -> Bools:
        """The outliers that have come again more often than stray ones would by chance."""
        runs = np.maximum(np.sign(spikes) * self.suspects, 0)
        strays = max(int(np.sum(abs(self.suspects) == 1)) - 1, 0) / spikes.size
        return np.asarray((runs > 0) & (np.count_nonzero(spikes) * strays**runs < _CHANCE))

    def _field(self, estimate: Estimate, swing: float) -> Estimate:
        """The moments of the cells inside."""
        rows = self._rows(swing)
        if rows.nnz > rows.shape[0] or self.space.model.swing.std:
            return estimate.combined(rows)
        return Marginals(rows @ estimate.mean, rows @ estimate.variance, estimate.diagnostics)

    def _note(self, field: Estimate) -> None:
        for name, error in self.errors.items():
            self.errors[name] = max(error, field.diagnostics.get(name, 0.0))

    @serial_blas()
    def _take(self, frame: Floats, time: float, records: list[Any] | None) -> tuple[Estimate, Seen]:
        """Go on to a frame, and add the belief after each step to any `records`.

        Where the self-check nears its limit, the frame is taken again with more neighbours.
        """
        space, wait = self.space, 0.0 if self.time is None else time - self.time
        anomalies = frame[space.inside] - space.model.mean
        while True:
            belief, between = self.belief.under(self._run), []
            for step in space.steps(wait):
                between += [belief.record()] if records is not None else []
                belief = belief.predict(
                    self._arranged.get("step", step, partial(self.states.dynamics, step))
                )
            if space.model.swing.std and not np.isnan(anomalies).all():
                self.swing = self._swing(belief, anomalies)
            spikes, self._latest = self._screened(belief, anomalies)
            # So a wilder value pulls less, and not more.
            excess = (_UNEXPECTED * spikes) ** 2 * ~self._lasting(spikes)
            observation = self.states.observation(space.observation(anomalies, excess, self.swing))
            belief = cast(Determined, belief.update(observation, None))
            field = self._field(belief, self.swing)
            if not (wait and worst(field.diagnostics) > _AIM and self._grown()):
                break
        self._note(field)
        self._belief, self.time = belief, time
        self.roughness = self._latest.plus(self.roughness, wait)
        runs = np.sign(spikes) + self.suspects * (spikes * self.suspects > 0)
        self.suspects = np.where(np.isnan(anomalies), self.suspects, runs.clip(-_RUN, _RUN))
        if records is not None:
            records += [*between[1:], belief.record()]
        return field, Seen(wait, anomalies, excess, self.swing)

    def _pictures(self, field: Estimate, seen: Seen, roughness: Roughness) -> Tracking:
        space = self.space
        factors = space.model.error_scale**2 * roughness.factors()[space.inside]
        variance = field.variance * np.where(np.isnan(seen.anomalies) & self._rescales, factors, 1)
        return space.frame(field.mean + space.model.mean), space.frame(np.sqrt(variance)), seen

    def filtered(self, frame: Floats, time: float) -> Tracking:
        """Go on to a frame, and give its mean and standard deviation."""
        return self._pictures(*self._take(frame, time, None), self.roughness)

    def _simulated(self, drawn: Drawn, seen: Seen, ceiling: Floats) -> Estimate:
        """The filter's variances, times the share of them that the draws about each cell keep."""
        from scipy import ndimage

        space, rows, is_hidden = self.space, self._rows(seen.swing), np.isnan(seen.anomalies)
        squares = [
            sum(np.einsum("ij,ij->i", *[rows @ errors] * 2) for errors in draws) / ceiling
            for draws in (drawn.errors, drawn.filter_errors)
        ]
        shares, edges = (
            np.empty(len(ceiling)),
            ("constant", "wrap" if space.periodic else "constant"),
        )
        width = (_POOLING / (LANES * len(drawn.errors))) ** 0.5
        for kind in (is_hidden, ~is_hidden):
            pictures = (np.nan_to_num(space.frame(part * kind)) for part in squares)
            kept, whole = (ndimage.gaussian_filter(p, width, mode=edges) for p in pictures)
            shares[kind] = kept[space.inside][kind] / whole[space.inside][kind]
        return Marginals(rows @ drawn.mean, ceiling * np.minimum(shares, 1))

    def smoothed(
        self, frames: Iterable[Floats], times: Floats, draws: int = 0
    ) -> Iterator[Tracking]:
        """Go through all the frames, and yield the same from all of them, last first.

        The error bars come from `draws`, if that is given or the smoother's own would be too slow.
        """
        is_plain = self.states.size <= _FEW_STATES or self.states.components == 1
        if not draws and (self.space.is_large or not is_plain):
            draws = int(np.clip(_MOST_DRAWN // self.states.size, *_DRAWS))
        records: list[Any] = []
        taken = []
        with progress("Filtering", len(times)) as advance:
            for frame, time in zip(frames, times, strict=True):
                field, seen = self._take(frame, time, records)
                ceiling = field.variance if draws else None
                rough = [r.single() if draws else r for r in (self._latest, self.roughness)]
                taken.append((len(records), seen, rough[0], rough[1], ceiling))
                advance(1)
        # A frame without data lies between its neighbours' factors of the swing.
        known = [at for at, (_, seen, *_) in enumerate(taken) if not np.isnan(seen.anomalies).all()]
        known = known or [0]
        swings = np.interp(times, times[known], [taken[at][1].swing for at in known])
        place, later, wait = len(records) + 1, Roughness.none(self.space.inside.shape), 0.0
        backward: Iterator[Any] = (
            backward_draws(records, draws) if draws else SparseKL().smooth(records)
        )
        with progress("Smoothing", len(times)) as advance, serial_blas():
            for swing in swings[::-1]:
                end, seen, own, earlier, ceiling = taken.pop()
                while place > end:
                    found, place = next(backward), place - 1
                seen = replace(seen, swing=float(swing))
                if ceiling is None:
                    self._note(field := self._field(found, seen.swing))
                else:
                    field = self._simulated(found, seen, ceiling)
                yield self._pictures(field, seen, earlier.plus(later, wait))
                later, wait = own.plus(later, wait), seen.wait
                advance(1)
