"""Forecasters that an earlier release saved must load, and forecast what they did then.

Never make the files in `format_1` again. A new format gets a folder of its own beside it.
"""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from forecasting import History, Site, day_periods, load_forecaster

FOLDER = Path(__file__).parent / "format_1"
DAY = date(2024, 2, 15)


def made_up_history():
    """Formulas alone, which no change to the sample town or to a random generator can move."""
    site = Site("Europe/Oslo", "NOK", 60, 11, 100, simulated=True, holiday_country="NO")
    times = day_periods(date(2024, 1, 8), site.timezone, days=42)
    day = np.arange(len(times)) / 24
    noon = -np.cos(2 * np.pi * day)
    temperature_c = -3 + 6 * np.sin(day / 1.7) + 2 * noon
    ghi = 700 * (noon - 0.55).clip(0) * (0.7 + 0.3 * np.sin(day * 2.3))
    depth_cm = (8 * np.sin(np.floor(day) / 2)).clip(0)
    load = {"load_kw": 900 + 200 * noon - 12 * temperature_c + 30 * np.sin(day * 5)}
    pv = {
        "pv_kw": 0.15 * ghi * np.exp(-depth_cm / 5),
        "ghi_w_m2": ghi,
        "snowfall_cm": depth_cm * (np.floor(day) % 3 == 0),
        "snow_depth_cm": depth_cm,
    }
    prices = pd.DataFrame({"day_ahead_per_mwh": 50.0, "real_time_per_mwh": 50.0}, times)
    tables = (pd.DataFrame(each | {"temperature_c": temperature_c}, times) for each in (load, pv))
    return History(site, prices, *tables)


def test_format_1_forecasts_what_it_did_when_it_was_saved(kind):
    forecast = load_forecaster(FOLDER / kind).forecast(made_up_history(), DAY, days=2)
    expected = pd.read_csv(FOLDER / f"{kind}_expected.csv")
    np.testing.assert_allclose(forecast.point_kw, expected.point_kw, atol=0.02)
    np.testing.assert_allclose(forecast.errors_kw.std(), expected.spread_kw, atol=0.02)
