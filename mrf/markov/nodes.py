"""The names of a field's nodes, and their positions in a flat state."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.typing import Shape


class Nodes:
    """Listed names, or else the indices of a grid, which are never stored."""

    def __init__(self, shape: Shape, names: Sequence[Hashable] | None = None) -> None:
        self.shape = shape
        self.size = math.prod(shape)
        self.names = names
        if names is not None and len(names) != self.size:
            raise InputError(f"shape {shape} has {self.size} nodes, but {len(names)} are named")

    def __iter__(self) -> Iterator[Hashable]:
        if self.names is not None:
            return iter(self.names)
        if len(self.shape) == 1:
            return iter(range(self.size))
        return itertools.product(*map(range, self.shape))

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {name: position for position, name in enumerate(self)}

    def find(self, name: Any) -> int | None:
        """The position of a node, or None if there is none of that name."""
        try:
            if self.names is not None:
                return self._positions.get(name)
            return int(np.ravel_multi_index(tuple(np.atleast_1d(name)), self.shape))
        except (TypeError, ValueError):
            return None

    def position(self, name: Any) -> int:
        """The position of a node that has to exist."""
        position = self.find(name)
        if position is None:
            raise InputError(f"the field has no node {name!r}")
        return position

    def name(self, position: Any) -> Hashable:
        """The node at a position."""
        if self.names is not None:
            return self.names[int(position)]
        index = tuple(map(int, np.unravel_index(position, self.shape)))
        return index if len(index) > 1 else index[0]

    def describe(self, clique: Any) -> str:
        """A clique of positions as the caller would write it, for messages."""
        return repr(tuple(self.name(position) for position in clique))
