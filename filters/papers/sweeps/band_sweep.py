"""The reduced-order square-root information filter by band sweeps (the paper's Algorithm 2)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from filters.core.method import Belief, Estimate, Memo, Method
from filters.kl.self_check import Twins
from filters.models.dynamics import Dynamics, noise_key, noise_of
from filters.models.local_roots import local_root
from filters.models.observation import Observation, sensor_of
from filters.models.space_time import seen_precision
from filters.models.states import States
from filters.papers.information import InformationBelief, smoothed
from filters.papers.information_form import NO_VARIANCE, inexact, noise_precision
from filters.papers.sweeps.banded import BandRows, BandWindow
from filters.papers.sweeps.dense import MAX_SWEEPS
from mrf import checks
from mrf.errors import ConvergenceError, InputError
from mrf.gaussian.terms import Terms
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.entries import as_sparse, diagonal_matrix
from mrf.typing import Floats, Sparse

_Equations = tuple[Sparse, Floats]  # rows @ x = values + white noise


@dataclass(frozen=True)
class BandSweep(Method):
    """The square-root information filter by partial band sweeps (Chin, Karl and Willsky, 1995).

    The belief is a banded root of the information matrix. Prediction and update are each a few
    sweeps of Givens rotations (see `band_sweep`) within `sweep_radius`, after which the root is
    cut back to `radius`. With both radii None and a `tolerance`, it is the exact Algorithm 1. The
    method suits membranes with frequent data, and is far off with sparse data or thin plates.

    Each frame's diagnostics give the shares of the array that were left `unswept` and that were
    `windowed` away, the most `sweeps` taken, the relative `prediction_error` and `update_error`
    of one step, and the estimated errors of `SparseKL`'s self-check. There is no likelihood.

    Parameters
    ----------
    radius, sweep_radius : int or None
        Manhattan radii, the paper's nu and mu. A `sweep_radius` under `radius` is raised to it.
    sweeps : int
    tolerance : float, optional
        Sweep until at most this share is unswept, in place of a fixed number of times.
    form : "innovation" or "printed"
        The innovation form carries the mean and sweeps only residuals, so that windowing does not
        bias it. The printed form carries z = root @ mean, and its error depends on the origin.

    Raises
    ------
    InputError
        If the model ties sites further apart than `sweep_radius`, or has noise without variance.

    Warns
    -----
    ConvergenceWarning
        If either estimated error passes 0.25.
    """

    radius: int | None = 2
    sweep_radius: int | None = 3
    sweeps: int = 3
    tolerance: float | None = None
    form: str = "innovation"

    def __post_init__(self) -> None:
        for name in ("radius", "sweep_radius"):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name), 0)
        checks.count("sweeps", self.sweeps)
        checks.choice("form", self.form, ("innovation", "printed"))
        if self.tolerance is not None:
            checks.positive("tolerance", self.tolerance)

    def __str__(self) -> str:
        stop = (
            f"sweeps={self.sweeps}" if self.tolerance is None else f"tolerance={self.tolerance:g}"
        )
        form = ', form="printed"' if self.form == "printed" else ""
        return f"BandSweep(radius={self.radius}, sweep_radius={self.sweep_radius}, {stop}{form})"

    def start(self, states: States, initial: Terms, smoothing: bool) -> Belief:
        radii = self.radius, self.sweep_radius
        window = BandWindow(states, None if None in radii else max(r or 0 for r in radii))
        nothing = _SweptBelief(self, window, states, Memo(), None, np.zeros(states.size))
        nothing.twins = Twins.at_rest(states.size)
        rows, values = _equations(inexact(initial, "initial"), states, "initial")
        return nothing.joined([(rows, values)]) if values.size else nothing

    def smooth(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        return smoothed(records)

    def smooth_means(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        return smoothed(records, with_stds=False)


def _equations(terms: Terms, states: States, name: str) -> _Equations:
    rows = local_root(as_sparse(terms.precision), states, name)
    if not terms.information.any():
        return rows, np.zeros(rows.shape[0])
    return rows, rows @ Cholesky(terms.precision, semidefinite=True).solve(terms.information)


def _observed(observation: Observation) -> _Equations:
    seen = ~np.isnan(observation.y)
    precision = seen_precision(sensor_of(observation).noise, seen)
    if precision is None:
        raise InputError(f"the observation's noise {NO_VARIANCE}")
    white = local_root(precision, None, "the observation's precision")
    return white @ observation.C, white @ np.where(seen, observation.y, 0)


def _noise_rows(dynamics: Dynamics, states: States) -> Sparse:
    noise, precision = noise_of(dynamics), noise_precision(dynamics)
    if dynamics.B is None or not noise.is_diagonal:
        return local_root(precision, states, "the precision of the dynamics")
    rows = as_sparse(
        diagonal_matrix(noise.values ** (0.5 if noise.is_precision else -0.5)) @ dynamics.B
    )
    return rows[np.flatnonzero(np.diff(rows.indptr))]


def _squares(values: Floats) -> float:
    return float(np.einsum("ij,ij->", values, values))


class _SweptBelief(InformationBelief):
    """`bands` holds the root within the radius, and `right` is z."""

    def __init__(
        self,
        method: BandSweep,
        window: BandWindow,
        states: States,
        memo: Memo,
        arrival: Dynamics | None,
        centre: Floats,
    ) -> None:
        super().__init__(states, memo, arrival)
        self.method, self.window, self.centre = method, window, centre
        reach = window.radius if method.radius is None else method.radius
        kept = np.count_nonzero(abs(window.offsets).sum(axis=1) <= reach) * window.components
        self.bands, self.right = np.zeros((states.size, kept)), np.zeros(states.size)
        self.diagnostics = {"unswept": 0.0, "windowed": 0.0, "sweeps": 0.0}

    @cached_property
    def precision(self) -> Sparse:
        root = self.window.matrix(self.bands)
        return as_sparse(root.T @ root)

    def _following(self, arrival: Dynamics | None, centre: Floats) -> "_SweptBelief":
        return _SweptBelief(self.method, self.window, self.states, self.memo, arrival, centre)

    def _top(self, blocks: int) -> Floats:
        top = np.zeros((self.states.size, blocks * self.window.width + 1))
        top[:, : self.bands.shape[1]], top[:, -1] = self.bands, self.right
        return top

    def _note(self, **found: float) -> None:
        worst = {name: max(value, self.diagnostics.get(name, 0)) for name, value in found.items()}
        self.diagnostics = {**self.diagnostics, **worst}

    def _null(self, top: Floats, bottom: BandRows) -> None:
        tolerance, unswept, sweeps = self.method.tolerance, math.inf, 0
        whole = _squares(top[:, :-1]) + _squares(bottom.values[:, :-1]) or 1.0
        while sweeps < self.method.sweeps if tolerance is None else unswept > tolerance:
            if tolerance is not None and sweeps == MAX_SWEEPS:
                raise ConvergenceError(f"{sweeps} sweeps leave {unswept:.2g}; loosen the tolerance")
            self.window.sweep(top, bottom)
            sweeps += 1
            unswept = math.sqrt(_squares(bottom.values[:, : self.window.width]) / whole)
        lost = 1 - (_squares(top[:, :-1]) + _squares(bottom.values[:, :-1])) / whole
        self._note(unswept=unswept, sweeps=sweeps, windowed=math.sqrt(max(lost, 0) * top.any()))

    def _adopt(self, rows: Floats) -> None:
        """Take rows of one block as the root, cut back to the radius."""
        kept = self.bands.shape[1]
        self.bands, self.right = rows[:, :kept].copy(), rows[:, -1].copy()
        self._note(windowed=math.sqrt(_squares(rows[:, kept:-1]) / (_squares(rows[:, :-1]) or 1)))

    def _solved(self) -> Floats:
        return self.solver.solve(self.window.matrix(self.bands).T @ self.right)

    def predict(self, dynamics: Dynamics) -> "_SweptBelief":
        window, size = self.window, self.states.size
        white = self.memo.get(
            "noise", noise_key(dynamics), lambda: _noise_rows(dynamics, self.states)
        )
        is_printed = self.method.form == "printed"
        right = white @ dynamics.offset * is_printed
        bottom = window.pack([-white @ dynamics.A, white], right, window.anchor_sites(white))
        predicted = self._following(dynamics, dynamics.A @ self.centre + dynamics.offset)
        predicted._null(self._top(2), bottom)
        rows = bottom.values[:, window.width :]
        if white.shape[0] != size or not (white.diagonal() != 0).all() or white.nnz != size:
            rows, stacked = predicted._top(1), BandRows(bottom.starts, rows.copy())
            predicted._null(rows, stacked)  # to one row a state
        predicted._adopt(rows)
        predicted.check_prediction(self, dynamics)
        return predicted

    def joined(self, equations: list[_Equations]) -> "_SweptBelief":
        empty = sparse.csr_array((0, self.states.size))
        rows = as_sparse(sparse.vstack([empty, *(part[0] for part in equations)], format="csr"))
        values = np.concatenate([np.empty(0), *(part[1] for part in equations)])
        filled = np.flatnonzero(np.diff(rows.indptr))
        rows, values, is_printed = rows[filled], values[filled], self.method.form == "printed"
        updated, top = self._following(self.arrival, self.centre), self._top(1)
        updated.diagnostics = self.diagnostics
        if filled.size:
            right = values if is_printed else values - rows @ self.centre
            updated._null(top, self.window.pack([rows], right, self.window.anchor_sites(rows)))
        updated._adopt(top)
        updated.centre = updated._solved() + (0 if is_printed else self.centre)
        updated.right *= is_printed
        forces = rows.T @ self.twins.noise()(rows.shape[0])
        slope = rows.T @ (values - rows @ updated.centre)
        mismatch = updated.check_update(self, as_sparse(rows.T @ rows), forces, slope)
        updated._note(update_error=mismatch)
        return updated

    def update(self, observation: Observation | None, coherence: Terms | None) -> "_SweptBelief":
        equations = [] if observation is None else [_observed(observation)]
        if coherence is not None:
            terms, name = inexact(coherence, "the coherence"), "the coherence"
            equations.append(
                self.memo.get(name, terms, lambda: _equations(terms, self.states, name))
            )
        return self.joined(equations)
