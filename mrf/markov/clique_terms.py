"""Potentials bound to a field: arrays of like cliques, with their tables or their function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numba import cloudpickle

from mrf import checks
from mrf.typing import Floats, Ints


class _ReadOnlyArrays:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                vars(self)[name] = checks.read_only(value)

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(vars(self)))  # plain pickle refuses lambdas

    def __setstate__(self, fields: bytes) -> None:
        vars(self).update(cloudpickle.loads(fields))
        self.__post_init__()


@dataclass(frozen=True, eq=False)
class TableTerm(_ReadOnlyArrays):
    """Clique c has the energy `weights[c] * tables[c][its states]`; one table may serve all."""

    cliques: Ints
    weights: Floats
    tables: Floats

    def energies(self, states: Floats) -> Floats:
        """The energy of each clique, for flat states of shape (count, nodes)."""
        which = np.arange(len(self.cliques)) if len(self.tables) > 1 else 0
        indices = (states[:, members].astype(np.intp) for members in self.cliques.T)
        energies: Floats = self.weights * self.tables[(which, *indices)]
        return energies


@dataclass(frozen=True, eq=False)
class FunctionTerm(_ReadOnlyArrays):
    """Clique c has the energy `weights[c] * function(*its values, *parameters[c])`.

    `discrete` says which of the values are passed as whole numbers.
    """

    cliques: Ints
    weights: Floats
    function: Callable[..., float]
    parameters: Floats
    discrete: tuple[bool, ...]

    @property
    def label(self) -> str:
        """The function's name, for messages."""
        return str(getattr(self.function, "__name__", self.function))

    def evaluate(self, values: list[float], parameters: list[float]) -> float:
        """The unweighted energy of one clique, in Python."""
        typed = (int(v) if whole else v for v, whole in zip(values, self.discrete, strict=True))
        try:
            return float(self.function(*typed, *parameters))
        except OverflowError:  # where compiled arithmetic gives inf
            return math.inf

    def energies(self, states: Floats) -> Floats:
        """The energy of each clique, for flat states of shape (count, nodes)."""
        parameters = self.parameters.tolist()
        rows = [list(map(self.evaluate, x[self.cliques].tolist(), parameters)) for x in states]
        return np.asarray(self.weights * np.reshape(rows, (len(states), len(self.cliques))))


Term: TypeAlias = TableTerm | FunctionTerm
