"""Put problems to a program, and read its answers."""

import os
import queue
import shlex
import subprocess
import threading
import time
from contextlib import suppress
from typing import Any

import numpy as np

from mrf.errors import InputError
from validation.filter_checks.dense_problem import Problem, cast
from validation.filter_checks.judge import Answer, Failure
from validation.filter_checks.options import FilterOptions
from validation.filter_checks.processes.endings import ending, kill_group
from validation.filter_checks.processes.printed import Digits, as_text, number
from validation.filter_checks.processes.separate import Separate

_CHUNK, _MOST_CHUNKS = 1 << 16, 64  # these bound the memory if a program prints without end
_LONGEST_WORD = 2000  # bytes; %f of the largest double takes 316
_QUOTED = 300  # bytes of its standard error


class _Session:
    """One process. Threads serve its pipes, so that nothing it does can block us."""

    def __init__(self, words: list[str]) -> None:
        pipe = subprocess.PIPE
        try:
            self.process: Any = subprocess.Popen(
                words, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
            )
        except OSError as error:
            hint = (
                f"; write ./{words[0]}"
                if os.path.isfile(words[0]) and os.sep not in words[0]
                else ""
            )
            raise InputError(f"{words[0]} cannot be run: {error.strerror}{hint}") from None
        self.words: list[bytes] = []
        self.rest = self.errors = b""  # a word that may not be whole; the end of standard error
        self.has_ended = self._is_dropped = False
        self._chunks: queue.Queue[bytes] = queue.Queue(_MOST_CHUNKS)
        self._texts: queue.Queue[str | None] = queue.Queue()
        self._threads = [
            threading.Thread(target=job, daemon=True)
            for job in (self._hear, self._pump, self._feed)
        ]
        for thread in self._threads:
            thread.start()

    def _feed(self) -> None:
        with suppress(OSError), self.process.stdin as pipe:
            while (text := self._texts.get()) is not None:
                pipe.write(text.encode())
                pipe.flush()

    def _pump(self) -> None:
        with self.process.stdout as pipe:
            while not self._is_dropped and (chunk := pipe.read1(_CHUNK)):
                self._chunks.put(chunk)
        self._chunks.put(b"")

    def _hear(self) -> None:
        with self.process.stderr as pipe:
            while chunk := pipe.read1(_CHUNK):
                self.errors = (self.errors + chunk)[-_QUOTED:]

    def send(self, text: str | None) -> None:
        """Write to its input, or with None end that."""
        self._texts.put(text)

    def read(self, count: int, deadline: float, ends_bare: bool = False) -> bool:
        """Gather words until there are `count`, or its output ends. False if the time ran out."""
        while not self.has_ended and len(self.words) + (ends_bare and bool(self.rest)) < count:
            if (left := deadline - time.monotonic()) <= 0:
                return False
            with suppress(queue.Empty):
                chunk = self._chunks.get(timeout=min(left, 3600))
                text, self.has_ended = self.rest + chunk, not chunk
                self.words += text.split()
                is_cut = text and not text[-1:].isspace() and len(self.words[-1]) < _LONGEST_WORD
                self.rest = self.words.pop() if is_cut else b""
        return True

    def take(self) -> list[bytes]:
        """All the words that have come."""
        words, self.words, self.rest = self.words + self.rest.split(), [], b""
        return words

    def status(self, deadline: float) -> int | None:
        """Its exit status, or None if it is still running at the deadline."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(max(0.1, deadline - time.monotonic()))
            self._threads[0].join(0.5)
        return self.process.returncode  # type: ignore[no-any-return]

    def last_words(self) -> str:
        said = " ".join(self.errors.decode(errors="replace").split())
        return f", after writing {said!r}" if said else ""

    def close(self) -> None:
        kill_group(self.process.pid)
        self.process.kill()
        self.process.wait()
        self.send(None)
        self._is_dropped = True
        while not self._chunks.empty():
            self._chunks.get()


class Conversation(Separate):
    """The processes of one check of a `Program`."""

    def __init__(self, words: list[str], timeout: float) -> None:
        super().__init__(timeout)
        self._words, self._digits = words, [Digits() for _ in range(3)]
        self._session: _Session | None = None
        self._is_known = False  # it has answered a lone problem
        self._ends_bare = False  # no white space follows its last number
        self._asked = 0

    def close(self) -> None:
        if self._session is not None:
            self._session.close()
        self._session = None

    def _read(self, words: list[bytes], problem: Problem, count: int) -> Answer | Failure:
        numbers: list[Any] = []
        for word in words:
            try:
                numbers.append(number(word))
            except (ValueError, ArithmeticError):
                said = f"it printed {word[:40].decode(errors='replace')!r}, which is not a number"
                return Failure("output", f"{said}; send all else to standard error")
        T, n = problem.frames, problem.states
        if len(numbers) != count:
            found = len(numbers) if len(numbers) < count else f"{len(numbers)} or more"
            wanted = "T n means, T n n covariances" + ", log p(y)" * (count > T * n * (n + 1))
            return Failure(
                "output", f"it printed {found} numbers, and should print {count}: {wanted}"
            )
        parts = numbers[: T * n], numbers[T * n : T * n * (n + 1)], numbers[T * n * (n + 1) :]
        values = [np.array(part or ["nan"], float) for part in parts]
        blur = [
            d.blur(part) if part else np.zeros(1)
            for d, part in zip(self._digits, parts, strict=True)
        ]
        return Answer(
            values[0].reshape(T, n),
            values[1].reshape(T, n, n),
            values[2][0],
            (blur[0].reshape(T, n), blur[1].reshape(T, n, n), blur[2][0]),
        )

    def _exchange(
        self, text: str, problem: Problem, count: int, timeout: float
    ) -> Answer | Failure:
        """One problem and its answer. The first has a process to itself, whose input then ends,
        so that a wrong count of numbers is seen at once and is not taken for a hang."""
        session = self._session = self._session or _Session(self._words)
        deadline, is_alone = time.monotonic() + timeout, not self._is_known
        session.send(text)
        if is_alone:
            session.send(None)
        in_time = session.read(count + is_alone, deadline, self._ends_bare)
        self._ends_bare |= is_alone and bool(session.rest)
        words = session.take()
        status = session.status(deadline) if session.has_ended else None
        if status or (status == 0 and len(words) < (1 if is_alone else count)):
            if status == 0 and not words and self._asked == 1:
                return Failure(
                    "protocol", "it exited after one problem, and must read on until its input ends"
                )
            return Failure("crash", ending(status) + session.last_words())
        answer = self._read(words, problem, count)
        if (
            is_alone
            and len(words) >= 2 * count
            and isinstance(self._read(words[:count], problem, count), Answer)
        ):
            return Failure("protocol", "it went on printing after its input had ended")
        if in_time and (status == 0 or not session.has_ended):
            return answer
        if is_alone and len(words) == count:
            return Failure("protocol", "it did not exit when its input ended")
        part = f", but for {len(words)} of {count} numbers" if words else ""
        return Failure(
            "hang", f"it gave no answer within {timeout:g} s{part}{session.last_words()}"
        )

    def _needs_an_end(self, text: str, count: int, timeout: float) -> bool:
        """Whether a program that answered a lone problem does so only once its input has ended."""
        session = self._session = _Session(self._words)
        session.send(text)
        in_time = session.read(count, time.monotonic() + timeout, self._ends_bare)
        session.take()
        return not in_time

    def answer(
        self, problem: Problem, options: FilterOptions, dtype: str, timeout: float
    ) -> tuple[Answer | Failure, float]:
        T, n, start = problem.frames, problem.states, time.monotonic()
        text, count = as_text(cast(problem, dtype), options), T * n * (n + 1) + options.likelihood
        answer = self._exchange(text, problem, count, timeout)
        seconds, is_first = time.monotonic() - start, not self._is_known
        self._asked += 1
        if is_first or isinstance(answer, Failure):
            self.close()
        if is_first and isinstance(answer, Answer):
            self._is_known = True
            if self._needs_an_end(text, count, min(timeout, 5 + 20 * seconds)):
                said = "read one problem at a time, and flush the output after each"
                answer = Failure("protocol", f"it answers only once its input has ended; {said}")
        return answer, seconds

    def finish(self) -> Failure | None:
        session, deadline = self._session, time.monotonic() + self.timeout
        if session is None:
            return None
        session.send(None)
        session.read(1, deadline)
        if session.take():
            return Failure("protocol", "it printed more after its last answer")
        if (status := session.status(deadline)) is None:
            return Failure("protocol", "it did not exit when its input ended")
        return (
            Failure("crash", f"at the end of its input {ending(status)}{session.last_words()}")
            if status
            else None
        )

    def notes(self) -> list[str]:
        coarse = {str(d) for d in self._digits[:2] if not d.is_floating or d.significant < 12}
        digits = " and ".join(sorted(coarse))
        said = f"It prints {digits}, and smaller errors are not seen; %.17g shows all."
        return [said] if coarse else []

    def reproduction(self, problems: list[Problem], options: FilterOptions) -> str:
        text = "".join(as_text(problem, options) for problem in problems)
        return f"{shlex.join(self._words)} <<END\n{text}END\n"
