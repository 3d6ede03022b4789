"""What a surface varies about: a level or a plane, for each block that faults seal off."""

from dataclasses import dataclass

import numpy as np

from mrf.domain.differences import stencil_rows
from mrf.typing import Floats, Ints, Sparse

_IN_LINE = 1e-9  # the width of a set of points, over its length


def declustered_mean(points: Floats, values: Floats, reach: float) -> float:
    """The mean in which all the data within a square of side `reach` count as one."""
    squares = np.floor((points - points.mean(axis=0)) / reach + 0.4142)[:, :2] @ [1, 1j]
    _, square, counts = np.unique(squares, return_inverse=True, return_counts=True)
    return float(np.average(values, weights=1 / counts[square]))


def in_line(points: Floats) -> bool:
    """Whether the points lie on one straight line."""
    spreads = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return len(spreads) < 2 or bool(spreads[1] <= _IN_LINE * spreads[0])


@dataclass(frozen=True)
class Trend:
    """The least-squares level or plane of each block. Blocks are labelled from 0."""

    centres: Floats
    levels: Floats  # NaN in a block without data
    slopes: Floats
    level_variances: Floats  # these two are for data with noise of variance 1
    slope_covariances: Floats
    unknowns: int

    @classmethod
    def through(
        cls, points: Floats, values: Floats, blocks: Ints, count: int, planar: bool
    ) -> "Trend":
        """Fit `count` blocks. Where a block's points are in line, its plane is level across it."""
        sizes = np.bincount(blocks, minlength=count)
        shares = np.divide(1, sizes, out=np.full(count, np.nan), where=sizes > 0)

        def totals(columns: Floats) -> Floats:
            return np.transpose([np.bincount(blocks, column, count) for column in columns.T])

        centres = np.nan_to_num(totals(points) * shares[:, None])
        levels = values[0] + np.bincount(blocks, values - values[0], count) * shares
        axes, unknowns = points.shape[1], (sizes > 0).sum()
        slopes, inverses = np.zeros((count, axes)), np.zeros((count, axes, axes))
        if planar:
            offsets = points - centres[blocks]
            moments = totals((offsets[:, :, None] * offsets[:, None]).reshape(-1, axes**2))
            moments = moments.reshape(-1, axes, axes)
            units = np.ptp(points, axis=0) + (np.ptp(points, axis=0) == 0)
            units[:2] = units[:2].max()  # level across a line means the same in all directions
            scales = np.outer(units, units)
            inverses = np.linalg.pinv(moments / scales, 1e-13, hermitian=True) / scales
            products = totals(offsets * (values - levels[blocks])[:, None])
            slopes = np.einsum("bij,bj->bi", inverses, products)
            unknowns += round(np.einsum("bij,bij", inverses, moments))
        return cls(centres, levels, slopes, shares, inverses, int(unknowns))

    def at(self, points: Floats, blocks: Ints) -> Floats:
        """The trend at `points`, which lie in `blocks`."""
        rise = np.einsum("ki,ki->k", points - self.centres[blocks], self.slopes[blocks])
        return np.asarray(self.levels[blocks] + rise)

    def basis(self, points: Floats, blocks: Ints) -> tuple[Floats, Sparse]:
        """Coefficients whose errors are independent and those of one datum, and their reader."""
        spreads, axes = np.linalg.eigh(self.slope_covariances)
        spreads = np.sqrt(spreads.clip(min=0))
        scales = np.column_stack([np.sqrt(np.nan_to_num(self.level_variances)), spreads])
        values = np.column_stack([self.levels, np.einsum("bi,bij->bj", self.slopes, axes)])
        coefficients = np.divide(values, scales, out=np.zeros(scales.shape), where=scales > 0)
        offsets = np.einsum("ki,kij->kj", points - self.centres[blocks], axes[blocks])
        rows = np.column_stack([np.ones(len(points)), offsets]) * scales[blocks]
        nodes = rows.shape[1] * blocks[:, None] + np.arange(rows.shape[1])
        return coefficients.ravel(), stencil_rows(nodes, rows, scales.size)
