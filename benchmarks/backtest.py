"""Run and time the backtests that docs/backtest.md quotes: 200 simulated cars on `town_2019`.

python benchmarks/backtest.py FOLDER [winter] [july] [KEY=VALUE]...

The results stay in FOLDER. A run that was killed resumes, and its time is then only the rest's.
"""

import json
import os
import sys
from pathlib import Path

from measure import FLEETBID, run_command

PERIODS = {"winter": ("2019-01-01", "2019-02-28"), "july": ("2019-07-01", "2019-07-31")}


def run_period(name, folder, overrides):
    history, (first, last) = Path(os.environ["FLEETBID_REAL_DATA"]) / "town_2019", PERIODS[name]
    given = [part for each in ("fleet.vehicles=200", *overrides) for part in ("--set", each)]
    days = ["--history", history, "--from", first, "--to", last]
    run = run_command([*FLEETBID, "backtest", *days, "--out", folder / name, *given], limit_s=7200)
    if run.status:
        sys.exit(f"{name}: the backtest failed")
    summary = json.loads((folder / name / "summary.json").read_text())
    print(f"{name}: {summary['days']} days, {run.wall_s:.0f} s wall, {run.cpu_s:.0f} s CPU")
    for strategy, cost in summary["cost"].items():
        low, high = summary["saving_share_interval"][strategy]
        print(
            f"  {strategy:18}{cost:9.2f}  share {summary['share_of_on_arrival'][strategy]:.3f} "
            f"({1 - high:.3f} to {1 - low:.3f})  unmet {summary['unmet_kwh'][strategy]:.1f} kWh  "
            f"violations {summary['violations'][strategy]}",
            flush=True,
        )


def main(folder, *arguments):
    if not os.environ.get("FLEETBID_REAL_DATA"):
        sys.exit("skipped, because FLEETBID_REAL_DATA is not set")
    overrides = [each for each in arguments if "=" in each]
    for name in [each for each in arguments if "=" not in each] or PERIODS:
        run_period(name, Path(folder), overrides)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
