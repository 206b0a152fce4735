"""The same scenario sets through the decomposition, the one-piece model, and HiGHS alone.

python benchmarks/scale.py [--sets NAME ...] [--methods NAME ...] [--limit-s SECONDS]
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from measure import FLEETBID, run_command

HERE = Path(__file__).resolve().parent
# Cars, scenarios and minutes, in the order of their one-piece LPs' sizes.
SETS = {
    "100": (100, 25, 60),
    "1000": (1000, 25, 60),
    "15min": (1000, 25, 15),
    "250x": (1000, 250, 60),
    "10000": (10_000, 25, 60),
    "100000": (100_000, 25, 60),
}
METHODS = ("decomposition", "feeder", "extensive", "highs")
RIVALS = ("extensive", "highs")


def make_set(name, folder):
    if name == "1000":
        return HERE.parent / "tests/cases/thousand_cars"
    cars, scenarios, minutes = SETS[name]
    command = [sys.executable, HERE / "city.py", cars, folder / name, scenarios, minutes]
    if run_command(command).status:
        sys.exit(f"the set {name} could not be made")
    return folder / name


def command_for(method, source, cars, folder, algorithm):
    transformer_kw = 5.5 * cars
    if method == "highs":
        # Building the LP is not timed, which favours HiGHS.
        script, model = (sys.executable, HERE / "highs_alone.py"), folder / "model.mps"
        return [*script, "write", source, transformer_kw, model], [
            *script,
            *("solve", model, algorithm, folder / "plan"),
        ]
    changes = {
        "grid.feeder": "ieee34" if method == "feeder" else "none",
        "grid.transformer_kw": transformer_kw,
        "grid.nominal_kv": 20.8 * (cars / 1000) ** 0.5,
        "solver.method": "extensive" if method == "extensive" else "decomposition",
        "solver.time_limit_s": 1e6,
    }
    options = [f"--set={key}={value}" for key, value in changes.items()]
    return None, [*FLEETBID, "optimize", source, "--out", folder / "plan", *options]


def measure(method, source, cars, folder, arguments):
    """One row's cells, and whether the method ran out of time."""
    prepare, command = command_for(method, source, cars, folder, arguments.algorithm)
    if prepare and run_command(prepare).status:
        sys.exit("the LP could not be written")
    run = run_command(command, limit_s=arguments.limit_s, cwd=folder)
    if run.timed_out:
        return f"over {arguments.limit_s:.0f} | {run.cpu_s:.0f} | {run.peak_mb:,.0f} | | ", True
    if run.status:
        sys.exit(f"{method} failed with status {run.status}")
    summary = json.loads((folder / "plan/summary.json").read_text())
    cost = f"{run.wall_s:.1f} | {run.cpu_s:.1f} | {run.peak_mb:,.0f}"
    return f"{cost} | {summary['objective']:,.4f} | {summary['gap']:.1e}", False


def main(arguments, folder):
    print("| Cars | Scenarios | Minutes | Method | Wall s | CPU s | Peak MB | Objective | Gap |")
    print("|---" * 9 + "|")
    out_of_time = set()
    for name in arguments.sets:
        cars, scenarios, minutes = SETS[name]
        source = make_set(name, folder)
        for method in arguments.methods:
            cells = "not run: out of time on a smaller LP | | | | "
            if method not in out_of_time:
                cells, late = measure(method, source, cars, folder, arguments)
                out_of_time |= {method} if late and method in RIVALS else set()
            print(f"| {cars:,} | {scenarios} | {minutes} | {method} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--limit-s", type=float, default=300)
    parser.add_argument("--algorithm", default="simplex", help="HiGHS's option `solver`")
    with tempfile.TemporaryDirectory() as scratch:
        main(parser.parse_args(), Path(scratch))
