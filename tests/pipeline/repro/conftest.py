"""A small workspace under real DVC. Its stages run in this process, which saves their imports."""

import contextlib
import json
import shlex
import shutil
import subprocess
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import yaml
from dvc.repo import Repo

from forecasting.history import COLUMNS
from forecasting.sample import sample_town
from pipeline.cli import app
from pipeline.readers import write_history
from pipeline.report.results import Results
from pipeline.stages import run_stage
from pipeline.workspace import create_workspace

SMALL = {
    "history": "my history",
    "day": "2024-03-06",
    "fleet.vehicles": 6,
    "scenarios.draws": 30,
    "scenarios.keep": 2,
    "prices.clusters": 2,
    "fresh.sets": 2,
    "fresh.scenarios": 2,
    "executor.workers": 1,
} | {
    f"forecast.{kind}.{key}": value
    for kind in ("load", "pv")
    for key, value in {"trials": 0, "networks": 1, "epochs": 2}.items()
}


@dataclass
class Workspace:
    path: Path

    def set(self, changes):
        tree = yaml.safe_load((self.path / "params.yaml").read_text())
        for key, value in changes.items():
            *groups, name = key.split(".")
            reduce(dict.get, groups, tree)[name] = value
        (self.path / "params.yaml").write_text(yaml.safe_dump(tree))

    def repro(self, changes=None, target=None, *, page=True):
        """The names of the stages that ran."""
        self.set(changes or {})
        with self.dvc(page=page) as (repo, ran):
            repo.reproduce(target)
        return ran

    def run(self, changes, first, last="report"):
        """These stages and those between them, which is quicker where DVC is not under test."""
        self.set(changes)
        stages = list(yaml.safe_load((self.path / "dvc.yaml").read_text())["stages"])
        with contextlib.chdir(self.path):
            for name in stages[stages.index(first) : stages.index(last) + 1]:
                run_stage(name)

    @contextlib.contextmanager
    def dvc(self, *, page=True):
        """Without `page`, report.html is left blank: its charts take most of a small run's time."""
        ran = set()
        write = Results.write_report if page else lambda _, path: Path(path).write_text("blank")

        def run_here(stage, **_):
            ran.add(stage.name)
            with contextlib.chdir(stage.wdir):
                app(shlex.split(stage.cmd)[2:], standalone_mode=False)

        with (
            mock.patch("dvc.stage.run.cmd_run", run_here),
            mock.patch.object(Results, "write_report", write),
            contextlib.chdir(self.path),
            Repo() as repo,
        ):
            yield repo, ran

    def commit(self):
        for command in (["add", "."], ["commit", "--quiet", "--message", "Run"]):
            subprocess.run(["git", *command], cwd=self.path, check=True)

    def json(self, name):
        return json.loads((self.path / name).read_bytes())

    def csv(self, name):
        return pd.read_csv(self.path / name)

    def bids(self):
        return (self.path / "results/plan/bids.csv").read_bytes()

    def outcome(self):
        """Bids may well be all zero, so the scenarios and the fleet's use of them count too."""
        names = "data/scenarios/series.csv", "results/plan/positions.csv", "results/metrics.json"
        return [self.bids(), *((self.path / name).read_bytes() for name in names)]


@pytest.fixture(scope="package", autouse=True)
def _dvc_keeps_to_itself(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DVC_SITE_CACHE_DIR", str(tmp_path_factory.mktemp("dvc")))
        patch.setenv("DVC_NO_ANALYTICS", "1")
        yield


@pytest.fixture(scope="session")
def history():
    """Short, for speed, but with both changes of the clocks."""
    town = sample_town()
    return replace(
        town, **{name: getattr(town, name)["2023-11-15":"2024-11-06"] for name in COLUMNS}
    )


@pytest.fixture(scope="package")
def finished(tmp_path_factory, history):
    """After `dvc repro`. Do not change it; `workspace` is a copy."""
    made = Workspace(tmp_path_factory.mktemp("finished") / "my bids")
    create_workspace(made.path)
    write_history(history, made.path / "my history")
    made.repro(SMALL)
    return made


@pytest.fixture
def workspace(finished, tmp_path):
    return Workspace(shutil.copytree(finished.path, tmp_path / "my bids", symlinks=True))
