"""What a scenario set's probabilities, times and series must satisfy."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from scenarios.errors import InputError, first_few
from scenarios.limits import MAX_PERIODS, MAX_SCENARIOS, check_limit

# Leaves room for probabilities that a spreadsheet rounded to five decimals.
_SUM_TOLERANCE = 1e-4


def check_probabilities(names: Sequence[str], probability: np.ndarray) -> np.ndarray:
    """Return the probabilities, with any rounding error in their sum removed."""
    values = np.asarray(probability, float)
    if not names:
        raise InputError("scenarios.csv: there is no scenario")
    check_limit("scenarios.csv", len(names), MAX_SCENARIOS, "scenarios")
    if values.shape != (len(names),):
        raise InputError(f"{values.size} probabilities are given for {len(names)} scenarios")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"scenarios.csv, column scenario: {first_few(repeated)} is listed twice")
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        raise InputError(
            f"scenarios.csv, column probability: scenario {names[bad[0]]} has {values[bad[0]]}, "
            "which is not a number from 0 to 1"
        )
    total = values.sum()
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(
            f"scenarios.csv, column probability: the probabilities sum to {total:.6g}, not to 1"
        )
    return values if abs(total - 1) < 1e-12 else values / total


def check_times(times: pd.DatetimeIndex) -> None:
    if len(times) == 0:
        raise InputError("series.csv: there is no period")
    check_limit("series.csv", len(times), MAX_PERIODS, "periods")
    if times.tz is None:
        raise InputError("series.csv, column time: the times have no time zone")
    steps = times[1:] - times[:-1]
    if len(steps) and steps.min() <= pd.Timedelta(0):
        raise InputError("series.csv, column time: the periods are not in time order")
    if len(steps) and (uneven := np.flatnonzero(steps != steps.min())).size:
        raise InputError(
            f"series.csv, column time: periods are {steps.min().total_seconds() / 60:g} minutes "
            f"long, but there is none at {(times[uneven[0]] + steps.min()).isoformat()}"
        )


def check_market_step(step: pd.Timedelta) -> None:
    if (minutes := step.total_seconds() / 60) not in (60, 30, 15):
        raise InputError(
            f"series.csv, column time: periods are {minutes:g} minutes long; use 60, 30 or 15"
        )


def check_series(
    names: Sequence[str], times: pd.DatetimeIndex, series: Mapping[str, np.ndarray]
) -> None:
    for column, values in series.items():
        if values.shape != (len(names), len(times)):
            raise InputError(
                f"series {column} has shape {values.shape}, "
                f"not {len(names)} scenarios by {len(times)} periods"
            )
        if not np.isfinite(values).all():
            scenario, period = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"series.csv, column {column}: the value of scenario {names[scenario]} "
                f"at {times[period].isoformat()} is not finite"
            )
