"""`SparseKL`'s update, which adds energies exactly, and the density of its observation."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from filters.kl import flat_directions
from filters.kl.additions import Addition, Stiffened, local_variances, without_implied
from filters.kl.covariances import Covariance
from filters.kl.self_check import Twins
from filters.models.observation import Observation
from filters.models.space_time import measurements
from mrf.gaussian.terms import Measurements, Terms, stacked
from mrf.linalg.panels import random_signs
from mrf.typing import Floats

if TYPE_CHECKING:
    from filters.kl.beliefs import Determined


def _scales(belief: "Determined") -> Floats:
    """Each state's variance given all others, or a typical one if it is known exactly."""
    diagonal = belief.spread.precision.diagonal()
    return local_variances(diagonal if belief.fixed is None else diagonal * ~belief.fixed)


class Conditioning:
    """A belief with a frame's energies added.

    Attributes
    ----------
    sparse_mean : array
        The mean before the dense rows.
    log_mass : float
        The log of the prior's mean of exp(-energy), but for the observation's noisy local rows,
        and for a constant of the coherence.
    """

    def __init__(
        self, prior: "Determined", observation: Observation | None, coherence: Terms | None
    ) -> None:
        before, centre = prior.spread, prior.centre
        self.prior = prior
        self.addition = Addition.of(prior.run.states, prior.run.memo, observation, coherence)
        terms = self.addition.terms
        self.is_exact = bool(terms.constraints or (terms.dense_rows and 0 in terms.dense_rows.stds))
        if self.is_exact:
            rng = np.random.default_rng(0)
            draws = before.draws(random_signs(rng, centre.size), rng)
            terms = without_implied(terms, centre, draws, _scales(prior))
        self.terms, self.stiffened = terms, Stiffened(terms, before.precision, centre)
        self.old = before.dense and before.dense._replace(values=before.dense.rows @ centre)
        dense = stacked(self.old, terms.dense_rows)
        stds = np.sqrt(prior.variances) if before.stds is None else before.stds
        precision = before.precision.plus(self.stiffened.added)
        self.spread = Covariance(precision, dense, stds, prior.next_drop)
        self.sparse_mean = mean = self.stiffened.mean(self.spread)

        change, misfits = mean - centre, dense and dense.values - dense.rows @ mean
        self.log_mass = self.spread.log_volume(misfits) - before.log_volume()
        self.log_mass -= float(change @ (before.precision @ change)) / 2
        if coherence is not None:
            slope = coherence.precision @ (centre + change / 2) - coherence.information
            self.log_mass -= float(change @ slope)
        if (stiff := self.stiffened.stiff) is not None:
            self.log_mass -= np.log(math.sqrt(math.tau) * stiff.stds).sum()

    def _twins(self, change: Floats) -> Twins:
        twins, spread, dense = self.prior.twins.shifted(change), self.spread, self.spread.dense
        white = twins.noise()
        forces, floor = self.addition.forces(white), self.stiffened.forces(white)
        before = self.prior.spread.precision.__matmul__
        forces = forces if floor is None else forces + floor
        after = twins.updated(before, self.stiffened.added, forces, spread.sparse_solve)
        errors, gaps = after.errors, after.gaps
        if floor is not None:  # the noise that stands for none is an error like any other
            gaps += spread.sparse_solve(floor)
        if dense is not None:
            count = 0 if self.old is None else self.old.stds.size
            noise = dense.stds[count:, None] * white(dense.stds.size - count)
            errors = spread.absorbed(errors, np.vstack([dense.rows[:count] @ twins.errors, noise]))
            gaps = spread.absorbed(gaps, np.vstack([dense.rows[:count] @ twins.gaps, 0 * noise]))
        return twins.then(errors, gaps)

    def belief(self) -> "Determined":
        prior, spread, new = self.prior, self.spread, self.terms.dense_rows
        centre = spread.absorbed(self.sparse_mean, spread.dense.values if spread.dense else 0.0)
        result = prior.following(spread, centre)
        result.vague = flat_directions.split(prior.vague, self.terms)[1]
        result.free, result.fixed = flat_directions.reached(result.vague), prior.fixed
        if new is not None:
            result.watch(new.rows)
        if self.is_exact:
            diagonal = prior.spread.precision.diagonal() + self.terms.precision.diagonal()
            result.fixed = self.stiffened.fixed(result.variances, local_variances(diagonal))
            result.fixed |= prior.fixed is not None and prior.fixed
        change = centre - prior.centre
        return result.checked(self._twins(change).compared(prior.twins, change, result.variance))


@dataclass(frozen=True)
class Density:
    """The log density of an observation, which is worked out when it is called.

    `prior` is kept only where the coherence or a ridge takes a factor of its own.
    """

    prior: "Determined | None"
    observation: Observation
    coherence: Terms | None
    local: Measurements | None
    sparse_mean: Floats
    log_mass: float

    @classmethod
    def of(cls, done: Conditioning, seen: Observation, coherence: Terms | None) -> "Density":
        prior = done.prior
        unfixed = flat_directions.split(prior.vague, coherence)[1]
        released = flat_directions.split(unfixed, done.terms)[0]
        mass = done.log_mass + flat_directions.contrast_offset(released, seen)
        kept = prior.record() if coherence is not None or prior.ridge else None
        return cls(kept, seen, coherence, done.addition.local, done.sparse_mean, mass)

    def __call__(self) -> float:
        data, total = measurements(self.observation)
        rows, values, stds = self.local or data.only(data.stds > 0)
        misfits = (values - rows @ self.sparse_mean) / stds
        total += self.log_mass - misfits @ misfits / 2 - np.log(math.sqrt(math.tau) * stds).sum()
        if self.prior is not None and self.coherence is not None:
            total -= Conditioning(self.prior, None, self.coherence).log_mass
        if self.prior is not None and self.prior.ridge:
            assert self.prior.arrival is not None
            noise = self.prior.run.noise(self.prior.arrival)[0]
            total += flat_directions.ridge_offset(
                noise.ridge, noise.precision, self.coherence, data
            )
        return float(total)
