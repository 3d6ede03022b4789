"""The text formats of the UAI inference competitions: models, evidence, marginals and states."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.formats.source import PathLike, quoted
from gibbsfield.formats.staging import staged_output
from gibbsfield.formats.tables.numbers import parse_number
from gibbsfield.formats.text import read_text
from mrf.errors import InputError
from mrf.markov.clique_terms import TableTerm
from mrf.markov.field import MAX_STATES, MarkovField
from mrf.markov.potential import Potential
from mrf.typing import Floats, Ints, Shape

MAX_SCOPE = 30  # a binary table over so many takes 8 GB
_COMMENT = re.compile(r"(#|//|^[ \t]*c[ \t]).*", re.MULTILINE)


class _Words:
    """A file's words in order; a failure names the line."""

    def __init__(self, path: PathLike) -> None:
        self.path, self.text = path, _COMMENT.sub("", read_text(path))
        self.words, self.taken = self.text.split(), 0

    @property
    def left(self) -> int:
        return len(self.words) - self.taken

    def fail(self, cause: str, back: int = 1) -> NoReturn:
        word = next(islice(re.finditer(r"\S+", self.text), max(self.taken - back, 0), None), None)
        line = self.text.count("\n", 0, word.start() if word else None) + 1
        raise InputError(f"{self.path}, line {line}: {cause}")

    def take(self, count: int, what: str) -> list[str]:
        if count > self.left:
            self.fail(f"the file ends before {what} does")
        self.taken += count
        return self.words[self.taken - count : self.taken]

    def whole(self, what: str, least: int, most: float = math.inf) -> int:
        (word,) = self.take(1, what)
        number = parse_number(word)
        if number is None or not math.isfinite(number) or number != int(number):
            self.fail(f"{what} must be a whole number, not {quoted(word)}")
        if not least <= number <= most:
            span = f"at least {least}" if most == math.inf else f"from {least} to {most:,.0f}"
            self.fail(f"{what} must be {span}, not {quoted(word)}")
        return int(number)

    def weights(self, count: int, what: str) -> Floats:
        words = self.take(count, what)
        numbers = [parse_number(word, "," if "," in word else ".") for word in words]
        for place, number in enumerate(numbers):
            if number is None or not 0 <= number < math.inf:
                cause = f"{what} needs finite numbers of zero or more, not {quoted(words[place])}"
                self.fail(cause, count - place)
        return np.array(numbers, np.float64)

    def finish(self, what: str) -> None:
        if self.left:
            self.fail(f"{quoted(self.words[self.taken])} follows {what}", 0)


def _read_scope(words: _Words, factor: int, variables: int) -> list[int]:
    arity = words.whole(f"the size of factor {factor}", 0, MAX_SCOPE)
    scope = [words.whole(f"a variable of factor {factor}", 0, variables - 1) for _ in range(arity)]
    if len(set(scope)) < arity:
        words.fail(f"factor {factor} has a variable twice: {scope}")
    return scope


def read_uai(path: PathLike, evidence: PathLike | None = None) -> MarkovField:
    """Read a MARKOV or BAYES model as a field whose nodes are 0, 1, ...

    A table's last variable varies fastest, and a weight of zero forbids the state. The values in
    the `evidence` file are `given`; it may start with a count of samples, if that is 1.

    Parameters
    ----------
    path, evidence : str or Path

    Returns
    -------
    MarkovField

    Raises
    ------
    InputError
        Naming the file, the line and the cause.
    """
    words = _Words(path)
    (kind,) = words.take(1, "the model")
    if kind.upper() not in ("MARKOV", "BAYES"):
        words.fail(f"a UAI model starts with MARKOV or BAYES, not {quoted(kind)}")
    size = words.whole("the number of variables", 1)
    states = [words.whole(f"variable {i}'s number of states", 1, MAX_STATES) for i in range(size)]
    scopes = [_read_scope(words, i, size) for i in range(words.whole("the number of factors", 0))]
    groups: dict[Shape, list[tuple[list[int], Floats]]] = defaultdict(list)
    for factor, scope in enumerate(scopes):
        entries = math.prod(states[variable] for variable in scope)
        if (stated := words.whole(f"the size of table {factor}", 0)) != entries:
            words.fail(f"table {factor} has {stated:,} entries, but its scope needs {entries:,}")
        weights = words.weights(entries, f"table {factor}")
        if not scope:  # a constant
            scope, weights = [0], weights.repeat(states[0])
        groups[tuple(states[variable] for variable in scope)].append((scope, weights))
    words.finish("the last table")
    potentials = []
    for shape, factors in groups.items():
        cliques, tables = map(np.array, zip(*factors, strict=True))
        with np.errstate(divide="ignore"):
            potentials.append(Potential(-np.log(tables).reshape(-1, *shape), cliques))
    field = MarkovField.from_arrays(states, potentials)
    return field if evidence is None else field.given(_read_evidence(evidence, states))


def _read_evidence(path: PathLike, states: Sequence[int]) -> dict[int, int]:
    if Path(path).is_file() and not Path(path).read_bytes().strip():
        return {}
    words = _Words(path)
    if words.left % 2 == 0:
        words.whole("the number of evidence samples", 1, 1)
    given: dict[int, int] = {}
    for _ in range(words.whole("the number of observed variables", 0)):
        variable = words.whole("an observed variable", 0, len(states) - 1)
        state = words.whole(f"the state of variable {variable}", 0, states[variable] - 1)
        if given.setdefault(variable, state) != state:
            words.fail(f"variable {variable} is given two states")
    words.finish("the evidence")
    return given


def _numbers(values: Iterable[float]) -> str:
    return " ".join(map(repr, values))


def write_uai(path: PathLike, field: MarkovField) -> None:
    """Write a discrete field as a MARKOV model. A given node gets a factor that holds it.

    Parameters
    ----------
    path : str or Path
    field : MarkovField

    Raises
    ------
    InputError
        If a node is real, or an energy is so large that its weight is no float.
    """
    if not isinstance(field, MarkovField) or not field.is_discrete:
        raise InputError("a UAI file holds a MarkovField whose nodes are all discrete")
    factors: list[tuple[list[int], list[float]]] = []
    for term in (term for term in field.terms if isinstance(term, TableTerm)):
        tables = term.tables.reshape(len(term.tables), -1)
        energies = term.weights[:, None] / field.temperature * tables
        if (abs(energies[np.isfinite(energies)]) > -math.log(np.finfo(float).tiny)).any():
            raise InputError("an energy beyond 708 in size has no weight that a UAI file can hold")
        factors += zip(term.cliques.tolist(), np.exp(-energies).tolist(), strict=True)
    for node in np.flatnonzero(~np.isnan(field.clamped)).tolist():
        indicator = [float(state == field.clamped[node]) for state in range(field.states[node])]
        factors.append(([node], indicator))
    lines = ["MARKOV", str(field.size), _numbers(field.states.tolist()), str(len(factors))]
    lines += [_numbers([len(scope), *scope]) for scope, _ in factors]
    lines += [f"\n{len(table)}\n{_numbers(table)}" for _, table in factors]
    with staged_output(path) as staged:
        staged.write_text("\n".join(lines) + "\n")


def _last_answer(words: _Words) -> None:
    """A solver that runs against the clock adds each better answer after ``-BEGIN-``."""
    marks = [at for at, word in enumerate(words.words) if word.upper() == "-BEGIN-"]
    while marks and marks[-1] == len(words.words) - 1:  # it was stopped before it gave one
        del words.words[marks.pop()]
    if marks:
        words.taken = marks[-1] + 1
        words.taken += words.words[words.taken].upper() == words.words[0].upper()


def read_marginals(path: PathLike) -> list[Floats]:
    """Read a MAR file, or its last answer: for each variable, the probability of each state.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    list of arrays

    Raises
    ------
    InputError
        If the file is missing, damaged or in another format.
    """
    words = _Words(path)
    if words.take(1, "the marginals")[0].upper() != "MAR":
        words.fail("a file of marginals starts with MAR")
    _last_answer(words)
    marginals = [
        words.weights(words.whole(f"variable {i}'s number of states", 1), f"marginal {i}")
        for i in range(words.whole("the number of variables", 1))
    ]
    words.finish("the last marginal")
    return marginals


def write_marginals(path: PathLike, marginals: Sequence[ArrayLike]) -> None:
    """Write a MAR file.

    Parameters
    ----------
    path : str or Path
    marginals : list of arrays
        For each variable, the probability of each state.

    Raises
    ------
    InputError
        If the path cannot be written.
    """
    rows = [np.asarray(row, np.float64).tolist() for row in marginals]
    body = " ".join(_numbers([len(row), *row]) for row in rows)
    with staged_output(path) as staged:
        staged.write_text(f"MAR\n{len(rows)} {body}\n")


def read_state(path: PathLike) -> Ints:
    """Read a MAP (or MPE) file: the state of each variable.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    array of ints

    Raises
    ------
    InputError
        If the file is missing, damaged or in another format.
    """
    words = _Words(path)
    if words.take(1, "the state")[0].upper() not in ("MAP", "MPE"):
        words.fail("a file of one state starts with MAP or MPE")
    _last_answer(words)
    size = words.whole("the number of variables", 1)
    state = [words.whole(f"variable {i}'s state", 0, MAX_STATES - 1) for i in range(size)]
    words.finish("the last variable")
    return np.array(state, np.int64)


def write_state(path: PathLike, state: ArrayLike) -> None:
    """Write a MAP file.

    Parameters
    ----------
    path : str or Path
    state : array of ints

    Raises
    ------
    InputError
        If the path cannot be written, or the states are not whole numbers from 0.
    """
    values = np.ravel(state)
    if values.dtype.kind not in "iu" or not values.size or values.min() < 0:
        raise InputError("a MAP file holds states, which are whole numbers from 0")
    with staged_output(path) as staged:
        staged.write_text(f"MAP\n{_numbers([values.size, *values.tolist()])}\n")
