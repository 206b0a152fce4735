"""A plan, and its accounts, which are worked out from the cars' schedules apart from any solver."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from optimization.aggregator.day import Day
from optimization.aggregator.market import Positions, settle
from optimization.aggregator.stays import wrapped_periods
from optimization.batteries import Schedule
from optimization.grid.limits import FeederLimits, GridState
from optimization.twostage import Outcome, cvar
from scenarios import ScenarioSet


@dataclass(frozen=True, eq=False)
class Totals:
    """What the fleet does in each scenario, summed over its cars."""

    charge_kw: np.ndarray  # scenarios by periods, like the next three
    discharge_kw: np.ndarray
    wear: np.ndarray
    overlap_kw: np.ndarray
    net_kw: np.ndarray  # scenarios by buses by periods
    unmet_kwh: np.ndarray  # one for each battery of each scenario in turn, where it is short
    short: np.ndarray  # rows of scenario and battery, for `unmet_kwh`


@dataclass(frozen=True, eq=False)
class Accounts:
    """What a way of charging costs in each scenario, and what it does to the grid."""

    day: Day
    totals: Totals
    positions: Positions
    parts: dict[str, np.ndarray]  # money only
    grid: GridState

    @property
    def costs(self) -> np.ndarray:
        return np.sum(list(self.parts.values()), axis=0)

    @property
    def unmet_kwh(self) -> np.ndarray:
        scenarios = len(self.day.scenarios)
        return np.bincount(self.totals.short[:, 0], self.totals.unmet_kwh, scenarios).astype(float)

    @property
    def penalised_costs(self) -> np.ndarray:
        return self.costs + self.day.fleets.batteries.unmet_per_kwh * self.unmet_kwh

    def summary(self) -> dict[str, Any]:
        """Means over the scenarios, but the grid's extremes over all of them."""
        day, probability = self.day, self.day.scenarios.probability
        unreachable_kwh = [day.unreachable_kwh[day.fleets.span(s)].sum() for s in range(len(probability))]
        figures = {
            "expected_cost": probability @ self.costs,
            "cvar": cvar(self.penalised_costs, probability, day.settings.risk.confidence),
            **{f"{name}_cost": probability @ part for name, part in self.parts.items()},
            "unmet_kwh": probability @ self.unmet_kwh,
            "unreachable_kwh": probability @ unreachable_kwh,
            "overlap_kwh": probability @ self.totals.overlap_kw.sum(axis=1) * day.market.step_h,
            "max_transformer_kw": np.fmax.reduce(self.grid.transformer_kw, axis=None),
        }
        if isinstance(day.grid, FeederLimits):
            figures["min_voltage_pu"] = np.fmin.reduce(self.grid.min_voltage_pu, axis=None)
            figures["max_voltage_pu"] = np.fmax.reduce(self.grid.max_voltage_pu, axis=None)
        # Adding zero turns a negative zero into zero.
        return {name: float(value) + 0.0 for name, value in figures.items()} | {
            "town_violations": int(day.grid.broken_by_town.sum())
        }


def settle_accounts(day: Day, totals: Totals, bids_kw: np.ndarray) -> Accounts:
    positions = settle(day.market, bids_kw, totals.charge_kw, totals.discharge_kw)
    parts = positions.costs(day.market, bids_kw) | {"wear": totals.wear}
    by_scenario = {name: part.sum(axis=1) for name, part in parts.items()}
    return Accounts(day, totals, positions, by_scenario, day.grid.state(totals.net_kw))


@dataclass(frozen=True, eq=False)
class Plan:
    """The bids, and how every car is charged in every scenario. It has passed its checks."""

    outcome: Outcome
    method: str
    bids_kw: np.ndarray
    accounts: Accounts
    _schedule: Callable[[int], Schedule] = field(repr=False)

    @property
    def first_stage(self) -> np.ndarray:
        return self.bids_kw

    @property
    def scenarios(self) -> ScenarioSet:
        return self.accounts.day.scenarios

    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`."""
        scenarios, risk = self.scenarios, self.accounts.day.settings.risk
        about = {
            "method": self.method,
            "scenarios": len(scenarios),
            "risk_weight": risk.weight,
            "risk_confidence": risk.confidence,
            "currency": scenarios.currency,
            "timezone": scenarios.timezone,
            "horizon": scenarios.horizon,
            "simulated": scenarios.simulated,
        }
        return self.outcome.summary() | self.accounts.summary() | about

    def bids(self) -> pd.DataFrame:
        """In a chronological plan, only the first day's bids are firm; the rest look ahead."""
        times = self.scenarios.times
        table = pd.DataFrame({"time": times, "bid_kw": self.bids_kw})
        return table if self.scenarios.periodic else table.assign(firm=times.date == times[0].date())

    def positions(self) -> pd.DataFrame:
        """The fleet's totals and trades, by scenario and period."""
        positions = self.accounts.positions
        return self._by_period({part.name: getattr(positions, part.name) for part in fields(positions)})

    def grid(self) -> pd.DataFrame:
        """The transformer's load and, with a feeder, the extreme voltages."""
        day, state = self.accounts.day, self.accounts.grid
        columns = {"transformer_kw": state.transformer_kw}
        if isinstance(day.grid, FeederLimits):
            columns |= {"min_voltage_pu": state.min_voltage_pu, "max_voltage_pu": state.max_voltage_pu}
        return self._by_period(columns | {"town_violation": day.grid.broken_by_town})

    def costs(self) -> pd.DataFrame:
        """Each scenario's cost in money, its parts, and its unmet energy."""
        accounts, scenarios = self.accounts, self.scenarios
        return pd.DataFrame(
            {"scenario": scenarios.names, "probability": scenarios.probability, "cost": accounts.costs}
            | {f"{name}_cost": part + 0.0 for name, part in accounts.parts.items()}
            | {"unmet_kwh": accounts.unmet_kwh}
        )

    def shortfalls(self) -> pd.DataFrame:
        """Each session that leaves below its target, in each scenario where it does."""
        day, totals = self.accounts.day, self.accounts.totals
        keys = ["scenario", "battery"]
        beyond = np.flatnonzero(day.unreachable_kwh > 1e-9)
        pairs = [
            np.column_stack([np.full(len(own), s), own])
            for s, span in enumerate(day.fleets.spans)
            for own in [beyond[slice(*np.searchsorted(beyond, span))]]
        ]
        unmet = pd.DataFrame(totals.short, columns=keys).assign(unmet_kwh=totals.unmet_kwh)
        table = unmet.merge(pd.DataFrame(np.concatenate(pairs), columns=keys), "outer", keys)
        sessions = self.scenarios.sessions.iloc[day.fleets.source[table["battery"]]]
        return pd.DataFrame(
            {
                "scenario": np.array(self.scenarios.names, object)[table["scenario"]],
                "session": sessions["session"].array,
                "vehicle": sessions["vehicle"].array,
                "unmet_kwh": table["unmet_kwh"].fillna(0.0).to_numpy(),
                "unreachable_kwh": day.unreachable_kwh[table["battery"]],
            }
        )

    def schedule(self, scenario: str) -> pd.DataFrame:
        """One row for each session and period of its stay, under the real, unwrapped time."""
        scenarios, fleets = self.scenarios, self.accounts.day.fleets
        if scenario not in scenarios.names:
            raise KeyError(f"the plan has no scenario named {scenario!r}")
        at = scenarios.names.index(scenario)
        schedule = self._schedule(at)
        sessions = scenarios.sessions[["session", "arrival"]].iloc[fleets.source[fleets.span(at)]]
        battery = schedule.slots.battery
        step = schedule.slots.step + wrapped_periods(scenarios, sessions["arrival"])[battery]
        start_ns = scenarios.times[0].as_unit("ns").value + step * scenarios.step.as_unit("ns").value
        return pd.DataFrame(
            {
                "session": pd.Categorical.from_codes(battery, pd.Index(sessions["session"]), validate=False),
                "time": pd.DatetimeIndex(start_ns, tz="UTC").tz_convert(scenarios.times.tz),
                "charge_kw": schedule.charge_kw,
                "discharge_kw": schedule.discharge_kw,
                "energy_kwh": schedule.energy_kwh(),
            },
            copy=False,
        )

    def _by_period(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        names, times = self.scenarios.names, self.scenarios.times
        keys = {
            "scenario": np.repeat(names, len(times)),
            "time": times[np.tile(np.arange(len(times)), len(names))],
        }
        return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})
