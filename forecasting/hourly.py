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


def at_periods(series: pd.Series, times: pd.DatetimeIndex) -> np.ndarray:
    """The series at another step: a longer period's value is repeated, shorter ones averaged."""
    own_step = step_of(series.index)
    fine = min(own_step, step_of(times))
    parts = step_of(times) // fine
    middles = pd.date_range(times[0] + fine / 2, periods=len(times) * parts, freq=fine)
    values = series.reindex(middles, method="ffill", tolerance=own_step - pd.Timedelta(1))
    return values.to_numpy().reshape(-1, parts).mean(axis=1)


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
