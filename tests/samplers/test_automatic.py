import pytest
from numpy.testing import assert_array_equal

import mrf
import samplers
import validation
from gibbsfield import formats
from mrf.errors import (
    InputError,
)
from tests.samplers.glass import spin_glass
from validation.measures import marginal_error


@pytest.mark.parametrize(
    ("field", "method"),
    [
        (mrf.ising((6, 6), 0.1), "gibbs"),
        (mrf.ising((12, 12), 0.8), "swendsen_wang"),
        (spin_glass(6), "tempering"),
    ],
)
def test_the_method_is_chosen_from_the_field(field, method):
    found = samplers.estimate_marginals(field, sweeps=4000, rng=0)
    assert found.method == method
    assert marginal_error(found.marginals, validation.exact(field)) < 3.5 * found.error


@pytest.mark.parametrize("name", ["Grids_11", "Segmentation_11"])
def test_competition_models_are_sampled_to_a_hundredth(data, name):
    path = data / "mrf" / f"{name}.uai"
    found = samplers.estimate_marginals(formats.read_uai(path), sweeps=40_000, rng=0)
    assert marginal_error(found.marginals, formats.read_marginals(f"{path}.MAR")) < 0.01


@pytest.mark.parametrize("budget", [{}, {"seconds": 0.2}])
def test_the_reported_sweeps_repeat_a_run(budget):
    field = mrf.ising((3, 3), 0.1, 0.2)
    found = samplers.estimate_marginals(field, rng=0, **budget)
    again = samplers.estimate_marginals(field, sweeps=found.sweeps, method=found.method, rng=0)
    assert isinstance(found, samplers.MarginalEstimate)
    assert_array_equal(found.marginals, again.marginals)
    assert f"{found.sweeps:,} sweeps" in repr(found)


def test_wrong_input_is_named():
    with pytest.raises(InputError, match="all discrete"):
        samplers.estimate_marginals(mrf.membrane(3))
    with pytest.raises(InputError, match="not both"):
        samplers.estimate_marginals(mrf.ising(3), 1, sweeps=100)
