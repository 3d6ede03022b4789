"""Gibbs sweeps beside dwave-samplers, cluster moves beside Gibbs, and the sweep's limits."""

import math
from itertools import product

import networkx as nx
import numpy as np

import mrf
import samplers
from benchmarks.harness import Row, data_folder, growth_rows, peak_bytes, require_agreement, timed
from benchmarks.machine import arithmetic_rate
from benchmarks.release import now_and_released

_CRITICAL = 2 / math.log(1 + math.sqrt(2))


def _beside_dwave(job, graph, couplings, temperature, at_least):
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    field = mrf.ising(graph, couplings, temperature=temperature)
    model = dimod.BQM(
        dict.fromkeys(graph, 0), dict(zip(graph.edges, -couplings, strict=True)), 0, "SPIN"
    )

    def theirs(sweeps):
        options = {"beta_schedule_type": "custom", "proposal_acceptance_criteria": "Gibbs"}
        schedule = [1 / temperature] * sweeps
        return SimulatedAnnealingSampler().sample(model, beta_schedule=schedule, seed=1, **options)

    def ours(sweeps):
        return samplers.gibbs(field, 1, chains=1, burn_in=sweeps - 1, rng=0)

    ours(2)
    rates, results = [], []
    for run, sweeps in ((ours, 3000), (theirs, 300)):
        (short, _), (long, result) = (timed(lambda n=n, run=run: run(n)) for n in (10, 10 + sweeps))
        rates.append(sweeps * len(graph) / (long - short))  # the difference leaves out the set-up
        results.append(result)
    energies = field.energy(results[0].draws[0, 0]) * temperature, results[1].first.energy
    spread = 2 * math.sqrt(np.sum(couplings**2))  # generous for one draw's energy
    if abs(energies[0] - energies[1]) > 4 * spread:
        raise AssertionError(f"{job}: the energies differ: {energies}")
    detail = f"{rates[0] / 1e6:,.0f} and {rates[1] / 1e6:.0f} million a second"
    return Row(
        job, "updates a second over dwave-samplers'", rates[0] / rates[1], at_least, detail=detail
    )


def bench_gibbs():
    grid, rng = (
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(256, 256)),
        np.random.default_rng(0),
    )
    yield _beside_dwave("Gibbs, 256 x 256 Ising graph", grid, np.ones(len(grid.edges)), 2.6, 10)
    graph = nx.gnm_random_graph(256**2, 2 * 256**2, seed=0)
    yield _beside_dwave(
        "Gibbs, random graph and couplings", graph, rng.normal(size=2 * 256**2), 2.0, 4
    )


_POTTS_SCRIPT = """
import timeit, numpy as np, mrf, samplers
for states in (3, 16):
    for bias in (0.0, np.random.default_rng(0).normal(size=(256, 256, states))):
        field = mrf.potts((256, 256), states, 0.9, bias)
        run = lambda n: samplers.gibbs(field, 1, chains=1, burn_in=n, rng=0)
        short, long = (min(timeit.repeat(lambda: run(n), number=1, repeat=3)) for n in (1, 601))
        print(600 * field.size / (long - short), field.energy(run(200).draws[0, 0]))
"""


def bench_potts_gibbs():
    found, expected = (np.reshape(side, (4, 2)) for side in now_and_released(_POTTS_SCRIPT))
    jobs = product((3, 16), (("", 8), (", a table at each site", 4)))
    for (states, (name, least)), ours, theirs in zip(jobs, found, expected, strict=True):
        job = f"Gibbs, 256 x 256 Potts of {states} states{name}"
        require_agreement(ours[1], theirs[1], 0.05, f"{job}: a draw's energy")
        detail = f"{ours[0] / 1e6:.0f} and {theirs[0] / 1e6:.1f} million a second"
        yield Row(job, "updates over 0.1.0's", ours[0] / theirs[0], least, None, detail)


def bench_stereo_energy():
    import maxflow.fastmin
    from PIL import Image

    for scene in ("tsukuba", "venus"):
        folder = data_folder() / "stereo" / scene
        left, right = (
            np.asarray(Image.open(folder / name).convert("L"), float)[100:228]
            for name in ("im2.png", "im6.png")
        )
        shifted = np.stack([right[:, 120 - d : 280 - d] for d in range(20)], axis=-1)
        costs, jumps = abs(left[:, 120:280, None] - shifted).clip(max=20), 10 * (1 - np.eye(20))
        field = mrf.potts((128, 160), 20, 10.0, -costs)
        ours, found = timed(lambda field=field: samplers.best_state(field, rng=0))
        theirs, labels = timed(lambda c=costs, j=jumps: maxflow.fastmin.aexpansion_grid(c, j))
        energies = [
            maxflow.fastmin.energy_of_grid_labeling(costs, jumps, x) for x in (found.state, labels)
        ]
        job, detail = f"Potts stereo, {scene}, 128 x 160 x 20", f"{ours:.2f} and {theirs:.2f} s"
        yield Row(job, "energy over PyMaxflow's", energies[0] / energies[1], at_most=1.01)
        yield Row(job, "time over PyMaxflow's", ours / theirs, at_most=3, detail=detail)


def bench_cluster_moves():
    field, rates = mrf.ising((128, 128), temperature=_CRITICAL, periodic=True), []
    for sampler, draws, thin in ((samplers.swendsen_wang, 8000, 1), (samplers.gibbs, 8000, 200)):
        sampler(field, 1, burn_in=0)
        options = {"chains": 2, "burn_in": 100 * thin, "thin": thin, "rng": 0}
        seconds, chain = timed(lambda: sampler(field, draws, **options), 1)  # noqa: B023
        rates.append(samplers.ess(abs(chain.draws.mean(axis=(2, 3)) - 0.5)) / seconds)
    job, detail = (
        "Swendsen-Wang, critical 128 x 128 Ising",
        f"{rates[0]:.0f} and {rates[1]:.1f} a second",
    )
    yield Row(
        job,
        "effective draws of the magnetisation over Gibbs's",
        rates[0] / rates[1],
        20,
        detail=detail,
    )


def gibbs_cost(side):
    def run(side):
        return samplers.gibbs(
            mrf.ising((side, side), temperature=3), 1, chains=1, burn_in=200, rng=0
        )

    run(16)
    before = peak_bytes()
    return timed(lambda: run(side))[0], peak_bytes() - before


def bench_growth():
    yield from growth_rows("Gibbs, 200 sweeps with set-up", gibbs_cost)


def bench_sweep_limit():
    field = mrf.ising((256, 256), temperature=3)
    samplers.gibbs(field, 1)
    short, long = (
        timed(lambda n=n: samplers.gibbs(field, 1, chains=1, burn_in=n))[0] for n in (0, 5000)
    )
    # An update: 8 for the neighbours, 5 for random bits, 20 for the exponential, 7 to decide.
    rate, peak = 40 * 5000 * field.size / (long - short), 2 * arithmetic_rate()
    detail = f"{rate / 1e9:.0f} of {peak / 1e9:.0f} billion single-precision operations a second"
    yield Row(
        "Gibbs sweep, 256 x 256 Ising",
        "share of one core's arithmetic rate",
        rate / peak,
        detail=detail,
    )
