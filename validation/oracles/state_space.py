"""Filtering, smoothing and the likelihood of a state-space model by batch least squares."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from mrf.errors import InputError
from mrf.typing import Bools, Floats, Shape
from validation.oracles.gaussian import ExactGaussian, require_dense_room, rows_of_field, scatter
from validation.oracles.least_squares import Equations, Solution, Spectrum, dense, solve

if TYPE_CHECKING:
    from filters import Dynamics, Model, Observation

_FLAT_TOLERANCE = 1e-8  # set by trial


@dataclass(frozen=True, repr=False)
class ExactFrames:
    """Each frame's law, NaN outside the mask and where undetermined.

    Attributes
    ----------
    mean, std, undetermined : (frames, *shape) arrays
    covariance : (frames, n, n) array
    """

    mean: Floats
    std: Floats
    covariance: Floats
    undetermined: Bools

    def __repr__(self) -> str:
        return f"ExactFrames({len(self.mean)} frames of shape {self.mean.shape[1:]})"


def _frames_of(laws: Sequence[ExactGaussian], shape: Shape) -> ExactFrames:
    return ExactFrames(
        np.array([law.mean for law in laws]).reshape(-1, *shape),
        np.array([law.std for law in laws]).reshape(-1, *shape),
        np.array([law.covariance for law in laws]),
        np.array([law.undetermined for law in laws]).reshape(-1, *shape),
    )


def _contrasts(directions: Floats, magnitude: Floats) -> Floats:
    """Orthonormal rows that are blind to the columns of `directions`."""
    scale = np.where(magnitude > 0, magnitude, 1.0)[:, None]
    left, values, _ = np.linalg.svd(directions / scale)
    return np.linalg.qr(left[:, (values > _FLAT_TOLERANCE).sum() :] / scale)[0].T


def _noisy_rows(
    noise: "Dynamics | Observation", kept: Bools, matrix: Floats, target: Floats, start: int
) -> list[Equations]:
    """The `kept` rows of matrix @ x = target + noise; the other entries are marginalised."""
    matrix, target = matrix[kept], target[kept]
    if noise.covariance is not None:
        spectrum = Spectrum.of(dense(noise.covariance)[np.ix_(kept, kept)], "a covariance")
        return [
            Equations.weighted(spectrum.whitener(), matrix, target, False, start),
            Equations.weighted(spectrum.annihilator(), matrix, target, True, start),
        ]
    root = Spectrum.of(dense(noise.precision), "a precision").root()
    lost = np.linalg.norm(root[:, ~kept], axis=0)
    blind = _contrasts(root[:, ~kept] / np.where(lost > 0, lost, 1), np.ones(len(root)))
    weight = blind @ root[:, kept]
    magnitude = abs(blind) @ abs(root[:, kept]) @ abs(matrix)
    used = (abs(weight) > 1e-13 * np.linalg.norm(root[:, kept], axis=0)).any(axis=1)
    return [
        Equations((weight @ matrix)[used], (weight @ target)[used], magnitude[used], start=start)
    ]


class ExactTrack:
    """The exact answers for a `filters.Model`, each computed when first read.

    All frames are stacked into one least-squares problem; nothing is recursive.

    Attributes
    ----------
    filtered, smoothed : ExactFrames
    joint : ExactGaussian
        The law of the whole path, of shape (frames, *shape).
    log_likelihood : float
        The sum of log p(y[t] | y[<t], coherence[<=t]). Where that law is flat in some
        directions, the term is the density of the orthonormal contrasts free of them.
    """

    def __init__(self, model: "Model") -> None:
        if not getattr(model, "is_linear", True):
            raise InputError("an exact answer needs a linear model, such as model.linearised(path)")
        require_dense_room(model.frames * model.size, "check fewer frames or a smaller grid")
        self._model = model
        self._inside = np.ones(model.size, bool) if model.mask is None else np.ravel(model.mask)
        self._size = int(self._inside.sum())
        self._priors = [self._prior_rows(t) for t in range(model.frames)]
        self._data = [self._data_rows(t) for t in range(model.frames)]

    def _prior_rows(self, t: int) -> list[Equations]:
        model, inside = self._model, self._inside
        if t == 0:
            rows = rows_of_field(model.initial, inside)
        else:
            step = model.dynamics[t - 1]
            B = (np.eye(model.size) if step.B is None else dense(step.B))[:, inside]
            moves = np.hstack([-dense(step.A)[np.ix_(inside, inside)], np.eye(self._size)])
            kept = np.asarray(B.any(axis=1) | inside.all())
            rows = _noisy_rows(step, kept, B @ moves, B @ step.offset[inside], (t - 1) * self._size)
        coherence = model.coherence[t]
        return rows + (
            [] if coherence is None else rows_of_field(coherence, inside, t * self._size)
        )

    def _measured(self, observation: "Observation") -> tuple[Floats, Bools]:
        C = dense(observation.C)
        outside = C[:, ~self._inside].any(axis=1) & ~C[:, self._inside].any(axis=1)
        return C[:, self._inside], ~np.isnan(observation.y) & ~outside

    def _data_rows(self, t: int) -> list[Equations]:
        observation = self._model.observations[t]
        if observation is None:
            return []
        C, seen = self._measured(observation)
        return _noisy_rows(observation, seen, C, observation.y, t * self._size)

    def _solve(self, last: int, with_last_data: bool = True) -> Solution:
        groups = self._priors[: last + 1] + self._data[: last + with_last_data]
        return solve([rows for group in groups for rows in group], (last + 1) * self._size)

    def _frame(self, solution: Solution, t: int) -> ExactGaussian:
        part = slice(t * self._size, (t + 1) * self._size)
        mean, root, free = solution.mean[part], solution.root[part], solution.undetermined[part]
        return scatter(mean, root, free, self._inside, self._model.shape)

    @cached_property
    def _whole(self) -> Solution:
        return self._solve(self._model.frames - 1)

    @cached_property
    def filtered(self) -> ExactFrames:
        last = self._model.frames - 1
        laws = [self._frame(self._solve(t), t) for t in range(last)]
        return _frames_of([*laws, self._frame(self._whole, last)], self._model.shape)

    @cached_property
    def smoothed(self) -> ExactFrames:
        laws = [self._frame(self._whole, t) for t in range(self._model.frames)]
        return _frames_of(laws, self._model.shape)

    @cached_property
    def joint(self) -> ExactGaussian:
        whole, frames = self._whole, self._model.frames
        inside, shape = np.tile(self._inside, frames), (frames, *self._model.shape)
        return scatter(whole.mean, whole.root, whole.undetermined, inside, shape)

    def _log_density(self, t: int, observation: "Observation") -> float:
        C, seen = self._measured(observation)
        if not seen.any():
            return 0.0
        C, before, part = C[seen], self._solve(t, with_last_data=False), slice(-self._size, None)
        free = before.free[part] * before.undetermined[part, None]
        flat, magnitude = C @ free, abs(C) @ np.linalg.norm(free, axis=1)
        contrasts = _contrasts(flat, magnitude)
        if observation.covariance is not None:
            noise = Spectrum.of(dense(observation.covariance), "a covariance").root().T[seen]
        else:
            spectrum = Spectrum.of(dense(observation.precision), "a precision")
            noise, unweighted = spectrum.whitener().T[seen], spectrum.annihilator().T[seen]
            reach = abs(contrasts) @ (1 / spectrum.scale[seen])
            contrasts = _contrasts(contrasts @ unweighted, reach) @ contrasts
        if not len(contrasts):
            return 0.0
        triangle = np.linalg.qr((contrasts @ np.hstack([C @ before.root[part], noise])).T, "r")
        innovation = contrasts @ (observation.y[seen] - C @ before.mean[part])
        white = linalg.solve_triangular(triangle, innovation, trans="T")
        log_volume = np.log(abs(np.diag(triangle))).sum() + len(white) * np.log(2 * np.pi) / 2
        return float(-log_volume - white @ white / 2)

    @cached_property
    def log_likelihood(self) -> float:
        frames = enumerate(self._model.observations)
        return sum((self._log_density(t, data) for t, data in frames if data is not None), 0.0)

    def __repr__(self) -> str:
        return f"ExactTrack({self._model.frames} frames of shape {self._model.shape})"
