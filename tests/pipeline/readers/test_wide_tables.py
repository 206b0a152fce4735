"""Tables with a column for each period of the day. All values are made up."""

import pandas as pd
import pytest

LOAD = ("--column", "load_kw=values", "--unit", "load_kw=kW", "--timezone", "Europe/Berlin")
QUARTERS = [f"{minutes // 60:02}:{minutes % 60:02}" for minutes in range(0, 1441, 15)]


def table(*rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def assert_counts_up(column, start, periods, step="h", zone="Europe/Berlin"):
    times = pd.date_range(start, periods=periods, freq=step, tz=zone)
    assert list(column.items()) == [(time.isoformat(), at + 20) for at, time in enumerate(times)]


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize(
    "titles",
    [
        [f"HE {hour}" for hour in range(1, 25)],
        [f"H{hour:02}" for hour in range(24)],
        list(range(1, 25)),
        QUARTERS[:-1:4],
        QUARTERS[4::4],
        [*QUARTERS[4:-1:4], "00:00"],
        [f"{hour:02}:00-{(hour + 1) % 24:02}:00" for hour in range(24)],
        list(range(1, 49)),
        QUARTERS[:-1],
        QUARTERS[1:],
        [*QUARTERS[1:-1], "00:00"],
    ],
    ids=lambda titles: f"{titles[0]} to {titles[-1]}",
)
def test_every_way_of_naming_the_periods(imported, titles, separator):
    count = len(titles)
    days = [[f"2024-01-2{day}", *range(20 + day * count, 20 + (day + 1) * count)] for day in (0, 1)]
    text = table(["Meter 7"], ["Date", *titles], *days, separator=separator)
    load_kw = imported("load", text, *LOAD)["load_kw"]
    assert_counts_up(load_kw, "2024-01-20", 2 * count, pd.Timedelta(days=1) / count)


@pytest.mark.parametrize(
    ("day", "cells"),
    [
        ("2024-03-31", [*range(20, 43), "", ""]),
        ("2024-03-31", [20, 21, "", *range(22, 43), ""]),
        ("2024-10-27", list(range(20, 45))),
    ],
)
def test_days_on_which_the_clocks_change(imported, day, cells):
    text = table(["Date", *(f"HE{hour}" for hour in range(1, 26))], [day, *cells])
    assert_counts_up(imported("load", text, *LOAD)["load_kw"], day, len(cells) - cells.count(""))


def test_a_short_days_missing_last_hour_shifts_no_other(imported):
    cells = [20, 21, "", *range(22, 42), ""]
    text = table(["Date", *(f"HE{hour}" for hour in range(1, 25))], ["2024-03-31", *cells])
    assert_counts_up(imported("load", text, *LOAD)["load_kw"], "2024-03-31", 22)


@pytest.mark.parametrize("titles", [QUARTERS[4::4], QUARTERS[1:], list(range(1, 49))], ids=len)
def test_a_day_that_is_not_over_keeps_its_times(imported, titles):
    filled = 23 if len(titles) == 24 else 24
    cells = [*range(20, 20 + filled), *[""] * (len(titles) - filled)]
    load_kw = imported("load", table(["Date", *titles], ["2024-01-20", *cells]), *LOAD)["load_kw"]
    assert_counts_up(load_kw, "2024-01-20", filled, pd.Timedelta(days=1) / len(titles))


def test_a_meters_number_is_no_date(run_import):
    run = run_import("load", table([45300], ["Zone", *range(1, 25)], ["a", *range(24)]), *LOAD)
    assert run.status == 2
    assert "no column of times" in run.err


def test_numbered_meters_are_not_hours(imported):
    rows = [[f"2024-01-20 0{hour}:00", *[hour + 20] * 24] for hour in range(3)]
    text = table(["time", *range(1, 25)], *rows)
    load_kw = imported("load", text, "--column", "load_kw=5", *LOAD[2:])["load_kw"]
    assert_counts_up(load_kw, "2024-01-20", 3)


def test_a_bad_cell_is_named_by_its_row(run_import):
    text = table(["Date", *range(1, 25)], ["2024-01-20", *range(24)], ["2024-01-21", *"x" * 24])
    run = run_import("load", text, *LOAD)
    assert run.status == 2
    assert "row 3" in run.err


@pytest.mark.parametrize(
    ("title", "column"),
    [("Day Ahead Market LMPs", "day_ahead_per_mwh"), ("Realtime Market LMPs", "real_time_per_mwh")],
)
def test_miso_keeps_standard_time_in_summer(imported, title, column):
    text = table(
        [title],
        ["07/02/2024"],
        [],
        ["", "", "", "Hours are in EST"],
        ["Node", "Type", "Value", *(f"HE {hour}" for hour in range(1, 25))],
        ["NORTH.HUB", "Hub", "LMP", *range(20, 44)],
        ["NORTH.HUB", "Hub", "MCC", *[1] * 24],
        ["SOUTH.HUB", "Hub", "LMP", *[99] * 24],
    )
    prices = imported("prices", text, "--zone", "NORTH.HUB", "--timezone", "America/New_York")
    assert_counts_up(prices[column], "2024-07-02 01:00", 24, zone="America/New_York")
