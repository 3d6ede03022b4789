"""What `SparseKL` knows about a frame once the data determine it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from filters.core.method import Belief, Estimate, Marginals, Memo
from filters.kl import flat_directions
from filters.kl.additions import KNOWN
from filters.kl.arrangement import projection_on
from filters.kl.backward import Filtered, SparseBelief
from filters.kl.covariances import Covariance, Root, hidden
from filters.kl.prediction import predicted
from filters.kl.process_noise import ProcessNoise
from filters.kl.self_check import Twins, estimated_errors
from filters.kl.update import Conditioning, Density
from filters.models.dynamics import Dynamics, noise_key
from filters.models.observation import Observation
from filters.models.states import States
from mrf.gaussian.terms import Terms
from mrf.linalg.entries import as_sparse, identity, on_last
from mrf.linalg.incomplete import ROOT_DROP, USUAL_DROP
from mrf.linalg.vecchia import Vecchia
from mrf.typing import Bools, Floats, Sparse

USUAL_NEIGHBOURS = 20  # at which the drop tolerances were set
_MOST_REMEMBERED = 32  # dense rows; each costs some solves in every later frame


@dataclass(frozen=True, eq=False)
class Run:
    """What all the frames of one run share. `looseness` scales the root's drop tolerance."""

    states: States
    neighbours: int
    looseness: float = 1.0
    memo: Memo = field(default_factory=Memo)

    @property
    def projection(self) -> Vecchia:
        make = partial(projection_on, self.states, self.neighbours)
        return self.memo.get("projection", self.states, make)

    @property
    def root_drop(self) -> float:
        """It follows the error of the projection, so that one setting decides both."""
        return self.looseness * ROOT_DROP * min(USUAL_NEIGHBOURS / self.neighbours, 2) ** 2

    def noise(self, dynamics: Dynamics) -> tuple[ProcessNoise, Floats]:
        """The noise of a step, and its covariance on the pairs."""

        def prepared() -> tuple[ProcessNoise, Floats]:
            noise = ProcessNoise(dynamics)
            return noise, noise.on_pairs(self.projection, self.root_drop)

        return self.memo.get("noise", noise_key(dynamics), prepared)


class Determined(SparseBelief):
    """A mean and a covariance, which after a diffuse start cover the frames before this one too.

    Attributes
    ----------
    free, fixed : bool arrays, or None
        The states of which nothing is known, and those that are known exactly.
    vague : (n, k) array
        The root of the variance that stands for no information; see `flat_directions`.
    noise_root : (n, k) array
        The part of that which the last step added.
    remembered : int
        How many of the dense rows are the prediction's, and so lead the others.
    watched : sparse matrix, or None
        The latest dense rows, whose variances each projection is made to keep.
    origin : Belief, or None
        The exact energy that this was made from, if further data must go to that.
    """

    def __init__(self, run: Run, spread: Covariance, centre: Floats) -> None:
        self.run, self.spread, self.centre = run, spread, centre
        self.last = slice(-run.states.size, None)
        self.free: Bools | None = None
        self.fixed: Bools | None = None
        self.vague, self.ridge = np.zeros((centre.size, 0)), 0.0
        self.noise_root, self.remembered = self.vague, 0
        self.watched: Sparse | None = None
        self.origin: Belief | None = None
        self.density: Callable[[], float] | None = None
        self.is_cheap, self.next_drop, self.surprise = True, USUAL_DROP, 1.0

    def following(self, spread: Covariance, centre: Floats) -> "Determined":
        """A belief that keeps what this one has learnt about the run."""
        result = Determined(self.run, spread, centre)
        result.arrival, result.watched, result.next_drop = (
            self.arrival,
            self.watched,
            self.next_drop,
        )
        result.noise_root, result.remembered = self.noise_root, self.remembered
        return result

    def moved_to(self, mean: Floats) -> "Determined":
        """The same, about a better mean where that is known."""
        moved = copy.copy(self)
        moved.centre = self.centre.copy()
        moved.centre[self.last] = np.where(np.isnan(mean), self.centre[self.last], mean)
        return moved

    def under(self, run: Run) -> "Determined":
        """The same, to go on with other settings."""
        moved = copy.copy(self)
        moved.run = run
        return moved

    def watch(self, rows: Sparse) -> None:
        rows = rows[np.flatnonzero(np.diff(rows.indptr))]
        self.watched = rows if 0 < rows.shape[0] <= _MOST_REMEMBERED else None

    @cached_property
    def root(self) -> Root:
        return self.spread.root(self.run.root_drop)

    @cached_property
    def variances(self) -> Floats:
        """Of all that it covers, as the algebra has them: never zero, and never NaN."""
        return self.root.variances()

    @cached_property
    def twins(self) -> Twins:
        return Twins.drawn(self.spread)

    def _reported(self, variances: Floats) -> Floats:
        return hidden(variances if self.fixed is None else variances * ~self.fixed, self.free)

    @property
    def mean(self) -> Floats:
        return hidden(self.centre, self.free)[self.last]

    @property
    def variance(self) -> Floats:
        return self._reported(self.variances)[self.last]

    def covariance(self) -> Floats:
        return hidden(self.spread.matrix(), self.free)[self.last, self.last]

    def combined(self, rows: Sparse) -> Estimate:
        rows = on_last(rows, self.centre.size)
        mean = rows @ self.centre
        rows = rows if self.fixed is None else as_sparse(rows * ~self.fixed)
        variance = self.spread.variances_of(rows, lambda: self.root)
        free = flat_directions.reached(self.vague, rows)
        judged = variance * (variance > KNOWN * (rows.power(2) @ self.variances))
        errors = estimated_errors(rows @ self.twins.gaps, hidden(judged, free))
        return Marginals(hidden(mean, free), hidden(variance, free), errors)

    def terms(self) -> Terms:
        spread, centre = self.spread, self.centre[self.last]
        if self.centre.size > centre.size and spread.dense is not None:
            return self.predict(Dynamics(identity(centre.size), 0.0)).terms()
        precision, exact = spread.precision.matrix(), None
        if self.centre.size > centre.size:  # the older frames were eliminated first
            root = spread.triangle.matrix()[self.last, self.last]
            precision = as_sparse(root.T @ root)
        if self.fixed is not None and (fixed := self.fixed[self.last]).any():
            exact, loose = (
                (identity(fixed.size)[fixed], centre[fixed]),
                identity(fixed.size)[~fixed],
            )
            precision = as_sparse(loose.T @ loose @ precision @ loose.T @ loose)
        dense = spread.dense and spread.dense._replace(values=spread.dense.rows @ centre)
        return Terms(precision, precision @ centre, exact, dense)

    def filtered(self) -> Filtered:
        stds = np.sqrt(self.variances)
        parts = self.centre, stds, self._gaps * stds[:, None], self.free, self.fixed, self.arrival
        return Filtered(self.spread.light(), *parts, self.spread.springs is not None, self.surprise)

    @cached_property
    def _gaps(self) -> Floats:
        """In stds and in single precision, as a smoother keeps them for every frame."""
        stds = np.sqrt(np.where(self.variances > 0, self.variances, np.inf))
        return (self.twins.gaps / stds[:, None]).clip(-1e6, 1e6).astype(np.float32)

    def record(self) -> "Determined":
        self._gaps  # noqa: B018  (it outlives the twins)
        kept = copy.copy(self)
        for name in ("root", "twins"):
            vars(kept).pop(name, None)
        kept.spread, kept.density = self.spread.light(), None
        return kept

    def checked(self, twins: Twins) -> "Determined":
        """Take the twins and note the estimated errors: the last step of making a belief."""
        variances = self._reported(self.variances)
        self.twins = twins.tamed(variances)
        self.diagnostics = estimated_errors(self.twins.gaps, variances, twins.surprise)
        self.surprise = twins.surprise
        if not self.spread.is_factored:
            factor = self.spread.factor
            self.next_drop = USUAL_DROP if factor.stds is None else factor.next_drop
            self.diagnostics |= {
                "drop_tolerance": factor.drop,
                "factor_residue": factor.residue,
                "factor_entries": len(factor.rows.values) / len(factor.rows.spans),
            }
        return self

    def predict(self, dynamics: Dynamics) -> "Determined":
        return predicted(self, dynamics)

    def update(self, observation: Observation | None, coherence: Terms | None) -> Belief:
        if observation is None and coherence is None:
            same = copy.copy(self)
            same.density, same.is_cheap = None, True
            return same
        if self.origin is not None:
            return self.origin.update(observation, coherence)
        done = Conditioning(self, observation, coherence)
        updated = done.belief()
        if observation is not None:
            updated.density = density = Density.of(done, observation, coherence)
            updated.is_cheap = density.prior is None
        return updated

    @property
    def likelihood_is_cheap(self) -> bool:
        return self.is_cheap

    def log_likelihood(self) -> float:
        return 0.0 if self.density is None else self.density()
