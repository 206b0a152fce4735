"""Write tables and folders whole or not at all."""

import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd


@contextmanager
def atomic_folder(folder: str | Path, *, replaces: Sequence[str] = ()) -> Iterator[Path]:
    """Give a staging folder whose files move to `folder` once the block has succeeded.

    Other files in `folder` stay, except those named in `replaces`.
    """
    folder = Path(folder).resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    staging = Path(
        tempfile.mkdtemp(prefix=f".{folder.name}.", suffix=".partial", dir=folder.parent)
    )
    try:
        yield staging
        folder.mkdir(exist_ok=True)
        for name in replaces:
            (folder / name).unlink(missing_ok=True)
        for path in staging.iterdir():
            if path.is_dir():
                shutil.rmtree(folder / path.name, ignore_errors=True)
            path.replace(folder / path.name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def atomic_file(path: str | Path) -> Iterator[Path]:
    """Give a staging path that becomes `path` once the block has succeeded."""
    path = Path(path).resolve()
    with atomic_folder(path.parent) as staging:
        yield staging / path.name


def write_table(table: pd.DataFrame, path: str | Path) -> None:
    """Write CSV, or Parquet by the suffix. Times keep their offset, and text stays text."""
    with atomic_file(path) as staging:
        if staging.suffix == ".parquet":
            table.to_parquet(staging, index=False)
            return
        times = table.select_dtypes("datetimetz")
        iso = {name: times[name].map(pd.Timestamp.isoformat) for name in times}
        table.assign(**iso).to_csv(staging, index=False)


def write_json(content: Mapping[str, Any], path: str | Path) -> None:
    with atomic_file(path) as staging:
        staging.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")
