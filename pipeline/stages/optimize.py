"""Find the bids, and every car's schedule."""

import pandas as pd

from pipeline.parameters import Parameters
from pipeline.planning import make_plan
from pipeline.stages import paths
from scenarios import ScenarioSet, read_set
from scenarios.horizon import OperatingDay
from scenarios.tables import write_table


def optimize(parameters: Parameters) -> None:
    scenarios = read_set(parameters.scenario_set)
    make_plan(scenarios, parameters, paths.PLAN)
    if not scenarios.periodic:
        write_table(_midnight_energy(scenarios), paths.MIDNIGHT_ENERGY)


def _midnight_energy(scenarios: ScenarioSet) -> pd.DataFrame:
    """Each car's energy when the day ends, as a mean over the scenarios that have it plugged in."""
    midnight = OperatingDay(scenarios.times[0].date(), scenarios.timezone).midnight
    rows = pd.read_parquet(
        paths.PLAN / "schedule.parquet",
        columns=["scenario", "session", "energy_kwh"],
        filters=[("time", "==", midnight - scenarios.step)],
    ).astype({"scenario": str, "session": str})
    listed = {
        "scenario": scenarios.names,
        "fleet": scenarios.fleets,
        "share": scenarios.probability,
    }
    staying = scenarios.sessions[scenarios.sessions["departure"] > midnight]
    rows = rows.merge(pd.DataFrame(listed)).merge(staying[["fleet", "session", "vehicle"]])
    rows["energy_kwh"] *= rows["share"]
    sums = rows[rows["share"] > 0].groupby("vehicle", observed=True)[["energy_kwh", "share"]].sum()
    return (sums["energy_kwh"] / sums["share"]).round(3).reset_index(name="energy_kwh")
