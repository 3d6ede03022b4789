"""The one loop that runs every sampler: burn-in, thinning, recording, threads and executors."""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrf import checks
from mrf.runtime.executors import Executor, run_tasks
from mrf.runtime.memory import require_memory
from mrf.runtime.progress import progress
from mrf.runtime.streams import stream_keys
from mrf.runtime.threads import thread_map
from mrf.typing import Floats, Ints, Seed, Shape
from samplers.chain import Chain
from samplers.moments import RunningMoments, unwound

_SECONDS_A_CALL = 0.05  # too short a wait for Ctrl-C to notice
_VALUES_AT_ONCE = 2**18  # a buffer of 2 MB


class Walker(ABC):
    """One chain's state and its moves. A step is a sweep or a cycle.

    The result must not depend on how the driver cuts the steps into calls.
    """

    @abstractmethod
    def advance(self, steps: int) -> None:
        """Take this many steps."""

    @abstractmethod
    def read(self) -> NDArray[Any]:
        """The current state, flat. The driver copies it."""

    def warm_up(self, steps: int) -> None:
        """Take steps of burn-in, the only ones in which moves may be tuned."""
        self.advance(steps)

    def fill(self, out: NDArray[Any], thin: int) -> None:
        """Record the state after every `thin` steps in the rows of `out`."""
        for row in out:
            self.advance(thin)
            row[:] = self.read()

    def report(self) -> dict[str, Any]:
        """What the chain has to tell at its end; "acceptance" goes into the `Chain`."""
        return {}


class Pace:
    """Cuts work into calls short enough for Ctrl-C and progress bars, and long enough for speed."""

    def __init__(
        self,
        advance_bar: Callable[[float], None] = lambda _: None,
        stop: threading.Event | None = None,
    ) -> None:
        self.steps = 1
        self._advance_bar = advance_bar
        self._stop = stop

    def spans(self, total: int, steps_each: int = 1) -> Iterator[slice]:
        """Consecutive parts of `range(total)`, sized by the time that the caller took on each."""
        done = 0
        while done < total:
            if self._stop is not None and self._stop.is_set():
                raise _AbandonedError
            size = min(total - done, max(1, self.steps // steps_each))
            began = time.perf_counter()
            yield slice(done, done + size)
            seconds = max(time.perf_counter() - began, 1e-9)
            fitting = int(size * steps_each * _SECONDS_A_CALL / seconds)
            self.steps = max(1, min(4 * self.steps, fitting))
            self._advance_bar(size * steps_each)
            done += size


class _AbandonedError(Exception):
    """Another chain failed or was interrupted."""


@contextmanager
def paces(label: str, total: float) -> Iterator[Callable[[], Pace]]:
    """A maker of paces that share a progress bar, and that end their threads' work on leaving."""
    stop = threading.Event()
    try:
        with progress(label, total) as advance_bar:
            yield lambda: Pace(advance_bar, stop)
    finally:
        stop.set()


def state_type(states: Ints | None) -> np.dtype[Any]:
    """The type of the draws of nodes with these numbers of states (0 or None: real)."""
    if states is None or not states.all():
        return np.dtype(np.float64)
    return np.min_scalar_type(-int(states.max()) - 1)


@dataclass(frozen=True)
class _Job:
    start: Callable[..., Walker]
    size: int
    states: Ints | None
    draws: int
    burn_in: int
    thin: int
    keep: str
    periods: Floats | None

    def run(
        self, keys: tuple[Any, ...], out: NDArray[Any] | None = None, pace: Pace | None = None
    ) -> tuple[Any, dict[str, Any]]:
        pace = pace or Pace()
        walker = self.start(*keys)
        for span in pace.spans(self.burn_in):
            walker.warm_up(span.stop - span.start)
        if self.keep == "draws":
            out = self._rows(self.draws) if out is None else out
            self._record(walker, out, pace)
            return out, {"last": out[-1].copy(), "key": keys[0]} | walker.report()
        running = RunningMoments(self.draws, self.states)
        buffer = self._rows(min(self.draws, max(1, _VALUES_AT_ONCE // self.size)))
        remaining = self.draws
        while remaining:
            rows = buffer[: min(remaining, running.room())]
            self._record(walker, rows, pace)
            running.add(unwound(rows, self.periods))
            remaining -= len(rows)
        return running, {"last": rows[-1].copy(), "key": keys[0]} | walker.report()

    def _rows(self, count: int) -> NDArray[Any]:
        return np.empty((count, self.size), state_type(self.states))

    def _record(self, walker: Walker, out: NDArray[Any], pace: Pace) -> None:
        done = 0
        while done < len(out) and self.thin > pace.steps:
            for span in pace.spans(self.thin):
                walker.advance(span.stop - span.start)
            out[done] = walker.read()
            done += 1
        for span in pace.spans(len(out) - done, self.thin):
            walker.fill(out[done:][span], self.thin)


def run_walkers(
    start: Callable[..., Walker],
    shape: Shape,
    method: str,
    *,
    draws: int,
    chains: int,
    burn_in: int,
    thin: int,
    rng: Seed,
    executor: Executor | None = None,
    keep: str = "draws",
    states: Ints | None = None,
    periods: Floats | None = None,
    kind: type[Chain] = Chain,
    paired: bool = False,
) -> tuple[Chain, list[dict[str, Any]]]:
    """Run `start(key)` for each chain; give the `Chain` and each walker's report.

    `key` names the chain's own random stream. Chains run on threads, or on `executor`, for which
    `start` must pickle. `states` are the nodes' numbers of states, if any node is discrete,
    and `periods` are above 0 for those that are angles. If `paired`, the call is
    `start(key, twin)`: every second chain is given the key of the one before, so as to start far
    from it, and the others None. A report also holds the chain's "last" state and its "key".
    """
    job = _Job(
        start,
        math.prod(shape),
        states if states is not None and states.any() else None,
        checks.count("draws", draws),
        checks.count("burn_in", burn_in, 0),
        checks.count("thin", thin),
        checks.choice("keep", keep, ("draws", "moments")),
        periods,
    )
    own = stream_keys(rng, checks.count("chains", chains))
    keys = [(key, own[c - 1] if c % 2 else None)[: 1 + paired] for c, key in enumerate(own)]
    stored: Any = [None] * chains
    if keep == "draws":
        dtype = state_type(job.states)
        advice = 'keep fewer, with a larger thin, or pass keep="moments"'
        needed = float(chains) * draws * job.size * dtype.itemsize
        require_memory(needed, f"{chains} x {draws:,} draws of shape {shape}", advice)
        stored = np.empty((chains, draws, job.size), dtype)
    if executor is None:
        with paces(method, chains * (burn_in + draws * thin)) as pace:
            results = thread_map(lambda c: job.run(keys[c], stored[c], pace()), range(chains))
    else:
        results = []
        with progress(method, chains) as advance_bar:
            for index, (record, report) in enumerate(run_tasks(job.run, keys, executor)):
                stored[index] = record
                results.append((stored[index], report))
                advance_bar(1)
    records, reports = zip(*results, strict=True)
    chain = kind(
        stored.reshape(chains, draws, *shape) if keep == "draws" else records,
        method,
        shape=shape,
        states=job.states,
        periods=job.periods,
        acceptance=[report.get("acceptance", 1.0) for report in reports],
    )
    return chain, list(reports)


def run_chains(start: Callable[[int], Walker], shape: Shape, method: str, **options: Any) -> Chain:
    """`run_walkers`, for a sampler that needs only the `Chain`."""
    return run_walkers(start, shape, method, **options)[0]
