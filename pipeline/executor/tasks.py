"""What local processes and a cluster share: how a task travels, and the ordered map.

Tasks and answers travel as bytes. So a task's own errors are never mistaken for the executor's,
and a Dask scheduler neither looks into a task nor imports what it needs.
"""

import os
import pickle
import threading
import traceback
from collections import deque
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from functools import partial
from itertools import islice
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_TASKS_FOR_EACH_WORKER = 2  # one running, one ready

# Pyomo's capture of output and PyTorch's thread count belong to the whole process.
_ONE_AT_A_TIME = threading.Lock()


class ExecutorError(RuntimeError):
    """Workers or their scheduler were lost. The message says what to try."""


class Workers(Protocol):
    def count(self) -> int: ...

    def submit(self, task: Callable[[], Any]) -> Future[bytes]:
        """The future gets what `answer` returns."""

    def wait_for_any(self, futures: Collection[Future[bytes]]) -> None: ...


def map_in_order(
    workers: Workers, function: Callable[..., Any], rows: Iterator[tuple[Any, ...]]
) -> Iterator[Any]:
    """Take rows only as workers come free. A slow task holds up later results, not later tasks."""
    waiting: deque[Future[bytes]] = deque()
    while True:
        running = [future for future in waiting if not future.done()]
        room = max(_TASKS_FOR_EACH_WORKER * workers.count() - len(running), 0)
        started = [workers.submit(partial(function, *row)) for row in islice(rows, room)]
        waiting.extend(started)
        if not waiting:
            return
        if not waiting[0].done():
            workers.wait_for_any(running + started)
        while waiting and waiting[0].done():
            yield unpack(waiting.popleft().result())


def answer(task: bytes, *held: Any) -> bytes:
    """On a worker: run a pickled function, and pickle its result or its error."""
    with _ONE_AT_A_TIME:
        _keep_to_one_thread()
        try:
            return pickle.dumps((pickle.loads(task)(*held), None))
        except Exception as error:
            return pickle.dumps((None, _for_travel(error)))


def unpack(answered: bytes) -> Any:
    result, error = pickle.loads(answered)
    if error is not None:
        raise error
    return result


def _keep_to_one_thread() -> None:
    """The other cores have workers of their own. Libraries read the variables as they load."""
    if any(os.environ.get(name) != "1" for name in _THREAD_COUNTS):
        os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))
        threadpool_limits(1)


def _for_travel(error: Exception) -> Exception:
    """A traceback cannot be pickled, and neither can some errors."""
    trace = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"On the worker:\n{trace}")
    return error
