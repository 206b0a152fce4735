"""One way to run independent work: local processes, or a Dask cluster."""

from pipeline.executor.opening import open_mapper, open_pricer
from pipeline.executor.tasks import ExecutorError

__all__ = ["ExecutorError", "open_mapper", "open_pricer"]
