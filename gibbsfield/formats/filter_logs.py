"""A filter's recorded run, from a table or from named arrays."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.formats.named_arrays import NAMED_ARRAY_SUFFIXES, read_named_arrays
from gibbsfield.formats.source import PathLike, format_of, warn
from gibbsfield.formats.tables.columns import TextTable
from mrf.errors import InputError
from mrf.typing import Floats

_ARRAYS = ("means", "covariances", "truth", "innovations", "innovation_covariances")
# How a column may start, for each kind. The longer starts are tried first.
_STARTS = {
    "innovation_cov": ("innovation_cov", "innov_cov", "S"),
    "innovation_var": ("innovation_var", "innov_var"),
    "innovation_std": ("innovation_std", "innov_std"),
    "innovation": ("innovation", "innov", "nu"),
    "truth": ("truth", "true"),
    "mean": ("mean", "estimate", "est", "x"),
    "cov": ("cov", "P"),
    "var": ("var",),
    "std": ("std", "sigma"),
}
_NAMING = (
    "name the columns mean_A, truth_A and cov_A_B (or var_A) for states A and B, or innovation_A "
    "and innovation_cov_A_B (or innovation_var_A)"
)


def _kind(header: str) -> tuple[str, str] | None:
    """What a column holds, and of which state: x0, x_0 and x[0] are all the mean of state 0."""
    plain = re.sub(r"[\W_]+", "_", header).strip("_")
    for kind, starts in _STARTS.items():
        for start in starts:
            if found := re.fullmatch(rf"{start}(?:_|(?=\d)|$)(.*)", plain, re.IGNORECASE):
                return kind, found[1] or "0"
    return None


class _Log:
    """The columns of a table, by kind and name."""

    def __init__(self, path: PathLike) -> None:
        table = TextTable(path)
        self.path, self.listed = path, table.listed()
        places: dict[tuple[str, str], int] = {}
        for at, header in enumerate(table.dialect.names or ()):
            if (key := _kind(header)) and places.setdefault(key, at) != at:
                twins = table.listed([places[key], at])
                raise InputError(f"{path}: the columns {twins} hold the same thing; keep one")
        if not places:
            raise InputError(f"{path} has the columns {self.listed}; {_NAMING}")
        numbers = table.read(list(places.values())).numbers
        numbers = numbers[~np.isnan(numbers).all(axis=1) | (len(numbers) < 2)]
        self.columns = dict(zip(places, numbers.T, strict=True))
        self.unused = {key: table.names[at] for key, at in places.items()}
        self.absent = np.full(len(numbers), np.nan)

    def names(self, kind: str) -> list[str]:
        return [name for one, name in self.columns if one == kind]

    def take(self, kind: str, *names: str) -> Floats | None:
        """The first of these columns that there is."""
        keys = [(kind, name) for name in names if (kind, name) in self.columns]
        for key in keys[:1]:
            self.unused.pop(key, None)
        return self.columns[keys[0]] if keys else None

    def vectors(self, kind: str, names: list[str]) -> Floats:
        found = (self.take(kind, name) for name in names)
        return np.column_stack([self.absent if column is None else column for column in found])

    def _variance(self, start: str, name: str) -> Floats | None:
        alone = ["0"] * (len(self.names(start.rstrip("_") or "mean")) == 1)
        variance = self.take(f"{start}cov", f"{name}_{name}", name + name, *alone)
        variance = self.take(f"{start}var", name, *alone) if variance is None else variance
        std = self.take(f"{start}std", name, *alone) if variance is None else None
        return variance if std is None else std * abs(std)

    def covariances(self, start: str, names: list[str]) -> Floats | None:
        """Whole matrices, from both triangles or one; or else the variances; or None."""
        variances = [self._variance(start, name) for name in names]
        lacking = [name for name, found in zip(names, variances, strict=True) if found is None]
        if len(lacking) == len(names):
            return None
        if lacking:
            raise InputError(f"{self.path} has no column {start}var_{lacking[0]}; {_NAMING}")
        diagonal = np.array(variances).T
        matrices, gaps = diagonal[..., None] * np.eye(len(names)), []
        for (i, a), (j, b) in itertools.permutations(enumerate(names), 2):
            entry = self.take(f"{start}cov", f"{a}_{b}", a + b, f"{b}_{a}", b + a)
            gaps += [f"{start}cov_{a}_{b}"] * (entry is None)
            matrices[:, i, j] = 0 if entry is None else entry
        if 0 < len(gaps) < len(names) * (len(names) - 1):
            warn(self.path, f"there is no column {gaps[0]}, so only the variances are used")
        return diagonal if gaps else matrices


def read_log(path: PathLike) -> dict[str, Any]:
    """The arguments of `validation.check_log` that a file holds."""
    if Path(path).suffix.lower() in NAMED_ARRAY_SUFFIXES:
        arrays = read_named_arrays(path)
        if not (found := {name: arrays[name] for name in _ARRAYS if name in arrays}):
            raise InputError(f"{path} has none of the arrays {', '.join(_ARRAYS)}")
        return found
    if (kind := format_of(path)) != "text":
        raise InputError(f"{path} is a {kind} file; a log is a text table, JSON, .npz or .mat")
    log, found = _Log(path), {}
    if states := [name for name in log.names("mean") if name in log.names("truth")]:
        found |= {"means": log.vectors("mean", states), "truth": log.vectors("truth", states)}
        found |= {"covariances": log.covariances("", states), "state_names": states}
        if found["covariances"] is None:
            raise InputError(f"{path} has no variances of the states; {_NAMING}")
    if measurements := log.names("innovation"):
        found["innovations"] = log.vectors("innovation", measurements)
        found["innovation_covariances"] = log.covariances("innovation_", measurements)
        found["innovation_names"] = measurements
    if not found:
        raise InputError(
            f"{path} has neither estimates with their truth nor innovations, but {log.listed}; "
            f"{_NAMING}"
        )
    if stray := [name for (kind, _), name in log.unused.items() if kind.startswith(("tr", "in"))]:
        warn(path, f"left out {', '.join(stray)}, for which there is no estimate or innovation")
    return found
