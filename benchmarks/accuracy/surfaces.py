"""`interpolate` beside dense anisotropic Matern kriging, fractals' exponents, and tiles' seams."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import gibbsfield
from benchmarks.accuracy.kriging import krige
from benchmarks.accuracy.point_sets import SETS
from benchmarks.harness import Row, data_folder, peak_bytes, timed
from mrf.fourier import radial_spectrum
from samplers.fractals import fractal
from tests.gibbsfield.tasks.reference_sets import jacksboro


def bench_withheld_points():
    for name, splits in SETS.items():
        errors, scores, peers = [], [], []
        for points, values, places, truth in splits():
            found = gibbsfield.interpolate((*points.T, values), at=tuple(places.T))
            errors.append(found.mean - truth)
            scores.append(errors[-1] / found.std)
            peers.append(krige(points, values, places)[0] - truth)
        ours, theirs = (np.sqrt(np.mean(np.concatenate(part) ** 2)) for part in (errors, peers))
        covered = np.mean(abs(np.concatenate(scores)) < 1.96)
        detail = f"{ours:.4g} and {theirs:.4g}"
        yield Row(name, "RMSE over kriging's", ours / theirs, at_most=1.04, detail=detail)
        yield Row(name, "95% coverage", covered, 0.9, 0.985)


def bench_hurst_exponents():
    rng = np.random.default_rng(0)
    cut = {
        "faults": [[(-1, 20.5), (30, 25.5)]],
        "sites": rng.uniform(0, 510, (9, 2)),
        "values": np.zeros(9),
        "amplitude": 1,
    }
    for name, options in (("plain", {}), ("with a fault and control points", cut)):
        gaps = []
        for hurst in (0.2, 0.5, 0.7, 0.9):
            surfaces = fractal((511, 511), hurst, draws=6, rng=rng, **options)
            gaps.append(np.mean([radial_spectrum(surface).hurst for surface in surfaces]) - hurst)
        yield Row(
            f"six 511 x 511 fractals, {name}",
            "worst error of H, from 0.2 to 0.9",
            np.abs(gaps).max(),
            at_most=0.04,
        )


def bench_tile_seams():
    terrain, rng = jacksboro(), np.random.default_rng(0)
    row, column = np.indices(terrain.shape)
    voids = {
        "98% void": rng.random(terrain.shape) < 0.98,
        "half void": rng.random(terrain.shape) < 0.5,
        "holes across the seams": np.hypot((row + 40) % 128 - 50, (column + 40) % 128 - 45) < 35,
    }
    with tempfile.TemporaryDirectory() as folder:
        source, filled = Path(folder, "in.npy"), Path(folder, "out.npy")
        for name, void in voids.items():
            np.save(source, np.where(void, np.nan, terrain))
            model = gibbsfield.fill_in_tiles(source, filled, tile=64)
            whole = gibbsfield.interpolate(np.load(source), model=model)
            worst = np.max(abs(np.load(filled) - whole.mean)[void] / whole.std[void])
            yield Row(
                f"tiles of 64, Jacksboro, {name}",
                "worst seam error in deviations",
                worst,
                at_most=0.05,
            )


def bench_ship_soundings():
    warnings.simplefilter("ignore")  # that the columns are taken for longitude and latitude
    points = gibbsfield.formats.read_points(data_folder() / "points" / "tut_ship.xyz")
    gibbsfield.interpolate(points, spacing=0.2)
    fitted, found = timed(lambda: gibbsfield.interpolate(points, spacing=0.0096), 1)
    given, _ = timed(lambda: gibbsfield.interpolate(points, spacing=0.0096, model=found.model), 1)
    job = f"82,970 soundings to {found.mean.shape[0]} x {found.mean.shape[1]}, with std"
    yield Row(job, "peak GB", peak_bytes() / 1e9, at_most=6)
    yield Row(
        job, "time with fitting over without", fitted / given, at_most=2, detail=f"{fitted:.0f} s"
    )
