"""How soon the command line answers, with a warm cache."""

import subprocess
import sys
import tempfile

from benchmarks.harness import Row, timed


def bench_start():
    with tempfile.TemporaryDirectory() as folder:
        for words, at_most in (("--help", 0.5), ("fractal --size 128 -o small.npy", 2)):
            command = [sys.executable, "-m", "gibbsfield", *words.split()]
            seconds, _ = timed(
                lambda c=command: subprocess.run(c, cwd=folder, capture_output=True, check=True), 5
            )
            yield Row(f"gibbsfield {words}", "seconds", seconds, at_most=at_most)
