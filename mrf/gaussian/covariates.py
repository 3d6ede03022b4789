"""The covariates of a trend, as the columns of a design matrix."""

import math
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import ConvergenceWarning, InputError, InputWarning
from mrf.typing import Floats

# Of the unit columns' singular values. The precision holds their squares, so under the upper
# bound a std can be 0.2% off; under the lower the columns are the same but for rounding.
_NEARLY_DEPENDENT = (1e-13, 5e-7)


def _warn_if_reordered(domain: Domain, name: Hashable, values: ArrayLike) -> None:
    """Of a pandas column whose index has the graph's nodes, but in another order."""
    labels = getattr(values, "index", None)
    if domain.names is None or labels is None or callable(labels):
        return
    nodes: list[Any] = list(domain.names)
    if domain.vector:
        nodes = list(dict.fromkeys(node[0] for node in nodes))
    if list(labels) != nodes and set(labels) == set(nodes):
        warnings.warn(
            f"covariate {name!r} is taken by position, but its index lists the graph's nodes in "
            "another order; give column.loc[list(graph)], or an array if the positions are right",
            InputWarning,
            stacklevel=4,
        )


def design_matrix(domain: Domain, covariates: Mapping[Hashable, ArrayLike]) -> Floats:
    """A column for each covariate, which is 0 outside the mask and at the global nodes."""
    if not isinstance(covariates, Mapping) or not covariates:
        raise InputError(f"covariates must map names to numbers or arrays, not {covariates!r}")
    design, count = np.zeros((domain.size, len(covariates))), math.prod(domain.sides)
    inside = domain.inside.ravel()[:count].reshape(domain.sides)
    for column, (name, values) in zip(design.T, covariates.items(), strict=True):
        _warn_if_reordered(domain, name, values)
        array = checks.floats(f"covariate {name!r}", values, missing=True)
        if domain.vector and array.shape == domain.grid:
            array = np.broadcast_to(array[..., None], domain.sides)
        if array.shape not in ((), domain.sides):
            raise InputError(f"covariate {name!r} has shape {array.shape}, not {domain.sides}")
        column[:count] = checks.floats(f"covariate {name!r}", np.where(inside, array, 0)).ravel()
    lengths = np.linalg.norm(design, axis=0)
    unit = np.linalg.qr(design / np.where(lengths > 0, lengths, 1), "r")
    strengths, (low, high) = np.linalg.svd(unit, compute_uv=False), _NEARLY_DEPENDENT
    if ((low < strengths) & (strengths < high)).any():
        warnings.warn(
            "the covariates are so nearly dependent that the results lose most of their digits; "
            "subtract the mean from one that is far from zero, such as a northing",
            ConvergenceWarning,
            stacklevel=3,
        )
    return design
