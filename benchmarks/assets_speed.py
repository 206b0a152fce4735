"""Time the stochastic models of the resources and tariff studies, at their papers' sizes.

python benchmarks/assets_speed.py [CASE...]

Each case is a process of its own, which imports, draws the scenarios, builds, solves and checks.
"""

import sys

from measure import run_command

_MINIMUMS = {f"generators.chp_{k}.min_kw": 500 for k in range(1, 5)} | {
    "generators.biomass.min_kw": 260,
    "suppliers.supplier.min_kw": 2000,
    "markets.market.min_sale_kw": 500,
}
CASES = {
    "resources": {},
    "resources-no-load-control": {"load_control.availability": 0},
    "resources-minimums": _MINIMUMS,
    "resources-free-discharge": {
        "storage.storage.discharge_cost_per_mwh": 0,
        "vehicle_discharge_per_mwh": 0,
    },
    "tariff": {},
    "tariff-by-period": {"mismatch": "period"},
    "tariff-penalty-10": {"mismatch_per_kwh": 10},
    "tariff-minimums": _MINIMUMS,
}


def solve(name: str) -> None:
    from optimization.resources import plan_resources
    from optimization.tariff import plan_tariff
    from pipeline.studies import load_case

    study = name.partition("-")[0]
    case = load_case(study).changed(CASES[name])
    solver = plan_resources if study == "resources" else plan_tariff
    outcome = solver(case.scenarios, case.terms).outcome
    print(
        f"{name}: {len(case.scenarios)} scenarios, {outcome.status}, objective "
        f"{outcome.objective:,.0f}, gap {outcome.gap:.5f}, model {outcome.seconds:.1f} s",
        file=sys.stderr,
    )


def main(names: list[str]) -> None:
    for name in names or CASES:
        took = run_command([sys.executable, __file__, "--solve", name])
        print(
            f"  process: {took.wall_s:.1f} s, {took.cpu_s:.1f} s of CPU, {took.peak_mb:.0f} MB, "
            f"exit status {took.status}",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--solve"]:
        solve(sys.argv[2])
    else:
        main(sys.argv[1:])
