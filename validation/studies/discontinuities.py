"""The experiments of Marroquin (1984) and of Facciolo and Caselles (2009)."""

import itertools
from functools import partial

import numpy as np

import samplers
from mrf import geodesic
from mrf.lines import LineProcess, potts_restoration, vertex_table
from mrf.runtime.executors import Executor
from validation.edge_scenes import SCENES, f_measure, sampled, scene, town
from validation.studies.edge_methods import (
    LINE_METHODS,
    depth_errors,
    geodesic_stages,
    reconstructions,
)
from validation.studies.findings import Claim, Curves, Findings, Picture, tabulate
from validation.table import Table

_Panels = list[list[Curves | Picture]]


def scene_scores(seeds: range, name: str, method: str) -> dict[str, float]:
    """Over several samplings of a scene: the mean absolute error, and the lines' F measure."""
    scores = []
    for seed in seeds:
        case = scene(name, seed)
        depth, lines = reconstructions(case, seed, (method,))[method]
        scores.append((abs(depth - case.truth).mean(), f_measure(lines, case.lines)))
    return dict(zip(("mean_absolute_error", "f_measure"), np.mean(scores, axis=0), strict=True))


def line_process(
    seed: int, executor: Executor | None, *, samplings: int = 5, scenes: tuple[str, ...] = SCENES
) -> Findings:
    """Surfaces with jumps, from sparse samples (Marroquin, figures 6 to 10 and 12)."""
    table = tabulate(
        partial(scene_scores, range(seed, seed + samplings)),
        name=scenes,
        method=LINE_METHODS,
        executor=executor,
    )
    figure: _Panels = []
    for name in ("triangle", "tilted", "rectangles"):
        case = scene(name, seed)
        found, limits = reconstructions(case, seed, ("membrane", "printed", "joint")), (0.8, 3.0)
        titles = ("no lines", "annealed as printed", "with joint moves")
        figure.append([Picture(f"{name}: samples", case.observed, limits=limits)])
        figure[-1] += [
            Picture(t, depth, False, limits, lines)
            for t, (depth, lines) in zip(titles, found.values(), strict=True)
        ]
    last = scene(scenes[-1], seed)
    shots = samplers.lines.anneal(
        LineProcess(last.observed), joint=False, snapshot_every=2, rng=seed
    ).snapshots
    figure.append(
        [
            Picture(f"{scenes[-1]}: after {n} iterations", last.truth, False, (0.8, 3.0), shots[n])
            for n in (2, 10, 50, 450)
        ]
    )
    membrane, printed, joint = (
        table.where(method=m)["mean_absolute_error"] for m in ("membrane", "printed", "joint")
    )
    outlines = table.where(method="printed")["f_measure"]
    return Findings(
        "A membrane that tears",
        "Marroquin (1984), section 4. About a fifth of the pixels of a stepped surface are "
        "sampled. Annealing switches line elements (red) on between pixels, and the membrane is "
        f"cut there. Scores are means over {samplings} samplings; an F measure of 1 is a perfect "
        "outline. The paper's table of line costs is not legible, so the costs are ours.",
        figure,
        {"scores": table},
        [
            Claim(
                "Lines improve on interpolation with no boundaries.",
                f"The mean absolute error is {(printed / membrane).min():.2f} to "
                f"{(printed / membrane).max():.2f} times the membrane's. Joint moves, which are "
                f"not in the paper, make that {(joint / membrane).min():.2f} to "
                f"{(joint / membrane).max():.2f}.",
                bool((printed < membrane).all()),
            ),
            Claim(
                "The boundaries are found in every scene.",
                f"The F measure runs from {outlines.max():.2f} down to {outlines.min():.2f}, on "
                f"the {scenes[outlines.argmin()]} scene. Diagonals pay for every corner, and low "
                "steps are not worth a line.",
                bool(outlines.min() > 0.9),
            ),
        ],
    )


def restoration(seed: int, executor: Executor | None, *, zoom: int = 2) -> Findings:
    """Restoring a noisy, blurred image of a few grey levels (Marroquin, eqs. 3 to 6)."""
    from scipy import ndimage

    rng, levels, kernel = (
        np.random.default_rng(seed),
        np.array([1.0, 2, 3]),
        np.outer([1, 2, 1], [1, 2, 1]) / 16,
    )
    truth = np.kron(scene("rectangles").truth, np.ones((zoom, zoom)))
    figure: _Panels = []
    rows = []
    for name, blur in (("noisy", None), ("blurred and noisy", kernel)):
        seen = (
            truth if blur is None else ndimage.convolve(truth, blur, mode="nearest")
        ) + rng.normal(0, 0.6, truth.shape)
        images = {"nearest level": levels[abs(seen[..., None] - levels).argmin(axis=-1)]}
        for method, table in (("annealed", None), ("annealed with lines", 6 * vertex_table())):
            field = potts_restoration(seen, levels, 0.6, blur=blur, line_table=table)
            found = samplers.anneal(
                field,
                samplers.logarithmic_schedule(3 * np.log(2), 1000),
                rule="metropolis",
                rng=rng,
            )
            images[method] = levels[found.vote.ravel()[: truth.size]].reshape(truth.shape)
        rows += [
            {"image": name, "method": m, "wrong_percent": 100 * np.mean(i != truth)}
            for m, i in images.items()
        ]
        figure.append(
            [
                Picture(title, image, limits=(0.5, 3.5))
                for title, image in {name: seen, **images}.items()
            ]
        )
    scores = Table.from_rows(rows)
    before, after = (scores.where(method=m)["wrong_percent"] for m in ("nearest level", "annealed"))
    return Findings(
        "Restoring a piecewise constant image",
        "Marroquin (1984), section 2. Three grey levels are seen through noise of 0.6 of their "
        "spacing. A Potts prior is annealed for 1,000 Metropolis sweeps at T = 3 log 2 / log(n + "
        "1).",
        figure,
        {"errors": scores},
        [
            Claim(
                "1,000 iterations of that schedule are enough.",
                f"Wrong pixels fall from {before[0]:.0f}% to {after[0]:.1f}%, and with blur from "
                f"{before[1]:.0f}% to {after[1]:.1f}%.",
                bool((after < before / 5).all()),
            )
        ],
    )


def geodesic_chain(seed: int, executor: Executor | None, *, side: int = 240) -> Findings:
    """Interpolation along a guide image, stage by stage (Facciolo and Caselles, table 1)."""
    guide, truth = town(side, seed)
    rows, stages = [], {}
    for noise in (0.013, 0.0):
        observed = sampled(truth, truth.size // 20, noise**0.5, seed)
        stages, sites = geodesic_stages(guide, observed, rng=seed), np.argwhere(~np.isnan(observed))
        stages["our default"] = geodesic.interpolate(guide, sites, observed[*sites.T]).mean
        for stage, surface in stages.items():
            scores = zip(
                ("mean_squared_error", "mean_absolute_error", "percent_off_by_1"),
                depth_errors(surface, truth),
                strict=True,
            )
            rows.append({"noise_variance": noise, "stage": stage, **dict(scores)})
    table, order = Table.from_rows(rows), ("blend", "affine", "RANSAC, printed", "merged, printed")
    squared = {
        stage: table.where(noise_variance=0.0, stage=stage)["mean_squared_error"][0]
        for stage in stages
    }
    errors: list[Curves | Picture] = [
        Picture(f"error: {stage}", abs(stages[stage] - truth), limits=(0, 1))
        for stage in (*order, "merged", "our default")
    ]
    return Findings(
        "Interpolation along a guide image",
        "Facciolo and Caselles (2009). Heights are sampled at 5% of the pixels of a made-up "
        "town, whose picture guides the interpolation; the paper's own scene is not published. "
        "Each stage builds on the one before. Dark is right in the error maps.",
        [
            [
                Picture("the guide", guide.mean(axis=2)),
                Picture("true heights", truth, True),
                *errors[:2],
            ],
            errors[2:],
        ],
        {"errors": table},
        [
            Claim(
                f"The stage '{later}' improves on '{earlier}'.",
                f"The mean squared error goes from {squared[earlier]:.3g} to {squared[later]:.3g}.",
                squared[later] < 0.98 * squared[earlier],
            )
            for earlier, later in itertools.pairwise(order)
        ],
    )
