"""An ensemble's belief about one frame."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from filters.core.method import Belief, Estimate, Marginals, Memo, Method
from filters.core.promise import COLLAPSE, SURPRISE, Surprise
from filters.ensemble.localisation import Localisation
from filters.ensemble.transform import analysed
from filters.exact.belief import process_noise
from filters.models.draws import process_draws
from filters.models.dynamics import Dynamics, noise_key, transition_of
from filters.models.local_roots import local_root
from filters.models.observation import Observation, seen_entries, sensor_of
from filters.models.semidefinite import noise_root
from filters.models.states import States
from filters.models.tangents import Measurement, Transition
from mrf.errors import ConvergenceError, InputError
from mrf.gaussian.terms import Terms
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.entries import as_sparse, diagonal_matrix
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, Sparse

_LEARNING = 0.05  # the usual inflation follows the last twenty analyses
TWINS = 5  # their median is steady enough, and survives two that lose the track
_WIDEST = 30  # times the spread: a twin is held within it, so that it cannot overflow
_EXACT = 1e-7  # an exact datum's std, as a share of its prediction's
_MOST_TURNED = 256  # members; a rotation of more would cost more than the analysis


@dataclass(frozen=True, eq=False)
class Run:
    """What all frames share."""

    method: Method
    states: States
    members: int
    localisation: Localisation | None
    log_inflation: float | None
    key: int
    memo: Memo = field(default_factory=Memo)

    @cached_property
    def basis(self) -> Floats:
        """Orthonormal rows over the members, each with a sum of zero."""
        return np.asarray(linalg.helmert(self.members))

    @property
    def spans(self) -> bool:
        """Whether the members are enough to hold any covariance exactly."""
        return self.members > self.states.size

    def anomalies_of(self, rows: Floats) -> Floats:
        return np.asarray(self.basis @ (rows - rows[0]) / np.sqrt(self.members - 1))

    def with_covariance(self, root: Floats, rng: np.random.Generator) -> Floats:
        """Random anomalies whose covariance is exactly root' root."""
        upper: Any = np.linalg.qr(root, mode="r")
        return np.asarray(_orthonormal(self.members - 1, len(upper), rng) @ upper)


def _orthonormal(rows: int, columns: int, rng: np.random.Generator) -> Floats:
    turn, upper = np.linalg.qr(rng.standard_normal((rows, columns)))
    return np.asarray(turn * np.sign(upper.diagonal()))


def _seen(given: Observation | Measurement) -> Any:
    noise = given.noise if isinstance(given, Measurement) else sensor_of(given).noise
    return np.flatnonzero(seen_entries(given.y, noise))


def _whitener(observation: Observation, seen: Any, spread: Floats) -> Any:
    """The symmetric inverse root of the seen entries' noise, which keeps a datum near its place."""
    noise, floor = sensor_of(observation).noise, _EXACT**2 * spread + np.finfo(float).tiny ** 0.5
    if noise.is_diagonal:
        values = noise.values[seen]
        return diagonal_matrix(
            (values if noise.is_precision else 1 / np.maximum(values, floor)) ** 0.5
        )
    root = noise_root(noise, "the observation")
    covariance = root.inverse @ root.inverse.T if noise.is_precision else noise.dense()
    if noise.is_precision and root.null.size:
        raise InputError("Ensemble takes no singular precision of an observation")
    covariance = covariance[np.ix_(seen, seen)] + np.diag(floor)
    scale = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return (vectors / np.sqrt(np.maximum(values, _EXACT**2))) @ vectors.T / scale


def _pseudo_data(coherence: Terms, states: States) -> Observation:
    """Rows and values with unit noise whose energy is the coherence."""
    if coherence.constraints is not None:
        raise InputError("Ensemble takes no constraints in a coherence; give them as exact data")
    rows = local_root(coherence.precision, states, "the coherence")
    centre = np.zeros(states.size)
    if coherence.information.any():
        centre = Cholesky(coherence.precision, semidefinite=True).solve(coherence.information)
    return Observation(rows, rows @ centre, covariance=1.0)


@dataclass(frozen=True, eq=False)
class EnsembleBelief(Belief):
    """A mean, and N - 1 anomalies whose Gram matrix is the covariance.

    While `is_exact`, sampling has lost nothing, and so nothing is inflated. `twins` are
    simulated errors of the mean. They go through the gains without shaping them, as the true error
    does, and so show by how much the members flatter themselves.
    """

    run: Run
    centre: Floats
    anomalies: Floats
    twins: Floats
    is_exact: bool
    step: int = 0
    usual_inflation: float = 0.0
    surprise: Surprise = field(default_factory=Surprise)
    log_density: Callable[[], float] = float
    diagnostics: Mapping[str, float] = field(default_factory=dict)

    @property
    def mean(self) -> Floats:
        return self.centre

    @property
    def variance(self) -> Floats:
        return np.asarray(np.einsum("kn,kn->n", self.anomalies, self.anomalies))

    @property
    def members(self) -> Floats:
        """The ensemble, a row for each member."""
        return self.centre + math.sqrt(self.run.members - 1) * self.run.basis.T @ self.anomalies

    def covariance(self) -> Floats:
        require_memory(8.0 * self.centre.size**2, "an ensemble's covariance", "read its std")
        return self.anomalies.T @ self.anomalies

    def combined(self, rows: Sparse) -> Estimate:
        return Marginals(rows @ self.centre, np.square(rows @ self.anomalies.T).sum(axis=1))

    def _then(self, centre: Floats, anomalies: Floats, **changes: Any) -> "EnsembleBelief":
        if not (np.isfinite(centre).all() and np.isfinite(anomalies).all()):
            raise ConvergenceError("the ensemble has run away to infinity")
        usual: dict[str, Any] = {"log_density": float, "diagnostics": {}, "step": self.step + 1}
        return replace(self, centre=centre, anomalies=anomalies, **usual | changes)

    def _with_twins(self) -> Floats:
        return np.vstack([self.members, self.centre + self.twins])

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.run.key, self.step + 1])

    def predict(self, dynamics: Dynamics | Transition) -> "EnsembleBelief":
        run, rng, is_exact = self.run, self._rng(), self.is_exact
        if isinstance(dynamics, Transition):
            moved, twins = np.split(dynamics(self._with_twins()), [run.members])
            centre, anomalies, is_exact = moved.mean(axis=0), run.anomalies_of(moved), False
            twins = twins - centre
            step = dynamics.noise
        else:
            step, motion = dynamics, transition_of(dynamics)
            centre, anomalies = motion @ self.centre + step.offset, (motion @ self.anomalies.T).T
            twins = (motion @ self.twins.T).T
        if run.spans:
            law = run.memo.get("noise", noise_key(step), partial(process_noise, step))
            if law.flat.size:
                raise InputError("Ensemble takes no process noise with a singular precision")
            if law.root.size:
                twins = twins + rng.standard_normal((TWINS, law.root.shape[1])) @ law.root.T
                # The nearest anomalies with the right covariance, so that members keep their shape.
                upper: Any = np.linalg.qr(np.vstack([anomalies, law.root.T]), mode="r")
                left, _, right = np.linalg.svd(
                    _unit(anomalies, upper) @ _unit(upper, upper).T, full_matrices=False
                )
                anomalies = left @ right @ upper
        else:
            draw = run.memo.get("noise", noise_key(step), partial(process_draws, step, True))
            noises = np.array([draw(rng) for _ in anomalies])
            anomalies = anomalies + noises / np.sqrt(len(noises))
            twins = twins + [draw(rng) for _ in twins]
        return self._then(centre, anomalies, twins=twins, is_exact=is_exact)

    def update(
        self, observation: Observation | Measurement | None, coherence: Terms | None
    ) -> "EnsembleBelief":
        belief = self._then(self.centre, self.anomalies, step=self.step)
        if coherence is not None:
            make = partial(_pseudo_data, coherence, self.run.states)
            belief = belief._analysed(self.run.memo.get("coherence", coherence, make), False)
        if observation is None or not _seen(observation).size:
            return belief
        return belief._analysed(observation, True)

    def _analysed(self, given: Observation | Measurement, is_data: bool) -> "EnsembleBelief":
        run, seen, is_exact = self.run, _seen(given), self.is_exact
        if isinstance(given, Measurement):
            members, is_exact = self._with_twins(), False
            misses, twins = np.split(given.residuals(members)[:, seen], [run.members])
            residuals, images = misses.mean(axis=0), -run.anomalies_of(misses)
            twins = residuals - twins
            linear = Observation(None, given.y, **{given.noise.kind: given.noise.values})
            rows = run.localisation and (given.tangent(members[0]).C @ run.states.embedding.T)[seen]
        else:
            linear, rows = given, given.C[seen] if seen.size < given.y.size else given.C
            residuals, images = given.y[seen] - rows @ self.centre, (rows @ self.anomalies.T).T
            twins = (rows @ self.twins.T).T
        white, rng = _whitener(linear, seen, np.square(images).sum(axis=0)), self._rng()
        twins = (white @ twins.T).T + rng.standard_normal(twins.shape)
        residuals, images, local = white @ residuals, (white @ images.T).T, None
        if run.localisation is not None:
            weights = partial(run.localisation.weights, as_sparse(white @ rows))
            # Under a coupled precision, frames with different gaps share one sensor.
            key = sensor_of(linear) if linear is given and seen.size == given.y.size else object()
            local = run.memo.get(f"weights {is_data}", key, weights), run.localisation.site_of
        adapts = is_data and run.log_inflation is None and not is_exact
        log_inflation = self.usual_inflation if adapts else is_data * (run.log_inflation or 0.0)
        found = analysed(
            self.anomalies, images, np.vstack([residuals, twins]), log_inflation, adapts, local
        )
        anomalies, twins, notes = found.anomalies, self.twins - found.shifts[1:], {}
        if not is_exact:
            if run.members <= _MOST_TURNED:  # or all but one member tend to huddle together
                anomalies = _orthonormal(len(anomalies), len(anomalies), rng) @ anomalies
            sizes = _sizes(twins, anomalies)
            twins /= np.maximum(sizes / _WIDEST, 1)[:, None]
            notes[COLLAPSE] = float(np.median(sizes))
        changes: dict[str, Any] = {"is_exact": is_exact, "diagnostics": notes, "twins": twins}
        if is_data:
            surprise = self.surprise.after(residuals, 1 + np.square(images).sum(axis=0))
            notes["inflation"] = float(np.exp(found.log_inflation / 2).clip(min=adapts))
            if not is_exact:
                notes[SURPRISE] = surprise.ratio
            usual = self.usual_inflation + _LEARNING * (found.log_inflation - self.usual_inflation)
            changes |= {"surprise": surprise, "usual_inflation": max(usual, 0) * adapts}
            changes["log_density"] = partial(_log_density, images, residuals, white)
        return self._then(self.centre + found.shifts[0], anomalies, **changes)

    def log_likelihood(self) -> float:
        return self.log_density()

    @property
    def likelihood_is_cheap(self) -> bool:
        return False


def _unit(rows: Floats, like: Floats) -> Floats:
    """Columns in the units of another array's lengths."""
    lengths = np.linalg.norm(like, axis=0)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1))


def _sizes(twins: Floats, anomalies: Floats) -> Floats:
    """Each twin's rms, in the members' standard deviations."""
    varies = anomalies.any(axis=0)
    squares = np.square(_unit(twins, anomalies)[:, varies])
    return np.asarray(np.sqrt(squares.sum(axis=1) / max(varies.sum(), 1)))


def _log_density(images: Floats, residuals: Floats, white: Any) -> float:
    """Under the ensemble's own covariance, neither inflated nor localised."""
    _, sizes, right = np.linalg.svd(images, full_matrices=False)
    along = right @ residuals
    misfit = np.square(residuals - along @ right).sum() + (along**2 / (1 + sizes**2)).sum()
    is_dense = isinstance(white, np.ndarray)
    volume = np.linalg.slogdet(white)[1] if is_dense else np.log(white.diagonal()).sum()
    return float(
        volume - (misfit + np.log1p(sizes**2).sum() + residuals.size * np.log(2 * np.pi)) / 2
    )
