"""The register: each approximation with its oracle, its strategies and its promise.

`python -m validation.approximations` tries them all on fresh seeds. This loads Hypothesis, so
import it by name.
"""

from validation.approximations import (
    discrete,
    factors,
    filtering,
    fractal_laws,
    latent,
    nonlinear,
    sampling,
    surfaces,
    tracking,
)
from validation.approximations.entry import Approximation

REGISTER: tuple[Approximation, ...] = (
    *surfaces.ENTRIES,
    *factors.ENTRIES,
    *fractal_laws.ENTRIES,
    *sampling.ENTRIES,
    *discrete.ENTRIES,
    *latent.ENTRIES,
    *filtering.ENTRIES,
    *nonlinear.ENTRIES,
    *tracking.ENTRIES,
)

__all__ = ["REGISTER", "Approximation"]
