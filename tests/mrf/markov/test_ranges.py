import math
import pickle

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mrf
import samplers
import validation
from mrf.errors import ConvergenceWarning, InputError, UndeterminedError

BOTH = pytest.mark.parametrize("sampler", [samplers.gibbs, samplers.metropolis])
ALIGNED = mrf.Potential(lambda a, b: -0.2 * math.cos(a - b), 2)
ONE = nx.empty_graph(1)


@BOTH
def test_an_xy_chain_has_bessel_s_correlation_and_a_circular_mean(sampler):
    field = mrf.MarkovField(nx.path_graph(3), mrf.Angle(), [ALIGNED]).at_temperature(0.05)
    chain, length = (
        sampler(field.given({0: 3 * math.pi}), 6000, rng=0),
        special.i1(4) / special.i0(4),
    )
    assert abs(chain.draws).max() <= math.pi
    assert_allclose(np.cos(np.diff(chain.draws)).mean(axis=(0, 1)), length, atol=0.02)
    assert_allclose(abs(chain.mean), math.pi, atol=0.1)  # a plain mean would be near 0
    assert_allclose(chain.std[1:], np.sqrt(-2 * np.log([length, length**2])), rtol=0.07)
    running = sampler(field.given({0: 3 * math.pi}), 6000, rng=0, keep="moments")
    assert_allclose(running.std, chain.std, atol=1e-6)


def test_an_angle_that_is_not_declared_gives_a_warning_or_an_error():
    field = mrf.MarkovField(nx.cycle_graph(3), None, [ALIGNED])
    with pytest.warns(ConvergenceWarning, match=r"ran away.*mrf.Angle\(\)"):
        samplers.gibbs(field, rng=0)
    with pytest.raises(UndeterminedError, match=r"mrf.Angle\(\)"):
        samplers.metropolis(field, rng=0)


@BOTH
def test_bounds_truncate_a_gaussian_summand_and_a_bare_interval_is_uniform(sampler):
    bounds = mrf.Interval(1), mrf.Interval(high=-2), mrf.Interval(0.5, 0.501), mrf.Interval(0, 1e6)
    walls = mrf.MarkovField(nx.empty_graph(4), dict(enumerate(bounds)))
    chain = sampler(walls + mrf.GaussianField(np.diag([1.0, 1, 1, 0])), 4000, rng=0)
    laws = [*(stats.truncnorm(b.low, b.high) for b in bounds[:3]), stats.uniform(0, 1e6)]
    errors = (chain.mean - [law.mean() for law in laws]) / [law.std() for law in laws]
    assert (abs(errors) * np.sqrt(samplers.ess(chain.draws, "mean")) < 4.5).all()
    assert chain.ess.min() > 300


def test_no_potential_is_called_outside_the_bounds_and_a_mode_may_lie_on_one():
    field = mrf.MarkovField(ONE, mrf.Interval(4), [mrf.Potential(lambda x: math.sqrt(x - 4), 1)])
    assert field.energy([[3.0], [5.0]]).tolist() == [math.inf, 1]
    assert samplers.iterated_modes(pickle.loads(pickle.dumps(field)), rng=0) == pytest.approx(4)


def test_annealing_s_vote_on_an_angle_is_its_mean_direction():
    field = mrf.MarkovField(nx.path_graph(2), mrf.Angle(), [ALIGNED]).given({0: math.pi})
    found = samplers.anneal(field, [0.01] * 60, votes=40, rng=0)
    assert abs(found.vote[1]) == pytest.approx(math.pi, abs=0.2)


def test_a_sum_keeps_the_bounds_of_both():
    above = mrf.MarkovField.from_arrays([0, 2], [], real=mrf.Interval(0))
    below = mrf.MarkovField.from_arrays([0, 2], [], real=mrf.Interval(high=3))
    assert (above + below).ranges.tolist() == [[0, 3, 0], [-math.inf, math.inf, 0]]


UNIT = mrf.MarkovField(ONE, mrf.Interval(0, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mrf.Interval(1, 0), "lower first"),
        (lambda: mrf.Angle(0), "period"),
        (lambda: UNIT.given({0: 2}), "lies from 0 to 1"),
        (lambda: UNIT + mrf.MarkovField(ONE, mrf.Angle()), "do not fit"),
        (lambda: UNIT + mrf.MarkovField(ONE, mrf.Interval(2)), "do not fit"),
        (lambda: samplers.gibbs(UNIT, start=[2]), "outside the interval"),
        (UNIT.to_gaussian, "bounded"),
        (lambda: validation.exact(UNIT), "bounded"),
    ],
)
def test_what_does_not_fit_a_range_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
