"""Every public function says what it takes, returns and raises."""

import importlib
import inspect
import re

import pytest

from tests.project.test_public_surface import MODULES


def functions(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from functions(f"{name}.{member}", getattr(thing, member))
    elif inspect.isfunction(thing):
        yield name, thing


FUNCTIONS = dict(
    pair for name in MODULES for pair in functions(name, importlib.import_module(name))
)
# Their keywords are the user's own names, or go straight to the check that they are named after.
OPEN = {"fit", "integrate", "tabulate", "assert_filter", "assert_sampler"}


@pytest.mark.parametrize("package", MODULES)
def test_a_docstring_covers_its_signature(package):
    faults = []
    for name in (name for name in FUNCTIONS if name.startswith(package)):
        function = FUNCTIONS[name]
        text, signature = inspect.getdoc(function), inspect.signature(function)
        for parameter in signature.parameters.values():
            if not re.search(rf"\b{parameter.name}\b", text):
                faults.append(f"{name} leaves out {parameter.name}")
            if parameter.kind == parameter.VAR_KEYWORD and function.__name__ not in OPEN:
                faults.append(f"{name} hides its options")
        if signature.return_annotation is not None and not re.search(r"(Returns|Yields)\n-", text):
            faults.append(f"{name} leaves out its result")
        if (
            "strategies" not in name
            and "raise " in inspect.getsource(function)
            and "Raises" not in text
        ):
            faults.append(f"{name} leaves out its errors")
    assert not faults
