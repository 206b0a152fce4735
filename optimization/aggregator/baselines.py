"""Charging without a plan: at full power until the target is reached, whatever the grid says."""

import numpy as np
import pandas as pd

from optimization.batteries import Batteries, Schedule


def on_arrival(batteries: Batteries) -> Schedule:
    return charge_from(batteries, batteries.start)


def from_midnight(batteries: Batteries, times: pd.DatetimeIndex) -> Schedule:
    """A stay that spans local midnight waits for it. Any other charges on arrival."""
    step = pd.Timedelta(hours=batteries.step_h)
    dates = pd.date_range(times[0], periods=2 * len(times) + 1, freq=step).date
    midnights = np.append(1 + np.flatnonzero(dates[1:] != dates[:-1]), np.inf)
    midnight = midnights[np.searchsorted(midnights, batteries.start)]
    return charge_from(batteries, np.where(midnight < batteries.stop, midnight, batteries.start))


def charge_from(batteries: Batteries, begin: np.ndarray) -> Schedule:
    """`begin` is in periods, and within each stay."""
    slots = batteries.slots()
    per_period_kwh = batteries.step_h * batteries.efficiency * batteries.charge_kw
    need_kwh = np.maximum(batteries.target_kwh - batteries.arrival_kwh, 0)
    length = np.divide(need_kwh, per_period_kwh, out=0 * need_kwh, where=per_period_kwh > 0)
    end = np.minimum(begin + length, batteries.stop)
    share = np.minimum(end[slots.battery], slots.step + 1)
    share -= np.maximum(begin[slots.battery], slots.step)
    charge_kw = np.maximum(share, 0) * batteries.charge_kw[slots.battery]
    return Schedule(batteries, slots, charge_kw, np.zeros_like(charge_kw))
