"""Placing a long table's rows in time: their order, repeats, and the steps that have no row."""

import dataclasses
import logging

import numpy as np

from tst_jax.errors import listing
from tst_jax.io.reading import Reading
from tst_jax.io.tables.cadence import Cadence
from tst_jax.io.tables.table import Table
from tst_jax.io.tables.timetable import Timetable

log = logging.getLogger(__name__)

MOST_STEPS_PER_ROW = 20  # absent timestamps are not laid out as gaps beyond this


@dataclasses.dataclass(frozen=True)
class Records:
    """What is placed: a table's rows or, where a row holds a whole day, its cells."""

    sample: np.ndarray
    times: np.ndarray | None
    variable: np.ndarray
    content: list[np.ndarray]  # by which a repeat is known to be exact
    instants: np.ndarray | None = None  # if `times` are local, and so may have an hour twice


def find_steps(
    table: Table, time_column: str, records: Records, reading: Reading, continuous: bool
) -> tuple[np.ndarray, Cadence | None]:
    """Each record's step. In a `continuous` regular series, absent timestamps leave gaps."""
    sample, times = records.sample, records.times
    order = np.lexsort((sample,) if times is None else (records.variable, times, sample))
    same_series = np.diff(sample[order]) == 0
    moves, cadence = np.ones(len(order) - 1, int), None
    if times is not None:
        times = times[order]
        same_time = same_series & (times[1:] == times[:-1])
        repeated = same_time & (np.diff(records.variable[order]) == 0)
        if records.instants is not None:  # of that hour, the later readings are kept
            repeated &= np.diff(records.instants[order]) == np.timedelta64(0, "us")
        if repeated.any() and reading.duplicates == "refuse":
            _require_exact(table, time_column, records, order[:-1][repeated], order[1:][repeated])
        timetable = Timetable.saved(reading.timetable) if reading.by_local_clock else None
        cadence = timetable or Cadence.of(times, same_series)
        if cadence and continuous:
            spaced = cadence.steps_between(times)
            if spaced[same_series].sum() <= MOST_STEPS_PER_ROW * len(order):
                moves = spaced
            else:
                taken = "its rows are taken as successive steps"
                log.warning("%s lacks most of its timestamps, so %s.", table.name, taken)
                cadence = dataclasses.replace(cadence, regular=False)
        moves[same_time & ~repeated if reading.duplicates == "keep" else same_time] = 0
    position = np.concatenate([[0], np.cumsum(moves * same_series)])
    starts = np.flatnonzero(np.concatenate([[True], ~same_series]))
    step = np.empty_like(position)
    step[order] = position - position[starts][sample[order]]
    return step, cadence


def with_timetable(table: Table, times: np.ndarray, reading: Reading) -> tuple[Reading, np.ndarray]:
    """The reading with the timetable that these times keep, and the rows that stray from it."""
    timetable = Timetable.find(times, reading.timetable) if times.dtype.kind == "M" else None
    if not timetable:
        return reading.replace(timetable=()), np.zeros(len(times), bool)
    if timetable.record != reading.timetable:
        log.info("%s has rows at %s, so only those are forecast.", table.name, timetable)
    if (strays := timetable.strays(times)).any():
        lines = listing(table.lines[strays], 5)
        log.warning("%s: the rows at other times are left out (line %s).", table.name, lines)
    return reading.replace(timetable=timetable.record), strays


def _require_exact(
    table: Table, column: str, records: Records, earlier: np.ndarray, later: np.ndarray
) -> None:
    differs = np.zeros(len(later), bool)
    for cells in records.content:
        a, b = cells[earlier], cells[later]
        differs |= (a != b) & ((a == a) | (b == b))
    lines = table.lines[np.stack([earlier, later]) % len(table)]
    for at in np.flatnonzero(differs)[:1]:
        raise table.refuse(
            later[at] % len(table), column,
            f"the time {np.asarray(records.times)[later[at]]} is also on line {lines[0, at]} "
            f"(repeats: {differs.sum():,}). If the table holds several series, set "
            "data.id_column; if clocks changed, data.timezone; otherwise set data.duplicates "
            "to mean or keep.",
        )  # fmt: skip
    repeats = listing(np.unique(lines[1]), 5)
    log.info("%s: dropped exact repeats of a row, on line %s.", table.name, repeats)


def all_times(
    records: Records, step: np.ndarray, lengths: np.ndarray, cadence: Cadence | None
) -> np.ndarray | None:
    """The time of every step, those that the table lacks included."""
    if records.times is None:
        return None
    grid = np.full((len(lengths), lengths.max()), None, records.times.dtype)  # NaT or NaN
    grid[records.sample, step] = records.times
    steps = np.arange(grid.shape[1])
    latest = np.maximum.accumulate(np.where(np.isnan(grid), 0, steps), axis=1)
    absent = np.nonzero(np.isnan(grid) & (steps < lengths[:, None]))
    if cadence and len(absent[0]):
        grid[absent] = cadence.after(grid[absent[0], latest[absent]], absent[1] - latest[absent])
    return grid
