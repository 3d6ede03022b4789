"""The dual lattice of line elements, and the energies of the four that meet at a vertex."""

import itertools
from collections.abc import Hashable

import numpy as np

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats, Ints, Shape

# Directions in degrees, anticlockwise from east on the page. An oriented element runs along its
# own arm (state 1), like "/" (state 2) or like "\" (state 3).
_ARMS = (90, 0, 90, 0)
_DIAGONALS = {2: 45, 3: 135}
_CHORDS = {(0, 2): 90, (1, 3): 0, (0, 1): 135, (2, 3): 135, (0, 3): 45, (1, 2): 45}


def vertex_table(
    ending: float = 0.15,
    straight: float = 0.15,
    corner: float = 0.4,
    junction: float = 0.45,
    cross: float = 0.6,
    *,
    oriented: bool = False,
) -> Floats:
    """The energy of each state of the line elements north, east, south and west of a vertex.

    These are the cliques of figures 4 and 5 of Marroquin (1984). No line costs nothing. The
    defaults suit jumps near 1 sampled at about 20%, and scale with the square of the jump.

    With `oriented`, an element is off (0), along its own arm (1), or on a rising (2) or falling
    (3) diagonal, as section 5.2 proposes. Two elements then cost `straight` for each unit of the
    chord between their midpoints, and more as they bend away from it, up to `corner` at a right
    angle. So a diagonal boundary does not pay for the corners of its staircase.

    Parameters
    ----------
    ending, straight, corner, junction, cross : float
        The costs of one line, two in a row, two at an angle, three and four.
    oriented : bool

    Returns
    -------
    array of shape (2, 2, 2, 2), or (4, 4, 4, 4) if `oriented`

    Raises
    ------
    InputError
        For a negative cost.
    """
    costs = {"ending": ending, "straight": straight, "corner": corner}
    for name, cost in (costs | {"junction": junction, "cross": cross}).items():
        checks.positive(name, cost, or_zero=True)
    table = np.empty((4 if oriented else 2,) * 4)
    for states in itertools.product(range(len(table)), repeat=4):
        arms = tuple(arm for arm in range(4) if states[arm])
        if len(arms) == 2:
            chord = _CHORDS[arms[0], arms[1]]
            turns = (abs(_DIAGONALS.get(states[arm], _ARMS[arm]) - chord) for arm in arms)
            bend = sum(min(turn, 180 - turn) for turn in turns) / 90
            unbent = straight * (np.sqrt(0.5) if chord % 90 else 1)
            table[states] = (1 - bend) * unbent + bend * corner
        else:
            table[states] = {0: 0, 1: ending, 3: junction, 4: cross}[len(arms)]
    return table


def dual_cliques(shape: Shape) -> tuple[Ints, Ints]:
    """The cliques of a grid with lines, as rows of flat node positions.

    Nodes are the pixels, then the lines below them, then the lines to their right, each row-major.
    Returns the links (pixel, pixel, line), and the vertices (north, east, south, west).
    """
    if len(shape) != 2:
        raise InputError(f"lines need a grid of two dimensions, not shape {shape}")
    rows, columns = shape
    pixel = np.arange(rows * columns).reshape(shape)
    down = pixel.size + pixel[:-1]
    right = pixel.size + down.size + np.arange(rows * (columns - 1)).reshape(rows, columns - 1)

    def cliques(*members: Ints) -> Ints:
        return np.column_stack([member.ravel() for member in members])

    links = [cliques(pixel[:-1], pixel[1:], down), cliques(pixel[:, :-1], pixel[:, 1:], right)]
    return np.vstack(links), cliques(right[:-1], down[:, 1:], right[1:], down[:, :-1])


def node_names(shape: Shape) -> list[Hashable]:
    """The nodes of `dual_cliques`: (r, c), then ("down", r, c), then ("right", r, c)."""
    rows, columns = shape
    return [
        *itertools.product(range(rows), range(columns)),
        *itertools.product(["down"], range(rows - 1), range(columns)),
        *itertools.product(["right"], range(rows), range(columns - 1)),
    ]
