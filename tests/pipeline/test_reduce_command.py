import json
from dataclasses import replace
from pathlib import Path

import pytest

from scenarios import read_set, write_set
from scenarios.sessions import no_sessions


@pytest.mark.parametrize("method", ["forward", "backward"])
def test_the_reduced_set_holds_whole_scenarios_of_the_original(fleetbid, cases, method):
    run = fleetbid("reduce", cases / "twelve_cars", "--keep", 2, "--out", "two", "--method", method)
    whole, two = read_set(cases / "twelve_cars"), read_set("two")
    rows = [whole.names.index(name) for name in two.names]
    assert len(two) == 2
    assert (two.series["real_time_per_mwh"] == whole.series["real_time_per_mwh"][rows]).all()
    assert (two.probability >= whole.probability[rows]).all()
    assert set(two.sessions["fleet"]) == set(two.fleets)
    record = json.loads(Path("two/reduction.json").read_text())
    assert record["method"] == method
    assert f"distance left: {record['distance']:.4g}" in run.out


def test_a_set_with_other_series_and_no_cars(fleetbid, cases):
    whole = read_set(cases / "twelve_cars")
    series = {"wind": whole.series["real_time_per_mwh"]}
    write_set(replace(whole, series=series, fleets=(), sessions=no_sessions()), "wind")
    assert "Kept 6 of 6" in fleetbid("reduce", "wind", "--keep", 9, "--out", "all").out
    assert read_set("all", series=["wind"]).probability == pytest.approx(whole.probability)
    assert "replace the whole set" in fleetbid("reduce", "wind", "--keep", 1, "--out", "wind").err


@pytest.mark.parametrize("bad", [["--keep", 0], ["--weigh", "price=x"], ["--weigh", "sun=1"]])
def test_bad_options_write_nothing(fleetbid, cases, bad):
    assert fleetbid("reduce", cases / "twelve_cars", "--keep", 2, "--out", "x", *bad).status == 2
    assert not Path("x").exists()
