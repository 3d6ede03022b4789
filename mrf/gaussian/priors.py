"""Smoothness priors: membrane, thin plate, and the controlled-continuity family of both."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.errors import InputError
from mrf.gaussian.continuity import (
    Weight,
    crease_joints,
    orphan_links,
    smooth_part,
    stencil_offsets,
)
from mrf.gaussian.cuts import Lines, as_cuts
from mrf.gaussian.domain import Domain, as_mask
from mrf.gaussian.field import GaussianField
from mrf.linalg.entries import compact, symmetric
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, Graph, Shape

_HIGHEST_ORDER = 6


def anisotropy(angle: float, ratio: float) -> Floats:
    """The metric of a surface whose features are `ratio` times longer along one direction.

    Parameters
    ----------
    angle : float
        That direction in degrees, from the column axis towards row 0: anticlockwise from east
        on a map with north up.
    ratio : float

    Returns
    -------
    (2, 2) array of determinant 1, for the priors' `anisotropy`.
    """
    ratio = checks.positive("ratio", ratio)
    radians = math.radians(float(checks.floats("angle", angle)))
    along = np.round([-math.sin(radians), math.cos(radians)], 15)
    return np.asarray(np.eye(2) / ratio + (ratio - 1 / ratio) * np.outer(along, along))


def _weight(name: str, value: ArrayLike, shape: Shape) -> Weight:
    weight = checks.floats(name, value)
    if weight.shape not in ((), shape):
        raise InputError(f"{name} must be a number or of shape {shape}, not {weight.shape}")
    if (weight < 0).any():
        raise InputError(f"{name} must not be negative, but falls to {weight.min():g}")
    return weight if np.ptp(weight) else float(weight.flat[0])


def _cell_metric(spacing: ArrayLike, metric: ArrayLike | None, ndim: int) -> tuple[Floats, float]:
    """The metric for differences between neighbours, and a cell's volume."""
    steps = checks.floats("spacing", spacing)
    if steps.shape not in ((), (ndim,)) or (steps <= 0).any():
        raise InputError(f"spacing must be one or {ndim} numbers above zero, not {spacing!r}")
    steps = np.broadcast_to(steps, ndim)
    tensor = np.eye(ndim) if metric is None else symmetric("anisotropy", metric).toarray()
    if tensor.shape != (ndim, ndim) or np.linalg.eigvalsh(tensor)[0] <= 0:
        raise InputError(f"anisotropy must be a positive definite {ndim} x {ndim} matrix")
    return tensor / np.outer(steps, steps), float(steps.prod())


def controlled_continuity(
    shape: Shape | int,
    weights: Sequence[ArrayLike],
    *,
    spacing: ArrayLike = 1.0,
    anisotropy: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    faults: Lines | None = None,
    creases: Lines | None = None,
) -> GaussianField:
    """The prior of energy (1/2) sum over m of the integral of w_m |m-th derivatives of u|^2.

    This is eq. 5 of Szeliski (1987), with free edges. Polynomials below the lowest order that
    has weight cost nothing, so the field needs data before it has a mean.

    Parameters
    ----------
    shape : tuple of 1 to 3 ints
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

    Raises
    ------
    InputError
        For negative weights or shapes that do not fit; `TooLargeError` before allocating.
    """
    grid = checks.grid_shape(shape)
    if not np.iterable(weights) or not 1 <= len(weights) <= _HIGHEST_ORDER + 1:
        raise InputError(f"weights must list w_0, w_1, ... up to order {_HIGHEST_ORDER} at most")
    metric, volume = _cell_metric(spacing, anisotropy, len(grid))
    scaled = [volume * _weight(f"the weight of order {m}", w, grid) for m, w in enumerate(weights)]
    require_memory(
        8.0 * math.prod(grid) * (len(stencil_offsets(metric, scaled)) + 2),
        f"a prior on a grid of {' x '.join(map(str, grid))}",
        "use a coarser grid",
    )
    domain = Domain(grid, as_mask(mask, grid), as_cuts("faults", faults, grid))
    folds = as_cuts("creases", creases, grid)
    bands = smooth_part(domain, scaled, metric, folds)
    if domain.mask is None and domain.faults is None and folds is None:
        plain = all(np.ndim(weight) == 0 for weight in scaled) and np.any(bands.diagonal())
        return GaussianField._assemble(bands if plain else bands.rows(), domain)
    precision = bands.rows()
    unit = float(np.diag(metric).mean())
    rigidity: Weight = sum(w * unit ** (m - 2) for m, w in enumerate(scaled) if m > 1)
    if folds is not None:
        precision = precision + crease_joints(domain, rigidity, metric, folds)
    if np.any(rigidity) and not precision.diagonal().all():
        precision = precision + orphan_links(domain, precision.diagonal(), rigidity * unit**2)
    return GaussianField._assemble(symmetric("the precision", precision), domain)


def _graph_membrane(graph: Graph, weight: float) -> GaussianField:
    if graph.is_directed() or not len(graph):
        raise InputError("a membrane needs an undirected graph with at least one node")
    domain = Domain((len(graph),), labels=tuple(graph))
    edges = [edge for edge in graph.edges(data="weight", default=1.0) if edge[0] != edge[1]]
    strengths = checks.floats("the edges' weights", [edge[2] for edge in edges])
    if (strengths < 0).any():
        one, other, strength = edges[strengths.argmin()]
        raise InputError(f"edge ({one!r}, {other!r}) has the negative weight {strength}")
    ends = np.array([[domain.index(node) for node in edge[:2]] for edge in edges], np.int64)
    links = sparse.csr_array((weight * strengths, ends.reshape(-1, 2).T), (len(graph),) * 2)
    links = links + links.T
    laplacian = sparse.diags_array(links.sum(axis=1)) - links
    return GaussianField._assemble(compact(laplacian.tocsr()), domain)


def membrane(shape: Shape | int | Graph, weight: ArrayLike = 1.0, **options: Any) -> GaussianField:
    """The prior of energy (weight / 2) sum over links of (u_i - u_j)^2 (Szeliski, 1987, eq. 25).

    Parameters
    ----------
    shape : tuple of 1 to 3 ints, or networkx.Graph
        A graph's edges count by their "weight" attribute, or 1; values follow `list(graph)`.
    weight : float, or array of `shape`
    **options
        For a grid, those of `controlled_continuity`: `spacing`, `anisotropy`, `mask`, `faults`.
    """
    if not hasattr(shape, "edges"):
        return controlled_continuity(shape, (0.0, weight), **options)
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{given[0]} is for grids; on a graph, change or remove its edges")
    return _graph_membrane(shape, checks.positive("weight", weight, or_zero=True))


def thin_plate(
    shape: Shape | int, rigidity: ArrayLike = 1.0, tension: ArrayLike = 0.0, **options: Any
) -> GaussianField:
    """The prior of energy (rigidity / 2) sum u_xx^2 + 2 u_xy^2 + u_yy^2 (Szeliski, 1987, eq. 26).

    Parameters
    ----------
    shape : tuple of 1 to 3 ints
    rigidity, tension : float, or array of `shape`
        `tension` is the weight of an added membrane.
    **options
        Those of `controlled_continuity`: `spacing`, `anisotropy`, `mask`, `faults`, `creases`.
    """
    return controlled_continuity(shape, (0.0, tension, rigidity), **options)
