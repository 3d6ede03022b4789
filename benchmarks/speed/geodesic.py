"""The geodesic chain: its time at the paper's size, and its growth."""

import numpy as np

from benchmarks.harness import Row, in_fresh_process, peak_bytes, timed
from mrf import geodesic
from validation.edge_scenes import sampled, town

NOISE_VARIANCE = 0.013


def problem(side, void=False):
    guide, truth = town(side)
    observed = sampled(truth, side**2 // 20, np.sqrt(NOISE_VARIANCE))
    if void:
        observed[: side // 2, : side // 2] = np.nan
    sites = np.argwhere(~np.isnan(observed))
    return guide, sites, observed[*sites.T], truth


def chain(guide, sites, values):
    """Every stage: 25 neighbours of every pixel, the blend, RANSAC planes and merging."""
    metric = geodesic.Metric(guide)
    near = geodesic.nearest_samples(metric, sites, 25)
    geodesic.blend(near, values)
    planes = geodesic.ransac_planes(near, values, 3 * np.sqrt(NOISE_VARIANCE), rng=0)
    return geodesic.merge_regions(planes, metric, NOISE_VARIANCE).surface()


def cost(side, void):
    chain(*problem(40)[:3])
    before = peak_bytes()
    *inputs, truth = problem(side, void)
    seconds, surface = timed(lambda: chain(*inputs), 3 if side < 1024 else 2)
    error = np.abs(surface - truth)[side // 2 :].mean()
    if not error < np.sqrt(NOISE_VARIANCE):
        raise AssertionError(f"the chain's mean error, {error:.2g}, is above the noise")
    return seconds, peak_bytes() - before


def bench_paper_size():
    seconds, _ = cost(240, False)
    job = "geodesic chain, 240 x 240, 5% samples, K = 25"
    yield Row(job, "seconds", seconds, at_most=1, detail="the paper: about 21 s")


def bench_growth():
    for void, sides in ((False, (256, 512, 1024)), (True, (512, 1024))):
        costs = [in_fresh_process(cost, side, void)[0] for side in sides]
        for side, before, after in zip(sides[1:], costs, costs[1:], strict=False):
            job = f"geodesic chain, {side // 2} to {side} squared" + ", a quarter void" * void
            bound = None if void else 5
            yield Row(job, "time ratio", after[0] / before[0], None, bound, f"{after[0]:.2f} s")
            yield Row(
                job, "memory ratio", after[1] / before[1], None, bound, f"{after[1] / 1e6:.0f} MB"
            )
