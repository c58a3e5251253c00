"""Finding the columns that hold a table's time."""

import re

import numpy as np
import pyarrow as pa

from tst_jax.formats.reading import Reading
from tst_jax.formats.tables.clocks import (
    DATE,
    PARTS,
    TIME_OF_DAY,
    Clock,
    from_dates,
    from_numbers,
    from_parts,
    from_time_of_day,
    mostly,
    plus_parts,
    plus_time_of_day,
)
from tst_jax.formats.tables.numbers import Numbers, matches
from tst_jax.formats.tables.table import Table

_TIME_NAME = re.compile(
    r"(?i)(date[ _]?time|time[ _]?stamp|time[ _]?step|timepoints?|time|date|unix[ _]?(time)?)"
    r"([ _(\[]+([mun]?s|sec|seconds|min|h|utc|index|idx|epoch|unix)[)\]]?)?"
)
# These name measurements too: T is often a temperature. Their values have to count like a time.
_MAYBE_TIME = ("t", "ts", "ds", "step", "epoch", "frame", "seconds", *PARTS)


def find_clock(table: Table, numbers: Numbers, reading: Reading, taken: set[str]) -> Clock | None:
    chosen = _chosen_columns(table, reading)
    pool = [column for column in table.columns if column not in taken] if chosen is None else chosen
    parts = {
        part: column
        for column in pool
        if (part := part_name(column)) and numbers.is_numeric(column)
    }
    texts = [column for column in pool if table.is_text(column) and not numbers.is_numeric(column)]
    dates = [column for column in pool if _is_date_type(table.columns[column].type)]
    dates += [column for column in texts if mostly(table, column, DATE)]
    dates.sort(key=lambda column: not _TIME_NAME.fullmatch(column))  # stable: else the leftmost
    hours = [column for column in texts if mostly(table, column, TIME_OF_DAY)]
    dates = [column for column in dates if column not in hours or not _surely_hours(table, column)]
    hours = [column for column in hours if column not in dates[:1]]
    counted = [c for c in pool if numbers.is_numeric(c) and (chosen or counts_time(c, numbers))]

    if dates:
        clock = from_dates(table, dates[0], reading)
    elif "year" in parts and "month" in parts:
        clock = from_parts(table, numbers, parts)
    elif counted:
        clock = from_numbers(table, numbers, counted[0])
    elif hours:
        clock = from_time_of_day(table, hours[0])
    elif chosen:
        raise table.refuse(
            0, chosen[0], "these are not dates, times or numbers. Correct data.time_column."
        )
    else:
        return None
    if clock.times.dtype.kind == "M" and (clock.times == clock.times.astype("M8[D]")).all():
        if hours and hours[0] not in clock.columns:
            return plus_time_of_day(clock, table, hours[0])
        if "hour" in parts and parts["hour"] not in clock.columns:
            return plus_parts(clock, table, numbers, parts)
    return clock


def part_name(column: str) -> str | None:
    return column.lower() if column.lower() in PARTS else None


def _chosen_columns(table: Table, reading: Reading) -> list[str] | None:
    if reading.time_column is None:
        return None
    if reading.expected and not all(map(table.find, reading.time_column)):
        return None
    return [table.require(name, "data.time_column names") for name in reading.time_column]


def _surely_hours(table: Table, column: str) -> bool:
    """10.03.04 could be a time of day, but is a date unless its name or a zero says otherwise."""
    return column.lower() == "time" or bool(matches(table.columns[column], r"^00|\.00\.").any())


def _is_date_type(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind)


def counts_time(column: str, numbers: Numbers) -> bool:
    """Whether a column of numbers is a time, by its name and, if that leaves doubt, its values."""
    if column.lower() not in _MAYBE_TIME:
        return bool(_TIME_NAME.fullmatch(column))
    values = numbers.values(column)
    distinct, counts = np.unique(values, return_counts=True)
    gaps = np.diff(distinct)
    if not len(gaps) or counts[0] != counts.max():  # every series has the first step
        return column.lower() in ("ts", "epoch") and values.min() >= 1e8
    repeats_fit = counts.max() == 1 or column.lower() not in PARTS
    return bool(values.min() >= 1e8 or (repeats_fit and np.allclose(gaps, gaps[0], rtol=1e-3)))
