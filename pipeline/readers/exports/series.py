"""From one sheet of an export to series of values in our units."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pipeline.readers.clocks import choose_clock
from pipeline.readers.exports.layout import Layout, Value, guess_layout
from pipeline.readers.exports.periods import HOUR, Clock, Periods
from pipeline.readers.exports.publishers import recognise
from pipeline.readers.request import Account, Request, find_column, rows_with, same_name
from pipeline.readers.units import Unit, named_unit, stated_unit, unit_advice, units_of
from scenarios import InputError
from scenarios.errors import first_few
from scenarios.tables.names import did_you_mean
from scenarios.tables.numbers import read_numbers
from scenarios.tables.sheet import Sheet
from scenarios.tables.times import Zone, in_zone

WEATHER = {
    "ghi_w_m2": (-50, 2000),
    "temperature_c": (-90, 65),
    "snowfall_cm": (0, 300),
    "snow_depth_cm": (-1, 4000),
}
LAST_RESORT = 9
_NOT_MEASURED = (-999, -9999, -999.9, -9999.9, 9999, 9999.9)
# Prices that are typically below this are more likely per kWh, in cents or not, than per MWh.
_LEAST_PER_MWH = 10
_LARGEST = 1e15
_LONGEST_WEATHER = 6 * HOUR


@dataclass(frozen=True, kw_only=True)
class Series:
    """One of our columns from one sheet. `rows` has start, end, value, and the file and row."""

    name: str
    rows: pd.DataFrame
    publisher: str
    rank: int = 0
    home: str | None = None


def layout_of(sheet: Sheet, request: Request, wanted: Collection[str]) -> Layout:
    """What is guessed, what the publisher is known to do, and what the user says, in that order."""
    named = request.named_columns(sheet)
    layout = recognise(sheet, guess_layout(sheet, named))
    values = {
        ours: value
        for ours, value in layout.values.items()
        if ours in wanted and value.column not in named.values()
    }
    for ours in (name for name in wanted if name in named):
        usual = layout.values.get(ours)
        same = usual and usual.column == named[ours] and usual.mean_with is None
        values[ours] = usual if usual and same else Value(named[ours])
    if not values and "load_kw" in wanted and request.zone:
        column = find_column(sheet, request.zone)  # a table with a column for each zone
        values = {} if column is None else {"load_kw": Value(column)}
    return replace(layout, values=values)


def read_sheet(sheet: Sheet, layout: Layout, request: Request, account: Account) -> list[Series]:
    sheet.refuse_ragged()
    sheet = _one_zone(request.selected(sheet, account), layout, request, account)
    if layout.without and not request.where:
        column, value = layout.without
        unwanted = rows_with(sheet, column, value)
        account.add("Dropped", f"rows whose {sheet.header[column]} is {value}", int(unwanted.sum()))
        sheet = sheet.take(~unwanted)
    found: list[Series] = []
    for only in dict.fromkeys(value.only for value in layout.values.values()):
        part = sheet if only is None else sheet.take(rows_with(sheet, *only))
        values = {name: value for name, value in layout.values.items() if value.only == only}
        if len(part):
            found += _Reader(part, replace(layout, values=values), request, account).series()
    account.add_notes(sheet)
    return found


def _one_zone(sheet: Sheet, layout: Layout, request: Request, account: Account) -> Sheet:
    zone, column = request.zone, layout.roles.get("zone")
    if zone and layout.area and not same_name(layout.area, zone):
        raise InputError(f"{sheet.name}: this file is about {layout.area}, not --zone {zone}")
    if zone and not layout.area:
        everywhere = range(len(sheet.header))
        columns = [column] if column is not None else []
        columns += [at for at in everywhere if at not in {v.column for v in layout.values.values()}]
        for at in columns:
            if (keep := rows_with(sheet, at, zone)).any():
                account.add("Dropped", f"rows of other zones than {zone}", int((~keep).sum()))
                return sheet.take(keep)
    zones = [] if column is None else sorted(sheet.cells(column).unique().to_pylist())
    is_weather = layout.values.keys() <= WEATHER.keys()
    if column is not None and (len(zones) > 1 or (zone and zones and not is_weather)):
        cause = f"no row has the zone {zone!r}" if zone else "there are several zones; give --zone"
        hint = did_you_mean(zone or "", zones) or f". It has {first_few(zones, 20) or 'none'}"
        raise sheet.error(None, column, cause + hint)
    if zone and not (layout.area or is_weather or find_column(sheet, zone) is not None):
        sheet.note(f"no row names a zone, so all were taken for {zone}")
    return sheet


def _only_rises(numbers: np.ndarray) -> bool:
    steps = np.diff(numbers[~np.isnan(numbers)])
    return bool((steps >= 0).all() and (steps > 0).sum() >= 12)


@dataclass(frozen=True)
class _Reader:
    sheet: Sheet
    layout: Layout
    request: Request
    account: Account

    @property
    def zone(self) -> Zone | None:
        """The clock that the sheet's times are on."""
        return choose_clock(self.sheet, self.layout.time_columns, self.request, self.layout.clock)

    def series(self) -> Iterator[Series]:
        numbers = {name: self._numbers(name, value) for name, value in self.layout.values.items()}
        blank = np.logical_and.reduce([np.isnan(values) for values in numbers.values()])
        periods = Clock(self.sheet, self.layout, self.zone, blank).periods()
        self._describe(periods, blank)
        for name, value in self.layout.values.items():
            rows = self._rows(name, value, numbers[name], periods)
            yield Series(
                name=name,
                rows=rows.dropna(),
                publisher=self.layout.publisher + " by day" * periods.daily,
                rank=LAST_RESORT if value.mean_with is not None else self.layout.rank,
                home=self.layout.home,
            )

    def _describe(self, periods: Periods, blank: np.ndarray) -> None:
        header = self.sheet.header
        taken = [f"{name} from {header[each.column]}" for name, each in self.layout.values.items()]
        self.account.add(
            "Read", f"rows of {self.layout.publisher}: {', '.join(taken)}", len(self.sheet)
        )
        column = " and ".join(header[at] or f"column {at + 1}" for at in self.layout.time_columns)
        kind = "days" if periods.daily else "ends" if periods.by_end else "starts"
        clock = f", on the clock of {self.zone} where they state no offset" if self.zone else ""
        of = "" if periods.daily else " of periods"
        self.account.add("Read", f"times from {column} as {kind}{of}{clock}")
        self.account.add("Dropped", "rows without a value", int(blank.sum()))

    def _numbers(self, name: str, value: Value) -> np.ndarray:
        columns = {value.column, value.column if value.mean_with is None else value.mean_with}
        numbers = np.array([read_numbers(self.sheet, column) for column in columns])
        self.sheet.refuse(abs(numbers).max(axis=0) > _LARGEST, value.column, "is too large")
        if name in WEATHER:
            marked = np.isin(numbers, _NOT_MEASURED)
            self.account.add("Dropped", f"marks such as -9999 in {name}", int(marked.sum()))
            numbers[marked] = np.nan
        return numbers.mean(axis=0)

    def _rows(self, name: str, value: Value, numbers: np.ndarray, periods: Periods) -> pd.DataFrame:
        start, length = periods.start, periods.end - periods.start
        if not periods.daily:
            # Rows far apart are periods with gaps between them, except for weather, which lasts.
            lasting = (name in WEATHER) & (length <= _LONGEST_WEATHER)
            length = np.where((length > HOUR) & ~lasting, HOUR, length)
            start = periods.end - length if periods.by_end else start
        elif name not in WEATHER or name == "ghi_w_m2":
            cause = "has one value a day, and hourly ones are needed. If the hour is in a column "
            raise self.sheet.error(None, value.column, f"{cause}of its own, give --column hour=IT")
        if value.backward and not periods.daily:
            start = np.where(start > np.nanmin(start), start - length, np.datetime64("NaT"))
            self.account.add("Converted", f"{name} moved to the period that ends at its time")
        numbers = self._converted(name, value, numbers, length / HOUR)
        rows = pd.DataFrame({"start": start, "end": start + length, "value": numbers})
        rows = rows.assign(file=self.sheet.name, row=self.sheet.rows)
        self._refuse_conflicts(rows, value.column)
        if name == "snowfall_cm" and not periods.daily:
            return self._daily_totals(rows.dropna().drop_duplicates("start"), value.column)
        return rows

    def _converted(
        self, name: str, value: Value, numbers: np.ndarray, hours: np.ndarray
    ) -> np.ndarray:
        unit = self._unit(name, value, numbers)
        if unit.amount and _only_rises(numbers) and np.nansum(hours) >= 24:
            cause = "never falls, like a meter's running total. Give the energy of each period"
            raise self.sheet.error(None, value.column, cause)
        if (unit.factor, unit.offset, unit.amount) != (1, 0, False):
            self.account.add("Converted", f"{name} from {unit.name}{' a period' * unit.amount}")
            numbers = (numbers * unit.factor / (hours if unit.amount else 1) + unit.offset).round(9)
        low, high = WEATHER.get(name, (-np.inf, np.inf))
        cause = (
            f"{unit.name} is impossible as {name}. If the unit is wrong, give --unit {name}=UNIT"
        )
        self.sheet.refuse((numbers < low) | (numbers > high), value.column, cause)
        return numbers

    def _unit(self, name: str, value: Value, numbers: np.ndarray) -> Unit:
        title = self.sheet.title(value.column)
        if currency := re.search(r"[$€£]|\b(?!MWH|KWH|PER)[A-Z]{3}(?=/)", title):
            self.account.add("Note", f"prices are in {currency[0]}, and stay so")
        if name in self.request.units:
            return named_unit(name, self.request.units[name])
        if unit := stated_unit(name, title):
            return unit
        if value.unit:
            return named_unit(name, value.unit)
        known = np.abs(numbers[~np.isnan(numbers)])
        is_price = "_per_" in name and len(known) and np.median(known) >= _LEAST_PER_MWH
        if not (is_price or not len(known) or (name == "ghi_w_m2" and known.max() > 10)):
            raise self.sheet.error(None, value.column, unit_advice(name))
        own = units_of(name)[0]
        self.account.add(
            "Note", f"{title} states no unit, and was taken as {own.name}; --unit changes that"
        )
        return own

    def _refuse_conflicts(self, rows: pd.DataFrame, column: int) -> None:
        """Two values for one period mean that the file holds several series."""
        distinct = rows.dropna().drop_duplicates(["start", "value"])
        if (again := distinct.duplicated("start")).any():
            start = distinct["start"][again].iloc[0]
            first, second = distinct.index[distinct["start"] == start][:2]
            choices = [
                f"{title} has {first_few(cells.unique().to_pylist())}"
                for at, title in enumerate(self.sheet.header)
                if at != column and (cells := self.sheet.cells(at))[first] != cells[second]
            ]
            advice = ". Choose the rows with --where COLUMN=VALUE: " + "; ".join(choices[:4])
            advice *= bool(choices)
            cause = f"row {self.sheet.rows[first]} has another value for the same period{advice}"
            raise self.sheet.error(second, column, cause)

    def _daily_totals(self, rows: pd.DataFrame, column: int) -> pd.DataFrame:
        zone = self.request.timezone or self.layout.home or self.zone
        by_day = rows["value"].groupby(in_zone(rows["start"].to_numpy(), zone).date)
        is_ours = self.layout.publisher == "a table" and column == self.sheet.find("snowfall_cm")
        if is_ours and (by_day.nunique() == 1).all():
            return rows
        self.account.add("Converted", "snowfall_cm summed to each day's total")
        return rows.assign(value=by_day.transform("sum").round(9))
