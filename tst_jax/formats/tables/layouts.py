"""From a table to a `Series`: a row per time step (`long`), or a row per sample (`rows`)."""

import dataclasses
import logging
import re

import numpy as np
import pandas as pd

from tst_jax.data import labels
from tst_jax.data.series import Series, blank
from tst_jax.errors import InputError, listing
from tst_jax.formats.reading import Reading
from tst_jax.formats.source import Source
from tst_jax.formats.tables.cadence import Cadence
from tst_jax.formats.tables.filling import Cells, TableOrigin
from tst_jax.formats.tables.numbers import Numbers
from tst_jax.formats.tables.roles import Roles, assign_roles
from tst_jax.formats.tables.table import Table

log = logging.getLogger(__name__)

MOST_STEPS_PER_ROW = 20  # absent timestamps are not laid out as gaps beyond this
_NUMBERED = re.compile(r"(.*?)[ _.-]?(\d+)")


def to_series(table: Table, reading: Reading) -> Source:
    table = _without_empty_rows(table, reading)
    numbers = Numbers(table, reading)
    roles = assign_roles(table, numbers, reading)
    if not roles.measurements:
        raise InputError(
            f"{table.name} has no column of numbers among {listing(table.columns)}. "
            "Check its header and delimiter."
        )
    layout = _layout(table, roles, reading)
    source = (_rows if layout == "rows" else _long)(table, numbers, roles, reading)
    assert isinstance(source.origin, TableOrigin)
    clock = roles.clock
    time_columns = clock.columns if clock else ()
    used = {*source.origin.cells, roles.id, *roles.targets, *time_columns}
    settled = source.reading.replace(
        layout=layout,
        id_column=roles.id or reading.id_column,
        target_column=roles.targets or reading.target_column,
        decimal=numbers.decimal or reading.decimal,
        day_first=clock.day_first if clock and clock.day_first is not None else reading.day_first,
    )
    ignored = tuple(column for column in table.columns if column not in used)
    return source.replace(reading=settled, time_columns=time_columns, ignored=ignored)


def _without_empty_rows(table: Table, reading: Reading) -> Table:
    """An empty row is a step with nothing measured only where no column says which step it is."""
    filled = np.zeros(len(table), bool)
    for column in table.columns:
        filled |= ~pd.isna(table.labels(column))
        if filled.all():
            return table
    if not filled.any():
        return table
    columns = {name: cells.filter(filled) for name, cells in table.columns.items()}
    dense = dataclasses.replace(table, columns=columns, lines=table.lines[filled])
    roles = assign_roles(dense, Numbers(dense, reading), reading)
    bare = len(roles.measurements) == len(columns) and _layout(dense, roles, reading) == "long"
    return table if bare else dense


def _layout(table: Table, roles: Roles, reading: Reading) -> str:
    if reading.layout:
        return reading.layout
    repeated_ids = roles.id is not None and len(pd.unique(table.labels(roles.id))) < len(table)
    if repeated_ids or (roles.clock and not roles.id):
        return "long"
    if reading.expected:
        return (
            "long" if len(roles.measurements) == reading.expected[1] or reading.window else "rows"
        )
    if reading.window or reading.needs.continuous:
        return "long"
    return "rows" if roles.targets or roles.id or reading.supervised else "long"


def _chosen(table: Table, roles: Roles, reading: Reading) -> list[str]:
    """The channels' columns: by name if both sides have names, else by position."""
    by_number = all(name.isdecimal() and not table.find(name) for name in reading.channels or ())
    if not table.named or by_number:
        return roles.measurements
    wanted_by = "the model takes" if reading.expected else "data.channels names"
    columns = [table.require(name, wanted_by) for name in reading.channels or ()]
    if clash := set(columns) & set(roles.targets):
        raise InputError(
            f"{clash.pop()!r} is both a channel and the target, which would give the answer away. "
            "Remove it from data.channels."
        )
    return columns


def _row_targets(
    table: Table, numbers: Numbers, roles: Roles, reading: Reading
) -> np.ndarray | None:
    if not roles.targets or reading.needs.continuous:
        return None
    real = reading.needs.labels == "numbers"
    columns = [
        numbers.values(c) if real and numbers.is_numeric(c) else table.labels(c)
        for c in roles.targets
    ]
    return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)


def _ids(table: Table, roles: Roles) -> np.ndarray | None:
    if roles.id is None:
        return None
    ids = table.labels(roles.id)
    for row in np.flatnonzero(pd.isna(ids))[:1]:
        raise table.refuse(
            row,
            roles.id,
            "the id is empty. Fill it in, or set data.id_column to another column or to nothing.",
        )
    return ids


def _rows(table: Table, numbers: Numbers, roles: Roles, reading: Reading) -> Source:
    """Columns such as `x_0, x_1, …, y_0, y_1, …` name a channel and a step.

    Others are steps in order.
    """
    columns = roles.measurements
    runs: dict[str, dict[int, str]] = {}
    for column in columns:
        if match := _NUMBERED.fullmatch(column):
            runs.setdefault(match[1], {})[int(match[2])] = column
    runs = {name: run for name, run in runs.items() if len(run) == max(map(len, runs.values())) > 1}
    numbered = sum(map(len, runs.values()))
    if numbered > len(columns) / 2 and (table.named or numbered == len(columns)):
        names = list(runs)
        if len(runs) > 1 and reading.channels:
            known = {name.casefold(): name for name in runs}
            names = [
                known.get(name.casefold()) or table.require(f"{name}_0", "would start that channel")
                for name in reading.channels
            ]
        grid = [[runs[name][step] for step in sorted(runs[name])] for name in names]
        channels = tuple(names) if len(runs) > 1 else None
    else:
        grid, channels = [_chosen(table, roles, reading)], None
        reading = reading.replace(channels=tuple(grid[0]) if table.named else None)

    cells: Cells = {
        column: (c, step) for c, run in enumerate(grid) for step, column in enumerate(run)
    }
    values = blank(table.name, len(table), len(grid[0]), len(grid))
    for column, (channel, step) in cells.items():
        values[:, step, channel] = numbers.values(column)
    gaps = {
        column: np.flatnonzero(np.isnan(values[:, step, channel]))
        for column, (channel, step) in cells.items()
    }
    series = Series(
        values,
        np.full(len(table), values.shape[1]),
        table.name,
        _row_targets(table, numbers, roles, reading),
        channels=channels,
        ids=_ids(table, roles),
    )
    origin = TableOrigin(table, roles, cells, gaps, numbers)
    return Source(series if reading.needs.fills else series.without_padding(), reading, origin)


def _long(table: Table, numbers: Numbers, roles: Roles, reading: Reading) -> Source:
    columns = {column: numbers.values(column) for column in _chosen(table, roles, reading)}
    if not reading.channels and not reading.expected and table.named:
        columns = {
            name: values for name, values in columns.items() if not np.isnan(values).all()
        } or columns
    ids = _ids(table, roles)
    sample, distinct = (np.zeros(len(table), int), None) if ids is None else pd.factorize(ids)
    targets = _row_targets(table, numbers, roles, reading)
    labels_steps = targets is not None and bool(
        reading.window or not (reading.expected or _one_per_sample(targets, sample))
    )
    continuous = labels_steps or reading.window or not (reading.supervised or targets is not None)
    step, cadence = _steps(table, roles, reading, sample, bool(continuous))

    lengths = np.zeros(sample.max() + 1, int)
    np.maximum.at(lengths, sample, step + 1)
    values = blank(table.name, len(lengths), int(lengths.max()), len(columns))
    for channel, column in enumerate(columns.values()):
        values[sample, step, channel] = (
            _averaged(column, sample * values.shape[1] + step)
            if reading.duplicates == "mean"
            else column
        )
    if targets is not None:
        targets = _laid_out(targets, (sample, step) if labels_steps else (sample,), values.shape)
    times = _all_times(roles.clock.times, sample, step, lengths, cadence) if roles.clock else None
    channels = tuple(columns) if table.named else None
    series = Series(values, lengths, table.name, targets, labels_steps, channels, distinct, times)
    gaps = {name: np.flatnonzero(np.isnan(column)) for name, column in columns.items()}
    cells: Cells = {name: (i, None) for i, name in enumerate(columns)}
    origin = TableOrigin(table, roles, cells, gaps, numbers, (sample, step), cadence)
    return Source(series, reading, origin, (sample, step))


def _one_per_sample(targets: np.ndarray, sample: np.ndarray) -> bool:
    known = labels.is_known(targets)
    pairs = pd.DataFrame(targets[known]).assign(sample=sample[known]).drop_duplicates()
    return bool(sample.max() > 0 and pairs["sample"].is_unique)


def _laid_out(
    targets: np.ndarray, where: tuple[np.ndarray, ...], shape: tuple[int, ...]
) -> np.ndarray:
    known, real = labels.is_known(targets), targets.dtype.kind == "f"
    laid_out = np.full((*shape[: len(where)], *targets.shape[1:]), np.nan if real else None)
    laid_out[tuple(index[known] for index in where)] = targets[known]
    return laid_out


def _averaged(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return pd.Series(values).groupby(groups).transform("mean").to_numpy()


def _steps(
    table: Table, roles: Roles, reading: Reading, sample: np.ndarray, continuous: bool
) -> tuple[np.ndarray, Cadence | None]:
    """Each row's step in its series.

    In a `continuous` regular one, absent timestamps leave gaps.
    """
    clock = roles.clock
    order = np.lexsort((clock.times, sample)) if clock else np.argsort(sample, kind="stable")
    same_series = np.diff(sample[order]) == 0
    moves, cadence = np.ones(len(order) - 1, int), None
    if clock:
        times = clock.times[order]
        repeated = same_series & (times[1:] == times[:-1])
        if repeated.any() and reading.duplicates == "refuse":
            earlier, later = order[repeated.argmax() :][:2]
            raise table.refuse(
                later, clock.columns[-1],
                f"the time {times[1:][repeated][0]} is also on line {table.lines[earlier]} "
                f"(repeats: {repeated.sum():,}). If the table holds several series, set "
                "data.id_column; if clocks changed, data.timezone; otherwise set data.duplicates "
                "to mean or keep.",
            )  # fmt: skip
        cadence = Cadence.of(times, same_series)
        if cadence and continuous:
            spaced = cadence.steps_between(times)
            if spaced[same_series].sum() <= MOST_STEPS_PER_ROW * len(order):
                moves = spaced
            else:
                log.warning(
                    "%s lacks most of its timestamps, so its rows are taken as successive steps.",
                    table.name,
                )
                cadence = dataclasses.replace(cadence, regular=False)
        if reading.duplicates == "mean":
            moves[repeated] = 0
    position = np.concatenate([[0], np.cumsum(moves * same_series)])
    starts = np.flatnonzero(np.concatenate([[True], ~same_series]))
    step = np.empty_like(position)
    step[order] = position - position[starts][sample[order]]
    return step, cadence


def _all_times(
    times: np.ndarray,
    sample: np.ndarray,
    step: np.ndarray,
    lengths: np.ndarray,
    cadence: Cadence | None,
) -> np.ndarray:
    """The time of every step, those that the table lacks included."""
    grid = np.full(
        (len(lengths), lengths.max()), "NaT" if times.dtype.kind == "M" else np.nan, times.dtype
    )
    grid[sample, step] = times
    steps = np.arange(grid.shape[1])
    latest = np.maximum.accumulate(np.where(np.isnan(grid), 0, steps), axis=1)
    absent = np.nonzero(np.isnan(grid) & (steps < lengths[:, None]))
    if cadence and len(absent[0]):
        grid[absent] = cadence.after(grid[absent[0], latest[absent]], absent[1] - latest[absent])
    return grid
