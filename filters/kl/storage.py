"""A belief of `SparseKL` as plain arrays, from which the filter goes on as if it had not stopped.

It is for a proper belief about one frame, without exact or dense observations.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from filters.kl.beliefs import Determined, Run
from filters.kl.covariances import Covariance
from filters.kl.self_check import Twins
from mrf.linalg.entries import as_sparse
from mrf.linalg.incomplete import SplitPrecision
from mrf.runtime.lanes import LANES

_PARTS = ("data", "indices", "indptr")


def stored(belief: Determined) -> dict[str, Any]:
    spread, twins = belief.spread.light(), belief.twins
    arrays = {
        f"{name}_{part}": getattr(getattr(spread.precision, name), part)
        for name in ("root", "rest")
        for part in _PARTS
    }
    return arrays | {
        "centre": belief.centre,
        "stds": np.zeros(0) if spread.stds is None else spread.stds,
        "drops": np.array([spread.drop, belief.next_drop]),
        "twins": np.array([twins.errors, twins.gaps]),
        "twins_history": np.array([twins.step, *twins.corrections]),
    }


def restored(arrays: Mapping[str, Any], run: Run) -> Determined:
    """The belief that was `stored`. Arrays that do not fit raise a KeyError or a ValueError."""
    size, matrices = run.states.size, []
    for name in ("root", "rest"):
        matrix = sparse.csr_array(tuple(arrays[f"{name}_{part}"] for part in _PARTS), (size, size))
        matrix.check_format()  # the kernels check no bounds
        matrices.append(as_sparse(matrix))
    if sparse.tril(matrices[0], -1).nnz:
        raise ValueError("the root is not triangular")
    (drop, next_drop), (step, real, simulated) = arrays["drops"], arrays["twins_history"]
    stds = arrays["stds"].reshape(size) if arrays["stds"].size else None
    spread = Covariance(SplitPrecision(*matrices), None, stds, float(drop))
    belief = Determined(run, spread, arrays["centre"].reshape(size))
    errors, gaps = arrays["twins"].reshape(2, size, LANES)
    belief.next_drop = float(next_drop)
    if spread.is_factored:
        belief.variances = np.square(arrays["stds"]) if stds is not None else belief.variances
    return belief.checked(Twins(errors, gaps, int(step), (float(real), float(simulated))))
