"""Users' files as they come: history folders, publishers' exports and charging logs."""

from pipeline.readers.history import read_history, write_history

__all__ = ["read_history", "write_history"]
