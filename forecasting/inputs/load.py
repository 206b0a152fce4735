"""The inputs of the load forecast."""

import numpy as np

from forecasting.inputs.table import (
    Columns,
    Inputs,
    cycle,
    latest_known,
    mean_of_present,
    over_day,
    season,
    smoothed,
    stack,
)
from forecasting.physics import locate_sun
from forecasting.record import Record, Windows, latest_present
from forecasting.workdays import is_holiday

WEEK_HOURS = 168


def load_inputs(record: Record, windows: Windows, *, paper: bool = False) -> Inputs:
    """The output's unit is the mean load of the last known week, or 1 kW for the `paper`."""
    hours = windows.hours
    source = stand_ins(record)
    last_week = source[windows.gate - 1 - np.arange(WEEK_HOURS)]
    level_kw = mean_of_present(abs(record.measured_kw[last_week]))[:, None] * np.ones(hours.shape)
    level_kw[level_kw == 0] = 1
    slot = record.clock.hour.to_numpy()[hours]
    temperature_c = record.weather["temperature_c"][..., hours]
    if paper:
        weekday = record.clock.dayofweek.to_numpy()[hours]
        columns = {"weekday": weekday + 1, "hour": slot + 1, "temperature": temperature_c}
    else:
        columns = _extended(record, windows, level_kw) | cycle("hour", slot / 24)
    mean_c = over_day(temperature_c, windows)
    likeness = stack(season(record, windows) | {"temperature": mean_c / 5})[..., -1, :]
    unit_kw = np.ones(hours.shape) if paper else level_kw
    return Inputs(tuple(columns), stack(columns), unit_kw, slot, level_kw, likeness)


def stand_ins(record: Record) -> np.ndarray:
    """For each hour itself, or if its load is missing the same hour of an earlier week or day."""
    present = ~np.isnan(record.measured_kw)
    weekly = latest_present(present, WEEK_HOURS)
    return np.where(present[weekly], weekly, latest_present(present, 24))


def thermal_columns(temperature_c: np.ndarray) -> Columns:
    """Demand for heating and cooling: now, and as buildings remember it."""
    columns = {}
    for span, felt_c in {
        "now": smoothed(temperature_c, 1),
        "hours": smoothed(temperature_c, 6),
        "days": smoothed(temperature_c, 24),
    }.items():
        columns[f"heating_{span}"] = np.maximum(0, 13 - felt_c)
        columns[f"mild_{span}"] = np.maximum(0, felt_c - 13)
        columns[f"cooling_{span}"] = np.maximum(0, felt_c - 19)
    return columns


def calendar_columns(record: Record) -> Columns:
    holiday = is_holiday(record.site, record.days)
    day, weekday, clock = record.day_of_hour, record.clock.dayofweek.to_numpy(), record.clock
    year_end = (clock.month == 12) & (clock.day >= 24) | (clock.dayofyear <= 2)
    names = {0: "monday", 4: "friday", 5: "saturday", 6: "sunday"}
    return {name: weekday == number for number, name in names.items()} | {
        "holiday": holiday[day] & (weekday < 5),
        "after_holiday": np.r_[False, holiday][day] & (weekday < 5),
        "year_end": year_end & (weekday < 5),
    }


def _extended(record: Record, windows: Windows, level_kw: np.ndarray) -> Columns:
    hours, source = windows.hours, stand_ins(record)
    thermal, calendar = thermal_columns(record.weather["temperature_c"]), calendar_columns(record)
    columns = {name: values[..., hours] for name, values in (thermal | calendar).items()}
    free = calendar["saturday"] | calendar["sunday"] | calendar["holiday"]
    for name in ("heating_hours", "mild_hours", "cooling_hours"):
        columns[f"free_{name}"] = free[hours] * columns[name]
    sun_height = 90 - locate_sun(record.site, record.times).zenith_deg[hours]
    columns |= season(record, windows) | {"daylight": np.clip(sun_height, -6, 15)}
    columns["lead"] = windows.lead[:, None]
    latest = latest_known(windows)
    recalled = {
        "latest": latest[..., None],
        "two_days": (hours - 24 * (2 + windows.lead[:, None]))[..., None],
        "last_week": (hours - WEEK_HOURS)[..., None],
        "week_mean": latest[..., None] - 24 * np.arange(7),
        "at_gate": (windows.gate - 1)[..., None],
        "last_day": (windows.gate - 1)[..., None] - np.arange(24),
    }
    # An earlier load says little without the weather and the kind of day that it came with.
    circumstances = thermal | {"holiday": calendar["holiday"], "year_end": calendar["year_end"]}
    for when, positions in recalled.items():
        at = source[np.minimum(positions, windows.gate[..., None] - 1)]
        columns[f"load_{when}"] = mean_of_present(record.measured_kw[at]) / level_kw
        for name in (
            "heating_hours",
            "mild_hours",
            "cooling_hours",
            "cooling_now",
            "holiday",
            "year_end",
        ):
            columns[f"{name}_{when}"] = circumstances[name][..., at].mean(axis=-1)
    columns |= {"tuesday": record.clock.dayofweek.to_numpy()[hours] == 1}
    return columns
