"""Order sites by colour. Sites of one colour share no clique, so they can be updated at once."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mrf.runtime.kernels import kernel
from mrf.runtime.threads import thread_count, thread_map
from mrf.typing import Bools, Ints, Sparse


@kernel
def _first_fit(starts: Ints, neighbours: Ints, colours: Ints, taken_by: Ints) -> None:
    for site in range(colours.size):
        for entry in range(starts[site], starts[site + 1]):
            if neighbours[entry] < site:
                taken_by[colours[neighbours[entry]]] = site
        colour = 0
        while taken_by[colour] == site:
            colour += 1
        colours[site] = colour


@dataclass(frozen=True)
class Colouring:
    """The free sites, colour after colour; colour c is `sites[bounds[c]:bounds[c + 1]]`."""

    sites: Ints
    bounds: Ints

    @classmethod
    def of(
        cls, pattern: Sparse, free: Bools | None = None, last: Bools | None = None
    ) -> "Colouring":
        """Colour a symmetric pattern greedily in node order, which makes a grid a chequerboard.

        The nodes marked `last` get colours of their own, after all others.
        """
        size = pattern.shape[0]
        colours = np.zeros(size, np.int64)
        starts, neighbours = (
            np.array(part, np.int64) for part in (pattern.indptr, pattern.indices)
        )
        _first_fit(starts, neighbours, colours, np.full(size + 1, -1))
        if last is not None:
            colours[last] += colours.max() + 1
        sites = np.arange(size) if free is None else np.flatnonzero(free)
        bounds = np.unique(np.append(0, np.cumsum(np.bincount(colours[sites]))))
        return cls(sites[np.argsort(colours[sites], kind="stable")], bounds)

    def is_worth_threads(self, grain: int) -> bool:
        """Whether colours are large enough to give several threads `grain` sites each."""
        return thread_count() > 1 and self.sites.size >= 2 * grain * max(1, self.bounds.size - 1)

    def on_threads(self, update: Callable[[int, int], object], grain: int) -> None:
        """Call `update(start, stop)` on ranges that cover `sites`, a colour at a time."""
        for start, stop in pairwise(self.bounds.tolist()):
            parts = max(1, min(thread_count(), (stop - start) // grain))
            cuts = [start + (stop - start) * part // parts for part in range(parts + 1)]
            thread_map(lambda span: update(*span), pairwise(cuts))
