"""The result of the aggregator model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from optimization.aggregator import tables
from optimization.aggregator.accounts import Accounts
from optimization.batteries import Schedule
from optimization.twostage import Outcome
from scenarios import ScenarioSet


@dataclass(frozen=True, eq=False)
class Plan:
    """The bids, and how every car is charged in every scenario. It has passed its checks.

    Attributes:
        schedule_at: Makes the schedule of a scenario, given by its place, as arrays.
    """

    outcome: Outcome
    method: str
    bids_kw: np.ndarray
    accounts: Accounts = field(repr=False)
    schedule_at: Callable[[int], Schedule] = field(repr=False)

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
        return tables.bids_table(self.scenarios, self.bids_kw)

    def positions(self) -> pd.DataFrame:
        """The fleet's totals and trades, by scenario and period."""
        return tables.positions_table(self.accounts)

    def grid(self) -> pd.DataFrame:
        """The transformer's load and, with a feeder, the extreme voltages."""
        return tables.grid_table(self.accounts)

    def costs(self) -> pd.DataFrame:
        """Each scenario's cost in money, its parts, and its unmet energy."""
        return tables.costs_table(self.accounts)

    def shortfalls(self) -> pd.DataFrame:
        """Each session that leaves below its target, in each scenario where it does."""
        return tables.shortfalls_table(self.accounts)

    def schedule(self, scenario: str) -> pd.DataFrame:
        """One row for each session and period of its stay, under the real, unwrapped time."""
        if scenario not in self.scenarios.names:
            raise KeyError(f"the plan has no scenario named {scenario!r}")
        at = self.scenarios.names.index(scenario)
        return tables.schedule_table(self.accounts.day, at, self.schedule_at(at)).to_pandas()
