import shutil

import numpy as np
import pandas as pd
import pytest

from pipeline.parameters import load_parameters
from pipeline.sweeps import sweep_battery, sweep_risk, sweep_service
from scenarios import read_set


def parameters(*overrides):
    return load_parameters(["grid.feeder=none", *overrides], path="absent")


@pytest.fixture(scope="module")
def twelve_cars(cases):
    return read_set(cases / "twelve_cars").select([0, 3, 4])


def test_free_batteries_save_the_one_cars_wear(cases):
    findings = sweep_battery(read_set(cases / "one_car"), parameters())
    plans = findings.tables["plans"].query("enabled").set_index("wear_factor")
    assert plans["expected_cost"][1] == pytest.approx(-0.88)
    assert plans["wear_cost"][[1, 0]].tolist() == pytest.approx([0.24, 0])
    # At least the same plan's wear is saved, and in proportion to the price.
    assert (plans["expected_cost"][[0.5, 0]] <= np.array([-1, -1.12]) + 1e-9).all()


def test_the_dso_gains_only_from_a_tariff_below_the_real_time_price(twelve_cars):
    grid = "sweeps.price_factors=[0, 0.9, 1, 3]", "sweeps.cap_factors=[100]", "fleet.wear_factor=0"
    findings = sweep_service(twelve_cars, parameters(*grid))
    plans = findings.tables["plans"].query("enabled").set_index("price_factor")
    assert plans["aggregator_saving"][0] == pytest.approx(0, abs=1e-6)
    assert (np.diff(plans["aggregator_saving"]) > 0).all()
    assert np.sign(plans["dso_saving"][[0.9, 1, 3]].round(9)).tolist() == [1, 0, -1]
    assert findings.summary["best_for_aggregator"]["price_factor"] == 3
    assert findings.summary["best_for_dso"]["price_factor"] == 0.9


def test_the_frontier_trades_mean_cost_for_cvar(twelve_cars):
    grid = "sweeps.risk_weights=[1, 0.5]", "sweeps.confidences=[0, 0.8]"
    frontier = sweep_risk(twelve_cars, parameters(*grid)).tables["frontier"]
    mean, tail = (line for _, line in frontier.groupby("confidence"))
    assert mean["cvar"].tolist() == pytest.approx([mean["expected_cost"].iloc[0]] * 3)
    assert tail["weight"].tolist() == [0, 0.5, 1]
    assert (np.diff(tail["expected_cost"]) >= -1e-6).all()
    assert (np.diff(tail["cvar"]) <= 1e-6).all()
    assert tail["cvar"].iloc[-1] < tail["cvar"].iloc[0]


def test_the_studies_pipeline_sweeps_the_swapped_set(workspace, cases):
    shutil.copytree(cases / "one_car", workspace.path / "mine")
    short = {"price_factors": [1], "cap_factors": [1, 2], "risk_weights": [1], "confidences": [0.9]}
    workspace.set({"scenario_set": "mine"} | {f"sweeps.{key}": short[key] for key in short})
    for name, count in {"service": 3, "battery": 6, "risk": 2}.items():
        assert workspace.repro(target=f"studies/dvc.yaml:sweep_{name}") == {f"sweep_{name}"}
        folder = workspace.path / "results/studies" / name
        assert len(pd.read_csv(folder / "plans.csv")) == count
        assert "<svg" in (folder / "report.html").read_text()
