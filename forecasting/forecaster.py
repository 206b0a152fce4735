"""A trained forecaster of load or PV: a model, with its errors, limits and checks around it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from forecasting import storage
from forecasting.errors import NO_DRIFT, RECENT_DAYS, Drift, PastErrors, measure_drift
from forecasting.forecast import Forecast
from forecasting.history import HOUR, History, HistoryError, day_periods
from forecasting.hourly import periods_per_hour, spread_over_periods
from forecasting.inputs import Inputs, build_inputs
from forecasting.inputs.examples import Examples
from forecasting.inputs.meters import screened_record
from forecasting.inputs.physics import locate_sun
from forecasting.inputs.readiness import check_ready
from forecasting.inputs.record import Record, Windows, cut_windows
from forecasting.lstm.model import Lstm
from forecasting.lstm.network import Network
from forecasting.metrics import point_scores
from forecasting.models.blend import Blend
from forecasting.models.protocol import Model, outputs
from forecasting.settings import Hyperparameters, Kind
from forecasting.storage import Description

_NOTED_WIDENING = 2.5


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Forecasts load or PV with any `Model`. Get one from `train_forecaster` or `load_forecaster`.

    Attributes:
        description: Its kind, site, cut-off, settings, inputs and trials, and notes on what was
            wrong with the readings that it learned from.
        networks: The LSTM's networks; none if the model has no LSTM.
        past_errors: Its out-of-sample errors, by date.
        learning_curves: `network`, `epoch`, `training_loss` and `validation_loss`.
        validation: `time`, `actual`, the model and each baseline, in kW, on the last days before
            the cut-off, from fits that did not learn from them.
        other_model: The fitted model, unless that is the mean of the `networks`.
    """

    description: Description
    networks: tuple[Network, ...] = field(repr=False)
    past_errors: PastErrors = field(repr=False)
    learning_curves: pd.DataFrame = field(repr=False)
    validation: pd.DataFrame = field(repr=False)
    other_model: Model | None = field(default=None, repr=False)

    @property
    def kind(self) -> Kind:
        """`load` or `pv`."""
        return self.description.kind

    @property
    def model(self) -> Model:
        """The fitted model."""
        return self.other_model or Lstm(self.description.settings, networks=self.networks)

    @property
    def chosen(self) -> Hyperparameters:
        """The LSTM's hyperparameters, after the search."""
        return self.description.chosen

    @property
    def scores(self) -> dict[str, dict[str, float]]:
        """Each model's errors on `validation`."""
        return point_scores(self.kind, self.validation, self.description.site.pv_peak_kw)

    def forecast(
        self, history: History, day: date, *, days: int = 1, step: pd.Timedelta = HOUR
    ) -> Forecast:
        """Forecast from what is known at gate closure.

        Args:
            history: Gives the latest readings, and its weather serves as the weather forecast.
            day: The operating day, not earlier than the one that the forecaster was trained for.
            days: 1, or 2 for the day after as well.
            step: The length of a period: 60, 30 or 15 minutes.

        Returns:
            The point forecast in kW, with paths of its errors and notes on the data.

        Raises:
            HistoryError: The history lacks the day's weather or any recent load, or does not
                match the one that the forecaster was trained on.
        """
        self._check_request(history, day, days)
        trained, parts, lead = self.description, periods_per_hour(step), np.arange(days)
        record = self._record(history, day, days)
        windows = cut_windows(
            record, record.number_of(day) + lead, lead, trained.settings.context_hours
        )
        notes = check_ready(self.kind, record, windows)
        asked = self._examples(record, windows)
        inputs, hours = asked.inputs, windows.hours[windows.in_day]
        drift = self._drift(record, day, inputs) if self.kind == "load" else NO_DRIFT
        if drift.widening > _NOTED_WIDENING:
            notes += (
                f"load.csv: the last {RECENT_DAYS} days were much harder to forecast than usual, "
                f"so the band is {drift.widening:.1f} times as wide",
            )
        shift_kw = (drift.shift[inputs.slot] * inputs.error_scale_kw)[windows.in_day]
        scale, times = (
            record.findings.scale[-1],
            day_periods(day, history.site.timezone, step=step, days=days),
        )
        lowest_kw, highest_kw = self._limits_kw(history, times)
        point_kw = spread_over_periods(scale * (self._hourly_kw(asked) + shift_kw), step)
        point_kw = np.clip(point_kw, lowest_kw, highest_kw)
        errors_kw = self._hourly_errors_kw(inputs, windows) * (scale * drift.widening)
        errors_kw = errors_kw.iloc[:, np.arange(len(times)) // parts].set_axis(times, axis=1)
        weather = {name: values[hours] for name, values in record.weather.items()}
        return Forecast(
            times=times,
            point_kw=point_kw,
            weather=pd.DataFrame(weather, record.times[hours]),
            errors_kw=record.findings.widen(errors_kw, point_kw),
            lowest_kw=lowest_kw,
            highest_kw=highest_kw,
            notes=notes,
            _model=partial(self._under_weather, record, windows, step, shift_kw),
        )

    def beside(
        self, models: Mapping[str, Model], history: History, day: date, step: pd.Timedelta
    ) -> dict[str, np.ndarray]:
        """Other fitted models' kW for each period of `day`, from the same screened inputs."""
        self._check_request(history, day, 1)
        record, lead = self._record(history, day, 1), np.zeros(1, int)
        context_hours = self.description.settings.context_hours
        windows = cut_windows(record, record.number_of(day) + lead, lead, context_hours)
        asked = self._examples(record, windows)
        unit_kw = asked.inputs.unit_kw * record.findings.scale[-1]
        limits_kw = self._limits_kw(history, day_periods(day, history.site.timezone, step=step))
        forecasts_kw = {}
        for name, model in models.items():
            # To the milliwatt, so that a model that copies a reading gives exactly that reading.
            hourly_kw = (outputs(model, asked) * unit_kw)[windows.in_day].round(6)
            forecasts_kw[name] = spread_over_periods(hourly_kw, step).clip(*limits_kw)
        return forecasts_kw

    def save(self, folder: str | Path) -> None:
        """Write the files that `load_forecaster` reads into `folder`, which is made if need be."""
        tables = (self.past_errors, self.learning_curves, self.validation)
        storage.write(Path(folder), self.description, self.model, *tables)

    def _check_request(self, history: History, day: date, days: int) -> None:
        if days not in (1, 2):
            raise ValueError(f"days must be 1 or 2, not {days}")
        trained = self.description
        if day < trained.first_day:
            raise HistoryError(
                f"the {self.kind} forecaster learned from data that is unknown when bids for {day} "
                f"close, and can forecast from {trained.first_day} on. Train it for {day}"
            )
        if history.gate_closure_h < trained.gate_closure_h:
            raise HistoryError(
                f"the {self.kind} forecaster reads data up to hour {trained.gate_closure_h:g} of "
                f"the day before, but bids close at hour {history.gate_closure_h:g}. Train it again"
            )
        for key in ("timezone", "pv_peak_kw") if self.kind == "pv" else ("timezone",):
            if (ours := getattr(trained.site, key)) != (theirs := getattr(history.site, key)):
                raise HistoryError(
                    f"site.yaml: {key} is {theirs}, and the {self.kind} forecaster was trained "
                    f"with {ours}. Train it on this history"
                )

    def _limits_kw(
        self, history: History, times: pd.DatetimeIndex
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.kind == "pv":
            site = history.site
            return np.zeros(len(times)), float(site.pv_peak_kw) * locate_sun(site, times).up
        lowest_kw = -np.inf if self.description.may_be_negative else 0.0
        return np.full(len(times), lowest_kw), np.full(len(times), np.inf)

    def _record(self, history: History, day: date, days: int) -> Record:
        trained, last = self.description, day + timedelta(days=days - 1)
        # The model knows its inputs only as they stand at the hour that it was trained for.
        if history.gate_closure_h != trained.gate_closure_h:
            history = replace(history, gate_closure_h=trained.gate_closure_h)
        gate = history.gate_closure(day)
        record = screened_record(
            self.kind, history, day, last, known_until=gate, trained_for=trained.first_day
        )
        # The trained site has the panels' fitted angles.
        return replace(record, site=trained.site, cover=trained.cover or record.cover)

    def _examples(self, record: Record, windows: Windows) -> Examples:
        inputs = build_inputs(self.kind, record, windows, self.description.settings)
        if inputs.names != self.description.inputs:
            raise HistoryError(f"the {self.kind} forecaster has other inputs; train it again")
        return Examples(self.kind, record, windows, inputs, np.full(windows.hours.shape, np.nan))

    def _hourly_kw(self, asked: Examples) -> np.ndarray:
        return (outputs(self.model, asked) * asked.inputs.unit_kw)[..., asked.windows.in_day]

    def _hourly_errors_kw(self, inputs: Inputs, windows: Windows) -> pd.DataFrame:
        column = (24 * windows.lead[:, None] + inputs.slot)[windows.in_day]
        relative = self.past_errors.like(inputs.likeness[0], column)
        return relative * inputs.error_scale_kw[windows.in_day]

    def _drift(self, record: Record, day: date, wanted: Inputs) -> Drift:
        """Forecast the last whole days before gate closure again, and compare."""
        days = record.number_of(day) - 2 - np.arange(RECENT_DAYS)
        context_hours = self.description.settings.context_hours
        windows = cut_windows(record, days, np.zeros_like(days), context_hours)
        asked, in_day = self._examples(record, windows), windows.in_day
        actual_kw = np.where(record.has_weather, record.measured_kw, np.nan)[windows.hours[in_day]]
        errors = (actual_kw - self._hourly_kw(asked)) / asked.inputs.error_scale_kw[in_day]
        usual = self.past_errors.like(wanted.likeness[0], np.arange(24)).abs().to_numpy().mean()
        # A stored LSTM has to go on giving the forecasts that it gave when it was saved.
        weigh_noise = self.other_model is not None
        return measure_drift(errors, asked.inputs.slot[in_day], usual, weigh_noise=weigh_noise)

    def _under_weather(
        self,
        record: Record,
        windows: Windows,
        step: pd.Timedelta,
        shift_kw: np.ndarray,
        draws: Mapping[str, np.ndarray],
    ) -> np.ndarray:
        weather = {}
        for name, values in draws.items():
            weather[name] = np.tile(record.weather[name], (len(values), 1))
            weather[name][:, -values.shape[1] :] = (
                values if name == "temperature_c" else values.clip(0)
            )
        hourly_kw = self._hourly_kw(self._examples(replace(record, weather=weather), windows))
        return spread_over_periods(record.findings.scale[-1] * (hourly_kw + shift_kw), step)


def load_forecaster(folder: str | Path) -> Forecaster:
    """Read a saved forecaster.

    Args:
        folder: Written by `Forecaster.save`. If it names a user's own model, that is imported.

    Returns:
        The forecaster, which gives the same forecasts as before it was saved.

    Raises:
        HistoryError: A file is missing or damaged, or has a newer format.
    """
    description, model, errors, curves, validation = storage.read(Path(folder))
    members = model.members.values() if isinstance(model, Blend) else [model]
    networks = next((each.networks for each in members if isinstance(each, Lstm)), ())
    other_model = None if isinstance(model, Lstm) else model
    return Forecaster(description, networks, errors, curves, validation, other_model)
