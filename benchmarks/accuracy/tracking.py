"""`track` under clouds; and with 90% of the cells hidden, beside a spline through each frame."""

import warnings

import numpy as np

import gibbsfield
from benchmarks.harness import Row, data_folder, in_fresh_process, timed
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


# The RMSE to reach: 1.05 times that of version 0.1.0, and for ERA5 three quarters of it.
CLOUDS = {
    "alboran_sst": 1.05 * 0.237,
    "era5_t2m": 0.65,
    "modis_ndvi": 1.05 * 0.025,
    "pacific_sst": 1.05 * 0.399,
    "fmi_radar_64": 1.05 * 2.59,
    "fmi_radar_256": 1.05 * 2.93,
}


def _under_clouds(name):
    stack = np.load(data_folder() / "clouds" / f"{name}.npz")
    truth, options = stack["truth"], {"mask": stack["domain"], "times": stack["times"]}
    observed = np.where(stack["hide"], np.nan, truth)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        seconds, found = timed(lambda: gibbsfield.track(observed, smooth=True, **options), 1)
    errors = abs(found.mean - truth)
    hidden, covered = stack["hide"] & ~np.isnan(errors), errors < 1.96 * found.std
    whole = hidden & np.isnan(observed).all(axis=(1, 2), keepdims=True)
    coverages = {"95% coverage": hidden} | ({"that of whole frames": whole} if whole.any() else {})
    rmse = np.sqrt(np.mean(errors[hidden] ** 2))
    return seconds, len(said), rmse, {key: covered[at].mean() for key, at in coverages.items()}


def bench_clouds():
    for name, most in CLOUDS.items():
        (seconds, said, rmse, coverages), peak = in_fresh_process(_under_clouds, name)
        detail = f"{seconds:.0f} s, {said} warnings"
        yield Row(name, "smoothed RMSE under clouds", rmse, at_most=most, detail=detail)
        yield from (Row(name, key, value, 0.9, 0.985) for key, value in coverages.items())
        if name == "fmi_radar_256":
            yield Row(name, "peak memory in GB", peak / 1e9, at_most=1.5)
