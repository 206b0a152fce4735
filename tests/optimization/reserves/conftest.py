import numpy as np
import pandas as pd
import pytest

from scenarios import ScenarioSet

START = pd.Timestamp("2025-01-14 20:00", tz="Europe/Amsterdam")
CAR = {
    "arrival_kwh": 3,
    "target_kwh": 6,
    "min_kwh": 1,
    "capacity_kwh": 7,
    "charge_kw": 7,
    "discharge_kw": 5,
    "efficiency": 0.9,
    "wear_per_kwh": 0.004,
}


def _night(seed=0, *, count=3, periods=4, minutes=30, cars=({},), start=START, **given):
    """Random markets, but for the series given. A car's `stay` is in periods."""
    rng, shape, step = np.random.default_rng(seed), (count, periods), pd.Timedelta(minutes=minutes)
    horizon = given.pop("horizon", "chronological")
    series = {
        "day_ahead_per_mwh": np.tile(rng.uniform(0, 60, periods), (count, 1)),
        "real_time_per_mwh": rng.uniform(-20, 60, periods) + rng.normal(0, 20, shape),
        "reserve_up_per_mw_h": rng.uniform(0, 25, shape),
        "reserve_down_per_mw_h": rng.uniform(0, 25, shape),
        "deployed_up_fraction": rng.random(shape),
        "deployed_down_fraction": rng.random(shape),
    } | {name: np.broadcast_to(values, shape) for name, values in given.items()}
    rows = []
    for number, car in enumerate(cars):
        first, last = car.get("stay", (0, periods))
        names = {"fleet": "f", "session": f"s{number}", "vehicle": f"v{number}", "bus": ""}
        rows.append(
            names | {"arrival": start + first * step, "departure": start + last * step} | CAR | car
        )
    weights = np.arange(1, count + 1)
    return ScenarioSet(
        names=tuple(f"w{at}" for at in range(count)),
        probability=weights / weights.sum(),
        times=pd.date_range(start, periods=periods, freq=step),
        series=series,
        horizon=horizon,
        **({"fleets": ("f",) * count, "sessions": pd.DataFrame(rows)} if rows else {}),
    )


@pytest.fixture
def night():
    return _night
