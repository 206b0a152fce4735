"""Forward selection of 25 from 10,000 draws of 48 values, against the ScenarioReducer package.

That package is no dependency. Install it apart, and put it on the path for this run:

    pip install --no-deps --target /tmp/reducer ScenarioReducer
    PYTHONPATH=/tmp/reducer python benchmarks/reduction.py
"""

import time

import numpy as np
from scipy.spatial.distance import cdist

from scenarios.reduction import backward_reduction, forward_selection
from scenarios.sampling import normal_errors

DRAWS, VALUES, KEEP = 10_000, 48, 25


def measure(label, reduce, points):
    wall, cpu = time.perf_counter(), time.process_time()
    kept = reduce(points)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    distance = cdist(points, kept).min(axis=1).mean()
    print(f"  {label:18} {wall:6.1f} s wall {cpu:6.1f} s CPU   distance {distance:.6f}")


def scenario_reducer():
    try:
        from ScenarioReducer import Fast_forward
    except ImportError:
        print("ScenarioReducer is not installed, so the comparison is skipped.")
        return None

    def reduce(points):
        equal = np.full(len(points), 1 / len(points))
        return Fast_forward(points.T, equal).reduce(2, KEEP)[0].T

    reduce(np.random.default_rng(0).normal(size=(50, VALUES)))  # Leaves its compiling untimed.
    return reduce


def main():
    theirs = scenario_reducer()
    for persistence in (0, 0.9):
        rng = np.random.default_rng(0)
        points = normal_errors(np.zeros(VALUES), 1, DRAWS, rng, persistence=persistence)
        print(f"Normal draws with persistence {persistence}")
        measure("forward selection", lambda rows: rows[forward_selection(rows, KEEP).kept], points)
        measure(
            "backward reduction", lambda rows: rows[backward_reduction(rows, KEEP).kept], points
        )
        if theirs:
            measure("ScenarioReducer", theirs, points)


if __name__ == "__main__":
    main()
