"""Priors for maps of districts: the scaled intrinsic field, alone or with independent parts."""

import functools

import numpy as np
from scipy import sparse

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField, field_of, terms_of
from mrf.gaussian.terms import Measurements, Terms
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.entries import compact, diagonal_matrix, identity
from mrf.priors.smoothness import membrane
from mrf.typing import Graph, Sparse


class _Map:
    """A graph that is equal to another with the same nodes and edges, and attributes of both."""

    def __init__(self, graph: Graph) -> None:
        if not hasattr(graph, "is_directed") or graph.is_directed():
            Domain.of_graph(graph)  # says what is wrong
        self.graph = graph
        self.parts = list(graph.nodes(data=True)), dict(graph.adjacency())

    def kept(self) -> Graph:
        """The graph. Later changes to it no longer reach this object."""
        graph = self.graph.copy()
        self.parts = _Map(graph).parts
        return graph

    def __hash__(self) -> int:
        return len(self.parts[0])

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, _Map) and self.parts == other.parts
        except ValueError:  # attributes that are different arrays
            return False


@functools.lru_cache(maxsize=2)  # a fit builds the prior of one graph again and again
def _scaled(area: _Map) -> tuple[Domain, Sparse, Sparse]:
    """The domain, the scaled precision, and a row for the sum over each part with links."""
    from scipy.sparse.csgraph import connected_components

    plain = membrane(area.kept())
    laplacian, size = terms_of(plain).matrix, plain.size
    part = connected_components(laplacian != 0, directed=False)[1]
    sizes = np.bincount(part)
    # With one node of each part pinned, the covariance G is that of the differences from it.
    pins = np.zeros(size)
    pins[np.unique(part, return_index=True)[1]] = laplacian.diagonal().mean() or 1.0
    factor = Cholesky(laplacian + diagonal_matrix(pins))
    with_mean = factor.solve(1 / sizes[part])
    variances = factor.variances() - 2 * with_mean + (np.bincount(part, with_mean) / sizes)[part]
    alone = sizes[part] == 1
    scales = np.exp(np.bincount(part, np.log(np.where(alone, 1, variances))) / sizes)
    precision = diagonal_matrix(scales[part]) @ laplacian + diagonal_matrix(alone * 1.0)
    sums = sparse.csr_array((np.ones(size), (part, np.arange(size))))[np.flatnonzero(sizes > 1)]
    return plain.domain, compact(precision), compact(sums)


@functools.lru_cache(maxsize=2)
def _in_two_parts(area: _Map) -> tuple[Domain, Sparse, Sparse, Sparse]:
    """For totals and their smooth parts: the domain, the two precisions, and the sums."""
    domain, precision, sums = _scaled(_Map(area.kept()))
    blocks = (precision, [[0, 0], [0, 1.0]]), (identity(domain.size), [[1, -1], [-1, 1.0]])
    smooth, rough, sums = (
        compact(sparse.kron(outer, sparse.csr_array(inner), format="csr"))
        for outer, inner in (*blocks, (sums, [[0, 1.0]]))
    )
    return domain.with_components(2), smooth, rough, sums


def _centred(domain: Domain, precision: Sparse, sums: Sparse) -> GaussianField:
    """The sums are part of the prior, and no data: they must not count in an evidence."""
    zeros = np.zeros(sums.shape[0])
    exact = Measurements(sums, zeros, zeros)
    is_dense = exact.are_dense(domain)
    constraints = None if is_dense.all() else exact.only(~is_dense)[:2]
    dense = exact.only(is_dense) if is_dense.any() else None
    return field_of(domain, Terms(precision, np.zeros(domain.size), constraints, dense))


def besag(graph: Graph, std: float = 1.0) -> GaussianField:
    """The intrinsic autoregression on a graph, scaled so that `std` is a typical node's.

    It is a `membrane` that sums to zero over each connected part, and whose marginal variances
    there have the geometric mean `std^2` (Sorbye and Rue, 2014). A node without neighbours is an
    independent normal of that `std` (Freni-Sterrantino, Ventrucci and Rue, 2018). Add a level by
    `with_trend`.

    Parameters
    ----------
    graph : networkx.Graph
        Edges count by their "weight" attribute, or 1.
    std : float

    Returns
    -------
    GaussianField
        A proper one, in the order `list(graph)`.

    Raises
    ------
    InputError
        Unless `std` is positive.

    Examples
    --------
    >>> import networkx as nx
    >>> besag(nx.disjoint_union(nx.cycle_graph(3), nx.empty_graph(1)), 2.0).std().round(6)
    array([2., 2., 2., 2.])
    """
    domain, precision, sums = _scaled(_Map(graph))
    return _centred(domain, precision / checks.positive("std", std) ** 2, sums)


def bym2(graph: Graph, std: float = 1.0, mixing: float = 0.5) -> GaussianField:
    """A `besag` field plus independent normals, as Riebler and others (2016) scale them.

    Parameters
    ----------
    graph : networkx.Graph
    std : float
        That of a typical node's total.
    mixing : float
        The share of its variance that is smooth, strictly between 0 and 1.

    Returns
    -------
    GaussianField
        Of shape `(len(graph), 2)`. Node `(district, 0)` is the total, where the data go, and
        `(district, 1)` its smooth part. A trend enters both.

    Raises
    ------
    InputError
        Unless `std` is positive and `mixing` is under 1.
    """
    variance, share = checks.positive("std", std) ** 2, checks.positive("mixing", mixing)
    if share >= 1:
        raise InputError(f"mixing must be under 1, not {mixing!r}; for 1, use besag")
    domain, smooth, rough, sums = _in_two_parts(_Map(graph))
    precision = smooth / (variance * share) + rough / (variance * (1 - share))
    return _centred(domain, compact(precision), sums)
