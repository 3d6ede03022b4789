"""Smoothness priors: membrane, thin plate, and the controlled-continuity family of both."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.cuts import Cuts, Lines, as_cuts
from mrf.domain.differences import gram, stencil_rows
from mrf.domain.domain import Domain, as_grid
from mrf.domain.stencils import unrolled
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField, field_of
from mrf.gaussian.polynomials import HIGHEST_ORDER
from mrf.gaussian.terms import Terms
from mrf.linalg.cholesky.factor import NULL_ENERGY
from mrf.linalg.entries import symmetric
from mrf.priors.continuity import (
    Weight,
    crease_joints,
    orphan_links,
    smooth_part,
    stencil_offsets,
)
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, Graph, Shape, Sparse


def _weight(name: str, value: ArrayLike, shape: Shape) -> Weight:
    weight = checks.floats(name, value)
    if weight.shape not in ((), shape):
        raise InputError(f"{name} must be a number or of shape {shape}, not {weight.shape}")
    if (weight < 0).any():
        raise InputError(f"{name} must not be negative, but falls to {weight.min():g}")
    return weight if np.ptp(weight) else float(weight.flat[0])


def _cell_metric(steps: Floats, metric: ArrayLike | None) -> tuple[Floats, float]:
    """The metric for differences between neighbours, and a cell's volume."""
    ndim = len(steps)
    tensor = np.eye(ndim) if metric is None else symmetric("anisotropy", metric).toarray()
    if tensor.shape != (ndim, ndim) or np.linalg.eigvalsh(tensor)[0] <= 0:
        raise InputError(f"anisotropy must be a positive definite {ndim} x {ndim} matrix")
    return tensor / np.outer(steps, steps), float(steps.prod())


def controlled_continuity(
    shape: Shape | int | Domain,
    weights: Sequence[ArrayLike],
    *,
    spacing: ArrayLike = 1.0,
    anisotropy: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    faults: Lines | None = None,
    creases: Lines | None = None,
    periodic: bool | Sequence[bool] = False,
) -> GaussianField:
    """The prior of energy (1/2) sum over m of the integral of w_m |m-th derivatives of u|^2.

    This is eq. 5 of Szeliski (1987), with free edges. Polynomials below the lowest order that
    has weight cost nothing, so the field needs data before it has a mean.

    Parameters
    ----------
    shape : tuple of 1 to 3 ints, or Domain
    weights : sequence
        w_0, w_1 (tension), w_2 (rigidity) and so on, each a number or an array of `shape`.
    spacing : float, or one for each axis
        The size of a cell. Sites, faults and creases stay in grid positions.
    anisotropy : positive definite matrix, optional
        M in the energy grad' M grad, and likewise in higher orders; see `mrf.anisotropy`.
    mask : bool array, optional
        True inside the domain. Results are NaN outside it.
    faults, creases : list of polylines, or EdgeMask, optional
        Where the depth, or only the slope, may jump. A polyline is a `(k, 2)` array of (row,
        column) positions. On a profile give positions, and in a volume an `EdgeMask`.
    periodic : bool, or one for each axis
        Join the opposite edges of the grid along these axes.

    Returns
    -------
    GaussianField

    Raises
    ------
    InputError
        For negative weights or shapes that do not fit; `TooLargeError` before allocating.
    """
    domain = as_grid(shape, spacing=spacing, mask=mask, faults=faults, periodic=periodic)
    grid = checks.grid_shape(domain.sides)
    if not np.iterable(weights) or not 1 <= len(weights) <= HIGHEST_ORDER + 1:
        raise InputError(f"weights must list w_0, w_1, ... up to order {HIGHEST_ORDER} at most")
    metric, volume = _cell_metric(domain.spacing, anisotropy)
    scaled = [volume * _weight(f"the weight of order {m}", w, grid) for m, w in enumerate(weights)]
    require_memory(
        8.0 * math.prod(grid) * (len(stencil_offsets(metric, scaled)) + 2),
        f"a prior on a grid of {' x '.join(map(str, grid))}",
        "use a coarser grid",
    )
    folds = as_cuts("creases", creases, grid, domain.periodic)
    if domain.mask is None and domain.faults is None and folds is None and not any(domain.periodic):
        energy = partial(_uncut_energy, domain, scaled, metric)
        return field_of(domain, energy(), energy)
    if any(domain.periodic):
        opened = unrolled(domain, len(scaled))
        own = [opened.core * opened.wrapped(np.broadcast_to(w, grid)) for w in scaled]
        precision = _cut_energy(
            opened.domain, own, metric, folds and folds.unrolled(opened.margins)
        )
        sizes = opened.fold.T @ abs(precision) @ opened.fold
        precision = opened.fold.T @ precision @ opened.fold
        # On a very short period terms cancel, and their rounding would pass for a precision.
        precision = precision.multiply(abs(precision) > NULL_ENERGY * sizes)
    else:
        precision = _cut_energy(domain, scaled, metric, folds)
    rigidity = _rigidity(scaled, metric) * float(np.diag(metric).mean()) ** 2
    if np.any(rigidity) and not precision.diagonal().all():
        precision = precision + orphan_links(domain, precision.diagonal(), rigidity)
    creased = None
    if folds is not None and np.any(rigidity):
        ends = [~np.isnan(where) for where in folds.where]
        creased = np.any([at | np.roll(at, 1, axis) for axis, at in enumerate(ends)], 0).ravel()
    precision = symmetric("the precision", precision)
    return field_of(domain, Terms(precision, np.zeros(domain.size), creased=creased))


def _rigidity(weights: Sequence[Weight], metric: Floats) -> Weight:
    """All the orders above the first, as a weight of order 2."""
    unit = float(np.diag(metric).mean())
    return sum(w * unit ** (m - 2) for m, w in enumerate(weights) if m > 1)


def _uncut_energy(domain: Domain, weights: Sequence[Weight], metric: Floats) -> Terms:
    bands = smooth_part(domain, weights, metric, None)
    plain = all(np.ndim(weight) == 0 for weight in weights) and np.any(bands.diagonal())
    return Terms(bands if plain else bands.rows(), np.zeros(domain.size))


def _cut_energy(
    domain: Domain, weights: Sequence[Weight], metric: Floats, creases: Cuts | None
) -> Sparse:
    precision = smooth_part(domain, weights, metric, creases).rows()
    if creases is None:
        return precision
    return precision + crease_joints(domain, _rigidity(weights, metric), metric, creases)


def _graph_membrane(graph: Graph, weight: float) -> GaussianField:
    domain = Domain.of_graph(graph)
    edges = [edge for edge in graph.edges(data="weight", default=1.0) if edge[0] != edge[1]]
    strengths = checks.floats("the edges' weights", [edge[2] for edge in edges])
    if (strengths < 0).any():
        one, other, strength = edges[strengths.argmin()]
        raise InputError(f"edge ({one!r}, {other!r}) has the negative weight {strength}")
    ends = np.array([[domain.index(node) for node in edge[:2]] for edge in edges], np.int64)
    links = stencil_rows(ends.reshape(-1, 2), [1.0, -1.0], domain.size)
    return field_of(domain, Terms(gram(links, weight * strengths), np.zeros(domain.size)))


def membrane(
    shape: Shape | int | Domain | Graph,
    weight: ArrayLike = 1.0,
    *,
    spacing: ArrayLike = 1.0,
    anisotropy: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    faults: Lines | None = None,
    creases: Lines | None = None,
    periodic: bool | Sequence[bool] = False,
) -> GaussianField:
    """The prior of energy (weight / 2) sum over links of (u_i - u_j)^2 (Szeliski, 1987, eq. 25).

    Parameters
    ----------
    shape : tuple of 1 to 3 ints, or networkx.Graph
        A graph's edges count by their "weight" attribute, or 1; values follow `list(graph)`.
        Its nodes' "pos", as those of a mesh, become the domain's coordinates.
    weight : float, or array of `shape`
    spacing, anisotropy, mask, faults, creases, periodic
        For a grid, as in `controlled_continuity`.

    Returns
    -------
    GaussianField

    Raises
    ------
    InputError
        For a negative weight, or an option of grids on a graph.
    """
    options: dict[str, Any] = {"anisotropy": anisotropy, "mask": mask, "periodic": periodic}
    options |= {"faults": faults, "creases": creases}
    if not hasattr(shape, "edges"):
        return controlled_continuity(shape, (0.0, weight), spacing=spacing, **options)
    options["spacing"] = None if np.array_equal(spacing, 1.0) else spacing
    if given := [
        name for name, value in options.items() if value is not None and value is not False
    ]:
        raise InputError(f"{given[0]} is for grids; on a graph, change or remove its edges")
    return _graph_membrane(shape, checks.positive("weight", weight, or_zero=True))


def thin_plate(
    shape: Shape | int | Domain,
    rigidity: ArrayLike = 1.0,
    tension: ArrayLike = 0.0,
    *,
    spacing: ArrayLike = 1.0,
    anisotropy: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    faults: Lines | None = None,
    creases: Lines | None = None,
    periodic: bool | Sequence[bool] = False,
) -> GaussianField:
    """The prior of energy (rigidity / 2) sum u_xx^2 + 2 u_xy^2 + u_yy^2 (Szeliski, 1987, eq. 26).

    Parameters
    ----------
    shape : tuple of 1 to 3 ints, or Domain
    rigidity, tension : float, or array of `shape`
        `tension` is the weight of an added membrane.
    spacing, anisotropy, mask, faults, creases, periodic
        As in `controlled_continuity`.

    Returns
    -------
    GaussianField

    Raises
    ------
    InputError
        As `controlled_continuity` does.

    Examples
    --------
    >>> thin_plate(5).observe([0, 1], [0.0, 2.0], noise_std=0).mean().round(6) + 0
    array([0., 2., 4., 6., 8.])
    """
    return controlled_continuity(
        shape, (0.0, tension, rigidity), spacing=spacing, anisotropy=anisotropy, mask=mask,
        faults=faults, creases=creases, periodic=periodic,
    )  # fmt: skip
