"""The Gaussian Markov random field."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.gaussian import evidence
from mrf.gaussian.answers import Answers
from mrf.gaussian.covariates import design_matrix
from mrf.gaussian.dense_rows import filled_if_cheaper
from mrf.gaussian.reduction import Reduction, reduced
from mrf.gaussian.solver import Solver
from mrf.gaussian.terms import Measurements, Terms, stacked
from mrf.linalg.entries import symmetric
from mrf.typing import Bools, Floats, Graph, MatrixLike, Shape, Sparse

if TYPE_CHECKING:
    from mrf.likelihoods import LatentField, Likelihood


class GaussianField(Answers):
    """A field of energy x'Qx / 2 - b'x, so of mean Q^-1 b and covariance Q^-1.

    A field never changes: observing it, or adding another, gives a new one.

    Parameters
    ----------
    precision : array or sparse matrix
        Q, symmetric and positive semidefinite. If it is singular, the field is a prior that
        needs data before it has a mean.
    information : array, optional
        b, flat or of `shape`; zero by default.
    shape : tuple of int or Domain, optional
        The grid, row-major; a vector field adds a last axis. Flat by default.
    mask : bool array of `shape`, optional
        Zero, False and NaN are outside the domain. Results are NaN there.

    Attributes
    ----------
    domain : Domain
    precision : csr_array
    information : flat array
    constraints : None, or (C, d)
        C x = d holds exactly; exact data and `given` put them there. All are read-only.
    """

    # The energy is that of the prior plus that of the data; the evidence needs them apart.
    _terms: Terms
    _prior: Terms | Callable[[], Terms]
    _data: Measurements | None  # but for the dense rows, which are in the terms
    # All three are for x - origin. In the information, a distant origin would cost digits.
    _origin: Floats | None = None

    def __init__(
        self,
        precision: MatrixLike,
        information: ArrayLike | None = None,
        shape: Shape | int | Domain | None = None,
        *,
        mask: ArrayLike | None = None,
    ) -> None:
        matrix = symmetric("precision", precision)
        domain = (
            shape
            if isinstance(shape, Domain)
            else Domain(matrix.shape[0] if shape is None else shape)
        )
        if domain.size != matrix.shape[0]:
            raise InputError(
                f"shape {domain.shape} does not fit a precision of shape {matrix.shape}"
            )
        self._domain = domain if mask is None else domain.replace(mask=mask)
        vector = (
            np.zeros(self.size) if information is None else self._flat("information", information)
        )
        self._terms = self._prior = Terms(matrix, vector)
        self._data = None
        self._refuse_links_outside()

    def _flat(self, name: str, values: ArrayLike) -> Floats:
        """A state, flat or of `shape`, as a flat one that is 0 outside the mask."""
        state = checks.floats(name, values, missing=self.mask is not None)
        if state.shape not in (self.shape, (self.size,)):
            raise InputError(f"{name} of shape {state.shape} does not fit shape {self.shape}")
        return checks.floats(name, np.where(self.domain.inside.ravel(), state.ravel(), 0))

    def _refuse_links_outside(self) -> None:
        if self.mask is not None:
            inside, dense = self.domain.inside.ravel(), self._terms.dense_rows
            links = self._terms.matrix[np.flatnonzero(~inside)][:, np.flatnonzero(inside)]
            if links.count_nonzero() or (dense and not inside[dense.rows.indices].all()):
                raise InputError("the precision links nodes inside the mask to nodes outside it")

    @cached_property
    def _about_zero(self) -> Terms:
        return self._terms if self._origin is None else self._terms.shifted(self._origin)

    @cached_property
    def _filled(self) -> Terms:
        return self._about_zero.filled()

    @property
    def precision(self) -> Sparse:
        return checks.read_only(self._filled.precision)

    @property
    def information(self) -> Floats:
        total, dense = self._about_zero.information, self._about_zero.dense_rows
        if dense is not None:
            rows, values, stds = dense.only(dense.stds > 0)
            total = total + rows.T @ (values / stds**2)
        return checks.read_only(total)

    @property
    def constraints(self) -> tuple[Sparse, Floats] | None:
        exact, dense = self._about_zero.constraints, self._about_zero.dense_rows
        if dense is not None and not dense.stds.all():
            exact = stacked(exact, dense.only(dense.stds == 0)[:2])
        return exact and (checks.read_only(exact[0]), checks.read_only(exact[1]))

    @cached_property
    def graph(self) -> Graph:
        """The networkx graph with an edge for each link of the precision, nodes in flat order."""
        import networkx

        links = abs(self.precision)
        if self.constraints is not None:
            rows, values = self.constraints
            links = links + Measurements(abs(rows), values, values * 0 + 1).terms().precision
        return networkx.freeze(self.domain.graph(sparse.triu(links, 1)))

    def energy(self, x: ArrayLike) -> float:
        """x'Qx / 2 - b'x for a flat or shaped state; infinite if it breaks a constraint."""
        state, dense = self._flat("x", x), self._terms.dense_rows
        if self.constraints is not None:
            rows, values = self.constraints
            if (abs(rows @ state - values) > 1e-9 * abs(rows).sum(axis=1) * abs(state).max()).any():
                return math.inf
        energy = state @ (self._terms.precision @ state / 2 - self.information)
        if dense is not None:
            rows, _, stds = dense.only(dense.stds > 0)
            energy += np.square(rows @ state / stds).sum() / 2
        return float(energy)

    def covers(self, sites: Any) -> Bools:
        """Whether each site is on the grid and has a node on its own side of faults and mask."""
        return np.asarray(np.diff(self.domain.interpolator(sites, partial=True).indptr) > 0)

    def interpolator(self, sites: Any) -> Sparse:
        """The matrix that reads the flat field at `sites`, as `observe` does."""
        return self.domain.interpolator(sites)

    @overload
    def observe(self, sites: Any, values: ArrayLike, noise_std: ArrayLike) -> "GaussianField": ...

    @overload
    def observe(
        self, sites: Any, values: ArrayLike | None = ..., *, likelihood: "Likelihood"
    ) -> "LatentField": ...

    def observe(
        self, sites: Any, values: Any = None, noise_std: Any = None, *, likelihood: Any = None
    ) -> Any:
        """The field given noisy values: its energy gains sum (x(site) - value)^2 / (2 noise_std^2).

        Parameters
        ----------
        sites : (k, ndim) array
            Grid positions; between nodes the field is multilinear, on the site's own side of
            any fault. For a field on a graph, a list of its nodes.
        values : (k,) array
            NaN or masked entries are skipped.
        noise_std : float or (k,) array
            Zero makes a datum exact.
        likelihood : one of `mrf.likelihoods`, in place of `noise_std`
            For data that are not Gaussian. The result is then a `likelihoods.LatentField`.

        Raises
        ------
        InputError
            For a site outside the grid or the mask, or exact data that contradict each other.
        """
        rows = self.interpolator(sites)
        return self.observe_linear(rows, values, noise_std, likelihood=likelihood)

    @overload
    def observe_linear(
        self, matrix: MatrixLike, values: ArrayLike, noise_std: ArrayLike
    ) -> "GaussianField": ...

    @overload
    def observe_linear(
        self, matrix: MatrixLike, values: Any = ..., noise_std: Any = ..., *, likelihood: Any
    ) -> Any: ...

    def observe_linear(
        self, matrix: Any, values: Any = None, noise_std: Any = None, *, likelihood: Any = None
    ) -> Any:
        """Like `observe`, for `values = matrix @ x + noise` with x flat.

        A row over many nodes, such as a sum or a ray, costs one solve and fills no precision.
        """
        if likelihood is not None and noise_std is None:
            from mrf.likelihoods.data import Data
            from mrf.likelihoods.latent_field import LatentField

            return LatentField(self, Data.of(self._functionals(matrix), values, likelihood))
        if values is None or noise_std is None or likelihood is not None:
            raise InputError("give values and a noise_std, or else a likelihood")
        data = Measurements.of(self._functionals(matrix), values, noise_std)
        data = data if self._origin is None else data.shifted(-self._origin)
        is_dense = data.are_dense(self.domain)
        local, dense = data.only(~is_dense), data.only(is_dense) if is_dense.any() else None
        terms = self._terms + replace(local.terms(), dense_rows=dense)
        field = field_of(self.domain, terms, self._prior, stacked(self._data, local), self._origin)
        return field._settled(self._terms, check=not data.stds.all())

    def given(self, values: Mapping[Hashable, float]) -> "GaussianField":
        """The field with nodes of `graph` clamped to values, keeping its shape."""
        nodes = [self.domain.index(node, or_index=True) for node in values]
        rows = sparse.eye_array(self.size, format="csr")[nodes]
        return self.observe_linear(rows, list(values.values()), 0.0)

    def at_temperature(self, temperature: float) -> "GaussianField":
        """The field with its whole energy divided by `temperature` (Szeliski, 1987, eq. 35).

        To scale the prior alone (eq. 12), call this before `observe`.
        """
        heat = checks.positive("temperature", temperature)
        return self._mapped(self.domain, lambda part: part.tempered(heat), self._origin)

    def shifted(self, offset: ArrayLike) -> "GaussianField":
        """The law of the field plus `offset`, a number or an array of `shape`."""
        x = self._flat("offset", offset if np.ndim(offset) else np.full(self.shape, offset))
        return self._with_origin(x if self._origin is None else self._origin + x)

    def _with_origin(self, origin: Floats) -> "GaussianField":
        return field_of(self.domain, self._terms, self._prior, self._data, origin)

    def with_trend(
        self, covariates: Mapping[Hashable, ArrayLike], std: float | None = None
    ) -> "GaussianField":
        """The law of the field plus a trend whose coefficients are unknown, as global nodes.

        Parameters
        ----------
        covariates : dict
            From each coefficient's name to a number, such as 1 for a level, or an array on the
            grid. With 0, the coefficient enters only through the rows of `observe_linear`.
        std : float, optional
            That of each coefficient's prior, about 0. By default they have none.

        Returns
        -------
        GaussianField
            Flat: the nodes, which include the trend, and then the coefficients. `observe` takes
            the same sites as before, and `domain.split` parts a mean, a std or draws.
        """
        design = design_matrix(self.domain, covariates)
        domain = self.domain.replace(global_nodes=(*self.domain.global_nodes, *covariates))
        origin = None if self._origin is None else np.pad(self._origin, (0, len(covariates)))
        field = self._mapped(domain, lambda part: part.about_trend(design), origin)
        if std is None:
            return field
        weights = (np.arange(domain.size) >= self.size) / checks.positive("std", std) ** 2
        return field + GaussianField(sparse.diags_array(weights), shape=domain)

    def _prior_terms(self) -> Terms:
        if self._data is None:
            return self._terms
        return self._prior() if callable(self._prior) else self._prior

    def _mapped(
        self, domain: Domain, change: Callable[[Any], Any], origin: Floats | None
    ) -> "GaussianField":
        """The field whose terms, prior and data are each changed alike."""
        terms = change(self._terms)
        if self._data is None:
            return field_of(domain, terms, origin=origin)
        return field_of(domain, terms, change(self._prior_terms()), change(self._data), origin)

    def _on(self, domain: Domain) -> "GaussianField":
        """The same energy on a domain that may have further global nodes."""
        if domain.global_nodes == self.domain.global_nodes:
            return self
        own = [domain.index(name) for name in self.domain.global_nodes]
        nodes = np.r_[: math.prod(domain.sides), own].astype(np.int64)
        reader = sparse.eye_array(domain.size, format="csr")[nodes]
        origin = None if self._origin is None else reader.T @ self._origin
        return self._mapped(domain, lambda part: part.transformed(reader), origin)

    def _about(self, origin: Floats | None) -> "GaussianField":
        """The same field, with its parts held about another origin."""
        if origin is None or origin is self._origin:
            return self
        move = -origin if self._origin is None else self._origin - origin
        return self._mapped(self.domain, lambda part: part.shifted(move), origin)

    def __add__(self, other: "GaussianField") -> "GaussianField":
        """The field whose energy is the sum of both: the sum of the priors, with all the data."""
        if not isinstance(other, GaussianField):
            return NotImplemented
        domain = self.domain.joined(other.domain)
        one, two = self._on(domain), other._on(domain)
        origin = two._origin if one._origin is None else one._origin
        one, two = one._about(origin), two._about(origin)
        terms, data = one._terms + two._terms, stacked(one._data, two._data)
        prior = terms if data is None else one._prior_terms() + two._prior_terms()
        if data is not None:  # the evidence needs the prior's constraints first
            exact = data.only(data.stds == 0)[:2] if not data.stds.all() else None
            terms = replace(terms, constraints=stacked(prior.constraints, exact))
        total = field_of(domain, terms, prior, data, origin)._settled(one._terms, check=True)
        if self.domain.mask is not other.domain.mask:
            total._refuse_links_outside()
        return total

    def _settled(self, before: Terms, check: bool) -> "GaussianField":
        """A new field, with dense rows filled in if that pays, and its exact data checked now."""
        dense = self._terms.dense_rows
        if (filled := filled_if_cheaper(self._terms, before, self.domain)) is not None:
            self._terms, self._data = filled, stacked(self._data, dense)
        if check and (self._terms.constraints or (dense and not dense.stds.all())):
            self.solver  # noqa: B018  (contradictions are reported where they are made)
        return self

    @cached_property
    def solver(self) -> Solver:
        """The factor and the multigrid hierarchy, kept for as long as the field."""
        return Solver(self._terms, self.domain, self._origin)

    def reduced(self) -> Reduction:
        """The field without constraints or mask, which samplers run on and then `expand`."""
        if self._terms.dense_rows is None:
            return self.solver.reduction
        return reduced(self._filled, self.mask)

    def log_evidence(self) -> float:
        """The log density of all the data observed so far: the log marginal likelihood.

        Where the prior is improper it is restricted (REML): the density of the orthonormal
        contrasts of the data that no free direction moves. `given` values are exact data, and
        one that the others imply does not count. It takes two Cholesky factors.

        Raises
        ------
        InputError, NotPositiveDefiniteError, TooLargeError

        Warns
        -----
        ConvergenceWarning
            If the field is so ill-conditioned that rounding may move the result.
        """
        if self._data is None:
            return 0.0
        if self.mask is not None and not self.domain.inside.ravel()[self._data.rows.indices].all():
            raise InputError("a field in this sum has data outside the mask: observe after adding")
        prior = Solver(self._prior_terms(), self.domain)
        return evidence.log_evidence(prior, self.solver, self._data)

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("solver", "_about_zero", "_filled", "graph")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    def __repr__(self) -> str:
        parts = [repr(self.domain).removeprefix("Domain(")[:-1]]
        if self.constraints is not None:
            parts.append(f"{len(self.constraints[1]):,} exact data")
        return f"GaussianField({', '.join(parts)})"


def field_of(
    domain: Domain,
    terms: Terms,
    prior: Terms | Callable[[], Terms] | None = None,
    data: Measurements | None = None,
    origin: Floats | None = None,
) -> GaussianField:
    """A field of parts that are already checked.

    A `prior` that is a function is rebuilt for the evidence, so that a posterior need not hold it.
    """
    field = GaussianField.__new__(GaussianField)
    field._domain, field._terms, field._prior, field._data = domain, terms, prior or terms, data
    field._origin = origin
    return field


def terms_of(field: GaussianField) -> Terms:
    """The field's own energy, with its dense rows apart. It must not be changed."""
    return field._about_zero


def as_gaussian(field: Any, purpose: str) -> GaussianField:
    """The field itself, or a `MarkovField` with quadratic potentials converted."""
    if isinstance(field, GaussianField):
        return field
    if hasattr(field, "to_gaussian"):
        return as_gaussian(field.to_gaussian(), purpose)
    raise InputError(f"{purpose} needs a GaussianField, not {type(field).__name__}")
