"""The posterior of a surface model as a field: on the points themselves, or on a lattice."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.fitting.lattice import on_lattice, subcell_variance
from mrf.fitting.surface_model import SurfaceModel, longest_range
from mrf.fitting.survey import Survey
from mrf.gaussian.covariance_field import KrigedField
from mrf.gaussian.field import GaussianField
from mrf.linalg.entries import identity
from mrf.priors.anisotropy import anisotropy
from mrf.typing import Bools, Floats, Seed, Sparse

_STIFFEST = 1e-3  # the least noise between nodes, over the change across a cell; see docs/limits.md


@dataclass(frozen=True, eq=False)
class SurfacePosterior:
    """At the targets that are `determined`, the surface is `reader @ (residual + trend)`.

    What it does between a lattice's nodes adds independent noise of variance `detail`.
    """

    model: SurfaceModel
    residual: GaussianField
    trend: Floats
    reader: Sparse
    detail: Floats
    determined: Bools

    @property
    def field(self) -> GaussianField:
        """The posterior of the heights. It shares no factor with `residual`."""
        return self.residual.shifted(self.trend)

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
            if with_std and (reader.data == 1).all() and reader.nnz == reader.shape[0]:
                std = field.std(rng=rng).ravel()[reader.indices]
            elif with_std:
                std = np.sqrt(field.variance_of(reader) + self.detail)
            mean = reader @ field.mean().ravel()
        mean = self.everywhere(mean + reader @ self.trend)
        return mean, self.everywhere(std) if with_std and std is not None else None


def in_the_plane(survey: Survey, model: SurfaceModel) -> tuple[GaussianField, Sparse]:
    """The field on the targets and the data's places, and the matrix that picks the targets."""
    sites, count = np.vstack([survey.targets, survey.sites]), len(survey.targets)
    _, first, place = np.unique(sites @ [1, 1j], return_index=True, return_inverse=True)
    kept = np.sort(first)
    nodes = np.searchsorted(kept, first)[place]
    domain = Domain(len(kept), coordinates=sites[kept] * survey.grid.spacing)
    isotropy, noise = anisotropy(model.angle, model.ratio**-0.5), survey.noise(model.noise)
    field = KrigedField(domain, model.variogram, isotropy, nodes[count:], survey.values, noise)
    return field, identity(domain.size)[nodes[:count]]


def on_the_lattice(
    survey: Survey, lattice: Domain, creases: list[Floats], model: SurfaceModel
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
    prior = replace(model, level=None).prior(lattice, creases=creases)
    sites, targets = (on_lattice(lattice, survey, part) for part in (survey.sites, survey.targets))
    least = _STIFFEST**2 * model.variogram(*cell) * (sites % 1).any(axis=1)
    variances = survey.noise(model.noise) ** 2 + np.maximum(
        subcell_variance(model, cell, sites), least
    )
    field = prior.observe(sites, survey.values, np.sqrt(variances))
    if (targets % 1).any():
        return field, field.interpolator(targets), subcell_variance(model, cell, targets)
    nodes = np.ravel_multi_index(tuple(targets.astype(int).T), lattice.shape)
    return field, identity(math.prod(lattice.shape))[nodes], np.zeros(len(nodes))
