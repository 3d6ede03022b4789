"""The method that is used when none is named."""

import warnings

import numpy as np

from filters.exact.methods import Information, SquareRoot
from filters.method import Method
from filters.models.layout import Layout
from filters.models.model import Model
from filters.sparse.kl.method import SparseKL
from mrf.errors import ConvergenceWarning, InputError

_SQUARE_ROOT_STATES = 256
_EXACT_STATES = 1024
_LOCAL_REACH = 16  # places along a flat state


def _is_local(model: Model, layout: Layout) -> bool:
    """A flat state may be a profile, or a list of things in no spatial order."""
    if len(layout.grid) > 1:
        return True
    matrices = [field.precision for field in (model.initial, model.coherence[0]) if field]
    for step in model.dynamics[:1]:
        matrices += [step.A, step._noise.matrix if step.B is None else step.B.T @ step.B]
    reach = max(np.abs(np.subtract(*matrix.nonzero())).max(initial=0) for matrix in matrices)
    return bool(reach <= _LOCAL_REACH * layout.components)


def method_for(method: Method | None, layout: Layout, model: Model | None = None) -> Method:
    is_large = layout.size > _SQUARE_ROOT_STATES
    if isinstance(method, SparseKL) and is_large and model and not _is_local(model, layout):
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
    if layout.size <= _SQUARE_ROOT_STATES:
        return SquareRoot()
    if layout.size <= _EXACT_STATES or (model is not None and not _is_local(model, layout)):
        return Information()
    return SparseKL()
