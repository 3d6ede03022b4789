import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mrf
import samplers
import validation
from samplers.sites import potts_sweeps
from samplers.sites.plans import plan_for
from samplers.sites.potts_sweeps import PottsPlan, PottsSweeper
from samplers.sites.sweeper import GIBBS


@pytest.mark.parametrize(
    ("states", "bias", "most"), [(3, 1.0, 20), (3, 100.0, 20), (6, 0.0, 20), (4, 1.0, 0)]
)
def test_the_vectorised_sweep_has_the_exact_marginals(states, bias, most, monkeypatch):
    monkeypatch.setattr(potts_sweeps, "_MOST_FOR_ODDS", most)  # with 0 it sums energies
    rng = np.random.default_rng(0)
    tables = bias * rng.normal(size=(3, 101, states))
    field = mrf.potts((3, 101), states, rng.normal(0, 1, 502), tables, temperature=1.3)
    field = field.given({(1, 5): 2, (0, 50): 1})
    assert isinstance(plan_for(field, GIBBS, None), PottsPlan)
    draws = samplers.gibbs(field, 2000, thin=5, rng=0).draws.reshape(2, 2000, -1, 1)
    seen, exact = draws == np.arange(states), np.array(validation.exact(field).marginals)
    error = np.sqrt((exact * (1 - exact)).clip(0.002) / 4000)
    assert (abs(seen.mean(axis=(0, 1)) - exact) < 5.5 * error).all()
    # Without a bias the marginals are flat whatever the sweep does, so see the neighbours too.
    exact_draws = samplers.block_gibbs(field, 250, rng=0).draws
    ours, right = field.energy(draws[..., 0]), field.energy(exact_draws)
    assert abs(ours.mean() - right.mean()) < 5 * right.std() * np.sqrt(1 / 1000 + 1 / 4000)


def test_threads_change_nothing_and_annealing_reads_the_energy(monkeypatch):
    field = mrf.potts((40, 40), 4, 0.8, np.random.default_rng(0).normal(size=(40, 40, 4)))
    monkeypatch.setattr(PottsSweeper, "grain", 100)
    runs = []
    for threads in "13":
        monkeypatch.setenv("GIBBSFIELD_THREADS", threads)
        runs.append(samplers.anneal(field, np.geomspace(2, 1e-3, 20), rng=0))
    assert_array_equal(runs[0].last, runs[1].last)
    assert runs[0].energies[-1] == pytest.approx(field.energy(runs[0].last))
