"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952). The caller says when to stop."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mrf.runtime.kernels import vector_kernel
from mrf.typing import Floats


@vector_kernel
def dot(first: Floats, second: Floats) -> float:
    """Not by BLAS, whose sum depends on its number of threads."""
    total = 0.0
    for index in range(first.size):
        total += first[index] * second[index]
    return total


@vector_kernel
def _combine(keep: float, target: Floats, add: float, source: Floats) -> None:
    for index in range(target.size):
        target[index] = keep * target[index] + add * source[index]


class Iterate(NamedTuple):
    """The solution so far, the preconditioned residual, and that one's product with the residual.

    With a good preconditioner, the last two are the error and its energy.
    """

    x: Floats
    correction: Floats
    energy: float


def iterates(
    product: Callable[[Floats], Floats], precondition: Callable[[Floats], Floats], residual: Floats
) -> Iterator[Iterate]:
    """Approach the solution of `product(x) = residual` from 0, overwriting `residual`.

    The arrays are reused from step to step, and both functions may return one shared buffer. The
    iterates end early at a direction of no or negative energy.
    """
    x, direction = np.zeros((2, residual.size))
    energy = 1.0
    while True:
        correction = precondition(residual)
        earlier, energy = energy, dot(residual, correction)
        yield Iterate(x, correction, energy)
        _combine(energy / earlier, direction, 1.0, correction)
        force = product(direction)
        if not (curvature := dot(direction, force)) > 0:
            return
        _combine(1.0, x, energy / curvature, direction)
        _combine(1.0, residual, -energy / curvature, force)


def solve(
    product: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right_side: Floats,
    tolerance: float,
    steps: int,
) -> tuple[Floats, bool]:
    """The solution, and whether its error in the energy norm fell by `tolerance` in time."""
    goal = 0.0
    for step, found in enumerate(iterates(product, precondition, right_side.copy())):
        goal = goal or tolerance**2 * found.energy
        if found.energy <= goal or step == steps:
            break
    return found.x, found.energy <= goal
