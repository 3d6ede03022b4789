"""What the driver asks of a filtering method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, TypeVar

from filters.models.dynamics import Dynamics
from filters.models.layout import Layout, Terms
from filters.models.model import Model
from filters.models.observation import Observation
from mrf.typing import Floats

Value = TypeVar("Value")


@dataclass(eq=False)
class Memo:
    """The latest result of each kind, shared by the frames of one run.

    Matrices that do not vary are then prepared once, and memory does not grow if they do.
    """

    latest: dict[str, tuple[Any, Any]] = field(default_factory=dict)

    def get(self, kind: str, key: Any, make: Callable[[], Value]) -> Value:
        known = self.latest.get(kind)
        if known is None or not (known[0] is key or (isinstance(key, bytes) and known[0] == key)):
            known = self.latest[kind] = (key, make())
        value: Value = known[1]
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {"latest": {}}


class Estimate(ABC):
    """The moments of one frame's states, NaN where they are undetermined."""

    @property
    @abstractmethod
    def mean(self) -> Floats: ...

    @property
    @abstractmethod
    def variance(self) -> Floats: ...

    @abstractmethod
    def covariance(self) -> Floats: ...


class Belief(Estimate):
    """What a method knows about one frame. It never changes, and never holds earlier frames."""

    diagnostics: Mapping[str, float] = MappingProxyType({})

    @abstractmethod
    def predict(self, dynamics: Dynamics) -> "Belief": ...

    @abstractmethod
    def update(self, observation: Observation | None, coherence: Terms | None) -> "Belief": ...

    @abstractmethod
    def terms(self) -> Terms:
        """The belief as an energy."""

    def log_likelihood(self) -> float:
        """The log density of the observation that made this belief, given all before it."""
        return 0.0

    @property
    def likelihood_is_cheap(self) -> bool:
        return True

    def record(self) -> "Belief":
        """The belief without what only the next frame needs."""
        return self


@dataclass(frozen=True)
class Series:
    """The moments of every frame, in the order of the layout."""

    mean: Floats
    variance: Floats
    covariance: Floats | None
    log_likelihood: float | None
    last: Belief
    diagnostics: Mapping[str, Floats] = field(default_factory=dict)


class Method(ABC):
    """A way to filter. It holds only settings, so one object serves any number of runs."""

    def _arrange(self, layout: Layout) -> Layout:
        """The order in which the method wants the states."""
        return layout

    @abstractmethod
    def _start(self, layout: Layout, initial: Terms, smoothing: bool) -> Belief: ...

    @abstractmethod
    def _smooth(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        """The smoothed frames, last first."""

    def _shortcut(self, model: Model, smoothing: bool, covariance: bool) -> Series | None:
        """All frames at once, if the method has a quicker way for this model than stepping."""
        return None
