"""The case of Soares et al. (2017), rebuilt from its Table 1, with 50 Monte Carlo scenarios."""

from typing import Any

import numpy as np
import pandas as pd

from optimization.assets import zaragoza
from optimization.assets.zaragoza import DRIVERS, LOAD, PRICE, PV, TIMES, WIND, between
from optimization.tariff.curves import response
from optimization.tariff.terms import TariffTerms
from scenarios import ScenarioSet
from scenarios.sampling import normal_errors

_VEHICLE_ERROR, _LOAD_ERROR, _RENEWABLE_ERROR = 0.15, 0.10, 0.15

# The paper shows its curves only in a figure, where buses are the least sensitive. Ours meet each
# group's need at the middle of the paper's flat prices, and fall to zero at these prices.
_MATCHING_PER_KWH = 0.17
_STOPS_AT_PER_KWH = {"bus": 0.40, "taxi": 0.34, "salesman": 0.30, "worker": 0.27, "shopper": 0.24}


def builtin_case(seed: int = 0, *, count: int = 50) -> tuple[ScenarioSet, TariffTerms]:
    """`count` simulated scenarios, and the terms."""
    terms = zaragoza.assets(reducible_kw=(350, 850)) | {
        "markets": [{"name": "market", "max_sale_kw": 1000, "max_purchase_kw": 1000}],
        "retail_per_mwh": between(PRICE, 90, 150),
        "price": {"min_per_kwh": 0.10, "max_per_kwh": 0.25},
        "groups": [_group(drivers) for drivers in DRIVERS],
    }
    terms["storage"][0]["charge_price_per_mwh"] = 120
    return _scenarios(np.random.default_rng(seed), count), TariffTerms.model_validate(terms)


def simulated_history(terms: TariffTerms, seed: int = 0, *, periods: int = 168) -> pd.DataFrame:
    """What the groups' curves would give at random prices, with noise: an example to fit."""
    rng = np.random.default_rng(seed)
    price = rng.choice(terms.price.levels(), periods)
    tables = []
    for group in terms.groups:
        plugged_kw = rng.uniform(300, 700, periods)
        share = normal_errors(response(group.curve or (), price), 0.02, 1, rng)[0].clip(0, 1)
        columns = {
            "price_per_kwh": price,
            "charge_kw": share * plugged_kw,
            "plugged_kw": plugged_kw,
        }
        tables.append(pd.DataFrame({"group": group.name} | columns))
    return pd.concat(tables, ignore_index=True).round({"charge_kw": 1, "plugged_kw": 1})


def _group(drivers: zaragoza.Drivers) -> dict[str, Any]:
    plugged_h = len(TIMES) - sum(hours for _, hours in drivers.trips)
    needed = drivers.daily_kwh / (plugged_h * drivers.charge_kw)
    stops_at = _STOPS_AT_PER_KWH[drivers.name]
    slope = needed / (_MATCHING_PER_KWH - stops_at)
    return {"name": drivers.name, "curve": (round(-slope * stops_at, 4), round(slope, 4))}


def _scenarios(rng: np.random.Generator, count: int) -> ScenarioSet:
    def draw(forecast: np.ndarray, error: float) -> np.ndarray:
        return normal_errors(forecast, error * forecast, count, rng).clip(0).round(1)

    trips = zaragoza.usual_days(rng)
    names = tuple(f"draw_{k:02}" for k in range(1, count + 1))
    fleets = [
        zaragoza.sessions(trips.assign(trip_kwh=trip_kwh), name, overnight=True)
        for name, trip_kwh in zip(
            names, draw(trips["trip_kwh"].to_numpy(), _VEHICLE_ERROR), strict=True
        )
    ]
    return ScenarioSet(
        names=names,
        probability=np.full(count, 1 / count),
        times=TIMES,
        series={
            "day_ahead_per_mwh": np.tile(between(PRICE, 80, 130), (count, 1)),
            "load_kw": draw(between(LOAD, 5040, 12380), _LOAD_ERROR),
            "pv_kw": draw(between(PV, 0, 1700), _RENEWABLE_ERROR),
            "wind_kw": draw(between(WIND, 70, 940), _RENEWABLE_ERROR),
        },
        fleets=names,
        sessions=pd.concat(fleets, ignore_index=True),
        currency=zaragoza.CURRENCY,
        simulated=True,
    )
