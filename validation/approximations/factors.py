"""Variances without a complete factor."""

import numpy as np
from hypothesis import strategies as st

import mrf
from mrf.domain.ordering import fine_to_coarse
from mrf.linalg.incomplete import IncompleteCholesky, SplitPrecision
from validation.approximations.entry import Approximation, powers_of_ten, seeds

_CASES = {
    "order": st.integers(1, 2),
    "geometry": st.sampled_from(["plain", "faulted", "masked", "periodic", "volume"]),
    "count": st.sampled_from([30, 6, 600]),
    "noise": powers_of_ten(-3, 1),
    "seed": seeds,
}


def _field(order: int, geometry: str, count: int, noise: float, seed: int) -> mrf.GaussianField:
    rng, shape = np.random.default_rng(seed), (9, 10, 11) if geometry == "volume" else (33, 30)
    domain = mrf.Domain(
        shape,
        faults=[np.array([(-1, rng.uniform(5, 25)), rng.uniform(8, 25, 2)])]
        * (geometry == "faulted"),
        mask=np.hypot(*(np.indices(shape)[:2] - 12.0)) > 7 if geometry == "masked" else None,
        periodic=geometry == "periodic",
    )
    prior = mrf.controlled_continuity(domain, [0, 1e-3, 1] if order == 2 else [0, 1])
    sites = rng.random((count, len(shape))) * np.subtract(shape, 1)
    sites = np.vstack([sites[prior.covers(sites)], np.zeros(len(shape))])
    return prior.observe(sites, rng.normal(size=len(sites)), noise)


def _incomplete_error(order: int, geometry: str, count: int, noise: float, seed: int) -> float:
    field = _field(order, geometry, count, noise, seed)
    sites = fine_to_coarse(field.domain)
    matrix = field.precision[sites][:, sites]
    found = IncompleteCholesky.checked(SplitPrecision.of(matrix)).variances()
    return float(abs(np.sqrt(found / np.linalg.inv(matrix.toarray()).diagonal()) - 1).max())


def _monte_carlo_error(order: int, geometry: str, count: int, noise: float, seed: int) -> float:
    field = _field(order, geometry, count, noise, seed)
    inside = np.flatnonzero(field.domain.inside)
    exact = np.sqrt(np.linalg.inv(field.precision[inside][:, inside].toarray()).diagonal())
    std, error = (
        part.ravel()[inside] for part in field.std("monte_carlo", rng=seed, return_error=True)
    )
    return float(np.sqrt(np.mean(((std - exact) / (error + 1e-7 * exact)) ** 2)))


ENTRIES = (
    Approximation(
        "incomplete factor",
        "the dense inverse",
        "the worst relative error of a std",
        0.02,
        _CASES,
        _incomplete_error,
    ),
    Approximation(
        "Monte Carlo std",
        "the dense inverse",
        "the rms error, in the standard errors that it states",
        6,  # all nodes may err together, by one Student's t of 19 degrees of freedom
        _CASES,
        _monte_carlo_error,
        examples=6,
    ),
)
