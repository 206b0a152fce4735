from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from forecasting import SAMPLE_DAY
from forecasting.inputs.examples import later_examples, make_examples, training_examples
from forecasting.inputs.pv import light as sunlight
from forecasting.models.correction import corrected
from forecasting.settings import QUICK

SETTINGS = QUICK.pv.model_copy(update={"years": 0})


def light(examples):
    return 0.8 * examples.inputs.values[..., examples.inputs.names.index("clean")].astype(float)


@pytest.fixture(scope="module")
def asked(winter):
    """A week of days at a plant that gives exactly what `light` forecasts."""
    past = training_examples("pv", winter, SAMPLE_DAY, SETTINGS)
    week = later_examples(past, winter, SAMPLE_DAY - timedelta(days=6), SAMPLE_DAY, SETTINGS)
    return metered(week, 0.8 * sunlight(week.record)[1] * winter.site.pv_peak_kw)


def metered(examples, measured_kw):
    record = replace(examples.record, measured_kw=measured_kw)
    return make_examples("pv", record, examples.windows, SETTINGS)


@pytest.mark.parametrize("factor", [1, np.nan])
def test_a_model_that_was_right_or_was_not_metered_is_left_alone(asked, factor):
    asked = metered(asked, factor * asked.record.measured_kw)
    np.testing.assert_allclose(corrected(light, asked, SETTINGS), light(asked), atol=1e-6)


@pytest.mark.parametrize("factor", [0.6, 1.2])
def test_most_of_a_lasting_error_is_removed_and_the_night_stays_dark(asked, factor):
    asked = metered(asked, factor * asked.record.measured_kw)
    output = corrected(light, asked, SETTINGS)
    before, after = (np.nanmean((each - asked.target) ** 2) for each in (light(asked), output))
    assert after < 0.4 * before
    assert not output[light(asked) == 0].any()


def test_one_known_hour_by_hand(asked):
    """The same hour two days later, in the same weather and without snow, takes over the share
    (0.15 + 0.2 / e) / (1 + 0.1 + 0.15 + 0.2) of its error."""
    one = asked.select([6])
    hour, weather = one.windows.hours[0, 12], asked.record.weather
    steady = {name: np.zeros_like(weather[name]) for name in ("snowfall_cm", "snow_depth_cm")} | {
        name: np.resize(weather[name][hour - 12 : hour + 12], len(weather[name]))
        for name in ("ghi_w_m2", "temperature_c")
    }
    measured_kw = np.full(len(asked.record.times), np.nan)
    one = replace(one, record=replace(one.record, weather=steady))
    earlier, forecast = 0.8 * sunlight(one.record)[1][[hour - 48, hour]]
    measured_kw[hour - 48] = (earlier + 0.1) * one.record.site.pv_peak_kw
    output = corrected(light, metered(one, measured_kw), SETTINGS)[0, 12]
    # Not exactly, because the sun has moved a little.
    assert output - forecast == pytest.approx(0.1 * (0.15 + 0.2 / np.e) / 1.45, rel=0.03)


@pytest.mark.parametrize("gate_closure_h", [5, 12])
def test_it_reads_the_meter_up_to_gate_closure_and_no_further(winter, gate_closure_h):
    history = replace(winter, gate_closure_h=gate_closure_h)
    past = training_examples("pv", history, SAMPLE_DAY, SETTINGS)
    asked = later_examples(past, history, SAMPLE_DAY - timedelta(days=6), SAMPLE_DAY, SETTINGS)
    measured_kw, hour = asked.record.measured_kw, np.arange(len(asked.record.times))
    for row in (0, 4):
        gate, end = asked.windows.gate[row, 0], asked.windows.hours[row, -1]
        weather = {name: each + 5 * (hour > end) for name, each in asked.record.weather.items()}
        later = replace(asked, record=replace(asked.record, weather=weather))
        before, unknown, known = (
            corrected(light, metered(examples, measured_kw + change_kw), SETTINGS)[row]
            for examples, change_kw in [
                (asked, 0),
                (later, 500 * (hour >= gate)),
                (asked, 500 * (hour >= gate - 24)),
            ]
        )
        np.testing.assert_allclose(unknown, before, atol=1e-12)
        assert abs(known - before).max() > 1e-3


@pytest.mark.parametrize(
    "changes", [{}, {"inputs": "paper"}, {"snow_inputs": False}, {"context_hours": 168}]
)
def test_a_saved_blend_follows_panels_that_have_dimmed(train, winter, changes):
    """A loss of 15% is too small to be screened as a change of level."""
    trained = train("pv", day=SAMPLE_DAY - timedelta(days=14), model="blend", years=0, **changes)
    pv = winter.pv.copy()
    pv.loc[str(trained.description.first_day) :, "pv_kw"] *= 0.85
    as_was, dimmed = (
        trained.forecast(each, SAMPLE_DAY).point_kw.sum()
        for each in (winter, replace(winter, pv=pv))
    )
    assert 0.7 * as_was < dimmed < 0.98 * as_was
