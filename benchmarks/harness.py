"""What every benchmark shares: timing, peak memory, the agreement check and the result row."""

import importlib
import math
import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Row:
    """One line of the table. `value` is met if it lies within the bounds that are given."""

    job: str
    measure: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self):
        low = -math.inf if self.at_least is None else self.at_least
        high = math.inf if self.at_most is None else self.at_most
        return low <= self.value <= high


def timed(function, repeats=3):
    """The best time in seconds of `repeats` calls, and the last result. Warm kernels first."""
    # On a busy machine, processor time with one thread is the steadier guide.
    clock = time.process_time if os.environ.get("BENCH_CPU_TIME") else time.perf_counter
    best = math.inf
    for _ in range(repeats):
        result = None
        start = clock()
        result = function()
        best = min(best, clock() - start)
    return best, result


def peak_bytes():
    """The peak resident memory of this process."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak before the exec
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def _with_peak(function, arguments):
    return function(*arguments), peak_bytes()


def in_fresh_process(function, *arguments):
    """The result of a module-level function run in a new process, and that one's peak bytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def rows_of(module, function):
    return list(getattr(importlib.import_module(module), function)())


def require_agreement(ours, theirs, tolerance, what):
    """Stop unless two answers agree, relative to the largest entry of the peer's."""
    error = np.max(np.abs(np.ravel(ours) - np.ravel(theirs))) / np.max(np.abs(theirs))
    if not error <= tolerance:
        raise AssertionError(f"{what}: the answers differ by {error:.2g}, over {tolerance:.2g}")


def data_folder():
    """The folder of public reference data that the accuracy benchmarks read."""
    folder = Path(os.environ.get("GIBBSFIELD_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        raise SystemExit("the reference data are absent; set GIBBSFIELD_DATA to their folder")
    return folder


def growth_rows(job, cost, *arguments, sides=(512, 1024), at_most=5, most_bytes=None):
    """How `cost(side, *arguments)`, which gives (seconds, bytes), grows with 4 times the sites."""
    (small, _), (large, peak) = (in_fresh_process(cost, side, *arguments) for side in sides)
    job = f"{job}, {sides[0]} to {sides[1]} a side"
    yield Row(
        job, "growth of time", large[0] / small[0], at_most=at_most, detail=f"to {large[0]:.3g} s"
    )
    yield Row(
        job,
        "growth of memory",
        large[1] / small[1],
        at_most=at_most,
        detail=f"to {large[1] / 1e9:.2f} GB",
    )
    if most_bytes:
        yield Row(job, "peak GB", peak / 1e9, at_most=most_bytes / 1e9)
