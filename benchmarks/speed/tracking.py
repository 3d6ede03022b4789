"""The memory of `gibbsfield track` as the frames grow in number."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, in_fresh_process
from gibbsfield.cli.track import command
from gibbsfield.formats import write_frames


def _track(folder):
    with contextlib.redirect_stdout(io.StringIO()):
        command([folder / "in.nc"], folder / "mean.nc", folder / "std.tif")


def bench_flat_memory():
    rng = np.random.default_rng(0)
    frames = rng.normal(size=(130, 48, 48)).cumsum(axis=1).cumsum(axis=2)
    frames[rng.random(frames.shape) < 0.3] = np.nan
    with tempfile.TemporaryDirectory() as name:
        peaks = []
        for repeats in (1, 10):
            write_frames(Path(name, "in.nc"), np.tile(frames, (repeats, 1, 1)))
            peaks.append(in_fresh_process(_track, Path(name))[1])
    job, detail = "track, 130 to 1,300 frames of 48 x 48", f"{peaks[1] / 1e6:.0f} MB"
    yield Row(job, "growth of the peak memory", peaks[1] / peaks[0], at_most=1.05, detail=detail)
