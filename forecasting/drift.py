"""A town drifts away from the years that its forecaster learned from. Recent errors show how."""

from dataclasses import dataclass

import numpy as np

RECENT_DAYS = 14

_LASTING_SHARE = 0.5
_LEAST_WIDENING = 1.05  # held-out days lie among the training days, and later ones do not
_FEWEST_HOURS = 72


@dataclass(frozen=True)
class Drift:
    """What to add to the forecast in each hour of the day, and what to multiply its errors by."""

    shift: np.ndarray
    widening: float


NO_DRIFT = Drift(np.zeros(24), 1.0)


def measure_drift(errors: np.ndarray, slot: np.ndarray, usual_error: float) -> Drift:
    """From the relative errors of the recent days' forecasts, which are NaN where unknown."""
    known = ~np.isnan(errors)
    errors, slot = errors[known], slot[known]
    shift = _LASTING_SHARE * np.bincount(slot, errors, minlength=24) / RECENT_DAYS
    if len(errors) < _FEWEST_HOURS or usual_error == 0:
        return Drift(shift, _LEAST_WIDENING)
    return Drift(shift, _LEAST_WIDENING * max(1, abs(errors - shift[slot]).mean() / usual_error))
