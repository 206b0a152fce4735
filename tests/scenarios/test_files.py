import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

from scenarios import InputError, checks, files, limits, read_set, sessions, write_set

TABLES = ("scenarios", "series", "sessions")


@pytest.fixture
def one_car(cases, tmp_path):
    return shutil.copytree(cases / "one_car", tmp_path / "set")


@pytest.fixture
def long_day(cases, tmp_path):
    return shutil.copytree(cases / "long_day", tmp_path / "set")


def edit(path, old, new, count=1):
    text, found = re.subn(old, new, path.read_text(), count=count)
    assert found
    path.write_text(text)


def cells(folder, name):
    return pd.read_csv(folder / f"{name}.csv", dtype=str)


def assert_same(one, other):
    assert (one.names, one.fleets, one.horizon) == (other.names, other.fleets, other.horizon)
    assert one.times.equals(other.times) and one.timezone == other.timezone
    np.testing.assert_array_equal(one.probability, other.probability)
    np.testing.assert_equal(one.series, other.series)
    stays = [s.sessions.sort_values(["fleet", "session"], ignore_index=True) for s in (one, other)]
    pd.testing.assert_frame_equal(*stays, check_exact=True)


def test_a_stored_set_of_format_1_keeps_its_meaning(cases):
    stored = read_set(cases / "one_car")
    assert (stored.names, stored.fleets, stored.step_h) == (("only",), ("f",), 1)
    assert stored.periodic and stored.times[0].isoformat() == "2026-02-10T00:00:00-05:00"
    assert stored.series["real_time_per_mwh"][0, 0] == 110
    stay = stored.sessions.iloc[0]
    assert stay["departure"] - stay["arrival"] == pd.Timedelta(hours=11.5)
    assert (stay["bus"], stay["target_kwh"], stay["efficiency"]) == ("2", 50, 0.9)


def test_a_set_survives_writing_as_parquet_and_then_as_csv(long_day, tmp_path, monkeypatch):
    original = read_set(long_day)
    for rows, suffix in ((1, ".parquet"), (10**6, ".csv")):
        monkeypatch.setattr(files, "_PARQUET_FROM_ROWS", rows)
        write_set(original, tmp_path / "copy")
        assert {path.suffix for path in (tmp_path / "copy").iterdir()} == {".json", suffix}
        assert_same(read_set(tmp_path / "copy"), original)


def test_rows_may_come_in_any_order_with_columns_of_remarks(long_day):
    original = read_set(long_day)
    for name in TABLES:
        table = cells(long_day, name).sample(frac=1, random_state=1).assign(remark="checked")
        table.iloc[:, ::-1].to_csv(long_day / f"{name}.csv")
    assert_same(read_set(long_day), original)


def test_the_long_day_without_offsets_needs_order_or_a_key(long_day):
    original = read_set(long_day)
    series = cells(long_day, "series")
    series = series.iloc[pd.to_datetime(series["time"], utc=True).argsort()]
    series["time"] = series["time"].str[:16]
    series.to_csv(long_day / "series.csv", index=False)
    assert_same(read_set(long_day), original)
    series[::-1].sort_values("load_kw").to_csv(long_day / "series.csv", index=False)
    with pytest.raises(InputError, match=r"Set repeated_hour in set\.json"):
        read_set(long_day)


def test_set_json_settles_the_date_order(one_car):
    original = read_set(one_car)
    edit(one_car / "series.csv", "2026-02-10T", "10/02/2026 ", count=0)
    with pytest.raises(InputError, match=r"Set date_order in set\.json to dmy or mdy"):
        read_set(one_car)
    keys = json.loads((one_car / "set.json").read_text()) | {"date_order": "dmy"}
    (one_car / "set.json").write_text(json.dumps(keys), encoding="utf-16")
    assert_same(read_set(one_car), original)


def test_a_header_alone_is_an_empty_fleet(one_car):
    edit(one_car / "sessions.csv", r"\nf,.*", "")
    assert read_set(one_car).sessions.empty


def test_a_name_in_another_case_is_the_same_name(one_car):
    original = read_set(one_car)
    edit(one_car / "sessions.csv", r"\nf,s0,v0,2,", "\nF,s0,v0,2.0,")
    edit(one_car / "series.csv", "only", "Only")
    assert_same(read_set(one_car), original)


@pytest.mark.parametrize(
    ("start", "day", "warning"),
    [
        ("g,s1,v1", "1", "row 3, column fleet: g is in no scenario"),
        ("f,s1,v0", "1", "overlap count as separate cars .1, first in row 3"),
        ("f,s1,v1", "2", "row 3, column arrival: .* outside the horizon"),
    ],
)
def test_what_looks_like_a_slip_is_read_with_a_warning(one_car, caplog, start, day, warning):
    read_set(one_car)
    assert not caplog.text
    stay = f"2026-02-{day}0T20:00,2026-02-{day}0T22:00"
    with (one_car / "sessions.csv").open("a") as file:
        file.write(f"{start},2,{stay},40,50,12,60,10,9,0.9,0.03\n")
    assert len(read_set(one_car).sessions) == 2
    assert re.search(warning, caplog.text)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("set.json", '"format": 1', '"format": 2', "format 2.* needs a newer fleetbid"),
        ("set.json", "New_York", "New_Yrok", "Did you mean America/New_York"),
        ("set.json", "periodic", "daily", "horizon is 'daily'"),
        ("set.json", "}", "", "not valid JSON"),
        ("scenarios.csv", "only,1", "only,0.9", "sum to 0.9, not to 1"),
        ("scenarios.csv", "only,1,f", "only,0.5,f\nonly,0.5,f", "only is listed twice"),
        ("scenarios.csv", "only,1,f", "only,0.5,f\nmore,0.5,f", "scenario more has no row"),
        ("scenarios.csv", ",1,f", ",1,fleet2", "fleet2 has no row in sessions.csv"),
        ("series.csv", ",pv_kw", ",pv", "missing column pv_kw"),
        ("series.csv", "\nonly", "\nonyl", "row 2, column scenario: onyl .* Did you mean only"),
        ("series.csv", "T01:00", "T00:00", "row 3, column time: scenario only already has"),
        ("series.csv", r"only,\S+T03:00.*\n", "", "there is none at 2026-02-10T03:00"),
        ("series.csv", r"only,\S+T\d[13579]:00.*\n", "", "120 minutes long; use 60, 30 or 15"),
        ("series.csv", "110.0", "nan", "row 2, column real_time_per_mwh: 'nan' is not a finite"),
        ("series.csv", r"(?s)\n.*", "\n", "there is no period"),
        ("sessions.csv", "02-11T07", "02-10T07", "row 2, column departure: .* before the arrival"),
        ("sessions.csv", "02-11T07", "02-12T07", "longer than the periodic horizon"),
        ("sessions.csv", ",40,50,", ",40,70,", "column target_kwh: 70.0 is above capacity_kwh"),
        ("sessions.csv", ",0.9,", ",90,", "column efficiency: 90.0 must be above 0"),
        ("sessions.csv", r"(\nf,.*)", r"\1\1", "row 3, column session: s0 is used twice"),
    ],
)
def test_a_bad_set_is_refused_with_the_cause(one_car, name, old, new, message):
    edit(one_car / name, old, new, count=0 if "[" in old else 1)
    with pytest.raises(InputError, match=message):
        read_set(one_car)


@pytest.mark.parametrize("name", ["set.json", *(f"{table}.csv" for table in TABLES)])
def test_a_missing_file_is_named(one_car, name):
    (one_car / name).unlink()
    with pytest.raises(InputError, match=f"{name}: no such file"):
        read_set(one_car)


def test_an_error_names_the_file_that_was_read(one_car):
    cells(one_car, "sessions").assign(min_kwh=-1).to_parquet(one_car / "sessions.parquet")
    (one_car / "sessions.csv").unlink()
    with pytest.raises(InputError, match=r"sessions\.parquet, row 1, column min_kwh"):
        read_set(one_car)


@pytest.mark.parametrize(
    ("module", "limit"),
    [(limits, "MAX_SCENARIOS"), (checks, "MAX_PERIODS"), (sessions, "MAX_VEHICLES")],
)
def test_a_set_beyond_a_limit_is_refused(cases, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(InputError, match=f"{limit[4:].lower()} .*more than the limit of 2"):
        read_set(cases / "twelve_cars")
