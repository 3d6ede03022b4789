"""What an update adds to the energy: sparse terms, exact equations and dense rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from filters.core.method import Memo
from filters.kl.covariances import Covariance
from filters.models.local_roots import sparse_root
from filters.models.observation import Observation
from filters.models.space_time import observed_terms
from filters.models.states import States
from mrf.errors import InputError
from mrf.gaussian.dense_rows import informative
from mrf.gaussian.reduction import reduced
from mrf.gaussian.terms import Measurements, Terms
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.entries import as_sparse, diagonal_matrix
from mrf.linalg.incomplete import SplitPrecision
from mrf.typing import Bools, Floats, Sparse

#: Gives columns of white noise, of the length that is asked for.
White = Callable[[int], Floats]
#: Turns white noise into columns of some covariance.
Colouring = Callable[[White], Floats]

# The variance that stands for none, as a share of that of an equation's states given all others.
# Eliminating a stiff equation cancels as many digits, unless it holds only one state.
NO_VARIANCE, _LITTLE_VARIANCE = 1e-24, 1e-10
KNOWN = 1e-8  # a share under this is what the last one leaves
_AGREEING = 1e-3  # of a std: ten times the root of the above


def colouring(matrix: Sparse, states: States | None) -> Colouring:
    """Noise whose covariance is a sparse semidefinite matrix, by a local root if it has one."""
    if (rows := sparse_root(matrix, states)) is not None:
        return _by_rows(rows)
    factor = Cholesky(matrix, semidefinite=True)
    return lambda white: matrix @ factor.correlate(white(factor.size))


def _by_rows(rows: Sparse) -> Colouring:
    return lambda white: rows.T @ white(rows.shape[0])


@dataclass(frozen=True)
class Addition:
    """The energy of a frame's coherence and observation."""

    terms: Terms
    colourings: tuple[Colouring, ...]
    local: Measurements | None  # the observation's noisy local rows, if they are independent

    @classmethod
    def of(
        cls,
        states: States,
        memo: Memo,
        observation: Observation | None,
        coherence: Terms | None,
        dense_rows: bool = True,
    ) -> "Addition":
        terms, colourings = Terms(sparse.csr_array((states.size,) * 2), np.zeros(states.size)), []
        local = None
        if coherence is not None:
            terms, matrix = coherence, coherence.precision
            colourings.append(memo.get("root", coherence, lambda: colouring(matrix, states)))
        if observation is not None:
            seen, local = observed_terms(observation, states if dense_rows else None)
            colourings.append(
                _by_rows(_whitened(local)) if local else colouring(seen.precision, None)
            )
            terms = seen if coherence is None else terms + seen
        return cls(terms, tuple(colourings), local)

    def forces(self, white: White) -> Floats | float:
        """Draws of the noise in the sparse information, whose covariance is the precision."""
        return sum((colour(white) for colour in self.colourings), 0.0)


def stiff_rows(constraints: tuple[Sparse, Floats], diagonal: Floats) -> Measurements:
    """Exact equations as data with next to no noise, given the `diagonal` of a precision."""
    rows, values = as_sparse(constraints[0].copy()), constraints[1]
    rows.eliminate_zeros()
    shares = np.where(np.diff(rows.indptr) == 1, NO_VARIANCE, _LITTLE_VARIANCE)
    return Measurements(rows, values, np.sqrt(shares * (rows.power(2) @ local_variances(diagonal))))


def local_variances(diagonal: Floats) -> Floats:
    """Each state's variance given all others, or a typical one where it has none."""
    typical = np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
    return 1 / np.where(diagonal > 0, diagonal, typical)


def _whitened(data: Measurements) -> Sparse:
    return as_sparse(diagonal_matrix(1 / data.stds) @ data.rows)


def singled_out(data: Measurements) -> tuple[Bools, Floats]:
    """The states that an equation holds alone, and their values."""
    rows, single = data.rows, np.flatnonzero(np.diff(data.rows.indptr) == 1)
    entries, values = rows.indptr[single], np.full(rows.shape[1], np.nan)
    values[rows.indices[entries]] = data.values[single] / rows.data[entries]
    return ~np.isnan(values), values


class Stiffened:
    """Sparse terms, with their exact equations as stiff data, to be added to a belief."""

    def __init__(self, terms: Terms, prior: SplitPrecision, centre: Floats) -> None:
        self.terms, self.prior, self.centre = terms, prior, centre
        self.added, self.stiff = terms.precision, None
        if terms.constraints is not None:
            self.stiff = stiff_rows(terms.constraints, prior.diagonal() + self.added.diagonal())
            self._rows = _whitened(self.stiff)
            self.added = as_sparse(self.added + self._rows.T @ self._rows)

    def mean(self, total: Covariance) -> Floats:
        """The minimum of the sparse energy, whose covariance is `total`."""
        start, terms, stiff = self.centre, self.terms, self.stiff
        if total.is_factored:
            return start
        if stiff is None:
            return start + total.factor.solve(terms.information - terms.precision @ start)
        alone, values = singled_out(stiff)
        start = np.where(alone, values, start)  # or their forces would drown all others
        misfits = (stiff.values - stiff.rows @ start) * (np.diff(stiff.rows.indptr) > 1)
        force = terms.information - terms.precision @ start + self.prior @ (self.centre - start)
        change = total.factor.solve(force + self._rows.T @ (misfits / stiff.stds))
        return start + change * ~alone

    def forces(self, white: White) -> Floats | None:
        """Draws of the noise in the stiff data's information."""
        return None if self.stiff is None else self._rows.T @ white(self._rows.shape[0])

    def fixed(self, variances: Floats, usual: Floats) -> Bools:
        """The states that the exact equations leave with next to none of their `usual` variance."""
        exact = [] if self.stiff is None else [self.stiff.rows]
        if (dense := self.terms.dense_rows) is not None:
            exact.append(dense.only(dense.stds == 0).rows)
        is_read = np.zeros(variances.size, np.bool_)
        for rows in exact:
            is_read[rows.indices] = True
        return np.asarray(is_read & (variances < KNOWN * usual))


def without_implied(
    terms: Terms, centre: Floats, draws: Floats | None = None, scales: Floats | None = None
) -> Terms:
    """Leave out the exact equations that the others imply, or that a prior has fixed.

    `draws` are deviations of the prior, and `scales` the variances that its states would have if
    nothing were known exactly.
    """

    def is_news(rows: Sparse, values: Floats) -> Bools:
        if draws is None:
            return np.ones(values.size, np.bool_)
        usual = rows.power(2) @ scales
        news: Bools = np.square(rows @ draws).sum(axis=1) > KNOWN * usual
        slack = _AGREEING * np.sqrt(usual) + 1e-9 * (abs(rows) @ abs(centre))
        if (abs(values - rows @ centre) > slack)[~news].any():
            raise InputError("data without noise contradict each other, or what is known exactly")
        return news

    exact, dense = terms.constraints, terms.dense_rows
    if exact is not None:
        alone = Terms(sparse.csr_array(terms.precision.shape), 0 * centre, exact)
        kept = np.flatnonzero((reduced(alone, None).pivots > 0) & is_news(*exact))
        exact = (exact[0][kept], exact[1][kept]) if kept.size else None
    if dense is not None and not dense.stds.all():
        news, is_exact = informative(dense, abs(dense.values)), dense.stds == 0
        news[is_exact] &= is_news(*dense.only(is_exact)[:2])
        dense = dense.only(news) if news.any() else None
    return replace(terms, constraints=exact, dense_rows=dense)
