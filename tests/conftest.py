import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from pipeline.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@dataclass
class Run:
    status: int
    out: str
    err: str


@pytest.fixture(scope="session")
def cases():
    """Scenario sets with known answers."""
    return Path(__file__).parent / "cases"


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("FLEETBID_REAL_DATA"):
        pytest.skip("FLEETBID_REAL_DATA is not set")
    return Path(os.environ["FLEETBID_REAL_DATA"])


@pytest.fixture
def fleetbid(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code, *capsys.readouterr())

    return run
