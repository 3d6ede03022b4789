"""Stand-ins for a random generator, through which a kernel's exact law can be read."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mrf.typing import Floats


class Scripted(np.random.Generator):
    """Refuses every way of drawing that a subclass does not define.

    Compiled code can reach the bits underneath. They differ with `call`, so a replay shows it.
    """

    def __init__(self, call: int) -> None:
        super().__init__(np.random.PCG64(call))

    def __getattribute__(self, name: str) -> Any:
        if name[0] != "_" and name in vars(np.random.Generator) and name not in vars(type(self)):
            raise NotImplementedError(name)
        return super().__getattribute__(name)


class ScriptedNormals(Scripted):
    """Hands out `values` as its normal deviates, and zeros after them."""

    def __init__(self, call: int, values: Floats) -> None:
        super().__init__(call)
        self.values, self.used = values, 0

    def standard_normal(self, size: Any = None) -> Any:  # type: ignore[override]
        out = np.zeros(() if size is None else size)
        given = self.values[self.used : self.used + out.size]
        out.flat[: len(given)] = given
        self.used += out.size
        return out[()]

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        shape = np.broadcast(loc, scale).shape if size is None else size
        return loc + scale * self.standard_normal(shape)


class _Uniform:
    """A uniform deviate that is only ever compared; each comparison is a branch.

    It stands for an increasing function of the deviate, which `inverse` undoes.
    """

    def __init__(
        self, owner: "Branching", span: list[float], inverse: Callable[[float], float] = float
    ) -> None:
        self._owner, self._span, self._inverse = owner, span, inverse

    def __lt__(self, bound: Any) -> Any:
        if bound is self:  # as numpy.searchsorted asks
            return False
        if np.ndim(bound):
            return np.vectorize(self.__lt__, otypes=[bool])(bound)
        low, high = self._span
        cut = self._inverse(float(bound))
        if math.isnan(cut):
            raise NotImplementedError("a comparison with NaN")
        # A sliver left by rounding, as at the end of a cumulative sum, is no branch.
        cut = high if cut > high - 1e-14 else max(low, cut)
        above = self._owner.decide([cut - low, high - cut])
        self._span[1 - above] = cut
        return not above

    def __gt__(self, bound: Any) -> Any:
        return bound is not self and np.logical_not(self < bound)

    __le__, __ge__ = __lt__, __gt__

    def __mul__(self, factor: float) -> "_Uniform":
        if not float(factor) > 0:
            raise NotImplementedError("a factor that is not positive")
        return _Uniform(self._owner, self._span, lambda bound: self._inverse(bound / factor))

    __rmul__ = __mul__

    def log(self) -> "_Uniform":
        return _Uniform(self._owner, self._span, lambda bound: self._inverse(np.exp(bound)))

    def __bool__(self) -> bool:
        raise NotImplementedError("the truth of a deviate")


def _filled(size: Any, one: Callable[[], Any], dtype: Any) -> Any:
    if size is None:
        return one()
    return np.array([one() for _ in range(math.prod(np.atleast_1d(size)))], dtype).reshape(size)


class Branching(Scripted):
    """Follows `script` through a kernel's discrete choices, then takes each first option.

    `chance` is the probability of the path taken, and `others` are the scripts that leave it.
    """

    def __init__(self, call: int, script: tuple[int, ...]) -> None:
        super().__init__(call)
        self.script, self.chance = script, 1.0
        self.taken: tuple[int, ...] = ()
        self.others: list[tuple[int, ...]] = []

    def decide(self, weights: Any) -> int:
        if len(self.taken) < len(self.script):
            option = self.script[len(self.taken)]
        else:
            option, *rest = (index for index, weight in enumerate(weights) if weight > 0)
            self.others += [(*self.taken, other) for other in rest]
        if len(self.taken) > 200:
            raise NotImplementedError("a loop with no end")
        self.taken += (option,)
        self.chance *= weights[option] / sum(weights)
        return option

    def random(self, size: Any = None) -> Any:  # type: ignore[override]
        return _filled(size, lambda: _Uniform(self, [0.0, 1.0]), object)

    def uniform(self, *, size: Any = None) -> Any:  # type: ignore[override]
        return self.random(size)

    def integers(self, low: int, high: Any = None, size: Any = None) -> Any:  # type: ignore[override]
        options = range(low) if high is None else range(low, high)
        if len(options) > 1000:
            raise NotImplementedError("a seed")
        return self.choice(options, size)

    def choice(self, a: Any, size: Any = None, *, p: Any = None) -> Any:  # type: ignore[override]
        options = np.asarray(a) if np.ndim(a) else np.arange(a)
        if p is not None and not (abs(np.sum(p) - 1) < 1e-8 and np.min(p) >= 0):
            raise ValueError("p is no distribution")
        weights = np.ones(len(options)) if p is None else p
        return options[_filled(size, lambda: self.decide(weights), int)]
