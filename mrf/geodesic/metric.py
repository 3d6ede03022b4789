"""The lengths of the steps between a guide image's pixels."""

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.cuts import Lines
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.typing import Floats, Graph


class Metric:
    """Path lengths on a guide image, which are long across its edges.

    A step between 4-connected pixels p and q has length ``|u(p) - u(q)| + epsilon``, which is
    eq. 1 of Facciolo and Caselles (2009) on a lattice. The guide u is first scaled to span 0..1,
    so its units do not matter, and ``|.|`` is the root mean square over the channels.

    Parameters
    ----------
    guide : (rows, columns) or (rows, columns, channels) array
        A step to or from a NaN pixel has the mean contrast of the other steps.
    epsilon : float
        The length of a step across no contrast, as a share of the guide's range.
    mask : bool array, optional
        True inside the domain. No path leaves it.
    faults : list of polylines, or EdgeMask, optional
        Hard edges, which no path crosses.

    Attributes
    ----------
    guide : (rows, columns, channels) array
        The scaled guide.
    contrasts : pair of arrays
        ``|u(p) - u(q)|`` for the steps down and to the right; inf where a step is barred.

    Raises
    ------
    InputError
        If the guide is no image or has no known pixel, or the mask has another shape.
    """

    def __init__(
        self,
        guide: ArrayLike,
        epsilon: float = 1 / 255,
        *,
        mask: ArrayLike | None = None,
        faults: Lines | None = None,
    ) -> None:
        self.guide = scaled_guide(guide)
        self.shape = self.guide.shape[:2]
        self.epsilon = checks.positive("epsilon", epsilon)
        self.domain = Domain(self.shape, mask=mask, faults=faults)
        self.mask = self.domain.inside
        down, right = (_contrast(self.guide, axis) for axis in (0, 1))
        down[~(self.mask[1:] & self.mask[:-1])] = np.inf
        right[~(self.mask[:, 1:] & self.mask[:, :-1])] = np.inf
        if (cuts := self.domain.faults) is not None:
            down[cuts.crossed[0]], right[cuts.crossed[1]] = np.inf, np.inf
        self.contrasts = (down, right)

    @property
    def graph(self) -> Graph:
        """The pixels as a networkx graph, with each step's length as its `weight`."""
        import networkx as nx

        graph = nx.Graph()
        graph.add_nodes_from(map(tuple, np.argwhere(self.mask).tolist()))
        for (down, right), contrast in zip(((1, 0), (0, 1)), self.contrasts, strict=True):
            graph.add_weighted_edges_from(
                ((row, column), (row + down, column + right), contrast[row, column] + self.epsilon)
                for row, column in np.argwhere(np.isfinite(contrast)).tolist()
            )
        return graph

    def steps_by_side(self) -> Floats:
        """A row for each pixel: the lengths of its steps up, left, right and down."""
        down, right = self.contrasts
        steps = np.full((*self.shape, 4), np.inf)
        steps[1:, :, 0] = steps[:-1, :, 3] = down + self.epsilon
        steps[:, 1:, 1] = steps[:, :-1, 2] = right + self.epsilon
        return steps.reshape(-1, 4)

    def __repr__(self) -> str:
        rows, columns, channels = self.guide.shape
        return f"Metric({rows} x {columns} x {channels} guide, epsilon={self.epsilon:.3g})"


def scaled_guide(guide: ArrayLike) -> Floats:
    """The guide with a last axis of channels, spanning 0..1."""
    image = checks.floats("guide", guide, missing=True)
    if image.ndim not in (2, 3) or image.size == 0:
        raise InputError(
            f"guide must have shape (rows, columns) or (rows, columns, channels), not {image.shape}"
        )
    if np.isnan(image).all():
        raise InputError("guide has no known pixel")
    image -= np.nanmin(image)
    image /= np.nanmax(image) or 1
    return image.reshape(*image.shape[:2], -1)


def _contrast(image: Floats, axis: int) -> Floats:
    change = np.diff(image, axis=axis)
    contrast: Floats = np.sqrt(np.einsum("ijk,ijk->ij", change, change) / image.shape[2])
    unknown = np.isnan(contrast)
    if unknown.any():
        contrast[unknown] = 0 if unknown.all() else contrast[~unknown].mean()
    return contrast
