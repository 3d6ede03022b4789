"""Hand independent tasks to any `concurrent.futures` executor or Dask client."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, TypeVar

from mrf.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
Executor: TypeAlias = Any  # concurrent.futures.Executor or distributed.Client

_PENDING_TASKS = 64  # bounds the results that wait in memory


def run_tasks(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    executor: Executor | None = None,
    ahead: int = _PENDING_TASKS,
) -> Iterator[Result]:
    """Yield `function(item)` in order, here or on `executor`.

    For worker processes, the function and the items must pickle. Each item carries its own seed,
    so a task that is run again after a worker's death gives the same result.
    """
    if executor is None:
        yield from map(function, items)
        return
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
        )
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(executor.submit(function, item))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
