"""The posterior of a surface model as a field: on the points themselves, or on a lattice."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import sparse

from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.fitting.lattice import on_lattice, subcell_variance
from mrf.fitting.roughness import RoughnessAt
from mrf.fitting.surface_model import SurfaceModel, between, longest_range, nodes_of, nugget
from mrf.fitting.survey import Survey
from mrf.gaussian.coefficients import NO_COEFFICIENTS, Coefficients, WithCoefficients
from mrf.gaussian.covariance_field import KrigedField, LocallyKrigedField
from mrf.gaussian.field import GaussianField
from mrf.linalg.entries import as_sparse, diagonal_matrix, identity
from mrf.typing import Bools, Floats, Seed, Sparse

_STIFFEST = 1e-3  # the least noise between nodes, over the change across a cell; see docs/limits.md


@dataclass(frozen=True, eq=False)
class SurfacePosterior:
    """At the targets that are `determined`, the surface is `reader @ (residual + trend)`.

    To that come independent noise of variance `detail`, for what it does between a lattice's nodes,
    and `loadings` times the `coefficients` of covariates and slopes. `roughness` is the factor on
    the model's amplitude at each target.
    """

    model: SurfaceModel
    residual: GaussianField
    trend: Floats
    reader: Sparse
    detail: Floats
    determined: Bools
    roughness: Floats | float = 1.0
    coefficients: Coefficients = NO_COEFFICIENTS
    loadings: Floats | None = None
    slopes: Coefficients = NO_COEFFICIENTS  # of a plane in the trend, along each coordinate

    @property
    def field(self) -> GaussianField:
        """The posterior of the heights. It shares no factor with `residual`."""
        field = self.residual.shifted(self.trend)
        return field if self.loadings is None else WithCoefficients(field, self.coefficients)

    @property
    def whole_reader(self) -> Sparse:
        """That of the targets from `field`."""
        if self.loadings is None:
            return self.reader
        return as_sparse(sparse.hstack([self.reader, sparse.csr_array(self.loadings)]))

    def everywhere(self, values: Floats) -> Floats:
        """Values at the determined targets, along the last axis, with NaN at the rest."""
        whole = np.full((*values.shape[:-1], len(self.determined)), np.nan)
        whole[..., self.determined] = values
        return whole

    def moments(self, with_std: bool, rng: Seed = None) -> tuple[Floats, Floats | None]:
        """The mean at the targets, and the standard deviation if it is asked for."""
        field, reader, std = self.residual, self.reader, None
        if isinstance(field, KrigedField):
            mean, std = field.krige(reader.indices, with_std)
        else:
            # The std comes first, as its factor then solves for the mean too.
            if with_std and reader.nnz == reader.shape[0] and np.diff(reader.indptr).all():
                std = field.std(rng=rng).ravel()[reader.indices] * abs(reader.data)
            elif with_std:
                std = np.sqrt(field.variance_of(reader) + self.detail)
            mean = reader @ field.mean().ravel()
        mean = mean + reader @ self.trend
        if self.loadings is not None:
            mean = mean + self.loadings @ self.coefficients.mean
            doubt = np.linalg.norm(self.loadings @ self.coefficients.root, axis=1)
            std = None if std is None else np.hypot(std, doubt)
        return self.everywhere(mean), self.everywhere(std) if with_std and std is not None else None


def on_the_points(
    survey: Survey, model: SurfaceModel, roughness: RoughnessAt, is_local: bool
) -> tuple[KrigedField, Sparse]:
    """The field on the targets and the data's places, and the matrix that picks the targets."""
    points, count = np.vstack([survey.target_points, survey.points]), len(survey.targets)
    order = np.lexsort(points.T)
    is_first = np.r_[True, np.diff(points[order], axis=0).any(axis=1)]
    kept, nodes = np.sort(order[is_first]), np.empty(len(points), np.int64)
    nodes[order] = np.searchsorted(kept, order[is_first])[is_first.cumsum() - 1]
    domain, rough = Domain(len(kept), coordinates=points[kept]), roughness(points[kept])
    places = nodes_of(model, points[kept] - points[count], rough)
    data = nodes[count:], survey.values, survey.noise(nugget(model, rough[nodes[count:]]))
    kind = LocallyKrigedField if is_local else KrigedField
    return kind(domain, partial(between, model), places, *data), identity(domain.size)[
        nodes[:count]
    ]


def on_the_lattice(
    survey: Survey,
    lattice: Domain,
    creases: list[Floats],
    model: SurfaceModel,
    roughness: RoughnessAt,
) -> tuple[GaussianField, Sparse, Floats]:
    """The field about level 0, its reader, and the variance that the reader misses.

    What the surface does within a cell counts as noise.
    """
    cell = lattice.spacing
    if model.range > 2 * longest_range(model.order, cell.min()):
        raise InputError(
            f"a model of order {model.order} and range {model.range:.4g} is too smooth for cells "
            f"of {cell.min():.4g}; fit a new one, or lower its order or range"
        )
    rough = roughness(lattice.places()).reshape(lattice.shape) if model.roughness else 1.0
    prior = replace(model, level=None).prior(lattice, creases=creases, roughness=rough)
    sites, targets = (on_lattice(lattice, survey, part) for part in (survey.sites, survey.targets))
    least = _STIFFEST**2 * model.variogram(*cell) * (sites % 1).any(axis=1)
    own, detail = roughness(survey.points), np.maximum(subcell_variance(model, cell, sites), least)
    variances = survey.noise(nugget(model, own)) ** 2 + detail * own**2
    field = prior.observe(sites, survey.values, np.sqrt(variances))
    if (targets % 1).any():
        return (
            field,
            field.interpolator(targets),
            subcell_variance(model, cell, targets) * roughness(survey.target_points) ** 2,
        )
    nodes = np.ravel_multi_index(tuple(targets.astype(int).T), lattice.shape)
    return field, identity(math.prod(lattice.shape))[nodes], np.zeros(len(nodes))


def blended(near: SurfacePosterior, far: tuple[Floats, Any], shares: Floats) -> SurfacePosterior:
    """`near`, with the moments of `far` taking these shares wherever those are above zero.

    Where the two disagree by much, a cut's jump has reached `far`, and `near` is kept.
    """
    mean, std = (part[near.determined] for part in cast(Any, near.moments(True)))
    some, std = shares > 0, np.maximum(std, np.finfo(float).tiny)
    change, ratios = np.zeros(len(mean)), np.ones(len(mean))
    weights = shares[some] * np.exp(-(((far[0] - mean[some]) / (3 * std[some])).clip(-9, 9) ** 4))
    change[some], ratios[some] = (
        weights * (far[0] - mean[some]),
        1 + weights * (far[1] / std[some] - 1),
    )
    loadings = np.zeros((len(mean), 0)) if near.loadings is None else near.loadings
    return replace(
        near,
        reader=as_sparse(diagonal_matrix(ratios) @ near.reader),
        detail=near.detail * ratios**2,
        coefficients=near.coefficients.with_constant("far from the cuts"),
        loadings=np.column_stack([ratios[:, None] * loadings, change + (1 - ratios) * mean]),
    )
