"""Load by a Gaussian process for each hour of the day (Rasmussen and Williams 2006, chapter 2).

Its kernel's linear part is a ridge regression on the LSTM's inputs and the shape of the day's
temperature. Its Matern part adds what that regression missed on the past days that were most alike.
"""

from pathlib import Path

import numpy as np
from scipy.linalg import solve
from threadpoolctl import threadpool_limits

from forecasting.inputs.examples import Examples
from forecasting.inputs.load import thermal_columns
from forecasting.inputs.temperature_shape import temperature_shape

_MOST_DAYS = 1500  # The fit's time grows with the cube of the days.
# The length is in standard deviations of the inputs. The variances are relative to the linear part.
_LENGTH, _MATERN_VARIANCE, _NOISE_VARIANCE = 4, 3, 0.02
_NOISE_DOUBLES_DAYS = 1000
_THERMAL_WEIGHT, _HOLIDAY_WEIGHT = 3, 0.3
_HOLIDAYS = ("holiday", "year_end", "bridge_day")
_STORED = ("centre", "scale", "weight", "level", "inputs", "slot", "coefficients")


class GaussianProcess:
    """The posterior mean. It stores its training inputs, as any kernel method must."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def fit(self, past: Examples) -> None:
        age_days = past.windows.day.max() - past.windows.day
        known = past.first_day_mask
        known &= (age_days < age_days[known.any(axis=1)].min() + _MOST_DAYS)[:, None]
        values, target = _values(past)[known], past.target[known]
        slot = past.inputs.slot[known]
        noise = _NOISE_VARIANCE * 2 ** (age_days[np.nonzero(known)[0]] / _NOISE_DOUBLES_DAYS)
        masked = np.ma.masked_invalid(values.astype(float))
        centre, spread = masked.mean(axis=0).filled(0), masked.std(axis=0).filled(0)
        # An input that never varied in training says nothing, whatever it is later.
        scale = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 1e-6 * abs(centre))
        weight = _weights(past.inputs.names, len(centre))
        self.arrays = {"centre": centre, "scale": scale, "weight": weight, "slot": slot}
        inputs = self._standardised(values).astype(np.float32)
        level, coefficients = np.full(24, target.mean()), np.zeros(len(target))
        with threadpool_limits(1):
            for hour in np.unique(slot):
                at = slot == hour
                level[hour] = target[at].mean()
                covariance = self._kernel(inputs[at], inputs[at]) + np.diag(noise[at])
                coefficients[at] = solve(covariance, target[at] - level[hour], assume_a="pos")
        self.arrays |= {"level": level, "inputs": inputs, "coefficients": coefficients}

    def predict(self, asked: Examples) -> np.ndarray:
        arrays = self.arrays
        values = _values(asked)[..., : len(arrays["centre"])]  # A stored model may read fewer.
        slot = np.broadcast_to(asked.inputs.slot, values.shape[:-1])
        output = arrays["level"][slot]
        with threadpool_limits(1):
            for hour in np.unique(slot):
                at, known = slot == hour, arrays["slot"] == hour
                likeness = self._kernel(self._standardised(values[at]), arrays["inputs"][known])
                output[at] += likeness @ arrays["coefficients"][known]
        return output

    def save(self, folder: Path) -> None:
        for name in _STORED:
            np.save(folder / f"{name}.npy", self.arrays[name])

    def load(self, folder: Path) -> None:
        self.arrays = {name: np.load(folder / f"{name}.npy") for name in _STORED}

    def _standardised(self, values: np.ndarray) -> np.ndarray:
        return np.nan_to_num((values - self.arrays["centre"]) * self.arrays["scale"])

    def _kernel(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """A constant, plus a linear kernel, plus a Matern 3/2 kernel on the weighted inputs."""
        first, second = first.astype(float), second.astype(float)
        linear = first @ second.T / first.shape[1]
        first, second = first * self.arrays["weight"], second * self.arrays["weight"]
        squared = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
        distance = np.sqrt(3 * abs(squared)) / _LENGTH
        return 1 + linear + _MATERN_VARIANCE * (1 + distance) * np.exp(-distance)


def _values(examples: Examples) -> np.ndarray:
    return examples.inputs.followed_by(temperature_shape(examples.record, examples.windows))


def _weights(names: tuple[str, ...], count: int) -> np.ndarray:
    """Days are alike mostly by their weather. Rare holidays would otherwise be like no other."""
    weight = np.ones(len(names))
    weight[np.isin(names, list(thermal_columns(np.zeros(1))))] = _THERMAL_WEIGHT
    weight[[any(word in name for word in _HOLIDAYS) for name in names]] = _HOLIDAY_WEIGHT
    weight = np.pad(weight, (0, count - len(names)), constant_values=1)
    return weight / np.linalg.norm(weight)
