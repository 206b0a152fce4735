"""Install the last commit from its Git URL into a clean venv, and run the main job on 20 cars.

Unlike the test of the wheel, this fetches every dependency, and so checks that all are declared.
"""

import sys
import tempfile
from pathlib import Path

from measure import run_command

ROOT = Path(__file__).resolve().parents[1]


def step(label, *command, cwd=None):
    run = run_command(command, cwd=cwd)
    if run.status:
        sys.exit(f"{label} failed")
    print(f"{label:14} {run.wall_s:5.0f} s wall {run.cpu_s:5.0f} s CPU", flush=True)


def main():
    with tempfile.TemporaryDirectory(suffix=" with spaces") as folder:
        programs, workspace = Path(folder, "venv/bin"), Path(folder, "my bids")
        source = ("--constraint", ROOT / "constraints.txt", f"git+{ROOT.as_uri()}")
        step("venv", sys.executable, "-m", "venv", programs.parent)
        step("pip install", programs / "pip", "install", "--quiet", *source)
        step("fleetbid init", programs / "fleetbid", "init", workspace)
        step(
            "dvc exp run", programs / "dvc", "exp", "run", "-S", "fleet.vehicles=20", cwd=workspace
        )
        print((workspace / "results/metrics.json").read_text())


if __name__ == "__main__":
    main()
