"""A table's times with the way to spell new ones; and times of day, and times in digits."""

import re
import zoneinfo
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.io.tables.numbers import matches
from tst_jax.io.tables.table import Table

NO_TIME = "is not a time like the others. Correct or remove that row."
TIME_OF_DAY = (  # or elapsed, such as 127:30
    r"(?i)^(?:(\d{1,6}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(\d\d?)\.(\d\d)\.(\d\d))\s*([ap]m)?$"
)
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
_DAY = np.timedelta64(86_400_000_000, "us")
Spelling = Callable[[np.ndarray], dict[str, np.ndarray]]  # times to the cells of the time columns


@dataclass(frozen=True, eq=False)
class Clock:
    columns: tuple[str, ...]
    times: np.ndarray  # per row: datetime64[us], in UTC if zones are known; or plain numbers
    spell: Spelling
    day_first: bool | None = None
    utc_offset: float | None = None  # in hours, at its latest time, if zones are known
    zone: Any = None  # if it has a name; or else,
    shifts: np.ndarray | None = None  # each row's UTC offset, if the local clock is wanted

    @property
    def zoned(self) -> bool:
        return self.utc_offset is not None


def of_column(table: Table, column: str, parsed: Any, spell: Callable[[np.ndarray], Any]) -> Clock:
    """Refuses a cell that could not be parsed. `spell` gives the column's cells for new times."""
    index = pd.DatetimeIndex(parsed)
    table.require_all(column, index.notna(), NO_TIME)
    clock = Clock((column,), naive(index), lambda new: {column: spell(new)})
    return replace(clock, utc_offset=utc_offset(index), zone=index.tz)


def utc_offset(times: pd.DatetimeIndex) -> float | None:
    known = times.tz and times.notna().any()
    return times.max().utcoffset().total_seconds() / 3600 if known else None


def from_wall_clock(times: np.ndarray, zone: str, ids: np.ndarray | int = 0) -> pd.DatetimeIndex:
    """Of an hour that occurs twice, the earlier row is summer time. One that is skipped is NaT."""
    newest_first = times[0] > times[-1]
    rows = pd.DataFrame({"id": ids, "time": times})
    again = rows.duplicated(keep="last" if newest_first else "first").to_numpy()
    return pd.DatetimeIndex(times).tz_localize(zone, ambiguous=~again, nonexistent="NaT")


def localised(clock: Clock, table: Table, zone: str, ids: np.ndarray) -> Clock:
    """Wall-clock times as UTC."""
    if clock.times.dtype.kind != "M":
        return clock
    known = zone in zoneinfo.available_timezones()
    if clock.zoned:
        return replace(clock, zone=zone) if known else clock
    if not known:
        problem = f"data.timezone={zone} is no known zone. Use a name such as Europe/Rome."
        raise table.refuse(0, clock.columns[0], problem)
    aware = from_wall_clock(clock.times, zone, ids)
    problem = f"does not occur in {zone}. Check data.timezone."
    table.require_all(clock.columns[-1], aware.notna(), problem)

    def spell(times: np.ndarray) -> dict[str, np.ndarray]:
        return clock.spell(in_zone(times, zone).tz_localize(None).to_numpy())

    return replace(clock, times=naive(aware), spell=spell, utc_offset=utc_offset(aware), zone=zone)


def mostly(table: Table, column: str, pattern: str) -> bool:
    return bool(matches(table.columns[column][:500], pattern).mean() > 0.5)


def naive(times: pd.DatetimeIndex) -> np.ndarray:
    return (times.tz_convert(None) if times.tz else times).to_numpy().astype("M8[us]")


def in_zone(times: np.ndarray, zone: object) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times).tz_localize("UTC").tz_convert(zone)


def formatted(times: np.ndarray, form: str) -> np.ndarray:
    return pd.DatetimeIndex(times).strftime(form).to_numpy()


def seconds_of_day(table: Table, column: str) -> tuple[np.ndarray, Spelling]:
    cells = table.columns[column].to_pandas()
    found = cells.str.extract(TIME_OF_DAY)
    hour, minute, second = (found[i].fillna(found[i + 3]) for i in range(3))
    table.require_all(column, hour.notna(), NO_TIME)
    hour, minute, half = hour.astype(int), minute.astype(int), found[6].str.lower()
    hour = hour.where(half.isna(), hour % 12 + 12 * (half == "pm"))
    second = second.fillna("0").str.replace(",", ".").astype(float)
    dotted, with_seconds = found[3].notna().any(), found[2].notna().any()
    form = "%H.%M.%S" if dotted else "%H:%M:%S" if with_seconds else "%H:%M"
    if half.notna().any():
        form = form.replace("%H", "%I") + " %p"
    seconds = (3600 * hour + 60 * minute + second).to_numpy()
    return seconds, lambda times: {column: formatted(times, form)}


def plus(
    clock: Clock, table: Table, columns: tuple[str, ...], seconds: np.ndarray, spell: Spelling
) -> Clock:
    """A date, and further columns that hold the time of day."""

    def both(times: np.ndarray) -> dict[str, np.ndarray]:
        late = (times == times.astype("M8[D]")) & (seconds.max() >= 86_400)
        cells, hour = spell(times), columns[0]
        if late.any():  # this table ends its days at 24:00
            cells[hour] = np.where(late, table.labels(hour)[seconds.argmax()], cells[hour])
        return clock.spell((times.astype("M8[D]") - late.astype(int)).astype("M8[us]")) | cells

    times = clock.times + microseconds(seconds)
    return replace(clock, columns=clock.columns + columns, times=times, spell=both)


def from_time_of_day(table: Table, column: str) -> Clock:
    """Without a date, a jump back of more than half a day means that midnight has passed."""
    seconds, spell = seconds_of_day(table, column)

    def elapsed(times: np.ndarray) -> dict[str, np.ndarray]:
        pairs = zip(times.astype("M8[h]").astype(int), spell(times)[column], strict=True)
        return {column: np.array([f"{hours}{cell[2:]}" for hours, cell in pairs])}

    if seconds.max() > 86_400:
        return Clock((column,), np.datetime64(0, "us") + microseconds(seconds), elapsed)
    days = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -43_200)
    return Clock((column,), np.datetime64(0, "us") + microseconds(seconds + 86_400 * days), spell)


def microseconds(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype("m8[us]")


def from_numbers(table: Table, column: str) -> Clock:
    """A date in digits, Unix time in any unit, Excel's day numbers, or a plain count."""
    values = table.numbers(column)
    table.require_all(column, ~np.isnan(values), NO_TIME)
    low, high = values.min(), values.max()

    def clock(times: np.ndarray, convert: Callable[[np.ndarray], np.ndarray]) -> Clock:
        def spell(times: np.ndarray) -> dict[str, np.ndarray]:
            new = np.round(convert(times), 9)
            return {column: new if (new % 1).any() else new.astype(np.int64)}

        return Clock((column,), times, spell)

    if (stamped := from_digits(values)) is not None:
        form = "%Y%m%d%H%M%S"[: len(str(int(high))) - 2]
        return clock(stamped, lambda t: formatted(t, form).astype(int))
    short = {6: "%y%m%d", 7: "%Y%j"}.get(len(str(int(high))))
    if short and re.search("(?i)dat", column):
        parsed = pd.to_datetime(values.astype(np.int64).astype(str), format=short, errors="coerce")
        if parsed.notna().all():
            return clock(naive(parsed), lambda t: formatted(t, short).astype(int))
    per_second = next((n for n in (1, 1e3, 1e6, 1e9) if 1e8 * n <= low <= high < 5e9 * n), None)
    if per_second:
        times = np.datetime64(0, "us") + microseconds(values / per_second)
        return replace(clock(times, lambda t: t.astype(np.int64) / 1e6 * per_second), utc_offset=0)
    if 20_000 <= low <= high < 80_000 and re.search("(?i)date|time", column):
        seconds = values * 86_400
        whole = len(np.unique(seconds.round())) == len(np.unique(seconds))  # the rest is rounding
        times = _EXCEL_EPOCH + microseconds(seconds.round(0 if whole else 3))
        return clock(times, lambda t: (t - _EXCEL_EPOCH) / _DAY)
    return clock(values, lambda t: t)


def from_digits(values: np.ndarray) -> np.ndarray | None:
    """The times, if the numbers are all YYYYMM, or that and the day, hour, minute or second."""
    digits = len(str(int(values.max())))
    if digits not in (6, 8, 10, 12, 14) or (values % 1).any():
        return None
    if not 1800 <= values.min() / 10 ** (digits - 4) <= values.max() / 10 ** (digits - 4) < 2100:
        return None
    full = values.astype(np.int64) * 10 ** (14 - digits) + (digits == 6) * 10**6
    day, hour, minute, second = full // 10**6, full // 10**4 % 100, full // 100 % 100, full % 100
    dates = pd.to_datetime(day.astype(str), format="%Y%m%d", errors="coerce")
    if dates.isna().any() or hour.max() > 24 or max(minute.max(), second.max()) > 59:
        return None
    return naive(dates) + microseconds(3600 * hour + 60 * minute + second)
