"""Workers on a Dask cluster."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from importlib import metadata
from typing import Any

from pipeline.console import note
from pipeline.executor.tasks import ExecutorError
from scenarios.errors import InputError

try:
    import cloudpickle
    import dask
    import distributed
    from distributed.comm import get_address_host_port
except ImportError:
    raise InputError('a Dask cluster needs an extra: pip install ".[cluster]"') from None

_POLL_S = 0.2
_TEND_S = 1.0


class Cluster:
    """Dask reruns a lost worker's tasks, but would wait for ever if none were left."""

    def __init__(self, client: Any, address: str, wait_s: float) -> None:
        self._client, self._address, self._wait_s = client, address, wait_s
        self._release = metadata.version("fleetbid")
        self._answer, self._noted_threads = _answer_of(self._release), False

    def addresses(self) -> list[str]:
        """The workers of this moment. Waits for one, if there is none."""
        deadline = time.monotonic() + self._wait_s
        while not (threads := self._threads_by_worker()):
            if time.monotonic() > deadline:
                raise ExecutorError(
                    f"the Dask scheduler at {self._address} has had no worker for {self._wait_s:g} "
                    f"s. Start one with `dask worker {self._address}`, or raise executor.wait_s"
                )
            time.sleep(_POLL_S)
        if max(threads.values()) > 1 and not self._noted_threads:
            self._noted_threads = True
            note("Each Dask worker uses one core: start them with --nworkers CORES --nthreads 1.")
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
        started = self._start(self._answer, cloudpickle.dumps(task), *held, worker=worker)
        loop = self._client.loop.asyncio_loop
        return asyncio.run_coroutine_threadsafe(self._fetch(started), loop)

    def wait_for_any(self, futures: Collection[Future[bytes]]) -> None:
        while not (done := wait(futures, _TEND_S, FIRST_COMPLETED).done):
            self.addresses()
        for future in done:
            future.result()

    def _start(self, function: Callable[..., Any], *arguments: Any, worker: str | None) -> Any:
        where = {"workers": [worker], "allow_other_workers": True} if worker else {}
        with self._scheduler():
            return self._client.submit(function, *arguments, pure=False, **where)

    async def _fetch(self, started: Any) -> bytes:
        try:
            with self._scheduler():
                return await self._client.gather(started, asynchronous=True)
        except distributed.KilledWorker:
            raise ExecutorError(
                "a task was given up, because one Dask worker after another died while running it. "
                "If memory ran out, raise their --memory-limit"
            ) from None
        except ImportError as error:
            raise InputError(
                f"every Dask worker needs fleetbid {self._release}, but one says: {error}"
            ) from None

    def _threads_by_worker(self) -> dict[str, int]:
        with self._scheduler():
            return self._client.sync(self._client.scheduler.ncores, callback_timeout=self._wait_s)

    @contextmanager
    def _scheduler(self) -> Iterator[None]:
        """Dask has many errors for a lost scheduler, by when it notices."""
        lost = ExecutorError(f"the Dask scheduler at {self._address} has stopped answering")
        try:
            yield
        except (CancelledError, OSError):
            raise lost from None
        except Exception:
            if self._client.status != "running":
                raise lost from None
            raise


def _answer_of(release: str) -> Callable[..., bytes]:
    """A nested function travels as code, so the scheduler needs no fleetbid to pass it on."""

    def fleetbid(task: bytes, *held: Any) -> bytes:
        if (found := metadata.version("fleetbid")) != release:
            raise ImportError(f"it has fleetbid {found}")
        from pipeline.executor.tasks import answer

        return answer(task, *held)

    return fleetbid


@contextmanager
def connect(address: str, wait_s: float) -> Iterator[Cluster]:
    _check_address(address)
    with _quiet():
        try:
            _greet(address, wait_s)
            client = distributed.Client(address, timeout=wait_s, set_as_default=False)
        except (OSError, MemoryError):  # Dask takes a web server's reply for a vast length
            raise InputError(
                f"no Dask scheduler answered at {address} within {wait_s:g} s. Start one with "
                "`dask scheduler`, or leave out --scheduler and executor.scheduler to work locally"
            ) from None
        except Exception as error:  # such as TLS without certificates, or another protocol
            raise InputError(f"cannot use the Dask scheduler at {address}: {error}") from None
        with closing(client):
            yield Cluster(client, address, wait_s)


def _greet(address: str, wait_s: float) -> None:
    """A client would wait for ever on a port that accepts the connection and then says nothing."""

    async def greet() -> None:
        security = distributed.Security().get_connection_args("client")
        (await distributed.comm.connect(address, wait_s, **security)).abort()

    with ThreadPoolExecutor(1) as thread:  # a notebook's own thread has an event loop already
        thread.submit(asyncio.run, asyncio.wait_for(greet(), wait_s)).result()


def _check_address(address: str) -> None:
    with suppress(ValueError):
        if 0 < get_address_host_port(address)[1] < 2**16:
            return
    raise InputError(f"{address} is not the address of a Dask scheduler, such as tcp://HOST:8786")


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
