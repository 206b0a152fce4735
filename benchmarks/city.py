"""Write the day of `tests/cases/thousand_cars` for any number of simulated cars.

python benchmarks/city.py CARS FOLDER
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from pipeline.inputs import load_drivers
from pipeline.parameters import Parameters
from scenarios import ScenarioSet, read_set, write_set
from scenarios.combining import with_fleets
from scenarios.driving import draw_fleets
from scenarios.horizon import OperatingDay

TOWN = Path(__file__).parents[1] / "tests/cases/thousand_cars"


def city(cars: int) -> ScenarioSet:
    """25 scenarios with 5 fleets. Load and PV grow with the cars; so must `grid.transformer_kw`."""
    town = read_set(TOWN)
    drivers = load_drivers(Parameters(fleet={"vehicles": cars}), town.timezone)
    day = OperatingDay(town.times[0].date(), town.timezone)
    series = {
        name: values * cars / 1000 if name.endswith("_kw") else values
        for name, values in town.series.items()
    }
    fleets = draw_fleets(drivers, day, 5, np.random.default_rng(0))
    return with_fleets(replace(town, series=series, simulated=True), *fleets)


if __name__ == "__main__":
    write_set(city(int(sys.argv[1])), sys.argv[2])
