"""Small jobs that between them call the kernels, so that later runs find those compiled.

`python -m gibbsfield.tasks.warm_up JOB ...` runs some of them.
"""

import gc
import math
import sys
import warnings
from collections.abc import Callable, Iterable

import numpy as np

import mrf
from mrf.runtime.progress import progress
from mrf.typing import Floats


def _scene(side: int, share: float) -> Floats:
    """A step on a wavy slope, of which a share is seen."""
    rng, (rows, columns) = np.random.default_rng(0), np.indices((side, side))
    heights = np.sin(rows / 5) + 9.0 * (columns > side / 2) + rng.normal(0, 0.05, rows.shape)
    return np.where(rng.random(rows.shape) < share, heights, np.nan)


def _plate(side: int) -> mrf.GaussianField:
    sites = [(1, 1), (side - 2, 3), (4, side - 2), (side / 2, side / 2)]
    return mrf.thin_plate((side, side)).observe(sites, [0, 1, 3, 2], 0.1)


def _factors() -> None:
    field = _plate(40)
    field.std()
    field.mean()


def _gridding() -> None:
    from gibbsfield.tasks.interpolate import interpolate

    interpolate(_scene(70, 0.7), draws=2, rng=0)
    seen = _scene(40, 0.5)
    rows, columns = np.nonzero(np.isfinite(seen))
    interpolate((columns, rows, seen[rows, columns]), at=([3.5], [4.5]), draws=1, rng=0)


def _edges() -> None:
    import samplers
    from gibbsfield.tasks.interpolate import interpolate

    seen = _scene(32, 0.3)
    interpolate(seen, find_edges=True)
    interpolate(seen, guide=_scene(32, 1))
    process = mrf.lines.LineProcess.fit(seen[10:22, 10:22])
    samplers.lines.sample(process, 5, rng=0)
    samplers.lines.anneal(process, rng=0)


def _gaussian_samplers() -> None:
    import samplers

    for sampler in (samplers.multigrid, samplers.gibbs, samplers.metropolis, samplers.direct):
        sampler(_plate(24), 4, rng=0)


def _graphs() -> None:
    import networkx as nx

    import samplers

    _plate(80).mean("multigrid")
    mesh = mrf.membrane(nx.triangular_lattice_graph(50, 90)).observe([(0, 0)], [1.0], 0.1)
    samplers.multigrid(mesh, 4, rng=0)
    counts = mrf.membrane((8, 8)).observe([(2, 2)], [3], likelihood=mrf.likelihoods.Poisson())
    samplers.hamiltonian(counts, 4, rng=0)
    aligned = mrf.Potential(lambda a, b: -math.cos(a - b), cliques=2)
    for states in (mrf.Angle(), None):  # the steps of undeclared angles run away
        samplers.gibbs(mrf.MarkovField(nx.path_graph(3), states, [aligned]), 50, rng=0)


def _discrete() -> None:
    import networkx as nx

    import samplers

    table = np.where(np.eye(3), np.inf, np.arange(9.0).reshape(3, 3) / 9)
    general = mrf.MarkovField(nx.grid_2d_graph(4, 4), 3, [mrf.Potential(table, 2)])
    for field in (mrf.ising((30, 30), 0.3), mrf.potts((24, 24), 3, 0.5), general):
        for sampler in (samplers.gibbs, samplers.metropolis, samplers.block_gibbs):
            sampler(field, 4, rng=0)
        samplers.tempering(field, 4, rng=0)
        samplers.anneal(field, [2, 1], rng=0)
        samplers.best_state(field, 0.1, rng=0)
        samplers.estimate_marginals(field, seconds=0.1, rng=0)
        if field is not general:
            samplers.swendsen_wang(field, 4, rng=0)


def _sparse_filter() -> None:
    import filters

    seen = [filters.Observation(None, _scene(24, share), 0.1) for share in (0.1, 0.2, 0.3)]
    step = filters.Dynamics(filters.shift((24, 24), 1), 0.1)
    model = filters.Model(filters.no_prior((24, 24)), step, seen, mrf.thin_plate((24, 24)))
    filters.run(model, filters.SparseKL())


def _filters() -> None:
    import networkx as nx

    import filters
    from validation.problems import cone_problem

    model = cone_problem("P1", 12, 3, rng=0)[1]
    filters.smooth(model, filters.SparseKL(), tolerance=0.01, draws=2, rng=0)
    for method in (filters.Information(), filters.MaskedSeries(), filters.BandSweep()):
        filters.run(model, method)
    links = mrf.membrane(nx.random_regular_graph(3, 400, 0))  # no coordinates; and a sum over all
    seen = [filters.Observation(np.ones((1, 400)), [1.0], 1.0)] * 3
    start, step = filters.prior(np.zeros(400), 1.0), filters.Dynamics(np.eye(400), 0.1)
    filters.run(filters.Model(start, step, seen, links), filters.SparseKL())
    parts = filters.prior([0.0], 1.0), filters.Dynamics([[1.0]], 1.0)
    filters.smooth(filters.Model(*parts, [filters.Observation(None, [1.0], 1.0)] * 100))
    filters.run_many(*parts, None, np.ones((1, 3)), 1.0)


def _motion() -> None:
    from filters.tracking import Part, TrackingModel
    from gibbsfield.tasks.flow import flow
    from gibbsfield.tasks.track import track

    flow([np.roll(_scene(40, 1), shift, 0) for shift in range(3)])
    model = TrackingModel(local=Part(1, 0.5, 2, 3.0), noise_std=0.1)
    track([_scene(24, share) for share in (1, 0.6, 0.8)], smooth=True, model=model)


#: The longest come first, so that workers finish together.
JOBS: dict[str, Callable[[], None]] = {
    job.__name__[1:]: job
    for job in (
        _discrete, _factors, _sparse_filter, _edges, _gaussian_samplers, _motion, _filters,
        _graphs, _gridding,
    )
}  # fmt: skip


def run(name: str) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the runs are too short to be right
        JOBS[name]()


def compile_kernels(names: Iterable[str], executor: object = None) -> None:
    """Run these jobs, here or on an executor."""
    from mrf.runtime.executors import run_tasks

    names = list(names)
    with progress("Compiling", len(names)) as advance:
        for _ in run_tasks(run, names, executor):
            advance(1)


if __name__ == "__main__":
    gc.set_threshold(50_000)  # the compiler makes many lasting objects
    compile_kernels(sys.argv[1:])
