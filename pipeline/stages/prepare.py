"""Make the sample town, and cut a history to what is known when bids close."""

import datetime as dt
import json
from dataclasses import replace
from pathlib import Path

import pandas as pd

from forecasting.history import COLUMNS, History, day_periods, day_start, gate_closure
from pipeline.console import say
from pipeline.parameters import Parameters
from pipeline.readers import read_history, write_history
from pipeline.stages import paths
from scenarios import InputError
from scenarios.tables import atomic_folder, write_json, write_table

_TRAINING = "training.json"


def simulate(_: Parameters) -> None:
    from forecasting.sample import sample_town

    write_history(sample_town(), paths.SAMPLE_TOWN)


def prepare(parameters: Parameters) -> None:
    day, training_day = parameters.day, parameters.training_day or parameters.day
    if training_day > day:
        raise InputError(
            f"params.yaml: training_day {training_day} is after day {day}, so the forecasters "
            "would know what they are to forecast"
        )
    history = read_history(parameters.history)
    _check_coverage(history, day, parameters.history)
    zone = history.site.timezone
    # A chronological horizon needs the next day's weather too.
    until = day_start(day + dt.timedelta(days=2), zone)
    write_history(_before(history.known_at_gate_closure(day), until), paths.KNOWN)
    for kind in ("load", "pv"):
        _write_training(history, kind, training_day)
    write_table(_actual(history, day), paths.ACTUAL)
    closure = gate_closure(day, zone).tz_convert(zone)
    say(f"Planning {day} from what {parameters.history} knew at {closure:%Y-%m-%d %H:%M} ({zone}).")


def read_training(folder: Path) -> tuple[History, dt.date]:
    """One forecaster's history, and the day that it is trained for."""
    day = json.loads((folder / _TRAINING).read_bytes())["day"]
    return read_history(folder), dt.date.fromisoformat(day)


def _write_training(history: History, kind: str, day: dt.date) -> None:
    """Only that forecaster's past, so that no other change to the history retrains it."""
    past = _before(history.known_at_gate_closure(day), gate_closure(day, history.site.timezone))
    others = {name: getattr(past, name).iloc[:0] for name in COLUMNS if name != kind}
    with atomic_folder(paths.PREPARED / kind) as staging:
        write_history(replace(past, **others), staging)
        write_json({"format": 1, "day": day.isoformat()}, staging / _TRAINING)


def _before(history: History, moment: pd.Timestamp) -> History:
    tables = {name: getattr(history, name) for name in COLUMNS}
    return replace(history, **{name: rows[rows.index < moment] for name, rows in tables.items()})


def _check_coverage(history: History, day: dt.date, folder: str) -> None:
    """Refuse at once a day that would fail only after the training."""
    zone = history.site.timezone
    closure, start = gate_closure(day, zone), day_start(day, zone)
    for name in COLUMNS:
        times = getattr(history, name).dropna(how="all").index.tz_convert(zone)
        needed = closure - pd.Timedelta(days=7) if name == "prices" else start
        if not len(times) or times[0] >= closure or times[-1] < needed:
            span = f"runs from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}" if len(times) else ""
            wanted = "recent prices" if name == "prices" else "a past, and that day's weather"
            raise InputError(
                f"{Path(folder) / name}.csv {span or 'is empty'}, so it does not cover the day "
                f"{day}, which needs {wanted}. Set the parameter day"
            )


def _actual(history: History, day: dt.date) -> pd.DataFrame:
    """What happened, by the hour, where the history has it. Only the report reads this."""
    hours = day_periods(day, history.site.timezone, days=2)
    columns = (history.load["load_kw"], history.pv["pv_kw"], history.prices["real_time_per_mwh"])
    means = [column.resample("h", origin=hours[0]).mean().reindex(hours) for column in columns]
    return pd.concat(means, axis=1).tz_convert(history.site.timezone).reset_index()
