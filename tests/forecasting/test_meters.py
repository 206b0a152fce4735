"""Faulty meters: each fault is made in a clean history, whose forecast is the right answer."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from forecasting import History, train_forecaster
from forecasting.inputs.levels import find_changes
from forecasting.settings import QUICK
from pipeline.readers import read_history

DAY = date(2024, 7, 16)


@pytest.fixture(scope="module")
def summer(town):
    tables = (each["2024-04-01":"2024-07-20"] for each in (town.prices, town.load, town.pv))
    return History(town.site, *tables)


@pytest.fixture(scope="module")
def clean(train, summer):
    """Forecasters that were trained before any of the faults."""
    return {kind: train(kind, summer, date(2024, 6, 20)) for kind in ("load", "pv")}


def spoil(history, kind, start, change, end=None):
    table = getattr(history, kind).copy()
    table.loc[start:end, f"{kind}_kw"] = change(table.loc[start:end, f"{kind}_kw"])
    return replace(history, **{kind: table})


def distance(forecast, right_kw):
    return np.abs(forecast.point_kw - right_kw).sum() / right_kw.sum()


@pytest.mark.parametrize(
    ("table", "start", "change", "note"),
    [
        ("load", "2024-07-11 09:00", lambda kw: kw.iloc[0], "repeats one reading in 96 hours"),
        ("load", "2024-07-15 01:00", lambda kw: kw.iloc[0], "repeats one reading in 8 hours"),
        ("pv", "2024-07-11 14:00", lambda kw: kw.iloc[0], "repeats one reading"),
        ("pv", "2024-07-11", lambda kw: kw.clip(upper=600), "held at a cap"),
        ("pv", "2024-07-11", lambda _: 0, "of its draws that it is off"),
    ],
)
def test_faulty_readings_are_set_aside_and_named(clean, summer, table, start, change, note):
    right = clean[table].forecast(summer, DAY)
    forecast = clean[table].forecast(spoil(summer, table, start, change), DAY)
    assert right.notes == ()
    assert note in " ".join(forecast.notes)
    assert distance(forecast, right.point_kw) < 0.04
    draws = forecast.draw(200, np.random.default_rng(0))
    assert (draws.sum(axis=1) == 0).any() == ("off" in note)


@pytest.mark.parametrize("retrained", [False, True])
@pytest.mark.parametrize(
    ("table", "start", "ratio"),
    [
        ("load", "2024-07-11 16:00", 0.6),
        ("load", "2024-06-24 04:00", 1.3),
        ("pv", "2024-07-08 04:00", 0.5),
    ],
)
def test_a_new_level_is_followed(clean, train, summer, table, start, ratio, retrained):
    history = spoil(summer, table, start, lambda kw: ratio * kw)
    forecast, right = (
        (train(table, each, DAY) if retrained else clean[table]).forecast(each, DAY)
        for each in (history, summer)
    )
    assert distance(forecast, ratio * right.point_kw) < 0.07
    assert ("follows the new level" in " ".join(forecast.notes)) == (start > "2024-07")
    np.testing.assert_allclose(forecast.predict()[0], forecast.point_kw, atol=0.01)


def test_a_change_one_day_old_widens_the_band_to_both_levels(clean, summer):
    right_kw = clean["load"].forecast(summer, DAY).point_kw.sum()
    history = spoil(summer, "load", "2024-07-14 04:00", lambda kw: 0.6 * kw)
    forecast = clean["load"].forecast(history, DAY)
    energy = forecast.draw(500, np.random.default_rng(0)).sum(axis=1)
    assert "cannot yet tell" in " ".join(forecast.notes)
    assert energy.min() < 0.6 * right_kw < 0.9 * right_kw < energy.max()


@pytest.mark.parametrize("share", [0, 0.7])
def test_curtailment_at_negative_prices_is_not_learned(train, summer, share):
    local = summer.pv.index.tz_convert(summer.site.timezone)
    cut = (local.dayofweek >= 4) & (local.hour >= 10) & (local.hour < 16)
    prices = summer.prices.copy()
    prices.loc[cut, "day_ahead_per_mwh"] = -10.0
    negative = replace(summer, prices=prices)
    curtailed = spoil(negative, "pv", None, lambda kw: kw.mask(cut, share * kw))
    trained = train("pv", curtailed, DAY)
    right = train("pv", negative, DAY).forecast(negative, DAY)
    assert "curtailed at a negative price" in trained.description.notes[0]
    assert right.notes == ()
    assert distance(trained.forecast(curtailed, DAY), right.point_kw) < 0.06


@pytest.mark.parametrize(
    ("table", "change"),
    [
        ("load", lambda kw: (kw / 400).round() * 400),  # a coarse meter
        ("load", lambda _: 900.0),  # a placeholder
        ("pv", lambda kw: kw.clip(upper=1200)),  # an inverter's limit
    ],
)
def test_honest_repeats_are_kept(clean, summer, table, change):
    notes = clean[table].forecast(spoil(summer, table, None, change), DAY).notes
    assert not any("count as missing" in note for note in notes)


@pytest.mark.parametrize(("recovered", "expected"), [(0.04, 0), (-0.04, 0), (-0.08, -0.08)])
def test_an_outage_that_ends_near_the_old_level_leaves_no_change_behind(recovered, expected):
    residuals = np.repeat([0, -0.6, recovered], 30)
    _, level, _ = find_changes(residuals, np.arange(90), 0.1, 2)
    assert np.log(level[[0, 45, -1]]) == pytest.approx([0, -0.6, expected])


def test_a_dip_and_its_end_are_two_changes_and_a_spike_is_none():
    residuals = np.log(np.repeat([1, 2, 1, 0.5, np.nan, 1], [10, 1, 19, 5, 40, 5]))
    dates = pd.date_range("2024-01-01", periods=80).date
    changes, level, _ = find_changes(residuals, dates, 0.1, 2)
    assert [(each.day, each.ratio) for each in changes] == [(dates[30], 0.5), (dates[75], 2)]
    assert level[[10, 32, 79]] == pytest.approx([1, 0.5, 1])


@pytest.mark.parametrize(
    ("case", "last", "most", "note"),
    [
        ("load_frozen", 1, 0.04, "repeats one reading"),
        ("load_step", 7, 0.04, "follows the new level"),
        ("pv_curtailed", 7, 0.06, "curtailed"),
    ],
)
def test_three_reported_faults(case, last, most, note):
    kind, history = case.partition("_")[0], read_history(Path(__file__).parent / "faults" / case)
    trained = train_forecaster(
        kind, history, date(2025, 7, 1), getattr(QUICK, kind), validate=False
    )
    forecasts = [trained.forecast(history, date(2025, 7, day)) for day in range(1, last + 1)]
    actual = getattr(history, kind)[f"{kind}_kw"]
    assert np.mean([distance(each, actual[each.times].to_numpy()) for each in forecasts]) < most
    assert note in " ".join(forecasts[0].notes)
