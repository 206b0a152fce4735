"""Time the forward model on its built-in day, and on a month of hours with New York's prices.

FLEETBID_REAL_DATA=DIR python benchmarks/forward_speed.py
"""

import os
import time
from pathlib import Path

import pandas as pd

from optimization.forward import (
    ForwardTerms,
    parking_lot_from_history,
    plan_forward,
)
from optimization.forward.builtin import parking_lot_day, parking_lot_terms
from pipeline.readers import read_history
from scenarios import ScenarioSet

MONTH = pd.date_range("2019-07-01", periods=31 * 24, freq="h", tz="America/New_York")
PEAK = {"weekdays": ["mon", "tue", "wed", "thu", "fri"], "hours": list(range(7, 23))}


def month_terms(scenarios: ScenarioSet) -> ForwardTerms:
    """Made-up contracts at 3 to 9% over the pool's mean, and the curves moved to that mean."""
    pool = scenarios.probability @ scenarios.series["pool_per_mwh"]
    peak = (MONTH.dayofweek < 5) & MONTH.hour.isin(PEAK["hours"])
    terms = parking_lot_terms().model_dump()
    for step in (*terms["charging"], *terms["discharging"]):
        step["price_per_mwh"] += round(pool.mean()) - 62
    terms["contracts"] = [
        {
            "name": name,
            "delivery": delivery,
            "blocks": [{"price_per_mwh": mean * x, "max_kw": 15} for x in (1.03, 1.06, 1.09)],
        }
        for name, delivery, mean in (("base", {}, pool.mean()), ("peak", PEAK, pool[peak].mean()))
    ]
    return ForwardTerms.model_validate(terms)


def measure(title: str, scenarios: ScenarioSet, terms: ForwardTerms) -> None:
    negative = (scenarios.series["pool_per_mwh"] < 0).sum()
    print(f"{title}: {len(scenarios)} x {len(scenarios.times)} prices, {negative} below zero")
    for beta in (0, 1, 15):
        started = time.process_time()
        plan = plan_forward(scenarios, terms.model_copy(update={"beta": beta}))
        print(
            "  beta {beta:>2}: profit {expected_profit:.2f}, CVaR {cvar:.2f}, "
            "forward {forward_kw:.1f} kW".format(**plan.figures()),
            f"gap {plan.outcome.gap:.1e}; {plan.outcome.seconds:.2f} s, "
            f"{time.process_time() - started:.2f} s of CPU",
            sep=", ",
        )


def main() -> None:
    measure("Built-in day", parking_lot_day(), parking_lot_terms())
    if not os.environ.get("FLEETBID_REAL_DATA"):
        print("The month was skipped: FLEETBID_REAL_DATA is not set")
        return
    history = read_history(Path(os.environ["FLEETBID_REAL_DATA"]) / "town_2019")
    history, _ = history.fill_short_gaps(max_hours=3)
    for column in ("day_ahead_per_mwh", "real_time_per_mwh"):
        scenarios = parking_lot_from_history(history.prices[column], MONTH)
        measure(f"July 2019, {column}", scenarios, month_terms(scenarios))


if __name__ == "__main__":
    main()
