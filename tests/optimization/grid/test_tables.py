"""Feeders given as CSV tables."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from optimization.grid import GridSettings, load_feeder
from optimization.grid.flow import PowerFlow
from scenarios import InputError

BUSES = "bus,load_share\nmill,0.25\nsub,0\n007,0.75\n"
LINES = "from_bus,to_bus,r_ohm,x_ohm\nsub,mill,1,2\n007,mill,3,0\n"


@pytest.fixture
def load(tmp_path):
    def load(buses=BUSES, lines=LINES, **changes):
        for name, text in {"buses.csv": buses, "lines.csv": lines}.items():
            if text is not None:
                (tmp_path / name).write_text(text)
        settings = {"feeder": str(tmp_path), "source_bus": "sub", "pv_bus": "007"} | changes
        return load_feeder(GridSettings(**settings))

    return load


def test_tables_and_parameters_make_the_feeder(load):
    feeder = pickle.loads(pickle.dumps(load(nominal_kv=11, power_factor=0.8)))
    assert (feeder.buses, feeder.source, feeder.nominal_kv) == (("mill", "sub", "007"), 1, 11)
    assert feeder.ends.tolist() == [[1, 0], [2, 0]]
    assert feeder.impedance_ohm.tolist() == [1 + 2j, 3]
    assert feeder.load_share == pytest.approx(np.array([0.25, 0, 0.75]) * (1 + 0.75j))
    assert feeder.pv_share.tolist() == [0, 0, 1]


def test_columns_go_before_parameters_and_rounded_shares_are_rescaled(load):
    buses = "bus,load_share,pv_share,power_factor\nmill,.333,.4,1\nsub,.333,0,.8\n007,.333,.6,.6\n"
    feeder = load(buses, pv_bus="nowhere")
    assert 3 * feeder.load_share == pytest.approx([1, 1 + 0.75j, 1 + 4j / 3])
    assert feeder.pv_share.tolist() == [0.4, 0, 0.6]


def test_tables_saved_by_a_european_spreadsheet(load):
    buses, lines = (text.replace(",", ";").replace(".", ",") for text in (BUSES, LINES))
    np.testing.assert_equal(vars(load("\ufeff" + buses, lines)), vars(load()))


def test_a_single_bus_needs_no_line(load):
    solver = PowerFlow(load("bus,load_share\nsub,1\n", LINES.splitlines()[0], pv_bus="sub"))
    flow = solver.run(np.array([[70 + 5j]]))
    assert flow.source_kw == pytest.approx([70])
    assert solver.source_slopes(flow).tolist() == [[1]]


def test_none_is_no_feeder():
    assert load_feeder(GridSettings(feeder="none")) is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"feeder": "ieee43"}, "grid.feeder is ieee43, which is neither"),
        ({"lines": None}, "lines.csv: no such file"),
        ({"lines": LINES.replace("x_ohm", "length")}, "lines.csv.*x_ohm"),
        ({"lines": LINES.replace("1,2", "1,")}, "lines.csv, row 2, column x_ohm"),
        ({"lines": LINES + "mill,farm,1,1\n"}, "row 4, column to_bus: farm is not in buses.csv"),
        ({"lines": LINES + "mill,mill,1,1\n"}, "bus mill to bus mill ends where it begins"),
        ({"lines": LINES.replace("1,2", "0,0")}, "bus sub to bus mill needs an impedance"),
        ({"lines": LINES.replace("1,2", "-1,2")}, "r_ohm of 0 or more"),
        ({"buses": BUSES + "farm,0\n"}, "bus farm is disconnected.*source, bus sub"),
        ({"buses": BUSES + "mill,0\n"}, "row 5, column bus: mill is listed twice"),
        ({"buses": "bus,load_share\n"}, "buses.csv"),
        ({"buses": BUSES.replace("0.25", "-0.25")}, "row 2, column load_share: -0.25 is negative"),
        ({"buses": BUSES.replace("0.", "")}, "column load_share: the shares sum to 100, not to 1"),
        (
            {"buses": "bus,load_share,power_factor\nmill,1,95\nsub,0,1\n007,0,1\n"},
            r"row 2, column power_factor: 95.* is not in \(0, 1\]",
        ),
        ({"source_bus": "1"}, "grid.source_bus is 1, but .* no such bus. It has mill, sub, 007"),
        ({"pv_bus": "7"}, "grid.pv_bus is 7, but .* no such bus"),
    ],
)
def test_a_fault_is_named(load, changes, message):
    with pytest.raises(InputError, match=message):
        load(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"buses": ("a", "a")}, "bus a is listed twice"),
        ({"pv_share": [1]}, "one entry for each of the 2 buses"),
        ({"impedance_ohm": [1, 2]}, "two buses and one impedance"),
        ({"ends": [[0, 2]]}, "from 0 to 1"),
        ({"source": -1}, "from 0 to 1"),
        ({"load_share": [0, 900]}, "load_share must sum to 1"),
        ({"pv_share": [0, np.nan]}, "pv_share must sum to 1"),
        ({"nominal_kv": 0}, "above 0"),
    ],
)
def test_a_feeder_made_in_python_is_checked_too(one_line, changes, message):
    with pytest.raises(InputError, match=message):
        replace(one_line, **changes)


def test_sessions_are_located_by_the_name_of_their_bus(load):
    sessions = pd.DataFrame({"bus": ["007", "mill", "007"]})
    assert load().locate(sessions).tolist() == [2, 0, 2]
    assert load().locate(sessions[:0]).tolist() == []


@pytest.mark.parametrize(("bus", "named"), [("7", "bus 7"), (None, "an empty bus")])
def test_a_session_off_the_feeder_is_named(load, bus, named):
    columns = {"fleet": "f", "session": ["a", "b"], "bus": ["mill", bus]}
    sessions = pd.DataFrame(columns, pd.Index([2, 3], name="row"))
    with pytest.raises(InputError, match=f"row 3, column bus: session b of fleet f is on {named},"):
        load().locate(sessions)
