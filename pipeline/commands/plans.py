"""Commands that solve the aggregator model."""

from pathlib import Path
from typing import Annotated

import typer

from pipeline.commands.options import OutFolder, Overrides, Scheduler, SetFolder

app = typer.Typer()


@app.command()
def optimize(
    folder: SetFolder, out: OutFolder, overrides: Overrides = None, scheduler: Scheduler = None
) -> None:
    """Find the bids and every car's charging for a scenario set, and write the plan."""
    from pipeline.parameters import load_parameters
    from pipeline.planning import make_plan
    from scenarios import read_set

    parameters = load_parameters(overrides)
    make_plan(read_set(folder), parameters, out, scheduler=scheduler)


@app.command()
def evaluate(
    folder: SetFolder,
    bids: Annotated[Path, typer.Option(metavar="FILE", help="A table of time and bid_kw.")],
    out: OutFolder,
    overrides: Overrides = None,
    scheduler: Scheduler = None,
) -> None:
    """Cost given bids on a scenario set, and write the best charging for them."""
    from optimization.aggregator import read_bids
    from pipeline.parameters import load_parameters
    from pipeline.planning import make_plan
    from scenarios import read_set

    parameters, scenarios = load_parameters(overrides), read_set(folder)
    bids_kw = read_bids(bids, scenarios.times)
    make_plan(scenarios, parameters, out, bids_kw=bids_kw, scheduler=scheduler)


@app.command()
def value(
    folder: SetFolder, out: OutFolder, overrides: Overrides = None, scheduler: Scheduler = None
) -> None:
    """Measure what planning for uncertainty is worth (VSS), and what foresight would be (EVPI)."""
    from optimization.aggregator import value_of_planning
    from pipeline.console import note
    from pipeline.executor import open_mapper
    from pipeline.parameters import load_parameters
    from pipeline.planning import say_value
    from scenarios import InputError, read_set
    from scenarios.tables import write_json

    parameters, scenarios = load_parameters(overrides), read_set(folder)
    if (out / "bids.csv").exists():
        raise InputError(f"--out {out}: this would replace a plan's summary; name another folder")
    if parameters.risk.weight:
        note("VSS and EVPI are defined on expected cost, so risk.weight is taken as 0.")
    note("Planning for all scenarios, for their mean, and for each alone.")
    with open_mapper(parameters.executor, scheduler) as mapper:
        measured = value_of_planning(scenarios, parameters, mapper=mapper)
    about = {"currency": scenarios.currency, "simulated": scenarios.simulated}
    write_json({"format": 1} | measured.summary() | about, out / "summary.json")
    say_value(measured, scenarios, out)
