from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optimization.batteries import (
    Batteries,
    Prices,
    battery_block,
    best_schedule,
    check_schedule,
    read_schedule,
)
from optimization.batteries.pricing import sum_plans
from optimization.twostage import NoPlanError, SolverSettings, solve_model


def one_battery(**changes):
    values = {
        "start": 0, "stop": 4, "arrival_kwh": 10, "target_kwh": 19, "floor_kwh": 2,
        "capacity_kwh": 40, "charge_kw": 10, "discharge_kw": 9, "efficiency": 0.9,
        "wear_per_kwh": 0.03, "node": 0,
    } | changes  # fmt: skip
    arrays = {name: [value] for name, value in values.items()}
    return Batteries(periods=4, step_h=1, unmet_per_kwh=5, **arrays)


def random_batteries(random, count=8, periods=8):
    """Some without V2G, some below their reserve, some lossless, some wrapping past the end."""
    capacity = random.uniform(5, 60, count)
    arrival = capacity * random.choice([0.05, 0.2, 0.6, 1], count)
    start = random.choice([0, 0.5, 3, 6.25], count)
    return Batteries(
        periods=periods,
        step_h=random.choice([0.25, 1]),
        unmet_per_kwh=random.choice([0.1, 5]),
        start=start,
        stop=start + random.choice([0, 0.2, 3, 5.7, periods], count),
        arrival_kwh=arrival,
        target_kwh=capacity * random.random(count),
        floor_kwh=np.minimum(0.2 * capacity, arrival),
        capacity_kwh=capacity,
        charge_kw=random.choice([0, 3.3, 11, 22], count),
        discharge_kw=random.choice([0, 3, 10], count),
        efficiency=random.choice([0.8, 0.95, 1], count),
        wear_per_kwh=random.choice([0, 0.03], count),
        node=random.integers(0, 2, count),
    )


def with_trips(batteries, random):
    away = random.choice([0, 0, 0.5, 1], (len(batteries), batteries.periods))
    spare = (batteries.arrival_kwh - batteries.floor_kwh)[:, None] / (batteries.periods + 1)
    return replace(batteries, away=away, drawn_kwh=away * spare)


def slot_prices(batteries, prices):
    slots = batteries.slots()
    local = prices.node_per_kwh[0, batteries.node[slots.battery], slots.period]
    charge = prices.charge_per_kwh[0, slots.period] + local
    discharge = prices.discharge_per_kwh[0, slots.period] - local
    return batteries.step_h * charge, batteries.step_h * discharge


def cost_of(schedule, prices):
    charge, discharge = slot_prices(schedule.batteries, prices)
    own = schedule.wear().sum() + schedule.batteries.unmet_per_kwh * schedule.unmet_kwh().sum()
    energy = charge @ schedule.charge_kw + discharge @ schedule.discharge_kw
    return energy + prices.cost_weight[0] * own


def solve_by_lp(batteries, prices):
    model = pyo.ConcreteModel()
    model.block = block = battery_block(batteries)
    charge, discharge = slot_prices(batteries, prices)
    energy = sum(
        charge[k] * block.charge_kw[k] + discharge[k] * block.discharge_kw[k] for k in block.slots
    )
    model.cost = pyo.Objective(expr=energy + prices.cost_weight[0] * block.own_cost)
    return solve_model(model, SolverSettings()).objective, read_schedule(block, batteries)


@settings(max_examples=150)
@given(seed=st.integers(0, 10**6), trips=st.booleans(), ties=st.booleans())
def test_the_kernel_agrees_with_an_lp(seed, trips, ties):
    random = np.random.default_rng(seed)
    batteries = random_batteries(random)
    batteries = with_trips(batteries, random) if trips else batteries
    draws = random.normal([[0.04], [-0.04], [0], [0]], 0.08, (4, 8)).round(1 if ties else 9)
    prices = Prices(draws[:1], draws[1:2], draws[None, 2:] / 2, random.choice([0.0, 0.3, 1], 1))

    optimum, by_lp = solve_by_lp(batteries, prices)
    schedule = best_schedule(batteries, prices)
    sums = sum_plans(batteries, np.array([[0, len(batteries), 0]]), prices)

    check_schedule(schedule)
    check_schedule(by_lp)
    assert cost_of(schedule, prices) == pytest.approx(optimum, abs=1e-7)
    assert sums.cost(prices, [0], batteries.step_h)[0] == pytest.approx(optimum, abs=1e-7)
    assert pytest.approx(schedule.net_kw(2)) == sums.net_kw[0].T


def test_a_battery_buys_low_and_sells_high():
    price = np.array([0.02, 0.03, 0.30, 0.05])
    schedule = best_schedule(one_battery(), Prices.everywhere(price, -price))
    # Selling 9 kWh takes 10 from the battery; with the driver's 9 that makes 19, or 21.1 bought.
    assert schedule.charge_kw == pytest.approx([10, 10, 0, 1 / 0.9])
    assert schedule.discharge_kw == pytest.approx([0, 0, 9, 0])
    assert schedule.energy_kwh() == pytest.approx([19, 28, 18, 19])


@pytest.mark.parametrize("price", [0, 0.05])
def test_at_flat_prices_a_lossless_battery_charges_early_and_never_cycles(price):
    battery = one_battery(start=2.5, stop=6, efficiency=1, wear_per_kwh=0)
    schedule = best_schedule(battery, Prices.everywhere(np.full(4, price), np.full(4, -price)))
    assert schedule.charge_kw == pytest.approx([5, 4, 0, 0])
    assert not schedule.discharge_kw.any()


def test_netting_an_overlap_keeps_the_energy():
    price = np.full(4, -1.0)
    schedule = best_schedule(one_battery(capacity_kwh=19), Prices.everywhere(price, -price))
    netted = schedule.without_overlap()
    assert np.minimum(schedule.charge_kw, schedule.discharge_kw).max() > 1
    assert not np.minimum(netted.charge_kw, netted.discharge_kw).any()
    assert netted.energy_kwh() == pytest.approx(schedule.energy_kwh())


@pytest.mark.parametrize(
    ("charge", "discharge", "fault"),
    [
        ([-1, 0, 0, 0], [0, 0, 0, 0], "below zero"),
        ([10.1, 0, 0, 0], [0, 0, 0, 0], "charges above"),
        ([10, 0, 0, 0], [0, 9.1, 0, 0], "discharges above"),
        ([6, 0, 0, 0], [5, 0, 0, 0], "time at the charger"),
        ([0, 0, 0, 0], [8, 0, 0, 0], "below its reserve"),
        ([10, 10, 10, 10], [0, 0, 0, 0], "exceeds its capacity"),
        ([np.nan, 0, 0, 0], [0, 0, 0, 0], "failed its check"),
    ],
)
def test_the_check_catches_each_fault(charge, discharge, fault):
    good = best_schedule(one_battery(), Prices.everywhere(np.ones(4), np.ones(4)))
    bad = replace(good, charge_kw=np.array(charge, float), discharge_kw=np.array(discharge, float))
    with pytest.raises(NoPlanError, match=fault):
        check_schedule(bad)
