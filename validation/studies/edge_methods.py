"""The methods that the studies of edges compare, and their scores."""

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks, geodesic
from mrf.lines.process import LineProcess, LineStates
from mrf.typing import Floats, Seed
from samplers import lines
from validation.edge_scenes import Scene

LINE_METHODS = ("membrane", "printed", "graduated", "joint")


def reconstructions(
    scene: Scene, rng: Seed = 0, methods: tuple[str, ...] = LINE_METHODS
) -> dict[str, tuple[Floats, LineStates]]:
    """The depths and the lines that each method finds in a scene (Marroquin, figures 6 to 12).

    "membrane" allows no line, "printed" is the paper's mixed annealing with votes, "graduated"
    is graduated non-convexity, and "joint" anneals with joint moves.
    """
    process = LineProcess(scene.observed)
    results: dict[str, tuple[Floats, LineStates]] = {}
    for method in methods:
        if checks.choice("method", method, LINE_METHODS) == "membrane":
            down, right = (np.zeros(part.shape, np.uint8) for part in scene.lines)
            results[method] = process.given_lines().mean(), (down, right)
            continue
        if method == "graduated":
            found = lines.graduated(process)
        else:
            found = lines.anneal(process, joint=method == "joint", rng=rng)
        results[method] = found.depth, found.lines
    return results


def geodesic_stages(
    guide: ArrayLike, observed: Floats, noise_variance: float = 0.013, rng: Seed = 0
) -> dict[str, Floats]:
    """The surface after each stage of the geodesic chain (Facciolo and Caselles, table 1).

    `observed` has NaN between the samples. The variance, by default the paper's, sets the inlier
    threshold at three deviations and stops the merging. "printed" stages use the paper's rules.
    """
    sites = np.argwhere(~np.isnan(observed))
    values, metric = observed[*sites.T], geodesic.Metric(guide)
    near = geodesic.nearest_samples(metric, sites, 25)
    stages = {
        "Voronoi": values[near.cells],
        "blend": geodesic.blend(near, values),
        "affine": geodesic.fit_planes(near, values).surface(clamp=False),
    }
    threshold = 3 * np.sqrt(checks.positive("noise_variance", noise_variance))
    for printed, note in ((True, ", printed"), (False, "")):
        planes = geodesic.ransac_planes(near, values, threshold, printed=printed, rng=rng)
        regions = geodesic.merge_regions(planes, metric, noise_variance, printed=printed)
        stages[f"RANSAC{note}"] = planes.surface(clamp=not printed)
        stages[f"merged{note}"] = regions.surface(clamp=not printed)
    return stages


def depth_errors(surface: Floats, truth: Floats, bad: float = 1) -> tuple[float, float, float]:
    """Where the truth is known: mean squared error, mean absolute error, percentage over `bad`."""
    errors = np.abs(surface - truth)[np.isfinite(truth)]
    return float(np.mean(errors**2)), float(errors.mean()), 100 * float(np.mean(~(errors <= bad)))
