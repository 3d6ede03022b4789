"""Read the precision and information off clique potentials that are quadratic."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from mrf.errors import InputError
from mrf.markov.clique_terms import FunctionTerm
from mrf.typing import Floats, Sparse

_ROUNDING = 1e-10  # relative; set by trial, well above the rounding of the probes
_CHECKED_SCALES = 10.0 ** np.arange(-9, 10, 3)

_Energy = Callable[[Floats], float]


def _probe_step(energy: _Energy, axis: Floats, level: float) -> float:
    """A step over which the energy changes by as much as it holds, so that no digits cancel."""
    step = 1.0
    while step < 1e100 and abs(energy(step * axis)) + abs(energy(-step * axis)) < 4 * abs(level):
        step *= 16
    return step


def _coefficients(energy: _Energy, arity: int) -> tuple[Floats, Floats] | None:
    """H and g of `energy(x) = level + g'x + x'Hx / 2`, or None if it has no such form."""
    level = energy(np.zeros(arity))
    steps = np.array([_probe_step(energy, axis, level) for axis in np.eye(arity)])
    moves = np.diag(steps)
    ahead, behind = (np.array([energy(sign * move) for move in moves]) for sign in (1, -1))
    hessian = np.diag(ahead + behind - 2 * level)
    for one, other in itertools.combinations(range(arity), 2):
        both = energy(moves[one] + moves[other])
        hessian[one, other] = hessian[other, one] = both - ahead[one] - ahead[other] + level
    sizes = abs(ahead) + abs(behind) + abs(level)
    hessian[abs(hessian) < 8 * np.finfo(float).eps * np.minimum.outer(sizes, sizes)] = 0
    hessian, slope = hessian / np.outer(steps, steps), (ahead - behind) / (2 * steps)
    rng = np.random.default_rng(0)
    for scale in _CHECKED_SCALES:
        x = scale * steps * rng.normal(size=arity)
        size = abs(level) + abs(slope) @ abs(x) + abs(x) @ abs(hessian) @ abs(x)
        size += sizes @ abs(x / steps)
        if not abs(energy(x) - level - slope @ x - x @ hessian @ x / 2) <= _ROUNDING * size:
            return None
    return hessian, slope


def _with_real_values(term: FunctionTerm, case: Floats, x: Floats) -> float:
    arity = len(term.discrete)
    values = case[:arity].copy()
    values[~np.array(term.discrete)] = x
    try:
        return term.evaluate(values.tolist(), case[arity:].tolist())
    except (ValueError, ZeroDivisionError):
        return math.nan


def quadratic_form(term: FunctionTerm, clamped: Floats) -> tuple[Sparse, Floats]:
    """A term's precision and information over all nodes; its discrete nodes must be clamped."""
    real, size = ~np.array(term.discrete), clamped.size
    cases = np.column_stack([np.where(real, 0.0, clamped[term.cliques]), term.parameters])
    distinct, which = np.unique(cases, axis=0, return_inverse=True)
    with np.errstate(all="ignore"):
        energies = (partial(_with_real_values, term, case) for case in distinct)
        forms = [_coefficients(energy, int(real.sum())) for energy in energies]
    if any(form is None for form in forms):
        raise InputError(
            f"the potential {term.label} is not quadratic, so the field is not Gaussian; "
            "samplers.gibbs and samplers.metropolis take it as it is"
        )
    hessians, slopes = (np.array(part)[which.ravel()] for part in zip(*forms, strict=True))
    members = term.cliques[:, real]
    rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
    entries = (term.weights[:, None, None] * hessians).ravel()
    precision = sparse.csr_array((entries, (rows.ravel(), columns.ravel())), shape=(size, size))
    information = -(term.weights[:, None] * slopes).ravel()
    return precision, np.asarray(np.bincount(members.ravel(), information, size), np.float64)
