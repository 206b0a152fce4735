from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from forecasting.history import gate_closure
from scenarios import InputError, ScenarioSet
from scenarios.driving import (
    BatterySettings,
    DrivingSettings,
    LoggedDrivers,
    Placement,
    SimulatedDrivers,
    draw_fleets,
    place_chargers,
)
from scenarios.horizon import OperatingDay

ZONE = "America/New_York"
DAY = OperatingDay(date(2025, 2, 20), ZONE)
AHEAD = replace(DAY, horizon="chronological")
PLACES = Placement({"a": 3, "b": 1}, ("5", "10", "19"), ("14", "18"))
CLOCK_CHANGES = [date(2025, 3, 8), date(2025, 3, 9), date(2025, 11, 1), date(2025, 11, 2)]


def draw(drivers, day=DAY, count=1, **options):
    """Passing through a ScenarioSet checks every session."""
    fleets, sessions = draw_fleets(drivers, day, count, np.random.default_rng(0), **options)
    return ScenarioSet(
        names=tuple(map(str, range(count))),
        probability=np.full(count, 1 / count),
        times=day.times,
        series={},
        fleets=fleets,
        sessions=sessions,
        horizon=day.horizon,
    ).sessions


def simulated(vehicles, **options):
    return SimulatedDrivers(vehicles=vehicles, placement=PLACES, **options)


def of_kind(sessions, kind):
    return sessions[sessions["session"].str.endswith(kind)].set_index("vehicle")


def hours(times):
    return times.dt.hour + times.dt.minute / 60


def at(text):
    return pd.Timestamp(f"2025-{text}", tz=ZONE)


def assert_no_overlap(sessions, day):
    if day.periodic:
        cycle = day.end - day.start
        again = {name: sessions[name] + cycle for name in ("arrival", "departure")}
        sessions = pd.concat([sessions, sessions.assign(**again)], ignore_index=True)
    stays = sessions.sort_values(["arrival", "departure"])
    left = stays.groupby(["fleet", "vehicle"])["departure"].shift()
    assert not (stays["arrival"] < left).any()


@pytest.mark.parametrize(("day", "length"), list(zip(CLOCK_CHANGES, [24, 23, 24, 25], strict=True)))
def test_the_day_follows_the_local_clock(day, length):
    horizon = OperatingDay(day, ZONE, pd.Timedelta(minutes=15))
    assert len(horizon.times) == 4 * length
    assert horizon.bids_close == gate_closure(day, ZONE)
    assert replace(horizon, horizon="chronological").end.hour == 12


def test_the_draws_follow_tables_1_and_3():
    sessions = draw(simulated(20_000))
    home, business, shopping = (of_kind(sessions, k) for k in ("home", "business", "shopping"))
    assert (len(home), len(business), len(shopping)) == (20_000, 4200, 2800)
    assert set(pd.concat([business, shopping])["bus"].value_counts()) == {1400}
    for times, normal in [
        (home["arrival"], (20, 1.5)),
        (home["departure"], (7.5, 0.75)),
        (business["departure"], (14, 0.5)),
        (shopping["arrival"], (16, 1)),
    ]:
        assert (hours(times).mean(), hours(times).std()) == pytest.approx(normal, abs=0.06)
    assert (home["capacity_kwh"] == 80).mean() == pytest.approx(0.58, abs=0.01)
    assert (home["bus"] == "a").mean() == pytest.approx(0.75, abs=0.01)
    direct = home.drop([*business.index, *shopping.index]).query("capacity_kwh == 80")
    log_km = np.log((72 - direct["arrival_kwh"]) * 450 / 80)
    assert (log_km.mean(), log_km.std()) == pytest.approx((3.715, 0.6), abs=0.02)


def test_energy_and_wear_by_hand():
    one_type = {"share": [1], "capacity_kwh": [50], "range_km": [250], "charge_kw": [10]}
    driving = DrivingSettings(log_distance_km=(np.log(40), 0), types=one_type, station_share=0.1)
    sessions = draw(simulated(10, driving=driving))
    work, home = of_kind(sessions, "business"), of_kind(sessions, "home")
    # 40 km take 8 kWh of the 45, and a visit to a station halves each trip.
    assert work["arrival_kwh"].tolist() == pytest.approx([41] * 3)
    assert home.loc[work.index, "arrival_kwh"].tolist() == pytest.approx([41] * 3)
    assert np.isclose(home["arrival_kwh"], 37).sum() == 5
    assert sessions["wear_per_kwh"].unique() == pytest.approx([5240 / 200_000])
    far = driving.model_copy(update={"log_distance_km": (9, 0)})
    assert set(draw(simulated(10, driving=far))["arrival_kwh"]) == {10}
    assert set(draw(simulated(3, battery=BatterySettings(v2g=False)))["discharge_kw"]) == {0}


def test_every_sample_has_the_same_cars_and_other_times():
    home = of_kind(draw(simulated(50), count=3), "home").groupby("vehicle")
    assert (home[["bus", "capacity_kwh"]].nunique() == 1).all(axis=None)
    assert (home["arrival"].nunique() > 1).all()


@pytest.mark.parametrize("horizon", ["periodic", "chronological"])
@pytest.mark.parametrize("day", CLOCK_CHANGES)
def test_stays_never_overlap_however_wide_the_spread(day, horizon):
    wide = {key: (12, 8) for key in DrivingSettings.model_fields if key.endswith("_h")}
    day = OperatingDay(day, ZONE, horizon=horizon)
    sessions = draw(simulated(2000, driving=DrivingSettings(**wide, station_share=0.2)), day)
    assert_no_overlap(sessions, day)
    assert sessions["arrival"].between(day.start, day.midnight).all()
    usual = of_kind(draw(simulated(2000), day), "home")
    assert hours(usual["departure"]).mean() == pytest.approx(7.5, abs=0.06)


def test_a_chronological_day_starts_with_the_energy_that_cars_have():
    sessions = draw(simulated(5), AHEAD, midnight_kwh=pd.Series({"v2": 3.0, "gone": 1.0}))
    under_way = of_kind(sessions, "midnight")
    assert (under_way["arrival"] == AHEAD.start).all()
    assert sessions.loc[sessions["arrival_kwh"] == 3, "session"].tolist() == ["v2-midnight"]
    assert sessions["departure"].max() <= AHEAD.end


def test_a_fleet_may_be_empty_but_stations_cannot_be_overbooked():
    assert draw(simulated(0), count=2).empty
    with pytest.raises(InputError, match="5 stations cannot each serve 30%"):
        draw(simulated(10, driving=DrivingSettings(station_share=0.3)))


def test_placement_on_any_feeder():
    shares = {"source": 0, "mill": 0.2, "town": 0.7, "farm": 0.1}
    placed = place_chargers(shares, DrivingSettings(shopping_buses=[]), without_homes=["farm"])
    assert placed == Placement({"mill": 0.2, "town": 0.7}, ("town", "mill", "farm"), ())
    with pytest.raises(InputError, match=r"driving\.home_buses: the feeder has no bus 7"):
        place_chargers(shares, DrivingSettings(home_buses=[7]))


def logged(*stays, **options):
    log = pd.DataFrame(
        [(car, at(arrival), at(departure)) for car, arrival, departure in stays],
        columns=["vehicle", "arrival", "departure"],
    ).assign(fleet="log", bus=None, arrival_kwh=20.0, target_kwh=50.0, capacity_kwh=60.0)
    log = log.assign(session=log.index.astype(str), min_kwh=12.0, charge_kw=7.0, discharge_kw=0.0)
    log = log.assign(efficiency=0.9, wear_per_kwh=0.0)
    return LoggedDrivers(log=log, placement=PLACES, **options)


def test_like_days_are_recent_known_and_of_the_same_kind():
    drivers = logged(
        ("old", "02-12 18:00", "02-13 07:00"),
        ("friday", "02-14 18:00", "02-15 07:00"),
        ("saturday", "02-15 18:00", "02-16 07:00"),
        ("monday", "02-17 19:00", "02-18 06:00"),
        ("unfinished", "02-17 19:00", "02-19 06:00"),
        ("unknown", "02-19 08:00", "02-19 09:00"),
        like_days=2,
    )
    sessions = draw(drivers, count=2).set_index("vehicle")
    assert set(sessions.index) == {"friday", "monday"}
    assert sessions.loc["monday", ["arrival", "departure"]].tolist() == [
        at("02-20 19:00"),
        at("02-21 06:00"),
    ]
    with pytest.raises(InputError, match="no working day up to 2025-02-10"):
        draw(drivers, replace(DAY, date=date(2025, 2, 13)))


def test_a_day_on_which_nobody_came_is_a_sample_too():
    drivers = logged(("a", "02-11 18:00", "02-12 07:00"), ("a", "02-13 18:00", "02-14 07:00"))
    fleets, _ = draw_fleets(drivers, DAY, 3, np.random.default_rng(0))
    assert fleets.count("") == 1


def test_long_stays_are_cut_by_the_stated_rules():
    stays = [("a", "02-10 00:00", "02-15 00:00"), ("b", "02-12 08:00", "02-12 09:00")]
    drivers = logged(*stays, ("b", "02-12 18:00", "02-14 18:00"), like_days=1)
    periodic = draw(drivers)
    assert periodic["departure"].tolist() == [at("02-20 09:00"), at("02-21 08:00")]
    assert set(periodic["target_kwh"] - periodic["arrival_kwh"]) == {30}
    assert_no_overlap(periodic, DAY)
    first = draw(drivers, AHEAD).iloc[0]
    # Two of the five days are past, and the horizon holds one and a half more.
    assert (first["arrival"], first["departure"]) == (AHEAD.start, AHEAD.end)
    assert (first["arrival_kwh"], first["target_kwh"]) == pytest.approx((32, 41))


def test_a_log_scales_and_its_cars_keep_their_homes():
    stays = [(f"c{n}", f"02-{d} 18:00", f"02-{d} 23:00") for n in range(200) for d in (12, 13)]
    sessions = draw(logged(*stays, scale=2.5), count=2)
    assert len(sessions) / 2 == pytest.approx(500, abs=20)
    assert (sessions.groupby("vehicle")["bus"].nunique() == 1).all()
    assert (sessions["bus"] == "a").mean() == pytest.approx(0.75, abs=0.06)


def test_cars_at_midnight_need_as_much_as_those_that_come_home_in_the_evening():
    drivers = SimulatedDrivers(
        vehicles=20_000, placement=Placement({"2": 1}, ("3",) * 3, ("4",) * 2)
    )
    day = OperatingDay(DAY.date, ZONE, horizon="chronological")
    stays = next(drivers.samples(day, np.random.default_rng(0)))
    kind = stays["session"].str.split("-").str[1]
    needed_kwh = (stays["target_kwh"] - stays["arrival_kwh"]).groupby(kind).mean()
    assert needed_kwh["midnight"] == pytest.approx(needed_kwh["home"], rel=0.02)
