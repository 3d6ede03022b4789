"""Where a stencil fits on a masked and cut grid, and the open grid that unrolls a periodic one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from mrf.domain.cuts import Cuts
from mrf.typing import Bools, Ints, Shape, Sparse

if TYPE_CHECKING:
    from mrf.domain.domain import Domain


def window(array: Any, start: Sequence[int], extent: Sequence[int]) -> Any:
    """The block of an array from `start` on; a scalar stands for a constant array."""
    if np.ndim(array) == 0:
        return array
    return array[tuple(slice(low, low + size) for low, size in zip(start, extent, strict=True))]


def whole_boxes(
    shape: Shape, orders: Sequence[int], mask: Bools | None, cuts: Sequence[Cuts | None]
) -> Bools:
    """Where a box of `orders` links a side, placed by its first node, is inside and uncut."""
    places = [max(side - order, 0) for side, order in zip(shape, orders, strict=True)]
    whole = np.ones(places, np.bool_)
    crossed = [cut.crossed for cut in cuts if cut is not None]
    for node in np.ndindex(*(order + 1 for order in orders)):
        if mask is not None:
            whole &= window(mask, node, places)
        for axis in np.flatnonzero(np.less(node, orders)):
            for links in crossed:
                whole &= ~window(links[axis], node, places)
    return whole


class Unrolled(NamedTuple):
    """An open grid that repeats a periodic one for `margins` nodes on either side.

    What is built on it for the nodes of `core`, times `fold`, is the periodic operator.
    """

    domain: "Domain"
    margins: Ints
    core: Bools
    fold: Sparse

    def wrapped(self, values: Any) -> Any:
        """An array on the periodic grid as one on this."""
        return np.pad(values, np.column_stack([self.margins] * 2), "wrap")


def unrolled(domain: "Domain", reach: int) -> Unrolled:
    """The open grid on which a stencil that reaches this many nodes fits at every seam."""
    margins = reach * np.array(domain.periodic)
    widths, size = np.column_stack([margins] * 2), int(np.prod(domain.sides))
    sources = np.pad(np.arange(size).reshape(domain.sides), widths, "wrap")
    opened = type(domain)(
        sources.shape,
        mask=None if domain.mask is None else domain.mask.ravel()[sources],
        faults=domain.faults and domain.faults.unrolled(margins),
        spacing=domain.spacing,
    )
    parts = np.ones(sources.size), sources.ravel(), np.arange(sources.size + 1)
    fold = sparse.csr_array(parts, (sources.size, size))
    return Unrolled(opened, margins, np.pad(np.ones(domain.sides, np.bool_), widths), fold)
