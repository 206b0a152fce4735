"""Runs of days that can be replayed, and the stays that each run covers."""

import datetime as dt
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import groupby

import pandas as pd

from scenarios import ScenarioSet
from scenarios.horizon import OperatingDay

DAY = dt.timedelta(days=1)


def days_from(first: dt.date, last: dt.date) -> list[dt.date]:
    return [first + number * DAY for number in range((last - first).days + 1)]


@dataclass(frozen=True)
class Span:
    """Consecutive days. It begins with no car plugged in, and ends with none.

    Attributes:
        runs_on: The day after `last` is replayed too, for the cars that are still plugged in.
            Where that day lacks data, no strategy serves those cars.
    """

    first: dt.date
    last: dt.date
    runs_on: bool
    timezone: str

    @property
    def days(self) -> list[dt.date]:
        return days_from(self.first, self.last + self.runs_on * DAY)

    @property
    def start(self) -> pd.Timestamp:
        return OperatingDay(self.first, self.timezone).start

    @property
    def last_midnight(self) -> pd.Timestamp:
        return OperatingDay(self.last, self.timezone).midnight

    @property
    def end(self) -> pd.Timestamp:
        return OperatingDay(self.days[-1], self.timezone).midnight

    def cover(self, stays: pd.DataFrame) -> pd.DataFrame:
        """Of stays that begin within the span, those that it serves."""
        if not self.runs_on:
            return stays[stays["departure"] <= self.end]
        if not (cut := stays["departure"] > self.end).any():
            return stays
        share = (self.end - stays["arrival"]) / (stays["departure"] - stays["arrival"])
        needed_kwh = stays["target_kwh"] - stays["arrival_kwh"]
        return stays.assign(
            departure=stays["departure"].clip(upper=self.end),
            target_kwh=stays["target_kwh"].mask(cut, stays["arrival_kwh"] + share * needed_kwh),
        )

    def cover_set(self, scenarios: ScenarioSet) -> ScenarioSet:
        """A day's set without the stays that the span does not serve."""
        stays, day = scenarios.sessions, scenarios.times[0].date()
        under_way = stays["arrival"] <= scenarios.times[0]
        stays = stays[(under_way & (day > self.first)) | (~under_way & (day <= self.last))]
        stays = self.cover(stays)
        present = set(stays["fleet"])
        fleets = tuple(name if name in present else "" for name in scenarios.fleets)
        return replace(scenarios, sessions=stays, fleets=fleets)


def find_spans(
    first: dt.date, last: dt.date, usable: Collection[dt.date], timezone: str
) -> list[Span]:
    runs = [
        list(days) for good, days in groupby(days_from(first, last), usable.__contains__) if good
    ]
    return [Span(days[0], days[-1], days[-1] + DAY in usable, timezone) for days in runs]
