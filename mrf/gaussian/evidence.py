"""The density of a field's data, from the normalisers of its prior and of its posterior."""

import math
from typing import NamedTuple

import numpy as np

from mrf.errors import UndeterminedError
from mrf.gaussian.solver import Solver
from mrf.gaussian.terms import Measurements
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats

_TILT = 1e-6  # of the information: far above rounding, as in the exact filters


class Normaliser(NamedTuple):
    """The integral of exp(-energy), from its minimum, over all but the null directions.

    `mean` is a minimum of the sparse part, and `null` an orthonormal basis of what stays free.
    Exact data enter as delta functions, and dense rows by their densities.
    """

    log_volume: float
    mean: Floats
    null: Floats

    @classmethod
    def of(cls, solver: Solver) -> "Normaliser":
        reduction, factor, update = solver.reduction, solver.factor, solver.update("direct")
        mean, null = factor.solve(reduction.information), factor.null_space()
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
        return cls(float(total), np.nan_to_num(reduction.expand(mean)), null)


@serial_blas()
def log_evidence(prior: Solver, posterior: Solver, data: Measurements) -> float:
    """The log density of the orthonormal contrasts of the data that no null direction moves.

    `data` are those that are not dense rows. The prior's constraints lead the posterior's.
    """
    before, after, energy = Normaliser.of(prior), Normaliser.of(posterior), prior.terms
    push = abs(energy.information @ before.null)
    if (push > _TILT * (abs(energy.information) @ abs(before.null))).any():
        raise UndeterminedError(
            "the prior has information along a direction without precision, so it is no law"
        )
    change = after.mean - before.mean
    change -= before.null @ (change @ before.null)  # a distant level would cost digits
    noisy = data.only(data.stds > 0)
    misfit = (noisy.values - noisy.rows @ after.mean) / noisy.stds
    total = after.log_volume - before.log_volume - change @ (energy.precision @ change) / 2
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
