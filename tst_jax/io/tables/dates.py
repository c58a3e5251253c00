"""Dates in text, and spelling new ones the same way."""

import datetime
import logging
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.tseries.api import guess_datetime_format

from tst_jax.io.reading import Reading
from tst_jax.io.tables import clocks
from tst_jax.io.tables.clocks import NO_TIME, Clock, in_zone, mostly, naive
from tst_jax.io.tables.numbers import matches
from tst_jax.io.tables.table import Table

log = logging.getLogger(__name__)

MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DAY_OR_MONTH_FIRST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})(?:\b|T),?\s*(.*)$"
_MONTH_AND_YEAR = rf"^(?:{MONTHS})-\d\d$"  # as Excel shows a month
_PERIOD = r"(?i)^\d{4}[-/ _]?(q[1-4]|[mw]\d\d?)$|^q[1-4][-/ _]?\d{4}$"
_SPLIT_YEAR = r"^((?:1[89]|20)\d\d)([-/–])((?:1[89]|20)?\d\d)$"
DATE = (
    r"(?i)^\d{4}[-/]\d\d?($|[-/]\d)|^\d{4}\.\d\d?\.\d|^(19|20)\d{6}[T :]\d"  # year first
    r"|^\d\d?[-/.]\d\d?[-/.]\d\d|^\d\d?[-/](19|20)\d\d$"  # year last
    rf"|\b({MONTHS})[a-z]*[-., ]+\d\d?(\d\d\b|,? \d{{4}})|\d[- ]?({MONTHS})[a-z]*[- ]?\d\d"
    rf"|{_MONTH_AND_YEAR}|{_SPLIT_YEAR}|{_PERIOD.removeprefix('(?i)')}"
)
_OFFSET = r":\d\d(?:\.\d+)?\s*(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_MILITARY = r"^(.*(?:\d{4}|[-/.]\d\d?|[a-zA-Z]\d\d))([ :]+)([012]\d)([0-5]\d)$"
_LATE = r"([ T])24(:00(:00)?)\b"
_MONTH_FORMS = ("%b %Y", "%B %Y", "%b-%Y", "%B-%Y", "%m/%Y")  # which pandas does not guess
# Hours east of UTC. A name that is used in two places costs nothing: only changes matter.
ZONES = {
    "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CST": -6,
    "CDT": -5, "EST": -5, "EDT": -4, "AST": -4, "ADT": -3, "GMT": 0, "UTC": 0, "WET": 0, "WEST": 1,
    "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "ACST": 9.5,
    "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
}  # fmt: skip
_ZONE = rf"\s({'|'.join(ZONES)})$"


def from_dates(table: Table, column: str, reading: Reading) -> Clock:
    cells = table.columns[column].to_pandas()
    if not table.is_text(column):
        tz = pd.DatetimeIndex(cells).tz
        return clocks.of_column(table, column, cells, lambda t: in_zone(t, tz).array if tz else t)
    if mostly(table, column, _PERIOD):
        return _from_periods(table, column, cells)
    if mostly(table, column, _SPLIT_YEAR) and (years := _from_split_years(table, column, cells)):
        return years
    if mostly(table, column, f"(?i){_MONTH_AND_YEAR}"):
        distinct = cells.drop_duplicates().str[:3]
        if (distinct == distinct.shift()).mean() > 0.5:  # Jan-19, Jan-20: these are days
            problem = "the dates lack a year. Add it, or set data.time_column=."
            raise table.refuse(0, column, problem)
        months = pd.to_datetime(cells, format="%b-%y", errors="coerce")
        return clocks.of_column(table, column, months, lambda new: clocks.formatted(new, "%b-%y"))
    if not mostly(table, column, _ZONE):
        return _from_text(table, column, cells, reading)
    zones = cells.str.extract(_ZONE)[0]
    table.require_all(column, zones.notna(), "has no known zone, as the others do. Correct it.")
    local = _from_text(table, column, cells.str.replace(_ZONE, "", regex=True), reading)
    clock, zone = in_named_zones(local, zones.to_numpy())
    return replace(clock, spell=lambda times: {column: clock.spell(times)[column] + f" {zone}"})


def in_named_zones(clock: Clock, zones: np.ndarray) -> tuple[Clock, str]:
    """The clock in UTC, and the zone of its latest row, in which new times are spelt."""
    shifts = (pd.Series(zones).map(ZONES).to_numpy(float) * 60).astype("m8[m]")
    times = clock.times - shifts
    latest = times.argmax()
    moved = replace(clock, times=times, spell=lambda new: clock.spell(new + shifts[latest]))
    return replace(moved, utc_offset=ZONES[zones[latest]], shifts=shifts), zones[latest]


def _from_text(table: Table, column: str, cells: pd.Series, reading: Reading) -> Clock:
    military = re.match(_MILITARY, cells.iloc[0])
    if military:
        cells = cells.str.replace(_MILITARY, r"\1 \3:\4", regex=True)
    late = matches(pa.array(cells), _LATE)
    if late.any():
        cells = cells.str.replace(_LATE, r"\g<1>00\2", regex=True)
    iso, day_first = cells, None
    if year_last := mostly(table, column, _DAY_OR_MONTH_FIRST):
        iso, day_first = _year_first(table, column, cells, reading)
    zoned = matches(pa.array(cells), _OFFSET)
    problem = "differs from the first row in having a UTC offset or not. Give all one, or none."
    table.require_all(column, zoned == zoned[0], problem)
    parsed = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
    if parsed.isna().any():
        rest = parsed.isna() & matches(table.columns[column], DATE)
        others = pd.to_datetime(iso[rest], format="mixed", utc=True, errors="coerce")
        parsed = parsed.dt.as_unit("us").fillna(others.dt.as_unit("us"))
    table.require_all(column, parsed.notna(), NO_TIME)
    times = naive(pd.DatetimeIndex(parsed)) + late.astype("m8[D]")

    # New times follow the latest cell: its format, and its offset if it has one.
    latest = cells.iloc[times.argmax()]
    offset = re.search(_OFFSET, latest)
    local, suffix = (latest[: offset.start(1)], offset[1]) if offset else (latest, "")
    shift = _shift(suffix)
    with warnings.catch_warnings(action="ignore"):
        form = guess_datetime_format(local, dayfirst=bool(year_last and day_first is not False))
    months = (f for f in _MONTH_FORMS if (clocks.formatted(times[:50], f) == cells[:50]).all())
    form = form or next(months, None)
    if not form or (not re.search("%[HI]", form) and (times != times.astype("M8[D]")).any()):
        form = "%Y-%m-%d %H:%M:%S"
    form = (form.replace(" %H:%M", f"{military[2]}%H%M") if military else form) + suffix

    def spell(new: np.ndarray) -> dict[str, np.ndarray]:
        index = pd.DatetimeIndex(new) + shift
        ending = (index - pd.Timedelta(days=1)).strftime(form.replace("%H", "24"))
        at_24 = late.any() & (index == index.normalize())
        return {column: np.where(at_24, ending, index.strftime(form))}

    hours = shift.total_seconds() / 3600 if offset else None
    clock = Clock((column,), times, spell, day_first, hours)
    if not (offset and reading.by_local_clock):
        return clock
    which, suffixes = pd.factorize(cells.str.extract(_OFFSET)[0])
    return replace(clock, shifts=np.array(list(map(_shift, suffixes)), "m8[us]")[which])


def _shift(suffix: str) -> datetime.timedelta:
    return pd.Timestamp(f"2000-01-01 00:00{suffix}").utcoffset() or datetime.timedelta(0)


def _from_split_years(table: Table, column: str, cells: pd.Series) -> Clock | None:
    """Fiscal or school years, such as 1985-86 or 1985/1986, if all cells are such."""
    first, sign, second = (own for _, own in cells.str.extract(_SPLIT_YEAR).items())
    if first.isna().any() or first.nunique() < 2:
        return None
    digits = len(second.iloc[0])
    if ((first.astype(int) + 1).astype(str).str[-digits:] != second).any():
        return None

    def spell(times: np.ndarray) -> np.ndarray:
        years = pd.DatetimeIndex(times).year
        return np.array([f"{year}{sign.iloc[0]}{str(year + 1)[-digits:]}" for year in years])

    return clocks.of_column(table, column, pd.to_datetime(first, format="%Y"), spell)


def _from_periods(table: Table, column: str, cells: pd.Series) -> Clock:
    """2024 Q1, 2024M01 or 2024-W01."""
    table.require_all(column, matches(table.columns[column], _PERIOD), NO_TIME)
    year = cells.str.extract(r"(^\d{4}|\d{4}$)")[0]
    number = cells.str.replace(r"^\d{4}|\d{4}$", "", regex=True).str.extract(r"(\d+)")[0]
    kind = re.findall("[QMW]", cells.iloc[0].upper())[0]
    if kind == "W":
        parsed = pd.to_datetime(year + "-" + number + "-1", format="%G-%V-%u", errors="coerce")
    else:
        month = 3 * number.astype(int) - 2 if kind == "Q" else number
        parsed = pd.to_datetime(year + "-" + month.astype(str), format="%Y-%m", errors="coerce")
    form = re.sub(r"\d+", "{number}", re.sub(r"^\d{4}|\d{4}$", "{year}", cells.iloc[0]))
    width = number.str.len().min()

    def spell(times: np.ndarray) -> np.ndarray:
        index = pd.DatetimeIndex(times)
        weeks = index.isocalendar()
        years = weeks.year if kind == "W" else index.year
        numbers = {"Q": index.quarter, "M": index.month, "W": weeks.week}[kind]
        pairs = zip(years, numbers, strict=True)
        return np.array([form.format(year=y, number=f"{n:0{width}}") for y, n in pairs])

    return clocks.of_column(table, column, parsed, spell)


def _year_first(
    table: Table, column: str, cells: pd.Series, reading: Reading
) -> tuple[pd.Series, bool | None]:
    """01/02/2024 rewritten as an ISO date, and whether the day came first, if that shows."""
    found = cells.str.extract(_DAY_OR_MONTH_FIRST)
    table.require_all(column, found[0].notna(), NO_TIME)
    first, second = found[0].astype(int), found[1].astype(int)
    day_first: bool | None
    if first.max() > 12 or second.max() > 12:
        day_first = bool((first > 12).sum() > (second > 12).sum())
    elif reading.day_first is not None:
        day_first = reading.day_first
    elif (first == second).all():
        day_first = None
    elif (even := _is_even(found[2], second, first)) != _is_even(found[2], first, second):
        day_first = even
        log.info(
            "%s: the dates in %r are read with the %s first, since only then are they evenly "
            "spaced. If that is wrong, pass --config.data.day_first=%s.",
            table.name, column, "day" if even else "month", str(not even).lower(),
        )  # fmt: skip
    else:
        row = int((first != second).argmax())
        raise table.refuse(
            row,
            column,
            f"{cells.iloc[row]} could have the day or the month first, as could every date here. "
            "Pass --config.data.day_first=true or false.",
        )
    day, month = (found[0], found[1]) if day_first else (found[1], found[0])
    problem = "has day and month the other way round from most rows. Correct it."
    table.require_all(column, month.astype(int) <= 12, problem)
    century = found[2].ge("69").map({True: "19", False: "20"})
    year = found[2].where(found[2].str.len() == 4, century + found[2])
    clock = found[3].str.replace(r"^(\d\d?)\.(\d\d)\.(\d\d)", r"\1:\2:\3", regex=True)
    iso = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + " " + clock
    return iso.str.strip(), day_first


def _is_even(year: pd.Series, month: pd.Series, day: pd.Series) -> bool:
    """Whether dates are about as far apart, but for one that is missing here and there."""
    days = np.unique(365.25 * year.astype(int) + 30.44 * month + day)
    gaps = np.diff(days)
    return len(gaps) > 2 and bool(gaps.max() < 3.5 * gaps.min())
