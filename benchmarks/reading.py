"""Time `read_set` on large fleets: python benchmarks/reading.py [VEHICLES...]"""

import sys
import tempfile
from pathlib import Path

from measure import run_command

CASE = Path(__file__).parents[1] / "tests" / "cases" / "thousand_cars"
# In a process of its own, because a child inherits its parent's peak memory.
WRITE = """
import shutil, sys
import pandas as pd
from scenarios import read_set
from scenarios.tables import write_table
case, folder, copies, suffix = sys.argv[1:]
shutil.copytree(case, folder, ignore=shutil.ignore_patterns("sessions.*"), dirs_exist_ok=True)
one = read_set(case).sessions
parts = (
    one.assign(session=one["session"] + f"-{copy}", vehicle=one["vehicle"] + f"-{copy}")
    for copy in range(int(copies))
)
write_table(pd.concat(parts), f"{folder}/sessions.{suffix}")
"""
PYTHON = (sys.executable, "-c")
QUIET = "import logging; logging.disable()\n"
READ = QUIET + "import sys, scenarios; scenarios.read_set(sys.argv[1])"


def main(sizes: list[int]) -> None:
    print("vehicles  file     CPU s  peak MB  (with Python's start-up)")
    for vehicles in sizes:
        for suffix in ("csv", "parquet") if vehicles <= 100_000 else ("parquet",):
            with tempfile.TemporaryDirectory() as folder:
                run_command([*PYTHON, QUIET + WRITE, CASE, folder, str(vehicles // 1000), suffix])
                run = run_command([*PYTHON, READ, folder])
            if run.status:
                sys.exit(run.status)
            print(f"{vehicles:>8}  {suffix:<7}  {run.cpu_s:5.1f}  {run.peak_mb:7.0f}")


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [1000, 100_000, 1_000_000])
