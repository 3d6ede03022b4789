"""Where a jump runs between the samples: a vote among all the outlines that fit them.

A fixed set of lines, corners and arcs is drawn round the origin, each as one bit of every cell of
a window. Those that put a pixel's nearest samples on their right sides vote on the pixel's side.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from mrf.runtime.kernels import kernel, subkernel
from mrf.runtime.threads import in_ranges
from mrf.typing import Floats, Ints

# The sizes and the chance below were all set by trial.
SAMPLES_JUDGED = 96
_REACH = 24  # of the window, in cells
_NEAR = 12  # every outline passes this close to the origin
_SHAPES = 8192  # in a family

# An outline may hold for only so many of the nearest samples. Each of the rest is then taken to
# be foreseen with a fixed chance, which is what an outline gains by explaining one more.
_EXTENTS = (2, 6, 10, 16, 24, 36, 52, 72, SAMPLES_JUDGED)
_CHANCE_OF_THE_REST = 0.9


def _sides(angle: Floats, through: Floats, curvature: Floats | float = 0) -> Floats:
    """Coefficients of (1, row, column, radius squared) that are positive inside each arc."""
    normal = np.stack([np.sin(angle), np.cos(angle)])
    level = np.sum(normal * through, axis=0) - curvature / 2 * np.sum(through**2, axis=0)
    return np.vstack([level, curvature * through - normal, np.zeros_like(angle) - curvature / 2])


@cache
def _outlines() -> NDArray[np.uint64]:
    """Bits of shape (cells, families, words): whether each cell is inside each outline."""
    uniform = np.random.default_rng(0).random((6, _SHAPES))
    any_way = 2 * np.pi * uniform[0]
    square, diagonal = (np.floor(ways * uniform[0]) * 2 * np.pi / ways for ways in (4, 8))
    foot, corner = _NEAR * (2 * uniform[1] - 1), _REACH * 0.7 * (2 * uniform[2:4] - 1)

    def arc(angle: Floats, curvature: Floats | float = 0) -> list[Floats]:
        return [_sides(angle, foot * np.stack([np.sin(angle), np.cos(angle)]), curvature)]

    def wedge(angle: Floats, turn: Floats | float) -> list[Floats]:
        return [_sides(angle, corner), _sides(angle + turn, corner)]

    families = [
        arc(square),
        wedge(square, np.pi / 2),
        arc(square + np.pi / 4),
        wedge(diagonal, np.pi / 4 * np.ceil(3 * uniform[4])),
        arc(any_way),
        wedge(any_way, np.pi * (0.1 + 0.75 * uniform[4])),
        arc(any_way, 4 ** -uniform[5] / 8),
        arc(any_way, 4 ** -uniform[5] / 32),
    ]
    row, column = np.indices((2 * _REACH + 1,) * 2).reshape(2, -1) - _REACH
    cells = np.column_stack([row * 0 + 1, row, column, row**2 + column**2]).astype(np.float32)
    bits = [
        np.packbits(np.all([cells @ side.astype(np.float32) > 0 for side in family], axis=0), 1)
        for family in families
    ]
    return np.stack(bits, axis=1).view(np.uint64)


@subkernel
def _ones(word: np.uint64) -> int:
    # The compiler turns this idiom into one instruction.
    word = word - ((word >> np.uint64(1)) & np.uint64(0x5555555555555555))
    pairs = np.uint64(0x3333333333333333)
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int((word * np.uint64(0x0101010101010101)) >> np.uint64(56))


@kernel
def _count(
    start: int,
    stop: int,
    outlines: NDArray[np.uint64],
    cells: Ints,
    sides: Ints,
    votes: Floats,
) -> None:
    """Weigh, by pixel and family, the outlines that fit, and those of them that flip the pixel."""
    origin, words = len(outlines) // 2, outlines.shape[2]
    alive = np.empty(words, np.uint64)
    for pixel in range(start, stop):
        for family in range(outlines.shape[1]):
            own, here = outlines[cells[pixel, 0], family], outlines[origin, family]
            alive[:] = ~np.uint64(0)
            done, explained = 1, 0
            for extent in _EXTENTS:
                for rank in range(done, min(extent, cells.shape[1])):
                    if sides[pixel, rank]:
                        explained += 1
                        flip = np.uint64(0) if sides[pixel, rank] < 0 else ~np.uint64(0)
                        other = outlines[cells[pixel, rank], family]
                        for word in range(words):
                            alive[word] &= own[word] ^ other[word] ^ flip
                done, fitting, flipping = extent, 0.0, 0.0
                for word in range(words):
                    fitting += _ones(alive[word])
                    flipping += _ones(alive[word] & (own[word] ^ here[word]))
                if fitting == 0:
                    break
                weight = _CHANCE_OF_THE_REST**-explained
                votes[pixel, family, 0] += weight * fitting
                votes[pixel, family, 1] += weight * flipping


def outline_votes(offsets: Floats, sides: Ints) -> Floats:
    """Votes of shape (pixels, families, 2): all of them, and those for the other side.

    `offsets` lead from each pixel to its samples, nearest first. `sides` is 1 for a sample on the
    nearest one's side, -1 for one across the jump, and 0 for one that says nothing.
    """
    zoom = _REACH / np.linalg.norm(offsets[:, -1], axis=1)
    zoom = np.where(zoom >= 1, np.rint(zoom), zoom)  # a whole factor keeps pixels in line
    cells = np.rint(offsets * zoom[:, None, None]).astype(np.int64)
    sides = (sides * (np.abs(cells).max(axis=2) <= _REACH)).astype(np.int64)
    cells = (cells.clip(-_REACH, _REACH) + _REACH) @ [2 * _REACH + 1, 1]
    outlines = _outlines()
    votes = np.zeros((len(cells), outlines.shape[1], 2))
    in_ranges(_count, len(cells), outlines, cells, sides, votes, grain=200)
    return votes


def chance_of_other_side(votes: Floats) -> Floats:
    """Pool the families, each weighted by how much of this scene's outline it explains."""
    shares = votes / votes[..., 0].sum(axis=1)[:, None, None].clip(min=1e-300)
    weights = np.ones(votes.shape[1])
    for _ in range(20):
        credit = shares[..., 0] * weights
        credit /= credit.sum(axis=1, keepdims=True).clip(min=1e-300)
        weights = credit.sum(axis=0) + 0.01 * len(votes)
    total, flipping = np.einsum("pfk,f->kp", shares, weights)
    return np.asarray(flipping / total.clip(min=1e-300))
