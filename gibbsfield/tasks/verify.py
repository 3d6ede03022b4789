"""What `gibbsfield verify` does with files: find a function or a model, export, check a log."""

import importlib
import importlib.util
import json
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from gibbsfield import plots
from gibbsfield.formats import filter_problems
from gibbsfield.formats.filter_logs import read_log
from gibbsfield.formats.named_arrays import NAMED_ARRAY_SUFFIXES, read_named_arrays
from gibbsfield.formats.staging import staged_outputs
from mrf.errors import InputError
from validation import LogReport, check_log
from validation.filter_checks import fixed_model
from validation.filter_checks.dense_problem import cast
from validation.filter_checks.filter_check import EXAMPLES
from validation.filter_checks.judge import allowances
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.processes.printed import given_arrays
from validation.filter_checks.search import wrong_jacobian
from validation.filter_checks.trials import nothing_to_try, recipes_for, trial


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


@dataclass(frozen=True)
class Target:
    """Finds a function by name, in whichever process it is called."""

    name: str

    def __call__(self) -> Callable[..., Any]:
        return find_function(self.name)

    def __str__(self) -> str:
        return self.name


@cache
def _model_file(path: Path, _version: int) -> ModuleType:
    return _load(str(path))


@dataclass(frozen=True)
class _ModelFunction:
    """A function of a model's file, which another process can load for itself."""

    path: Path
    version: int
    name: str

    def __call__(self, x: Any, t: int) -> Any:
        return getattr(_model_file(self.path, self.version), self.name)(x, t)


def read_model(path: Path) -> dict[str, Any]:
    """The `fixed` argument of `check_filter`, from a file of arrays or of Python."""
    if path.suffix.lower() in NAMED_ARRAY_SUFFIXES:
        return read_named_arrays(path)
    if path.suffix != ".py":
        raise InputError(f"{path}: a model is a .py, {', '.join(NAMED_ARRAY_SUFFIXES)} file")
    if not path.is_file():
        raise InputError(f"{path}: there is no such file")
    key = path.resolve(), path.stat().st_mtime_ns
    held = vars(_model_file(*key))
    found = {name: held[name] for name in fixed_model.NAMES if name in held}
    if not found:
        raise InputError(f"{path} defines none of {', '.join(fixed_model.NAMES)}")
    return {k: _ModelFunction(*key, k) if callable(value) else value for k, value in found.items()}


def export(folder: Path, *, dtype: str = "float64", rng: int = 0, **given: Any) -> int:
    """Write the problems of `check_filter` with their answers, and return how many there are."""
    options = FilterOptions.of(**given)
    listed: list[dict[str, Any]] = []
    with staged_outputs() as stage:
        staged = stage.folder(folder)
        for recipe in recipes_for(options, rng, EXAMPLES):
            if (case := trial(recipe, options, dtype, dtype)) is None:
                continue
            if not listed and (failure := wrong_jacobian(case)):
                raise InputError(failure.message)
            p, right = case.problem, case.expected
            names = ("means", "covariances", "log_likelihood")[: 2 + options.likelihood]
            expected = {name: getattr(right, name) for name in names}
            rooms: Any = zip(expected.items(), allowances(case, dtype), strict=False)
            tolerances = {name: np.where(np.isnan(a), np.nan, room) for (name, a), room in rooms}
            sizes = {"T": p.frames, "n": p.states, "m": p.measurements}
            listed.append({"name": f"problem-{len(listed) + 1:03}", **sizes})
            arrays = given_arrays(cast(p, dtype), options)
            filter_problems.write_problem(
                staged / str(listed[-1]["name"]), sizes, arrays, expected, tolerances
            )
        if not listed:
            raise nothing_to_try(dtype)
        settings = given | {"dtype": dtype, "seed": rng}
        settings |= {"fixed": options.fixed.names} if options.fixed else {}
        settings |= {"rule": str(options.rules[0])} if options.rules else {}
        index = {"version": filter_problems.VERSION, "options": settings, "problems": listed}
        (staged / "index.json").write_text(json.dumps(index, indent=1) + "\n")
    return len(listed)


def verify_log(path: Path, wrap: str | None, plot: Path | None, **options: Any) -> LogReport:
    """Check a recorded run, whose states in `wrap` are angles, and draw it."""
    with staged_outputs([path]) as stage:
        picture, log = stage(plot, plots.FIGURE_SUFFIXES), read_log(path)
        names = log.get("state_names") or [
            str(at) for at in range(np.shape(log.get("means", [[]]))[-1])
        ]
        angles = [name.strip() for name in wrap.split(",")] if wrap else []
        for name in set(angles) - set(names):
            raise InputError(
                f"{path} has no state {name!r} to wrap, only {', '.join(names) or 'none'}"
            )
        report = check_log(**log, angles=[names.index(name) for name in angles], **options)
        if picture is not None and set(report.tests["test"]) != {"numbers"}:
            figure = plots.panels()[0]
            figure.clear()
            plots.save(report.plot(figure=figure), picture)
    return report
