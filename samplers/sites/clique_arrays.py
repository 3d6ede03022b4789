"""A Markov field as the flat arrays that the general kernels read."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrf.markov.clique_terms import FunctionTerm
from mrf.markov.field import MarkovField
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, Ints
from samplers.sites.functions import Callables

_CLIQUE = np.dtype(
    [("first", "i4"), ("stop", "i4"), ("base", "i8"), ("weight", "f8"), ("address", "i8")]
)
_MEMBER = np.dtype([("node", "i4"), ("stride", "i4")])
_LINK = np.dtype(
    [
        *[("clique", "i4"), ("stride", "i4")],
        *[("other", "i4"), ("other_stride", "i4"), ("base", "i8"), ("weight", "f8")],
    ]
)
_BYTES_A_MEMBER = 150  # the records above take up to 72, and building them about as much again


class CliqueArrays(NamedTuple):
    """Clique c joins `members[first:stop]`; site i lies in `links[starts[i]:starts[i + 1]]`.

    A clique's energy is its weight times `values[base + sum of state * stride]` or, if it has an
    address, times that function of its members and of the parameters from `values[base]` on.
    A link to a table of one or two nodes repeats all that the site needs, so that a sweep reads
    memory in order; in any other link, `other` is -1.
    """

    states: Ints
    starts: Ints
    links: NDArray[Any]
    cliques: NDArray[Any]
    members: NDArray[Any]
    values: Floats
    ranges: Floats


def lay_out(field: MarkovField) -> tuple[CliqueArrays, Callables]:
    """The field's layout, and the functions that its addresses point to."""
    member_count = sum(term.cliques.size for term in field.terms)
    require_memory(_BYTES_A_MEMBER * member_count, "laying out the cliques", "use fewer")
    callables = Callables([term for term in field.terms if isinstance(term, FunctionTerm)])
    functions = zip(callables.addresses, callables.parameters, strict=True)
    cliques = np.zeros(sum(len(term.cliques) for term in field.terms), _CLIQUE)
    members = np.zeros(member_count, _MEMBER)
    values = [np.empty(0)]
    clique = member = base = 0
    for term in field.terms:
        count, arity = term.cliques.shape
        own, joined = cliques[clique : clique + count], members[member : member + count * arity]
        if isinstance(term, FunctionTerm):
            own["address"], block = next(functions)
        else:
            block = term.tables
            strides = [math.prod(block.shape[axis + 2 :]) for axis in range(arity)]
            joined["stride"] = np.tile(strides, count)
        own["first"] = member + arity * np.arange(count)
        own["stop"] = own["first"] + arity
        own["base"] = base + block[0].size * np.arange(len(block))
        own["weight"] = term.weights / field.temperature
        joined["node"] = term.cliques.ravel()
        values.append(block.ravel())
        clique, member, base = clique + count, member + count * arity, base + block.size
    links = _links(cliques, members)
    starts = np.append(0, np.cumsum(np.bincount(members["node"], minlength=field.size)))
    layout = CliqueArrays(
        field.states.copy(),
        starts,
        links,
        cliques,
        members,
        np.concatenate(values),
        field.ranges.copy(),
    )
    return layout, callables


def _links(cliques: NDArray[Any], members: NDArray[Any]) -> NDArray[Any]:
    order = np.argsort(members["node"], kind="stable")
    arities = cliques["stop"] - cliques["first"]
    owners = np.repeat(np.arange(len(cliques)), arities)[order]
    partners = (cliques["first"].astype(np.int64) + cliques["stop"] - 1)[owners] - order
    is_simple = ((arities <= 2) & (cliques["address"] == 0))[owners]
    links = np.empty(len(members), _LINK)
    links["clique"], links["stride"] = owners, members["stride"][order]
    links["other"] = np.where(is_simple, members["node"][partners], -1)
    links["other_stride"] = members["stride"][partners] * (partners != order)
    links["base"], links["weight"] = cliques["base"][owners], cliques["weight"][owners]
    return links
