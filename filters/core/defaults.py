"""The method that is used when none is named."""

import warnings

import numpy as np

from filters.core.method import Method
from filters.exact.exact_methods import Information, SquareRoot
from filters.kl.sparse_kl import SparseKL
from filters.models.dynamics import noise_of
from filters.models.model import Model
from filters.models.states import States
from mrf.errors import ConvergenceWarning, InputError

_SQUARE_ROOT_STATES = 256  # its extra time is milliseconds up to here
_EXACT_STATES = 1024  # a dense frame then takes about a tenth of a second
_LOCAL_REACH = 16  # places along a flat state


def _is_local(model: Model, states: States) -> bool:
    """A flat state may be a profile, or a list of things in no spatial order."""
    if len(states.domain.grid) > 1:
        return True
    matrices = [field.precision for field in (model.initial, model.coherence[0]) if field]
    for step in model.dynamics[:1]:
        matrices += [step.A, noise_of(step).matrix if step.B is None else step.B.T @ step.B]
    reach = max(np.abs(np.subtract(*matrix.nonzero())).max(initial=0) for matrix in matrices)
    return bool(reach <= _LOCAL_REACH * states.components)


def method_for(method: Method | None, states: States, model: Model | None = None) -> Method:
    is_large = states.size > _SQUARE_ROOT_STATES
    if isinstance(method, SparseKL) and is_large and model and not _is_local(model, states):
        warnings.warn(
            "the state is flat but is no profile, so SparseKL will take the wrong sites for "
            "neighbours and may be far off; give the initial field the shape of its grid",
            ConvergenceWarning,
            stacklevel=4,
        )
    if isinstance(method, Method):
        return method
    if method is not None:
        raise InputError(f"method must be an object such as filters.Information(), not {method!r}")
    if states.size <= _SQUARE_ROOT_STATES:
        return SquareRoot()
    if states.size <= _EXACT_STATES or (model is not None and not _is_local(model, states)):
        return Information()
    return SparseKL()
