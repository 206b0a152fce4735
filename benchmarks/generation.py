"""Draw five fleet samples and write them as a set, as the stage `reduce` does, at several sizes.

python benchmarks/generation.py [CARS...]
"""

import sys
import tempfile
from datetime import date

from measure import run_command


def generate(cars, folder):
    import numpy as np

    from pipeline.inputs import load_drivers
    from pipeline.parameters import load_parameters
    from scenarios import ScenarioSet, write_set
    from scenarios.driving import draw_fleets
    from scenarios.horizon import OperatingDay

    day = OperatingDay(date(2025, 2, 20), "America/New_York")
    drivers = load_drivers(load_parameters([f"fleet.vehicles={cars}"]), day.timezone)
    fleets, sessions = draw_fleets(drivers, day, 5, np.random.default_rng(0))
    scenarios = ScenarioSet(
        names=fleets,
        probability=np.full(5, 0.2),
        times=day.times,
        series={"load_kw": np.zeros((5, 24))},
        fleets=fleets,
        sessions=sessions,
    )
    write_set(scenarios, folder)


def main():
    if sys.argv[1:2] == ["--once"]:
        generate(*sys.argv[2:])
        return
    for cars in map(int, sys.argv[1:] or (1000, 100_000, 1_000_000)):
        with tempfile.TemporaryDirectory() as folder:
            run = run_command([sys.executable, __file__, "--once", cars, folder])
        if run.status:
            sys.exit(f"{cars:,} cars failed")
        print(
            f"{cars:>9,} cars {run.wall_s:5.1f} s wall {run.cpu_s:5.1f} s CPU {run.peak_mb:6.0f} MB"
        )


if __name__ == "__main__":
    main()
