"""The sub-optimal information filter of Chin, Karl and Willsky (section 4.4)."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from filters.core.method import Belief, Estimate, Memo, Method
from filters.kl.additions import Addition
from filters.kl.self_check import Twins
from filters.models.dynamics import Dynamics
from filters.models.observation import Observation
from filters.models.states import States
from filters.papers.information import InformationBelief, smoothed
from filters.papers.information_form import inexact, noise_precision
from mrf import checks
from mrf.errors import ConvergenceError, ConvergenceWarning, NotPositiveDefiniteError
from mrf.gaussian.terms import Terms
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.entries import as_sparse, diagonal_matrix
from mrf.runtime.threads import thread_map
from mrf.typing import Floats, Sparse

_LANCZOS_STEPS = 40  # set by trial
_SERIES_ROWS = 8192  # this and the next bound the memory of a block
_EXACT_VALUES = 2**22


@dataclass(frozen=True)
class MaskedSeries(Method):
    """The information filter with a masked prediction (Chin, Karl and Willsky, section 4.4).

    With K = A'UA + L = D + Omega, the prediction is W o (U - U A K^-1 A'U), where the mask W keeps
    near pairs of sites, and K^-1 is the start of the series D^-1 - D^-1 Omega D^-1 + ... (eq. 28).
    The paper's step 4 has the transposes swapped. The method suits membranes with frequent data;
    on thin plates the series often diverges, and the mask alone can destroy definiteness.

    Each frame's diagnostics give the series' `spectral_radius`, the relative `prediction_error` of
    one step, and the estimated errors of `SparseKL`'s self-check. There is no likelihood.

    Parameters
    ----------
    radius : int or None
        The Manhattan radius of the mask; None keeps everything.
    terms : int or None
        Of the series. None takes the exact inverse (eq. 26), at a cost quadratic in the size.
    strict : bool
        If False, a diverging series is only warned of, so that its effects can be studied.

    Raises
    ------
    ConvergenceError, NotPositiveDefiniteError
        Naming the frame at which the series diverges, or the information goes indefinite.

    Warns
    -----
    ConvergenceWarning
        If either estimated error passes 0.25.
    """

    radius: int | None = 2
    terms: int | None = 4
    strict: bool = True

    def __post_init__(self) -> None:
        for name, value, least in (("radius", self.radius, 0), ("terms", self.terms, 1)):
            if value is not None:
                checks.count(name, value, least)

    def __str__(self) -> str:
        return f"MaskedSeries(radius={self.radius}, terms={self.terms})"

    def start(self, states: States, initial: Terms, smoothing: bool) -> Belief:
        empty = sparse.csr_array((states.size, states.size))
        nothing = _MaskedBelief(self, states, Memo(), None, empty, np.zeros(states.size))
        nothing.twins = Twins.at_rest(states.size)
        return nothing.update(None, inexact(initial, "initial"))

    def smooth(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        return smoothed(records)

    def smooth_means(self, records: Sequence[Belief]) -> Iterator[Estimate]:
        return smoothed(records, with_stds=False)


def _spectral_radius(matrix: Sparse) -> float:
    """Of a symmetric matrix, by Lanczos steps."""
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    vector, earlier = vector / np.linalg.norm(vector), np.zeros_like(vector)
    diagonal, beside = [], [0.0]
    for _ in range(min(_LANCZOS_STEPS, vector.size)):
        product = matrix @ vector - beside[-1] * earlier
        diagonal.append(np.sum(product * vector))
        product -= diagonal[-1] * vector
        beside.append(float(np.sqrt(np.sum(product**2))))
        if beside[-1] < 1e-12:
            break
        vector, earlier = product / beside[-1], vector
    return float(abs(linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])).max())


def _series(inverse_diagonal: Sparse, rest: Sparse, terms: int) -> Callable[[Sparse], Sparse]:
    """The function that multiplies rows by the truncated series."""
    ratio = -rest @ inverse_diagonal

    def times_series(rows: Sparse) -> Sparse:
        total = first = rows @ inverse_diagonal
        for _ in range(terms - 1):
            total = first + total @ ratio
        return total

    return times_series


class _MaskedBelief(InformationBelief):
    def __init__(
        self,
        method: MaskedSeries,
        states: States,
        memo: Memo,
        arrival: Dynamics | None,
        precision: Sparse,
        centre: Floats,
    ) -> None:
        super().__init__(states, memo, arrival)
        self.method, self.precision, self.centre = method, precision, centre

    def _masked(self, block: Sparse, first_row: int) -> Sparse:
        if self.method.radius is not None:
            places, rows = self.states.coordinates, first_row + np.arange(block.shape[0])
            own = np.repeat(places[rows], np.diff(block.indptr), axis=0)
            block.data[abs(own - places[block.indices]).sum(axis=1) > self.method.radius] = 0
            block.eliminate_zeros()
        return block.copy()  # to let go of the unmasked entries' memory

    def _watch(self, radius: float) -> None:
        if radius > 1 + 1e-9:
            message = (
                f"the series of {self.method} diverges, as D^-1 Omega has spectral radius "
                f"{radius:.3f}; use filters.SparseKL(), or terms=None for the exact inverse"
            )
            if self.method.strict:
                raise ConvergenceError(message)
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

    def predict(self, dynamics: Dynamics) -> "_MaskedBelief":
        noise, size = noise_precision(dynamics), dynamics.size
        coupling = as_sparse(noise @ dynamics.A)
        back = as_sparse(coupling.T)
        joined = as_sparse(back @ dynamics.A + self.precision)
        diagonal = joined.diagonal()
        rest = as_sparse(joined - diagonal_matrix(diagonal))
        inverse = diagonal_matrix((diagonal > 0) / np.where(diagonal > 0, diagonal, 1))
        radius = _spectral_radius(inverse.sqrt() @ rest @ inverse.sqrt())
        if self.method.terms is None:
            factor, step = Cholesky(joined, semidefinite=True), max(1, _EXACT_VALUES // size)

            def divided(rows: Sparse) -> Sparse:
                return sparse.csr_array(factor.solve(rows.T.toarray()).T)
        else:
            self._watch(radius)
            divided, step = _series(inverse, rest, self.method.terms), _SERIES_ROWS  # type: ignore[assignment]

        def block(first: int) -> Sparse:
            rows = slice(first, first + step)
            return self._masked(noise[rows] - divided(coupling[rows]) @ back, first)

        precision = sparse.vstack(thread_map(block, range(0, size, step)), format="csr")
        precision = as_sparse((precision + precision.T) / 2)
        centre = dynamics.A @ self.centre + dynamics.offset
        predicted = _MaskedBelief(self.method, self.states, self.memo, dynamics, precision, centre)
        predicted.diagnostics = {"spectral_radius": radius}
        predicted.check_prediction(self, dynamics)
        return predicted

    def _plus(self, addition: Addition) -> "_MaskedBelief":
        added = addition.terms
        precision = as_sparse(self.precision + added.precision)
        total = _MaskedBelief(
            self.method, self.states, self.memo, self.arrival, precision, self.centre
        )
        gradient, total.diagnostics = (
            added.information - added.precision @ self.centre,
            self.diagnostics,
        )
        if gradient.any():
            total.centre = self.centre + total.solver.solve(gradient)
        slope = added.information - added.precision @ total.centre
        total.check_update(self, added.precision, addition.forces(self.twins.noise()), slope)
        return total

    def update(self, observation: Observation | None, coherence: Terms | None) -> "_MaskedBelief":
        addition = Addition.of(self.states, self.memo, observation, coherence, dense_rows=False)
        inexact(addition.terms, "the observation's noise, or the coherence,")
        try:
            return self._plus(addition)
        except NotPositiveDefiniteError:
            raise NotPositiveDefiniteError(
                f"{self.method} has made the information matrix indefinite; use "
                "filters.SparseKL(), or try a larger radius and an odd number of terms"
            ) from None
