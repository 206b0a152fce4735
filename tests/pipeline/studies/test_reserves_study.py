import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from optimization.reserves import ReserveTerms, simulated_nights
from pipeline.studies import Case, export_case, run_study


def short_case(vehicles=1, **terms):
    """Eight weeks, and the four hours from 20:00."""
    nights = simulated_nights(weeks=8, vehicles=vehicles)
    sessions = nights.sessions.assign(
        departure=nights.times[16],
        target_kwh=nights.sessions["arrival_kwh"] + 3,
        wear_per_kwh=0.001,
    )
    series = {name: values[:, :16] for name, values in nights.series.items()}
    scenarios = replace(nights, times=nights.times[:16], series=series, sessions=sessions)
    return Case(scenarios, ReserveTerms(fit_scenarios=4, **terms))


def settle_files(series, sessions, bids, schedule):
    """One scenario's cost from the written tables alone, row by row."""
    market, cost = series.merge(bids, on="time").set_index("time"), 0
    for row in market.itertuples():
        assert row.day_ahead_kw * row.imbalance_kw >= 0
        cost += row.day_ahead_kw * row.day_ahead_per_mwh + row.imbalance_kw * row.real_time_per_mwh
    for car in sessions.itertuples():
        energy = car.arrival_kwh
        for part in schedule[schedule["session"] == car.session].itertuples():
            row, power = market.loc[part.time], part.charge_kw - part.discharge_kw
            for way, sign, kw in (("up", -1, part.up_kw), ("down", 1, part.down_kw)):
                capacity, called = row[f"reserve_{way}_per_mw_h"], row[f"deployed_{way}_fraction"]
                if not row[f"{way}_price_per_mw_h"] > capacity:
                    power += sign * called * kw
                    cost += kw * (sign * called * row["real_time_per_mwh"] - capacity)
            energy += (power * car.efficiency if power > 0 else power / car.efficiency) / 4
            cost += 1000 * car.wear_per_kwh * max(-power, 0) / car.efficiency
            assert -1e-5 <= energy <= car.capacity_kwh + 1e-5
        cost += 4 * 60 * max(car.target_kwh - energy, 0)
    return cost / 4000


@pytest.mark.parametrize(("vehicles", "bids"), [(1, "priced"), (1, "quantity_only"), (7, "priced")])
def test_settling_the_written_bids_reproduces_the_objective(fleetbid, vehicles, bids):
    export_case("reserves", "case", short_case(vehicles, bids=bids))
    run = fleetbid(
        "study", "reserves", "--case", "case", "--out", "out", "--set", "executor.workers=1"
    )
    assert run.status == 0
    series, sessions = (
        pd.read_csv(f"case/scenarios/{name}.csv") for name in ("series", "sessions")
    )
    written, schedule = pd.read_csv("out/bids.csv"), pd.read_csv("out/schedule.csv")
    fitted = pd.read_csv("out/settlement.csv").query("fitted")["scenario"]
    costs = [
        settle_files(series[series["scenario"] == x], sessions, written, schedule) for x in fitted
    ]
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["objective"] == pytest.approx(sum(costs) / 4, abs=1e-6)
    assert (summary["scenarios"], summary["scenarios_unseen"]) == (4, 4)
    assert written[["up_kw", "down_kw"]].any().all()
    assert written["down_kw"].sum() == pytest.approx(schedule["down_kw"].sum())


def test_the_builtin_case_meets_its_gap():
    summary = run_study("reserves", gap=0.08).summary
    assert (summary["scenarios"], summary["vehicles"], summary["status"]) == (30, 1, "optimal")
    assert summary["objective"] < summary["cost_unseen"] < summary["on_arrival_cost_unseen"]


def test_a_time_limit_still_writes_a_plan_with_its_gap(fleetbid):
    run = fleetbid("study", "reserves", "--out", "out", "--set", "solver.time_limit_s=0.001")
    summary = json.loads(Path("out/summary.json").read_text())
    assert (run.status, summary["status"]) == (0, "time_limit")
    assert summary["gap"] > 0.01
    assert len(pd.read_csv("out/bids.csv")) == 48


def test_sweeps_add_the_four_experiments(tmp_path):
    findings = run_study("reserves", short_case(), sweeps=True, gap=0.05)
    findings.write(tmp_path)
    markets, counts = findings.tables["markets"], findings.tables["scenario_count"]
    assert markets["markets"].tolist()[::4] == ["on arrival", "V2G"]
    assert markets["cost"].iloc[-1] < markets["cost"].iloc[0]
    assert (counts["cost_unseen"].isna() == (counts["fit_scenarios"] == 8)).all()
    whole = counts.query("fit_scenarios == 8 and model == 'stochastic'")
    assert whole["cost"].tolist() == pytest.approx(whole["objective"].tolist())
    assert (tmp_path / "report.html").read_text().count("<svg") == 7
    assert {"penalty.csv", "acceptance.csv"} < {path.name for path in tmp_path.iterdir()}


def test_a_case_without_vehicles_or_unseen_scenarios_is_reported(tmp_path):
    case = short_case()
    empty = replace(case.scenarios, fleets=("",) * 8)
    findings = run_study("reserves", Case(empty, ReserveTerms()))
    findings.write(tmp_path)
    assert (findings.summary["objective"], findings.summary["cost_unseen"]) == (0, None)
