"""The models work by the hour; tables and markets may not."""

import numpy as np
import pandas as pd

from forecasting.history import HOUR, HistoryError, step_of


def hourly_means(table: pd.DataFrame, hours: pd.DatetimeIndex) -> dict[str, np.ndarray]:
    """Each column's mean over the periods that have a value, in each of the consecutive `hours`."""
    position = np.asarray((table.index + step_of(table.index) / 2 - hours[0]) // HOUR)
    inside = (position >= 0) & (position < len(hours))
    means = table[inside].groupby(position[inside]).mean().reindex(range(len(hours)))
    return {name: means[name].to_numpy() for name in table}


def periods_per_hour(step: pd.Timedelta) -> int:
    if HOUR / step not in (1, 2, 4):
        raise HistoryError(f"a period must last 60, 30 or 15 minutes, not {step / HOUR * 60:g}")
    return HOUR // step


def spread_over_periods(hourly: np.ndarray, step: pd.Timedelta) -> np.ndarray:
    """Give the periods of each hour a slope that keeps the hour's mean.

    The slope is the gentler of those to the hours on either side, and none at a peak or a trough,
    so that no period leaves the range of the hours around it.
    """
    count = periods_per_hour(step)
    rises = np.diff(hourly, prepend=hourly[..., :1], append=hourly[..., -1:])
    before, after = rises[..., :-1], rises[..., 1:]
    slope = np.where(before * after > 0, np.sign(after) * np.minimum(abs(before), abs(after)), 0)
    offsets = (np.arange(count) + 0.5) / count - 0.5
    periods = hourly[..., None] + slope[..., None] * offsets
    return periods.reshape(*hourly.shape[:-1], hourly.shape[-1] * count)
