"""Worker processes on this machine.

`ProcessPoolExecutor` cannot stop a running task, outlives a killed parent, and can hang when a
worker dies while it answers. With a pipe for each worker, none of this arises.
"""

import multiprocessing
import multiprocessing.util
import os
import pickle
import signal
import threading
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from multiprocessing import connection
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

from pipeline.executor.tasks import ExecutorError, answer

# A fork would copy the locks of HiGHS's and PyTorch's threads, but not the threads.
_SPAWN = multiprocessing.get_context("spawn")
_GRACE_S = 1


class LocalProcesses:
    """Each thread of a pool tends one process, which starts with the thread's first task."""

    def __init__(self, count: int) -> None:
        self._count, self._threads = count, ThreadPoolExecutor(count)
        self._workers: dict[int, tuple[BaseProcess, Connection]] = {}
        self._lock, self._closed = threading.Lock(), False
        # Nothing is sent here. The workers end when ours is closed, or this process dies.
        self._their_lifeline, self._lifeline = _SPAWN.Pipe(duplex=False)

    def count(self) -> int:
        return self._count

    def submit(self, task: Callable[[], Any]) -> Future[bytes]:
        return self._threads.submit(self._run, pickle.dumps(task))

    def wait_for_any(self, futures: Collection[Future[bytes]]) -> None:
        """A dead worker ends the work at once, and not only when its result is due."""
        for future in wait(futures, return_when=FIRST_COMPLETED).done:
            future.result()

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._lifeline.close()
        self._their_lifeline.close()
        for process, _ in self._workers.values():
            if not connection.wait([process.sentinel], _GRACE_S):
                process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process, pipe in self._workers.values():
            process.join()
            pipe.close()

    def _run(self, task: bytes) -> bytes:
        with self._lock:
            if self._closed:
                raise ExecutorError("the workers were stopped")
            if (thread := threading.get_ident()) not in self._workers:
                self._workers[thread] = _start(self._their_lifeline)
        process, pipe = self._workers[thread]
        try:
            pipe.send_bytes(task)
            return pipe.recv_bytes()
        except (EOFError, OSError):
            process.join()
            raise ExecutorError(
                f"a worker process died with status {process.exitcode}. If memory ran out, set "
                f"executor.workers below {self._count}"
            ) from None


def _start(lifeline: Connection) -> tuple[BaseProcess, Connection]:
    ours, theirs = _SPAWN.Pipe()
    with theirs:
        process = _SPAWN.Process(target=_serve, args=(theirs, lifeline), daemon=True)
        process.start()
    return process, ours


def _serve(pipe: Connection, lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_end_with, args=(lifeline,), daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send_bytes(answer(pipe.recv_bytes()))


def _end_with(lifeline: Connection) -> None:
    connection.wait([lifeline])
    try:
        # Pyomo holds a semaphore, which Python would otherwise report as leaked.
        multiprocessing.util._run_finalizers()  # type: ignore[attr-defined]
    finally:
        os._exit(1)
