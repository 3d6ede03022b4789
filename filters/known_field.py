"""A filter's belief as a `GaussianField`."""

from functools import cached_property
from typing import Any

import numpy as np

from filters.method import Belief
from filters.models.layout import Layout
from filters.models.space_time import field_of, transformed
from mrf.errors import UndeterminedError
from mrf.gaussian.field import GaussianField
from mrf.typing import Bools, Floats, Shape


class KnownField(GaussianField):
    """A field that answers `mean()` and `std()` from the filter's own work.

    Its matrices are assembled only when something else is asked of it.
    """

    def __init__(self, layout: Layout, belief: Belief) -> None:
        self._layout, self._belief = layout, belief

    @cached_property
    def _plain(self) -> GaussianField:
        terms = transformed(self._belief.terms(), self._layout.embedding)
        return field_of(terms, self.shape, self.mask)

    def __getattr__(self, name: str) -> Any:
        if name in ("_matrix", "_domain", "information", "constraints"):
            return getattr(self._plain, name)
        raise AttributeError(f"'GaussianField' object has no attribute {name!r}")

    @classmethod
    def _assemble(cls, *parts: Any, **named: Any) -> GaussianField:
        return GaussianField._assemble(*parts, **named)

    @property
    def shape(self) -> Shape:
        return self._layout.shape

    @property
    def size(self) -> int:
        return self._layout.field_size

    @property
    def mask(self) -> Bools | None:
        return self._layout.mask

    @property
    def undetermined(self) -> Bools:
        free = np.isnan(self._belief.mean).astype(float)
        return self._layout.spread(free, outside=0).reshape(self.shape) > 0

    def _known(self, values: Floats, partial: bool) -> Floats:
        if not partial and (free := np.count_nonzero(np.isnan(values))):
            raise UndeterminedError(
                f"the data so far leave {free:,} of {values.size:,} states undetermined; wait for "
                "more frames, give a prior, or pass partial=True to get NaN there"
            )
        return self._layout.as_fields(values)

    def mean(self, method: str | None = None, *, partial: bool = False, **options: Any) -> Floats:
        if method is None and not options:
            return self._known(self._belief.mean, partial)
        return self._plain.mean(method, partial=partial, **options)

    def std(self, method: str | None = None, *, partial: bool = False, **options: Any) -> Any:
        if method is None and not options:
            return self._known(np.sqrt(self._belief.variance), partial)
        return self._plain.std(method, partial=partial, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {"_layout": self._layout, "_belief": self._belief.record()}

    def __repr__(self) -> str:
        return f"GaussianField(shape={self.shape}, a filter's belief)"
