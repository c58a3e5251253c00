"""Finding a table's clock: the columns that hold its time, and the kind of each."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from tst_jax.errors import InputError
from tst_jax.io.schema import Schema
from tst_jax.io.tables import clocks
from tst_jax.io.tables.clocks import COUNTS, DURATION, NUMBER, TIMESTAMP, ZONES, Clock
from tst_jax.io.tables.numbers import Numbers, matches
from tst_jax.io.tables.table import Table
from tst_jax.series.time import DAY, Times, ticks

log = logging.getLogger(__name__)

PLAIN = ("year", "month", "day", "hour", "minute", "second")
_TIME_NAME = re.compile(
    r"(?i)(date[ _]?time|time[ _]?stamp|time[ _]?step|timepoints?|time|date|unix[ _]?(time)?"
    r"|yyyymm(dd(hh(mm(ss)?)?)?)?|(.*[ _])?(date|datum)|fecha|zeit)"
    r"([ _(\[]+([mun]?s|sec|seconds|min|h|utc|index|idx|epoch|unix)[)\]]?)?"
)
# These name measurements too: T is often a temperature. Their values have to count like a time.
_MAYBE_TIME = ("t", "ts", "ds", "step", "epoch", "frame", "seconds", *PLAIN)
# Each part's names and range. Short ones name measurements too (mm, min), so their values must fit.
_PARTS = {
    "year": ("year|yy|yyyy|yr|jahr|a[ñn]o|ann[ée]e|anno|jaar", 0, 2200),
    "month": ("month|mm|mo|mon|mnth|mth|monat|mes|mois|mese|maand", 1, 12),
    "day": ("day|dd|dy|tag|d[ií]a|jour|giorno|dag", 1, 31),
    "day of the year": ("doy|day.?of.?year|[jy]day|julian(.?day)?|jd|dy", 1, 366),
    "quarter": ("quarter|qtr|q", 1, 4),
    "week": ("week|wk|kw", 1, 53),
    "hour": ("hours?|hh|hr|he|hour.?ending|stunde|hora|heure|uur|time|hhmm(ss)?|hrmn", 0, 240_000),
    "minute": ("minutes?|mm|mn|min|mi", 0, 59),
    "second": ("seconds?|ss|sec", 0, 60),
}
# With a year, these make a date.
_DATE_PARTS = ("month", "day"), ("day of the year",), ("month",), ("week",), ("quarter",)
_YEAR_LAST = r"^\D*\d\d?[-/.]\d\d?[-/.]\d\d"
_STARTS_WITH_DATE = r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})(\D|$)"
SAMPLE = 500  # cells, which show what a column holds


def find_clock(table: Table, schema: Schema, free: list[str], by_values: bool) -> Clock:
    """Returns the clock, which is empty if the table has no time.

    Args:
        table: Without empty rows.
        schema: The user's settings, or a model's.
        free: The columns that have no other role.
        by_values: Whether numbers under any name are the time if they run like it.
    """
    chosen = table.named_by("time_column", schema.time_column)
    pool = free if chosen is None else chosen
    parts = _parts(table, pool)
    numeric = list(filter(table.is_numeric, pool))
    texts = [column for column in pool if table.is_text(column) and not table.is_numeric(column)]
    hours = [column for column in texts if _mostly(table, column, "elapsed time")]
    dated = [column for column in pool if _holds_dates(table, column, column in hours)]
    dated.sort(key=lambda column: (not _TIME_NAME.fullmatch(column), column in texts))
    durations = [column for column in pool if pa.types.is_duration(table.type_of(column))]
    counted = [column for column in numeric if chosen or _counts_time(table, column)]
    counted += [column for column in durations if re.search("(?i)^index$|elapsed", column)]
    stamped = [column for column in (numeric if by_values else counted) if _is_stamp(table, column)]
    split = next((("year", *x) for x in _DATE_PARTS if {"year", *x} <= {*parts}), None)

    if dated:
        clock = {dated[0]: _date_kind(table, dated[0], schema)}
    elif split and parts.get("month") not in stamped:
        clock = {parts[part]: part for part in split}
    elif stamped or counted:
        column = (stamped or counted)[0]
        clock = {column: DURATION if column in durations else _number_kind(table, column)}
    elif hours:
        fields, _ = clocks.fields_of(table.cells(hours[0]), "elapsed time")
        elapsed = "D" in fields or clocks.from_fields(fields)[0].max() > DAY
        as_before = "elapsed time" in schema.clock.values()
        return {hours[0]: "elapsed time" if elapsed or as_before else "time of day"}
    elif chosen:
        problem = "these are not dates, times or numbers. Correct data.time_column."
        raise table.refuse(0, chosen[0], problem)
    else:
        return {}
    stamps = clocks.written(table, clock, table.part)
    if stamps.times.dtype.kind != "M":
        return clock
    if not (ticks(stamps.times) % DAY).any():
        hours = [column for column in hours if column not in clock]
        clock |= {hours[0]: "time of day"} if hours else _time_of_day(table, clock, parts)
    # A column of names such as EST matters only if the clocks change within the table.
    for column in texts if stamps.offsets is None else ():
        if table.cells(column)[0].as_py() in ZONES:
            zones = set(table.labels(column))
            if len(zones) > 1 and zones <= {*ZONES}:
                return clock | {column: "zone"}
    return clock


def _mostly(table: Table, column: str, *kinds: str) -> bool:
    cells = table.cells(column)[:SAMPLE]
    return any(clocks.fields_of(cells, kind)[1].mean() > 0.5 for kind in kinds)


def _holds_dates(table: Table, column: str, like_hours: bool) -> bool:
    """Returns whether it does, even if in a spelling that then has to be refused."""
    if table.is_numeric(column):
        return False
    cells = table.cells(column)
    if not table.is_text(column):
        return pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type)
    # 10.03.04 could be a time of day, but is a date unless its name or a zero says otherwise.
    if like_hours and (column.lower() == "time" or matches(cells, r"^00|\.00\.").any()):
        return False
    plain = matches(cells[:SAMPLE], _STARTS_WITH_DATE).mean() > 0.5
    return plain or _mostly(table, column, "date, day first", "fiscal year")


def _date_kind(table: Table, column: str, schema: Schema) -> str:
    """Returns the kind of a column of dates."""
    if not table.is_text(column):
        return TIMESTAMP
    sample = table.cells(column).unique()[:SAMPLE]
    years, fits = clocks.fields_of(sample, "fiscal year")
    if fits.all() and len(fits) > 1 and not ((years["Y"] + 1 - years["n"]) % 100).any():
        return "fiscal year"
    months = sample.to_pandas().str[:3]
    if matches(sample, r"^\D+-\d\d$").all() and (months == months.shift()).mean() > 0.5:
        # Jan-19, Jan-20: these are days.
        raise table.refuse(0, column, "the dates lack a year. Add it, or set data.time_column=.")
    if not matches(table.cells(column), _YEAR_LAST).any():
        return "date"
    return "date, day first" if _has_day_first(table, column, schema) else "date, month first"


def _has_day_first(table: Table, column: str, schema: Schema) -> bool:
    """Returns the order in dates such as 01/02/2024. Their own evidence counts before a setting."""
    cells = table.cells(column)
    fields, fits = clocks.fields_of(cells, "date, day first")
    open_order = fits & matches(cells, _YEAR_LAST)
    year, first, second = (np.where(open_order, fields.get(name, 1), 1) for name in "Ydm")
    if np.maximum(first, second).max() > 12:
        day_first = (first > 12).sum() > (second > 12).sum()
        problem = "has day and month the other way round from most rows. Correct it."
        table.require_all(column, (second if day_first else first) <= 12, problem)
        return day_first
    if schema.day_first is not None or (first == second).all():
        return schema.day_first is not False
    day_first = _is_even(year, second, first)
    if day_first == _is_even(year, first, second):
        row = (first != second).argmax()
        problem = (
            f"{cells[row]} could have the day or the month first, as could every date here. Pass "
            "--config.data.day_first=true or false."
        )
        raise table.refuse(row, column, problem, InputError)
    log.info(
        "%s: the dates in %r are read with the %s first, since only then are they evenly spaced. "
        "If that is wrong, pass --config.data.day_first=%s.",
        table.name, column, *(("day", "false") if day_first else ("month", "true")),
    )  # fmt: skip
    return day_first


def day_first(table: Table, schema: Schema) -> bool | None:
    """Returns the order of day and month: the clock's, unless its dates are the same either way."""
    for column, kind in schema.clock.items():
        if kind.endswith("first"):
            fields, _ = clocks.fields_of(table.cells(column), kind)
            if (fields["d"] != fields["m"]).any():
                return "day" in kind
    return schema.day_first


def _is_even(year: Numbers, month: Numbers, day: Numbers) -> bool:
    """Returns whether dates are about as far apart, but for one that is missing here and there."""
    gaps = np.diff(np.unique(365.25 * year + 30.44 * month + day))
    return len(gaps) > 2 and gaps.max() < 3.5 * gaps.min()


def _number_kind(table: Table, column: str) -> str:
    """Returns that of a date in digits, Unix time in any unit, Excel's days, or a plain count."""
    low, high = np.quantile(np.nan_to_num(table.numbers(column)), [0.01, 0.99], method="nearest")
    digits = len(str(int(high)))
    kinds = []
    year = 10 ** (digits - 4)  # if the first four are one
    if digits in (6, 8, 10, 12, 14) and 1800 * year <= low <= high < 2100 * year:
        kinds.append("yyyymm" if digits == 6 else "date")
    if digits in (6, 7) and "dat" in column.lower():
        kinds.append("yymmdd" if digits == 6 else "yyyyddd")
    for kind in kinds:
        if clocks.is_kind(table, column, kind):
            return kind
    for kind, (unit, start) in COUNTS.items():
        if not start and 1e14 <= low * unit <= high * unit < 5e15:
            return kind
    excel = 20_000 <= low <= high < 80_000 and re.search("(?i)date|time", column)
    return "Excel time" if excel else NUMBER


def _is_stamp(table: Table, column: str) -> bool:
    """Returns whether whole numbers are dates in digits or Unix times, mostly a step apart."""
    values = table.whole(column)
    if values is None or np.median(values) < 180_000 or len(times := np.unique(values)) < 3:
        return False
    kind = _number_kind(table, column)
    if kind in ("date", "yyyymm"):
        times = np.unique(clocks.written(table, {column: kind}, table.part).times)
        times = times.astype("M8[M]") if kind == "yyyymm" else times
    elif len(times) < 8 or not any(6e8 * n < times[0] < times[-1] < 2.5e9 * n for n in (1, 1000)):
        return False
    return bool(np.unique(np.diff(times), return_counts=True)[1].max() > (len(times) - 1) / 2)


def _counts_time(table: Table, column: str) -> bool:
    """Returns whether numbers are a time, by their name and, if that leaves doubt, their values."""
    if column.lower() not in _MAYBE_TIME:
        return bool(_TIME_NAME.fullmatch(column))
    values = table.numbers(column)
    distinct, counts = np.unique(values, return_counts=True)
    gaps = np.diff(distinct)
    if not len(gaps) or counts[0] != counts.max():  # every series has the first step
        return column.lower() in ("ts", "epoch") and values.min() >= 1e8
    yearly = column.lower() == "year" and (np.diff(values) != 0).mean() > 0.5
    repeats_fit = counts.max() <= table.part.max() + 1 or yearly or column.lower() not in PLAIN
    return bool(values.min() >= 1e8 or (repeats_fit and np.allclose(gaps, gaps[0], rtol=1e-3)))


def _parts(table: Table, pool: Sequence[str]) -> dict[str, str]:
    """Returns the column of each part of a time that has one."""
    parts: dict[str, str] = {}
    for part, (names, low, high) in _PARTS.items():
        named = [c for c in pool if re.fullmatch(names, c.lower()) and c not in parts.values()]
        for column in sorted(named, key=lambda column: column.lower() != part):
            if table.is_numeric(column):
                values = table.whole(column)
                in_range = values is not None and low <= values.min() <= values.max() <= high
                fits = in_range or column.lower() in PLAIN
            else:  # such as Mar, or Q1
                fits = part in ("month", "quarter") and clocks.is_kind(table, column, part)
            if fits:
                parts.setdefault(part, column)
    if "day" in parts and "month" not in parts:
        parts.setdefault("day of the year", parts.pop("day"))
    return parts


def _time_of_day(table: Table, date: Clock, parts: dict[str, str]) -> Clock:
    """Returns the parts of the day: columns with plain names, or that follow on, or are needed."""
    clock = dict(date)
    order = list(table.columns)
    for part in PLAIN[3:]:
        column = parts.get(part)
        if not column or column in clock:
            break
        last = list(clock)[-1]
        follows = order.index(column) == order.index(last) + 1 and last in parts.values()
        needed = not pd.Index(clocks.written(table, clock, table.part).times).is_unique
        most = np.nanmax(table.numbers(column))
        # An hour may have its minutes, and seconds, attached: 1330. A heart rate has no such form.
        kind = "hhmmss" if most > 2400 else "hhmm" if most > 24 and part == "hour" else part
        fits = kind == part or clocks.is_kind(table, column, kind)
        if not (fits and (column.lower() in PLAIN or needed or follows)):
            break
        clock[column] = kind
    return clock


def repeats_time(table: Table, column: str, times: Times) -> bool:
    """Returns whether a column of numbers is a further time, or only spells a part of it again."""
    if column.lower() in PLAIN or _counts_time(table, column) or _is_stamp(table, column):
        return True
    part = "".join(_parts(table, [column]))
    if times.dtype.kind != "M" or part in ("", "quarter", "week"):
        return False
    own = getattr(pd.DatetimeIndex(times), part.replace(" of the ", "_of_"))
    return own.nunique() > 1 and bool((own == table.numbers(column)).all())
