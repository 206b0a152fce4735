import csv
import os
import signal
import subprocess
import sys
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from scenarios import InputError
from scenarios.tables import atomic, atomic_file, atomic_folder, read_table, write_table

NAMES = st.text(st.characters(exclude_categories=["C"], include_characters="\n\t"), min_size=1)
NAMES = NAMES.map(lambda name: unicodedata.normalize("NFC", name).strip()).filter(bool)
ROWS = st.tuples(NAMES, st.floats(allow_nan=False, allow_infinity=False), st.integers(0, 2 * 10**9))


@settings(max_examples=60)
@given(
    rows=st.lists(ROWS, min_size=1, max_size=5),
    zone=st.sampled_from(["UTC", "America/St_Johns", "Asia/Kolkata"]),
    suffix=st.sampled_from(["csv", "csv", "parquet"]),
)
@example(
    rows=[
        (name, 1.234, 0)
        for name in ("NA", "007", "'=x", "=1+1", "-5", "1,5", 'a "b"', 'a, "b" ,c', "name", "Total")
    ],
    zone="UTC",
    suffix="csv",
)
def test_what_is_written_comes_back_unchanged(tmp_path_factory, rows, zone, suffix):
    path = tmp_path_factory.getbasetemp() / f"round_trip.{suffix}"
    table = pd.DataFrame(rows, columns=["name", "value", "time"])
    table["time"] = pd.to_datetime(table["time"], unit="s", utc=True).dt.tz_convert(zone)
    write_table(table, path)
    back = read_table(path, text=["name"], numbers=["value"], times=["time"], timezone=zone)
    assert back.to_dict("list") == table.to_dict("list")


def test_no_cell_is_a_formula(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", "\t=a", "<b>x</b>", "-5"]
    write_table(pd.DataFrame({"=name": names, "value": -1.5}), tmp_path / "a.csv")
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    guarded = ["'=name", "'=1+1", "'+a", "'-a", "'@a", "'=a", "<b>x</b>", "-5"]
    assert [row[0] for row in rows] == guarded
    assert rows[1][1] == "-1.5"


def test_times_carry_their_offset_and_missing_values_are_empty(tmp_path):
    times = pd.date_range("2026-11-01 01:00-04:00", periods=2, freq="h").tz_convert("US/Eastern")
    write_table(pd.DataFrame({"time": times, "x": [0.1, np.nan]}), tmp_path / "a.csv")
    expected = "time,x\n2026-11-01T01:00:00-04:00,0.1\n2026-11-01T01:00:00-05:00,\n"
    assert (tmp_path / "a.csv").read_text() == expected


def write(folder, text, names=("a", "b"), **options):
    with atomic_folder(folder, **options) as staging:
        for name in names:
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(text)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.mark.parametrize("own", ["notes", "mine/notes", "sub/notes"])
@pytest.mark.parametrize("working_folder", [False, True])
def test_output_replaces_its_own_files_only(tmp_path, monkeypatch, own, working_folder):
    out = tmp_path / "out"
    write(out, "old", ["a", "stale", "sub/c", own])
    monkeypatch.chdir(out if working_folder else tmp_path)
    write("." if working_folder else out, "new", ["a", "sub/c"], replaces=["stale"])
    assert contents(out) == {"a": "new", "sub/c": "new", own: "old"}
    assert Path.cwd().exists() and not list(tmp_path.rglob(".*"))


def test_a_failure_leaves_earlier_output_and_nothing_else(tmp_path):
    write(tmp_path / "out", "old")
    for out in ("out", "new/deep"):
        with pytest.raises(ZeroDivisionError), atomic_folder(tmp_path / out) as staging:
            (staging / "a").write_text("new")
            raise ZeroDivisionError
    assert contents(tmp_path) == {"out/a": "old", "out/b": "old"}
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize("failing", range(4))
def test_a_failed_move_is_undone(tmp_path, monkeypatch, failing):
    write(tmp_path, "old")
    rename, calls = Path.rename, iter(range(99))

    def unreliable(source, destination):
        if next(calls) == failing:
            raise OSError("disk trouble")
        return rename(source, destination)

    monkeypatch.setattr(atomic, "_exchange", lambda *_: False)
    monkeypatch.setattr(Path, "rename", unreliable)
    with pytest.raises(OSError, match="disk trouble"):
        write(tmp_path, "new")
    assert contents(tmp_path) == {"a": "old", "b": "old"}


def test_a_kill_leaves_earlier_output_and_the_next_run_tidies_up(tmp_path):
    write(tmp_path / "out", "old")
    script = (
        "import os, sys; from scenarios.tables import atomic_folder\n"
        "with atomic_folder(sys.argv[1]) as staging:\n"
        "    (staging / 'a').write_text('new'); os.kill(os.getpid(), 9)"
    )
    killed = subprocess.run([sys.executable, "-c", script, tmp_path / "out"])
    assert killed.returncode == -signal.SIGKILL
    assert contents(tmp_path / "out") == {"a": "old", "b": "old"}
    write(tmp_path / "out", "new")
    assert contents(tmp_path) == {"out/a": "new", "out/b": "new"}


def test_output_has_the_permissions_of_any_other_file(tmp_path):
    write(tmp_path / "out", "new")
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "folder").stat().st_mode
    assert (tmp_path / "out/a").stat().st_mode == (tmp_path / "file").stat().st_mode


def test_a_target_that_cannot_be_written_is_named(tmp_path, monkeypatch):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="file: this is a file"):
        write(tmp_path / "file", "new")
    with pytest.raises(InputError, match="below: cannot be written"):
        write(tmp_path / "file" / "below", "new")
    with pytest.raises(InputError, match="this is a folder"), atomic_file(tmp_path):
        pass
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(InputError, match="permission denied"):
        write(tmp_path, "new")
    assert contents(tmp_path) == {"file": "mine"}
