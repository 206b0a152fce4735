"""Users' files as they come: history folders, publishers' exports and charging logs."""

from pipeline.readers.history import read_history, write_history
from pipeline.readers.log import read_log

__all__ = ["read_history", "read_log", "write_history"]
