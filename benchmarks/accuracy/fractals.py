"""`measure` on surfaces of known exponent, ours and Tamaas's; and refined terrain."""

import warnings

import numpy as np
from scipy import ndimage

import gibbsfield
from benchmarks.harness import Row, data_folder
from gibbsfield import formats
from samplers.fractals import fractal, refine

HURSTS = np.arange(1, 10) / 10


def tamaas_surface(side, hurst, numbers, seed, phases_only=False):
    import tamaas

    spectrum = tamaas.Isopowerlaw2D()
    spectrum.q0, spectrum.q1, spectrum.q2 = numbers
    spectrum.hurst = hurst
    kind = tamaas.SurfaceGeneratorRandomPhase2D if phases_only else tamaas.SurfaceGeneratorFilter2D
    generator = kind([side, side])
    generator.spectrum, generator.random_seed = spectrum, seed + 1
    return generator.buildSurface().copy()


def _coverage(job, draw, count):
    warnings.simplefilter("ignore")
    found = [
        [gibbsfield.measure(draw(h, 100 * k + s)) for s in range(count)]
        for k, h in enumerate(HURSTS)
    ]
    errors = np.array([[m.hurst for m in row] for row in found]) - HURSTS[:, None]
    widths = 1.96 * np.array([[m.hurst_error for m in row] for row in found])
    held = (abs(errors) <= widths) & [[m.power_law for m in row] for row in found]
    detail = (
        f"{held.size} surfaces; worst H {held.mean(axis=1).min():.2f}; "
        f"half-width {np.median(widths):.3f}; worst bias {abs(errors.mean(axis=1)).max():.3f}"
    )
    return Row(job, "coverage", held.mean(), 0.9, detail=detail)


def bench_coverage():
    for side, count in ((128, 30), (512, 10)):
        yield _coverage(f"ours, {side}", lambda h, s, n=side: fractal((n, n), h, rng=s), count)
        numbers = 2, side // 32, side // 4
        yield _coverage(
            f"Tamaas's, {side}", lambda h, s, n=side, q=numbers: tamaas_surface(n, h, q, s), count
        )


def bench_moments():
    import tamaas

    surface, peer = tamaas_surface(512, 0.8, (4, 8, 128), 0), tamaas.Statistics2D
    found = gibbsfield.measure(surface, spacing=1 / 512)
    theirs = peer.computeRMSHeights(surface), peer.computeSpectralRMSSlope(surface)
    error = abs(np.divide((found.rms_height, found.rms_slope), theirs) - 1).max()
    yield Row("rms height and slope beside Tamaas's", "relative difference", error, at_most=1e-4)


def _blocks(z):
    return z.reshape(-1, 4, z.shape[1] // 4, 4).mean(axis=(1, 3))


def bench_refinement():
    for name in ("surveys/rockies_true.tif", "dem/zion_srtm.tif", "dem/vinschgau_elev.tif"):
        raster = formats.read_raster(data_folder() / name)
        truth = raster.values[*(slice(side - side % 4) for side in raster.grid.shape)]
        coarse = _blocks(truth)
        fine = refine(coarse, 4, spacing=raster.grid.ground_cell, rng=0)
        bends = [_blocks(ndimage.laplace(z, mode="nearest") ** 2) for z in (fine, truth)]
        filled = np.where(np.isnan(coarse), np.nanmean(coarse), coarse)
        smooth = ndimage.zoom(filled, 4, order=3, mode="nearest", grid_mode=True)
        spreads = [_blocks((z - smooth) ** 2) for z in (fine, truth)]
        known = ndimage.minimum_filter(np.isfinite(bends[0] + bends[1]), 5)
        order = np.argsort(ndimage.gaussian_filter(np.nan_to_num(spreads[1]), 2)[known])
        for third, part in zip(
            ("smoothest", "roughest"), np.array_split(order, 3)[::2], strict=True
        ):
            spread, bend = (
                np.sqrt(ours[known][part].mean() / true[known][part].mean())
                for ours, true in (spreads, bends)
            )
            job, detail = f"{name}, {third} third", f"Laplacian {bend:.2f}"
            yield Row(job, "rms about a cubic spline, over the true", spread, 1 / 1.5, 1.5, detail)
