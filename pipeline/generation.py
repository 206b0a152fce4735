"""From a history and trained forecasters to a day's scenarios. Nothing here touches the disk."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from forecasting.history import History, Site
from pipeline.parameters import Parameters
from scenarios import ScenarioSet
from scenarios.combining import cross, pair, with_fleets
from scenarios.driving import Drivers, draw_fleets
from scenarios.horizon import OperatingDay
from scenarios.prices import cluster_prices, price_days
from scenarios.reduction import reduce_set
from scenarios.weather import draw_weather

if TYPE_CHECKING:
    from forecasting.forecaster import Forecast, Forecaster

__all__ = ["Draws", "draw_day", "fresh_set", "make_scenarios", "operating_day", "reduce_draws"]

_STREAMS = ("weather", "prices", "fleets", "fresh")


@dataclass(frozen=True)
class Draws:
    """A day's uncertainty before reduction.

    Attributes:
        weather: Equally likely draws of `load_kw` and `pv_kw`, with `dso_bid_kw`.
        prices: Equally likely draws of both prices, one from each recent day.
    """

    weather: ScenarioSet
    prices: ScenarioSet


def make_scenarios(
    history: History,
    forecasters: Mapping[str, "Forecaster"],
    day: dt.date,
    parameters: Parameters,
    drivers: Drivers,
    *,
    day_ahead_given: bool = True,
    midnight_kwh: pd.Series | None = None,
) -> ScenarioSet:
    """The set to bid on, from nothing but what is known when the bids for `day` close.

    Args:
        forecasters: The trained `load` and `pv` forecasters.
        day_ahead_given: Use the day's day-ahead prices where the history has them. Otherwise
            they are forecast, and differ between the scenarios.
        midnight_kwh: By vehicle, the energy of cars plugged in when a chronological day starts.
    """
    draws = draw_day(history, forecasters, day, parameters, day_ahead_given=day_ahead_given)
    return reduce_draws(draws, parameters, drivers, midnight_kwh=midnight_kwh)[0]


def draw_day(
    history: History,
    forecasters: Mapping[str, "Forecaster"],
    day: dt.date,
    parameters: Parameters,
    *,
    day_ahead_given: bool = True,
    sample: int = 0,
) -> Draws:
    """Draw weather and prices. Each `sample` has other weather."""
    horizon = operating_day(day, history.site.timezone, history.step("prices"), parameters)
    prices = draw_prices(history, horizon, parameters, day_ahead_given=day_ahead_given)
    forecasts = forecast_day(history, forecasters, horizon)
    weather = draw_load_and_pv(forecasts, horizon, parameters, history.site, sample=sample)
    return Draws(weather, prices)


def reduce_draws(
    draws: Draws, parameters: Parameters, drivers: Drivers, *, midnight_kwh: pd.Series | None = None
) -> tuple[ScenarioSet, float]:
    """Cross the kept weather, each with a fleet, and the price clusters.

    Also gives the Kantorovich distance left in the weather, as a share of its spread.
    """
    settings, day = parameters.scenarios, _day_of(draws, parameters)
    weather, distance = reduce_set(draws.weather, settings.keep, method=settings.reduction)
    rng = random_stream("fleets", day.date, parameters)
    fleets = draw_fleets(drivers, day, len(weather), rng, midnight_kwh=midnight_kwh)
    prices = cluster_prices(draws.prices, parameters.prices.clusters, seed=parameters.seed)
    return cross(prices, with_fleets(weather, *fleets)), distance


def fresh_set(
    draws: Draws,
    parameters: Parameters,
    drivers: Drivers,
    *,
    sample: int = 0,
    midnight_kwh: pd.Series | None = None,
) -> ScenarioSet:
    """`fresh.scenarios` draws as they come, unreduced, each with a new fleet."""
    day, count = _day_of(draws, parameters), parameters.fresh.scenarios
    rng = random_stream("fresh", day.date, parameters, sample)
    rows = rng.choice(len(draws.weather), min(count, len(draws.weather)), replace=False)
    fleets = draw_fleets(drivers, day, len(rows), rng, midnight_kwh=midnight_kwh)
    return pair(draws.prices, with_fleets(draws.weather.select(rows), *fleets), rng)


def operating_day(
    day: dt.date, timezone: str, step: pd.Timedelta, parameters: Parameters
) -> OperatingDay:
    return OperatingDay(day, timezone, step, parameters.horizon, parameters.lookahead_h)


def random_stream(
    purpose: str, day: dt.date, parameters: Parameters, sample: int = 0
) -> np.random.Generator:
    """Each purpose, day and sample has its own numbers, so a change to one leaves the others."""
    key = (_STREAMS.index(purpose), day.toordinal(), sample)
    return np.random.default_rng(np.random.SeedSequence(parameters.seed, spawn_key=key))


def forecast_day(
    history: History, forecasters: Mapping[str, "Forecaster"], day: OperatingDay
) -> dict[str, "Forecast"]:
    return {
        kind: forecasters[kind].forecast(history, day.date, days=_days(day), step=day.step)
        for kind in ("load", "pv")
    }


def draw_load_and_pv(
    forecasts: Mapping[str, "Forecast"],
    day: OperatingDay,
    parameters: Parameters,
    site: Site,
    *,
    sample: int = 0,
) -> ScenarioSet:
    """Run weather draws through both forecasters, and add whole days of their own errors."""
    from forecasting.errors import draw_paired_errors

    load, pv, count = forecasts["load"], forecasts["pv"], parameters.scenarios.draws
    rng = random_stream("weather", day.date, parameters, sample)
    weather = draw_weather(pv.weather.tz_convert(day.timezone), count, rng, parameters.weather)
    # The town and the plant have a thermometer each, but share the forecast's error.
    offset_c = (load.weather["temperature_c"] - pv.weather["temperature_c"]).to_numpy()
    load_errors, pv_errors = draw_paired_errors(load.errors_kw, pv.errors_kw, count, rng)
    load_kw = load.predict(temperature_c=weather["temperature_c"] + offset_c) + load_errors
    series = {
        "load_kw": load.clip(load_kw),
        "pv_kw": pv.clip(pv.predict(**weather) + pv_errors),
        "dso_bid_kw": np.tile(np.asarray(load.point_kw - pv.point_kw), (count, 1)),
    }
    times = day.times
    return ScenarioSet(
        names=tuple(f"w{number + 1:0{len(str(count))}}" for number in range(count)),
        probability=np.full(count, 1 / count),
        times=times,
        series={name: values[:, : len(times)].round(3) for name, values in series.items()},
        horizon=day.horizon,
        currency=site.currency,
        simulated=site.simulated,
    )


def draw_prices(
    history: History, day: OperatingDay, parameters: Parameters, *, day_ahead_given: bool = True
) -> ScenarioSet:
    from forecasting.prices import forecast_prices

    settings, times = parameters.forecast.price, day.times
    ahead = forecast_prices(
        history, day.date, settings, days=_days(day), day_ahead_given=day_ahead_given
    )
    return price_days(
        history.known_at_gate_closure(day.date, day_ahead_given=day_ahead_given).prices,
        pd.Series(np.asarray(ahead.point_per_mwh)[: len(times)], times),
        parameters.prices,
        random_stream("prices", day.date, parameters),
        errors_per_mwh=ahead.errors_per_mwh.iloc[:, : len(times)],
    )


def _days(day: OperatingDay) -> int:
    return 1 if day.periodic else 2


def _day_of(draws: Draws, parameters: Parameters) -> OperatingDay:
    weather = draws.weather
    return operating_day(weather.times[0].date(), weather.timezone, weather.step, parameters)
