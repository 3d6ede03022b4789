"""The exact mean and covariance of a Gaussian field."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mrf.errors import UndeterminedError
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats, Ints, Shape
from validation.oracles.least_squares import Equations, dense, field_rows, solve

if TYPE_CHECKING:
    from mrf.gaussian.field import GaussianField

_DENSE_COPIES = 16  # a rough count of the square arrays alive at once


@dataclass(frozen=True, repr=False)
class ExactGaussian:
    """A Gaussian law over flattened nodes, NaN outside the mask and where undetermined.

    Attributes
    ----------
    mean : (n,) array
    covariance : (n, n) array
    shape : tuple
        The field's shape, for `mean.reshape(shape)`.
    undetermined : (n,) bool array
        Nodes of the domain that the prior and the data leave free.
    """

    mean: Floats
    covariance: Floats
    shape: Shape
    undetermined: Bools

    @property
    def std(self) -> Floats:
        """The standard deviation of each node, flat."""
        return np.sqrt(np.diag(self.covariance))

    def __repr__(self) -> str:
        known = self.std[np.isfinite(self.mean)]
        spread = f"std {known.min():.3g} to {known.max():.3g}" if known.size else "no known node"
        return (
            f"ExactGaussian(shape {self.shape}, {spread}, {self.undetermined.sum()} undetermined)"
        )


def require_dense_room(unknowns: int, advice: str) -> None:
    """Refuse a dense solve that would not fit in memory."""
    what = f"the dense answer for {unknowns:,} unknowns"
    require_memory(8.0 * _DENSE_COPIES * unknowns**2, what, advice)


def domain(field: "GaussianField") -> Bools:
    """Which flat nodes lie inside the field's mask."""
    return np.ones(field.size, bool) if field.mask is None else np.ravel(field.mask)


def rows_of_field(field: "GaussianField", inside: Bools, start: int = 0) -> list[Equations]:
    """A field's energy and constraints as equations on the nodes `inside`."""
    precision = dense(field.precision)[np.ix_(inside, inside)]
    rows, unresisted = field_rows(precision, field.information[inside], "the precision", start)
    if unresisted.any():
        raise UndeterminedError(
            "the energy has no minimum: the information vector pushes along a direction that "
            f"has no precision, at {_name_nodes(np.flatnonzero(inside)[unresisted], field.shape)}"
        )
    if field.constraints is None:
        return [rows]
    matrix = dense(field.constraints[0])[:, inside]
    return [rows, Equations(matrix, np.asarray(field.constraints[1]), abs(matrix), True, start)]


def _name_nodes(nodes: Ints, shape: Shape) -> str:
    places = np.column_stack(np.unravel_index(nodes[:4], shape)).tolist()
    listed = ", ".join(str(tuple(place) if len(place) > 1 else place[0]) for place in places)
    return f"{len(nodes)} of {np.prod(shape)} nodes: {listed}{', ...' if len(nodes) > 4 else ''}"


def scatter(mean: Floats, root: Floats, free: Bools, inside: Bools, shape: Shape) -> ExactGaussian:
    """The law of all nodes from that of the nodes `inside`, whose covariance is root @ root.T."""
    known, undetermined = np.zeros((2, len(inside)), bool)
    known[inside], undetermined[inside] = ~free, free
    whole_mean, covariance = np.full(len(inside), np.nan), np.full((len(inside),) * 2, np.nan)
    whole_mean[known] = mean[~free]
    covariance[np.ix_(known, known)] = root[~free] @ root[~free].T
    return ExactGaussian(whole_mean, covariance, shape, undetermined)


def exact_gaussian(field: "GaussianField", *, partial: bool = False) -> ExactGaussian:
    """Solve a Gaussian field densely; see `validation.exact`."""
    require_dense_room(field.size, "check a smaller piece, or use field.mean() and field.std()")
    inside = domain(field)
    solution = solve(rows_of_field(field, inside), int(inside.sum()))
    law = scatter(solution.mean, solution.root, solution.undetermined, inside, field.shape)
    if law.undetermined.any() and not partial:
        raise UndeterminedError(
            f"{solution.free.shape[1]} direction(s) are undetermined, which move "
            f"{_name_nodes(np.flatnonzero(law.undetermined), field.shape)}; "
            "add data there, or pass partial=True for NaN at those nodes"
        )
    return law
