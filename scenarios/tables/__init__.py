"""The one reader and the one writer of every table."""

from scenarios.tables.reading import find_table, read_table
from scenarios.tables.writing import atomic_file, atomic_folder, write_json, write_table

__all__ = ["atomic_file", "atomic_folder", "find_table", "read_table", "write_json", "write_table"]
