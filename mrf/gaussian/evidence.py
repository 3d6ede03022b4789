"""The density of a field's data, from the normalisers of its prior and of its posterior."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrf.errors import ConvergenceWarning, UndeterminedError
from mrf.gaussian.polynomials import HIGHEST_ORDER
from mrf.gaussian.solver import Solver
from mrf.gaussian.terms import TILT, Measurements, Terms
from mrf.linalg.cholesky.factor import NULL_ENERGY
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats, Sparse

_WORST_ROUNDING = 0.01  # in log evidence; where a pivot is lost, the estimate is twice this or more


class Normaliser(NamedTuple):
    """The integral of exp(-energy), from its minimum, over all but the null directions.

    `mean` is a minimum of the sparse part, about the origin.
    `null` is an orthonormal basis of what stays free, and `polynomials` one of the part of it that
    is known exactly. `rounding` is about how wrong `log_volume` may be.
    Exact data enter as delta functions, and dense rows by their densities.
    """

    log_volume: float
    mean: Floats
    null: Floats
    polynomials: Floats
    rounding: float

    @classmethod
    def of(cls, solver: Solver, mean: Floats | None = None) -> "Normaliser":
        """`mean`, in the solver's unknowns, may be one that is already refined."""
        reduction, factor, update = solver.reduction, solver.factor, solver.update("direct")
        mean = factor.solve(reduction.information) if mean is None else mean
        null = factor.null_space()
        dummies = reduction.precision.diagonal()[reduction.dummies]
        free = solver.size - dummies.size - factor.nullity
        total = (
            free * math.log(math.tau) + np.log(dummies).sum() - factor.held_log_determinant
        ) / 2
        if update is not None:
            total += update.log_density(mean)
            released = update.released
            null = null @ np.linalg.qr(released, "complete")[0][:, released.shape[1] :]
        pivots = reduction.pivots
        null, stretch = np.linalg.qr(reduction.spread(null.T).T if null.size else null)
        total -= np.log(abs(stretch.diagonal())).sum() + np.log(pivots[pivots > 0]).sum()
        mean = np.nan_to_num(solver.centred.expand(mean))
        return cls(float(total), mean, null, solver.polynomials, factor.determinant_rounding)

    @classmethod
    def of_walk(cls, terms: Terms) -> "Normaliser | None":
        """That of a random walk of any order, or None for another energy.

        It has a closed form, whereas the factor of a second-order walk fails by 10,000 steps.
        """
        matrix, size = terms.matrix, terms.information.size
        order, weight = matrix[[0]].count_nonzero() - 1, matrix[0, 0]
        plain = not (terms.constraints or terms.dense_rows or terms.information.any())
        if not (plain and 1 <= order <= HIGHEST_ORDER and matrix.nnz <= (2 * order + 1) * size):
            return None
        steps = sparse.eye_array(size, format="csr")
        for _ in range(order):
            steps = steps[1:] - steps[:-1]
        if abs(matrix - weight * steps.T @ steps).max() > NULL_ENERGY * matrix.max():
            return None
        # The determinant of steps @ steps.T, by the norms of the discrete Chebyshev polynomials.
        norms = (math.comb(size + j, 2 * j + 1) / math.comb(2 * j, j) for j in range(order))
        total = (size - order) * math.log(math.tau / weight) - sum(map(math.log, norms))
        null = np.linalg.qr(np.vander(np.linspace(-1, 1, size), order))[0]
        return cls(total / 2, np.zeros(size), null, null, 0.0)


def _energy(precision: Sparse, x: Floats, is_level_free: bool) -> tuple[float, float]:
    """x'Qx / 2 and its rounding. Differences keep the digits of a smooth x of great height."""
    eps = np.finfo(np.float64).eps
    if not is_level_free:
        return float(x @ (precision @ x) / 2), float(eps * precision.diagonal() @ x**2)
    steps = np.repeat(x, np.diff(precision.indptr)) - x[precision.indices]
    parts = precision.data * steps**2 / -4
    return float(parts.sum()), float(eps * abs(parts).sum())


@serial_blas()
def log_evidence(prior: Solver, posterior: Solver, data: Measurements) -> float:
    """The log density of the orthonormal contrasts of the data that no null direction moves.

    `data` are those that are not dense rows. The prior's constraints lead the posterior's.
    """
    energy, noisy = prior.terms, data.only(data.stds > 0)
    before = Normaliser.of_walk(energy) or Normaliser.of(prior)
    push = abs(energy.information @ before.null)
    if (push > TILT * (abs(energy.information) @ abs(before.null))).any():
        raise UndeterminedError(
            "the prior has information along a direction without precision, so it is no law"
        )

    def residuals(unknowns: Floats) -> tuple[Floats, Floats]:
        mean = np.nan_to_num(posterior.centred.expand(unknowns))
        change = mean - before.mean
        for free in (before.polynomials, before.null):  # a distant level would cost digits
            change -= free @ (change @ free)
        return change, (noisy.values - noisy.rows @ mean) / noisy.stds

    # One step of refinement, from residuals that no level enters.
    mean, basis = posterior.factor.solve(posterior.centred.information), posterior.centred.basis
    change, misfit = residuals(mean)
    force = noisy.rows.T @ (misfit / noisy.stds) - energy.precision @ change
    mean += posterior.factor.solve(force if basis is None else basis.T @ force)
    (change, misfit), after = residuals(mean), Normaliser.of(posterior, mean)
    bending, rounding = _energy(energy.matrix, change, before.polynomials.size > 0)
    if (rounding := rounding + before.rounding + after.rounding) > _WORST_ROUNDING:
        warnings.warn(
            "the field is so ill-conditioned that rounding may move its log evidence by "
            f"{rounding:.1g} or far more; use a coarser grid, or give a lower order some weight",
            ConvergenceWarning,
            stacklevel=4,
        )
    total = after.log_volume - before.log_volume - bending
    total -= np.log(math.sqrt(math.tau) * noisy.stds).sum() + misfit @ misfit / 2
    if released := before.null.shape[1] - after.null.shape[1]:
        readers = [noisy.rows]
        if (exact := posterior.terms.constraints) is not None:
            own = np.arange(len(exact[1])) >= len(prior.reduction.pivots)
            readers.append(exact[0][np.flatnonzero(own & (posterior.reduction.pivots > 0))])
        if posterior.dense_rows is not None:
            assert posterior.terms.dense_rows is not None
            readers.append(posterior.terms.dense_rows.rows[np.flatnonzero(posterior.informative)])
        drift = np.vstack([rows @ before.null for rows in readers])
        total += np.log(np.linalg.svd(drift, compute_uv=False)[:released]).sum()
    return float(total)
