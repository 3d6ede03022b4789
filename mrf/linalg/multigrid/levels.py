"""The levels of a hierarchy, for a grid and for any other graph."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from mrf.linalg.bands import Bands
from mrf.linalg.multigrid.aggregation import groupings, patches, smoothed_aggregates
from mrf.linalg.multigrid.irregular import IrregularTransfer, split_splines
from mrf.linalg.multigrid.regular import RegularTransfer
from mrf.linalg.multigrid.sparse_level import SparseLevel
from mrf.linalg.multigrid.splines import is_coarsened
from mrf.linalg.multigrid.stiff import StiffBlock, near, stiff_block, stiff_unknowns
from mrf.runtime.streams import NO_NOISE
from mrf.typing import Bools, Floats, Ints, Shape

_COARSEST = (400, 2000)  # unknowns: a sixteenth of the finest level's, within these bounds
_STALLED = 0.8  # coarse unknowns over fine
_BLOCK_UNKNOWNS, _BLOCK_SHARE = 1000, 0.02  # what a stiff block may have, at little cost
_BLOCK_LINES = 30  # and more for the flanks of faults, in lines across the grid
_CREASE_KEPT, _CREASE_FLANK = 1, 4  # cells beside a crease, and beside those; set by trial
_DAMPING_SWEEPS = 4  # set by trial
_LEAST_DAMPING = 1e-9  # keeps the prolongation from vanishing


@dataclass(frozen=True)
class Level:
    """A matrix, the joint updates that follow its sweeps, and the way to the next level."""

    matrix: Bands | SparseLevel
    blocks: list[StiffBlock]
    transfer: RegularTransfer | IrregularTransfer


def _coarsest(size: int) -> int:
    return min(size // 2, int(np.clip(size // 16, *_COARSEST)))


def typical_reach(matrix: Bands | SparseLevel, grid: Shape) -> float:
    """How many cells a typical row reaches: 1 for a membrane, 2 for a thin plate."""
    sample = np.unique(np.random.default_rng(0).integers(matrix.size, size=256))
    links = matrix.rows(sample).tocoo()
    ends = (np.unravel_index(end, grid) for end in (sample[links.row], links.col))
    apart = np.abs(np.subtract(*ends))[[is_coarsened(side) for side in grid]]
    farthest = np.zeros(sample.size)
    np.maximum.at(farthest, links.row, apart.max(axis=0, initial=0))
    return float(np.median(farthest[farthest > 0])) if farthest.any() else 1.0


def _relaxed_constant(matrix: Bands | SparseLevel, blocks: list[StiffBlock]) -> Floats:
    """A constant surface after a little relaxation: it dips where data hold a membrane."""
    surface, zero = np.ones(matrix.size), np.zeros(matrix.size)
    for sweep in range(_DAMPING_SWEEPS):
        matrix.sweep(surface, zero, NO_NOISE, sweep % 2 == 1)
        for block in blocks:
            block.sweep(surface, zero, NO_NOISE, False)
    return np.asarray(np.copysign(np.clip(np.abs(surface), _LEAST_DAMPING, 1.0), surface))


def grid_levels(
    level: Bands | SparseLevel, grid: Shape, smooth: bool, creased: Bools | None
) -> list[Level]:
    """Levels of splines. No spline can kink, so the unknowns beside a crease stay on every level.

    The coarse grids are thus graded towards it, and each level updates that strip jointly.
    """
    size, levels = level.size, list[Level]()
    cells: Ints | None = np.arange(size) if isinstance(level, SparseLevel) else None
    creased = np.zeros(0 if cells is None else size, np.bool_) if creased is None else creased
    kept = creased
    while level.size - np.count_nonzero(kept) > _coarsest(size):
        budget = max(_BLOCK_UNKNOWNS, _BLOCK_SHARE * size / 2 ** len(levels))
        flanks: Ints = np.zeros(0, np.int64)
        if cells is not None:
            kept = kept | near(creased, grid, cells, _CREASE_KEPT)
            flanks = np.flatnonzero(near(kept, grid, cells, _CREASE_FLANK))
            budget += _BLOCK_LINES * level.size / max(grid) + flanks.size
        nodes = np.union1d(stiff_unknowns(level, grid, cells, smooth, budget), flanks)
        blocks = [block] if nodes.size and (block := stiff_block(level, nodes)) else []
        damping = None if smooth else _relaxed_constant(level, blocks)
        transfer: RegularTransfer | IrregularTransfer
        if isinstance(level, Bands):
            transfer = RegularTransfer(level, smooth, damping)
            grid = transfer.coarse.grid
        else:
            assert cells is not None
            up, grid, cells = split_splines(level, grid, cells, smooth, kept)
            splines = np.zeros(cells.size - np.count_nonzero(kept), np.bool_)
            creased, kept = np.append(splines, creased[kept]), np.append(splines, kept[kept])
            up = up if damping is None else sparse.diags_array(damping) @ up
            transfer = IrregularTransfer(level, up)
        if not 0 < transfer.coarse.size < _STALLED * level.size:
            break
        levels.append(Level(level, blocks, transfer))
        level = transfer.coarse
    return levels


class GraphCoarsening:
    """The aggregates of a matrix's graph, from which levels are made for any test vectors."""

    def __init__(self, finest: SparseLevel) -> None:
        self._finest, self._patches = finest, list[StiffBlock]()
        self._groupings = []
        for own, above in pairwise(groupings(finest.rows())):
            self._groupings.append((own, above))
            if not 1 < own.members.shape[1] < _STALLED * own.members.shape[0]:
                break

    def levels(self, vectors: Floats, share: float, has_patches: bool) -> list[Level]:
        """Levels that hold the rows of `vectors` on each aggregate."""
        level, levels = self._finest, list[Level]()
        owners: Ints = np.arange(level.size)
        for own, above in self._groupings:
            if level.size <= _coarsest(self._finest.size):
                break
            up, coarse_owners, vectors = smoothed_aggregates(
                level, own.members[owners], vectors, share
            )
            if not 0 < up.shape[1] < _STALLED * level.size:
                break
            blocks = self._patches if has_patches and not levels else []
            if has_patches and not blocks:
                blocks += patches(level, owners, own, above)
            levels.append(Level(level, blocks, transfer := IrregularTransfer(level, up)))
            level, owners = transfer.coarse, coarse_owners
        return levels
