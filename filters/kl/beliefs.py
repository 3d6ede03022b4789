"""What `SparseKL` knows about a frame: still undetermined, predicted or updated."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from filters.core.method import Belief, Memo
from filters.kl.backward import SparseBelief, definite_factor, nearest_root, require_dense
from filters.kl.densities import contrast_density, log_density
from filters.kl.process_noise import noise_covariance
from filters.models.dynamics import Dynamics, noise_key
from filters.models.information_form import added_terms, noise_precision
from filters.models.observation import Observation
from filters.models.states import States
from mrf.errors import UndeterminedError
from mrf.gaussian.terms import Terms
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.entries import as_sparse, identity
from mrf.linalg.incomplete import LOOSEST_DROP, IncompleteCholesky, SplitPrecision, inverse_root
from mrf.linalg.rows import Rows, squared_lengths
from mrf.linalg.vecchia import Vecchia
from mrf.typing import Floats, Sparse

# The belief that was updated, and with what.
_Cause: TypeAlias = tuple["Determined | Diffuse", Observation, Terms | None]


@dataclass(frozen=True, eq=False)
class Run:
    """What all the frames of one run share."""

    states: States
    neighbours: int
    memo: Memo = field(default_factory=Memo)

    @property
    def projection(self) -> Vecchia:
        states = self.states
        parts = states.domain, states.sites[:: states.components], self.neighbours
        return self.memo.get("projection", states, lambda: Vecchia.on(*parts))


class Determined(SparseBelief):
    """A mean and a positive definite precision."""

    def __init__(self, run: Run, precision: SplitPrecision, centre: Floats, drop: float) -> None:
        self.run, self.precision, self.centre, self.drop = run, precision, centre, drop
        self._cause: _Cause | None = None

    @cached_property
    def factor(self) -> IncompleteCholesky:
        return IncompleteCholesky.checked(self.precision, self.run.states.components, self.drop)

    @cached_property
    def triangle(self) -> Rows:
        return self.factor.rows if self.precision.rest.nnz else Rows.of(self.precision.root)

    @cached_property
    def _root(self) -> Sparse:
        return inverse_root(self.triangle)

    @property
    def mean(self) -> Floats:
        return self.centre

    @cached_property
    def variance(self) -> Floats:
        return squared_lengths(Rows.of(self._root))

    def covariance(self) -> Floats:
        require_dense(self.centre.size)
        return np.linalg.inv(self.terms().precision.toarray()).astype(np.float64)

    def terms(self) -> Terms:
        return Terms(self.precision.matrix(), self.precision @ self.centre)

    def energy(self) -> tuple[SplitPrecision, Floats]:
        return self.precision, self.precision @ self.centre

    def predict(self, dynamics: Dynamics) -> "Determined":
        run, projection = self.run, self.run.projection
        noise = run.memo.get(
            "noise", noise_key(dynamics), lambda: noise_covariance(dynamics, projection)
        )
        root = nearest_root(projection, projection.products(dynamics.A @ self._root, noise))
        centre = dynamics.A @ self.centre + dynamics.offset
        predicted = Determined(
            run, SplitPrecision(root, sparse.csr_array(root.shape)), centre, self.drop
        )
        predicted.arrival = dynamics
        return predicted

    def update(self, observation: Observation | None, coherence: Terms | None) -> "Determined":
        added = added_terms(self.centre.size, observation, coherence)
        precision = SplitPrecision(
            self.precision.root, as_sparse(self.precision.rest + added.precision)
        )
        updated = Determined(self.run, precision, self.centre, self.drop)
        updated.arrival = self.arrival
        if precision.rest.nnz:
            factor = updated.factor
            gradient = added.information - added.precision @ self.centre
            updated.centre, updated.drop = self.centre + factor.solve(gradient), factor.next_drop
            updated.diagnostics = {
                "drop_tolerance": factor.drop,
                "factor_residue": factor.residue,
                "factor_entries": factor.rows.values.size / factor.rows.size,
            }
        if observation is not None:
            updated._cause = self.record(), observation, coherence
        return updated

    @property
    def likelihood_is_cheap(self) -> bool:
        cause = self._cause
        return cause is None or (cause[2] is None and isinstance(cause[0], Determined))

    def log_likelihood(self) -> float:
        if self._cause is None:
            return 0.0
        predicted, observation, coherence = self._cause
        if isinstance(predicted, Diffuse):
            return predicted.density(observation, coherence)
        before = predicted.update(None, coherence)
        gain = np.log(self.triangle.leading()).sum() - np.log(before.triangle.leading()).sum()
        return log_density(observation, before.centre, self.centre, 2 * float(gain))

    def record(self) -> "Determined":
        kept = copy.copy(self)
        for name in ("factor", "triangle", "_root"):
            vars(kept).pop(name, None)
        kept._cause = None
        return kept


class Diffuse(SparseBelief):
    """The exact energy of all frames so far, kept until it determines the last one."""

    def __init__(self, run: Run, joint: Terms, arrival: Dynamics | None = None) -> None:
        self.run, self.joint, self.arrival = run, joint, arrival
        self._last = slice(-run.states.size, None)
        self._cause: _Cause | None = None

    def _on_last(self, rows: Sparse) -> Sparse:
        older = sparse.csr_array((rows.shape[0], self.joint.information.size - rows.shape[1]))
        return sparse.hstack([older, rows], format="csr")

    @cached_property
    def _exact(self) -> Cholesky:
        return Cholesky(self.joint.precision, semidefinite=True)

    def _known(self, values: Any) -> Floats:
        return np.where(self._exact.undetermined(), np.nan, values)[self._last]

    @cached_property
    def mean(self) -> Floats:
        return self._known(self._exact.solve(self.joint.information))

    @cached_property
    def variance(self) -> Floats:
        return self._known(self._exact.variances())

    def covariance(self) -> Floats:
        require_dense(self.joint.information.size)
        free, reader = np.isnan(self.mean), self._on_last(identity(self.run.states.size))
        return np.where(
            free | free[:, None], np.nan, reader @ self._exact.solve(reader.T.toarray())
        )

    def terms(self) -> Terms:
        if self.joint.information.size > self.run.states.size:
            raise UndeterminedError(
                "the data so far do not determine this frame, so it has no sparse precision yet"
            )
        return self.joint

    def energy(self) -> tuple[SplitPrecision, Floats]:
        return SplitPrecision.of(self.joint.precision), self.joint.information

    def predict(self, dynamics: Dynamics) -> Belief:
        size, noise = dynamics.size, noise_precision(dynamics)
        rows = sparse.hstack([-self._on_last(dynamics.A), identity(size)], format="csr")
        precision = sparse.block_diag([self.joint.precision, sparse.csr_array((size, size))])
        information = np.pad(self.joint.information, (0, size)) + rows.T @ (noise @ dynamics.offset)
        return Diffuse(
            self.run, Terms(as_sparse(precision + rows.T @ noise @ rows), information), dynamics
        )

    def _plus(self, observation: Observation | None, coherence: Terms | None) -> Terms:
        size = self.run.states.size
        added, reader = added_terms(size, observation, coherence), self._on_last(identity(size))
        precision = as_sparse(self.joint.precision + reader.T @ added.precision @ reader)
        return Terms(precision, self.joint.information + reader.T @ added.information)

    def density(self, observation: Observation, coherence: Terms | None) -> float:
        """The log density of an observation of the last frame."""
        before, after = self._plus(None, coherence), self._plus(observation, coherence)
        return contrast_density(observation, before, after)

    @property
    def likelihood_is_cheap(self) -> bool:
        return self._cause is None

    def log_likelihood(self) -> float:
        if self._cause is None:
            return 0.0
        predicted, observation, coherence = self._cause
        assert isinstance(predicted, Diffuse)
        return predicted.density(observation, coherence)

    def update(self, observation: Observation | None, coherence: Terms | None) -> Belief:
        updated = self._settled(self._plus(observation, coherence))
        if observation is not None:
            updated._cause = self.record(), observation, coherence
        return updated

    def _settled(self, joint: Terms) -> "Determined | Diffuse":
        size, components = self.run.states.size, self.run.states.components
        updated, precision = Diffuse(self.run, joint, self.arrival), joint.precision
        is_single = joint.information.size == size
        if not is_single and np.isnan(updated.mean).any():
            return updated
        factor, free = definite_factor(SplitPrecision.of(precision), components)
        if free[self._last].any():
            return updated
        centre = factor.solve(joint.information)[self._last]
        if is_single:
            known = Determined(self.run, factor.precision, centre, factor.drop)
            known.factor = factor
        else:  # the older frames were eliminated first, which leaves the last one's factor
            root = as_sparse(factor.rows.matrix()[self._last, self._last])
            known = Determined(
                self.run, SplitPrecision(root, sparse.csr_array(root.shape)), centre, LOOSEST_DROP
            )
        known.arrival = self.arrival
        return known

    def record(self) -> "Diffuse":
        return Diffuse(self.run, self.joint, self.arrival)
