"""The resources and tariff studies, from a case's folder to their files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from optimization.resources import ResourceTerms
from pipeline.studies import Case, export_case, load_case, run_study
from tests.optimization.assets.papers import random_assets, random_day

SERIAL = ("--set", "executor.workers=1")
GRID = {"name": "<b>grid</b>", "max_kw": 9000, "cost_per_mwh": 60}
TARIFF = {
    "retail_per_mwh": 150,
    "price": {"min_per_kwh": 0.1, "max_per_kwh": 0.3, "step_per_kwh": 0.05},
    "flat_per_kwh": [0.2],
}


def write_terms(study, **terms):
    Path("case/case.yaml").write_text(yaml.safe_dump({"format": 1, "study": study} | terms))


def results():
    return json.loads(Path("out/summary.json").read_text()), Path("out/report.html").read_text()


@pytest.mark.parametrize("study", ["resources", "tariff"])
def test_the_exported_case_is_the_builtin_one(fleetbid, study):
    assert fleetbid("study", study, "--export", "case").status == 0
    read, builtin = load_case(study, "case"), load_case(study)
    assert read.terms == builtin.terms
    assert read.scenarios.names == builtin.scenarios.names
    assert read.scenarios.series["load_kw"] == pytest.approx(builtin.scenarios.series["load_kw"])
    assert len(read.scenarios.sessions) == len(builtin.scenarios.sessions)
    assert set(read.tables) == set(builtin.tables)
    again = fleetbid("study", study, "--export", "case")
    assert (again.status, "already holds a case" in again.err) == (2, True)


def test_load_control_is_swept_and_valued_through_the_mapper():
    rng, jobs = np.random.default_rng(1), []
    terms = ResourceTerms(**random_assets(rng, 2, wasteful=False))

    def mapper(function, items):
        jobs.extend(items)
        return map(function, items)

    case = Case(random_day(rng, 2), terms).changed({"load_control.programs.a.cost_per_mwh": 20})
    findings = run_study("resources", case, gap=1e-6, sweeps=True, mapper=mapper)
    table = findings.tables["load_control"].set_index(["scenarios", "availability"])
    assert table.loc[3].index.tolist() == [1, 0.8, 0.6, 0.4, 0.2, 0]
    costs = table.loc[3, "stochastic"]
    assert (costs.diff().dropna() > -1e-6).all()
    assert costs[0] > costs[1]
    assert (table[["vss", "evpi"]] > -1e-6).all(axis=None)
    # Only the mean of the market price counts, so the smaller tree costs the same.
    assert table.loc[(2, 0), "stochastic"] == pytest.approx(costs[0])
    assert len(jobs) == 7 + 6 * (3 + 1) + 2 * (2 + 1)


def test_resources_runs_on_a_set_of_the_main_model(fleetbid, cases):
    shutil.copytree(cases / "long_day", "case")
    write_terms("resources", suppliers=[GRID], renewables=[{"name": "pv", "series": "pv_kw"}])
    assert fleetbid("study", "resources", "--case", "case", "--out", "out", *SERIAL).status == 0
    summary, page = results()
    assert summary["wait_and_see"] <= summary["stochastic"] <= summary["mean_value_plan"] + 1e-6
    assert summary["objective"] == pytest.approx(sum(summary["costs"].values()))
    schedule = pd.read_csv("out/schedule.csv")
    assert 25 * schedule["power_kw"].mean() * 0.06 == pytest.approx(summary["costs"]["suppliers"])
    assert "<b>grid" not in page
    assert "Paper" not in page


def test_a_tariff_follows_curves_fitted_to_a_history(fleetbid, cases):
    shutil.copytree(cases / "one_car", "case")
    groups = [{"name": "all", "vehicles": "*", "fit": "linear"}]
    write_terms("tariff", suppliers=[GRID], groups=groups, mismatch_per_kwh=0, **TARIFF)
    arguments = ("study", "tariff", "--case", "case", "--out", "out", *SERIAL)
    run = fleetbid(*arguments)
    assert (run.status, "no history.csv" in run.err) == (2, True)

    rows = [f"all,{price},{88 - 200 * price},100" for price in (0.1, 0.15, 0.2)]
    Path("case/history.csv").write_text(
        "\n".join(["group,price_per_kwh,charge_kw,plugged_kw", *rows])
    )
    run = fleetbid(*arguments, "--sweeps")
    assert run.status == 0
    assert "prices beyond the history of all" in run.out
    summary, page = results()
    assert summary["fits"]["all"]["curve"] == pytest.approx([0.88, -2])
    # Halfway between the cost of 0.06, and 0.44, where nobody charges.
    charging = pd.read_csv("out/charging.csv")["charge_kw"] > 0
    assert set(pd.read_csv("out/tariff.csv")["price_per_kwh"][charging]) == {0.25}
    hourly, flat = pd.read_csv("out/flat_prices.csv")["objective"]
    assert hourly == pytest.approx(summary["objective"])
    assert hourly > flat
    assert pd.read_csv("out/penalties.csv")["objective"].is_monotonic_decreasing
    assert "fitted to 3 rows" in page


def test_load_and_pv_come_from_another_set(fleetbid, cases):
    run = fleetbid("study", "resources", "--load-pv", cases / "twelve_cars", "--export", "case")
    assert run.status == 0
    swapped = load_case("resources", "case").scenarios
    source = pd.read_csv(cases / "twelve_cars/series.csv").merge(
        pd.read_csv(cases / "twelve_cars/scenarios.csv")
    )
    for column in ("load_kw", "pv_kw"):
        mean_kw = np.average(source[column], weights=source["probability"])
        assert swapped.mean().series[column].mean() == pytest.approx(mean_kw)
    wind_kw = load_case("resources").scenarios.mean().series["wind_kw"]
    assert swapped.mean().series["wind_kw"] == pytest.approx(wind_kw)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format: 1", "format: 2", "It needs a newer fleetbid"),
        ("study: resources", "study: tariff", "a case for the study tariff"),
        ("max_kw:", "max_kwh:", "unknown key generators.chp.max_kwh. Did you mean max_kw?"),
        ("  capacity_kwh: 12.0\n", "", "missing key storage.store.capacity_kwh"),
        ("initial_kwh: 9.0", "initial_kwh: 19", "storage.store: initial_kwh is above"),
        ("max_kw: 50.0", "max_kw: -5", "generators.chp.max_kw is -5"),
        ("max_kw: 50.0", "max_kw: 50,5", "generators.chp.max_kw is '50,5'"),
        ("max_kw: 50.0", "max_kw: 50\n  max_kw: 60", "repeats the key max_kw"),
        ("name: grid", "name: chp", "the name chp is used 2 times"),
        ("series: pv_kw", "series: sun_kw", "missing column sun_kw"),
        ("markets:", "markets: [", "not valid YAML"),
    ],
)
def test_a_wrong_case_gets_one_clear_error(fleetbid, old, new, message):
    rng = np.random.default_rng(0)
    terms = ResourceTerms(**random_assets(rng, 2, wasteful=False))
    export_case("resources", "case", Case(random_day(rng, 2), terms))
    path = Path("case/case.yaml")
    path.write_text(path.read_text().replace(old, new, 1))
    run = fleetbid("study", "resources", "--case", "case", "--out", "out", *SERIAL)
    assert run.status == 2
    assert message in run.err
    assert not Path("out").exists()


def test_an_unknown_study_or_key_gets_a_suggestion(fleetbid):
    assert "Did you mean tariff?" in fleetbid("study", "tarif", "--out", "out").err
    run = fleetbid("study", "resources", "--out", "out", "--set", "case.generators.hidro.max_kw=1")
    assert (run.status, "Did you mean hydro?" in run.err) == (2, True)


def test_a_file_in_the_way_of_the_results_is_found_before_solving(fleetbid):
    Path("out").write_text("mine")
    run = fleetbid("study", "resources", "--out", "out/today")
    assert (run.status, "out is not a writable folder" in run.err) == (2, True)
    assert Path("out").read_text() == "mine"
