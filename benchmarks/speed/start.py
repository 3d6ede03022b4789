"""How soon the command line answers: with a warm cache, and on a first run beside 0.1.0."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import Row, data_folder, timed
from benchmarks.release import ROOT, released


def _first_and_second(source, words):
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": folder}

        def run(*words):
            command = [sys.executable, "-m", "gibbsfield", *map(str, words)]
            subprocess.run(command, cwd=folder, env=settings, capture_output=True, check=True)

        run("study")  # Python's own bytecode, which an installer writes
        return [timed(lambda: run(*words), 1)[0] for _ in range(2)]


def bench_first_run():
    voids = data_folder() / "dem" / "vinschgau_elev.tif"
    jobs = {"the demo": ["demo"], "Vinschgau's voids": ["interpolate", voids, "-o", "a.tif"]}
    with released() as old:
        for job, words in jobs.items():
            ours, theirs = (_first_and_second(Path(source), words) for source in (ROOT, old))
            detail = (
                f"{ours[0]:.1f} and {theirs[0]:.1f} s; warm, {ours[1]:.1f} and {theirs[1]:.1f} s"
            )
            yield Row(
                f"first run, {job}", "time over 0.1.0's", ours[0] / theirs[0], None, 0.5, detail
            )


def bench_start():
    with tempfile.TemporaryDirectory() as folder:
        for words, at_most in (("--help", 0.5), ("fractal --size 128 -o small.npy", 2)):
            command = [sys.executable, "-m", "gibbsfield", *words.split()]
            seconds, _ = timed(
                lambda c=command: subprocess.run(c, cwd=folder, capture_output=True, check=True), 5
            )
            yield Row(f"gibbsfield {words}", "seconds", seconds, at_most=at_most)
