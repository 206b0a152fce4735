"""Draw the day's weather and prices."""

from forecasting.forecaster import load_forecaster
from pipeline.console import note, say
from pipeline.generation import draw_load_and_pv, draw_prices, forecast_day, operating_day
from pipeline.parameters import Parameters
from pipeline.readers import read_history
from pipeline.stages import paths
from scenarios import write_set
from scenarios.tables import atomic_folder, write_json, write_table


def generate(parameters: Parameters) -> None:
    history = read_history(paths.KNOWN)
    forecasters = {kind: load_forecaster(paths.MODELS / kind) for kind in ("load", "pv")}
    day = operating_day(parameters.day, history.site.timezone, history.step("prices"), parameters)
    forecasts = forecast_day(history, forecasters, day)
    sets = {
        "prices": draw_prices(history, day, parameters),
        "weather": draw_load_and_pv(forecasts, day, parameters, history.site),
        "fresh_weather": draw_load_and_pv(forecasts, day, parameters, history.site, sample=1),
    }
    notes = [text for forecast in forecasts.values() for text in forecast.notes]
    weather = forecasts["pv"].weather.tz_convert(day.timezone).rename_axis("time")
    with atomic_folder(paths.DRAWS) as staging:
        for name, scenarios in sets.items():
            write_set(scenarios, staging / name)
        write_table(weather.reset_index(), staging / "weather_forecast.csv")
        write_json({"format": 1, "notes": notes}, staging / "notes.json")
    for text in notes:
        note(text)
    say(f"Drew the weather {len(sets['weather']):,} times, and {len(sets['prices'])} days' prices.")
