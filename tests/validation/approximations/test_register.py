import inspect
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import filters
import samplers
from validation.approximations import REGISTER
from validation.approximations.__main__ import explore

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


@pytest.mark.parametrize("name", ["filters.Information", "refined means"])
def test_an_answer_of_nan_breaks_the_promise(name, monkeypatch):
    smooth = filters.smooth

    def spoilt(model, method, **options):
        found = smooth(model, method, **options)
        if options or name == "filters.Information":
            mean = found.mean.copy()
            mean.flat[-1] = np.nan
            return SimpleNamespace(mean=mean, std=found.std, undetermined=found.undetermined)
        return found

    monkeypatch.setattr(filters, "smooth", spoilt)
    with pytest.raises(AssertionError, match="is inf"):
        next(entry for entry in REGISTER if entry.name == name).check()


def test_exploring_no_entry_is_no_success():
    with pytest.raises(SystemExit, match="no entry"):
        explore(1, ["mistyped"])
