"""What energy costs in each scenario and period, and how a fleet's totals are settled."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from optimization.aggregator.settings import AggregatorSettings
from scenarios import ScenarioSet

KWH_PER_MWH = 1000


@dataclass(frozen=True, eq=False)
class Market:
    """Arrays of scenarios by periods. Each price is a cost, so revenue is negative."""

    step_h: float
    day_ahead_per_kwh: np.ndarray
    real_time_per_kwh: np.ndarray
    buyback_per_kwh: np.ndarray
    service_per_kwh: np.ndarray
    surplus_per_kwh: np.ndarray
    request_kw: np.ndarray

    @classmethod
    def of(cls, scenarios: ScenarioSet, settings: AggregatorSettings) -> Self:
        series, service = scenarios.series, settings.service
        day_ahead = series["day_ahead_per_mwh"] / KWH_PER_MWH
        real_time = series["real_time_per_mwh"] / KWH_PER_MWH
        fee = settings.market.buyback_fee_per_mwh / KWH_PER_MWH
        return cls(
            step_h=scenarios.step_h,
            day_ahead_per_kwh=day_ahead,
            real_time_per_kwh=real_time,
            buyback_per_kwh=np.maximum(day_ahead, real_time) + fee,
            service_per_kwh=-np.minimum(
                service.price_factor * real_time, service.cap_factor * day_ahead
            ),
            surplus_per_kwh=-np.minimum(0, np.minimum(day_ahead, real_time)),
            request_kw=shortfall_kw(scenarios) * service.enabled,
        )

    def take(self, scenario: int) -> "Market":
        """One scenario, with arrays by period."""
        step_h, *arrays = vars(self).values()
        return Market(step_h, *(array[scenario] for array in arrays))


def shortfall_kw(scenarios: ScenarioSet) -> np.ndarray:
    """What the town needs beyond the DSO's own bid."""
    series = scenarios.series
    return np.maximum(0, series["load_kw"] - series["pv_kw"] - series["dso_bid_kw"])


@dataclass(frozen=True, eq=False)
class Positions:
    """The fleet's totals, and the trades that balance them against the bids."""

    charge_kw: np.ndarray
    discharge_kw: np.ndarray
    real_time_kw: np.ndarray
    buyback_kw: np.ndarray
    service_kw: np.ndarray
    surplus_kw: np.ndarray

    def costs(self, market: Market, bids_kw: np.ndarray) -> dict[str, np.ndarray]:
        """Each part of the market's cost, period by period."""
        return {
            "day_ahead": market.step_h * market.day_ahead_per_kwh * bids_kw,
            "real_time": market.step_h * market.real_time_per_kwh * self.real_time_kw,
            "buyback": market.step_h * market.buyback_per_kwh * self.buyback_kw,
            "service": market.step_h * market.service_per_kwh * self.service_kw,
            "surplus": market.step_h * market.surplus_per_kwh * self.surplus_kw,
        }

    def cost(self, market: Market, bids_kw: np.ndarray) -> np.ndarray:
        return np.sum(list(self.costs(market, bids_kw).values()), axis=0)


def settle(
    market: Market, bids_kw: np.ndarray, charge_kw: np.ndarray, discharge_kw: np.ndarray
) -> Positions:
    """The cheapest trades that balance the fleet, without a solver.

    Given the service, the rest follows by merit order. The cost is convex and piecewise linear in
    the service, so the best lies at one of its bounds or at one of the two kinks.
    """
    short_kw = charge_kw - discharge_kw - bids_kw
    most_kw = np.minimum(discharge_kw, market.request_kw)

    def trades(service_kw: np.ndarray) -> Positions:
        needed_kw = short_kw + service_kw
        return Positions(
            charge_kw,
            discharge_kw,
            real_time_kw=np.clip(needed_kw, 0, charge_kw),
            buyback_kw=np.maximum(needed_kw - charge_kw, 0),
            service_kw=service_kw,
            surplus_kw=np.maximum(-needed_kw, 0),
        )

    choices = np.clip([0 * most_kw, most_kw, -short_kw, charge_kw - short_kw], 0, most_kw)
    best = np.argmin([trades(choice).cost(market, bids_kw) for choice in choices], axis=0)
    return trades(np.choose(best, choices))
