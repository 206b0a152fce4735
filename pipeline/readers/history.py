"""A history as a folder: `site.yaml` and the tables `prices`, `load` and `pv`."""

from dataclasses import asdict
from pathlib import Path

import pandas as pd
import yaml

from forecasting.history import COLUMNS, History, Site
from scenarios.tables import atomic_folder, find_table, read_table, write_table

FORMAT = 1


def read_history(folder: str | Path) -> History:
    """Read and check a history folder. Empty cells stay empty: nothing is filled in."""
    folder = Path(folder)
    keys = yaml.safe_load((folder / "site.yaml").read_bytes())
    keys.pop("format", None)
    site = Site(**keys)
    return History(site, **{name: _read_series(folder, name, site) for name in COLUMNS})


def write_history(history: History, folder: str | Path) -> None:
    """Write a history folder, whole or not at all, with times on the site's clock."""
    site = {key: value for key, value in asdict(history.site).items() if value is not None}
    with atomic_folder(folder) as staging:
        for name in COLUMNS:
            table = getattr(history, name).tz_convert(history.site.timezone)
            write_table(table.reset_index(), staging / f"{name}.csv")
        text = yaml.safe_dump({"format": FORMAT} | site, sort_keys=False, allow_unicode=True)
        (staging / "site.yaml").write_text(text, encoding="utf-8")


def _read_series(folder: Path, name: str, site: Site) -> pd.DataFrame:
    return read_table(
        find_table(folder, name),
        times=["time"],
        numbers=COLUMNS[name],
        may_be_empty=COLUMNS[name],
        timezone=site.timezone,
    ).set_index("time")
