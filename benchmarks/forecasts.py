"""Score the forecasters on real data, at their defaults.

    FLEETBID_REAL_DATA=DIR python benchmarks/forecasts.py [PART ...]

The parts are load, bands, pv, prices, markets, choices and speed; all by default.
Only speed needs no real data.
Defaults were chosen on the VALIDATION periods, which share no day with their kind's TESTS.
"""

import os
import sys
import time
from dataclasses import replace
from datetime import date
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

from forecasting import SAMPLE_DAY, ForecastSettings, sample_town, train_forecaster
from forecasting.inputs.examples import later_examples, training_examples
from forecasting.metrics import band_table
from forecasting.models.choice import make_model
from forecasting.models.correction import corrected
from forecasting.models.protocol import outputs
from forecasting.scoring import score_forecaster, score_prices, snowy_rows
from forecasting.settings import PriceSettings
from pipeline.executor import open_mapper
from pipeline.generation import draw_load_and_pv, forecast_day, operating_day
from pipeline.parameters import Parameters, load_parameters
from pipeline.readers import read_history

WINTER_2019 = ("town_2019", "2019-01-01", "2019-02-28")
TESTS = {
    "load": [
        WINTER_2019,
        ("town_2019", "2019-07-01", "2019-07-31"),
        ("town_2015", "2015-01-01", "2015-02-28"),
    ],
    "pv": [
        ("town_2019", "2022-11-01", "2023-04-30"),
        ("town_2019", "2023-11-01", "2024-03-04"),
        ("town_2015", "2014-11-01", "2015-04-30"),
    ],
}
VALIDATION = {
    "load": [
        ("town_2019", "2018-01-01", "2018-02-28"),
        ("town_2019", "2018-07-01", "2018-08-31"),
        ("town_2019", "2018-11-01", "2018-12-30"),
        ("town_2015", "2014-02-01", "2014-03-31"),
        ("town_2019", "2017-06-15", "2017-08-31"),
        ("town_2015", "2014-06-15", "2014-08-31"),
        ("town_2019", "2018-04-15", "2018-06-30"),
    ],
    "pv": [
        ("town_2019", "2019-11-01", "2020-04-30"),
        ("town_2019", "2020-11-01", "2021-04-30"),
        ("town_2019", "2021-11-01", "2022-04-30"),
        ("town_2015", "2014-01-15", "2014-04-30"),
        ("town_2019", "2018-11-01", "2019-04-30"),
        ("town_2015", "2013-11-10", "2014-01-14"),
        ("town_2015", "2015-11-01", "2015-12-31"),
    ],
}
# A seasonal window has a sixth of the days, and gets more passes over them.
CHOICES = {
    "defaults": {},
    "paper's inputs": {"inputs": "paper"},
    "paper's window": {"window": "seasonal", "epochs": 30},
    "both": {"inputs": "paper", "window": "seasonal", "epochs": 30},
    "48 hours of context": {"context_hours": 48},
}
# Scoring a blend also scores each of its members.
BLENDS = ForecastSettings(load={"model": "blend"}, pv={"model": "blend"})
FIGURE = {"load": "mape_percent", "pv": "mse_share"}


@cache
def town(name):
    return read_history(Path(os.environ["FLEETBID_REAL_DATA"], name))


def read(period):
    name, first, last = period
    return town(name), date.fromisoformat(first), date.fromisoformat(last)


def show(label, figures):
    print(f"  {label:22}", "  ".join(f"{k} {v:.4g}" for k, v in figures.items()), flush=True)


def show_card(card, figure, label="all hours", rows=None):
    show(label, {model: scores[figure] for model, scores in card.scores(rows).items()})
    show("  80% band", card.band_scores(rows))


def figure_of(examples, forecast_kw):
    """MAPE for load. For PV, MSE over peak squared in daylight with at least 2 cm of snow."""
    error = forecast_kw / np.where(np.isnan(examples.target), np.nan, examples.inputs.unit_kw)
    error -= examples.target
    if examples.kind == "load":
        return 100 * np.nanmean(abs(error / examples.target))
    snowy = examples.record.weather["snow_depth_cm"][examples.windows.hours] >= 2
    return np.nanmean(error[snowy] ** 2)


def load(mapper):
    for period in TESTS["load"]:
        print("Load, MAPE in %:", *period)
        for settings in (ForecastSettings(), BLENDS):
            card = score_forecaster("load", *read(period), settings.load, mapper=mapper)
            show_card(card, FIGURE["load"])


def bands(mapper):
    """The draws that the pipeline makes by default, with the weather's noise off."""
    history, first, last = read(WINTER_2019)
    forecasters = {
        kind: train_forecaster(kind, history, first, mapper=mapper, validate=False)
        for kind in ("load", "pv")
    }
    site = history.site
    parameters, tables = Parameters(weather={"noise": 0}), {"load": [], "pv": []}
    for day in pd.date_range(first, last).date:
        horizon = operating_day(day, site.timezone, history.step("prices"), parameters)
        forecasts = forecast_day(history, forecasters, horizon)
        draws = draw_load_and_pv(forecasts, horizon, parameters, site)
        for kind, days in tables.items():
            table = getattr(history, kind).loc[forecasts[kind].times]
            actual = table[f"{kind}_kw"].to_numpy()
            band = band_table(draws.series[f"{kind}_kw"], actual).assign(actual=actual)
            days.append(band[table["ghi_w_m2"].to_numpy() > 0] if kind == "pv" else band)
    for kind, days in tables.items():
        band = pd.concat(days).dropna()
        inside = band["actual"].between(band["low"], band["high"])
        show(f"pipeline's {kind} draws", {"coverage": inside.mean(), "crps": band["crps"].mean()})


def pv(mapper):
    winters = []
    for period in TESTS["pv"]:
        print("PV, MSE over peak squared:", *period)
        history, first, last = read(period)
        for settings in (ForecastSettings(), BLENDS):
            card = score_forecaster("pv", history, first, last, settings.pv, mapper=mapper)
            if settings is BLENDS:
                card = with_ablations(card, history, first)
            show_card(card, FIGURE["pv"], "daylight")
            show_card(card, FIGURE["pv"], "with 2 cm of snow", snowy := snowy_rows(card, history))
        table = card.table[snowy].set_index("time").dropna() / card.peak_kw
        winters.append(table.drop(columns="actual").sub(table["actual"], axis=0) ** 2)
    print("Under snow, in", [len(each) for each in winters], "hours")
    show("all hours together", pd.concat(winters).mean())
    show("mean of the winters", sum(each.mean() for each in winters) / len(winters))


def with_ablations(card, history, first):
    """Add the blend without its correction by recent errors, and the best baseline with it."""
    forecaster, trees = card.forecaster, make_model("boosting_cover", "pv", BLENDS.pv)
    trees.fit(training_examples("pv", history, first, BLENDS.pv))
    models = {
        "blend_uncorrected": SimpleNamespace(predict=forecaster.model.mean),
        "boosting_cover_corrected": SimpleNamespace(
            predict=partial(corrected, partial(outputs, trees), settings=BLENDS.pv)
        ),
    }
    table = card.table.copy()
    for day, rows in table.groupby(table["time"].dt.date).groups.items():
        if day not in card.skipped:
            for name, kw in forecaster.beside(models, history, day, history.step("pv")).items():
                table.loc[rows, name] = kw
    return replace(card, table=table)


def prices(_):
    for period in TESTS["load"]:
        for model in ("lasso", "ensemble"):
            print("Day-ahead prices, MAE per MWh:", *period)
            show_card(score_prices(*read(period), PriceSettings(model=model)), "mae")


def markets(_):
    """The open benchmark of Lago et al. (2021), beside its published forecasts."""
    for market in ("NP", "PJM", "DE"):
        name = f"price_benchmark/{market}"
        path = Path(os.environ["FLEETBID_REAL_DATA"], name, "published.csv")
        published = pd.read_csv(path, index_col="time", parse_dates=True)
        first, last = published.index[[0, -1]].date
        print("Day-ahead prices, MAE per MWh:", market, first, last)
        card = score_prices(town(name), first, last)
        show_card(replace(card, table=card.table.join(published, on="time")), "mae")


def choices(_):
    """One network each, with no search."""
    for kind, periods in VALIDATION.items():
        print(f"Choices for {kind}, {FIGURE[kind]}: the mean of", *periods[:3], sep="\n  ")
        for label, changes in CHOICES.items():
            changes = changes | {"trials": 0, "networks": 1}
            settings = getattr(ForecastSettings(), kind).model_copy(update=changes)
            figures = [validated(kind, *read(period), settings) for period in periods[:3]]
            show(label, {"mean": np.mean(figures)} | dict(enumerate(figures, start=1)))


def validated(kind, history, first, last, settings):
    (network,) = train_forecaster(kind, history, first, settings, validate=False).networks
    past = training_examples(kind, history, first, settings)
    asked = later_examples(past, history, first, last, settings)
    output = network.predict(asked.inputs.values, asked.inputs.slot, asked.windows.lead)
    return figure_of(asked, (output.clip(0, 1) if kind == "pv" else output) * asked.inputs.unit_kw)


def speed(mapper):
    print("Training at the defaults, with validation, on the simulated town's three years")
    history = sample_town()
    for kind in ("load", "pv"):
        started = time.perf_counter()
        train_forecaster(kind, history, SAMPLE_DAY, mapper=mapper)
        show(kind, {"seconds": time.perf_counter() - started})


def main():
    parts = {part.__name__: part for part in (load, bands, pv, prices, markets, choices, speed)}
    names = sys.argv[1:] or list(parts)
    if set(names) - set(parts):
        sys.exit(__doc__)
    for name in names:
        if name != "speed" and not os.environ.get("FLEETBID_REAL_DATA"):
            print(f"Skipped {name}: FLEETBID_REAL_DATA is not set.")
            continue
        with open_mapper(load_parameters().executor) as mapper:
            parts[name](mapper)


if __name__ == "__main__":
    main()
