"""Disjoint sets held as an array of parents, for use inside kernels."""

from typing import Any

from numpy.typing import NDArray

from mrf.runtime.kernels import bare_subkernel


@bare_subkernel
def root_of(parents: NDArray[Any], member: Any) -> Any:
    """The member that stands for the whole set. The way to it is halved for the next call."""
    while parents[member] != member:
        parents[member] = parents[parents[member]]
        member = parents[member]
    return member
