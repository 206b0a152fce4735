from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from forecasting import train_forecaster
from forecasting.history import day_start, gate_closure
from forecasting.sample import SAMPLE_DAY, sample_town
from forecasting.settings import QUICK
from pipeline.generation import draw_day, fresh_set, make_scenarios
from pipeline.inputs import load_drivers
from pipeline.parameters import load_parameters

SPRING, AUTUMN = date(2024, 3, 10), date(2024, 11, 3)


def small(*overrides):
    return load_parameters(["fleet.vehicles=10", "scenarios.draws=40", *overrides], path="absent")


def train(history, day):
    return {
        kind: train_forecaster(kind, history, day, getattr(QUICK, kind), validate=False)
        for kind in ("load", "pv")
    }


def make(history, forecasters, day, parameters, **options):
    drivers = load_drivers(parameters, history.site.timezone)
    return make_scenarios(history, forecasters, day, parameters, drivers, **options)


def same(one, other):
    return (
        one.names == other.names
        and np.array_equal(one.probability, other.probability)
        and all(np.array_equal(one.series[name], other.series[name]) for name in one.series)
        and one.sessions.equals(other.sessions)
    )


@pytest.fixture(scope="module")
def town():
    return sample_town()


@pytest.fixture(scope="module")
def forecasters(town):
    return train(town, SPRING)


def test_five_prices_cross_five_weathers_each_with_its_fleet(town, forecasters):
    scenarios = make(town, forecasters, SAMPLE_DAY, small())
    assert (len(scenarios), scenarios.simulated, scenarios.currency) == (25, True, "USD")
    assert scenarios.fleets == ("f1", "f2", "f3", "f4", "f5") * 5
    assert np.linalg.matrix_rank(scenarios.probability.reshape(5, 5)) == 1
    distinct = {name: len(np.unique(rows, axis=0)) for name, rows in scenarios.series.items()}
    assert distinct == dict.fromkeys(["real_time_per_mwh", "load_kw", "pv_kw"], 5) | {
        "day_ahead_per_mwh": 1,
        "dso_bid_kw": 1,
    }
    given = town.prices["day_ahead_per_mwh"][scenarios.times]
    assert (scenarios.series["day_ahead_per_mwh"][0] == given).all()
    assert not scenarios.series["pv_kw"][:, :5].any()
    buses = scenarios.sessions.groupby(scenarios.sessions["session"].str.endswith("home"))["bus"]
    assert set(buses.get_group(False)) <= {"5", "10", "19", "14", "18"}
    assert not set(buses.get_group(True)) & {"1", "24", "5", "10", "19", "14", "18"}


def test_the_seed_alone_decides_the_draws(town, forecasters):
    first, again, other = (
        make(town, forecasters, SAMPLE_DAY, small(f"seed={seed}")) for seed in (1, 1, 2)
    )
    assert same(first, again)
    assert not same(first, other)


@pytest.mark.parametrize("horizon", ["periodic", "chronological"])
@pytest.mark.parametrize(("day", "hours"), [(SPRING, 23), (AUTUMN, 25)])
def test_clock_changes_with_quarter_hours_and_gaps(town, forecasters, day, hours, horizon):
    prices = town.prices.resample("15min").ffill()
    prices.loc[np.random.default_rng(0).random(len(prices)) < 0.03, "real_time_per_mwh"] = np.nan
    history = replace(town, prices=prices, load=town.load.drop(town.load.index[5::50]))
    scenarios = make(history, forecasters, day, small(f"horizon={horizon}"))
    assert len(scenarios) == 25
    assert len(scenarios.times) == 4 * (hours + 12 * (horizon == "chronological"))
    unknown = np.ptp(scenarios.series["day_ahead_per_mwh"], axis=0) > 0
    assert unknown.tolist() == (scenarios.times.date > day).tolist()


@pytest.mark.parametrize("given", [True, False])
def test_wiping_what_is_unknown_at_gate_closure_changes_nothing(town, forecasters, given):
    zone, parameters = town.site.timezone, small("horizon=chronological")
    prices, load, pv = town.prices.copy(), town.load.copy(), town.pv.copy()
    for table, column in [(prices, "real_time_per_mwh"), (load, "load_kw"), (pv, "pv_kw")]:
        table.loc[gate_closure(SPRING, zone) :, column] = np.nan
    prices.loc[day_start(SPRING + timedelta(days=given), zone) :, "day_ahead_per_mwh"] = np.nan
    wiped = replace(town, prices=prices, load=load, pv=pv)
    whole = make(town, forecasters, SPRING, parameters, day_ahead_given=given)
    assert same(whole, make(wiped, train(wiped, SPRING), SPRING, parameters))
    assert np.ptp(whole.series["day_ahead_per_mwh"][:, :23], axis=0).any() != given


def test_fresh_sets_are_unreduced_and_new(town, forecasters):
    parameters = small()
    drivers = load_drivers(parameters, town.site.timezone)
    used, draws = (draw_day(town, forecasters, SAMPLE_DAY, parameters, sample=n) for n in (0, 1))
    assert not np.array_equal(used.weather.series["load_kw"], draws.weather.series["load_kw"])
    first, second = (fresh_set(draws, parameters, drivers, sample=n) for n in (0, 1))
    assert len(set(first.fleets)) == len(first) == 10
    assert first.probability == pytest.approx(0.1)
    real_days = pd.DataFrame(draws.prices.series["real_time_per_mwh"])
    assert all((real_days == row).all(axis=1).any() for row in first.series["real_time_per_mwh"])
    assert not first.sessions.equals(second.sessions)
