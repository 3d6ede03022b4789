"""All the data of a latent field, and the Gaussian readings that stand in for them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.likelihoods.likelihood import Likelihood
from mrf.linalg.entries import compact
from mrf.typing import Bools, Floats, Sparse

_LEAST_WEIGHT = 1e-100  # none in any unit, yet its reading is finite
_LONGEST_PULL = 1e3  # in stds of a reading; the evidence cancels its square


class _Batch(NamedTuple):
    likelihood: Likelihood
    values: Floats
    known: Bools | slice
    span: slice

    def spread(self, eta: Floats) -> Floats:
        """This batch's part of `eta`, with the missing data put back."""
        if isinstance(self.known, slice):
            return eta[..., self.span]
        full = np.zeros((*eta.shape[:-1], self.values.size))
        full[..., self.known] = eta[..., self.span]
        return full


@dataclass(frozen=True)
class Data:
    """Datum i depends on the field through `eta[i]`, where `eta = rows @ x`. None is missing."""

    rows: Sparse
    batches: tuple[_Batch, ...]

    @classmethod
    def of(cls, rows: Sparse, values: ArrayLike | None, likelihood: Likelihood) -> "Data":
        """Check the values, and leave out the missing ones."""
        if not isinstance(likelihood, Likelihood):
            raise InputError(
                f"likelihood must be one of mrf.likelihoods, such as Poisson() or "
                f"Custom(function), not {likelihood!r}"
            )
        count, given = rows.shape[0], None
        if values is not None:
            given = np.atleast_1d(checks.floats("values", values, missing=True))
            if given.shape != (count,):
                raise InputError(
                    f"{count} sites need values of shape ({count},), not {given.shape}"
                )
        known = ~np.isnan(given := likelihood.checked(given, count))
        if known.all() and count:
            return cls(rows, (_Batch(likelihood, given, slice(None), slice(0, count)),))
        batch = _Batch(likelihood, given, known, slice(0, np.count_nonzero(known)))
        return cls(compact(rows[np.flatnonzero(known)]), (batch,) if known.any() else ())

    def __add__(self, other: "Data") -> "Data":
        later = (
            batch._replace(span=slice(self.count + batch.span.start, self.count + batch.span.stop))
            for batch in other.batches
        )
        rows = sparse.vstack([self.rows, other.rows], format="csr")
        return Data(compact(rows), (*self.batches, *later))

    @property
    def count(self) -> int:
        return int(self.rows.shape[0])

    @property
    def is_log_concave(self) -> bool:
        return all(batch.likelihood.is_log_concave for batch in self.batches)

    @cached_property
    def columns(self) -> Sparse:
        return self.rows.T

    @np.errstate(all="ignore")
    def log_densities(self, eta: Floats) -> Floats:
        """For one `eta` or a stack; `-inf` where a likelihood gives NaN."""
        found = np.empty(eta.shape)
        for batch in self.batches:
            own = batch.likelihood.log_density(batch.spread(eta), batch.values)
            found[..., batch.span] = own[..., batch.known]
        return np.fmax(found, -np.inf, out=found)

    @np.errstate(all="ignore")
    def derivatives(self, eta: Floats) -> tuple[Floats, Floats]:
        slope, bend = np.empty((2, self.count))
        for batch in self.batches:
            first, second = batch.likelihood.derivatives(batch.spread(eta), batch.values)
            slope[batch.span], bend[batch.span] = first[batch.known], second[batch.known]
        return slope, bend

    @np.errstate(all="ignore")
    def start(self) -> "StandIns":
        eta, spread = np.empty((2, self.count))
        for batch in self.batches:
            first, second = batch.likelihood.start(batch.values)
            eta[batch.span], spread[batch.span] = first[batch.known], second[batch.known]
        return StandIns.of(eta, np.zeros(self.count), np.nan_to_num(spread**-2))


class StandIns(NamedTuple):
    """For each datum the log density `slope d - weight d^2 / 2`, where `d = eta - centre`."""

    centre: Floats
    slope: Floats
    weight: Floats

    @classmethod
    def of(cls, centre: Floats, slope: Floats, weight: Floats) -> "StandIns":
        """With every weight made positive, so that each is a reading with normal noise."""
        return cls(centre, slope, np.maximum(weight, (slope / _LONGEST_PULL) ** 2 + _LEAST_WEIGHT))

    def log_densities(self, eta: Floats) -> Floats:
        step = eta - self.centre
        return (self.slope - self.weight * step / 2) * step

    def slopes(self, eta: Floats) -> Floats:
        return self.slope - self.weight * (eta - self.centre)

    @property
    def log_scale(self) -> float:
        """The readings' log density, less that of the stand-ins."""
        return float((np.log(self.weight / math.tau) - self.slope**2 / self.weight).sum() / 2)


class Surrogate:
    """The Gaussian field that has stand-ins in place of the data."""

    def __init__(self, prior: GaussianField, data: Data, stand_ins: StandIns) -> None:
        centre, slope, weight = self.stand_ins = stand_ins
        self.prior, self.data = prior, data
        self.field = prior.observe_linear(data.rows, centre + slope / weight, weight**-0.5)

    @cached_property
    def mean(self) -> Floats:
        """Flat, and 0 where the field has none."""
        solver = self.field.solver
        return np.nan_to_num(solver.reduction.expand(solver.mean("direct")))

    @cached_property
    def eta(self) -> Floats:
        return np.asarray(self.data.rows @ self.mean)

    @cached_property
    def variances(self) -> Floats:
        """Those of `eta`."""
        return self.field.variance_of(self.data.rows)

    def response(self, forces: Floats) -> Floats:
        """How the mean moves when `forces` are added to the slopes."""
        return self.field.solver.response(self.data.columns @ forces)

    def log_ratios(self, eta: Floats) -> Floats:
        """Each datum's log density over its stand-in's. Their sum is a log importance weight."""
        return self.data.log_densities(eta) - self.stand_ins.log_densities(eta)

    @cached_property
    def log_integral(self) -> float:
        """The log of the stand-ins' product, integrated under the prior."""
        return self.field.log_evidence() - self.stand_ins.log_scale

    @property
    def log_mass(self) -> float:
        """Laplace's evidence, if this is the surrogate at a mode."""
        return self.log_integral + float(self.log_ratios(self.eta).sum())
