"""The search behind `fit` and `track`: L-BFGS-B, for costs that may be infinite in places."""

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
    advance: Callable[[float], None] = lambda _: None,
) -> Optimum:
    """Descend until `patience` steps together lower the cost by less than `gain`.

    `cost` gives its gradient too, and `bounds` has a row for each parameter. `advance` is called
    after each of at most `steps` steps.
    """
    from scipy import optimize

    best, costs = Optimum(start, math.inf), []

    def guarded(x: Floats) -> tuple[float, Floats]:
        nonlocal best
        parameters = np.clip(x, *bounds.T)
        value, gradient = cost(parameters)
        if not np.isfinite(value):
            # A line search backs off from a moderate rise, but gives up at an infinite one.
            rise = np.square(parameters - best.parameters).sum()
            return min(best.cost + rise, 1e300), np.zeros(len(x))
        if value < best.cost:
            best = Optimum(parameters, value)
        return value, gradient

    def watch(intermediate_result: Any) -> None:
        advance(1)
        costs.append(intermediate_result.fun)
        if len(costs) > patience and costs[-1 - patience] - costs[-1] < gain:
            raise StopIteration

    options = {"maxiter": steps, "maxfun": 2 * steps, "maxcor": 30, "ftol": 0, "gtol": 0}
    optimize.minimize(
        guarded, start, method="L-BFGS-B", jac=True,
        bounds=bounds, callback=watch, options=options,
    )  # fmt: skip
    return best
