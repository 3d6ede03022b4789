"""A filter in any language."""

import os
import shlex
from collections.abc import Sequence
from typing import Any

from mrf import checks
from mrf.errors import InputError
from validation.filter_checks.processes.endings import DEFAULT_TIMEOUT


class Program:
    """A filter in any language, for `check_filter`, `stress_filter` and `check_consistency`.

    The program reads problems from standard input until that ends, as numbers parted by white
    space: T, n and m, then `initial_mean`, `initial_cov`, A, Q, C, R and y, each row-major. For
    each it writes and flushes the T n means, and then the T n n covariances. With `offsets`,
    `state_offset` and `observation_offset` follow y; with `nonlinear`, those and the other arrays
    of a `NonlinearProblem`, and a 1 or 0 for whether each measurement is an angle. With
    `likelihood` it writes that last. The digits that it leaves out are allowed for.

    Parameters
    ----------
    command : str, path or sequence of str
        Text is split into words as by a shell, but no shell runs it.
    timeout : float
        The seconds to wait for one answer. A hang, a crash and an exit are failures.
    """

    def __init__(
        self, command: str | os.PathLike[str] | Sequence[Any], timeout: float = DEFAULT_TIMEOUT
    ) -> None:
        if isinstance(command, str):
            try:
                command = shlex.split(command, posix=os.name == "posix")
            except ValueError as error:
                raise InputError(f"{command!r} cannot be split into words: {error}") from None
        self.command = [
            str(word) for word in (command if isinstance(command, Sequence) else [command])
        ]
        self.timeout = checks.positive("timeout", timeout)
        if not self.command:
            raise InputError("the command is empty")

    def __repr__(self) -> str:
        return f"Program({shlex.join(self.command)!r})"
