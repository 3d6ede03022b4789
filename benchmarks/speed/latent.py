"""Counts on a Gaussian field: integrated Laplace beside NumPyro, Hamiltonian beside Metropolis."""

import math
import warnings

import networkx as nx
import numpy as np
from scipy import stats

import mrf
import samplers
from benchmarks.harness import Row, data_folder, timed

_WARM_UP, _DRAWS = 1000, 20_000  # of NUTS: NumPyro's examples' warm-up, and a long run


def _districts():
    folder = data_folder() / "areal"
    lines = (folder / "germany.adjacency").read_text().splitlines()[1:]
    rows = [[int(word) for word in line.split()] for line in lines if line.strip()]
    graph = nx.empty_graph(len(rows))
    graph.add_edges_from((row[0], other) for row in rows for other in row[2:])
    table = np.genfromtxt(folder / "germany_oral.csv", delimiter=",", names=True)
    return graph, table["Y"], table["E"]


def _nuts(graph, cases, expected):
    """A long run of the non-centred model; the seconds of its warm-up, and of each draw."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as laws
    from numpyro.infer import MCMC, NUTS

    numpyro.enable_x64()
    (one, other), size = np.transpose(graph.edges), len(graph)
    scale = stats.gmean(np.linalg.pinv(nx.laplacian_matrix(graph).toarray()).diagonal())

    def model():
        std = numpyro.sample("std", laws.Exponential(2.0))
        mixing = numpyro.sample("mixing", laws.Uniform())
        level = numpyro.sample("level", laws.ImproperUniform(laws.constraints.real, (), ()))
        smooth = numpyro.sample("smooth", laws.ImproperUniform(laws.constraints.real, (), (size,)))
        rough = numpyro.sample("rough", laws.Normal().expand([size]))
        # Centring is exact, and far less stiff than the usual soft sum of zero.
        energy = jnp.sum((smooth[one] - smooth[other]) ** 2) + smooth.sum() ** 2 / size
        numpyro.factor("icar", -energy / 2)
        mixed = jnp.sqrt(mixing / scale) * (smooth - smooth.mean()) + jnp.sqrt(1 - mixing) * rough
        total = numpyro.deterministic("total", level + std * mixed)
        numpyro.sample("cases", laws.Poisson(expected * jnp.exp(total)), obs=cases)

    def run(draws):
        chain = MCMC(NUTS(model), num_warmup=_WARM_UP, num_samples=draws, progress_bar=False)
        chain.run(jax.random.PRNGKey(0))
        return {name: np.asarray(values) for name, values in chain.get_samples(True).items()}

    run(10)  # NumPyro traces and compiles the model again in each run, so that stays in its time
    (short, _), (long, draws) = (timed(lambda n=n: run(n), 1) for n in (10, _DRAWS))
    return draws, short, (long - short) / (_DRAWS - 10)


def bench_disease_map():
    graph, cases, expected = _districts()

    def build(std, mixing):
        prior = mrf.bym2(graph, std, mixing).with_trend({"level": 1})
        totals = [(district, 0) for district in graph]
        return prior.observe(totals, cases, likelihood=mrf.likelihoods.Poisson(expected))

    priors = {"std": stats.expon(scale=0.5), "mixing": stats.uniform()}
    ours, found = timed(lambda: mrf.integrate(build, **priors), 5)
    draws, warm_up, each = _nuts(graph, cases, expected)
    names = ("total", "level", *priors)
    draws = np.concatenate([draws[name].reshape(1, _DRAWS, -1) for name in names], axis=2)
    theirs = warm_up + each * _DRAWS * 400 / samplers.ess(draws).min()
    job, detail = "BYM2 on the German districts", f"{ours:.2f} and {theirs:.1f} s"
    yield Row(job, "NUTS's time to an ESS of 400 over ours", theirs / ours, 20, detail=detail)
    mean, std = (
        np.r_[field[:-1:2], field[-1], list(parameters.values())]
        for field, parameters in ((found.mean, found.values), (found.std, found.errors))
    )
    worst = abs((mean - draws[0].mean(axis=0)) / draws[0].std(axis=0)).max()
    yield Row(job, "worst error of a mean, in stds", worst, at_most=0.1)
    yield Row(job, "worst error of a std", abs(std / draws[0].std(axis=0) - 1).max(), at_most=0.1)


def bench_cox_process():
    warnings.simplefilter("ignore")  # Metropolis's chains rightly say that they disagree
    prior = mrf.controlled_continuity((64, 64), [0.0008, 0.08, 2.0])
    truth = samplers.direct(prior, 1, chains=1, rng=0).draws[0, 0]
    counts = np.random.default_rng(0).poisson(np.exp(truth)).ravel()
    cells = np.argwhere(np.ones(prior.shape))
    data = mrf.Potential(lambda x, y: math.exp(x) - y * x, 1, parameters=[counts])
    by_sites = prior + mrf.MarkovField.from_arrays(np.zeros(prior.shape, int), [data])

    def ours(draws):
        field = prior.observe(cells, counts, likelihood=mrf.likelihoods.Poisson())
        return samplers.hamiltonian(field, draws, rng=0)

    def theirs(draws):
        return samplers.metropolis(by_sites, draws, burn_in=2 * draws, thin=20, rng=0, start=truth)

    rates, chains = [], []
    for run, draws in ((ours, 4000), (theirs, 2000)):
        run(2)
        seconds, chain = timed(lambda run=run, draws=draws: run(draws), 1)
        rates.append(chain.ess.min() / seconds)
        chains.append(chain)
    gaps = (chains[0].mean - chains[1].mean) / chains[0].std * np.sqrt(chains[1].ess)
    if np.sqrt(np.mean(gaps**2)) > 3:
        raise AssertionError("the two samplers' means differ")
    yield Row(
        "Hamiltonian, 64 x 64 Cox process",
        "least effective draws a second over Metropolis's",
        rates[0] / rates[1],
        50,
        detail=f"{rates[0]:.0f} and {rates[1]:.2f} a second",
    )
