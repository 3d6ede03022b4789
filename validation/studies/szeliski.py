"""The experiments of Szeliski (1987), "Regularization uses fractal priors"."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import mrf
import samplers
from mrf.fourier import radial_spectrum
from mrf.runtime.executors import Executor
from validation.studies.findings import Claim, Curves, Findings, Picture, is_about, tabulate
from validation.table import Table

_PRIORS: dict[str, Callable[..., mrf.GaussianField]] = {
    "membrane": mrf.membrane,
    "thin plate": mrf.thin_plate,
}


def nine_point_field(prior: str = "thin plate", side: int = 32, **cuts: Any) -> mrf.GaussianField:
    """Nine stiff data on a 3 x 3 pattern. The paper prints no values, so the heights are ours."""
    sites = np.rint((np.argwhere(np.ones((3, 3))) * 0.3 + 0.2) * (side - 1))
    heights = side * np.array([0.5, 0.6, 0.3, 0.1, 0.9, 0.5, 0.0, 0.3, 0.1])
    return _PRIORS[prior]((side, side), **cuts).observe(sites, heights, 0.1)


def nine_points(seed: int, executor: Executor | None, *, draws: int = 400) -> Findings:
    """A surface through nine points, with a fault and a crease (Szeliski, figures 1 to 4)."""
    cuts: dict[str, Any] = {"faults": [[(24.5, -1), (24.5, 20)]], "creases": [[(40, 42), (40, 65)]]}
    field = nine_point_field(side=65, **cuts)
    mean, std = field.mean(), field.std()
    chain = samplers.multigrid(field, draws, burn_in=20, thin=2, rng=seed, executor=executor)
    error = float(np.median(abs(chain.std / std - 1)))
    expected = float(np.median(np.sqrt(1 / (2 * chain.ess))))
    plain = nine_point_field(side=65).std()
    at_fault, at_border = (
        float((std / plain)[24:26, :15].mean()),
        std[0].mean() / std[13:52, 13:52].mean(),
    )
    return Findings(
        "A surface through nine points, with a fault and a crease",
        "Szeliski (1987), figures 1 to 4. A thin plate on 65 x 65 nodes passes through nine "
        "heights. A fault enters from the left and a crease from the right. The most probable "
        "surface is smooth; a typical one is rough; and the error map says how far apart they "
        "may be.",
        [
            [
                Picture("most probable surface", mean, True),
                Picture("a typical surface", chain.draws[0, -1], True),
            ],
            [
                Picture("exact standard deviation", std),
                Picture(f"from {2 * draws:,} draws", chain.std, limits=(std.min(), std.max())),
            ],
        ],
        {"errors": Table({"median_error_of_std": [error], "its_standard_error": [expected]})},
        [
            Claim(
                "Running totals of the draws estimate the variance.",
                f"The median error of the standard deviation is {error:.1%}, for a standard error "
                f"of {expected:.1%}. This needs an exact sampler; see the study coarse-to-fine.",
                error < 2 * expected,
            ),
            Claim(
                "The variance rises near the border and the discontinuities.",
                f"The deviation at the border is {at_border:.1f} times that inside, and the fault "
                f"raises it {at_fault:.1f} times.",
                min(at_border, at_fault) > 1.1,
            ),
        ],
    )


def spectra(seed: int, executor: Executor | None) -> Findings:
    """The power laws of membranes, thin plates and their blend (Szeliski, eqs. 20 to 22)."""
    shape, rng, rows, pictures, slopes = (256, 256), np.random.default_rng(seed), [], [], {}
    for name, weights in {
        "membrane": (0, 1),
        "blend": (0, 0.1, 1),
        "thin plate": (0, 0, 1),
    }.items():
        field = mrf.controlled_continuity(shape, weights).observe(
            [(0, 0), (0, 255), (255, 0)], [0] * 3, 1
        )
        draws = samplers.direct(field, 12, chains=1, rng=rng).draws[0]
        measured = [radial_spectrum(draw) for draw in draws]
        frequencies, power = measured[0].frequencies, np.mean([m.power for m in measured], axis=0)
        rows += [
            {"prior": name, "cycles_a_cell": f, "power": p}
            for f, p in zip(frequencies, power, strict=True)
        ]
        bands = ((frequencies > low) & (frequencies < 3 * low) for low in (0.015, 0.07))
        slopes[name] = [-np.polyfit(np.log(frequencies[b]), np.log(power[b]), 1)[0] for b in bands]
        pictures.append(Picture(name, draws[0], True))
    table = Table.from_rows(rows)
    membrane, plate, (long, short) = (
        np.mean(slopes["membrane"]),
        np.mean(slopes["thin plate"]),
        slopes["blend"],
    )
    return Findings(
        "Smoothness priors are fractals",
        "Szeliski (1987), eqs. 20 to 22. Twelve exact draws of each prior on 256 x 256 nodes, "
        "and their mean power at each frequency. A fractal's spectrum is a straight line on "
        "these axes.",
        [
            [*pictures[:2]],
            [pictures[2], Curves("spectra", table, "cycles_a_cell", "power", "prior", "xy")],
        ],
        {"spectra": table},
        [
            Claim(
                "A membrane's power falls as frequency to the power 2, and a thin plate's to the "
                "power 4.",
                f"The powers are {membrane:.2f} and {plate:.2f}.",
                max(abs(membrane - 2), abs(plate - 4)) < 0.3,
            ),
            Claim(
                "Smoothing between the two gives a fractal dimension in between.",
                f"For their sum, the power is {long:.2f} for long waves and {short:.2f} for short "
                "ones: a crossover, and no one dimension. gibbsfield.fractal gives a true power "
                "law.",
                abs(long - short) < 0.3,
            ),
        ],
    )


def _variance_ratio(seed: int, draws: int, prior: str, sweeps_a_level: int) -> dict[str, float]:
    field = nine_point_field(prior)
    chain = samplers.coarse_to_fine(field, draws, sweeps=sweeps_a_level, rng=seed, keep="moments")
    return {"share_of_the_true_variance": float(np.median((chain.std / field.std()) ** 2))}


def coarse_to_fine(seed: int, executor: Executor | None, *, draws: int = 500) -> Findings:
    """The bias of the paper's coarse-to-fine Gibbs sampler (Szeliski, section VI)."""
    table = tabulate(
        partial(_variance_ratio, seed, draws),
        prior=_PRIORS,
        sweeps_a_level=(2, 5, 20, 100),
        executor=executor,
    )
    shares = {name: table.where(prior=name)["share_of_the_true_variance"] for name in _PRIORS}
    return Findings(
        "One pass from coarse to fine does not reach the posterior",
        f"Szeliski (1987), section VI. Nine stiff data on 32 x 32 nodes; {2 * draws:,} draws, each "
        "one pass with some Gibbs sweeps at each level. The figure gives their variance over the "
        "exact one, as a median over the nodes. An exact sampler lies at 1.",
        [
            [
                Curves(
                    "variance of coarse-to-fine draws",
                    table,
                    "sweeps_a_level",
                    "share_of_the_true_variance",
                    "prior",
                    "x",
                )
            ]
        ],
        {"variances": table},
        [
            Claim(
                f"A pass draws from the posterior of a {name}.",
                f"It has {found[1]:.0%} of the variance with 5 sweeps a level, and {found[3]:.0%} "
                "with 100.",
                is_about(found[3], 1, 1.11),
            )
            for name, found in shares.items()
        ],
    )
