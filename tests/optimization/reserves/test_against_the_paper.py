"""The paper's equations as printed, with big-M rows, sharing no code with the product's model."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

from optimization.reserves import ReserveTerms, plan_reserves
from optimization.twostage import SolverSettings, solve_model

EXACT = SolverSettings(gap=1e-7)
BIG = 200
SIGN = {"up": -1, "down": 1}


class Paper:
    """The first stage, which both of the paper's models share: equations 2, 16, 19 and 21."""

    def __init__(self, scenarios):
        self.set, self.h = scenarios, scenarios.step_h
        self.cars = list(scenarios.sessions.itertuples())
        self.periods = range(len(scenarios.times))
        self.m = m = pyo.ConcreteModel()
        m.any, m.plus, m.binary = (
            pyo.VarList(),
            pyo.VarList(bounds=(0, BIG)),
            pyo.VarList(domain=pyo.Binary),
        )
        m.rows = pyo.ConstraintList()
        self.require, plus = m.rows.add, m.plus.add
        cells = list(product(range(len(self.cars)), self.periods))
        self.charge, self.discharge = ({cell: plus() for cell in cells} for _ in range(2))
        self.mode = {cell: m.binary.add() for cell in cells}
        self.reserve = {key: plus() for key in product(cells, SIGN, ("charging", "discharging"))}
        hours = {hour: (m.any.add(), m.binary.add()) for hour in scenarios.times.hour}
        self.cost = 0
        for t in self.periods:
            (day_ahead, buys), imbalance = hours[scenarios.times[t].hour], m.any.add()
            net = sum(self.charge[i, t] - self.discharge[i, t] for i in range(len(self.cars)))
            self.require(net == day_ahead + imbalance)
            for trade in (day_ahead, imbalance):
                self.require(trade <= BIG * buys)
                self.require(trade >= -BIG * (1 - buys))
            self.cost += self.h * day_ahead * self.mean("day_ahead_per_mwh", t)
            self.cost += self.h * imbalance * self.mean("real_time_per_mwh", t)

    def mean(self, name, t):
        return self.set.probability @ self.set.series[name][:, t]

    def operate(self, weight, held, deployed, paid, taper_from):
        """Equations 4 to 11, 17 and 20 in one scenario, for the reserves that it holds."""
        for i, car in enumerate(self.cars):
            energy = car.arrival_kwh
            for t in self.periods:
                here = float(car.arrival <= self.set.times[t] < car.departure)
                c, d, mode = self.charge[i, t], self.discharge[i, t], self.mode[i, t]
                up_c, up_d, down_c, down_d = (
                    held[(i, t), way, state]
                    for way in SIGN
                    for state in ("charging", "discharging")
                )
                self.require(c + down_c <= car.charge_kw * (1 - mode) * here)
                self.require(c - up_c >= 0)
                self.require(d + up_d <= car.discharge_kw * mode * here)
                self.require(d - down_d >= 0)
                up, down = deployed["up"][t], deployed["down"][t]
                taken, given = c + down * down_c - up * up_c, d - down * down_d + up * up_d
                energy = energy + self.h * (car.efficiency * taken - given / car.efficiency)
                self.require((car.min_kwh, energy, car.capacity_kwh))
                if taper_from is not None:
                    room = (car.capacity_kwh - energy) / (car.capacity_kwh * (1 - taper_from))
                    self.require(c + down_c <= car.charge_kw * room)
                money = paid["up"][t] * (up_c + up_d) + paid["down"][t] * (down_c + down_d)
                self.cost += (
                    weight * self.h * (money + 1000 * car.wear_per_kwh / car.efficiency * given)
                )
            unmet = self.m.plus.add()
            self.require(energy >= car.target_kwh - unmet)
            self.cost += weight * 60 * unmet

    def optimum(self):
        self.m.objective = pyo.Objective(expr=self.cost)
        return (
            solve_model(self.m, EXACT, options={"mip_feasibility_tolerance": 1e-9}).objective / 1000
        )


def stochastic_optimum(scenarios, *, priced=True, taper_from=None):
    paper, series = Paper(scenarios), scenarios.series
    bid = {key: paper.m.any.add() for key in product(SIGN, paper.periods)}
    for w, weight in enumerate(scenarios.probability):
        clears = {key: paper.m.binary.add() if priced else 1 for key in bid}
        for (way, t), u in clears.items() if priced else ():
            prices = series[f"reserve_{way}_per_mw_h"][:, t]
            paper.require(bid[way, t] <= prices[w] * u + prices.max() * (1 - u))
            paper.require(bid[way, t] >= prices[w] * (1 - u) + prices.min() * u)
        held = {key: paper.m.plus.add() for key in paper.reserve}
        for key, offered in paper.reserve.items():
            u = clears[key[1], key[0][1]]
            paper.require(held[key] <= 7 * u)
            paper.require(held[key] <= offered)
            paper.require(held[key] >= offered - BIG * (1 - u))
        deployed = {way: series[f"deployed_{way}_fraction"][w] for way in SIGN}
        paid = {
            way: sign * deployed[way] * series["real_time_per_mwh"][w]
            - series[f"reserve_{way}_per_mw_h"][w]
            for way, sign in SIGN.items()
        }
        paper.operate(weight, held, deployed, paid, taper_from)
    return paper.optimum()


def deterministic_optimum(scenarios, price):
    """Equations 22 and 23, for bids at the given prices."""
    paper, series, deployed, paid = Paper(scenarios), scenarios.series, {}, {}
    for way, sign in SIGN.items():
        capacity = series[f"reserve_{way}_per_mw_h"]
        weights = (capacity >= price[way]) * scenarios.probability[:, None]
        chance, share = (
            weights.sum(axis=0),
            scenarios.probability @ series[f"deployed_{way}_fraction"],
        )
        energy = np.average(series["real_time_per_mwh"], axis=0, weights=weights)
        deployed[way] = chance * share
        paid[way] = chance * (sign * share * energy - np.average(capacity, axis=0, weights=weights))
    paper.operate(1, paper.reserve, deployed, paid, None)
    return paper.optimum()


@pytest.mark.parametrize(
    ("seed", "cars", "taper_from"),
    [
        (0, [{}], None),
        (1, [{}], None),
        (2, [{}], 0.6),
        (3, [{"discharge_kw": 0}], None),
        (4, [{"discharge_kw": 0}], 0.5),
        (5, [{}, {"stay": (1, 3), "arrival_kwh": 6, "target_kwh": 4}], None),
    ],
)
def test_price_levels_agree_with_the_big_m_form(night, seed, cars, taper_from):
    scenarios = night(seed, cars=cars)
    plan = plan_reserves(scenarios, ReserveTerms(taper_from=taper_from), solver=EXACT)
    expected = stochastic_optimum(scenarios, taper_from=taper_from)
    assert plan.outcome.objective == pytest.approx(expected, abs=1e-6)
    assert plan.outcome.status == "optimal"


@pytest.mark.parametrize("seed", range(3))
def test_quantity_only_bids_agree_with_the_paper(night, seed):
    scenarios = night(seed, periods=6)
    plan = plan_reserves(scenarios, ReserveTerms(bids="quantity_only"), solver=EXACT)
    expected = stochastic_optimum(scenarios, priced=False)
    assert plan.outcome.objective == pytest.approx(expected, abs=1e-6)
    assert plan.bids.filter(like="price").isna().all(axis=None)


@pytest.mark.parametrize("bids", ["priced", "quantity_only"])
def test_the_deterministic_model_agrees_with_the_paper(night, bids):
    scenarios, price = night(7, count=5, periods=6), {}
    for way in SIGN:
        capacity = scenarios.series[f"reserve_{way}_per_mw_h"]
        price[way] = [
            max(x for x in column if scenarios.probability[column >= x].sum() >= 0.4 - 1e-9)
            if bids == "priced"
            else -np.inf
            for column in capacity.T
        ]
    terms = ReserveTerms(model="deterministic", bids=bids, acceptance=0.4)
    plan = plan_reserves(scenarios, terms, solver=EXACT)
    assert plan.outcome.objective == pytest.approx(
        deterministic_optimum(scenarios, price), abs=1e-6
    )
    for way in SIGN if bids == "priced" else ():
        offered = plan.bids[f"{way}_kw"] > 0
        assert offered.any()
        written = plan.bids[f"{way}_price_per_mw_h"][offered]
        assert written.tolist() == np.array(price[way])[offered].tolist()
