"""Fractals beside their FFTs and Tamaas, and a conditional draw beside GSTools."""

import tempfile
from pathlib import Path

import numpy as np

import samplers
from benchmarks.accuracy.fractals import tamaas_surface
from benchmarks.harness import Row, in_fresh_process, require_agreement, timed
from mrf.fitting import SurfaceModel
from mrf.fourier import radial_spectrum
from samplers.fractals import fractal
from samplers.fractals.spectral import SpectralLaw


def bench_plain():
    torus, rng = SpectralLaw((1024, 1024), 0.7).torus, np.random.default_rng(0)
    floor, _ = timed(lambda: np.fft.irfft2(np.fft.rfft2(rng.standard_normal(torus)), torus), 7)
    seconds, surface = timed(lambda: fractal((1024, 1024), 0.7, rng=0), 7)
    if abs(radial_spectrum(surface).hurst - 0.7) > 0.05:
        raise AssertionError("the fractal has the wrong Hurst exponent")
    detail = f"{1e3 * seconds:.0f} ms; FFTs of {torus[0]} x {torus[1]}"
    yield Row(
        "fractal, 1024 x 1024",
        "time over noise and two FFTs",
        seconds / floor,
        at_most=1.5,
        detail=detail,
    )


def bench_periodic():
    import tamaas

    law = {"periodic": True, "rolloff": 512, "cutoff": 4, "spacing": 1, "rms_slope": 0.1}
    for phases_only in (False, True):

        def theirs(phases_only=phases_only):
            surface = tamaas_surface(2048, 0.8, (1, 4, 512), 0, phases_only)
            surface *= 0.1 * 2048 / tamaas.Statistics2D.computeSpectralRMSSlope(surface)
            return surface

        peer, their_surface = timed(theirs, 5)
        seconds, surface = timed(
            lambda p=phases_only: fractal((2048, 2048), 0.8, phases_only=p, rng=0, **law), 5
        )
        # Tamaas loses part of the power of the waves along one axis.
        require_agreement(surface.std(), their_surface.std(), 0.05 if phases_only else 0.4, "rms")
        job = f"periodic, 2048 x 2048, random {'phases' if phases_only else 'amplitudes'}"
        detail = f"{1e3 * seconds:.0f} and {1e3 * peer:.0f} ms"
        yield Row(job, "times faster than Tamaas", peer / seconds, 3, detail=detail)


def _write_large(path):
    from gibbsfield.cli.app import app

    command = ["fractal", "--size", "20000", "--seed", "0", "-o", path]
    return timed(lambda: app(command, standalone_mode=False), 1)[0]


def bench_large_file():
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = in_fresh_process(_write_large, str(Path(folder, "large.tif")))
    yield Row("a 20,000 x 20,000 GeoTIFF", "peak GB", peak / 1e9, None, 2, f"{seconds:.0f} s")


def bench_conditional_draw():
    import gstools

    rng = np.random.default_rng(0)
    model = SurfaceModel(amplitude=0.25, scale=1, range=20, noise=0.05, level=0.0)
    nodes = rng.choice(64 * 64, 1000, replace=False)
    sites = np.column_stack(np.divmod(nodes, 64)).astype(float)
    variance = float(model.variogram(1e4, 0))
    matern = gstools.Matern(dim=2, var=variance, len_scale=20 / 8**0.5, nu=1, nugget=0)
    values = gstools.SRF(matern, seed=1)(sites.T) + rng.normal(0, 0.05, 1000)

    def theirs():
        kriging = gstools.krige.Simple(matern, sites.T, values, cond_err=0.05**2)
        conditioned = gstools.CondSRF(kriging)
        return conditioned.structured([np.arange(64.0)] * 2, seed=0), conditioned.krige.field

    def ours():
        field = model.prior((64, 64)).observe(sites, values, 0.05)
        return samplers.direct(field, 1, chains=1, rng=0).draws[0, 0], field

    ours()
    (peer, (_, kriged)), (seconds, (_, field)) = timed(theirs, 2), timed(ours, 20)
    gap = np.median(abs(field.mean() - kriged) / field.std())
    if gap > 0.2:
        raise AssertionError(f"the conditional means differ by {gap:.2g} standard deviations")
    detail = f"{1e3 * seconds:.1f} ms and {peer:.2f} s"
    yield Row(
        "conditional draw, 64 x 64, 1,000 points",
        "times faster than GSTools",
        peer / seconds,
        100,
        detail=detail,
    )
