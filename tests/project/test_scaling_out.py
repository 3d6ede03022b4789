import _thread
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import gibbsfield
import mrf
import samplers
from validation.studies import tabulate

pytestmark = pytest.mark.xdist_group("cluster")
PLATE = mrf.thin_plate((12, 12)).observe([(1, 1), (2, 9), (10, 4), (8, 8.5)], [0, 1, 3, 2], 0.1)


def draws(executor=None):
    options = {"draws": 20, "chains": 3, "rng": 0, "executor": executor}
    chains = [
        sampler(PLATE, **options)
        for sampler in (samplers.gibbs, samplers.multigrid, samplers.direct)
    ]
    return np.array([chain.draws for chain in chains]), samplers.gibbs(
        mrf.ising((9, 9), 0.3), **options
    ).draws


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    draws()  # compiles here, once
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(processes=True, **options) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


def test_a_cluster_gives_the_serial_draws(client):
    assert_same(draws(client), draws())


def test_the_command_fills_the_same_tiles_on_a_scheduler_s_workers(client, cli, tmp_path):
    values = gibbsfield.fractal(40, rng=0).values
    values[::3, ::2] = np.nan
    np.save(tmp_path / "in.npy", values)
    for name, flags in (("here", ()), ("there", ("--scheduler", client.scheduler.address))):
        cli(
            "interpolate", tmp_path / "in.npy", "--tile", 20, "-o", tmp_path / f"{name}.npy", *flags
        )
    np.testing.assert_array_equal(np.load(tmp_path / "here.npy"), np.load(tmp_path / "there.npy"))


def test_a_worker_may_die_in_mid_run(client, tmp_path):
    def mean_of_a_chain(fuse, seed):
        if seed == 2 and fuse.exists():
            fuse.unlink()
            os._exit(1)
        return {"mean": samplers.gibbs(mrf.ising((6, 6), 0.3), 20, rng=seed).mean.mean()}

    fuse = tmp_path / "fuse"
    fuse.touch()
    found = tabulate(partial(mean_of_a_chain, fuse), seed=range(5), executor=client)
    assert not fuse.exists()
    assert found == tabulate(partial(mean_of_a_chain, fuse), seed=range(5))


def test_several_threads_give_the_serial_draws():
    with ThreadPoolExecutor(3) as pool:
        for found in (draws(pool), *pool.map(lambda _: draws(), range(3))):
            assert_same(found, draws())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_gives_the_serial_draws():
    expected = draws()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert_same(pool.submit(draws).result(60), expected)


def test_a_large_field_s_draws_do_not_depend_on_threads(monkeypatch):
    field, found = mrf.membrane((300, 300)).observe([(4, 4)], [0], 1), []
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    for threads in ("1", "2"):
        monkeypatch.setenv("GIBBSFIELD_THREADS", threads)
        found.append(
            [
                s(field, 2, chains=1, burn_in=2, rng=0).draws
                for s in (samplers.gibbs, samplers.multigrid)
            ]
        )
    assert_same(*found)
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_an_interrupt_stops_a_long_chain_and_its_threads(request):
    # A background job starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(partial(signal.signal, signal.SIGINT, before))

    field = mrf.ising((64, 64))
    expected = samplers.gibbs(field, 1, rng=0).draws
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        samplers.gibbs(field, 1, burn_in=10**7)
    time.sleep(0.3)
    np.testing.assert_array_equal(samplers.gibbs(field, 1, rng=0).draws, expected)
