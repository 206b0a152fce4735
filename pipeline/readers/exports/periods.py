"""The period that each row of an export covers."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.readers.clocks import with_labels
from pipeline.readers.exports.layout import Layout, first_cell, split_range
from pipeline.readers.request import describe_header, rows_with
from scenarios import InputError
from scenarios.tables.numbers import read_numbers
from scenarios.tables.sheet import Sheet
from scenarios.tables.times import NAT, Stamps, Zone, read_stamps, skipped_hour

MINUTE = np.timedelta64(60 * 10**9, "ns")
HOUR, DAY = 60 * MINUTE, 24 * 60 * MINUTE
# Publishers mark autumn's repeated hour as 02X, 2*, or 3A and 3B.
_WHOLE_HOUR = re.compile(r"(?:he?)? ?(\d{1,3})(?:\.0|:00|:00:00|[abx*])?", re.IGNORECASE)
_NEIGHBOURS = 13
# A dispatch interval may run long. A row that comes later still follows a gap.
_LONGEST_INTERVAL = 15 * MINUTE


@dataclass(frozen=True)
class Periods:
    """Starts and ends in UTC. Both are NaT for a row that stands for no period."""

    start: np.ndarray
    end: np.ndarray
    daily: bool = False
    by_end: bool = False


@dataclass(frozen=True)
class Clock:
    """Reads the times of a sheet. Only `blank` rows, which have no values, may lack one."""

    sheet: Sheet
    layout: Layout
    zone: Zone | None
    blank: np.ndarray

    def periods(self) -> Periods:
        roles = self.layout.roles
        hour = next((roles[key] for key in ("hour_ending", "hour", "period") if key in roles), None)
        if "time" not in roles and {"year", "month", "day"} <= roles.keys():
            stamps = self._dates_from_parts()
        elif roles.keys() & {"time", "end"}:
            stamps = self._stamps(roles.get("time", roles.get("end", 0)))
        else:
            raise InputError(
                f"{self.sheet.name}: no column of times was found. Name it with --column "
                f"time=THEIRS. {describe_header(self.sheet)}"
            )
        if hour is not None:
            return self._with_hours(stamps, hour)
        if "end" not in roles and stamps.only_dates():
            return self._days(stamps)
        return self._from_stamps(stamps, by_end="end" in roles and "time" not in roles)

    def _stamps(self, column: int, cells: list[str] | None = None) -> Stamps:
        if cells is None and len(split_range(first_cell(self.sheet, column))) > 1:
            cells = [split_range(cell)[0] for cell in self.sheet.cells(column).to_pylist()]
        stamps = read_stamps(
            self.sheet,
            column,
            cells=None if cells is None else pa.chunked_array([cells], pa.string()),
            zone=self.zone,
            usual_order=self.layout.date_order,
        )
        self.sheet.refuse(np.isnat(stamps.wall) & ~self.blank, column, "gives no time")
        return with_labels(stamps, self.layout.roles.get("offset"), self.zone)

    def _dates_from_parts(self) -> Stamps:
        columns = [self.layout.roles[part] for part in ("year", "month", "day")]
        parts = zip(*(read_numbers(self.sheet, column) for column in columns), strict=True)
        return self._stamps(columns[-1], ["{:g}-{:g}-{:g}".format(*date) for date in parts])

    def _with_hours(self, dates: Stamps, column: int) -> Periods:
        """The date is in one column, and the time of day or the hour's number in another."""
        cells, roles = self.sheet.cells(column).to_pylist(), self.layout.roles
        self.sheet.refuse((np.array(cells) == "") & ~self.blank, column, "gives no time")
        numbered = [_WHOLE_HOUR.fullmatch(cell or "1") for cell in cells]
        if not all(numbered) or ("hour_ending" in roles and {"0:00", "00:00"} & set(cells)):
            return self._times_of_day(dates, cells, column)
        number = np.array([int(match[1]) for match in numbered if match])
        if column == roles.get("period") or number.max() > 25:
            return self._numbered(dates, number, column)
        if "hour_ending" in roles or (number.min() > 0 and number.max() >= 24):
            return self._hours_ending(dates, number, column)
        if number.min() > 0 and ":" not in cells[0] and not self.layout.hours_from_zero:
            title = self.sheet.header[column]
            advice = f"Give --column hour={title} or --column hour_ending={title}"
            raise self.sheet.error(None, column, f"hour 1 may start or end at 01:00. {advice}")
        self.sheet.refuse(number > 23, column, "is not an hour from 0 to 23")
        minutes = read_numbers(self.sheet, roles["minute"]) if "minute" in roles else 0
        return self._from_stamps(dates.shifted(number * HOUR + minutes * MINUTE), by_end=False)

    def _times_of_day(self, dates: Stamps, cells: list[str], column: int) -> Periods:
        days = np.datetime_as_string(dates.wall, "D")
        starts = [re.split(r"\s?[-\u2013]\s?(?=\d)", cell)[0] for cell in cells]
        joined = [f"{day} {at}" if at else "" for day, at in zip(days, starts, strict=True)]
        stamps = self._stamps(column, joined)
        if "hour_ending" in self.layout.roles or ("24:00" in starts and "00:00" not in starts):
            # An end at 00:00 that stands beside its own date's last hour closes that date.
            since = stamps.wall - dates.wall
            late = np.where(since >= 23 * HOUR, days, "")
            closes = (since == 0 * HOUR) & (
                (np.append("", late[:-1]) == days) | (np.append(late[1:], "") == days)
            )
            return self._from_stamps(stamps.shifted(closes * DAY), by_end=True)
        return self._from_stamps(stamps, by_end=False)

    def _numbered(self, dates: Stamps, number: np.ndarray, column: int) -> Periods:
        """Periods that are counted from each midnight, so that a long day just has more."""
        most = number.max()
        # Settlement and trading periods are half hours, of which 24 are just a morning.
        hourly = 23 <= most <= 25 and not re.search("(?i)settl|trad", self.sheet.header[column])
        if not (hourly or 46 <= most <= 50 or 92 <= most <= 100) or number.min() < 1:
            cause = (
                "periods must be numbered from 1 through a whole day, to show their length. "
                f"If they are hours, give --column 'hour_ending={self.sheet.header[column]}'"
            )
            raise self.sheet.error(None, column, cause)
        length = (60 if most <= 25 else 30 if most <= 50 else 15) * MINUTE
        day = self._days(dates)
        start = day.start + (number - 1) * length
        self.sheet.refuse((start >= day.end) & ~self.blank, column, "lies past the end of its day")
        return Periods(np.where(start < day.end, start, NAT), start + length)

    def _hours_ending(self, dates: Stamps, number: np.ndarray, column: int) -> Periods:
        roles, day = self.layout.roles, self._days(dates)
        self.sheet.refuse(number < 1, column, "is not an hour from 1 to 24")
        hours = pd.Series(number).groupby(dates.wall, dropna=False)
        # On a day when the clocks change, some publishers count to 23 or 25, and others go by the
        # clock, skipping or repeating a number.
        day_h = (day.end - day.start) / HOUR
        counted = (hours.transform("max") == day_h).to_numpy() & (day_h != 24)
        self.sheet.refuse(~counted & (number > 24), column, "lies past the end of its day")
        wall = dates.wall + (number - 1) * HOUR
        skipped = np.isnat(replace(dates, wall=wall).candidates(self.zone)[0]) & ~self.blank
        taken = np.isin(wall - HOUR, wall[~self.blank]) & skipped & ~counted
        self.sheet.refuse(taken, column, skipped_hour(self.sheet, self.zone))
        wall = np.where(counted, NAT, wall - skipped * HOUR)
        within, length = np.zeros(len(number), "m8[ns]"), HOUR
        if "interval" in roles:
            quarter = read_numbers(self.sheet, roles["interval"])
            self.sheet.refuse(~np.isin(quarter, (1, 2, 3, 4)), roles["interval"], "is not 1 to 4")
            within, length = (quarter.astype(int) - 1) * 15 * MINUTE, 15 * MINUTE
        by_clock = self._instants(replace(dates, wall=wall + within))
        start = np.where(counted, day.start + (number - 1) * HOUR + within, by_clock)
        return Periods(start, start + length, by_end=True)

    def _days(self, dates: Stamps) -> Periods:
        start, end = (self._midnights(dates.shifted(days * DAY)) for days in (0, 1))
        return Periods(start, end, daily=True)

    def _midnights(self, dates: Stamps) -> np.ndarray:
        """Some zones skip their midnight once a year."""
        early = dates.candidates(self.zone)[0]
        return np.where(np.isnat(early), dates.shifted(HOUR).candidates(self.zone)[0], early)

    def _from_stamps(self, stamps: Stamps, *, by_end: bool) -> Periods:
        if by_end:
            end = self._ends(stamps)
            return Periods(end - _lengths(end, by_end=True), end, by_end=True)
        start = self._instants(stamps)
        length = self._stated_lengths(stamps)
        length = np.where(np.isnat(length), _lengths(start, by_end=False), length)
        start = start - length // 2 if self.layout.centred else start
        return Periods(start, start + length)

    def _ends(self, stamps: Stamps) -> np.ndarray:
        """Where the clocks change, an end is written by the new clock or else by the old one."""
        with suppress(InputError):
            return self._instants(stamps)
        step = np.nanmin(_lengths(stamps.wall, by_end=True))
        return self._instants(stamps.shifted(-step)) + step

    def _instants(self, stamps: Stamps) -> np.ndarray:
        early, late = stamps.candidates(self.zone)
        stamps = replace(stamps, wall=np.where(np.isnat(early) & self.blank, NAT, stamps.wall))
        if (flag := self.layout.roles.get("repeated")) is None:
            return stamps.instants(self.zone, series=np.zeros(len(early), int))
        second = rows_with(self.sheet, flag, "Y") | rows_with(self.sheet, flag, "true")
        return np.where(second, late, early)

    def _stated_lengths(self, starts: Stamps) -> np.ndarray:
        """From a row's own end, if it has one and is at most an hour long; else NaT."""
        column = self.layout.roles.get("end", starts.column)
        cells = self.sheet.cells(column)
        if column == starts.column:
            if len(split_range(cells[0].as_py())) == 1:
                return np.full(len(cells), NAT - NAT)
            cells = pa.chunked_array([[split_range(cell)[-1] for cell in cells.to_pylist()]])
        ends = read_stamps(
            self.sheet, column, cells=cells, usual_order=self.layout.date_order, lenient=True
        )
        minutes = (ends.wall - starts.wall) / MINUTE
        # The clocks change by whole hours, so only the remainder can be trusted.
        remainder = (minutes - 1) % 60 + 1
        trusted = np.isin(remainder, (5, 10, 15, 30, 60)) & ((minutes <= 60).mean() > 0.5)
        return np.where(trusted, remainder, np.nan) * MINUTE


def _lengths(times: np.ndarray, *, by_end: bool) -> np.ndarray:
    """Each row's length: up to its neighbour, but never across a gap in the file."""
    distinct = np.unique(times[~np.isnat(times)])
    if len(distinct) < 2:
        return np.full(len(times), HOUR)
    gaps = np.diff(distinct).astype(np.int64)
    near = pd.Series(gaps).rolling(_NEIGHBOURS, center=True, min_periods=1)
    usual = near.quantile(0.5, interpolation="lower").to_numpy().astype("m8[ns]")
    longest = np.where(usual < _LONGEST_INTERVAL, _LONGEST_INTERVAL, usual)
    lengths = np.where(gaps.astype("m8[ns]") <= longest, gaps.astype("m8[ns]"), usual)
    lengths = np.append(usual[0], lengths) if by_end else np.append(lengths, usual[-1])
    return lengths[np.searchsorted(distinct, times).clip(max=len(distinct) - 1)]
