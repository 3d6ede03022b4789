"""How often `check_log` fails a right filter, and one with half the true process noise."""

import numpy as np
from scipy import stats

import validation
from benchmarks.harness import Row
from tests.validation.filter_checks.logs.recorded import ERRORS, INNOVATIONS, MODELS, only, runs

RUNS, FRAMES = 200, 2000
USES = {"truth": ERRORS, "innovations": INNOVATIONS, "both": ERRORS + INNOVATIONS}
TIME = np.arange(FRAMES)
CASES = {name: (name, None) for name in MODELS} | {
    "velocity, seen at every 80th frame": ("velocity", TIME % 80 == 0),
    "level, with outages of 150 frames": ("level", TIME % 200 < 50),
}


def failures(logs, names):
    return sum(not validation.check_log(**only(log, names)) for log in logs)


def bench_false_alarms():
    most = stats.binom.ppf(0.999, RUNS, 0.01)
    for case, (model, seen) in CASES.items():
        logs = runs(model, RUNS, FRAMES, seen=seen, rng=1)
        for use, names in USES.items():
            yield Row(f"{case}, {use}", f"failed of {RUNS}", failures(logs, names), at_most=most)


def bench_half_the_process_noise():
    for model in ("level", "velocity", "velocity in a plane", "twelve states", "slow level"):
        logs = runs(model, RUNS, FRAMES, q=0.5, rng=2)
        for use, names in USES.items():
            yield Row(f"{model}, {use}", f"caught of {RUNS}", failures(logs, names))
