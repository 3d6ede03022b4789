"""Faults that seal off blocks: each block is a piece of an independent draw of the plain law."""

import numpy as np

from mrf.domain.cuts import Cuts
from mrf.domain.domain import Domain
from mrf.typing import Floats, Ints, Sparse
from samplers.fractals.laws import FractalLaw


def sealing_only(domain: Domain, blocks: Ints) -> Domain:
    """The domain with only the faults between two blocks; the same object if it has no others."""
    if domain.faults is None:
        return domain
    labels, kept, dropped = blocks.reshape(domain.shape), [], False
    for axis, where in enumerate(domain.faults.where):
        between = labels != np.roll(labels, -1, axis)
        kept.append(np.where(between, where, np.nan))
        dropped |= bool(np.isfinite(where[~between]).any())
    return domain.replace(faults=Cuts(tuple(kept))) if dropped else domain


class BlockLaw:
    """`law` within each block, and no relation between two."""

    def __init__(self, law: FractalLaw, blocks: Ints) -> None:
        self.law, self.blocks = law, blocks
        self._members = np.split(
            np.argsort(blocks, kind="stable"), np.bincount(blocks).cumsum()[:-1]
        )

    def draw(self, rng: np.random.Generator) -> Floats:
        total = np.zeros(self.blocks.size)
        for nodes in self._members:
            if nodes.size > 1:
                total[nodes] = self.law.draw(rng)[nodes]
        return total

    def covariance_of(self, functionals: Sparse) -> Floats:
        own = self.blocks[functionals.indices[functionals.indptr[:-1]]]
        return np.asarray(self.law.covariance_of(functionals) * (own[:, None] == own))

    def covary(self, loads: Floats) -> Floats:
        total = np.zeros(loads.shape)
        for nodes in self._members:
            if loads[:, nodes].any():
                own = np.zeros(loads.shape)
                own[:, nodes] = loads[:, nodes]
                total[:, nodes] = self.law.covary(own)[:, nodes]
        return total

    def nearly(self, one: Ints, other: Ints) -> Floats:
        return self.law.nearly(one, other)
