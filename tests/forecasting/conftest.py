from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from forecasting import SAMPLE_DAY, History, sample_town, train_forecaster
from forecasting.settings import QUICK


@pytest.fixture(scope="session")
def town():
    return sample_town()


@pytest.fixture(scope="session")
def winter(town):
    """Five months, from before the autumn clock change."""
    tables = (table["2024-10-01":] for table in (town.prices, town.load, town.pv))
    return History(town.site, *tables)


@pytest.fixture(scope="session", params=["load", "pv"])
def kind(request):
    return request.param


@pytest.fixture(scope="session")
def train(winter):
    def run(kind, history=winter, day=SAMPLE_DAY, *, options=None, **changes):
        settings = getattr(QUICK, kind).model_copy(update=changes)
        return train_forecaster(
            kind, history, day, settings, **{"validate": False} | (options or {})
        )

    return run


@pytest.fixture(scope="session")
def model(kind, train):
    return train(kind, networks=2, options={"validate": True})


@pytest.fixture(scope="session")
def edit():
    """A copy of a history with one column set to `value` from `start` to `end`, in UTC."""

    def run(history, name, column, start, end=None, value=np.nan):
        table = getattr(history, name).copy()
        table.loc[start:end, column] = value
        return replace(history, **{name: table})

    return run


@pytest.fixture(scope="session")
def quarter_hourly(winter):
    times = pd.date_range(winter.load.index[0], periods=4 * len(winter.load), freq="15min")
    tables = (
        each.reindex(times, method="ffill") for each in (winter.prices, winter.load, winter.pv)
    )
    return History(winter.site, *tables)
