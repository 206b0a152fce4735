"""Read a table into typed columns."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from scenarios.errors import InputError, first_few


def find_table(folder: Path, name: str) -> Path:
    """The one file in `folder` that holds the table `name`."""
    found = [path for kind in ("csv", "parquet") if (path := folder / f"{name}.{kind}").is_file()]
    if len(found) != 1:
        raise InputError(f"{folder / name}.csv: no such file")
    return found[0]


def read_table(
    path: Path,
    *,
    text: Sequence[str] = (),
    numbers: Sequence[str] = (),
    times: Sequence[str] = (),
    optional: Sequence[str] = (),
    may_be_empty: Sequence[str] = (),
    other_numbers: bool = False,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Read the named columns. The index, named `row`, holds the file's own row numbers.

    Args:
        optional: Columns that the file may lack; the result then lacks them too.
        may_be_empty: Columns whose cells may be empty.
        other_numbers: Also read every further column as numbers.
        timezone: The zone of times without an offset, and of the result.
    """
    table = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path, dtype=str)
    table.index = pd.RangeIndex(2, len(table) + 2, name="row")
    wanted = [name for name in (*text, *times, *numbers) if name in table or name not in optional]
    if missing := [name for name in wanted if name not in table]:
        raise InputError(f"{path}: missing column {first_few(missing)}")
    table = table if other_numbers else table[wanted].copy()
    for name in table:
        if name in times:
            table[name] = pd.to_datetime(table[name], utc=True).dt.tz_convert(timezone or "UTC")
        elif name not in text:
            table[name] = table[name].astype(np.float64)
        if name not in may_be_empty and table[name].isna().any():
            raise InputError(f"{path}, column {name}: a cell is empty")
    return table
