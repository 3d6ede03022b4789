import inspect
from dataclasses import replace

import pytest

import filters
import samplers
from validation.approximations import REGISTER

# Functions of `samplers` that draw nothing.
NO_SAMPLERS = {"autocorrelation_time", "ess", "r_hat", "geometric_schedule", "logarithmic_schedule"}


@pytest.mark.parametrize("entry", REGISTER, ids=lambda entry: entry.name)
def test_an_approximation_keeps_its_promise(entry):
    outcome = entry.check()
    assert outcome.errors, "every case warned, so the bound was never tried"


def test_every_method_and_sampler_has_an_entry():
    members = [
        getattr(module, name)
        for module in (filters, samplers, samplers.lines, samplers.fractals)
        for name in set(module.__all__) - NO_SAMPLERS - {"Method"}
    ]
    methods = {m for m in members if inspect.isclass(m) and issubclass(m, filters.Method)}
    drawing = {m for m in members if inspect.isfunction(m) and m.__module__.startswith("samplers")}
    assert len(methods) >= 5
    assert not (methods | drawing) - {subject for entry in REGISTER for subject in entry.subjects}


@pytest.mark.parametrize("name", ["Vecchia likelihood", "tiles", "incomplete factor"])
def test_the_cases_bite_and_a_broken_promise_is_reported(name):
    entry = next(entry for entry in REGISTER if entry.name == name)
    with pytest.raises(AssertionError, match="with no warning, for"):
        replace(entry, bound=1e-6).check()
