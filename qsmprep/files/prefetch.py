"""Reading, unpacking and compressing files on a second CPU, before the run asks for them."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

Result = TypeVar("Result")
Task = tuple[Callable[[str], Any], str]  # a function that only reads, and its file

_NICENESS = 10
_pool: ThreadPoolExecutor | None = None
_begun: dict[Task, Future[Any]] = {}


@contextmanager
def prefetching(tasks: Sequence[Task]) -> Iterator[None]:
    """Work through these tasks and later ones; with none, there is no background work at all.

    What nobody has asked for is dropped at the end.
    """
    global _pool
    _pool = ThreadPoolExecutor(1, initializer=_give_way) if tasks else None
    try:
        for task in tasks:
            prefetch(*task)
        yield
    finally:
        _begun.clear()
        if _pool:
            _pool.shutdown(wait=False, cancel_futures=True)
        _pool = None


def prefetch(function: Callable[[str], Any], path: str) -> None:
    """Add a task, if the run has a CPU for them. The file must not change afterwards."""
    if _pool:
        _begun[function, path] = _pool.submit(function, path)


def prefetched(function: Callable[[str], Result], path: str) -> Result | None:
    """The result, once. None if it was not begun or failed, so that the caller does it as usual."""
    future = _begun.pop((function, path), None)
    if future is None or future.cancel() or future.exception():
        return None
    return future.result()


def _give_way() -> None:
    """On Linux a thread has a priority of its own, so this one can take only the idle moments."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)
