"""A filter's belief as a `GaussianField`."""

from functools import cached_property
from typing import Any

import numpy as np

from filters.core.method import Belief
from filters.models.space_time import prior_of
from filters.models.states import States
from mrf.domain.domain import Domain
from mrf.errors import UndeterminedError
from mrf.gaussian.field import GaussianField, terms_of
from mrf.gaussian.terms import Terms
from mrf.typing import Bools, Floats


class BeliefField(GaussianField):
    """A field that answers `mean()` and `std()` from the filter's own work.

    Its matrices are assembled only when something else is asked of it.
    """

    def __init__(self, domain: Domain, states: States, belief: Belief) -> None:
        self._domain, self._states, self._belief, self._data = domain, states, belief, None

    @cached_property
    def _terms(self) -> Terms:  # type: ignore[override]
        terms = self._belief.terms().transformed(self._states.embedding)
        return terms_of(prior_of(self.domain, terms))

    @property
    def _prior(self) -> Terms:  # type: ignore[override]
        return self._terms

    @property
    def undetermined(self) -> Bools:
        free = np.isnan(self._belief.mean).astype(float)
        return self._states.spread(free, outside=0).reshape(self.shape) > 0

    def _known(self, values: Floats, partial: bool) -> Floats:
        if not partial and (free := np.count_nonzero(np.isnan(values))):
            raise UndeterminedError(
                f"the data so far leave {free:,} of {values.size:,} states undetermined; wait for "
                "more frames, give a prior, or pass partial=True to get NaN there"
            )
        return self._states.as_fields(values)

    def mean(self, method: str | None = None, *, partial: bool = False, **options: Any) -> Floats:
        if method is None and not options:
            return self._known(self._belief.mean, partial)
        return super().mean(method, partial=partial, **options)

    def std(self, method: str | None = None, *, partial: bool = False, **options: Any) -> Any:
        if method is None and not options:
            return self._known(np.sqrt(self._belief.variance), partial)
        return super().std(method, partial=partial, **options)

    def __getstate__(self) -> dict[str, Any]:
        return vars(BeliefField(self.domain, self._states, self._belief.record()))

    def __repr__(self) -> str:
        return f"GaussianField(shape={self.shape}, a filter's belief)"


def belief_in(field: GaussianField, states: States) -> Belief | None:
    """The belief that a field was made from, if it is over these very states."""
    if not isinstance(field, BeliefField):
        return None
    own, asked = (s.pick(np.arange(float(field.size))) for s in (field._states, states))
    return field._belief if np.array_equal(own, asked) else None
