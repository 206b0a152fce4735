"""Workers on a Dask cluster."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import ExitStack, contextmanager
from importlib import metadata
from typing import Any

from pipeline.console import note
from pipeline.executor.tasks import ExecutorError, answer
from scenarios.errors import InputError, first_few

try:
    import cloudpickle
    import dask
    import distributed
except ImportError:
    raise InputError('a Dask cluster needs an extra: pip install ".[cluster]"') from None

_POLL_S = 0.2
_TEND_S = 1.0


class Cluster:
    """Dask reruns a lost worker's tasks, but would wait for ever if none were left."""

    def __init__(self, client: Any, address: str, wait_s: float) -> None:
        self._client, self._address, self._wait_s = client, address, wait_s
        self._checked: set[str] = set()

    def addresses(self) -> list[str]:
        """The workers of this moment. Waits for one, if there is none."""
        deadline = time.monotonic() + self._wait_s
        while not (threads := self._ask(self._client.scheduler.ncores)):
            if time.monotonic() > deadline:
                raise ExecutorError(
                    f"the Dask scheduler at {self._address} has had no worker for {self._wait_s:g} "
                    f"s. Start one with `dask worker {self._address}`, or raise executor.wait_s"
                )
            time.sleep(_POLL_S)
        if new := [worker for worker in threads if worker not in self._checked]:
            self._check_release(new)
            if not self._checked and max(threads.values()) > 1:
                note(
                    "A worker runs one task at a time: use `dask worker --nworkers CORES --nthreads 1`."
                )
            self._checked.update(new)
        return sorted(threads)

    def count(self) -> int:
        return len(self.addresses())

    def hold(self, value: Any, worker: str) -> Any:
        """Keep `value` on a worker while the handle lives. The scheduler keeps a spare copy."""
        return self._start(cloudpickle.loads, cloudpickle.dumps(value), worker=worker)

    def submit(
        self, task: Callable[..., Any], held: Sequence[Any] = (), worker: str | None = None
    ) -> Future[bytes]:
        """Call `task` with the values behind the handles `held`, if possible on `worker`."""
        started = self._start(answer, cloudpickle.dumps(task), *held, worker=worker)
        return asyncio.run_coroutine_threadsafe(
            self._fetch(started), self._client.loop.asyncio_loop
        )

    def wait_for_any(self, futures: Collection[Future[bytes]]) -> None:
        while not wait(futures, _TEND_S, FIRST_COMPLETED).done:
            self.addresses()

    def _start(self, function: Callable[..., Any], *arguments: Any, worker: str | None) -> Any:
        where = {"workers": [worker], "allow_other_workers": True} if worker else {}
        try:
            return self._client.submit(function, *arguments, pure=False, **where)
        except distributed.client.ClosedClientError:
            raise self._lost() from None

    async def _fetch(self, started: Any) -> bytes:
        try:
            return await self._client.gather(started, asynchronous=True)
        except distributed.KilledWorker:
            raise ExecutorError(
                "a task was given up, because one Dask worker after another died while running it. "
                "If memory ran out, raise their --memory-limit"
            ) from None
        except (CancelledError, OSError):
            raise self._lost() from None

    def _ask(self, question: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            return self._client.sync(question, *arguments, callback_timeout=self._wait_s, **options)
        except (CancelledError, OSError):
            raise self._lost() from None

    def _check_release(self, workers: list[str]) -> None:
        """Another release could give other numbers. A worker that has just left is no fault."""
        found = self._client.run(metadata.version, "fleetbid", workers=workers, on_error="return")
        ours = metadata.version("fleetbid")
        if odd := [at for at, got in found.items() if got != ours and not isinstance(got, OSError)]:
            raise InputError(f"install fleetbid {ours} on the Dask worker at {first_few(odd)}")

    def _lost(self) -> ExecutorError:
        return ExecutorError(f"the Dask scheduler at {self._address} has stopped answering")


@contextmanager
def connect(address: str, wait_s: float) -> Iterator[Cluster]:
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        try:
            client = distributed.Client(address, timeout=wait_s, set_as_default=False)
        except OSError:
            raise InputError(
                f"no Dask scheduler answered at {address} within {wait_s:g} s. Start one with "
                "`dask scheduler`, or leave out --scheduler and executor.scheduler to work locally"
            ) from None
        except ValueError:
            raise InputError(
                f"{address} is not the address of a Dask scheduler, such as tcp://HOST:8786"
            ) from None
        stack.callback(client.close)
        yield Cluster(client, address, wait_s)


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each fault that we report in one line, and warns of large tasks."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
