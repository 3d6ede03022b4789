"""What the driver asks of a filtering method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, ClassVar, TypeVar

import numpy as np

from filters.models.dynamics import Dynamics
from filters.models.model import Model
from filters.models.noise import Noise
from filters.models.observation import Observation
from filters.models.space_time import equation_terms
from filters.models.states import States
from mrf.errors import InputError
from mrf.gaussian.terms import Terms
from mrf.linalg.entries import identity
from mrf.typing import Floats, Sparse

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
    """The moments of one frame's states, flat, and NaN where they are undetermined.

    Attributes
    ----------
    diagnostics : mapping of floats
        What the method measured about itself at this frame. The track collects them, and warns
        if "estimated_mean_error" or "estimated_std_error" passes 0.25.
    """

    diagnostics: Mapping[str, float] = MappingProxyType({})

    @property
    @abstractmethod
    def mean(self) -> Floats: ...

    @property
    def variance(self) -> Floats:
        """By default the diagonal of `covariance()`."""
        return self.covariance().diagonal()

    @abstractmethod
    def covariance(self) -> Floats:
        """The dense matrix, which is asked for only if `variance` or the user needs it."""

    def combined(self, rows: Sparse) -> "Estimate":
        """The means and variances of `rows @ x`; by default from `covariance()`."""
        mean, covariance = rows @ self.mean, np.nan_to_num(self.covariance())
        variance = np.maximum(rows.multiply(rows @ covariance).sum(axis=1), 0)
        return Marginals(mean, np.where(np.isnan(mean), np.nan, variance))


class Marginals(Estimate):
    """Means and variances alone."""

    def __init__(
        self, mean: Floats, variance: Floats, diagnostics: Mapping[str, float] | None = None
    ) -> None:
        self._mean, self._variance, self.diagnostics = mean, variance, diagnostics or {}

    @property
    def mean(self) -> Floats:
        return self._mean

    @property
    def variance(self) -> Floats:
        return self._variance

    def covariance(self) -> Floats:
        raise InputError("only the means and the variances were worked out")


class Belief(Estimate):
    """What a method knows about one frame. It never changes, and never holds earlier frames.

    A subclass gives `mean`, `covariance`, `predict` and `update`; the rest is optional. All that
    it is handed is over the method's `States`, so masked cells are gone.
    """

    @abstractmethod
    def predict(self, dynamics: Dynamics) -> "Belief":
        """The belief about the next frame."""

    @abstractmethod
    def update(self, observation: Observation | None, coherence: Terms | None) -> "Belief":
        """The belief with both energies added.

        Missing values are gone from `observation`, unless a precision couples them to others.
        """

    def terms(self) -> Terms:
        """The belief as an energy, for `Filter.field` and `Track.final`."""
        covariance = self.covariance()
        noise = Noise((covariance + covariance.T) / 2, is_precision=False)
        return equation_terms(identity(noise.size), np.asarray(self.mean), noise)

    def log_likelihood(self) -> float:
        """The log density of the observation that made this belief, given all before it."""
        raise InputError(f"{type(self).__name__} gives no likelihood")

    @property
    def likelihood_is_cheap(self) -> bool:
        """If not, a track leaves it until it is read, and then runs the filter again."""
        return type(self).log_likelihood is not Belief.log_likelihood

    def record(self) -> "Belief":
        """The belief without what only the next frame needs, to be kept for smoothing."""
        return self


@dataclass(frozen=True)
class Series:
    """The moments of every frame, in the order of the states."""

    mean: Floats
    variance: Floats
    covariance: Floats | None
    log_likelihood: float | None
    last: Belief
    diagnostics: Mapping[str, Floats] = field(default_factory=dict)
    combinations: tuple[Floats, Floats] | None = None  # their means and variances


class Method(ABC):
    """A way to filter. It holds only settings, so one object serves any number of runs.

    A subclass gives `start`, and the rest if it can. It then runs under `run`, `stream`, `Filter`
    and `validation.compare`; see `examples/own_filter.py`. If it `takes_dense_rows`, the
    `Terms` that it is handed keep sums and rays apart; otherwise they fill the precision. If it
    `takes_nonlinear`, its beliefs get nonlinear steps as functions of rows of states; otherwise
    their tangents.
    """

    takes_dense_rows: ClassVar[bool] = False
    takes_nonlinear: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        for hook in ("arrange", "start", "smooth", "shortcut"):  # 0.1.0 had them as _start, ...
            if f"_{hook}" in vars(cls) and hook not in vars(cls):
                setattr(cls, hook, vars(cls)[f"_{hook}"])

    def arrange(self, states: States) -> States:
        """The states in the order in which the method wants them."""
        return states

    @abstractmethod
    def start(self, states: States, initial: Terms, smoothing: bool) -> Belief:
        """The belief about frame 0 before its observation. `smoothing` says what will follow."""

    def resumes(self, belief: Belief) -> bool:
        """Whether it goes on from this belief itself, where an initial field holds one."""
        return False

    def smooth(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        """The smoothed frames, last first, from the `record` of each filtered one."""
        raise InputError(f"{self} has no smoother; use filters.run")

    def smooth_means(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        """`smooth`, where only the means will be read."""
        return self.smooth(records)

    def shortcut(self, model: Model, smoothing: bool, covariance: bool) -> Series | None:
        """All frames at once, if the method has a quicker way for this model than stepping."""
        return None
