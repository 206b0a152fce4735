"""One way to run independent work: local processes, or a Dask cluster."""

import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

from optimization.twostage import Mapper
from pipeline.parameters import ExecutorSettings


@contextmanager
def open_mapper(settings: ExecutorSettings, scheduler: str | None = None) -> Iterator[Mapper]:
    """Give a function like the built-in `map`, whose results come lazily and in order."""
    workers = settings.workers or os.cpu_count() or 1
    if workers == 1:
        yield map
        return
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        yield pool.map
