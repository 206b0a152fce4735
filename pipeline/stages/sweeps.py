"""The sweeps of `studies/dvc.yaml`."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from optimization.twostage import Mapper
from pipeline import sweeps
from pipeline.console import progress, say, say_table
from pipeline.executor import open_mapper
from pipeline.parameters import Parameters
from pipeline.stages import paths
from scenarios import read_set


def _sweep(name: str, parameters: Parameters) -> None:
    scenarios, folder = read_set(parameters.scenario_set), paths.STUDIES / name
    sweep = getattr(sweeps, f"sweep_{name}")
    with open_mapper(parameters.executor) as mapper, progress(f"The {name} sweep") as show:
        findings = sweep(scenarios, parameters, partial(_counting, mapper, show))
    findings.write(folder)
    say_table(findings.title, [(each.label, each.figure) for each in findings.headlines])
    say(f"{findings.notice} The report is {folder / 'report.html'}.".lstrip())


def _counting(
    mapper: Mapper, show: Callable[[str], None], solve: Callable[..., Any], jobs: Sequence[Any]
) -> Iterator[Any]:
    for done, result in enumerate(mapper(solve, jobs), start=1):
        show(f"{done} of {len(jobs)} plans")
        yield result


sweep_service, sweep_battery, sweep_risk = (
    partial(_sweep, name) for name in ("service", "battery", "risk")
)
