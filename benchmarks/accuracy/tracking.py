"""`track` with 90% of the cells hidden, beside a thin-plate spline through each frame alone."""

import numpy as np

import gibbsfield
from benchmarks.harness import Row, data_folder, timed
from tests.filters.tracking.stacks import STACKS, spline_through_each_frame, unrelated

REAL = {
    "tas": "bcsd_obs_1999.nc",
    "pr": "bcsd_obs_1999.nc",
    "sst": "sst_ndjfm_anom.nc",
    "Total_precipitation_surface_1_Hour_Accumulation": "stageiv_hourly_precip.nc",
}


def _rows(name, truth, at_most=1.0, covers=(None, None)):
    observed = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, truth, np.nan)
    hidden, inside = np.isnan(observed) & ~np.isnan(truth), ~np.isnan(truth).all(axis=0)
    peer = np.sqrt(np.mean((spline_through_each_frame(observed) - truth)[hidden] ** 2))
    for smooth in (False, True):
        seconds, found = timed(
            lambda s=smooth: gibbsfield.track(observed, smooth=s, mask=inside), 1
        )
        errors = (found.mean - truth)[hidden]
        job = f"{name}, {'smoothed' if smooth else 'filtered'}"
        ratio = np.sqrt(np.mean(errors**2)) / peer
        yield Row(job, "RMSE over the spline's", ratio, at_most=at_most, detail=f"{seconds:.1f} s")
        yield Row(job, "95% coverage", np.mean(abs(errors) < 1.96 * found.std[hidden]), *covers)


def bench_real_fields():
    for name, file in REAL.items():
        truth = gibbsfield.formats.read_frames(data_folder() / "spacetime" / file, name).values
        covers = (0.88, 0.99) if name in ("tas", "sst") else (None, None)
        yield from _rows(name[:19], truth, 0.7 if name == "tas" else 1.0, covers)


def bench_synthetic_fields():
    for stack in STACKS:
        # Unrelated thin plates are the spline's own model, so a tie is the best there is.
        at_most = None if stack is unrelated else 1.0
        name = stack.__name__.replace("_", " ")
        yield from _rows(name, stack(np.random.default_rng(1)), at_most)
