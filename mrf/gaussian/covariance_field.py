"""A variogram as a field on scattered points, through its Vecchia factor."""

import math
import warnings
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mrf.domain.differences import gram
from mrf.domain.domain import Domain
from mrf.domain.ordering import fine_to_coarse, later_neighbours
from mrf.errors import ConvergenceWarning, NotPositiveDefiniteError
from mrf.gaussian.field import GaussianField, field_of, terms_of
from mrf.gaussian.kriging import Kriging
from mrf.gaussian.neighbourhoods import NEAREST, Between, Neighbourhoods, local_weights
from mrf.gaussian.solver import Solver
from mrf.gaussian.terms import Measurements, Terms
from mrf.linalg.entries import identity
from mrf.linalg.vecchia import Vecchia
from mrf.runtime.memory import require_memory
from mrf.runtime.progress import progress
from mrf.runtime.threads import serial_blas, thread_count, thread_map
from mrf.typing import Bools, Floats, Ints

NEIGHBOURS = 30  # as Guinness (2018) recommends in the plane
_NUGGET = 1e-9  # of the variogram across all the points, so that the precision keeps some digits
_DENSE_NUGGETS = (1e-14, 1e-11, 1e-9, 1e-7)  # of the same
_PAIRS_AT_ONCE = 500_000  # of a target and a datum: they stay in the cache
_LEAST_BATCH = 256  # targets: fewer would not keep BLAS busy
_NODES_CHECKED = 200  # enough for an rms error, at a small part of the cost
_TARGETS_AT_ONCE = 8192
_MOST_NEAREST = 4 * NEAREST  # a target then takes about a millisecond
_LOCAL_AIM, _WORST_LOCAL = 0.12, 0.25  # standard deviations between two sizes of neighbourhood
_WORST_ERROR = 0.1  # standard deviations: half of what the register allows unwarned


def vecchia_prior(
    domain: Domain, between: Between, nodes: Floats, neighbours: int = NEIGHBOURS
) -> GaussianField:
    """The field of this variogram on a domain's points, with its level free.

    `nodes` are those points as `between` takes them. The field is exact if all neighbours are kept,
    but for a nugget of 1e-9.
    """
    isotropic = Domain(domain.size, coordinates=nodes[:, :-1])
    order = fine_to_coarse(isotropic)
    needed = 8.0 * domain.size * min(neighbours, domain.size) ** 2
    require_memory(needed, f"a field on {domain.size:,} points", "use fewer, or a grid")
    factor = Vecchia(later_neighbours(isotropic, order, neighbours))
    one, other = (order[end] for end in factor.pairs)
    covariance = -between(nodes[one], nodes[other])
    covariance[one == other] = -_NUGGET * covariance.min()
    root = factor.root(covariance, intrinsic=True)
    if not np.isfinite(root.data).all():
        raise NotPositiveDefiniteError("the variogram is not valid at these points")
    precision = gram(root[:, np.argsort(order)], 1.0)
    return field_of(domain, Terms(precision, np.zeros(domain.size)))


class KrigedField(GaussianField):
    """`vecchia_prior` with data at some of its nodes, plus an offset.

    Its mean, std and evidence are exact, by dense kriging. Its precision is assembled only when
    something else is asked of it, and is then checked against the kriging.
    """

    def __init__(
        self, domain: Domain, between: Between, places: Floats,
        nodes: Ints, values: Floats, noise: Floats, origin: Floats | None = None,
    ) -> None:  # fmt: skip
        self._domain, self._between, self.places = domain, between, places
        self._nodes, self._values, self._noise, self._origin = nodes, values, noise, origin

    def _covariances(self, nodes: Ints) -> Floats:
        variogram = self._between(self.places[nodes, None], self.places[self._nodes])
        return np.negative(variogram, out=variogram)

    def _batches(self, count: int) -> list[slice]:
        size = max(_LEAST_BATCH, _PAIRS_AT_ONCE // len(self._nodes))
        return [slice(start, start + size) for start in range(0, count, size)]

    @cached_property
    @serial_blas()
    def _kriging(self) -> Kriging:
        # A tabulated variogram's last digits are not positive definite, which dense data feel.
        for nugget in _DENSE_NUGGETS[:-1]:
            with suppress(NotPositiveDefiniteError):
                return self._with_nugget(nugget)
        return self._with_nugget(_DENSE_NUGGETS[-1])

    def _with_nugget(self, nugget: float) -> Kriging:
        covariance, places = np.diag(self._noise**2), self.places[self._nodes, :-1]
        for rows in self._batches(len(covariance)):
            covariance[rows] += self._covariances(self._nodes[rows])
        # Differences from a central datum are the smallest, and lose the fewest digits.
        central = np.square(places - places.mean(axis=0)).sum(axis=1).argmin()
        covariance.flat[:: len(covariance) + 1] -= nugget * covariance[central].min()
        return Kriging(covariance, np.full(len(covariance), central))

    @serial_blas()
    def krige(self, nodes: Ints, std: bool, values: Floats | None = None) -> tuple[Floats, Floats]:
        """At some nodes: the mean less the offset, and the std or zeros.

        The mean has a row for each row of other `values` of the data, if there are any.
        """
        kriging = self._kriging
        weights, levels = kriging.weights(self._values[None] if values is None else values)
        mean, variance = np.empty((len(weights), len(nodes))), np.zeros(len(nodes))

        def fill(some: slice) -> None:
            covariances = self._covariances(nodes[some])
            mean[:, some] = levels + weights @ covariances.T
            if std:
                variance[some] = kriging.variances(covariances, 0.0)

        batches, width = self._batches(len(nodes)), 2 * thread_count()
        with progress("Predicting", len(batches)) as advance:
            for first in range(0, len(batches), width):
                advance(len(thread_map(fill, batches[first : first + width])))
        return mean[0] if values is None else mean, np.sqrt(variance)

    @property
    def data(self) -> tuple[Ints, Floats, Floats]:
        """The nodes that were observed, the noise of each datum, and its value less the offset."""
        return self._nodes, self._noise, self._values

    @property
    def undetermined(self) -> Bools:
        return np.zeros(self.shape, np.bool_)

    def mean(self, method: str | None = None, *, partial: bool = False, **options: Any) -> Floats:
        if method is None and not options:
            mean = self.krige(np.arange(self.size), False)[0]
            return mean if self._origin is None else mean + self._origin
        return super().mean(method, partial=partial, **options)

    def std(self, method: str | None = None, *, partial: bool = False, **options: Any) -> Any:
        if method is None and not options:
            return self.krige(np.arange(self.size), True)[1]
        return super().std(method, partial=partial, **options)

    def log_evidence(self) -> float:
        white, count = self._kriging.whitened(self._values[None])[0], len(self._values)
        # Differences from one datum are contrasts, and stretch volume by the root of the count.
        volume = math.log(count) - (count - 1) * math.log(math.tau)
        return float((volume - white @ white) / 2 - np.log(self._kriging.stds).sum())

    def _with_origin(self, origin: Floats) -> "KrigedField":
        parts = self._between, self.places, self._nodes, self._values, self._noise
        return type(self)(self.domain, *parts, origin)

    @cached_property
    def _sparse(self) -> tuple[Terms, Terms, Measurements, Solver]:
        offset = np.zeros(self.size) if self._origin is None else self._origin
        prior = terms_of(vecchia_prior(self.domain, self._between, self.places))
        data = Measurements(identity(self.size)[self._nodes], self._values, self._noise)
        terms = prior + data.terms()
        field = field_of(self.domain, terms, prior, data, self._origin)
        some = np.unique(np.linspace(0, self.size - 1, _NODES_CHECKED).astype(np.int64))
        mean, std = self.krige(some, True)
        found = field.mean("direct", partial=True)[some] - offset[some]
        spread = np.sqrt(field.variance_of(identity(self.size)[some], partial=True))
        unit = np.maximum(std, std.mean() or 1.0)
        error = np.nan_to_num(np.hypot(found - mean, spread - std) / unit, nan=np.inf)
        if (worst := float(np.sqrt(np.mean(error**2)))) > _WORST_ERROR:
            warnings.warn(
                f"the sparse form of this field is {worst:.2g} standard deviations from the exact "
                "one, as its model is very smooth; its own mean() and std() are exact, but not "
                "what is derived from it. Allow more noise, or lower the order",
                ConvergenceWarning,
                stacklevel=2,
            )
        return terms, prior, data, field.solver

    _terms = property(lambda self: self._sparse[0])
    _prior = property(lambda self: self._sparse[1])
    _data = property(lambda self: self._sparse[2])
    solver = property(lambda self: self._sparse[3])

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {name: state[name] for name in state.keys() - {"_kriging", "_sparse", "_near"}}

    def __repr__(self) -> str:
        return f"GaussianField(on {self.size:,} points, kriged from {len(self._nodes):,} data)"


class LocallyKrigedField(KrigedField):
    """The same for data of any number: each node is kriged from a neighbourhood of its own.

    Its error bars are those of that predictor. Neighbourhoods grow until twice as many neighbours
    change little, and it warns if they cannot grow enough.
    """

    @cached_property
    def _near(self) -> tuple[Neighbourhoods, int]:
        near = Neighbourhoods(self.places[self._nodes, :-1])
        unseen = np.setdiff1d(np.arange(self.size), self._nodes)
        some = (unseen if unseen.size else self._nodes)[:: 1 + unseen.size // _NODES_CHECKED]
        some, count = some[:_NODES_CHECKED], NEAREST
        variance, noise = self._solved(near, some, count)[2], np.median(self._noise) ** 2
        while True:
            # An error is independent of what more data would add to its predictor.
            better = self._solved(near, some, 2 * count)[2]
            lost = (variance - better) / np.maximum(better + noise, np.finfo(float).tiny)
            error = math.sqrt(max(float(lost.mean()), 0))
            if error <= _LOCAL_AIM or count >= _MOST_NEAREST:
                break
            variance, count = better, 2 * count
        if error > _WORST_LOCAL:
            warnings.warn(
                f"each place is kriged from its {count} nearest data and some farther ones, and "
                f"may be {error:.2g} standard deviations from kriging with all of them, as the "
                "model is very smooth; its error bar allows for that. Allow more noise",
                ConvergenceWarning,
                stacklevel=2,
            )
        return near, count

    def _solved(self, near: Neighbourhoods, nodes: Ints, count: int) -> tuple[Ints, Floats, Floats]:
        data, targets = self.places[self._nodes], self.places[nodes]
        rows = near.around(targets[:, :-1], count)
        return rows, *local_weights(self._between, data, self._noise, targets, rows)

    def krige(self, nodes: Ints, std: bool, values: Floats | None = None) -> tuple[Floats, Floats]:
        given, (near, count) = self._values[None] if values is None else values, self._near
        mean, variance = np.empty((len(given), len(nodes))), np.empty(len(nodes))
        with progress("Predicting", len(nodes)) as advance:
            for start in range(0, len(nodes), _TARGETS_AT_ONCE):
                some = slice(start, start + _TARGETS_AT_ONCE)
                rows, weights, variance[some] = self._solved(near, nodes[some], count)
                mean[:, some] = [np.einsum("ij,ij->i", weights, row[rows]) for row in given]
                advance(len(rows))
        return mean[0] if values is None else mean, np.sqrt(variance)

    def log_evidence(self) -> float:
        return GaussianField.log_evidence(self)
