"""Every sampler and minimiser, against enumeration or dense algebra."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
from hypothesis import strategies as st

import mrf
import samplers
from mrf.lines import LineProcess
from validation.approximations.entry import Approximation, lacks_any, powers_of_ten, seeds
from validation.oracles.dispatch import exact
from validation.strategies import discrete_fields, gaussian_fields

_DRAWS = 3000
_RAREST = 20 / _DRAWS  # of a node's spread: a state that is hardly visited has no standard error


def _score(chain: samplers.Chain, field: Any) -> float:
    """The worst error of a mean, in standard errors."""
    right = exact(field)
    if lacks_any(chain.mean, right.mean):
        return np.inf
    error = right.std / np.sqrt(np.nan_to_num(chain.ess.ravel(), nan=_DRAWS))
    floor = _RAREST * (field.states > 0) if hasattr(field, "states") else 0
    rounding = 1e-9 * np.nanmax(abs(right.mean)) + 1e-300
    return float(np.nanmax(abs(chain.mean.ravel() - right.mean) / (error + floor / 6 + rounding)))


def _chain_error(sampler: Callable[..., samplers.Chain], field: Any, seed: int) -> float:
    draws = _DRAWS // 5 if sampler in (samplers.direct, samplers.multigrid) else 2 * _DRAWS
    return _score(sampler(field, draws, rng=seed), field)


def _ring_error(
    sampler: Callable[..., samplers.Chain], is_angle: bool, coupling: float, unit: float, seed: int
) -> float:
    """Three real nodes in a ring, each drawn towards 1, against the midpoint rule."""
    states = mrf.Angle(2 * np.pi * unit) if is_angle else mrf.Interval(0, 2 * np.pi * unit)
    pair = mrf.Potential(
        lambda a, b, u: -math.cos((a - b) / u), 2, weights=coupling, parameters=[unit]
    )
    pull = mrf.Potential(lambda a, u: -math.cos(a / u - 1), 1, parameters=[unit])
    field = mrf.MarkovField(nx.cycle_graph(3), states, [pair, pull])
    found = np.cos(sampler(field, _DRAWS, rng=seed).draws / unit)
    grid = 2 * np.pi * (np.arange(64) + 0.5) / 64
    transfer = np.exp(coupling * np.cos(grid - grid[:, None]) + np.cos(grid - 1))
    law = np.linalg.matrix_power(transfer, 3).diagonal()
    errors = (found.mean(axis=(0, 1)) - law @ np.cos(grid) / law.sum()) / found.std(axis=(0, 1))
    return float((abs(errors) * np.sqrt(samplers.ess(found, "mean"))).max())


def _marginal_error(field: mrf.MarkovField, seed: int) -> float:
    found = samplers.estimate_marginals(field, sweeps=_DRAWS, rng=seed).marginals
    return float(max(abs(p - q).max() for p, q in zip(found, exact(field).marginals, strict=True)))


def _excess_variance(field: mrf.GaussianField, sweeps: int, seed: int) -> float:
    chain = samplers.coarse_to_fine(field, 200, rng=seed, sweeps=sweeps)
    return float(np.nanmax(chain.std.ravel() / exact(field).std - 1) * 800**0.5)


def _annealing_gap(field: mrf.MarkovField, seed: int) -> float:
    states = np.array(list(itertools.product(*map(range, field.states))))
    return float(field.energy(samplers.anneal(field, rng=seed).best) - field.energy(states).min())


def _one_site_gain(field: mrf.MarkovField, seed: int) -> float:
    state = samplers.iterated_modes(field, rng=seed).ravel()
    moves = [(node, value) for node, count in enumerate(field.states) for value in range(count)]
    nearby = [np.where(np.arange(field.size) == node, value, state) for node, value in moves]
    return float(field.energy(state) - field.energy(nearby).min())


def _process(jump: float, seed: int) -> LineProcess:
    observed = jump * np.array([[0, 0, 1], [0, 1, 1]]) + np.random.default_rng(seed).normal(
        0, 0.1, (2, 3)
    )
    return LineProcess(observed, leak=1e-3)


def _line_error(jump: float, seed: int) -> float:
    process = _process(jump, seed)
    return _score(
        samplers.lines.sample(process, _DRAWS, rng=seed, keep="draws").chain, process.field
    )


def _line_gap(minimiser: Callable[..., Any], jump: float, seed: int) -> float:
    process, least = _process(jump, seed), np.inf
    for states in itertools.product((0, 1), repeat=len(process.links)):
        lines = np.reshape(states[:3], (1, 3)), np.reshape(states[3:], (2, 2))
        depth = exact(process.given_lines(lines)).mean.reshape(process.shape)
        least = min(least, process.energy(depth, lines))
    found = minimiser(process, **({"rng": seed} if minimiser is samplers.lines.anneal else {}))
    return float((process.energy(found.depth, found.lines) - least) / process.straight_cost)


def _mesh_plate(rows: int, shift: float) -> mrf.GaussianField:
    root = nx.laplacian_matrix(nx.triangular_lattice_graph(rows, 40)).astype(float)
    root.setdiag(root.diagonal() + shift)
    return mrf.GaussianField(root @ root)


_MESHES = st.builds(_mesh_plate, st.integers(5, 25), powers_of_ten(-3, 0))
_SPINS = st.builds(
    mrf.potts,
    st.sampled_from([(4, 4), (12,), (2, 2, 3)]),
    st.integers(2, 3),
    st.sampled_from([0.5, 1.0, 3.0]),
    periodic=st.booleans(),
).map(lambda field: field.given({field.nodes[0]: 1}))
_PLATES = st.builds(
    lambda rigidity, noise: mrf.thin_plate((17, 17), rigidity).observe(
        [(2, 3), (14, 5), (8, 15)], [0, 1, 3], noise
    ),
    powers_of_ten(-2, 2),
    powers_of_ten(-2, 1),
)
_CREASED = st.builds(
    lambda column: mrf.thin_plate((24, 24), creases=[[(-1, 5), (25, column)]]).observe(
        [(2, 1), (20, 3), (11, 6), (3, 20), (19, 22)], range(5), 0.1
    ),
    st.integers(10, 18),
)
_JUMPS = st.sampled_from([1.0, 0.3, 0.6, 3.0])
_ANY = st.one_of(discrete_fields(), _SPINS, gaussian_fields())
_STANDARD_ERRORS = "the worst error of a mean, in standard errors"

ENTRIES = (
    *(
        Approximation(
            f"samplers.{sampler.__name__}",
            "enumeration, or dense least squares",
            _STANDARD_ERRORS,
            6,
            {"field": fields, "seed": seeds},
            partial(_chain_error, sampler),
            (sampler,),
        )
        for sampler, fields in (
            (samplers.gibbs, _ANY),
            (samplers.metropolis, _ANY),
            (samplers.swendsen_wang, _SPINS),
            (samplers.tempering, st.one_of(discrete_fields(), _SPINS)),
            (samplers.direct, gaussian_fields(400)),
            (samplers.multigrid, st.one_of(_PLATES, _CREASED, _MESHES, gaussian_fields(200))),
        )
    ),
    Approximation(
        "bounded nodes and angles",
        "a transfer matrix",
        _STANDARD_ERRORS,
        6,
        {
            "sampler": st.sampled_from([samplers.gibbs, samplers.metropolis, samplers.tempering]),
            "is_angle": st.booleans(),
            "coupling": st.sampled_from([0.2, -1.0, 5.0]),
            "unit": powers_of_ten(-6, 6),
            "seed": seeds,
        },
        _ring_error,
        examples=4,
    ),
    Approximation(
        "samplers.estimate_marginals",
        "enumeration",
        "the worst error of a probability",
        0.05,
        {"field": st.one_of(_SPINS, discrete_fields()), "seed": seeds},
        _marginal_error,
        (samplers.estimate_marginals,),
        examples=4,
    ),
    Approximation(
        "samplers.coarse_to_fine",
        "dense least squares",
        "the most by which a std is too large, in standard errors; too small is its known bias",
        5,
        {"field": _PLATES, "sweeps": st.sampled_from([5, 1, 300]), "seed": seeds},
        _excess_variance,
        (samplers.coarse_to_fine,),
        examples=4,
    ),
    Approximation(
        "samplers.anneal",
        "enumeration",
        "the energy above the least",
        1.0,
        {"field": discrete_fields(7), "seed": seeds},
        _annealing_gap,
        (samplers.anneal,),
    ),
    Approximation(
        "samplers.iterated_modes",
        "enumeration",
        "the most that one node's move would gain",
        1e-9,
        {"field": discrete_fields(7), "seed": seeds},
        _one_site_gain,
        (samplers.iterated_modes,),
    ),
    Approximation(
        "samplers.lines.sample",
        "the oracle for mixed fields",
        _STANDARD_ERRORS,
        6,
        {"jump": _JUMPS, "seed": seeds},
        _line_error,
        (samplers.lines.sample,),
        examples=4,
    ),
    *(
        Approximation(
            f"samplers.lines.{minimiser.__name__}",
            "enumeration of the lines",
            "the energy above the least, in straight line elements",
            bound,
            {"jump": _JUMPS, "seed": seeds},
            partial(_line_gap, minimiser),
            (minimiser,),
            examples=3,
        )
        # The second ignores what corners cost, and each of this grid's two vertices may be one.
        for minimiser, bound in ((samplers.lines.anneal, 2), (samplers.lines.graduated, 4))
    ),
)
