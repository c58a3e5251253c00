"""Times that are split over columns: year, month, day, hour and their kin."""

import calendar
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tst_jax.io.tables.clocks import NO_TIME, Clock, naive, plus
from tst_jax.io.tables.dates import MONTHS
from tst_jax.io.tables.numbers import matches
from tst_jax.io.tables.table import Table

PLAIN = ("year", "month", "day", "hour", "minute", "second")
# Each part's names and range. Short ones name measurements too (mm, min), so their values must fit.
_PARTS = {
    "year": ("year|yy|yyyy|yr|jahr|a[ñn]o|ann[ée]e|anno|jaar", 0, 2200),
    "month": ("month|mm|mo|mon|mnth|mth|monat|mes|mois|mese|maand", 1, 12),
    "day": ("day|dd|dy|tag|d[ií]a|jour|giorno|dag", 1, 31),
    "day_of_year": ("doy|day.?of.?year|[jy]day|julian(.?day)?|jd|dy", 1, 366),
    "quarter": ("quarter|qtr|q", 1, 4),
    "week": ("week|wk|kw", 1, 53),
    "hour": ("hours?|hh|hr|he|hour.?ending|stunde|hora|heure|uur|time|hhmm(ss)?|hrmn", 0, 240_000),
    "minute": ("minutes?|mm|mn|min|mi", 0, 59),
    "second": ("seconds?|ss|sec", 0, 60),
}
_OF_DAY = ("hour", "minute", "second")

Parts = dict[str, str]  # from a part's name to its column


def find_parts(table: Table, pool: Sequence[str]) -> Parts:
    parts: Parts = {}
    for part, (names, low, high) in _PARTS.items():
        free = [c for c in pool if re.fullmatch(names, c.lower()) and c not in parts.values()]
        for column in sorted(free, key=lambda column: column.lower() != part):
            values = _values(table, column, part)
            if values is None:
                continue
            if column.lower() in PLAIN or (low <= values.min() and values.max() <= high):
                parts[part] = column
                break
    if "day" in parts and "month" not in parts:
        parts.setdefault("day_of_year", parts.pop("day"))
    return parts


def _values(table: Table, column: str, part: str) -> np.ndarray | None:
    if column.lower() in PLAIN and table.is_numeric(column):
        return table.numbers(column)
    if table.is_numeric(column) or not table.is_text(column):
        return table.whole(column)
    cells = table.columns[column]
    if part == "month" and matches(cells, rf"(?i)^({MONTHS})[a-z]*$").all():
        return pd.to_datetime(cells.to_pandas().str[:3], format="%b").dt.month.to_numpy()
    if part == "quarter" and matches(cells, "(?i)^q[1-4]$").all():
        return cells.to_pandas().str[1:].to_numpy(int)
    return None


def date_parts(parts: Parts) -> Parts:
    """Those that make a date, if any do."""
    for needed in (("month", "day"), ("day_of_year",), ("month",), ("week",), ("quarter",)):
        if {"year", *needed} <= set(parts):
            return {part: parts[part] for part in ("year", *needed)}
    return {}


def from_parts(table: Table, parts: Parts) -> Clock:
    own = {part: np.asarray(_values(table, c, part)) for part, c in parts.items()}
    short = own["year"].max() < 100
    year = own["year"] + short * np.where(own["year"] < 69, 2000, 1900)
    month = own.get("month", 3 * own.get("quarter", np.ones(1)) - 2) + 0 * year
    frame = pd.DataFrame({"year": year, "month": month, "day": own.get("day", 1)})
    parsed = pd.DatetimeIndex(pd.to_datetime(frame, errors="coerce"))
    problem = "does not make a date with its year and month. Correct or remove that row."
    table.require_all(list(parts.values())[-1], parsed.notna(), problem)
    days = own.get("day_of_year", 1) - 1
    if "week" in own:  # the first week is that of 4 January
        days = 3 - (parsed.day_of_week.to_numpy() + 3) % 7 + 7 * (own["week"] - 1)

    def spell(times: np.ndarray) -> dict[str, np.ndarray]:
        index = pd.DatetimeIndex(times)
        fields = index.isocalendar() if "week" in own else index
        new = {part: np.asarray(getattr(fields, part), int) for part in parts}
        new["year"] = new["year"] % 100 if short else new["year"]
        return {c: _like(table, c, own[part], new[part]) for part, c in parts.items()}

    return Clock(tuple(parts.values()), naive(parsed) + np.asarray(days).astype("m8[D]"), spell)


def _like(table: Table, column: str, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Numbers as the column has spelt them before: 03, Mar or Q1."""
    if not table.is_text(column):
        return new
    distinct, rows = np.unique(old, return_index=True)
    before = dict(zip(distinct.tolist(), table.labels(column)[rows], strict=True))
    if all(cell == f"{number:g}" for number, cell in before.items()):
        return new
    if (name := next(iter(before.values()))).isalpha():
        names = calendar.month_abbr if {*map(len, before.values())} == {3} else calendar.month_name
        return np.array([names[n].upper() if name.isupper() else names[n] for n in new], object)
    width = min(map(len, before.values()))
    return np.array([before.get(n, f"{n:0{width}}") for n in new.tolist()], object)


def plus_parts(clock: Clock, table: Table, parts: Parts) -> Clock:
    """Adds the time of day: from columns with plain names, or that follow on, or are needed."""
    used: Parts = {}
    seconds, last = np.zeros(len(table)), clock.columns[-1]
    values = {part: table.numbers(parts[part]) for part in _OF_DAY if part in parts}
    # An hour may have its minutes, and seconds, attached: 1330.
    packed = next((n for n in (1, 100) if np.nanmax(values["hour"]) <= 24 * n), 10_000)
    for part, own in values.items():
        column = parts[part]
        follows = table.places[column] == table.places[last] + 1 and last in parts.values()
        needed = pd.Series(clock.times + seconds.astype("m8[s]")).duplicated().any()
        if column.lower() not in PLAIN and not (needed or follows):
            break
        if part == "hour" and packed > 1:
            hour, rest = np.divmod(own * (10_000 // packed), 10_000)
            own = hour + rest // 100 / 60 + rest % 100 / 3600
            if (rest >= 6000).any() or (rest % 100 >= 60).any():
                break  # a heart rate, say
        table.require_all(column, abs(own - 30) <= 30, NO_TIME)
        seconds += own * 60 ** (2 - _OF_DAY.index(part))
        used[part], last = column, column

    def spell(times: np.ndarray) -> dict[str, np.ndarray]:
        index = pd.DatetimeIndex(times)
        new = {part: getattr(index, part).to_numpy() for part in _OF_DAY}
        hhmmss = 10_000 * new["hour"] + 100 * new["minute"] + new["second"]
        new["hour"] = hhmmss * packed // 10_000
        return {c: _like(table, c, values[part], new[part]) for part, c in used.items()}

    return plus(clock, table, tuple(used.values()), seconds.round(6), spell) if used else clock


def repeats_time(table: Table, column: str, clock: Clock) -> bool:
    """Whether a column beside the clock's only spells a part of it again."""
    if column.lower() in PLAIN:
        return True
    if clock.times.dtype.kind != "M":
        return False
    for part in find_parts(table, [column]).keys() & {*PLAIN, "day_of_year"}:
        own = getattr(pd.DatetimeIndex(clock.times), part)
        return own.nunique() > 1 and bool((own == _values(table, column, part)).all())
    return False
