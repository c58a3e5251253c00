"""Finding the columns that hold a table's time."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tst_jax.io.reading import Reading
from tst_jax.io.tables import clocks, dates, parts
from tst_jax.io.tables.clocks import TIME_OF_DAY, Clock, mostly
from tst_jax.io.tables.numbers import matches
from tst_jax.io.tables.table import Table

_TIME_NAME = re.compile(
    r"(?i)(date[ _]?time|time[ _]?stamp|time[ _]?step|timepoints?|time|date|unix[ _]?(time)?"
    r"|yyyymm(dd(hh(mm(ss)?)?)?)?|(.*[ _])?(date|datum)|fecha|zeit)"
    r"([ _(\[]+([mun]?s|sec|seconds|min|h|utc|index|idx|epoch|unix)[)\]]?)?"
)
# These name measurements too: T is often a temperature. Their values have to count like a time.
_MAYBE_TIME = ("t", "ts", "ds", "step", "epoch", "frame", "seconds", *parts.PLAIN)


def find_clock(table: Table, reading: Reading, taken: set[str], by_values: bool) -> Clock | None:
    """With `by_values`, numbers under any name are taken for the time if they run like it."""
    chosen = table.named_by("data.time_column", reading.time_column)
    pool = [column for column in table.columns if column not in taken] if chosen is None else chosen
    split = parts.find_parts(table, pool)
    texts = [column for column in pool if table.is_text(column) and not table.is_numeric(column)]
    dated = [column for column in pool if pa.types.is_temporal(table.columns.type_of(column))]
    dated += [column for column in texts if mostly(table, column, dates.DATE)]
    dated.sort(key=lambda column: not _TIME_NAME.fullmatch(column))  # stable: else the leftmost
    hours = [column for column in texts if mostly(table, column, TIME_OF_DAY)]
    dated = [column for column in dated if column not in hours or not _surely_hours(table, column)]
    hours = [column for column in hours if column not in dated[:1]]
    numeric = [column for column in pool if table.is_numeric(column)]
    counted = [column for column in numeric if chosen or counts_time(table, column)]
    stamped = [c for c in (numeric if by_values else counted) if is_stamp(table, c)]

    if dated:
        clock = dates.from_dates(table, dated[0], reading)
    elif parts.date_parts(split) and split.get("month") not in stamped:
        clock = parts.from_parts(table, parts.date_parts(split))
    elif stamped or counted:
        clock = clocks.from_numbers(table, (stamped or counted)[0])
    elif hours:
        clock = clocks.from_time_of_day(table, hours[0])
    elif chosen:
        problem = "these are not dates, times or numbers. Correct data.time_column."
        raise table.refuse(0, chosen[0], problem)
    else:
        return None
    if clock.times.dtype.kind != "M":
        return clock
    if (clock.times == clock.times.astype("M8[D]")).all():
        if hours and hours[0] not in clock.columns:
            clock = clocks.plus(clock, table, (hours[0],), *clocks.seconds_of_day(table, hours[0]))
        elif "hour" in split and split["hour"] not in clock.columns:
            clock = parts.plus_parts(clock, table, split)
    return clock if clock.zoned else _with_zone_column(table, clock, texts)


def _with_zone_column(table: Table, clock: Clock, texts: list[str]) -> Clock:
    """A column of names such as EST matters only if the clocks change within the table."""
    named = (column for column in texts if table.columns[column][0].as_py() in dates.ZONES)
    column = next(named, "")
    zones = table.labels(column) if column else np.array([])
    if len(set(zones)) < 2 or not set(zones) <= set(dates.ZONES):
        return clock
    moved, zone = dates.in_named_zones(clock, zones)
    return replace(
        moved,
        columns=(*clock.columns, column),
        spell=lambda new: moved.spell(new) | {column: np.full(len(new), zone)},
    )


def is_stamp(table: Table, column: str) -> bool:
    """Whether whole numbers are dates in digits or Unix times, most of them a step apart."""
    values = table.whole(column)
    if values is None or values.min() < 180_000 or len(distinct := np.unique(values)) < 3:
        return False
    times = clocks.from_digits(distinct)
    if times is None:
        unix = any(6e8 * n < distinct[0] < distinct[-1] < 2.5e9 * n for n in (1, 1000))
        if not unix or len(distinct) < 8:
            return False
        times = distinct
    elif distinct[-1] < 1e6:
        times = times.astype("M8[M]")
    return bool(np.unique(np.diff(times), return_counts=True)[1].max() > (len(times) - 1) / 2)


def _surely_hours(table: Table, column: str) -> bool:
    """10.03.04 could be a time of day, but is a date unless its name or a zero says otherwise."""
    return column.lower() == "time" or bool(matches(table.columns[column], r"^00|\.00\.").any())


def counts_time(table: Table, column: str) -> bool:
    """Whether a column of numbers is a time, by its name and, if that leaves doubt, its values."""
    if column.lower() not in _MAYBE_TIME:
        return bool(_TIME_NAME.fullmatch(column))
    values = table.numbers(column)
    distinct, counts = np.unique(values, return_counts=True)
    gaps = np.diff(distinct)
    if not len(gaps) or counts[0] != counts.max():  # every series has the first step
        return column.lower() in ("ts", "epoch") and values.min() >= 1e8
    yearly = column.lower() == "year" and (np.diff(values) != 0).mean() > 0.5
    repeats_fit = counts.max() == 1 or yearly or column.lower() not in parts.PLAIN
    return bool(values.min() >= 1e8 or (repeats_fit and np.allclose(gaps, gaps[0], rtol=1e-3)))
