"""A scenario set as a folder."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from scenarios.errors import InputError, first_few
from scenarios.scenario_set import AGGREGATOR_SERIES, ScenarioSet
from scenarios.sessions import (
    SESSION_COLUMNS,
    SESSION_NUMBERS,
    SESSION_TEXT,
    SESSION_TIMES,
    no_sessions,
)
from scenarios.tables import atomic_folder, find_table, read_table, write_json, write_table

FORMAT = 1
_PARQUET_FROM_ROWS = 50_000


def read_set(folder: str | Path, *, series: Sequence[str] = AGGREGATOR_SERIES) -> ScenarioSet:
    """Read and check a scenario set that has at least the columns `series`."""
    folder = Path(folder)
    header = _read_header(folder / "set.json")
    timezone = header["timezone"]
    scenarios = read_table(
        find_table(folder, "scenarios"),
        text=["scenario", "fleet"],
        numbers=["probability"],
        may_be_empty=["fleet"],
    ).sort_values("scenario")
    rows = read_table(
        find_table(folder, "series"),
        text=["scenario"],
        times=["time"],
        numbers=series,
        other_numbers=True,
        timezone=timezone,
    )
    names, fleets = tuple(scenarios["scenario"]), tuple(scenarios["fleet"].fillna(""))
    sessions = _read_sessions(folder, timezone) if any(fleets) else no_sessions()
    try:
        times, values = _pivot(rows, names)
        return ScenarioSet(
            names=names,
            probability=scenarios["probability"].to_numpy(),
            times=times,
            series=values,
            fleets=fleets,
            sessions=sessions,
            horizon=header["horizon"],
            currency=header["currency"],
            simulated=bool(header.get("simulated", False)),
        )
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None


def write_set(scenarios: ScenarioSet, folder: str | Path) -> None:
    """Write a scenario set, whole or not at all. Large tables become Parquet files."""
    count, periods = len(scenarios), len(scenarios.times)
    tables = {
        "scenarios": pd.DataFrame(
            {
                "scenario": scenarios.names,
                "probability": scenarios.probability,
                "fleet": scenarios.fleets,
            }
        ),
        "series": pd.DataFrame(
            {
                "scenario": np.repeat(scenarios.names, periods),
                "time": scenarios.times[np.tile(np.arange(periods), count)],
            }
            | {name: values.ravel() for name, values in scenarios.series.items()}
        ),
        "sessions": scenarios.sessions[list(SESSION_COLUMNS)],
    }
    header = {
        "format": FORMAT,
        "horizon": scenarios.horizon,
        "timezone": scenarios.timezone,
        "currency": scenarios.currency,
        "simulated": scenarios.simulated,
    }
    stale = [f"{name}.{suffix}" for name in tables for suffix in ("csv", "parquet")]
    with atomic_folder(folder, replaces=stale) as staging:
        for name, table in tables.items():
            suffix = "parquet" if len(table) >= _PARQUET_FROM_ROWS else "csv"
            write_table(table, staging / f"{name}.{suffix}")
        write_json(header, staging / "set.json")


def _read_header(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path}: no such file, so this is not a scenario set")
    try:
        header = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(header, dict):
        raise InputError(f"{path}: expected an object with format, horizon, timezone and currency")
    if header.get("format", FORMAT) != FORMAT:
        raise InputError(
            f"{path}: this set has format {header['format']!r}, and this release reads format "
            f"{FORMAT}. A newer format needs a newer fleetbid"
        )
    if missing := [
        key for key in ("format", "horizon", "timezone", "currency") if key not in header
    ]:
        raise InputError(f"{path}: missing key {first_few(missing)}")
    try:
        ZoneInfo(header["timezone"])
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise InputError(
            f"{path}: unknown timezone {header['timezone']!r}; use a name such as Europe/Oslo"
        ) from None
    return header


def _read_sessions(folder: Path, timezone: str) -> pd.DataFrame:
    return read_table(
        find_table(folder, "sessions"),
        text=SESSION_TEXT,
        times=SESSION_TIMES,
        numbers=SESSION_NUMBERS,
        may_be_empty=["bus"],
        timezone=timezone,
    )


def _pivot(
    rows: pd.DataFrame, names: tuple[str, ...]
) -> tuple[pd.DatetimeIndex, dict[str, np.ndarray]]:
    """Place each row by its scenario and time, never by its position in the file."""
    scenario = rows["scenario"].map({name: at for at, name in enumerate(names)})
    if (unknown := scenario.isna()).any():
        raise InputError(
            f"series.csv, row {first_few(rows.index[unknown])}, column scenario: "
            f"{rows['scenario'][unknown].iloc[0]} is not in scenarios.csv"
        )
    if (repeated := rows.duplicated(["scenario", "time"])).any():
        raise InputError(
            f"series.csv, row {first_few(rows.index[repeated])}, column time: "
            "the scenario already has a row for this time"
        )
    period, times = pd.factorize(rows["time"], sort=True)
    source = np.full((len(names), len(times)), -1)
    source[scenario.to_numpy(int), period] = np.arange(len(rows))
    absent = [(at, when) for at, when in np.argwhere(source < 0)[:1] if names.count(names[at]) == 1]
    for at, when in absent:
        raise InputError(
            f"series.csv: scenario {names[at]} has no row for {times[when].isoformat()}"
        )
    columns = rows.columns.drop(["scenario", "time"])
    return pd.DatetimeIndex(times), {name: rows[name].to_numpy(float)[source] for name in columns}
