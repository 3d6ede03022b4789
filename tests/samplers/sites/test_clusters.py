import math

import networkx as nx
import pytest

import mrf
import samplers
import validation
from mrf.errors import (
    InputError,
)


@pytest.mark.parametrize(
    "field",
    [
        mrf.ising(nx.complete_graph(4), [0.5, -0.7, 0.3, 0.9, -0.2, 0.4], [0.3, 0, -0.4, 0.1]),
        mrf.potts((2, 3), 3, 0.9),
        mrf.potts((2, 3), 3, 0.9, [0.2, 0, -0.5]).given({(0, 0): 2}),
        mrf.MarkovField(nx.path_graph(3), 2, [mrf.Potential([[0.1, 1.2], [0.4, -0.9]], 2)]),
    ],
    ids=["frustrated", "Potts", "biased and given", "any table"],
)
def test_cluster_moves_have_the_exact_law(field):
    validation.assert_sampler(samplers.swendsen_wang, field=field, draws=8000, false_alarm=1e-4)


def test_cluster_moves_refuse_other_fields():
    with pytest.raises(InputError, match="tempering"):
        samplers.swendsen_wang(mrf.potts((3, 3), 3, -1))


@pytest.mark.parametrize(
    ("states", "potential", "start", "message"),
    [
        (3, mrf.Potential(lambda a, b: abs(a - b), 2), None, "need an Ising field"),
        (2, mrf.Potential([[0, math.inf], [0, 0]], 2), None, "need an Ising field"),
        (2, mrf.Potential(max, 3), None, "need an Ising field"),
        (None, mrf.Potential(max, 2), None, "need an Ising field"),
        (2, mrf.Potential([math.inf] * 2, 1), None, "no allowed state"),
        (2, mrf.Potential([0, math.inf], 1), [0, 0, 1], "start is a forbidden state"),
    ],
)
def test_what_cluster_moves_cannot_do_is_named(states, potential, start, message):
    with pytest.raises(InputError, match=message):
        samplers.swendsen_wang(
            mrf.MarkovField(nx.complete_graph(3), states, [potential]), start=start
        )
