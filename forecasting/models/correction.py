"""Correct a PV forecast by the errors that its model made in similar hours of the last weeks.

Each snowfall lies and slides in its own way, and satellites misjudge the sky for as long as the
ground stays white. So errors last for days, but only among hours of like weather and cover. A
Gaussian process carries them over to the forecast.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from forecasting.inputs.examples import Examples, make_examples
from forecasting.inputs.pv import pv_inputs
from forecasting.inputs.record import cut_windows
from forecasting.settings import LstmSettings

_RECENT_DAYS = 18  # Their own inputs reach back 16 days more, and a record starts 35 days back.
_LEAST_LIGHT = 0.03  # as the clean output's share of the peak
# Hours are unlike once they differ by this much, in the order of `_Hours.traits`.
_LENGTHS = {"yield": 0.5, "clearness": 0.3, "temperature": 3, "lying": 1, "cover": 0.2}
# Variances, relative to the noise of one hour.
_LASTING, _LASTING_ON_SNOW, _FADING, _WHOLE_DAY = 0.15, 0.3, 0.2, 0.1
_FADES_IN_DAYS = 2
_READ = ("clean", "clearness", "temperature", "snow_depth", "snow_tracked_cover")


@dataclass(frozen=True)
class _Hours:
    """Forecast hours.

    Attributes:
        output: The forecast, as a share of the peak.
        light: The output of clean panels, as such a share.
        lying: From 0 on bare ground to 1 in deep snow.
        day: The day's number in the record.
        traits: What makes errors alike, on a last axis, in units of `_LENGTHS`.
    """

    output: np.ndarray
    light: np.ndarray
    lying: np.ndarray
    day: np.ndarray
    traits: np.ndarray

    @property
    def error_scale(self) -> np.ndarray:
        return np.sqrt((self.output + 0.02) * self.light) + 0.05

    def __getitem__(self, mask: np.ndarray) -> "_Hours":
        return _Hours(*(values[mask] for values in vars(self).values()))


def corrected(
    predict: Callable[[Examples], np.ndarray], asked: Examples, settings: LstmSettings
) -> np.ndarray:
    """`predict(asked)`, each window corrected by the errors known at its own gate closure."""
    wanted, recent = _hours(asked, predict(asked)), _recent_days(asked, settings)
    past, output = _hours(recent, predict(recent)), wanted.output.copy()
    errors = (recent.target - past.output) / past.error_scale
    usable = ~np.isnan(errors) & (past.light > _LEAST_LIGHT)
    windows = asked.windows
    with threadpool_limits(1):
        for row, operating_day in enumerate(windows.day - windows.lead):
            known = usable & (recent.windows.hours < windows.gate[row])
            known &= past.day >= operating_day - _RECENT_DAYS
            if not known.any():
                continue
            seen = past[known]
            noise = np.eye(known.sum()) + _WHOLE_DAY * (seen.day[:, None] == seen.day)
            weights = solve(_covariance(seen, seen) + noise, errors[known], assume_a="pos")
            lit = (np.arange(len(windows.day)) == row)[:, None] & (wanted.light > 0)
            output[lit] += wanted.error_scale[lit] * (_covariance(wanted[lit], seen) @ weights)
    return output.clip(0, 1)


def _recent_days(asked: Examples, settings: LstmSettings) -> Examples:
    """The days before those asked for, each as it was forecast at its own gate closure."""
    # Weather draws differ only from the operating day on, so any one of them will do.
    weather = {name: np.atleast_2d(values)[0] for name, values in asked.record.weather.items()}
    record = replace(asked.record, weather=weather)
    operating = asked.windows.day - asked.windows.lead
    days = np.arange(operating.min() - _RECENT_DAYS, operating.max())
    windows = cut_windows(record, days, np.zeros_like(days), settings.context_hours)
    return make_examples("pv", record, windows, settings)


def _hours(examples: Examples, output: np.ndarray) -> _Hours:
    inputs = examples.inputs
    if not set(_READ) <= set(inputs.names):  # The LSTM's settings may have left some out.
        inputs = pv_inputs(examples.record, examples.windows)
    light, clearness, temperature_c, log_depth, cover = (
        inputs.values[..., inputs.names.index(name)].astype(float) for name in _READ
    )
    output, light, lying, day = np.broadcast_arrays(
        output, light.clip(0), np.tanh(np.expm1(log_depth) / 3), examples.windows.day[:, None]
    )
    traits = np.broadcast_arrays(
        output / (light + _LEAST_LIGHT), clearness, temperature_c, lying, cover
    )
    return _Hours(output, light, lying, day, np.stack(traits, axis=-1) / [*_LENGTHS.values()])


def _covariance(first: _Hours, second: _Hours) -> np.ndarray:
    """A Matern 3/2 kernel on the traits, whose variance is higher on snow and on nearby days."""
    distance = cdist(first.traits, second.traits)
    fading = np.exp(-abs(first.day[:, None] - second.day) / _FADES_IN_DAYS)
    variance = _LASTING + _LASTING_ON_SNOW * np.outer(first.lying, second.lying) + _FADING * fading
    return variance * (1 + distance) * np.exp(-distance)
