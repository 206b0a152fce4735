"""A history as a folder: `site.yaml` and the tables `prices`, `load` and `pv`."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from forecasting.history import COLUMNS, History, HistoryError, Site
from scenarios import InputError
from scenarios.tables import Conventions, atomic_folder, find_table, read_table, write_table
from scenarios.tables.conventions import KEYS
from scenarios.tables.documents import read_flag, read_keys
from scenarios.tables.names import did_you_mean
from scenarios.tables.times import check_timezone

FORMAT = 1
_REQUIRED = ("timezone", "currency", "latitude", "longitude", "pv_peak_kw")
_NUMBERS = ("latitude", "longitude", "pv_peak_kw", "pv_tilt_deg", "pv_azimuth_deg")


def read_history(folder: str | Path) -> History:
    """Read and check a history folder. Empty cells stay so, but no panels means no output."""
    folder = Path(folder)
    site, conventions = read_site(folder)
    tables = {
        name: read_series(find_table(folder, name), columns, site.timezone, conventions)
        for name, columns in COLUMNS.items()
    }
    if not site.pv_peak_kw:
        tables["pv"] = tables["pv"].fillna({"pv_kw": 0})
    try:
        return History(site, **tables)
    except HistoryError as error:
        raise InputError(f"{folder}: {error}") from None


def write_history(history: History, folder: str | Path) -> None:
    """Write a history folder, whole or not at all, with times on the site's clock."""
    site = {key: value for key, value in asdict(history.site).items() if value is not None}
    with atomic_folder(folder, replaces=[f"{name}.parquet" for name in COLUMNS]) as staging:
        for name in COLUMNS:
            table = getattr(history, name).tz_convert(history.site.timezone)
            write_table(table.reset_index(), staging / f"{name}.csv")
        text = yaml.safe_dump({"format": FORMAT} | site, sort_keys=False, allow_unicode=True)
        (staging / "site.yaml").write_text(text, encoding="utf-8")


def read_site(folder: Path) -> tuple[Site, Conventions]:
    """The site, and how its tables are spelt."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder; a history is a folder with a site.yaml")
    path, names = folder / "site.yaml", [field.name for field in fields(Site)]
    keys = read_keys(path, required=_REQUIRED, optional=(*names, *KEYS), newest_format=FORMAT)
    for key in keys.keys() - {"format", *names, *KEYS}:
        # A further key is the user's own remark, unless it looks like one of ours misspelt.
        if hint := did_you_mean(key, [name for name in (*names, *KEYS) if name not in keys]):
            raise InputError(f"{path}: unknown key {key}{hint}")
    given = {name: _value(name, keys[name]) for name in names if name in keys}
    given["timezone"] = check_timezone(keys["timezone"], path)
    given["simulated"] = read_flag(keys, "simulated", path)
    try:
        return Site(**given), Conventions.from_keys(keys, path.name)
    except HistoryError as error:
        raise InputError(f"{path}: {error}") from None


def read_series(
    path: Path,
    columns: tuple[str, ...],
    timezone: str | None,
    conventions: Conventions,
    *,
    partial: bool = False,
) -> pd.DataFrame:
    """One table of a history, indexed by time. A `partial` one may lack any of the columns."""
    table = read_table(
        path,
        times=["time"],
        numbers=columns,
        optional=columns if partial else (),
        may_be_empty=columns,
        timezone=timezone,
        conventions=conventions,
    )
    if (repeated := table["time"].duplicated()).any():
        time = table["time"][repeated].iloc[0]
        first, second = table.index[table["time"] == time][:2]
        raise InputError(
            f"{path}, row {second}, column time: {time.isoformat()} is also in row {first}"
        )
    return table.set_index("time")


def _value(name: str, value: Any) -> Any:
    """YAML takes 1e3 or a quoted number for text, and Norway's code NO for false."""
    if name not in _NUMBERS:
        return "NO" if value is False else str(value)
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value
