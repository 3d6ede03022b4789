"""Find the function that `gibbsfield verify` is pointed at."""

import importlib
import importlib.util
import sys
import traceback
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from mrf.errors import InputError


def _search_first(folder: Path) -> None:
    """As Python does for a script or for -m, so that the user's own imports work."""
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))


def _run_file(path: Path) -> ModuleType:
    _search_first(path.resolve().parent)
    # A name of its own keeps a file called filters.py from replacing the package.
    spec = importlib.util.spec_from_file_location(f"_verified_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ImportError("it is not a Python file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _load(source: str) -> ModuleType:
    is_path = source.endswith(".py") or Path(source).name != source
    beside = Path(source if is_path else f"{source}.py")
    if is_path and not beside.is_file():
        raise InputError(f"{source}: there is no such file")
    _search_first(Path.cwd())
    try:
        return _run_file(beside) if beside.is_file() else importlib.import_module(source)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames[1:] if frame.name == "<module>"]
        place = f" ({own[0].filename}, line {own[0].lineno})" if own else ""
        raise InputError(
            f"{source} cannot be imported: {type(error).__name__}: {error}{place}"
        ) from None


def find_function(target: str) -> Callable[..., Any]:
    """The callable named by "module:function" or "path/to/file.py:function"."""
    source, _, name = target.rpartition(":")
    if not source or not name:
        raise InputError(f"name the function as module:function or file.py:function, not {target}")
    module = _load(source)
    try:
        function: Callable[..., Any] = reduce(getattr, name.split("."), module)  # type: ignore[assignment]
    except AttributeError:
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module.__name__
        ]
        raise InputError(
            f"{source} has no {name}; it defines {', '.join(own) or 'no function'}"
        ) from None
    if not callable(function):
        raise InputError(f"{target} is a {type(function).__name__}, not a function")
    return function
