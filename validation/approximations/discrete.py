"""Block moves, the search for a best state, and pseudo-likelihood."""

import itertools

import networkx as nx
import numpy as np
from hypothesis import strategies as st

import mrf
import samplers
from validation.approximations.entry import Approximation, seeds
from validation.oracles.dispatch import exact
from validation.strategies import discrete_fields

_DRAWS = 300
_RAREST = 5 / _DRAWS  # a probability that such a run may miss, with no standard error to show it


def _circuit(inputs: int, strength: float, seed: int) -> mrf.MarkovField:
    """Biased bits, and as many random logical gates, of which every third is seen."""
    rng = np.random.default_rng(seed)
    values, biases = list(rng.integers(2, size=inputs)), rng.normal(0, strength, inputs)
    potentials = [mrf.Potential([0, 1], np.arange(inputs)[:, None], weights=biases)]
    for gate in range(inputs, 2 * inputs):
        wires, logic = rng.choice(gate, 2, replace=False), rng.integers(2, size=(2, 2))
        table = np.where(logic[..., None] == [0, 1], 0, np.inf)
        potentials.append(mrf.Potential(table, np.append(wires, gate)[None]))
        values.append(logic[values[wires[0]], values[wires[1]]])
    field = mrf.MarkovField.from_arrays(np.full(2 * inputs, 2), potentials)
    return field.given({field.nodes[gate]: values[gate] for gate in range(inputs, 2 * inputs, 3)})


def _glass(side: int, strength: float, seed: int) -> mrf.MarkovField:
    rng = np.random.default_rng(seed)
    couplings = rng.normal(0, strength, 2 * side * (side - 1))
    return mrf.ising((side, side), couplings, rng.normal(0, 0.3, (side, side)))


def _block_error(field: mrf.MarkovField, table_size: int | None, seed: int) -> float:
    chain = samplers.block_gibbs(field, _DRAWS, burn_in=40, table_size=table_size, rng=seed)
    pairs = zip(chain.marginals, exact(field).marginals, strict=True)
    error = np.mean([abs(found - right).mean() for found, right in pairs])
    return float(error / (1e-10 if chain.is_exact else chain.marginal_errors.mean() + _RAREST / 4))


def _gap_to_the_cut(bias: int, is_disguised: bool, seed: int) -> float:
    """A ferromagnet in a random field, too wide to eliminate, whose best state is a least cut.

    Flipping the meaning of random spins keeps its energies, and hides it from expansion moves.
    """
    graph = nx.grid_graph((7, 7, 7))
    biases = np.random.default_rng(seed).integers(-bias, bias + 1, len(graph))
    flows = nx.DiGraph(graph)
    nx.set_edge_attributes(flows, 2, "capacity")
    for node, pull in zip(graph, biases.tolist(), strict=True):
        flows.add_edge("up", node, capacity=max(2 * pull, 0))
        flows.add_edge(node, "down", capacity=max(-2 * pull, 0))
    least = nx.minimum_cut_value(flows, "up", "down") - len(graph.edges) - abs(biases).sum()
    signs = np.random.default_rng(seed + 1).choice([1, 1 - 2 * is_disguised], len(graph))
    edges = np.array(nx.convert_node_labels_to_integers(graph).edges)
    field = mrf.ising(graph, signs[edges].prod(axis=1), signs * biases)
    return float(1 - samplers.best_state(field, rng=seed).energy / least)


def _learning_error(coupling: float, count: int, seed: int) -> float:
    def build(coupling: float, bias: float) -> mrf.MarkovField:
        return mrf.ising((3, 4), coupling, bias)

    states = np.array(list(itertools.product((0, 1), repeat=12)))
    law = np.exp(-build(coupling, 0.1).energy(states))
    seen = np.random.default_rng(seed).choice(states, count, p=law / law.sum())
    found = mrf.fit(lambda j, h: mrf.PseudoLikelihood(build(j, h), seen), j=0.0, h=0.0)
    truth = {"j": coupling, "h": 0.1}
    return max(abs(found.values[name] - truth[name]) / found.errors[name] for name in truth)


_STRENGTHS = st.sampled_from([1.0, 0.3, 3.0])

ENTRIES = (
    Approximation(
        "samplers.block_gibbs",
        "the oracle's bucket elimination",
        "the mean error of the marginals, in standard errors; in units of 1e-10 if called exact",
        4,
        {
            "field": st.one_of(
                st.builds(_circuit, st.sampled_from([30, 12]), _STRENGTHS, seeds),
                st.builds(_glass, st.sampled_from([8, 5]), _STRENGTHS, seeds),
                discrete_fields(),
            ),
            "table_size": st.sampled_from([16, 4, 64, None]),
            "seed": seeds,
        },
        _block_error,
        (samplers.block_gibbs,),
    ),
    Approximation(
        "samplers.best_state",
        "a minimum cut",
        "the energy above the least, as a share of it",
        0.01,
        {
            "bias": st.sampled_from([4, 2, 6]),
            "is_disguised": st.sampled_from([True, False]),
            "seed": seeds,
        },
        _gap_to_the_cut,
        (samplers.best_state,),
        examples=1,
    ),
    Approximation(
        "pseudo-likelihood",
        "the parameters of states drawn by enumeration",
        "the worst error of a parameter, in its standard errors",
        4.5,
        {
            "coupling": st.sampled_from([0.3, -0.4, 0.0, 0.6]),
            "count": st.sampled_from([100, 1000]),
            "seed": seeds,
        },
        _learning_error,
        examples=4,
    ),
)
