from dataclasses import replace

import numpy as np
import pytest

from forecasting import SAMPLE_DAY
from forecasting.errors import measure_drift

SLOT = np.tile(np.arange(24), 14)


def test_half_of_a_steady_error_lasts_and_the_rest_widens_the_band():
    drift = measure_drift(np.where(SLOT < 12, 0.08, 0), SLOT, usual_error=0.01)
    assert drift.shift[[0, 12]] == pytest.approx([0.04, 0])
    assert drift.widening == pytest.approx(2.1)


@pytest.mark.parametrize(("scatter", "share"), [(0, 1), (0.004 * 14**0.5, 0.5), (0.06, 0.0586)])
def test_less_of_an_error_lasts_the_more_the_days_scatter(scatter, share):
    errors = 0.02 + scatter * np.repeat([1, -1], len(SLOT) // 2)
    drift = measure_drift(errors, SLOT, usual_error=0.01, weigh_noise=True)
    assert drift.shift == pytest.approx(0.02 * share, rel=1e-3)


@pytest.mark.parametrize("weigh_noise", [False, True])
@pytest.mark.parametrize("error", [0, np.nan])
def test_small_or_unknown_errors_never_narrow_the_band(error, weigh_noise):
    errors = np.full(len(SLOT), error, float)
    drift = measure_drift(errors, SLOT, usual_error=0.01, weigh_noise=weigh_noise)
    assert (drift.shift.any(), drift.widening) == (False, 1.05)


def test_a_saved_forecaster_widens_its_band_when_the_town_turns_erratic(train, winter):
    load, model = winter.load.copy(), train("load")
    recent = load.index >= "2025-02-04"
    load.loc[recent, "load_kw"] *= np.random.default_rng(0).normal(1, 0.1, recent.sum())
    calm, erratic = (
        model.forecast(each, SAMPLE_DAY).errors_kw.std().mean()
        for each in (winter, replace(winter, load=load))
    )
    assert erratic > 2 * calm
