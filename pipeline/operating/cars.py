"""The table of the cars that are plugged in."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from optimization.grid import Feeder
from scenarios import InputError
from scenarios.driving import BatterySettings
from scenarios.errors import first_few
from scenarios.tables import read_table

_REQUIRED = ("energy_kwh", "capacity_kwh", "charge_kw")
_OPTIONAL = ("target_kwh", "min_kwh", "discharge_kw", "efficiency", "wear_per_kwh")
_CHARGER = ("station", "connector", "transaction")

_log = logging.getLogger(__name__)


def read_cars(
    path: Path,
    now: pd.Timestamp,
    period_end: pd.Timestamp,
    battery: BatterySettings,
    feeder: Feeder | None,
) -> pd.DataFrame:
    """The cars as sessions that arrive `now`, with their chargers' names.

    A car that has stayed past its departure is taken to leave at `period_end`.
    """
    optional = (*_OPTIONAL, *_CHARGER, *(() if feeder else ("bus",)))
    table = read_table(
        path,
        text=["vehicle", "bus", "station", "transaction"],
        times=["departure"],
        numbers=[*_REQUIRED, *_OPTIONAL, "connector"],
        optional=optional,
        may_be_empty=optional,
        timezone=str(now.tz),
    )
    cars = _with_defaults(table, battery)
    _check(path, cars, feeder)
    if (late := cars["departure"] <= now).any():
        names = first_few(cars["vehicle"][late])
        _log.warning(
            "%s: still plugged in after its departure, so charged at once: %s", path, names
        )
    return cars.rename(columns={"energy_kwh": "arrival_kwh"}).assign(
        fleet="cars",
        session=cars["vehicle"],
        arrival=now,
        departure=cars["departure"].mask(late, period_end),
        connector=cars["connector"].astype(int),
    )


def _with_defaults(table: pd.DataFrame, battery: BatterySettings) -> pd.DataFrame:
    capacity_kwh = table["capacity_kwh"]
    defaults = {
        "target_kwh": battery.target_share * capacity_kwh,
        "min_kwh": battery.reserve_share * capacity_kwh,
        # Feeding the grid needs a charger that can and a driver who agrees, so it is never assumed.
        "discharge_kw": 0.0,
        "efficiency": battery.efficiency,
        "wear_per_kwh": battery.wear_per_kwh(capacity_kwh),
        "bus": "",
        "station": table["vehicle"],
        "connector": 1.0,
        "transaction": "",
    }
    filled = {
        name: table[name].fillna(value) if name in table else value
        for name, value in defaults.items()
    }
    cars = table.assign(**filled)
    return cars.assign(discharge_kw=cars["discharge_kw"] * battery.v2g)


def _check(path: Path, cars: pd.DataFrame, feeder: Feeder | None) -> None:
    faults = [
        ("vehicle", cars["vehicle"].duplicated(), "is listed twice"),
        ("capacity_kwh", cars["capacity_kwh"] <= 0, "must be above 0"),
        *((name, cars[name] < 0, "is negative") for name in (*_REQUIRED, *_OPTIONAL)),
        *(
            (name, cars[name] > cars["capacity_kwh"], "is above capacity_kwh")
            for name in ("energy_kwh", "target_kwh", "min_kwh")
        ),
        ("efficiency", ~cars["efficiency"].between(0, 1, "right"), "is not above 0 and at most 1"),
        ("connector", ~cars["connector"].isin(np.arange(1, 10_000)), "is not a number from 1 up"),
        ("connector", cars.duplicated(["station", "connector"]), "of this station has two cars"),
    ]
    if feeder:
        cause = f"is not on the feeder, whose buses are {first_few(feeder.buses)}"
        faults.append(("bus", ~cars["bus"].isin(feeder.buses), cause))
    for column, bad, cause in faults:
        if bad.any():
            rows, value = first_few(cars.index[bad]), cars[column][bad].iloc[0]
            raise InputError(f"{path}, row {rows}, column {column}: {value} {cause}")
