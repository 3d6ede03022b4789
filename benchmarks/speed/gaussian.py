"""Means, exact standard deviations and multigrid draws of Gaussian fields."""

from functools import partial

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

import mrf
import samplers
from benchmarks.harness import Row, in_fresh_process, peak_bytes, require_agreement, timed
from benchmarks.machine import memory_bandwidth
from mrf.linalg.bands import Bands

RESIDUAL = 1e-8


def observed(prior, shape, count=None, hole=False):
    """Data of noise 0.1 on 2% of the nodes, or on `count`; with `hole`, none in the middle."""
    rng = np.random.default_rng(0)
    size = int(np.prod(shape))
    sites = np.transpose(np.unravel_index(rng.choice(size, count or size // 50, False), shape))
    if hole:
        sites = sites[(abs(sites / shape - 0.5) > 0.25).any(axis=1)]
    values = np.sin(sites / 40).prod(axis=1) + 0.1 * rng.normal(size=len(sites))
    return prior(shape).observe(sites, values, 0.1)


def our_mean(prior, side, hole=False):
    """Set-up included: the prior, the data and the hierarchy."""
    return observed(prior, (side, side), hole=hole).mean(tolerance=RESIDUAL / 10)


def bench_means():
    import pyamg

    def aggregation(matrix):
        planes = np.vstack([np.ones(1024**2), *np.indices((1024, 1024)).reshape(2, -1) / 1024])
        return pyamg.smoothed_aggregation_solver(matrix, B=planes.T)

    for prior, hierarchy, peer, target in (
        (mrf.thin_plate, aggregation, "smoothed aggregation", 5),
        (mrf.membrane, pyamg.ruge_stuben_solver, "Ruge-Stuben", 2),
    ):
        our_mean(prior, 128)
        field = observed(prior, (1024, 1024))
        matrix, b = sparse.csr_matrix(field.precision), field.information
        ours, mean = timed(lambda prior=prior: our_mean(prior, 1024))
        theirs, solution = timed(
            lambda build=hierarchy, matrix=matrix, b=b: build(matrix).solve(
                b, tol=RESIDUAL, accel="cg", maxiter=1000
            ),
            repeats=1,
        )
        require_agreement(mean, solution, 1e-3, prior.__name__)
        residual = np.linalg.norm(matrix @ mean.ravel() - b) / np.linalg.norm(b)
        if residual > RESIDUAL:
            raise AssertionError(f"our residual is {residual:.1g}")
        yield Row(
            f"mean of a 1024 x 1024 {prior.__name__.replace('_', ' ')}, 2% data",
            f"times faster than PyAMG {peer} with CG",
            theirs / ours,
            at_least=target,
            detail=f"{ours:.2f} s and {theirs:.1f} s",
        )


def bench_exact_std():
    import cvxopt
    from cvxopt import cholmod

    observed(mrf.thin_plate, (128, 128)).std()
    field = observed(mrf.thin_plate, (512, 512))
    lower = sparse.tril(field.precision, format="coo")
    matrix = cvxopt.spmatrix(lower.data, lower.row.tolist(), lower.col.tolist())

    def factorise():
        factor = cholmod.symbolic(matrix)
        cholmod.numeric(matrix, factor)
        return factor

    ours, std = timed(lambda: observed(mrf.thin_plate, (512, 512)).std())
    theirs, factor = timed(factorise)
    nodes = np.arange(0, field.size, 30_011)
    columns = cvxopt.matrix(sparse.eye_array(field.size, format="csc")[:, nodes].toarray())
    cholmod.solve(factor, columns)
    require_agreement(std.ravel()[nodes] ** 2, np.array(columns)[nodes].diagonal(), 1e-9, "std")
    yield Row(
        "exact std of a 512 x 512 thin plate, 2% data",
        "time over one CHOLMOD analysis and factorisation",
        ours / theirs,
        at_most=2.5,
        detail=f"{ours:.2f} s and {theirs:.2f} s",
    )


def bench_dense_rows():
    side, rng = 300, np.random.default_rng(0)
    domain, along = mrf.Domain((side, side)), sparse.csr_array(np.full((1, 600), 1 / 600))
    ends = rng.uniform(0, side - 1, (100, 2, 2))
    rays = sparse.vstack([along @ domain.interpolator(np.linspace(*e, 600)) for e in ends], "csr")

    def everything(rows, noise):
        field = observed(mrf.thin_plate, (side, side))
        if rows is not None:
            field = field.observe_linear(rows, np.zeros(rows.shape[0]), noise)
        field.std(), field.log_evidence(), samplers.direct(field, 5, rng=0)
        return field.mean().ravel()

    everything(rays, 0)
    plain, _ = timed(lambda: everything(None, 0))
    for name, rows in (("a sum of zero", np.ones((1, side**2))), ("100 exact rays", rays)):
        seconds, mean = timed(lambda rows=rows: everything(rows, 0))
        if abs(rows @ mean).max() > 1e-6:
            raise AssertionError(f"the mean does not keep {name}")
        yield Row(
            f"mean, std, evidence and 10 draws of a 300 x 300 thin plate, with {name}",
            "time over that of the plain field",
            seconds / plain,
            at_most=2,
            detail=f"{seconds:.2f} s and {plain:.2f} s",
        )


def seconds_a_step(sampler, field, steps):
    """One chain, with set-up taken out by timing two lengths."""
    short, long = (
        timed(lambda thin=thin: sampler(field, draws=1, chains=1, burn_in=0, thin=thin, rng=0))[0]
        for thin in (1, 1 + steps)
    )
    return (long - short) / steps


def bench_multigrid_draw():
    field = observed(mrf.membrane, (64, 64, 64), 30)
    cycle, sweep = (seconds_a_step(s, field, 100) for s in (samplers.multigrid, samplers.gibbs))
    cycles = field.solver.multigrid.autocorrelation_time()
    yield Row(
        "an independent multigrid draw, 64 x 64 x 64 membrane, 30 data",
        "cost in our Gibbs sweeps",
        cycles * cycle / sweep,
        at_most=12,
        detail=f"{cycles:.2f} cycles of {1e3 * cycle:.1f} ms; a sweep takes {1e3 * sweep:.1f} ms",
    )


def creased_plate(side):
    crease = np.array([[-0.1, 0.3], [0.4, 0.52], [0.8, 0.45]]) * side
    return observed(partial(mrf.thin_plate, creases=[crease]), (side, side), 12)


def on_a_mesh(power, side):
    """A power of the Laplacian of a Delaunay mesh of random points, with a dozen data."""
    corners = Delaunay(np.random.default_rng(0).random((side**2, 2))).simplices
    edges = corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).tolist()
    root = nx.laplacian_matrix(nx.Graph(edges), range(side**2)).astype(float)
    prior = mrf.GaussianField(root @ root if power == 2 else root)
    return prior.observe(range(12), np.zeros(12), 0.1)


def bench_multigrid_mixing():
    jobs = (
        ("thin plate with a crease", creased_plate, (64, 128, 256, 512)),
        ("membrane on a random mesh", partial(on_a_mesh, 1), (64, 128, 256)),
        ("plate on a random mesh", partial(on_a_mesh, 2), (64, 128, 256)),
    )
    for job, build, sides in jobs:
        for side in sides:
            solver = build(side).solver
            set_up, hierarchy = timed(lambda solver=solver: solver.multigrid, 1)
            seconds, cycles = timed(partial(hierarchy.autocorrelation_time, 40), 1)
            yield Row(
                f"multigrid, {job}, {side**2:,} nodes",
                "autocorrelation time in cycles",
                cycles,
                at_most=4,
                detail=f"{set_up:.1f} s to set up, and {25 * seconds:.0f} ms a cycle",
            )


def mean_cost(side, hole):
    our_mean(mrf.thin_plate, 110)
    before = peak_bytes()
    seconds, _ = timed(lambda: our_mean(mrf.thin_plate, side, hole), 3 if side < 2000 else 1)
    return seconds, peak_bytes() - before


def bench_growth():
    for hole in (False, True):
        (small, _), (large, _) = (in_fresh_process(mean_cost, side, hole) for side in (512, 1024))
        job = "thin plate mean, 512 to 1024 a side" + (", central quarter unobserved" * hole)
        for measure, before, after in zip(("time", "memory"), small, large, strict=True):
            yield Row(job, f"growth in {measure}", after / before, at_most=None if hole else 5)


def bench_large_mean():
    (seconds, _), peak = in_fresh_process(mean_cost, 4096, False)
    job = "mean of a 4096 x 4096 thin plate, 2% data"
    yield Row(job, "peak GB", peak / 1e9, at_most=6, detail=f"{seconds:.0f} s")


def bench_cycle_limit():
    hierarchy = observed(mrf.thin_plate, (2048, 2048)).solver.multigrid
    x, b = np.zeros(hierarchy.size), np.ones(hierarchy.size)
    seconds, _ = timed(lambda: hierarchy.cycle(x, b))
    # Four sweeps and a residual read the bands and b, and read and write x; two transfers follow.
    moved = sum(
        2**depth * 8 * level.matrix.size * (5 * (len(level.matrix.offsets) + 3) + 4)
        for depth, level in enumerate(hierarchy._levels)
        if isinstance(level.matrix, Bands)
    )
    bandwidth = memory_bandwidth()
    yield Row(
        "multigrid cycle, 2048 x 2048 thin plate",
        "share of one core's memory bandwidth",
        moved / seconds / bandwidth,
        detail=f"{moved / seconds / 1e9:.0f} of {bandwidth / 1e9:.0f} GB/s",
    )
