"""A dispatch as a folder."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from optimization.operation import Dispatch
from pipeline.operating.ocpp import Version, charging_profiles
from scenarios import InputError
from scenarios.tables import atomic_folder, read_table, write_json, write_table

FORMAT = 1
_NUMBERS = ("setpoint_kw", "mean_kw", "energy_kwh", "short_kwh")


def write_dispatch(
    dispatch: Dispatch, cars: pd.DataFrame, folder: Path, ocpp: Version | None
) -> None:
    """Write the folder, whole or not at all. Only `cars` get a message: the others have theirs."""
    setpoints = dispatch.setpoints.drop(columns="session")
    with atomic_folder(folder, replaces=["ocpp.json"]) as staging:
        write_json(summarise(dispatch), staging / "summary.json")
        write_table(setpoints, staging / "setpoints.csv")
        if len(dispatch.plan):
            write_table(dispatch.plan, staging / "plan.csv")
        if ocpp:
            chargers = cars[["vehicle", "station", "connector", "transaction"]]
            named = setpoints.drop_duplicates("vehicle", keep="last").merge(chargers, on="vehicle")
            messages = charging_profiles(named, dispatch.time, dispatch.step, ocpp)
            write_json(
                {"format": FORMAT, "ocpp": ocpp, "messages": messages}, staging / "ocpp.json"
            )


def summarise(dispatch: Dispatch) -> dict[str, Any]:
    setpoints = dispatch.setpoints
    return {
        "format": FORMAT,
        "time": dispatch.time.isoformat(),
        "timezone": str(dispatch.time.tz),
        "period_min": dispatch.step / pd.Timedelta(minutes=1),
        "cars": len(setpoints),
        "charge_kw": float(setpoints["mean_kw"].clip(lower=0).sum()),
        "discharge_kw": float((-setpoints["mean_kw"]).clip(lower=0).sum()) + 0.0,
        "short_kwh": float(setpoints["short_kwh"].sum()),
        "load_kw": dispatch.town_kw[0],
        "pv_kw": dispatch.town_kw[1],
        "awaited_charge_kw": dispatch.awaited_kw[0],
        "awaited_discharge_kw": dispatch.awaited_kw[1],
        "tight": dispatch.tight,
        "gap": dispatch.gap,
    }


def read_dispatch(folder: Path) -> Dispatch:
    """What `write_dispatch` wrote, without the plan, which cars that join leave as it is."""
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_bytes())
        if summary["format"] != FORMAT:
            raise InputError(f"{path}: format {summary['format']} needs a newer fleetbid")
        fields = {
            "time": pd.Timestamp(summary["time"]).tz_convert(summary["timezone"]),
            "step": pd.Timedelta(minutes=summary["period_min"]),
            "town_kw": (summary["load_kw"], summary["pv_kw"]),
            "awaited_kw": (summary["awaited_charge_kw"], summary["awaited_discharge_kw"]),
            "tight": summary["tight"],
            "gap": summary["gap"],
        }
    except (OSError, KeyError, TypeError, json.JSONDecodeError):
        raise InputError(
            f"{folder}: no dispatch is here for cars to join; dispatch the period's start first"
        ) from None
    setpoints = read_table(
        folder / "setpoints.csv",
        text=["vehicle", "bus"],
        times=["start", "end"],
        numbers=_NUMBERS,
        may_be_empty=["bus"],
        timezone=summary["timezone"],
    )
    setpoints.insert(0, "session", setpoints["vehicle"])
    return Dispatch(setpoints=setpoints.reset_index(drop=True), plan=pd.DataFrame(), **fields)
