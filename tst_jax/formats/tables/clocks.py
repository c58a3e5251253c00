"""Reading each form of time, and spelling new times the same way."""

import re
import warnings
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from tst_jax.formats.reading import Reading
from tst_jax.formats.tables.numbers import Numbers, matches
from tst_jax.formats.tables.table import Table

PARTS = ("year", "month", "day", "hour", "minute", "second")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_DAY_OR_MONTH_FIRST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})(?:\b|T),?\s*(.*)$"
DATE = (
    r"(?i)^\d{4}[-/]\d\d?($|[-/]\d)|^\d{4}\.\d\d?\.\d|^\d{8}T\d"  # year first
    r"|^\d\d?[-/.]\d\d?[-/.]\d\d"  # year last
    rf"|\b{_MONTH}[a-z]*[-., ]+\d\d?(\d\d\b|,? \d{{4}})|\d[- ]{_MONTH}[a-z]*[- ]\d\d"
)
TIME_OF_DAY = r"(?i)^(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|\.(\d\d)\.(\d\d))\s*([ap]m)?$"
_OFFSET = r":\d\d(?:\.\d+)?\s*(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
_DAY = np.timedelta64(86_400_000_000, "us")
Spelling = Callable[[np.ndarray], dict[str, np.ndarray]]  # times to the cells of the time columns


@dataclass(frozen=True, eq=False)
class Clock:
    columns: tuple[str, ...]
    times: np.ndarray  # per row: datetime64[us], in UTC if zones are known; or plain numbers
    spell: Spelling
    day_first: bool | None = None
    zoned: bool = False


def localised(clock: Clock, table: Table, zone: str, ids: np.ndarray) -> Clock:
    """Wall-clock times as UTC. Of an hour that occurs twice, the earlier row is summer time."""
    if clock.zoned or clock.times.dtype.kind != "M":
        return clock
    if zone not in zoneinfo.available_timezones():
        raise table.refuse(
            0,
            clock.columns[0],
            f"data.timezone={zone} is no known zone. Use a name such as Europe/Rome.",
        )
    newest_first = clock.times[0] > clock.times[-1]
    again = pd.DataFrame({"id": ids, "time": clock.times}).duplicated(
        keep="last" if newest_first else "first"
    )
    aware = pd.DatetimeIndex(clock.times).tz_localize(
        zone, ambiguous=~again.to_numpy(), nonexistent="NaT"
    )
    _require_all(
        table, clock.columns[-1], aware.notna(), f"does not occur in {zone}. Check data.timezone."
    )
    return replace(
        clock,
        times=_naive(aware),
        spell=lambda times: clock.spell(_in_zone(times, zone).tz_localize(None).to_numpy()),
        zoned=True,
    )


def mostly(table: Table, column: str, pattern: str) -> bool:
    return bool(matches(table.columns[column][:500], pattern).mean() > 0.5)


def _require_all(
    table: Table,
    column: str,
    good: np.ndarray,
    problem: str = "is not a time like the others. Correct or remove that row.",
) -> None:
    for row in np.flatnonzero(~np.asarray(good))[:1]:
        cell = table.columns[column][row].as_py()
        raise table.refuse(
            row, column, f"{'an empty cell' if cell in ('', None) else repr(cell)} {problem}"
        )


def _naive(times: pd.DatetimeIndex) -> np.ndarray:
    return (times.tz_convert(None) if times.tz else times).to_numpy().astype("M8[us]")


def _in_zone(times: np.ndarray, zone: object) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times).tz_localize("UTC").tz_convert(zone)


def from_dates(table: Table, column: str, reading: Reading) -> Clock:
    cells = table.columns[column].to_pandas()
    if not table.is_text(column):
        typed = pd.DatetimeIndex(cells)
        _require_all(table, column, typed.notna())
        return Clock(
            (column,),
            _naive(typed),
            lambda times: {column: _in_zone(times, typed.tz).array if typed.tz else times},
            zoned=bool(typed.tz),
        )

    iso, day_first = cells, None
    if mostly(table, column, _DAY_OR_MONTH_FIRST):
        iso, day_first = _year_first(table, column, cells, reading)
    zoned = matches(table.columns[column], _OFFSET)
    _require_all(
        table,
        column,
        zoned == zoned[0],
        "differs from the first row in having a UTC offset or not. Give all rows one, or none.",
    )
    parsed = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
    rest = parsed.isna() & matches(table.columns[column], DATE)
    if rest.any():
        parsed = parsed.dt.as_unit("us").fillna(
            pd.to_datetime(iso[rest], format="mixed", utc=True, errors="coerce").dt.as_unit("us")
        )
    _require_all(table, column, parsed.notna())
    times = _naive(pd.DatetimeIndex(parsed))

    # New times follow the latest cell: its format, and its offset if it has one.
    latest = cells.iloc[times.argmax()]
    offset = re.search(_OFFSET, latest)
    local, suffix = (latest[: offset.start(1)], offset[1]) if offset else (latest, "")
    shift = (
        pd.Timestamp(f"2000-01-01 00:00{suffix}").utcoffset()
        if suffix[1:2].isdigit()
        else pd.Timedelta(0)
    )
    with warnings.catch_warnings(action="ignore"):
        form = guess_datetime_format(local, dayfirst=bool(day_first))
    if not form or (
        "%H" not in form and "%I" not in form and (times != times.astype("M8[D]")).any()
    ):
        form = "%Y-%m-%d %H:%M:%S"
    return Clock(
        (column,),
        times,
        lambda new: {column: (pd.DatetimeIndex(new) + shift).strftime(form + suffix).to_numpy()},
        day_first,
        bool(offset),
    )


def _year_first(
    table: Table, column: str, cells: pd.Series, reading: Reading
) -> tuple[pd.Series, bool]:
    """01/02/2024 rewritten as an ISO date, and whether the day came first."""
    found = cells.str.extract(_DAY_OR_MONTH_FIRST)
    _require_all(table, column, found[0].notna())
    first, second = found[0].astype(int), found[1].astype(int)
    if first.max() > 12 or second.max() > 12:
        day_first = bool((first > 12).sum() > (second > 12).sum())
    elif reading.day_first is not None:
        day_first = reading.day_first
    elif (first == second).all():
        day_first = True
    else:
        row = int((first != second).argmax())
        raise table.refuse(
            row,
            column,
            f"{cells.iloc[row]} could have the day or the month first, as could every date here. "
            "Pass --config.data.day_first=true or false.",
        )
    day, month = (found[0], found[1]) if day_first else (found[1], found[0])
    _require_all(
        table,
        column,
        month.astype(int) <= 12,
        "has day and month the other way round from most rows. Correct it.",
    )
    year = found[2].where(
        found[2].str.len() == 4, found[2].ge("69").map({True: "19", False: "20"}) + found[2]
    )
    clock = found[3].str.replace(r"^(\d\d?)\.(\d\d)\.(\d\d)", r"\1:\2:\3", regex=True)
    iso = year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + " " + clock
    return iso.str.strip(), day_first


def from_parts(table: Table, numbers: Numbers, parts: dict[str, str]) -> Clock:
    used = {part: parts[part] for part in PARTS[:3] if part in parts}
    frame = pd.DataFrame(
        {"day": 1} | {part: numbers.values(column) for part, column in used.items()}
    )
    parsed = pd.DatetimeIndex(pd.to_datetime(frame, errors="coerce"))
    _require_all(
        table,
        list(used.values())[-1],
        parsed.notna(),
        "does not make a date with its year and month. Correct or remove that row.",
    )
    return Clock(tuple(used.values()), _naive(parsed), lambda times: _spell_parts(times, used))


def _spell_parts(times: np.ndarray, used: dict[str, str]) -> dict[str, np.ndarray]:
    return {
        column: getattr(pd.DatetimeIndex(times), part).to_numpy() for part, column in used.items()
    }


def plus_parts(clock: Clock, table: Table, numbers: Numbers, parts: dict[str, str]) -> Clock:
    used = {part: parts[part] for part in PARTS[3:] if part in parts}
    seconds = np.zeros(len(table))
    for part, column in used.items():
        _require_all(table, column, abs(numbers.values(column) - 30) <= 30)
        seconds += numbers.values(column) * {"hour": 3600, "minute": 60, "second": 1}[part]
    return _plus(clock, tuple(used.values()), seconds, lambda times: _spell_parts(times, used))


def _seconds_of_day(table: Table, column: str) -> tuple[np.ndarray, Spelling]:
    cells = table.columns[column].to_pandas()
    found = cells.str.extract(TIME_OF_DAY)
    _require_all(table, column, found[0].notna())
    hour, half = found[0].astype(int), found[5].str.lower()
    hour = hour.where(half.isna(), hour % 12 + 12 * (half == "pm"))
    minute = found[1].fillna(found[3]).astype(int)
    second = found[2].fillna(found[4]).fillna("0").str.replace(",", ".").astype(float)
    form = (
        "%H.%M.%S" if found[3].notna().any() else "%H:%M:%S" if found[2].notna().any() else "%H:%M"
    )
    if half.notna().any():
        form = form.replace("%H", "%I") + " %p"
    seconds = (3600 * hour + 60 * minute + second).to_numpy()
    return seconds, lambda times: {column: pd.DatetimeIndex(times).strftime(form).to_numpy()}


def plus_time_of_day(clock: Clock, table: Table, column: str) -> Clock:
    return _plus(clock, (column,), *_seconds_of_day(table, column))


def _plus(clock: Clock, columns: tuple[str, ...], seconds: np.ndarray, spell: Spelling) -> Clock:
    def both(times: np.ndarray) -> dict[str, np.ndarray]:
        return clock.spell(times.astype("M8[D]").astype("M8[us]")) | spell(times)

    return replace(
        clock,
        columns=clock.columns + columns,
        times=clock.times + _microseconds(seconds),
        spell=both,
    )


def from_time_of_day(table: Table, column: str) -> Clock:
    """Without a date, a jump back of more than half a day means that midnight has passed."""
    seconds, spell = _seconds_of_day(table, column)
    days = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -43_200)
    return Clock((column,), np.datetime64(0, "us") + _microseconds(seconds + 86_400 * days), spell)


def _microseconds(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype("m8[us]")


def from_numbers(table: Table, numbers: Numbers, column: str) -> Clock:
    """YYYYMMDD, Unix time in any unit, Excel's day numbers, or a plain count."""
    values = numbers.values(column)
    _require_all(table, column, ~np.isnan(values))
    low, high = values.min(), values.max()

    def clock(times: np.ndarray, convert: Callable[[np.ndarray], np.ndarray]) -> Clock:
        def spell(times: np.ndarray) -> dict[str, np.ndarray]:
            new = np.round(convert(times), 9)
            return {column: new if (new % 1).any() else new.astype(np.int64)}

        return Clock((column,), times, spell)

    digits = len(str(int(high)))
    if digits in (8, 10, 12, 14) and str(low)[:2] in ("19", "20") and not (values % 1).any():
        form = "%Y%m%d%H%M%S"[: digits - 2]
        parsed = pd.to_datetime(values.astype(np.int64).astype(str), format=form, errors="coerce")
        if parsed.notna().all():
            return clock(
                _naive(parsed), lambda t: np.array(pd.DatetimeIndex(t).strftime(form), int)
            )
    per_second = next((n for n in (1, 1e3, 1e6, 1e9) if 1e8 * n <= low <= high < 5e9 * n), None)
    if per_second:
        times = np.datetime64(0, "us") + _microseconds(values / per_second)
        return replace(clock(times, lambda t: t.astype(np.int64) / 1e6 * per_second), zoned=True)
    if 20_000 <= low <= high < 80_000 and re.search("(?i)date|time", column):
        seconds = values * 86_400
        whole = len(np.unique(seconds.round())) == len(np.unique(seconds))  # the rest is rounding
        times = _EXCEL_EPOCH + _microseconds(seconds.round(0 if whole else 3))
        return clock(times, lambda t: (t - _EXCEL_EPOCH) / _DAY)
    return clock(values, lambda t: t)
