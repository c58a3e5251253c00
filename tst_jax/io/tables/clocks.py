"""Times as tables write them: reading them, and spelling new ones in the same way.

A *clock* names the kind of each column that holds a part of the time, as in
`{"Date": "date", "Time": "time of day"}`. A kind of text is a few patterns, whose groups are named
as `strftime`'s directives are. A new time is spelt by putting its fields into a cell of the table.
"""

import re
import zoneinfo
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Shaped

from tst_jax.errors import InputError
from tst_jax.io.schema import Schema
from tst_jax.io.tables.numbers import Flags, Integers, Numbers
from tst_jax.io.tables.table import Table, remembered
from tst_jax.series.time import DAY, SECOND, Times, ticks

Clock = Mapping[str, str]
Fields = dict[str, Numbers]  # by directive, with NaN where a cell has none
Offsets = Shaped[np.ndarray, " rows"]  # from UTC, as timedelta64

MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# Hours east of UTC. A name that is used in two places costs nothing: only changes matter.
ZONES = {
    "HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CST": -6,
    "CDT": -5, "EST": -5, "EDT": -4, "AST": -4, "ADT": -3, "GMT": 0, "UTC": 0, "WET": 0, "WEST": 1,
    "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "ACST": 9.5,
    "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "Z": 0,
}  # fmt: skip
# What stands for `%X` in a form. Unlike in `strftime`, `%y` may be a whole year too.
_DIRECTIVES = {
    "Y": r"(?P<Y>\d{4})",
    "y": r"(?P<Y>\d{4}|\d\d)",
    "q": "(?P<q>[1-4])",  # a quarter
    "m": r"(?P<m>\d\d?)",
    "b": f"(?P<m>(?:{MONTHS})[a-z]*)",
    "V": r"(?P<V>\d\d?)",
    "d": r"(?P<d>\d\d?)",
    "a": "(?P<a>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*)",
    "H": r"(?P<H>\d\d?)",
    "M": r"(?P<M>\d\d)",
    "S": r"(?P<S>\d\d)(?:[.,](?P<f>\d+))?",
    "p": "(?P<p>[ap]m)",
    "z": rf"(?P<z>[-+](?:1[0-4]|0?\d)(?::?\d\d)?|{'|'.join(ZONES)})",
}
# Behind a date, minutes and seconds may lack their colons, or else their leading zeros.
_TIME = (
    r"%H(?:[:.h]?(?P<M>\d\d|\b\d)(?:[:.]?(?P<S>\d\d|\b\d)(?:[.,](?P<f>\d+))?)?)?"
    r"\s*%p?\s*(?:(?:GMT|UTC)?%z(?: [a-z]{3,4})?)?"
)


def _days(*forms: str) -> list[str]:
    """Returns these forms of a day, with a weekday and a time where a cell has them."""
    return [rf"(?:%a,? )?{form}\.?(?:(?:[-T :_]|, | at | - )\s*{_TIME})?" for form in forms]


_DATES = [
    *_days(
        "%Y[-/.]%m[-/.]%d",
        "%d(?:st|nd|rd|th)?[-/. ]*%b[-/., ]*%y",
        "%Y[-/ ]%b[-/ ]%d",
        "%b[-., ]+%d(?:st|nd|rd|th)?,?[ -]%Y",
    ),
    rf"%Y(?P<m>\d\d)(?P<d>\d\d)(?:[T :]?{_TIME})?",
    "%Y[-/.]%m[-/.]%d %a", f"{_TIME},? %d[- ]%b[- ]%y",
    "%Y[-/ _]?[-/m]%m", "%m[-/]%Y", "%b[-., ]+%Y", "%b-%y",
    "%Y[-/ _]?q%q", "q%q[-/ _]?%Y", "%Y[-/ _]?w%V",
]  # fmt: skip
FORMS = {
    "date": _DATES,
    "date, day first": _days("%d[-/.]%m[-/.]%y") + _DATES,
    "date, month first": _days("%m[-/.]%d[-/.]%y") + _DATES,
    "fiscal year": [r"%Y[-/–](?P<n>\d{4}|\d\d)"],  # with the next year
    "yyyymm": [r"%Y(?P<m>\d\d)"],
    "yymmdd": [r"%y(?P<m>\d\d)(?P<d>\d\d)"],
    "yyyyddd": [r"%Y(?P<j>\d{3})"],
    "time of day": [r"(?P<H>\d{1,6}):%M(?::%S)?\s*%p?\s*%z?", r"%H\.%M\.%S", r"%H\s*%p"],
    "hhmm": ["%H%M"],
    "hhmmss": ["%H%M%S"],
    "year": [r"(?P<Y>\d{4}|\d\d?)"],
    "month": ["%m", "%b"],
    "day": ["%d"],
    "day of the year": [r"(?P<j>\d{1,3})"],
    "quarter": ["q?%q"],
    "week": ["%V"],
    "hour": [r"(?P<H>\d+\.?\d*)"],
    "minute": [r"(?P<M>\d+\.?\d*)"],
    "second": [r"(?P<S>\d+\.?\d*)"],
    "zone": ["%z"],
}
FORMS["elapsed time"] = [*FORMS["time of day"], r"(?P<D>\d+) days?,? %H:%M:%S"]
# Kinds of number: the ticks in a unit, and those of their 0.
COUNTS = {
    "Unix time": (SECOND, 0),
    "Unix time in ms": (1000, 0),
    "Unix time in µs": (1, 0),
    "Unix time in ns": (0.001, 0),
    "Excel time": (DAY, -25_569 * DAY),
}
NUMBER, TIMESTAMP, DURATION = "number", "timestamp", "duration"  # the last two are types
NO_TIME = "is not a time like the others. Correct or remove that row."


def patterns(kind: str) -> list[str]:
    """Returns the regular expressions of a kind of text."""
    return [re.sub(r"%(\w)", lambda x: _DIRECTIVES[x[1]], f"(?i)^{form}$") for form in FORMS[kind]]


def as_text(table: Table, column: str, kind: str) -> pa.Array:
    """Returns a column as text. Whole numbers are plain digits, with any zeros that they lost."""
    cells = table.cells(column)
    whole = table.whole(column)
    digits = table.is_text(column) and pc.all(pc.ascii_is_decimal(cells)).as_py()
    if whole is not None and not digits:
        cells = pa.array(whole.astype(np.int64))
    cells = cells.cast(pa.string()).fill_null("")
    return pc.ascii_lpad(cells, len(kind), "0") if kind in ("hhmm", "hhmmss", "yymmdd") else cells


def fields_of(cells: pa.Array, kind: str) -> tuple[Fields, Flags]:
    """Returns the fields of some cells, and which of those are of the kind at all."""
    coded = cells.dictionary_encode()  # each distinct cell is read once, and so is each word in it
    distinct = coded.dictionary
    fields: Fields = {}
    unread = np.arange(len(distinct))
    for pattern in patterns(kind):
        found = pc.extract_regex(distinct.take(unread), pattern)
        fits = np.asarray(found.is_valid())
        if not fits.any():
            continue
        for group in found.type:
            words = found.field(group.name).filter(fits).dictionary_encode()
            values = np.array([field_value(group.name, x) for x in words.dictionary.to_pylist()])
            if not np.isnan(values).all():
                field = fields.setdefault(group.name, np.full(len(distinct), np.nan))
                field[unread[fits]] = values[words.indices]
        unread = unread[~fits]
        if not len(unread):
            break
    rows = coded.indices.to_numpy()
    return {name: field[rows] for name, field in fields.items()}, ~np.isin(rows, unread)


def field_value(name: str, word: str) -> float:
    """Returns a field as a number. An offset is in seconds."""
    word = word.upper()
    if not word or name == "a":
        return np.nan
    if word in ZONES:
        return 3600 * ZONES[word]
    if offset := re.fullmatch(r"([-+])(\d\d?):?(\d\d)?", word):
        sign, hours, minutes = offset.groups("0")
        return 3600 * int(sign + hours) + 60 * int(sign + minutes)
    if name == "p":
        return word == "PM"
    if word.isalpha():
        return 1 + MONTHS.upper().split("|").index(word[:3])
    if name == "Y" and len(word) <= 2:
        return int(word) + (2000 if int(word) < 69 else 1900)
    return float(f"0.{word}" if name == "f" else word)


def from_fields(fields: Fields) -> tuple[Numbers, Flags]:
    """Returns the ticks of some fields, and which are valid. Without a year, it is 1970."""

    def field(name: str, default: int = 0) -> Any:
        return np.nan_to_num(fields.get(name, default), nan=default)

    hour = np.where(field("p", -1) < 0, field("H"), field("H") % 12 + 12 * field("p"))
    seconds = 3600 * (24 * field("D") + hour) + 60 * field("M") + field("S") + field("f")
    time = np.rint(seconds * SECOND)
    valid = (field("M") < 60) & (field("S") <= 60)
    if "Y" not in fields:
        return time, valid
    month = field("m", 1) + 3 * (field("q", 1) - 1)
    first = (12 * (field("Y", 1970) - 1970) + month - 1).astype("M8[M]")
    days = first.astype("M8[D]") + (field("d", 1) - 1).astype(int)
    # The first week is that of 4 January.
    monday = 3 - (days.astype(int) + 6) % 7 + 7 * (field("V") - 1)
    later = np.where(field("V"), monday, field("j", 1) - 1)
    in_range = (month >= 1) & (month <= 12) & (hour <= 24) & (field("j", 1) > 0) & (later < 366)
    return ticks(days) + later * DAY + time, valid & in_range & (days.astype("M8[M]") == first)


def is_kind(table: Table, column: str, kind: str) -> bool:
    """Returns whether every cell of a column is a valid time of this kind."""
    fields, fits = fields_of(as_text(table, column, kind), kind)
    return bool(fits.all() and from_fields(fields)[1].all())


class Stamps(NamedTuple):
    """The time of each row."""

    times: Times  # as written, on the clock of `offsets`
    offsets: Offsets | None = None  # if they are written
    zone: Any = None  # of a column of timestamps
    late: bool = False  # whether days end at hour 24


@remembered
def _written(table: Table, *clock: tuple[str, str]) -> Stamps:
    moments: Any = 0  # the ticks in a column that is no text
    in_text: Any = 0
    fields: Fields = {}
    offsets = zone = None
    for column, kind in clock:
        if kind in FORMS:
            own, fits = fields_of(as_text(table, column, kind), kind)
            fields |= own
            in_text, valid = from_fields(fields)
            table.require_all(column, fits & valid, NO_TIME)
        elif kind == TIMESTAMP:
            index = pd.DatetimeIndex(table.cells(column).to_pandas())
            table.require_all(column, index.notna(), NO_TIME)
            moments = ticks(index.tz_localize(None).to_numpy())
            zone = index.tz
            offsets = offsets_of(index) if zone else None
        else:
            values = table.numbers(column).astype(float)
            table.require_all(column, ~np.isnan(values), NO_TIME)
            if kind == NUMBER:
                return Stamps(values)
            unit, start = COUNTS.get(kind, (SECOND, 0))
            moments = np.rint(start + values * unit)
            if kind.startswith("Unix"):
                offsets = np.zeros(len(table), "m8[s]")
            elif unit == DAY:  # whose fractions are rounded
                exact = len(np.unique(moments.round(-6))) == len(np.unique(moments))
                moments = moments.round(-6 if exact else -3)
    if "z" in fields:
        offsets = fields["z"].astype("m8[s]")
        problem = "differs from the first row in having a UTC offset or not. Give all one, or none."
        table.require_all(column, np.isnat(offsets) == np.isnat(offsets[0]), problem)
    late = kind != "elapsed time" and 24 in fields.get("H", ())
    return Stamps((moments + in_text).astype("M8[us]"), offsets, zone, late)


def written(table: Table, clock: Clock, owners: Integers) -> Stamps:
    """Returns the times that the rows have, and refuses a cell that is none.

    Without a date, a jump back of over half a day within one of the `owners` is past midnight.
    """
    stamps = _written(table, *clock.items())
    if list(clock.values()) != ["time of day"]:
        return stamps
    jumps = pd.Series(ticks(stamps.times)).groupby(owners).diff() < -DAY / 2
    return stamps._replace(times=stamps.times + jumps.groupby(owners).cumsum().to_numpy("m8[D]"))


def local(table: Table, schema: Schema, stamps: Stamps, owners: Integers) -> Stamps:
    """Returns the times on the local clock: that of `data.timezone`, or else their own."""
    times, offsets, zone, _ = stamps
    if schema.timezone and times.dtype.kind == "M":
        zone = schema.timezone
        if zone not in zoneinfo.available_timezones():
            raise InputError(
                f"data.timezone={zone} is no known zone. Use a name such as Europe/Rome."
            )
        if offsets is None:
            index = from_wall_clock(times, zone, owners)
        else:
            index = in_zone(times - offsets, zone)
        problem = f"does not occur in {zone}. Check data.timezone."
        table.require_all(list(schema.clock)[-1], index.notna(), problem)
        times = index.tz_localize(None).to_numpy("M8[us]")
        offsets = offsets_of(index)
    if offsets is not None and not schema.local_clock:
        return Stamps(times - offsets, 0 * offsets)
    return Stamps(times, offsets, zone)


def in_zone(instants: Times, zone: Any) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone)


def offsets_of(index: pd.DatetimeIndex) -> Offsets:
    return (index.tz_localize(None) - index.tz_convert(None)).to_numpy("m8[s]")


def from_wall_clock(times: Times, zone: str, owners: Integers | int = 0) -> pd.DatetimeIndex:
    """Of an hour that occurs twice, the earlier row is summer time. One that is skipped is NaT."""
    newest_first = times[0] > times[-1]
    rows = pd.DataFrame({"id": owners, "time": times})
    again = rows.duplicated(keep="last" if newest_first else "first").to_numpy()
    return pd.DatetimeIndex(times).tz_localize(zone, ambiguous=~again, nonexistent="NaT")
