"""Choose and keep the solvers of a field, and find out whether it is determined."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import ConvergenceError, NotPositiveDefiniteError
from mrf.gaussian.dense_rows import LowRankUpdate, informative
from mrf.gaussian.polynomials import free_polynomials, holds_polynomials
from mrf.gaussian.reduction import reduced
from mrf.gaussian.terms import Measurements, Terms
from mrf.linalg.bands import Bands
from mrf.linalg.cholesky.analysis import Analysis
from mrf.linalg.cholesky.factor import NULL_ENERGY, Cholesky
from mrf.linalg.multigrid.hierarchy import Multigrid
from mrf.runtime.memory import usable_bytes
from mrf.runtime.streams import NO_NOISE, fill_normal
from mrf.typing import Bools, Floats, Sparse

_ALWAYS_DIRECT = 10_000  # unknowns: their factor is quicker than setting up multigrid
_CHEAP_FLOPS = 3e5  # for each unknown; a multigrid solve on a cut grid costs about as much
_PROBE_CYCLES, _QUICK_CYCLES = 8, 6.0  # within that autocorrelation time a solve takes about 30
_PATIENT_FLOPS = 3e13  # some ten minutes on two cores
_PROBE_ERROR = 1e-6  # of a unit normal: far above a solve's tolerance, and under any null component
_FEW_ROWS = 2  # a factor in 2-D costs about three multigrid solves
_ANALYSES_KEPT = 4  # a fit needs those of a prior and a posterior, and each may lose a term

_analyses: ContextVar[list[Analysis] | None] = ContextVar("analyses", default=None)


@contextmanager
def shared_analyses() -> Iterator[None]:
    """Inside the block, fields of one pattern share the ordering and the symbolic factor."""
    token = _analyses.set([])
    try:
        yield
    finally:
        _analyses.reset(token)


def _lies_within(matrix: Sparse, pattern: Sparse) -> bool:
    same_rows = np.array_equal(matrix.indptr, pattern.indptr)
    if same_rows and np.array_equal(matrix.indices, pattern.indices):
        return True
    return not (matrix.astype(bool) > pattern).nnz


class Solver:
    """The factor and the multigrid hierarchy of a field's sparse part, built when first needed.

    Its unknowns are those of `reduction`. Dense rows are applied afterwards, by `update`.
    `terms` and `centred` are those of the field less its `origin`.
    """

    def __init__(self, terms: Terms, domain: Domain, origin: Floats | None = None) -> None:
        self.terms, self.domain, self.shape, self.size = terms, domain, domain.shape, domain.size
        self.centred = reduced(terms, None if domain.mask is None else domain.inside)
        self.reduction = self.centred.shifted(origin)
        self.dense_rows: Measurements | None = None
        self._updates: dict[str, LowRankUpdate] = {}
        if (data := terms.dense_rows) is not None:
            sizes, basis, offset = abs(data.values), self.centred.basis, self.centred.offset
            if basis is not None and offset is not None:
                sizes += abs(data.rows) @ abs(np.nan_to_num(offset))
                rounding = NULL_ENERGY * (abs(data.rows) @ abs(basis))
                rows, values, stds = data.shifted(-np.nan_to_num(offset)).transformed(basis)
                data = Measurements(rows.multiply(abs(rows) > rounding).tocsr(), values, stds)
            self.informative = informative(data, sizes)
            self.dense_rows = data.only(self.informative) if self.informative.any() else None

    @cached_property
    def analysis(self) -> Analysis:
        matrix, known = self.reduction.precision, _analyses.get()
        for analysis in known or ():
            pattern = analysis.pattern
            is_close = pattern.shape == matrix.shape and pattern.nnz <= 2 * matrix.nnz + self.size
            if is_close and _lies_within(matrix, pattern):
                return analysis
        analysis = Analysis(matrix, self.domain)
        if known is not None:
            known[:] = [analysis, *known][:_ANALYSES_KEPT]
        return analysis

    @cached_property
    def polynomials(self) -> Floats:
        """Null directions of the sparse part that are known exactly, as orthonormal columns."""
        return free_polynomials(self.reduction.precision, self.domain)

    @cached_property
    def factor(self) -> Cholesky:
        matrix = self.reduction.precision
        return Cholesky(matrix, self.analysis, semidefinite=True, null=self.polynomials)

    @cached_property
    def _hierarchy(self) -> Multigrid:
        return Multigrid(self.reduction.matrix, self.shape, self.terms.creased)

    @cached_property
    def _penalties(self) -> Floats:
        """What makes the sparse part definite, where only the dense rows determine the field."""
        if self.dense_rows is None or ("factor" not in vars(self) and self._surely_determined):
            return np.broadcast_to(0.0, self.size)
        return self.factor.springs

    @cached_property
    def definite(self) -> Bands | Sparse:
        """The matrix that `multigrid` solves with and samples from."""
        if not self._penalties.any():
            return self.reduction.matrix
        return self.reduction.precision + sparse.diags_array(self._penalties)

    @cached_property
    def multigrid(self) -> Multigrid:
        if self._penalties.any():
            return Multigrid(self.definite, self.shape, self.terms.creased)
        return self._hierarchy

    def solve(self, method: str, forces: Floats) -> Floats:
        """The sparse part's response to each column of `forces`."""
        if method == "direct":
            return self.factor.solve(forces)
        return np.transpose([self.multigrid.solve(force) for force in forces.T])

    def update(self, method: str) -> LowRankUpdate | None:
        """What the dense rows do to the sparse part, if there are any."""
        if self.dense_rows is None:
            return None
        if method not in self._updates:
            penalties = self.factor.springs if method == "direct" else self._penalties
            solve = partial(self.solve, method)
            self._updates[method] = LowRankUpdate(solve, penalties, self.dense_rows)
        return self._updates[method]

    def deviation(self, method: str, draw: Floats, key: int) -> Floats:
        """The field's deviation from its mean, for one of the sparse part and a random stream."""
        if (update := self.update(method)) is not None:
            noise = np.empty(update.data.stds.size)
            fill_normal(key, self.size, noise)
            draw = update.corrected(draw, update.data.stds * noise)
        return self.reduction.spread(draw)

    def draw(self, key: int) -> Floats:
        """An independent deviation of the field from its mean, by the factor."""
        white = np.empty(self.size)
        fill_normal(key, 0, white)
        return self.deviation("direct", self.factor.correlate(white), key)

    def response(self, force: Floats) -> Floats:
        """The field's covariance times a flat `force`, by the factor."""
        basis = self.reduction.basis
        force = force if basis is None else force @ basis
        moves = self.factor.draw(force, NO_NOISE)
        if (update := self.update("direct")) is not None:
            moves = update.response(moves, force)
        return self.reduction.spread(moves)

    def factor_fits(self, flops: float = _PATIENT_FLOPS) -> bool:
        """Whether the factor is there already, or fits in memory and takes at most `flops`."""
        if "factor" in vars(self):
            return True
        if 600.0 * self.size > usable_bytes():  # too large even to analyse
            return False
        return self.analysis.bytes_needed <= usable_bytes() and self.analysis.flops <= flops

    def method(self, asked: str | None) -> str:
        """The method asked for, or else the one that solves a single system sooner."""
        if asked is not None:
            return checks.choice("method", asked, ("direct", "multigrid"))
        if self.size <= _ALWAYS_DIRECT or "factor" in vars(self):
            return "direct"
        if self.domain.global_nodes or self.dense_rows is not None:
            # A factor takes a border at no cost, and many right sides at little.
            few = self.dense_rows is not None and len(self.dense_rows.values) <= _FEW_ROWS
            if (
                not (few and isinstance(self.reduction.matrix, Bands))
                or not self._surely_determined
            ):
                return "direct" if self.factor_fits() else "multigrid"
        if isinstance(self.reduction.matrix, Bands) and sorted((1, *self.shape))[-2] > 8:
            return "multigrid"
        if self.factor_fits(_CHEAP_FLOPS * self.size):
            return "direct"
        return "direct" if self.factor_fits() and self._multigrid_is_slower else "multigrid"

    @cached_property
    def _multigrid_is_slower(self) -> bool:
        """By a few cycles. Coarse grids miss what a motion with little noise carries along."""
        cycles = self._hierarchy.autocorrelation_time(_PROBE_CYCLES)
        if cycles <= _QUICK_CYCLES:
            return False
        # The iterations of a solve grow about as that time, which is usually 2.
        return self.analysis.flops <= _CHEAP_FLOPS * self.size * cycles / 2

    @cached_property
    def _surely_determined(self) -> bool:
        """A test that needs no factor. If it fails, the factor says what is wrong."""
        matrix = self.reduction.matrix
        if not (matrix.diagonal() > 0).all():
            return False
        if isinstance(matrix, Bands):
            return holds_polynomials(matrix)
        # What a random state has along the null space is lost in Q x, and does not come back.
        probe = np.random.default_rng(0).standard_normal(self.size)
        try:
            return bool(np.abs(self._hierarchy.solve(matrix @ probe) - probe).max() < _PROBE_ERROR)
        except (ConvergenceError, NotPositiveDefiniteError):
            return False

    def undetermined(self, method: str, functionals: Sparse | None) -> Bools:
        """Which rows of `functionals`, or which unknowns, the field leaves free."""
        count = self.size if functionals is None else functionals.shape[0]
        if method != "direct" and "factor" not in vars(self):
            if self._surely_determined:
                return np.zeros(count, np.bool_)
            if not self.factor_fits():
                return np.ones(count, np.bool_)
        update = self.update("direct") if self.factor.nullity else None
        return self.factor.undetermined(functionals, None if update is None else update.released)

    def mean(self, method: str, tolerance: float = 1e-10, may_switch: bool = False) -> Floats:
        """The mean of the unknowns; where it is undetermined, any one."""
        if "factor" in vars(self) and self.factor.nullity:
            method = "direct"
        try:
            mean, update = self._sparse_mean(method, tolerance), self.update(method)
        except ConvergenceError:
            if may_switch and self.factor_fits():
                return self.mean("direct")
            raise
        return mean if update is None else update.corrected(mean, update.data.values)

    def _sparse_mean(self, method: str, tolerance: float) -> Floats:
        matrix, information = self.reduction.matrix, self.reduction.information
        if method == "direct":
            return self.factor.solve(information)
        # Starting from the best level makes the tolerance independent of the origin.
        hold = float((matrix @ np.ones(self.size)).sum())
        level = np.broadcast_to(information.sum() / hold if hold > 0 else 0.0, self.size)
        return self.multigrid.solve(information, tolerance, start=level)
