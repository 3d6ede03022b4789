"""The two exact methods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from filters.core.method import Belief, Estimate, Method, Series
from filters.exact.belief import ExactBelief, StateMoments
from filters.exact.long_series import run_compiled
from filters.exact.rts import backward_states
from filters.models.model import Model
from filters.models.states import States
from mrf.gaussian.terms import Terms
from mrf.runtime.memory import require_memory

_WORKING_MATRICES = 16  # both are generous counts of the arrays in use
_MATRICES_A_SMOOTHED_FRAME = 4


class ExactMethod(Method):
    _by_qr: ClassVar[bool]

    def require_room(self, size: int, frames_kept: int) -> None:
        require_memory(
            8.0 * size**2 * (_WORKING_MATRICES + _MATRICES_A_SMOOTHED_FRAME * frames_kept),
            f"{self} on {size:,} states",
            "use filters.SparseKL()",
        )

    def start(self, states: States, initial: Terms, smoothing: bool) -> Belief:
        self.require_room(states.size, 0)
        return ExactBelief.start(initial, self._by_qr, smoothing)

    def smooth(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        return map(StateMoments, backward_states(records))

    def smooth_means(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        return map(StateMoments, backward_states(records, 0, lambda spread, _: spread))

    def shortcut(self, model: Model, smoothing: bool, covariance: bool) -> Series | None:
        self.require_room(model.states.size, model.frames if smoothing else 0)
        return run_compiled(model, self._by_qr, smoothing, covariance)


@dataclass(frozen=True)
class Information(ExactMethod):
    """The exact information filter of Chin, Karl and Willsky (eqs. 16 to 21), on dense matrices.

    The predicted information U - U A (A'UA + L)^-1 A'U is evaluated through its inverse,
    A L^-1 A' + Q, which has no cancellation and allows a singular Q. The update adds C'R^-1 C in
    the basis where the predicted information is the identity, and solves by Cholesky. Directions
    with no information are carried as such. A frame costs about 6 n^3 operations.

    Warns
    -----
    ConvergenceWarning
        If the normal equations leave fewer than about five digits; `SquareRoot` then still works.
    """

    _by_qr: ClassVar[bool] = False


@dataclass(frozen=True)
class SquareRoot(ExactMethod):
    """The exact square-root information filter (Bierman, 1977), on dense matrices.

    Both steps are QR factorisations. The update triangularises the predicted square-root
    information pair stacked on the whitened data, so the normal equations are never formed and
    half as many digits are lost as by `Information`, for about twice the time.
    """

    _by_qr: ClassVar[bool] = True
