"""Run a Python function in a child process, so that its crash, exit or hang is a result."""

import faulthandler
import multiprocessing
import os
import re
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing import connection
from pathlib import Path
from typing import Any

from mrf.errors import GibbsfieldError, InputError
from validation.filter_checks.dense_problem import Problem
from validation.filter_checks.judge import Answer, Failure
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.processes.endings import DEFAULT_TIMEOUT, ending, kill_group
from validation.filter_checks.processes.separate import Separate
from validation.filter_checks.subject import FilterUnderTest

_LEAST_TO_LOAD = 30.0  # seconds, as importing a large library takes longer than any answer


def _context(loader: Any) -> Any:
    """A server that has loaded this package forks each child, which then starts in milliseconds."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver, resource_tracker

    # Left to itself, the server would take a filters.py in the user's folder for our package.
    root, before = str(Path(__file__).parents[3]), dict(os.environ)
    path = os.pathsep.join(filter(None, [root, os.environ.get("PYTHONPATH")]))
    os.environ.update(PYTHONSAFEPATH="1", PYTHONPATH=path)
    try:
        forkserver.set_forkserver_preload([__name__, type(loader).__module__])
        resource_tracker.ensure_running()
        forkserver.ensure_running()
    finally:
        for name in ("PYTHONSAFEPATH", "PYTHONPATH"):
            os.environ.pop(name)
        os.environ.update(before)
    return multiprocessing.get_context("forkserver")


def _end_with_parent() -> None:
    parent: Any = multiprocessing.parent_process()
    connection.wait([parent.sentinel])
    kill_group(os.getpid())
    os._exit(1)


class _Server:
    """The child's side. Each request names one of its methods."""

    def __init__(self, pipe: Any, trace: str, environment: dict[str, str]) -> None:
        self.pipe, self.trace, self.environment = pipe, trace, environment
        self.subject: FilterUnderTest | None = None
        self.function: Any = None
        self.beat = self.timeout = 0.0

    def serve(self) -> None:
        with suppress(AttributeError):
            os.setsid()
        os.environ.clear()
        os.environ.update(self.environment)
        threading.Thread(target=_end_with_parent, daemon=True).start()
        with open(self.trace, "w") as file, suppress(EOFError):
            faulthandler.enable(file)
            with suppress(AttributeError):  # so that a hang can be asked where it is
                faulthandler.register(signal.SIGUSR2, file)
            while True:
                self.timeout, name, arguments = self.pipe.recv()
                try:
                    reply = "result", getattr(self, name)(*arguments)
                except (GibbsfieldError, KeyboardInterrupt) as error:
                    reply = "error", error
                sys.stdout.flush()
                self.pipe.send(reply)

    def load(self, loader: Callable[[], Any]) -> None:
        self.function = loader()

    def answer(self, problem: Problem, likelihood: bool, dtype: str) -> Any:
        options = FilterOptions(likelihood=likelihood)
        self.subject = self.subject or FilterUnderTest(self.function, options, dtype)
        start = time.perf_counter()
        return self.subject.answer(problem), time.perf_counter() - start

    def check(self, check: Callable[..., Any], options: dict[str, Any]) -> Any:
        return check(partial(_beating, self), **options)


def _beating(server: _Server, *arguments: Any, **named: Any) -> Any:
    """Call the function, and tell the parent now and then that calls do return."""
    if time.monotonic() - server.beat > server.timeout / 20:
        server.beat = time.monotonic()
        server.pipe.send(("alive", None))
    return server.function(*arguments, **named)


class Child(Separate):
    """The function that ``loader()`` returns in a child process. `loader` must pickle."""

    def __init__(self, loader: Callable[[], Any], timeout: float = DEFAULT_TIMEOUT) -> None:
        super().__init__(timeout)
        self._loader = loader
        self._process: Any = None

    def start(self) -> None:
        """Load the function, or raise an `InputError` that says why that failed."""
        if self._process is not None:
            return
        context = _context(self._loader)
        self._pipe, theirs = context.Pipe()
        handle, self._trace = tempfile.mkstemp(prefix="gibbsfield-trace-")
        os.close(handle)
        server = _Server(theirs, self._trace, dict(os.environ))
        self._process = context.Process(target=server.serve)
        self._process.start()
        theirs.close()
        if failure := self._ask(max(self.timeout, _LEAST_TO_LOAD), "load", self._loader):
            raise InputError(f"{self._loader} cannot be imported: {failure.message}")

    def _place(self) -> str:
        """The innermost line of Python that was running, if the child could still write it."""
        threads = Path(self._trace).read_text(errors="replace").split("\n\n")
        main = next((text for text in threads[::-1] if " in serve" in text), "")
        lines = re.findall(r'File "(.*)", line (\d+)', main)
        own = [line for line in lines if "site-packages" not in line[0]] or lines
        return f" ({own[0][0]}, line {own[0][1]})" if own else ""

    def _ask(self, timeout: float, name: str, *arguments: Any) -> Any:
        """The reply to one request, or the `Failure` of a child that gave none."""
        process, kind = self._process, "alive"
        try:
            self._pipe.send((timeout, name, arguments))
            while kind == "alive" and connection.wait([self._pipe, process.sentinel], timeout):
                if not self._pipe.poll():  # it is gone, and a child of its own holds the pipe
                    raise EOFError
                kind, value = self._pipe.recv()
        except (EOFError, OSError):
            process.join(timeout)
            failure = Failure("crash", ending(process.exitcode) + self._place())
        else:
            if kind == "error":
                raise value
            if kind == "result":
                return value
            with suppress(AttributeError, OSError):
                os.kill(process.pid, signal.SIGUSR2)
                process.join(0.05)  # time for it to write where it is
            failure = Failure("hang", f"it gave no answer within {timeout:g} s{self._place()}")
        self.close()
        return failure

    def answer(
        self, problem: Problem, options: FilterOptions, dtype: str, timeout: float
    ) -> tuple[Answer | Failure, float]:
        self.start()
        reply = self._ask(timeout, "answer", problem, options.likelihood, dtype)
        return (reply, timeout) if isinstance(reply, Failure) else reply

    def check(self, check: Callable[..., Any], **options: Any) -> Any:
        """``check(function, **options)``, all in the child; or the `Failure` of the child."""
        self.start()
        return self._ask(self.timeout, "check", check, options)

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            kill_group(process.pid)
            process.kill()
            process.join()
            self._pipe.close()
            Path(self._trace).unlink(missing_ok=True)
