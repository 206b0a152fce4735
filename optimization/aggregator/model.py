"""The aggregator's market and transformer in Pyomo. Both methods add batteries and risk to it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optimization.aggregator.market import Market
from optimization.batteries import Prices
from optimization.batteries.coupling import FleetProblem, add_fleet
from optimization.batteries.fleets import Fleets
from optimization.grid.limits import FeederLimits, Grid, SingleBus
from optimization.twostage import RiskSettings


def state_problem(
    market: Market,
    grid: Grid,
    fleets: Fleets,
    probability: np.ndarray,
    risk: RiskSettings,
    bids_kw: np.ndarray,
) -> FleetProblem:
    """The model of Hashemi et al. (2023), made bounded and always feasible.

    Its first stage is one bid for each period. `bids_kw` is NaN where the bid is free.
    """
    day_ahead, free = market.day_ahead_per_kwh, np.isnan(bids_kw)
    cheapest = np.minimum(day_ahead, market.real_time_per_kwh)
    return FleetProblem(
        fleets=fleets,
        probability=probability,
        risk=risk,
        scenario_block=partial(_scenario_block, market, grid),
        # It never pays to bid more than the chargers can take or give.
        lower=np.where(free, -fleets.most_kw(fleets.batteries.discharge_kw), bids_kw),
        upper=np.where(free, fleets.most_kw(fleets.batteries.charge_kw), bids_kw),
        start_prices=Prices.everywhere(cheapest, -day_ahead, fleets.nodes),
        start=partial(np.min, axis=0),
        find_limits=grid.find_limits if isinstance(grid, FeederLimits) else None,
    )


def _scenario_block(market: Market, grid: Grid, scenario: int, bid_kw: Sequence[Any]) -> Any:
    market = market.take(scenario)
    block = pyo.Block(concrete=True)
    block.periods = pyo.RangeSet(0, len(bid_kw) - 1)
    add_fleet(block, len(bid_kw))
    _add_service(block, market)
    _add_balance(block, bid_kw)
    if isinstance(grid, SingleBus):
        _add_transformer(block, grid.least_kw[scenario], grid.most_kw[scenario])
    _add_cost(block, market, bid_kw)
    return block


def _add_service(block: Any, market: Market) -> None:
    """0 <= service <= min(discharge, request)."""
    request_kw = market.request_kw.tolist()
    block.service_kw = pyo.Var(block.periods, bounds=lambda _, t: (0, request_kw[t]))
    block.service_from_cars = pyo.Constraint(
        [t for t in block.periods if request_kw[t] > 0],
        rule=lambda b, t: b.service_kw[t] - b.discharge_kw[t] <= 0,
    )


def _add_balance(block: Any, bid_kw: Sequence[Any]) -> None:
    """bid + real time + buyback - service - surplus = charge - discharge; real time <= charge."""

    def balance(b: Any, t: int) -> Any:
        traded = bid_kw[t] + b.real_time_kw[t] + b.buyback_kw[t] - b.service_kw[t] - b.surplus_kw[t]
        return traded - b.charge_kw[t] + b.discharge_kw[t] == 0

    block.real_time_kw = pyo.Var(block.periods, bounds=(0, None))
    block.buyback_kw = pyo.Var(block.periods, bounds=(0, None))
    block.surplus_kw = pyo.Var(block.periods, bounds=(0, None))
    block.balance = pyo.Constraint(block.periods, rule=balance)
    block.real_time_feeds_cars = pyo.Constraint(
        block.periods, rule=lambda b, t: b.real_time_kw[t] - b.charge_kw[t] <= 0
    )


def _add_transformer(block: Any, least_kw: np.ndarray, most_kw: np.ndarray) -> None:
    """least <= charge - discharge <= most."""
    block.transformer = pyo.Constraint(
        block.periods,
        rule=lambda b, t: (
            float(least_kw[t]),
            b.charge_kw[t] - b.discharge_kw[t],
            float(most_kw[t]),
        ),
    )


def _add_cost(block: Any, market: Market, bid_kw: Sequence[Any]) -> None:
    """Each trade at its price, plus wear and the penalty on unmet energy."""
    trades = (
        (market.day_ahead_per_kwh, bid_kw),
        (market.real_time_per_kwh, block.real_time_kw),
        (market.buyback_per_kwh, block.buyback_kw),
        (market.service_per_kwh, block.service_kw),
        (market.surplus_per_kwh, block.surplus_kw),
    )
    traded = pyo.quicksum(
        market.step_h * float(price[t]) * power_kw[t]
        for price, power_kw in trades
        for t in block.periods
    )
    block.cost = pyo.Expression(expr=traded + block.own_cost)
