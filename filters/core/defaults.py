"""The methods that are tried in turn when none is named."""

import math
from collections.abc import Callable
from typing import TypeVar

from filters.core.method import Method
from filters.core.promise import PROMISE
from filters.exact.exact_methods import ExactMethod, Information, SquareRoot
from filters.kl.sparse_kl import SparseKL
from filters.models.dynamics import Dynamics, noise_of
from filters.models.model import Model
from filters.models.states import States
from mrf.errors import GibbsfieldError, InputError, TooLargeError

Result = TypeVar("Result")

_SQUARE_ROOT_STATES = 256  # its extra time is milliseconds up to here
_EXACT_STATES = 1024  # a dense frame then takes about a tenth of a second
_CHEAP_STATES = 2500  # a second: less than is risked by trying more neighbours first
_AFFORDABLE_STATES = 5000  # some seconds
_LAST_RESORT_STATES = 20_000  # some minutes, for what the sparse filter cannot take at all
_MORE_NEIGHBOURS = {45: 300_000, 90: 20_000}  # up to these states times components: seconds a frame
_AIM = 0.15  # the estimated error that is accepted while the exact filter is within reach
_DENSE_SHARE = 0.1  # of a matrix's entries: sparse algebra is then the slower


class DoubtfulError(Exception):
    """A run was given up, as its estimated error passed the limit that it was set."""


def checked_method(method: Method) -> Method:
    if not isinstance(method, Method):
        raise InputError(f"method must be an object such as filters.Information(), not {method!r}")
    return method


def _is_dense(model: Model) -> bool:
    steps = [step for step in model.dynamics[:1] if isinstance(step, Dynamics)]
    matrices = [step.A for step in steps] + [noise_of(step).matrix for step in steps]
    return any(matrix.nnz > _DENSE_SHARE * model.size**2 for matrix in matrices)


def _has_room(states: States, frames_kept: int, most: int) -> bool:
    try:
        Information().require_room(states.size, frames_kept)
    except TooLargeError:
        return False
    return states.size <= most


class Ladder:
    """The methods for a model from the cheapest on, each to be left if its own check fails.

    Attributes
    ----------
    method
        The one to try now.
    limit : float
        The estimated error at which it is to be left; infinite for the last.
    """

    def __init__(self, states: States, model: Model | None = None, frames_kept: int = 0) -> None:
        size, self._turn = states.size, 0
        self._last_resort = _has_room(states, frames_kept, _LAST_RESORT_STATES)
        if size <= _EXACT_STATES or (self._last_resort and model and _is_dense(model)):
            self._methods: list[Method] = [
                SquareRoot() if size <= _SQUARE_ROOT_STATES else Information()
            ]
            return
        more = [n for n, most in _MORE_NEIGHBOURS.items() if size * states.components <= most]
        self._methods = [SparseKL(), *map(SparseKL, more)]
        # Steps along a graph may say little of what is near, as in a list of unrelated things.
        most = _AFFORDABLE_STATES if states.links is None else _LAST_RESORT_STATES
        if _has_room(states, frames_kept, most):
            self._methods[1 if size <= _CHEAP_STATES else 2 :] = [Information()]

    @property
    def method(self) -> Method:
        return self._methods[self._turn]

    @property
    def limit(self) -> float:
        if self._turn + 1 == len(self._methods):
            return math.inf
        return _AIM if isinstance(self._methods[-1], ExactMethod) else PROMISE

    def climb(self, failure: Exception) -> None:
        """Go on to what suits this failure, or raise it if nothing does."""
        if isinstance(failure, DoubtfulError):
            self._turn += 1
        elif isinstance(self.method, ExactMethod):
            raise failure
        elif self._last_resort and not (self._turn and isinstance(self._methods[-1], SparseKL)):
            self._methods, self._turn = [Information()], 0
        elif self._turn:  # the last one that ran is the best there is
            self._methods, self._turn = [self._methods[self._turn - 1]], 0
            self._last_resort = False
        else:
            raise failure

    def first_to_pass(self, job: Callable[[Method, float], Result]) -> Result:
        """`job(method, limit)` by the first method that neither doubts nor refuses it."""
        while True:
            try:
                return job(self.method, self.limit)
            except (DoubtfulError, GibbsfieldError) as failure:
                self.climb(failure)
