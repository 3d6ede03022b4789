import math

import networkx as nx
import numpy as np
import pytest

import mrf
import samplers
from mrf.errors import ConvergenceWarning

ONE_SITE = pytest.mark.parametrize("sampler", [samplers.gibbs, samplers.metropolis])


@pytest.mark.parametrize("field", [mrf.ising((6, 6)), mrf.potts((6, 6), 4)])
def test_twins_start_apart_at_every_node(field):
    from samplers.sites.plans import plan_for
    from samplers.sites.sweeper import GIBBS

    plan = plan_for(field, GIBBS, None)
    assert (plan.sweeper(GIBBS, None, 1).read() != plan.sweeper(GIBBS, None, 2, 1).read()).all()


@ONE_SITE
def test_sweeps_of_a_plate_keep_its_mean_and_say_that_they_have_not_mixed(sampler):
    field = mrf.thin_plate((30, 30)).observe([(2, 3), (25, 5), (8, 27)], [0, 1, 3], 0.1)
    with pytest.warns(ConvergenceWarning, match="disagree.*samplers.direct"):
        chain = sampler(field, 300, rng=0)
    assert np.median(abs(chain.mean - field.mean()) / field.std()) < 0.3


@pytest.mark.parametrize("keep", ["draws", "moments"])
def test_chains_that_froze_in_one_mode_are_stuck(keep):
    field = mrf.potts((4, 4), 3, 6.0, periodic=True)
    with pytest.warns(ConvergenceWarning, match="stuck"):
        chain = samplers.gibbs(field, rng=0, start=np.zeros((4, 4)), keep=keep)
    assert chain.stuck.all()
    assert not chain.ess.any()
    assert "16 nodes stuck" in repr(chain)


def test_nodes_that_forbidden_states_lock_are_stuck_but_not_those_that_they_pin():
    equal = mrf.Potential([[0, math.inf], [math.inf, 0]], [(k, k + 1) for k in (0, 1, 3, 4)])
    not_both = mrf.Potential([[0, 0], [0, math.inf]], [(k, k + 1) for k in range(5, 40)])
    field = mrf.MarkovField(nx.path_graph(41), 2, [equal, not_both]).given({0: 1})
    with pytest.warns(ConvergenceWarning, match="stuck"):
        chain = samplers.gibbs(field, rng=0, start=np.arange(41) < 3)
    assert np.flatnonzero(chain.stuck).tolist() == [3, 4, 5]


@ONE_SITE
def test_nodes_that_the_model_holds_still_and_short_runs_give_no_warning(sampler):
    for seed in range(10):
        held = sampler(mrf.ising((6, 6), bias=6.0), 200, rng=seed)
        assert np.isnan(held.r_hat).any()
        assert not held.stuck.any()
        sampler(mrf.ising((12, 12), temperature=4), 10 + 10 * seed, rng=seed)
    sampler(mrf.ising((12, 12), temperature=0.5), 10, rng=0)


def test_cluster_moves_warn_where_biases_defeat_them():
    bias = np.random.default_rng(0).permutation([-1.5, 1.5] * 128)
    with pytest.warns(ConvergenceWarning, match="tempering"):
        samplers.swendsen_wang(mrf.ising((16, 16), 2.0, 2 * bias), 300, rng=0)
