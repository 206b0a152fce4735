"""The table of sessions. A session is one stay at a charger."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from scenarios.errors import InputError, first_few

SESSION_TEXT = ("fleet", "session", "vehicle", "bus")
SESSION_TIMES = ("arrival", "departure")
_SIZES = ("arrival_kwh", "target_kwh", "min_kwh", "capacity_kwh", "charge_kw", "discharge_kw")
SESSION_NUMBERS = (*_SIZES, "efficiency", "wear_per_kwh")
SESSION_COLUMNS = SESSION_TEXT + SESSION_TIMES + SESSION_NUMBERS


def no_sessions() -> pd.DataFrame:
    """An empty table with the right columns and types."""
    return pd.DataFrame(
        {name: pd.Series(dtype="str") for name in SESSION_TEXT}
        | {name: pd.Series(dtype="datetime64[us, UTC]") for name in SESSION_TIMES}
        | {name: pd.Series(dtype=float) for name in SESSION_NUMBERS}
    )


def pool_fleets(sessions: pd.DataFrame, weights: pd.Series, name: str) -> pd.DataFrame:
    """Merge all fleets into one, each battery and charger scaled by its fleet's weight."""
    weight = sessions["fleet"].astype("str").map(weights).fillna(0).to_numpy(float)
    kept, weight = sessions[weight > 0], weight[weight > 0]
    prefix = kept["fleet"].astype("str") + "/"
    return kept.assign(
        fleet=name,
        session=prefix + kept["session"].astype("str"),
        vehicle=prefix + kept["vehicle"].astype("str"),
        **{column: kept[column].to_numpy() * weight for column in _SIZES},
    )


def check_sessions(
    sessions: pd.DataFrame,
    fleets: Sequence[str],
    start: pd.Timestamp,
    end: pd.Timestamp,
    periodic: bool,
) -> None:
    """Refuse sessions that no battery could have, or that the horizon cannot hold."""
    if missing := [name for name in SESSION_COLUMNS if name not in sessions]:
        raise InputError(f"sessions.csv: missing column {first_few(missing)}")
    if sessions.empty:
        return
    if unknown := sorted(set(fleets) - set(sessions["fleet"].unique()) - {""}):
        raise InputError(
            f"scenarios.csv, column fleet: {first_few(unknown)} has no row in sessions.csv. "
            "Leave the cell empty for a scenario without vehicles"
        )
    _check_batteries(sessions)
    _check_stays(sessions, end - start if periodic else None)
    repeated = sessions.duplicated(["fleet", "session"])
    _refuse(sessions, repeated, "session", "is used twice in one fleet")


def _check_batteries(sessions: pd.DataFrame) -> None:
    for column in SESSION_NUMBERS:
        values = sessions[column].to_numpy(float)
        _refuse(sessions, ~np.isfinite(values), column, "is not finite")
        _refuse(sessions, values < 0, column, "is negative")
    for column in ("arrival_kwh", "target_kwh", "min_kwh"):
        above = sessions[column] > sessions["capacity_kwh"]
        _refuse(sessions, above, column, "is above capacity_kwh")
    efficiency = sessions["efficiency"]
    impossible = (efficiency <= 0) | (efficiency > 1)
    _refuse(sessions, impossible, "efficiency", "must be above 0 and at most 1")


def _check_stays(sessions: pd.DataFrame, cycle: pd.Timedelta | None) -> None:
    for column in SESSION_TIMES:
        if not isinstance(sessions[column].dtype, pd.DatetimeTZDtype):
            raise InputError(f"sessions.csv, column {column}: the times have no time zone")
        _refuse(sessions, sessions[column].isna(), column, "is missing")
    stay = sessions["departure"] - sessions["arrival"]
    _refuse(sessions, stay < pd.Timedelta(0), "departure", "is before the arrival")
    if cycle is not None:
        cause = "makes the stay longer than the periodic horizon; use a chronological set"
        _refuse(sessions, stay > cycle, "departure", cause)


def _refuse(sessions: pd.DataFrame, bad: np.ndarray | pd.Series, column: str, cause: str) -> None:
    if not bad.any():
        return
    offenders = sessions[np.asarray(bad)]
    first = offenders.iloc[0]
    # A table that was read from a file is indexed by the file's own row numbers.
    rows = f", row {first_few(offenders.index)}" if sessions.index.name == "row" else ""
    raise InputError(
        f"sessions.csv{rows}, column {column}: {first[column]} {cause} "
        f"(session {first['session']} of fleet {first['fleet']})"
    )
