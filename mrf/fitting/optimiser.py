"""The one search behind every fit: SciPy's L-BFGS-B, for costs that may be infinite in places."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mrf.typing import Floats


class Optimum(NamedTuple):
    """The best parameters and their cost, which is infinite if not even the start was valid."""

    parameters: Floats
    cost: float


def minimise(
    cost: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    bounds: Floats,
    *,
    gain: float,
    patience: int = 1,
    steps: int = 100,
    scales: Floats | float = 1.0,
    advance: Callable[[float], None] = lambda _: None,
) -> Optimum:
    """Descend until `patience` steps together lower the cost by less than `gain`.

    `cost` gives its gradient too, `bounds` has a row for each parameter, and `scales` are the
    parameters' expected uncertainties. `advance` is called after each of at most `steps` steps.
    """
    from scipy import optimize

    best, costs = Optimum(start, math.inf), []

    def scaled(x: Floats) -> tuple[float, Floats]:
        nonlocal best
        parameters = np.clip(x * scales, *bounds.T)
        value, gradient = cost(parameters)
        if not np.isfinite(value):
            # A line search backs off from a moderate rise, but gives up at an infinite one.
            rise = np.square((parameters - best.parameters) / scales).sum()
            return min(best.cost + rise, 1e300), np.zeros(len(x))
        if value < best.cost:
            best = Optimum(parameters, value)
        return value, gradient * scales

    def watch(intermediate_result: Any) -> None:
        advance(1)
        costs.append(intermediate_result.fun)
        if len(costs) > patience and costs[-1 - patience] - costs[-1] < gain:
            raise StopIteration

    options = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": 30, "ftol": 0, "gtol": 0}
    optimize.minimize(
        scaled, start / scales, method="L-BFGS-B", jac=True,
        bounds=(bounds.T / scales).T, callback=watch, options=options,
    )  # fmt: skip
    return best
