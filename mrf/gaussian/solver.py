"""Choose and keep the solvers of a field, and find out whether it is determined."""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import linalg

from mrf import checks
from mrf.errors import ConvergenceError, NotPositiveDefiniteError
from mrf.gaussian.reduction import Reduction
from mrf.linalg.bands import Bands
from mrf.linalg.cholesky.analysis import Analysis
from mrf.linalg.cholesky.factor import NULL_ENERGY, Cholesky
from mrf.linalg.multigrid.hierarchy import Multigrid
from mrf.runtime.memory import usable_bytes
from mrf.typing import Bools, Floats, Shape, Sparse

_ALWAYS_DIRECT = 10_000  # unknowns
_CHEAP_FLOPS = 3e5  # for each unknown; a multigrid solve on a cut grid costs about as much
_PATIENT_FLOPS = 3e13
_PROBE_ERROR = 1e-6


def _holds_polynomials(bands: Bands) -> bool:
    """Whether every polynomial that a plain prior of this stencil leaves free now costs energy."""
    # A grid narrower than the stencil drops its longest offsets, hence the one to spare there.
    order = max(max(map(abs, offset)) for offset in bands.offsets) + (min(bands.grid) < 4)
    axes = np.meshgrid(
        *(np.linspace(-1, 1, side) for side in bands.grid), indexing="ij", sparse=True
    )
    powers = [
        exponents
        for exponents in itertools.product(*(range(min(order, side)) for side in bands.grid))
        if sum(exponents) < order
    ]

    def monomial(exponents: tuple[int, ...]) -> Floats:
        return np.ravel(math.prod(axis**power for axis, power in zip(axes, exponents, strict=True)))

    energy, scale = np.zeros((2, len(powers), len(powers)))
    for row, exponents in enumerate(powers):
        surface = monomial(exponents)
        force, weighted = bands @ surface, bands.diagonal() * surface
        for column in range(row + 1):
            other = surface if column == row else monomial(powers[column])
            energy[row, column], scale[row, column] = other @ force, other @ weighted
    try:
        return not powers or bool(linalg.eigvalsh(energy, scale)[0] > NULL_ENERGY)
    except linalg.LinAlgError:
        return False


class Solver:
    """The factor and the multigrid hierarchy of a reduced field, each built when first needed."""

    def __init__(self, reduction: Reduction, shape: Shape) -> None:
        self.reduction, self.shape, self.size = reduction, shape, math.prod(shape)

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.reduction.precision, self.shape)

    @cached_property
    def factor(self) -> Cholesky:
        return Cholesky(self.reduction.precision, self.analysis, semidefinite=True)

    @cached_property
    def multigrid(self) -> Multigrid:
        return Multigrid(self.reduction.matrix, self.shape)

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
        if isinstance(self.reduction.matrix, Bands) and sorted((1, *self.shape))[-2] > 8:
            return "multigrid"
        return "direct" if self.factor_fits(_CHEAP_FLOPS * self.size) else "multigrid"

    @cached_property
    def _surely_determined(self) -> bool:
        """A test that needs no factor. If it fails, the factor says what is wrong."""
        matrix = self.reduction.matrix
        if not (matrix.diagonal() > 0).all():
            return False
        if isinstance(matrix, Bands):
            return _holds_polynomials(matrix)
        # What a random state has along the null space is lost in Q x, and does not come back.
        probe = np.random.default_rng(0).standard_normal(self.size)
        try:
            return bool(np.abs(self.multigrid.solve(matrix @ probe) - probe).max() < _PROBE_ERROR)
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
        return self.factor.undetermined(functionals)

    def mean(self, method: str, tolerance: float, may_switch: bool) -> Floats:
        """The solution of Q u = b; where Q is singular, any one."""
        matrix, information = self.reduction.matrix, self.reduction.information
        if method == "direct" or ("factor" in vars(self) and self.factor.nullity):
            return self.factor.solve(information)
        # Starting from the best level makes the tolerance independent of the origin.
        hold = float((matrix @ np.ones(self.size)).sum())
        level = np.broadcast_to(information.sum() / hold if hold > 0 else 0.0, self.size)
        try:
            return self.multigrid.solve(information, tolerance, start=level)
        except ConvergenceError:
            if may_switch and self.factor_fits():
                return self.factor.solve(information)
            raise
