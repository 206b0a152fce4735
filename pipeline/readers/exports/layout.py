"""Which column of an export means what, as far as names and cells tell."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from pipeline.readers.clocks import stated_clock
from scenarios.tables.names import bare_key, name_key
from scenarios.tables.sheet import Sheet
from scenarios.tables.spellings import parse_time
from scenarios.tables.times import Zone

# Our value columns, and the names that can mean nothing else, without their units.
_VALUES = {
    "day_ahead_per_mwh": r"(dayahead|dam?|spot|elspot)(price|lmp)s?(eur|usd)?(mwh)?|totallmpda",
    "real_time_per_mwh": r"(realtime|rtm?)(price|lmp)s?(eur|usd)?(mwh)?|totallmprt|rrp",
    "reserve_up_per_mw_h": r"regup",
    "reserve_down_per_mw_h": r"regdn",
    "load_kw": r"(actual)?(total|system)?(load|demand)([kmg]wh?|bzn.*|cty.*|cta.*)?",
    "pv_kw": r"(pv|solar)(power|output|generation)?([kmg]wh?)?",
    "ghi_w_m2": r"ghi(wm2)?|shortwaveradiation|globalhorizontalirradiance",
    "temperature_c": r"(air)?temp(erature?)?(2m|air)?[cfk]?|t2m|tmp[cf]|hourlydrybulbtemperature",
    "snowfall_cm": r"snowfall(sum)?([cm]m|in)?|totalsnow",
    "snow_depth_cm": r"snowdepth([cm]?m|in)?|snowongrnd",
}
_ROLES = {
    "hour_ending": ("hourending", "hourend", "hrend", "he", "deliveryhour", "oprhr"),
    "hour": (
        "hour", "hours", "hr", "hourbeginning", "time", "starttime", "start", "from", "hora",
        "ora", "heure", "heures", "stunde", "uhrzeit", "zeit", "anfang", "von", "timeofday",
    ),
    "period": ("settlementperiod", "tradingperiod", "period"),
    "interval": ("deliveryinterval",),
    "offset": ("timezone", "tz"),
    "zone": (
        "settlementpointname", "settlementpoint", "zone", "biddingzone", "pricearea", "area",
        "region", "regionid", "mapcode", "node", "pnodename", "locationname", "locationid",
        "settlementlocation", "station", "country",
    ),
    "year": ("year", "yyyy"),
    "month": ("month", "mo"),
    "day": ("day", "dy"),
    "minute": ("minute",),
}  # fmt: skip
_TIME_NAMES = ("time", "timestamp", "datetime", "date", "unixtime", "epoch", "dt", "datum")
_ENDS = re.compile(
    r"(?i)(?<![a-z])(end(ing|ed?)?|until|to|bis|fin|slutt?)(?![a-z])"
    r"|(interval|hour|period|time)end|^end(time|date)|^settlementdate$"
)
_STARTS = re.compile(r"(?i)start|begin|from|von|anfang|d[eé]but")
_NO_PERIOD = re.compile("updat|publi|creat|issue|extract")
_HOUR = r"(?i)(he?)? ?\d{1,3}(\.0)?([:.]\d\d){0,2} ?([ap]m)?(\s?[-\u2013]\s?\d\d?([:.]\d\d){0,2})?"
_RANGE = re.compile(r"(?<=[\d)A-Za-z]) [-\u2013] (?=\d+[-./]\d+[-./])")

VALUE_NAMES = tuple(_VALUES)
ROLE_NAMES = ("time", "end", "date", *_ROLES)
HEADER_NAMES = (
    *VALUE_NAMES,
    *_TIME_NAMES,
    *(name for names in _ROLES.values() for name in names),
    *("temperature", "temperature_2m", "ghi", "load", "price", "snowfall", "snowfall_sum"),
)


@dataclass(frozen=True)
class Value:
    """A column of values.

    Attributes:
        unit: The publisher's, for a title that states none.
        only: A column and a value: the rows that hold this quantity, in a file of several.
        backward: A value covers the period before its time.
        mean_with: A second column to average with, which makes this value a last resort.
    """

    column: int
    unit: str | None = None
    only: tuple[int, str] | None = None
    backward: bool = False
    mean_with: int | None = None


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How to read one sheet.

    Attributes:
        roles: The columns that give a row's time and zone. `time` is a period's start; where
            there is only an `end`, each period runs from the row before.
        clock: The zone of the times, where the publisher fixes it.
        home: The zone to write in if the user names none.
        date_order: The publisher's own.
        area: The zone that the whole file is about.
        without: A column and a value: rows that repeat others in a form that we do not want.
        centred: Times are the middles of their periods.
        hours_from_zero: Hour 1 is known to start at 01:00.
        rank: Where two sources have a value for one period, the lower rank wins.
        problem: Why the publisher's value column cannot be taken as it is.
    """

    publisher: str = "a table"
    values: Mapping[str, Value] = field(default_factory=dict)
    roles: Mapping[str, int] = field(default_factory=dict)
    clock: Zone | None = None
    home: str | None = None
    date_order: str | None = None
    area: str | None = None
    without: tuple[int, str] | None = None
    centred: bool = False
    hours_from_zero: bool = False
    rank: int = 0
    problem: str | None = None

    @property
    def time_columns(self) -> list[int]:
        """The columns that together give a row's time."""
        parts = ["time" if "time" in self.roles else "end", "year", "month", "day"]
        parts += ["hour_ending", "hour", "period", "minute", "interval"]
        return [self.roles[part] for part in parts if part in self.roles]


def guess_layout(sheet: Sheet, named: Mapping[str, int]) -> Layout:
    """The layout of any table. The columns that the user `named` are taken as said."""
    roles = _time_roles(sheet, named)
    for role in ("offset", "zone"):
        if (column := named.get(role, sheet.find(*_ROLES[role], bare=True))) is not None:
            roles[role] = column
    return Layout(
        values=_guess_values(sheet),
        roles=roles,
        hours_from_zero="hour" in named or "minute" in roles,
    )


def split_range(cell: str) -> list[str]:
    """The start and, if the cell gives a whole period, its end."""
    return _RANGE.split(cell, maxsplit=1)


def first_cell(sheet: Sheet, column: int) -> str:
    cells = sheet.load(column)[:50].to_pylist()
    return next((text for cell in cells if cell is not None and (text := str(cell).strip())), "")


def _guess_values(sheet: Sheet) -> dict[str, Value]:
    values = {}
    keys = [bare_key(title) for title in sheet.header]
    for ours, pattern in _VALUES.items():
        alike = [at for at, key in enumerate(keys) if re.fullmatch(pattern, key)]
        own = sheet.find(ours) if name_key(ours) not in keys else sheet.find(ours, bare=True)
        if own is not None or len(alike) == 1:
            values[ours] = Value(alike[0] if own is None else own)
    return values


def _time_roles(sheet: Sheet, named: Mapping[str, int]) -> dict[str, int]:
    roles = {role: named[role] for role in named if role in ROLE_NAMES and role != "zone"}
    if "time" in roles and len(sheet) and re.fullmatch(_HOUR, first_cell(sheet, roles["time"])):
        roles["hour"] = roles.pop("time")
    if "hour" in roles and _names_an_end(sheet.header[roles["hour"]]):
        roles["hour_ending"] = roles.pop("hour")
    if "end" in roles and len(sheet) and re.fullmatch(_HOUR, first_cell(sheet, roles["end"])):
        time_of_day = roles.pop("end")
        roles |= {} if "hour" in roles else {"hour_ending": time_of_day}
    if "date" in roles:
        roles.setdefault("time", roles.pop("date"))
    if not roles.keys() & {"time", "end"}:
        roles = _guess_stamps(sheet) | roles
    if "time" in roles and has_hours(sheet, roles["time"]):
        if "end" not in roles and _ENDS.search(sheet.header[roles["time"]]):
            roles["end"] = roles.pop("time")
        return roles
    wanted = ["interval"] + ["year", "month", "day", "minute"] * (
        not roles.keys() & {"time", "end"}
    )
    if not roles.keys() & {"hour_ending", "hour", "period", "end"}:
        wanted += ["hour_ending", "hour", "period"]
    taken = set(roles.values())
    for role in wanted:
        found = (sheet.find(name, bare=True) for name in _ROLES[role])
        if (column := next((at for at in found if at not in {None, *taken}), None)) is not None:
            roles.setdefault(role, column)
    return roles


def _names_an_end(title: str) -> bool:
    return bool(_ENDS.search(title)) or bare_key(title) in _ROLES["hour_ending"]


def _guess_stamps(sheet: Sheet) -> dict[str, int]:
    """Of the columns that hold times, prefer one with hours, and then one that is in UTC."""
    found: dict[str, list[tuple[bool, bool, int]]] = {"time": [], "end": []}
    for column, title in enumerate(sheet.header):
        cell, key = split_range(first_cell(sheet, column))[0], bare_key(title)
        is_number = re.fullmatch(r"\d+([.,]\d+)?", cell)
        named_time = any(name in key for name in ("time", "dat", "epoch")) or key in _TIME_NAMES
        spelling = parse_time(cell) if named_time or not is_number else None
        if spelling and not _NO_PERIOD.search(key):
            hours = has_hours(sheet, column)
            exact = bool(spelling.label) or spelling.offset_s is not None
            exact |= stated_clock(title) == "UTC"
            role = "end" if hours and _ENDS.search(title) else "time"
            found[role].append((not hours, not exact, column))
    best = {role: min(columns) for role, columns in found.items() if columns}
    if len(best) == 2:
        only_dates, local, column = best["time"]
        # Beside an end in UTC, a column such as Interval may well be the same end in local time.
        if only_dates or (local > best["end"][1] and not _STARTS.search(sheet.header[column])):
            del best["time"]
    if not best and (by_name := sheet.find(*_TIME_NAMES[:4], bare=True)) is not None:
        in_parts = all(sheet.find(*_ROLES[part]) is not None for part in ("year", "month", "day"))
        return {} if in_parts else {"time": by_name}
    return {role: column for role, (*_, column) in best.items()}


def has_hours(sheet: Sheet, column: int) -> bool:
    """False for a column of dates, even where a spreadsheet has added midnight to each."""
    cells = {split_range(str(cell))[0] for cell in sheet.cells(column).unique()[:30].to_pylist()}
    spellings = [spelling for spelling in map(parse_time, cells) if spelling]
    return any(each.seconds or each.label or each.offset_s is not None for each in spellings)
