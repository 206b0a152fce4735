"""A real Dask scheduler and workers on this machine's loopback, for benchmarks and tests."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

_PRIVATE = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_START_S = 180


class Loopback:
    """The processes run in `folder`, and so cannot see the files of the client's own folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.started: list[subprocess.Popen] = []

    @property
    def workers(self) -> list[subprocess.Popen]:
        return [process for process in self.started[1:] if process.poll() is None]

    def start_scheduler(self) -> None:
        card = self._folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", card)
        self._wait_until(lambda: card.exists() and card.read_text().endswith("}"))
        self.address = json.loads(card.read_text())["address"]

    def fill_up(self, workers: int) -> None:
        """Without a nanny, a killed worker stays dead."""
        from distributed import Client

        for _ in range(workers - len(self.workers)):
            self._start(
                "worker", self.address, "--nthreads", "1", "--memory-limit", "0", "--no-nanny"
            )
        with Client(self.address, set_as_default=False) as client:
            self._wait_until(lambda: len(client.nthreads()) == workers)

    def _start(self, role: str, *options: str | Path) -> subprocess.Popen:
        command = [sys.executable, "-m", "dask", role, *options, *_PRIVATE]
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self._folder)}
        with (self._folder / "dask.log").open("a") as log:
            self.started.append(
                subprocess.Popen(command, cwd=self._folder, env=environment, stdout=log, stderr=log)
            )
        return self.started[-1]

    def _wait_until(self, ready) -> None:
        deadline = time.monotonic() + _START_S
        while not ready():
            if time.monotonic() > deadline or self.scheduler.poll() is not None:
                raise RuntimeError((self._folder / "dask.log").read_text())
            time.sleep(0.1)


@contextmanager
def loopback_cluster(folder: Path, workers: int = 2):
    cluster = Loopback(folder)
    try:
        cluster.start_scheduler()
        cluster.fill_up(workers)
        yield cluster
    finally:
        for process in cluster.started:
            process.kill()
            process.wait()
