"""The commands of docs/your-data.md, on simulated downloads in the publishers' layouts."""

import re
import shlex
import zipfile
from datetime import date
from glob import glob
from pathlib import Path

import numpy as np
import pandas as pd

from forecasting.history import gate_closure
from scenarios import read_set

PAGE = Path(__file__).parents[3] / "docs/your-data.md"
DAY, ZONE = date(2024, 3, 14), "America/New_York"


def nyiso(folder, name, times, stamp, columns):
    """A zip for each month, with a file for each day."""
    local = times.tz_convert(ZONE)
    table = pd.DataFrame({"Time Stamp": local.strftime(stamp)} | columns)
    for day, rows in table.groupby(local.date):
        with zipfile.ZipFile(folder / f"{day:%Y%m}01{name}_csv.zip", "a") as archive:
            archive.writestr(f"{day:%Y%m%d}{name}.csv", rows.to_csv(index=False))


def open_meteo(path, weather):
    table = pd.DataFrame(
        {
            "time": weather.index.strftime("%Y-%m-%dT%H:%M"),
            "temperature_2m (°C)": weather["temperature_c"],
            "shortwave_radiation (W/m²)": weather["ghi_w_m2"].shift(fill_value=0),
            "snowfall (cm)": weather["snowfall_cm"].shift(fill_value=0) / 24,
            "snow_depth (m)": weather["snow_depth_cm"] / 100,
        }
    )
    header = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation"
    path.write_text(f"{header}\n40.74,-74.04,51,0,GMT,GMT\n\n{table.to_csv(index=False)}", "utf-8")


def download(history, folder):
    """What there is to download as bids close: tomorrow's day-ahead prices are not out yet."""
    folder.mkdir()
    now, zone = gate_closure(DAY, ZONE), {"Name": "N.Y.C.", "PTID": 61761}
    for name, prices in {
        "damlbmp_zone": history.prices["day_ahead_per_mwh"][: now + pd.Timedelta(hours=18)],
        "rtlbmp_zone": history.prices["real_time_per_mwh"][:now][:-1],
    }.items():
        columns = zone | {"LBMP ($/MWHr)": prices.to_numpy()}
        columns |= {f"Marginal Cost {part} ($/MWHr)": 0 for part in ("Losses", "Congestion")}
        nyiso(folder, name, prices.index, "%m/%d/%Y %H:%M", columns)
    load_kw = history.load["load_kw"][:now].resample("5min").ffill().shift()[1:]
    columns = {"Time Zone": load_kw.index.tz_convert(ZONE).strftime("%Z")} | zone
    nyiso(
        folder,
        "pal",
        load_kw.index,
        "%m/%d/%Y %H:%M:%S",
        columns | {"Load": 2 * load_kw.to_numpy()},
    )
    open_meteo(folder / "weather.csv", history.pv[:now])
    open_meteo(folder / "forecast.csv", history.pv[now : now + pd.Timedelta(days=3)])
    pv_kw = history.pv["pv_kw"][:now][:-1]
    pv_kw.rename("AC power (kW)").rename_axis("Timestamp").to_csv(folder / "inverter.csv")


def test_the_recipe_leads_from_downloads_to_bids(workspace, history, fleetbid, monkeypatch):
    download(history, workspace.path.parent / "downloads")
    monkeypatch.chdir(workspace.path)
    recipe = PAGE.read_text().partition("### 4")[0]
    Path("history").mkdir()
    Path("history/site.yaml").write_text(re.search(r"<<EOF\n(.*?)EOF", recipe, re.S)[1])
    for line in re.findall(r"^\$ fleetbid (import .*)", recipe, re.M):
        words = [each for word in shlex.split(line) for each in sorted(glob(word)) or [word]]  # noqa: PTH207
        run = fleetbid(*words)
        assert run.status == 0, run.err
    workspace.run({"history": "history", "day": DAY.isoformat()}, "prepare", "optimize")
    assert workspace.csv("results/plan/bids.csv")["time"].str.startswith(str(DAY)).sum() == 24
    scenarios = read_set("data/scenarios")
    actual_kw = history.load["load_kw"][scenarios.times].to_numpy()
    assert np.abs(scenarios.series["load_kw"] / actual_kw - 1).max() < 0.15
    assert np.ptp(scenarios.series["day_ahead_per_mwh"], axis=0).any()
