"""The experiments of the square-root filter by band sweeps (Chin, Karl and Willsky, 1995)."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import filters
from mrf.runtime.executors import Executor
from mrf.typing import Floats
from validation.comparing.runs import quietly
from validation.problems import MEMBRANE, Setting, cone_problem
from validation.studies.findings import Claim, Curves, Findings, Picture, is_about, tabulate
from validation.table import Table

_RADII = (1, 2, 3, 5, 7)
_BATCHES = 9  # of ten pairs, as one batch's worst error varies a thousandfold


def _percent(found: Floats, exact: Floats) -> Floats:
    """Frame by frame."""
    flat = (len(exact), -1)
    return np.asarray(
        100
        * np.linalg.norm((found - exact).reshape(flat), axis=1)
        / np.linalg.norm(exact.reshape(flat), axis=1)
    )


def sweep_errors(
    seed: Any, radii: tuple[int, ...] = (*_RADII, 24), sweeps: range = range(1, 9)
) -> Table:
    """The worst error of D's tridiagonal part over ten random pairs (eq. 25)."""
    band = abs(np.subtract.outer(range(25), range(25))) <= 1
    pairs = band * np.random.default_rng(seed).standard_normal((10, 2, 25, 25))
    limits = [band * filters.band_sweep(D, E, tolerance=1e-10).D for D, E in pairs]

    def worst(radius: int, sweeps: int) -> dict[str, float]:
        found = (band * filters.band_sweep(D, E, sweeps, radius=radius).D for D, E in pairs)
        errors = (
            np.linalg.norm(a - b, 2) / np.linalg.norm(b, 2)
            for a, b in zip(found, limits, strict=True)
        )
        return {"worst_error": float(max(errors))}

    return tabulate(worst, radius=radii, sweeps=sweeps)


def _typical(said: str, errors: Floats, figure: float) -> Claim:
    median = float(np.median(errors))
    side = (
        f"{max(median / figure, figure / median):.2g} times {'more' if median > figure else 'less'}"
    )
    measured = (
        f"The median of {len(errors)} batches is {median:.2g}, or {side}; they run from "
        f"{errors.min():.2g} to {errors.max():.2g}. Within a factor of 3 would count."
    )
    return Claim(said, measured, is_about(median, figure, 3))


def partial_sweeps(seed: int, executor: Executor | None) -> Findings:
    """How fast partial band sweeps converge (Chin, Karl and Willsky 1995, 4.2.1)."""
    table = sweep_errors(seed)
    batches = [
        sweep_errors([seed, k], (7, 24), range(8, 9))["worst_error"] for k in range(_BATCHES)
    ]
    partly, fully = np.transpose(batches)
    return Findings(
        "Partial band sweeps",
        "Chin, Karl and Willsky (1995), section 4.2.1. Givens rotations fold one random "
        "tridiagonal 25 x 25 matrix into another, a band at a time, ignoring entries beyond a "
        "radius (24 ignores none). The error is against the limit of full sweeps, and is the "
        "worst of ten pairs.",
        [
            [
                Curves(
                    "a small radius soon stops improving",
                    table,
                    "sweeps",
                    "worst_error",
                    "radius",
                    "y",
                )
            ]
        ],
        {"errors": table},
        [
            _typical("Eight full sweeps leave an error of about 0.0001.", fully, 1e-4),
            _typical("Eight sweeps of radius 7 leave about 0.005.", partly, 0.005),
        ],
    )


def heat_error(seed: int, runs: int, method: str, sweep_radius: int) -> dict[str, float]:
    """The mean percentage error over ten frames of the heat equation (eq. 26)."""
    blank = [filters.Observation(None, np.zeros(25), 1.0)] * 10
    dynamics = filters.Dynamics(filters.diffusion((25,), 0.4), 0.1)
    model = filters.Model(filters.prior(np.zeros(25), 1.0), dynamics, [None, *blank])
    radius = 1 if method.startswith("radius 1") else sweep_radius
    swept = filters.BandSweep(
        radius, sweep_radius, form="printed" if "printed" in method else "innovation"
    )
    errors = []
    for run in range(runs):
        observed = filters.simulate(model, rng=np.random.default_rng([seed, run]))[1]
        errors.append(
            _percent(filters.run(observed, swept).mean[1:], filters.run(observed).mean[1:])
        )
    return {"error_percent": float(np.mean(errors))}


def heat_equation(seed: int, executor: Executor | None, *, runs: int = 25) -> Findings:
    """Band sweeps on the heat equation in one dimension (Chin, Karl and Willsky 1995, 4.2.2)."""
    methods = ("radius 1, as printed", "radius 1, innovation form", "radius as swept, as printed")
    table = tabulate(
        partial(heat_error, seed, runs), method=methods, sweep_radius=_RADII, executor=executor
    )
    narrow, _, wide = table.where(sweep_radius=7)["error_percent"]
    return Findings(
        "A diffusing profile",
        "Chin, Karl and Willsky (1995), section 4.2.2. Noisy heat diffuses along 25 sites. The "
        "filter sweeps within one radius, and then cuts its square root back to another. The "
        f"error is against the exact filter, over ten frames and {runs} runs.",
        [
            [
                Curves(
                    "the cut does the harm, not the sweeps",
                    table,
                    "sweep_radius",
                    "error_percent",
                    "method",
                    "y",
                )
            ]
        ],
        {"errors": table},
        [
            Claim(
                "Cut back to radius 1, sweeps of radius 7 are within 1%.",
                f"They are {narrow:.0f}% off.",
                narrow < 1,
            ),
            Claim(
                "Cutting back less hardly helps.",
                f"At radius 7 the error is {wide:.2f}%.",
                wide > narrow / 2,
            ),
        ],
    )


def _surfaces(
    seed: int, share_seen: float, form: str, sweep_radius: int, side: int
) -> list[Floats]:
    """The true frames of a still cone, and the swept and the exact filter's."""
    truth, model = cone_problem(Setting(MEMBRANE, 0.01, 0.25, share_seen), side, 8, rng=seed)
    methods = filters.BandSweep(2, sweep_radius, form=form), filters.Information()
    with quietly():
        return [truth, *(filters.run(model, method).mean for method in methods)]


def surface_error(
    seed: int, share_seen: float, form: str, sweep_radius: int, side: int = 16
) -> dict[str, float]:
    """Percentage errors at the eighth frame of a still cone (eq. 31)."""
    truth, found, exact = _surfaces(seed, share_seen, form, sweep_radius, side)
    pairs = {
        "off_the_exact_filter": (found, exact),
        "off_the_truth": (found, truth),
        "exact_off_the_truth": (exact, truth),
    }
    return {f"percent_{name}": float(_percent(*pair)[-1]) for name, pair in pairs.items()}


def swept_surface(seed: int, executor: Executor | None, *, side: int = 16) -> Findings:
    """Band sweeps on a surface (Chin, Karl and Willsky 1995, 4.2.3)."""
    forms, gap = ("printed", "innovation"), "percent_off_the_exact_filter"
    table = tabulate(
        partial(surface_error, seed, side=side),
        share_seen=(1.0, 0.5, 0.2, 0.05),
        form=forms,
        sweep_radius=(2, 3, 4),
        executor=executor,
    )
    paper = table.where(share_seen=1.0, form="printed", sweep_radius=4).rows[0]
    sparse_gap = table.where(share_seen=0.05, form="printed", sweep_radius=4)[gap][0]
    pictures: list[list[Curves | Picture]] = []
    for share, seen in ((1.0, "all seen"), (0.05, "5% seen")):
        truth, found, exact = (run[-1] for run in _surfaces(seed, share, "printed", 4, side))
        shown = {"the truth": truth, f"{seen}: exact": exact, f"{seen}: as printed": found}
        limits = float(truth.min()), float(truth.max())
        pictures.append([Picture(title, z, limits=limits) for title, z in shown.items()])
    return Findings(
        "A still surface",
        f"Chin, Karl and Willsky (1995), section 4.2.3. A cone on {side} x {side} sites is seen "
        "through noise for eight frames, and the square root is cut back to radius 2. The paper "
        "observes every site. The pictures are of the last frame, with sweeps of radius 4.",
        [
            *pictures,
            [
                Curves(
                    "every site seen", table.where(share_seen=1.0), "sweep_radius", gap, "form", "y"
                ),
                Curves(
                    "fewer sites seen, sweep radius 4",
                    table.where(sweep_radius=4),
                    "share_seen",
                    gap,
                    "form",
                    "xy",
                ),
            ],
        ],
        {"errors": table},
        [
            Claim(
                "The approximate filters do virtually as well as the exact one.",
                f"They are {paper['percent_off_the_truth']:.1f}% and "
                f"{paper['percent_exact_off_the_truth']:.1f}% off the truth, and "
                f"{paper[gap]:.2f}% apart. With 5% of the sites seen, which the paper does not "
                f"try, they are {sparse_gap:.0f}% apart.",
                paper[gap] < 2,
            ),
        ],
    )


def swept_flow(
    seed: int, executor: Executor | None, *, shape: tuple[int, int] = (24, 32)
) -> Findings:
    """Band sweeps on a vector field: optical flow (Chin, Karl and Willsky 1995, 4.2.4)."""
    rng = np.random.default_rng(seed)
    row, column = (index - index.mean() for index in np.indices(shape))
    truth = 0.03 * np.stack([column, -row], axis=-1)  # towards and away from a point
    observations = []
    for _ in range(10):
        gradients = sparse.block_diag(list(rng.standard_normal((row.size, 1, 2))))
        observations.append(
            filters.Observation(
                gradients, gradients @ truth.ravel() + rng.normal(0, 0.1, row.size), 0.01
            )
        )
    dynamics = filters.temporal_coherence(shape, 100, components=2)
    model = filters.Model(
        filters.no_prior((*shape, 2)),
        dynamics,
        observations,
        filters.spatial_coherence(shape, components=2),
    )
    methods = {
        "as printed": filters.BandSweep(2, 2, form="printed"),
        "innovation form": filters.BandSweep(2, 2),
        "SparseKL": filters.SparseKL(),
    }
    with quietly():
        exact, found = (
            filters.run(model, filters.Information()).mean,
            {n: filters.run(model, m).mean for n, m in methods.items()},
        )
    gaps = {name: _percent(mean, exact) for name, mean in found.items()}
    table = Table.from_rows(
        {"method": name, "frame": t + 1, "percent_off_the_exact_filter": gap}
        for name in gaps
        for t, gap in enumerate(gaps[name])
        if gap > 1e-6  # where a filter is exact, rounding would stretch the axis
    )
    own, limits = _percent(exact, np.broadcast_to(truth, exact.shape))[-1], (0, 0.6)
    return Findings(
        "A flow field",
        f"Chin, Karl and Willsky (1995), section 4.2.4, on {shape[0]} x {shape[1]} sites so that "
        "the exact filter can judge. Each site measures the flow along one random brightness "
        "gradient in each frame. Both radii are 2, with three sweeps. The paper's images are not "
        "published, so the flow is ours.",
        [
            [
                Picture("the true flow", truth, limits=limits),
                Picture("its estimate, as printed", found["as printed"][-1], limits=limits),
            ],
            [
                Picture("that estimate less the exact one", found["as printed"][-1] - exact[-1]),
                Curves(
                    "distance from the exact filter",
                    table,
                    "frame",
                    "percent_off_the_exact_filter",
                    "method",
                    "y",
                ),
            ],
        ],
        {"errors": table},
        [
            Claim(
                "The estimates are near optimal.",
                f"After ten frames they are {gaps['as printed'][-1]:.2g}% off the exact filter, "
                f"which is itself {own:.0f}% off the truth.",
                gaps["as printed"][-1] < own / 4,
            )
        ],
    )
