"""What a sum of fields needs: their nodes matched, and a Gaussian energy as clique potentials."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.markov.clique_terms import FunctionTerm
from mrf.typing import Floats, Ints

# Each ratio bounds the digits that its way of writing the energy can cancel.
_MOST_COUPLING = 1e4  # of a pair, over its nodes' own precisions
_LEAST_ROW_SUM = 1e-6  # over the node's own precision


def aligned(host: Domain, guest: Domain, real: Ints | None) -> tuple[Domain, Ints, Ints]:
    """The domain of a sum, and the positions in it of the host's nodes and of the guest's.

    A guest without names may lie on just the host's `real` nodes, if those are passed.
    """
    if host.sides == guest.sides and (not host.names or guest.names in (None, host.names)):
        domain = host.joined(guest)
        local = np.arange(math.prod(host.sides))
        first, second = (
            np.append(local, list(map(domain.index, part.global_nodes))).astype(np.int64)
            for part in (host, guest)
        )
        return domain, first, second
    found = [host.find(node) for node in guest.nodes()]
    positions = np.array([-1 if place is None else place for place in found])
    if guest.names is None:
        is_flat = len(guest.sides) == 1
        if real is None or real.size != guest.size:
            raise InputError(f"cannot add fields of shapes {host.shape} and {guest.shape}")
        if is_flat or (len(host.sides) == 1 and (positions < 0).all()):
            positions = real
    if positions.min() < 0:
        node = guest.name(positions.argmin())
        raise InputError(f"cannot add these fields: only one of them has the node {node!r}")
    return host, np.arange(host.size), positions


def _product(first: float, second: float) -> float:
    return first * second


def _half_squared_difference(first: float, second: float) -> float:
    return (first - second) ** 2 / 2


def _parabola(x: float, curvature: float, centre: float, slope: float) -> float:
    return (curvature * (x - centre) / 2 + slope) * (x - centre)


def gaussian_terms(field: GaussianField) -> tuple[list[FunctionTerm], float]:
    """Terms and a constant that add up to x'Qx / 2 - b'x.

    They are written in differences and completed squares, so that a distant origin costs a
    one-site update no digits. Nodes in very different units keep their plain product.
    """
    diagonal, information = field.precision.diagonal(), field.information
    upper = sparse.triu(field.precision, 1, format="coo")
    pairs, couplings = np.column_stack(upper.coords).astype(np.int32), upper.data
    alike = abs(couplings) <= _MOST_COUPLING * diagonal[pairs].min(axis=1)
    sums = diagonal + np.bincount(pairs[alike].ravel(), couplings[alike].repeat(2), field.size)
    sums[abs(sums) < 32 * np.finfo(float).eps * diagonal] = 0  # a free level stays free
    centred = abs(sums) > _LEAST_ROW_SUM * abs(diagonal)
    centres = np.divide(information, sums, out=np.zeros(field.size), where=centred)
    own = np.column_stack([sums, centres, np.where(centred, 0, -information)])
    nodes, none = np.arange(field.size, dtype=np.int32)[:, None], np.empty((len(pairs), 0))
    parts: tuple[tuple[Ints, Floats, Callable[..., float], Floats], ...] = (
        (pairs, -couplings * alike, _half_squared_difference, none),
        (pairs, couplings * ~alike, _product, none),
        (nodes, np.where(own.any(axis=1), 1.0, 0.0), _parabola, own),
    )
    terms = [
        FunctionTerm(rows[used], weights[used], function, extra[used], (False,) * rows.shape[1])
        for rows, weights, function, extra in parts
        if (used := weights != 0).any()
    ]
    return terms, float(-information @ centres / 2)


def given_values(field: GaussianField) -> Floats:
    """The value of each node that an exact datum fixes, and NaN at the others."""
    clamped = np.full(field.size, np.nan)
    if field.constraints is not None:
        rows, values = field.constraints
        lengths = np.diff(rows.indptr)
        if lengths.max() > 1:
            raise InputError(
                "an exact datum of the Gaussian field ties several nodes together, which no clique "
                "potential can; give it a noise_std above zero"
            )
        clamped[rows.indices] = values[lengths == 1] / rows.data
    return clamped
