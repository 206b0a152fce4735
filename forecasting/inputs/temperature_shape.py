"""The shape of a day's temperature, which hints at the humidity and cloud that a history lacks.

Humid or overcast days swing little, a night cools no further than its dew point, and a
thunderstorm shows as a sudden drop. All of these move the demand for cooling and light.
"""

import numpy as np

from forecasting.inputs.record import LONGEST_DAY_HOURS, Record, Windows
from forecasting.inputs.table import Columns, stack

_HOURS_AROUND = (-3, -1, 1, 3, 6)
_WARM_NIGHT_C, _WARM_DAY_C = 15, 20
_DAWN, _AFTERNOON, _EVENING = slice(4, 7), slice(12, 16), slice(21, 24)


def temperature_shape(record: Record, windows: Windows) -> np.ndarray:
    """Windows x hours x inputs, with draws in front. Nothing after the window's day is read."""
    hours, temperature_c = windows.hours, record.weather["temperature_c"]
    day = hours[:, -LONGEST_DAY_HOURS:-1]
    today_c, yesterday_c = temperature_c[..., day], temperature_c[..., day - 24]
    # Humidity matters only where there is cooling: not under a mean of 12 °C, and fully from 22 °C.
    warmth = ((today_c.mean(axis=-1, keepdims=True) - 12) / 10).clip(0, 1)
    columns = _of_day(today_c, warmth)
    columns |= {f"{name}_yesterday": each for name, each in _of_day(yesterday_c, warmth).items()}
    for more in _HOURS_AROUND:
        around = np.minimum(hours + more, hours[:, -1:])
        change_c = temperature_c[..., around] - temperature_c[..., hours]
        columns |= {f"change_{more}h": change_c, f"warm_change_{more}h": warmth * change_c}
    columns["warm_roughness"] = warmth * abs(np.diff(today_c, 2)).mean(axis=-1, keepdims=True)
    columns["warm_drop"] = warmth * np.diff(today_c).min(axis=-1, keepdims=True)
    return stack(columns)


def _of_day(day_c: np.ndarray, warmth: np.ndarray) -> Columns:
    dawn_c, afternoon_c, evening_c = (
        day_c[..., part].mean(axis=-1, keepdims=True) for part in (_DAWN, _AFTERNOON, _EVENING)
    )
    lowest_c, highest_c = day_c.min(axis=-1, keepdims=True), day_c.max(axis=-1, keepdims=True)
    swings = {"range": highest_c - lowest_c, "rise": afternoon_c - dawn_c}
    nights = {"lowest": lowest_c, "dawn": dawn_c, "evening": evening_c}
    return (
        swings
        | {f"warm_{name}": warmth * each for name, each in swings.items()}
        | {name: np.maximum(0, each - _WARM_NIGHT_C) for name, each in nights.items()}
        | {"highest": np.maximum(0, highest_c - _WARM_DAY_C)}
    )
