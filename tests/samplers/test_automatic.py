import pytest
from numpy.testing import assert_array_equal

import mrf
import samplers
import validation
from gibbsfield import formats
from mrf.errors import (
    InputError,
    TooLargeError,
)
from tests.samplers.blocks.networks import noisy_or
from tests.samplers.glass import spin_glass
from validation.measures import marginal_error


@pytest.mark.parametrize(
    ("field", "method"),
    [
        (mrf.ising((6, 6), 0.1), "gibbs"),
        (mrf.ising((12, 12), 0.8), "swendsen_wang"),
        (spin_glass(6), "tempering"),
        (noisy_or(12, 6, 0), "block_gibbs"),
    ],
)
def test_the_method_is_chosen_from_the_field(field, method):
    found = samplers.estimate_marginals(field, sweeps=4000, rng=0)
    assert found.method == method
    assert marginal_error(found.marginals, validation.exact(field)) < 3.5 * found.error + 1e-12


@pytest.mark.parametrize("name", ["Grids_11", "Segmentation_11"])
def test_competition_models_are_sampled_to_a_hundredth(data, name):
    path = data / "mrf" / f"{name}.uai"
    found = samplers.estimate_marginals(formats.read_uai(path), sweeps=40_000, rng=0)
    assert marginal_error(found.marginals, formats.read_marginals(f"{path}.MAR")) < 0.01


def test_a_narrow_field_is_solved_exactly_and_a_wide_one_is_not():
    field = noisy_or(12, 6, 1)
    found, exact = samplers.estimate_marginals(field, seconds=1), validation.exact(field)
    assert (found.method, found.error, found.log_partition_error) == ("exact", 0, 0)
    assert marginal_error(found.marginals, exact) < 1e-12
    assert found.log_partition == pytest.approx(exact.log_partition)
    wide = mrf.ising((40, 40), 0.1)
    found = samplers.estimate_marginals(wide, rng=0)
    assert (found.method, found.log_partition) == ("gibbs", None)
    with pytest.raises(TooLargeError, match="too wide"):
        samplers.estimate_marginals(wide, 0.1, method="exact")


@pytest.mark.parametrize(
    "budget", [{}, *({"seconds": 0.2, "method": name} for name in (None, "gibbs", "block_gibbs"))]
)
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
