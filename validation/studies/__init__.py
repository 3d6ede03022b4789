"""The papers' experiments and our own, and the parts to make a study of your own from."""

from collections.abc import Callable

from validation.studies import (
    band_sweeps,
    costs,
    discontinuities,
    self_check,
    sequential_filtering,
    szeliski,
)
from validation.studies.costs import filter_study
from validation.studies.findings import Claim, Curves, Findings, Picture, tabulate

#: Each takes a seed, and an executor or None. The slow ones have keywords for their size.
STUDIES: dict[str, Callable[..., Findings]] = {
    "nine-points": szeliski.nine_points,
    "spectra": szeliski.spectra,
    "coarse-to-fine": szeliski.coarse_to_fine,
    "masked-series": sequential_filtering.series_errors,
    "moving-surface": sequential_filtering.moving_surface,
    "band-sweeps": band_sweeps.partial_sweeps,
    "heat-equation": band_sweeps.heat_equation,
    "swept-surface": band_sweeps.swept_surface,
    "swept-flow": band_sweeps.swept_flow,
    "restoration": discontinuities.restoration,
    "line-process": discontinuities.line_process,
    "geodesic": discontinuities.geodesic_chain,
    "filter-costs": costs.filter_costs,
    "self-check": self_check.holds_and_fails,
    "sampler-costs": costs.sampler_costs,
}

__all__ = ["STUDIES", "Claim", "Curves", "Findings", "Picture", "filter_study", "tabulate"]
