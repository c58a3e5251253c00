"""Whose each of a table's rows is, and when; and so which step of which series it fills."""

import logging
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tst_jax.errors import listing
from tst_jax.io import axes, limits
from tst_jax.io.schema import Schema
from tst_jax.io.tables import clocks, ids
from tst_jax.io.tables.spelling import Speller
from tst_jax.io.tables.table import Table, combined
from tst_jax.series import Series
from tst_jax.series.seasons import HOUR
from tst_jax.series.time import DAY, Counts, TimeAxis, Times, ticks
from tst_jax.series.windows import Spans

log = logging.getLogger(__name__)

SAMPLE_STEPS_PER_ROW = 4  # at most, of a recording that a model reads whole


class Records(NamedTuple):
    """What is placed: a table's rows or, where a row holds a whole day, its cells."""

    row: Counts
    sample: Counts
    variable: Counts
    times: Any = None  # on the local clock
    offsets: Any = None  # from UTC, if they are known

    def take(self, which: np.ndarray) -> "Records":
        present = {name: x[which] for name, x in self._asdict().items() if x is not None}
        return Records(**present)

    def counted(self, by_clock: bool) -> Times:
        """Returns the times on the clock that steps are counted on."""
        return self.times if by_clock or self.offsets is None else self.times - self.offsets

    def in_order(self, by_clock: bool) -> Counts:
        """Returns their order by series and time. Equal ones keep the table's."""
        keys = [self.sample]
        if self.times is not None:
            keys = [self.variable, self.counted(False), self.counted(by_clock), self.sample]
        return np.lexsort(keys)


def series_numbers(table: Table, schema: Schema) -> Counts:
    """Returns the series of each row of a long table."""
    codes = table.codes(*schema.having("id"))
    return combined(table.part, codes) if schema.by_file else codes


def series_ids(table: Table, schema: Schema, rows: Counts) -> np.ndarray | None:
    """Returns the ids of some rows. That of several columns is their cells, joined by slashes."""
    cells = []
    if schema.by_file and table.part_ids is not None:
        cells.append(table.part_ids[table.part[rows]])
    for column in schema.having("id"):
        remedy = "Fill it in, or set data.id_column to another column or to nothing."
        table.require_all(column, table.is_filled(column), f"is no id. {remedy}")
        cells.append(table.labels(column)[rows])
    if len(cells) < 2:
        return cells[0] if cells else None
    return np.array(["/".join(map(str, row)) for row in zip(*cells, strict=True)], object)


def records_of(table: Table, schema: Schema) -> tuple[Records, Speller | None, Any]:
    """Returns a long table's records, how it spells times, and the zone of its local clock."""
    sample = series_numbers(table, schema)
    variable = table.codes(*schema.having("variable"))
    records = Records(np.arange(len(table)), sample, variable)
    if not schema.clock:
        return records, None, None
    channels = combined(sample, variable)
    written = clocks.written(table, schema.clock, channels if ids.in_blocks(channels) else sample)
    local = clocks.local(table, schema, written, channels)
    records = records._replace(times=local.times, offsets=local.offsets)
    if schema.cells:  # a day per row
        records = records.take(np.tile(records.row, len(schema.cells)))
        minutes = np.repeat([minute for minute, _ in schema.cells.values()], len(table))
        records = records._replace(times=records.times + minutes.astype("m8[m]"))
    return records, Speller.of(table, schema.clock, written, local), local.zone


def find_axis(name: str, records: Records, zone: Any, schema: Schema) -> TimeAxis:
    """Returns the axis for some records: that of `data.step`, or else the one that they keep to."""
    records = records.take(records.in_order(False))
    dated = records.times.dtype.kind == "M"
    before = schema.axis
    forecasts = schema.needs.forecasts
    by_clock = bool(forecasts or schema.step)
    pooled = (forecasts or schema.whole_samples) and schema.duplicates != "keep"
    if schema.step:
        axis = axes.of_step(schema.step, dated)
    else:
        axis = axes.find(records.counted(by_clock), records.sample, pooled, before)
        if dated and axis.size >= DAY and not by_clock:  # a day may have 23 or 25 hours
            by_clock = True
            axis = axes.find(records.times, records.sample, pooled, before)
        if dated and by_clock and schema.local_clock and (forecasts or not before or before.slots):
            axis = axes.with_timetable(axis, records.times, before)
        if dated and (forecasts or not before or before.slots or not schema.local_clock):
            axis = axes.on_working_days(axis, records.times)
    if not (axis.regular or schema.step == "" or schema.expected):
        note = "%s has uneven times, which are put on steps of %s. data.step sets another."
        log.info(note, name, axis.step_in_words)
    elif forecasts and axis.slots and not (before and before.slots == axis.slots):
        log.info("%s has rows at %s, so only those are forecast.", name, axis)
    latest = None if records.offsets is None else records.offsets[records.times.argmax()] / HOUR
    return axis._replace(
        by_clock=by_clock,
        utc_offset=latest and float(latest),
        zone=zone and str(zone),
        elapsed=[*schema.clock.values()] in (["elapsed time"], [clocks.DURATION]),
    )


def strays(records: Records, schema: Schema) -> np.ndarray:
    """Flags the records at times far from all others of their series, or off a timetable."""
    flags = np.zeros(len(records.row), bool)
    if not schema.axis or schema.step == "":
        return flags
    order = records.in_order(True)
    times = records.times[order]
    flags[order] = axes.strays(times, records.sample[order], 100 if schema.whole_samples else 2)
    if schema.axis.slots and schema.needs.forecasts:
        flags |= axes.off_timetable(schema.axis, records.times)
    return flags


def set_apart(records: Records, flags: np.ndarray) -> Records:
    """Returns the records with a new series for each one's early strays, and for its late ones."""
    moments = pd.Series(ticks(records.times))
    late = moments > moments.groupby(records.sample).transform("median")
    side = flags * (1 + late.to_numpy())
    sample = records.sample + side * (records.sample.max() + 1)
    return records._replace(sample=np.unique(sample, return_inverse=True)[1])


class Placement(NamedTuple):
    """Where some records lie in their series."""

    step: Counts  # of each record
    order: Counts  # of the records, by series and time
    repeats: np.ndarray  # whether each, in that order, has the series, time and variable before it
    lengths: Counts
    axis: TimeAxis
    times: Any = None  # of every step, those without a record too
    offsets: Any = None


def placed(name: str, records: Records, schema: Schema, channels: int) -> Placement:
    """Places records on the schema's axis. Without one, each is a step."""
    axis = schema.axis or TimeAxis()
    order = records.in_order(axis.by_clock)
    records = records.take(order)
    new = np.ones(len(order), bool)
    repeats = ~new
    if records.times is not None:
        new[1:] = (np.diff(records.sample) > 0) | (np.diff(ticks(records.counted(False))) != 0)
        repeats[1:] = ~new[1:] & (np.diff(records.variable) == 0)
        new |= repeats & (schema.duplicates == "keep" and not axis.binned)
    distinct = records.take(new)
    moves = (np.diff(distinct.sample) == 0).astype(int)
    times = distinct.counted(axis.by_clock)
    if times is not None and schema.step != "":
        most = SAMPLE_STEPS_PER_ROW if schema.whole_samples else axes.STEPS_PER_ROW
        moves, times, shortened = axes.place(axis, times, distinct.sample, most)
        if shortened:
            log.info("%s has pauses far longer than its steps, which count as shorter ones.", name)
            axis = axis._replace(even=False, shortened=True)

    position = np.append(0, np.cumsum(moves))
    firsts = np.flatnonzero(np.diff(distinct.sample, prepend=-1))
    position -= position[firsts][distinct.sample]
    lengths = np.maximum.reduceat(position, firsts) + 1
    limits.check_shape(name, len(lengths), int(lengths.max()), channels)
    step = np.empty_like(order)
    step[order] = position[np.cumsum(new) - 1]
    placement = Placement(step, order, repeats, lengths, axis)
    if times is None:
        return placement

    # A step without a record goes on from the latest that has one.
    latest = np.zeros((len(lengths), lengths.max()), int)
    latest[distinct.sample, position] = np.arange(len(position))
    latest = np.maximum.accumulate(latest, axis=1)
    since = np.arange(lengths.max()) - position[latest]
    padding = np.arange(lengths.max()) >= lengths[:, None]
    grid = times[latest]
    absent = (since > 0) & ~padding
    grid[absent] = axis.after(grid[absent], since[absent])
    offsets = None if distinct.offsets is None else distinct.offsets[latest]
    if offsets is not None and not axis.by_clock:
        if axis.zone:  # whose clocks may change among the absent steps
            offsets[absent] = clocks.offsets_of(clocks.in_zone(grid[absent], axis.zone))
        grid += offsets
    grid[padding] = None
    if offsets is not None:
        offsets[padding] = None
    return placement._replace(times=grid, offsets=offsets)


def require_alike(
    table: Table, schema: Schema, records: Records, placement: Placement, contents: list[Any]
) -> None:
    """Refuses records of one series, time and variable that differ in any of their `contents`."""
    repeats = placement.repeats
    involved = repeats | np.roll(repeats, -1)
    which = placement.order[involved]
    group = np.cumsum(~repeats)[involved]
    for cells in contents:
        column = pd.Series(cells[which])
        first = column.groupby(group).transform("first")
        differs = np.flatnonzero(column.notna() & (column != first))
        for at in differs[:1]:
            earlier, row = records.row[which[[np.searchsorted(group, group[at]), at]]]
            time = " ".join(str(table.cells(name)[row].as_py()) for name in schema.clock)
            alike = table.part[earlier] == table.part[row]
            where = table.where(earlier).rpartition(", ")[2] if alike else table.where(earlier)
            raise table.refuse(
                row, list(schema.clock)[-1],
                f"the time {time} is also on {where} (repeats: {len(differs):,}). If the table "
                "holds several series, set data.id_column; if clocks changed, data.timezone; "
                "otherwise set data.duplicates to mean or keep.",
            )  # fmt: skip
    lines = listing(np.unique(table.lines[records.row[placement.order[repeats]]]), 5)
    log.info("%s: dropped exact repeats of a row, on line %s.", table.name, lines)


def in_real_time(series: Series, schema: Schema) -> tuple[Series, Counts]:
    """Returns stamped samples on their time axis, and the step that each of their own went to."""
    steps = np.broadcast_to(np.arange(series.values.shape[1]), series.values.shape[:2])
    if series.times is None:
        return series, steps
    at = Spans.whole(series).steps
    records = Records(at[1], at[0], 0 * at[0], series.times[at])
    if (np.diff(ticks(records.times))[at[1][1:] > 0] <= 0).any():  # they are only names, then
        return series, steps
    schema = schema.replace(axis=find_axis(series.name, records, None, schema))
    placement = placed(series.name, records, schema, series.num_channels)
    series = series.replace(times=placement.times, axis=placement.axis)
    if (placement.step == at[1]).all():
        return series, steps
    means = pd.DataFrame(series.values[at]).groupby([at[0], placement.step]).mean()
    values = limits.blank(series.name, len(series), placement.lengths.max(), series.num_channels)
    values[tuple(means.index.to_frame().to_numpy().T)] = means
    steps = steps.copy()
    steps[at] = placement.step
    return series.replace(values=values, lengths=placement.lengths), steps
