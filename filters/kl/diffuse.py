"""What `SparseKL` knows before the data determine a frame: the exact energy of all so far."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from filters.core.method import Belief, Estimate, Marginals
from filters.kl.additions import Stiffened, local_variances, without_implied
from filters.kl.beliefs import Determined, Run
from filters.kl.covariances import Covariance, hidden, require_dense
from filters.kl.process_noise import noise_terms
from filters.models.dynamics import Dynamics
from filters.models.observation import Observation, sensor_of
from filters.models.space_time import measurements, observed_terms
from mrf.domain.domain import Domain
from mrf.errors import UndeterminedError
from mrf.gaussian.evidence import Normaliser
from mrf.gaussian.field import GaussianField, field_of
from mrf.gaussian.terms import Terms
from mrf.linalg.entries import identity, on_last
from mrf.linalg.incomplete import SplitPrecision
from mrf.typing import Floats, Sparse

_UNSEEN = 1e-9  # of the largest stretch of a flat direction by the data: rounding


def _field(terms: Terms) -> GaussianField:
    return field_of(Domain(terms.information.size), terms)


def _read(terms: Terms, reader: Sparse) -> Terms:
    return terms if reader.shape[0] == reader.shape[1] else terms.transformed(reader)


def _contrast_density(before: Terms, observation: Observation) -> float:
    """Of the contrasts that no flat direction moves; the observation reads the last states."""
    (data, jacobian), about = measurements(observation), Normaliser.of(_field(before).solver)
    # About its own mean, the prior's information is zero without rounding.
    prior = _field(replace(before.shifted(-about.mean), information=0 * about.mean))
    rows, null = on_last(data.rows, prior.size), about.null
    posterior = prior.observe_linear(rows, data.values - rows @ about.mean, data.stds)
    total = jacobian + posterior.log_evidence()
    if not sensor_of(observation).noise.is_diagonal:  # the contrasts are those of y itself
        plain = on_last(observation.C[np.flatnonzero(~np.isnan(observation.y))], prior.size)
        _, stretches, turn = np.linalg.svd(rows @ null, full_matrices=False)
        seen = stretches > _UNSEEN * np.linalg.norm(abs(rows) @ abs(null))
        own = np.linalg.svd(plain @ null @ turn[seen].T, compute_uv=False)
        total += np.log(own / stretches[seen]).sum()
    return float(total)


class Diffuse(Belief):
    def __init__(self, run: Run, joint: Terms) -> None:
        self.run, self.joint, self.size = run, joint, joint.information.size
        self._last = slice(-run.states.size, None)
        self._cause: tuple[Terms, Observation] | None = None

    @cached_property
    def _exact(self) -> GaussianField:
        return _field(self.joint)

    @cached_property
    def _means(self) -> Floats:
        return self._exact.mean("direct", partial=True)

    @cached_property
    def _variances(self) -> Floats:
        return self._exact.std("direct", partial=True) ** 2

    @property
    def mean(self) -> Floats:
        return self._means[self._last]

    @property
    def variance(self) -> Floats:
        return self._variances[self._last]

    def covariance(self) -> Floats:
        require_dense(self.size)
        found = self.whole().spread.matrix()
        return hidden(found, np.isnan(self._means))[self._last, self._last]

    def combined(self, rows: Sparse) -> Estimate:
        rows = on_last(rows, self.size)
        variance, solver = self._exact.variance_of(rows, partial=True), self._exact.solver
        mean = rows @ solver.reduction.expand(solver.mean("direct"))
        return Marginals(np.where(np.isnan(variance), np.nan, mean), variance)

    def terms(self) -> Terms:
        if self.size > self.run.states.size:
            raise UndeterminedError(
                "the data so far do not determine this frame, so it has no sparse precision yet"
            )
        return self.joint

    def predict(self, dynamics: Dynamics) -> Belief:
        size, noise = dynamics.size, noise_terms(dynamics)
        rows = sparse.hstack([-on_last(dynamics.A, self.size), identity(size)], format="csr")
        older = sparse.eye_array(self.size, self.size + size, format="csr")
        step = noise.shifted(dynamics.offset).transformed(rows)
        return Diffuse(self.run, self.joint.transformed(older) + step)

    def _plus(self, joint: Terms, added: Terms) -> Terms:
        return joint + _read(added, on_last(identity(self.run.states.size), self.size))

    def update(self, observation: Observation | None, coherence: Terms | None) -> Belief:
        joint = before = self.joint if coherence is None else self._plus(self.joint, coherence)
        if observation is not None:
            joint = self._plus(before, observed_terms(observation, self.run.states)[0])
        updated = Diffuse(self.run, joint)
        if observation is not None:
            updated._cause = before, observation
        return updated._settled()

    def _factored(self) -> tuple[Stiffened, Covariance]:
        zero, none = np.zeros(self.size), SplitPrecision.of(sparse.csr_array((self.size,) * 2))
        terms = without_implied(self.joint, zero)
        stiffened = Stiffened(terms, none, zero)
        precision = SplitPrecision.of(stiffened.added)
        return stiffened, Covariance.of_any_rank(precision, terms.dense_rows)[0]

    def _determined(self, stiffened: Stiffened, spread: Covariance) -> Determined:
        dense, is_plain = spread.dense, self.size == self.run.states.size and spread.springs is None
        centre = spread.absorbed(stiffened.mean(spread), dense.values if dense else 0.0)
        known = Determined(self.run, spread, centre)
        if not is_plain:
            known.origin = self.record()
        if spread.springs is not None and (free := np.isnan(self._means)).any():
            known.free = free
        if stiffened.stiff is not None or (dense is not None and not dense.stds.all()):
            usual = local_variances(self.joint.precision.diagonal())
            known.fixed = stiffened.fixed(known.variances, usual)
        if dense is not None:
            known.watch(dense.rows[:, self._last])
        return known

    def _settled(self) -> Belief:
        if self.size > self.run.states.size and np.isnan(self.mean).any():
            return self
        stiffened, spread = self._factored()
        if spread.springs is not None and np.isnan(self.mean).any():
            return self
        known = self._determined(stiffened, spread)
        if self._cause is not None:
            known.density, known.is_cheap = partial(_contrast_density, *self._cause), False
        return known.checked(known.twins)

    def whole(self) -> Determined:
        """All frames so far, of which some states may be undetermined."""
        return self._determined(*self._factored())

    @property
    def likelihood_is_cheap(self) -> bool:
        return self._cause is None

    def log_likelihood(self) -> float:
        return 0.0 if self._cause is None else _contrast_density(*self._cause)

    def record(self) -> "Diffuse":
        return Diffuse(self.run, self.joint)
