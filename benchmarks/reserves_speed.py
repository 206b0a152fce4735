"""Time `fleetbid study reserves` on 30 simulated scenarios, for fleets of unlike vehicles.

python benchmarks/reserves_speed.py [VEHICLES...]    # by default 1 and 100
"""

import json
import sys
import tempfile
from pathlib import Path

from measure import FLEETBID, run_command

from optimization.reserves import ReserveTerms, simulated_nights
from pipeline.studies import Case, export_case


def measure(vehicles: int, folder: Path) -> str:
    export_case(
        "reserves", folder / "case", Case(simulated_nights(vehicles=vehicles), ReserveTerms())
    )
    run = run_command(
        [*FLEETBID, "study", "reserves", "--case", "case", "--out", "out"], cwd=folder
    )
    if run.status:
        return f"failed with status {run.status}"
    summary = json.loads((folder / "out" / "summary.json").read_text())
    return (
        "cost {objective:.4f}, bound {bound:.4f}, gap {gap:.2%}, on arrival {on_arrival_cost:.3f}, "
        "unseen {cost_unseen:.3f}; solved in {seconds:.1f} s".format(**summary)
        + f"; in all {run.wall_s:.0f} s, {run.cpu_s:.0f} s of CPU and {run.peak_mb:.0f} MB"
    )


if __name__ == "__main__":
    for count in map(int, sys.argv[1:] or (1, 100)):
        with tempfile.TemporaryDirectory() as scratch:
            print(f"{count} vehicles: {measure(count, Path(scratch))}", flush=True)
