"""Fields that are carried, spread or seen along rays: where a sparse filter may hold or fail."""

import math

import numpy as np
from scipy import sparse

import filters
from mrf import checks
from mrf.domain.differences import gram, grid_links
from mrf.domain.domain import Domain
from mrf.linalg.entries import as_sparse, identity
from mrf.typing import Floats, Seed, Shape, Sparse

FAMILIES = ("advection", "rotation", "shear", "waves", "diffusion", "rays")


def _velocities(family: str, grid: Shape, rng: np.random.Generator) -> Floats:
    """In cells a frame; at most about one."""
    places = np.moveaxis(np.indices(grid), 0, -1) / np.array(grid) - 0.5
    speed = rng.uniform(0.3, 1.5)
    if family == "advection":
        whole = rng.random() < 0.3  # a whole step blurs nothing, and so forgets nothing
        step = np.eye(len(grid))[-1] if whole else rng.uniform(-1, 1, len(grid))
        return np.broadcast_to(step, places.shape)
    velocities = np.zeros(places.shape)
    velocities[..., -1] = speed * places[..., 0]
    if family == "rotation" and len(grid) > 1:
        velocities[..., 0] = -speed * places[..., -1]
    return velocities


def _motion(family: str, domain: Domain, rng: np.random.Generator) -> Sparse:
    size, axes = domain.size, len(domain.sides)
    if family == "rays":
        return identity(size)
    if family == "diffusion":
        return filters.diffusion(domain, rng.uniform(0.02, 0.45) / axes)
    if family == "waves":  # heights and their rates, by the leapfrog rule
        forces = rng.uniform(0.1, 0.5) / axes * gram(grid_links(domain), 1.0)
        steady = sparse.kron(identity(size), [[1, 1], [0, 1]])
        return as_sparse(steady - sparse.kron(forces, [[1, 0], [1, 0]]))
    options = {"mask": domain.mask, "periodic": domain.periodic, "cubic": rng.random() < 0.3}
    return filters.warp(_velocities(family, domain.sides, rng), **options)  # type: ignore[arg-type]


def _rays(domain: Domain, count: int, rng: np.random.Generator) -> Sparse:
    """Sums along lines from one side of the grid to the other."""
    sides, rows = np.array(domain.sides), np.zeros((count, domain.size))
    for row in rows:
        ends, axis = rng.uniform(0, sides - 1, (2, sides.size)), rng.integers(sides.size)
        if sides.size > 1:
            ends[:, axis] = 0, sides[axis] - 1
        cells = np.linspace(ends[0], ends[1], sides[axis]).round().astype(int)
        row[np.ravel_multi_index(tuple(cells.T), domain.sides)] = 1
    return as_sparse(rows * domain.inside.ravel())


def transport_problem(
    family: str,
    grid: Shape | Domain,
    frames: int,
    process_variance: float,
    stations: int,
    *,
    noise_variance: float = 0.01,
    moving: bool = False,
    rng: Seed = None,
) -> tuple[Floats, filters.Model]:
    """A simulated truth and its model, which starts from white noise of unit variance.

    `family` is one of `FAMILIES`, whose speeds and rates are drawn. The `stations` stay in place
    unless they are `moving`; under "rays" they are sums along lines, new in each frame.
    """
    generator, family = np.random.default_rng(rng), checks.choice("family", family, FAMILIES)
    domain = grid if isinstance(grid, Domain) else Domain(grid)
    motion, sites = _motion(family, domain, generator), np.flatnonzero(domain.inside)
    whole = domain.with_components(2) if family == "waves" else domain
    count, sensors = min(stations, sites.size), list[Sparse]()
    for frame in range(frames):
        if family == "rays":
            sensors.append(_rays(domain, min(count, 4 * math.isqrt(domain.size)), generator))
        elif moving or not frame:
            seen = generator.choice(sites, count, replace=False)
            sensors.append(identity(whole.size)[seen * whole.components])
        else:
            sensors.append(sensors[0])
    observations = [filters.Observation(C, np.zeros(C.shape[0]), noise_variance) for C in sensors]
    start, step = filters.prior(0.0, 1.0, domain=whole), filters.Dynamics(motion, process_variance)
    return filters.simulate(
        filters.Model(start, step, observations, vector=whole.vector), rng=generator
    )
