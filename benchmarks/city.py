"""Write the day of `tests/cases/thousand_cars` for any number of simulated cars.

python benchmarks/city.py CARS FOLDER [SCENARIOS [MINUTES]]
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.inputs import load_drivers
from pipeline.parameters import Parameters
from scenarios import ScenarioSet, read_set, write_set
from scenarios.combining import with_fleets
from scenarios.driving import draw_fleets
from scenarios.horizon import OperatingDay

TOWN = Path(__file__).parents[1] / "tests/cases/thousand_cars"


def city(cars: int, scenarios: int = 25, minutes: int = 60) -> ScenarioSet:
    """With 5 fleets. Load and PV grow with the cars; so must `grid.transformer_kw`."""
    town = finer(more(read_set(TOWN), scenarios), minutes)
    drivers = load_drivers(Parameters(fleet={"vehicles": cars}), town.timezone)
    day = OperatingDay(town.times[0].date(), town.timezone, town.step)
    series = {
        name: values * cars / 1000 if name.endswith("_kw") else values
        for name, values in town.series.items()
    }
    fleets = draw_fleets(drivers, day, 5, np.random.default_rng(0))
    return with_fleets(replace(town, series=series, simulated=True), *fleets)


def more(town: ScenarioSet, count: int) -> ScenarioSet:
    """Copies of the scenarios, each with noise of its own on real-time prices and load."""
    if count == len(town):
        return town
    rows, rng = np.arange(count) % len(town), np.random.default_rng(1)
    series = {name: values[rows] for name, values in town.series.items()}
    for name, share in {"real_time_per_mwh": 0.1, "load_kw": 0.02}.items():
        series[name] = series[name] * rng.normal(1, share, series[name].shape)
    return replace(
        town,
        names=[f"s{number}" for number in range(count)],
        probability=town.probability[rows] / town.probability[rows].sum(),
        fleets=[town.fleets[row] for row in rows],
        series=series,
    )


def finer(town: ScenarioSet, minutes: int) -> ScenarioSet:
    """Shorter periods, with prices that vary within the hour."""
    if minutes == 60:
        return town
    times = pd.date_range(town.times[0], town.end, freq=f"{minutes}min", inclusive="left")
    series = {name: values.repeat(60 // minutes, axis=1) for name, values in town.series.items()}
    rng = np.random.default_rng(2)
    series["day_ahead_per_mwh"] *= rng.normal(1, 0.03, len(times))
    series["real_time_per_mwh"] *= rng.normal(1, 0.1, (len(town), len(times)))
    return replace(town, times=times, series=series)


if __name__ == "__main__":
    cars, folder, *shape = sys.argv[1:]
    write_set(city(int(cars), *map(int, shape)), folder)
