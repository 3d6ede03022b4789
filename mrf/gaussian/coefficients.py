"""A field beside a few coefficients that are independent of it."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mrf.gaussian.field import GaussianField
from mrf.typing import Bools, Floats


class Coefficients(NamedTuple):
    """Their names, their mean, and a root R of their covariance R R'; a zero column is exact."""

    names: tuple[Hashable, ...]
    mean: Floats
    root: Floats

    @property
    def std(self) -> Floats:
        return np.asarray(np.linalg.norm(self.root, axis=1))

    def with_constant(self, name: str) -> "Coefficients":
        """One more, which is exactly 1."""
        return Coefficients((*self.names, name), np.append(self.mean, 1), np.pad(self.root, (0, 1)))


NO_COEFFICIENTS = Coefficients((), np.zeros(0), np.zeros((0, 0)))


class WithCoefficients(GaussianField):
    """The flat nodes of a field, and then the coefficients as global nodes.

    Its mean and std are its parts' own. Its precision is assembled only when more is asked of it.
    """

    def __init__(self, field: GaussianField, coefficients: Coefficients) -> None:
        self._field, self._coefficients = field, coefficients
        self._domain = field.domain.replace(global_nodes=coefficients.names)

    @cached_property
    def _whole(self) -> GaussianField:
        (names, mean, root), size = self._coefficients, self._field.size
        varies = root.any(axis=1)
        white = linalg.block_diag(
            np.linalg.inv(root[np.ix_(varies, varies)]), np.eye((~varies).sum())
        )
        rows = np.pad(white[:, np.argsort(np.argsort(~varies, kind="stable"))], ((0, 0), (size, 0)))
        field = self._field.with_trend(dict.fromkeys(names, 0))
        return field.observe_linear(rows, rows[:, size:] @ mean, np.sort(varies)[::-1] * 1.0)

    _terms = property(lambda self: self._whole._terms)
    _prior = property(lambda self: self._whole._prior)
    _data = property(lambda self: self._whole._data)
    _origin = property(lambda self: self._whole._origin)
    solver = property(lambda self: self._whole.solver)

    @property
    def undetermined(self) -> Bools:
        return np.pad(self._field.undetermined.ravel(), (0, len(self._coefficients.names)))

    def mean(self, method: str | None = None, **options: Any) -> Floats:
        return np.append(self._field.mean(method, **options), self._coefficients.mean)

    def std(self, method: str | None = None, **options: Any) -> Any:
        if method is None and not options.keys() - {"partial"}:
            return np.append(self._field.std(**options), self._coefficients.std)
        return super().std(method, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_whole"}

    def __repr__(self) -> str:
        return f"{self._field!r} and {', '.join(map(str, self._coefficients.names))}"
