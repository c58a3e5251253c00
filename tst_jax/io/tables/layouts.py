"""From a table to a `Series`: a row per time step (`long`), or a row per sample (`rows`)."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.errors import InputError, listing
from tst_jax.io import codes, limits
from tst_jax.io.limits import blank
from tst_jax.io.reading import Reading
from tst_jax.io.source import Source, channel_places
from tst_jax.io.tables import advice, groups, ids, inputs, quality, timeline, views, wide
from tst_jax.io.tables.filling import Cells, TableOrigin
from tst_jax.io.tables.local import LocalClock
from tst_jax.io.tables.roles import Roles, assign_roles, warn_of_losses
from tst_jax.io.tables.table import Table
from tst_jax.io.targets import STRAY, plain
from tst_jax.io.timing import Timing
from tst_jax.series import Series, Values, labels

log = logging.getLogger(__name__)


def to_series(table: Table, reading: Reading) -> Source:
    table = _without_empty_rows(table, reading)
    reading = _without_static(reading)
    quality.check(table, reading)
    roles = assign_roles(table, reading)
    if not roles.measurements:
        raise InputError(
            f"{table.name} has no column of numbers among {listing(table.columns)}. "
            "Check its header and delimiter."
        )
    steps = wide.find_steps(roles.measurements, table.named)
    layout = reading.layout or _layout(table, roles, steps, reading)
    if layout == "long" and (entity := advice.entity(table, roles, reading)):
        roles = assign_roles(table, reading := reading.replace(id_column=entity))
    if group := groups.unasked(table, roles, layout, reading):
        reading = reading.replace(group_column=group)
        roles = replace(roles, measurements=[c for c in roles.measurements if c != group])
    if layout == "rows":
        source = _rows(table, roles, steps, reading)
    else:
        source = _long(table, roles, reading)
        assert isinstance(source.origin, TableOrigin)
        table, roles = source.origin.table, source.origin.roles  # it may have left rows out
        advice.on_shared_times(source.series, roles, reading)
    source = _with_series_columns(table, source, may_be_blank=bool(group))
    if not reading.channels:
        warn_of_losses(table, roles, reading)
    clock = roles.clock
    settled = source.reading.replace(
        layout=layout,
        id_column=",".join(roles.ids) or reading.id_column,
        variable_column=roles.variable or reading.variable_column,
        time_column=clock.columns if clock and not table.named else reading.time_column,
        target_column=roles.targets or reading.target_column,
        decimal=table.decimal or reading.decimal,
        day_first=clock.day_first if clock and clock.day_first is not None else reading.day_first,
    )
    timing = Timing.of(source.series.times)._replace(utc_offset=clock.utc_offset if clock else None)
    return source.replace(reading=settled, columns=_accounts(table, roles, source), timing=timing)


def _without_static(reading: Reading) -> Reading:
    """Static channels come last, and the layouts know nothing of them."""
    if not (static := reading.static_columns):
        return reading
    return reading.replace(
        channels=tuple(name for name in reading.channels or () if name not in static) or None,
        expected=reading.expected and (reading.expected[0], reading.expected[1] - len(static)),
    )


def _with_series_columns(table: Table, source: Source, may_be_blank: bool) -> Source:
    """Adds `data.static_columns` as level channels, and `data.group_column` as groups."""
    series, reading, columns = source.series, source.reading, dict(source.columns)
    assert isinstance(source.origin, TableOrigin)
    sample = source.origin.sample
    if reading.group_column and not reading.expected:
        name = table.require(reading.group_column, "data.group_column names")
        owners = inputs.per_series(table, name, table.labels(name), sample, "data.group_column")
        table.require_all(name, ~pd.isna(owners)[sample] | may_be_blank, "is no group. Fill it in.")
        series = source.grouped(owners).series
        columns |= {} if name in source.origin.roles.ids else {name: "group"}
    if static := inputs.read(table, reading.static_columns, reading, "data.static_columns names"):
        each = [inputs.per_series(table, *x, sample, "data.static_columns") for x in static.items()]
        real = np.arange(series.values.shape[1])[:, None] < series.lengths[:, None, None]
        level = np.where(real, np.stack(each, axis=1)[:, None], np.nan)
        names = series.channels and (*series.channels, *static)
        series = series.replace(values=np.dstack([series.values, level]), channels=names)
        columns |= {str(inputs.column_of(table, name)): "static" for name in static}
    reading = reading.replace(static_columns=tuple(static))
    return source.replace(series=series, reading=reading, columns=columns)


def _accounts(table: Table, roles: Roles, source: Source) -> dict[str, str]:
    """Every column's role, or why it has none."""
    used_label = "label" if source.series.targets is not None else "a label, unused in this task"
    known = (
        dict.fromkeys(roles.measurements, "not among the channels")
        | roles.left_out
        | dict.fromkeys(roles.clock.columns if roles.clock else (), "time")
        | dict.fromkeys(table.flag_columns, "quality")
        | dict.fromkeys(roles.ids, "id")
        | dict.fromkeys(roles.targets, used_label)
        | ({roles.variable: "variable"} if roles.variable else {})
        | source.columns
    )
    return {column: known.get(column, "not the value of a variable") for column in table.columns}


def _without_empty_rows(table: Table, reading: Reading) -> Table:
    """An empty row is a step with nothing measured only where no column says which step it is."""
    filled = np.zeros(len(table), bool)
    for column in table.columns:
        filled |= table.is_filled(column)
        if filled.all():
            return table
    if not filled.any():
        return table
    dense = table.with_rows(filled)
    roles = assign_roles(dense, reading)
    unkeyed = len(roles.measurements) == len(table.columns)
    if unkeyed and (reading.layout or _layout(dense, roles, None, reading)) == "long":
        return table
    return table.with_rows(filled)  # afresh: `dense` remembers the decimal marks that it has read


def _layout(table: Table, roles: Roles, steps: wide.Steps | None, reading: Reading) -> str:
    repeated_ids = roles.ids and ids.codes(table, roles.ids).max() + 1 < len(table)
    if repeated_ids or (roles.clock and not roles.ids):
        labelled = roles.targets and not (reading.window or reading.needs.continuous)
        if not (steps and labelled and table.named) or len(steps.columns) < 4:
            return "long"
        rows = steps.certain or (roles.clock is None and _rows_are_samples(table, roles))
        return _noted(table, "rows" if rows else "long")
    if reading.window:
        return "long"
    if steps and steps.in_order:
        return "rows"
    if reading.expected:
        return "long" if len(roles.measurements) == reading.expected[1] else "rows"
    if reading.needs.continuous or not (roles.targets or roles.ids or reading.supervised):
        return "long"
    return _noted(table, "rows") if table.named and not (steps or roles.ids) else "rows"


def _noted(table: Table, layout: str) -> str:
    taken, other = ("sample", "long") if layout == "rows" else ("time step", "rows")
    remedy = f"If that is wrong, pass --config.data.layout={other}."
    if layout == "rows":
        remedy += " If a column tells recordings apart, name it in --config.data.id_column instead."
    log.info("%s is read with a %s per row. %s", table.name, taken, remedy)
    return layout


def _rows_are_samples(table: Table, roles: Roles) -> bool:
    """Where ids repeat and the columns are numbered, which could be steps or channels."""
    owners, kinds = ids.codes(table, roles.ids), ids.codes(table, roles.ids + roles.targets)
    if kinds.max() == owners.max():  # a label for each id
        return False
    changes = np.diff(kinds)[np.diff(owners) == 0] != 0
    flickers = changes.mean() > 0.25 and 4 * len(set(table.labels(roles.targets[0]))) < len(table)
    values = np.stack([table.numbers(column) for column in roles.measurements], axis=1)
    return bool(flickers or wide.runs_along_rows(values))


def _chosen(table: Table, roles: Roles, reading: Reading) -> list[str]:
    """The channels' columns: by name if both sides have names, else by position."""
    by_number = all(name.isdecimal() and not table.find(name) for name in reading.channels or ())
    columns = list(roles.measurements if not table.named or by_number else reading.channels or ())
    if not reading.expected:
        forecast = reading.target_column if reading.needs.forecasts else None
        columns += table.named_by("data.target_column", forecast) or ()
        columns += table.named_by("data.known_columns", reading.known_columns) or ()
    wanted_by = "the model takes" if reading.expected else "data.channels names"
    categories = {c for c in columns if inputs.column_of(table, c) and not table.find(c)}
    found = (name if name in categories else table.require(name, wanted_by) for name in columns)
    columns = list(dict.fromkeys(found))
    if clash := set(columns) & set(roles.targets):
        raise InputError(
            f"{clash.pop()!r} is both a channel and the target, which would give the answer away. "
            "Remove it from data.channels."
        )
    return columns


def _row_targets(table: Table, roles: Roles, reading: Reading) -> np.ndarray | None:
    if not roles.targets or reading.needs.continuous:
        return None
    real = reading.needs.labels == "numbers"
    numeric = [column for column in roles.targets if real and table.is_numeric(column)]
    columns = [table.readings(c) if c in numeric else table.labels(c) for c in roles.targets]
    targets = columns[0] if len(columns) == 1 else np.stack(columns, axis=1)
    return plain(targets, reading.replace(target_column=roles.targets), table.name)


def _ids(table: Table, roles: Roles) -> np.ndarray | None:
    """Each row's id. That of several columns is their cells, joined by slashes."""
    parts = [table.labels(column) for column in roles.ids]
    for column, cells in zip(roles.ids, parts, strict=True):
        remedy = "Fill it in, or set data.id_column to another column or to nothing."
        table.require_all(column, ~pd.isna(cells), f"is no id. {remedy}")
    if len(parts) < 2:
        return parts[0] if parts else None
    return np.array(["/".join(map(str, row)) for row in zip(*parts, strict=True)], object)


def _rows(table: Table, roles: Roles, steps: wide.Steps | None, reading: Reading) -> Source:
    """Where the headers name no steps, the columns are those of one channel, in order."""
    channels, columns = None, {}
    asked = reading.channels and (not reading.expected or all(map(table.find, reading.channels)))
    if steps is None or (steps.in_order and asked):  # a later file may have other dates
        grid: list[list[Any]] = [_chosen(table, roles, reading)]
        reading = reading.replace(channels=tuple(grid[0]) if table.named else None)
    else:
        names = list(steps.grid)
        if len(names) > 1:
            names = [names[i] for i in channel_places(table.name, names, reading.channels or names)]
            channels = tuple(names)
        grid = [steps.grid[name] for name in names]
        if steps.in_order:
            reading = reading.replace(channels=tuple(steps.columns))
        if strays := [c for c in roles.measurements if c not in set(steps.columns)]:
            columns = dict.fromkeys(strays, "not one of the steps")
            if not reading.expected:
                log.warning("%s: %s is no step, and is not used.", table.name, listing(strays))

    cells: Cells = {}
    for channel, run in enumerate(grid):
        cells |= {column: (step, channel) for step, column in enumerate(run) if column}
    values = blank(table.name, len(table), len(grid[0]), len(grid))
    for column, (step, channel) in cells.items():
        values[:, step, channel] = table.readings(column)
    targets, lengths = _row_targets(table, roles, reading), np.full(len(table), len(grid[0]))
    series = Series(values, lengths, table.name, targets, channels=channels, ids=_ids(table, roles))
    series = series if reading.needs.fills else series.without_padding()
    origin = TableOrigin(table, roles, np.arange(len(table)), cells)
    return Source(series, reading, origin, columns=columns | dict.fromkeys(cells, "channel"))


def _long(table: Table, roles: Roles, reading: Reading) -> Source:
    """A row holds a step of all channels, a step of one variable, or a day of one channel."""
    clock, count = roles.clock, len(table)
    dated = clock is not None and clock.times.dtype.kind == "M"
    unfolds = dated and reading.channels in (None, ("value",)) and not roles.targets
    of_day = wide.times_of_day(roles.measurements) if unfolds else None
    all_are_channels = of_day is None and not reading.channels
    if clock and all_are_channels and wide.divide_a_period(roles.measurements):
        log.warning(
            "%s: the columns %s are taken for channels. If they are times within each row's day or "
            "year, give a day's the headers 00:00, 00:30, …, or make a row of each (pandas.melt).",
            table.name, listing(roles.measurements, 3),
        )  # fmt: skip
    several = len(roles.measurements) > 1
    if roles.variable and several and not all("/" in name for name in reading.channels or ()):
        raise InputError(
            f"{table.name} has the numbers {listing(roles.measurements)}, and the channels "
            f"{listing(reading.channels or ())} go with one. Name that column value."
        )
    own_columns = of_day is None and not roles.variable
    chosen = _chosen(table, roles, reading) if own_columns else roles.measurements
    columns = inputs.read(table, chosen, reading, "data.channels names")
    empty = [name for name, values in columns.items() if np.isnan(values).all()]
    if reading.channels or reading.expected or not (table.named and own_columns) or empty == chosen:
        empty = []
    columns = {name: values for name, values in columns.items() if name not in empty}

    names = list(columns)
    variable: Any = 0  # the first of each row's channels
    if roles.variable:
        table.require_all(roles.variable, table.is_filled(roles.variable), "names no variable.")
        variable, found = pd.factorize(table.labels(roles.variable))
        names = [f"{own}/{column}" if several else str(own) for own in found for column in columns]
        for name in columns if reading.columns_with_codes else ():
            column = columns[name] = columns[name].copy()
            for i, own in enumerate(found):
                column[variable == i] = reading.without_codes(column[variable == i], str(own))
        variable = variable * len(columns)
    id_cells = _ids(table, roles)
    sample, distinct = (np.zeros(count, int), None) if id_cells is None else pd.factorize(id_cells)
    targets = _row_targets(table, roles, reading)
    labels_steps = targets is not None and bool(
        reading.window or not (reading.expected or _one_per_sample(table, roles, targets, sample))
    )
    labels_steps |= targets is not None and reading.id_column == "" and not roles.ids
    content = [*columns.values(), *map(table.labels, roles.targets)]
    variables = np.broadcast_to(variable, count)
    records = timeline.Records(sample, clock.times if clock else None, variables, content)
    local = None
    if clock and reading.by_local_clock and of_day is None:
        if local := LocalClock.of(clock, sample):
            records = replace(records, times=local.local(sample, clock.times), instants=clock.times)
        reading, strays = timeline.with_timetable(table, np.asarray(records.times), reading)
        if strays.any():
            table = table.with_rows(~strays)
            return _long(table, assign_roles(table, reading), reading)
    elif reading.timetable and reading.by_local_clock:
        reading = reading.replace(timetable=())
    if clock and of_day is not None:
        log.info("%s has a day per row, which is read as one channel.", table.name)
        names, moments = ["value"], (clock.times + of_day[:, None]).ravel()
        owners = np.tile(sample, len(of_day))
        records = timeline.Records(owners, moments, 0 * owners, [np.concatenate(content)])
    continuous = labels_steps or reading.window or not (reading.supervised or targets is not None)
    time_column = clock.columns[-1] if clock else ""
    step, cadence = timeline.find_steps(table, time_column, records, reading, bool(continuous))

    lengths = np.zeros(sample.max() + 1, int)
    np.maximum.at(lengths, records.sample, step + 1)
    shape = (len(lengths), int(lengths.max()), len(names))
    limits.check_shape(table.name, *shape)
    cells: Cells = {
        name: (step, variable + i) if of_day is None else (step.reshape(-1, count)[i], 0)
        for i, name in enumerate(columns)
    }
    values = _in_place(columns, sample, step, shape) if reading.in_place and own_columns else None
    if values is None:
        values = _placed(columns, sample, cells, shape, reading)
    if targets is not None:
        targets = _laid_out(targets, (sample, step) if labels_steps else (sample,), values.shape)
    times = timeline.all_times(records, step, lengths, cadence)
    if roles.variable and reading.channels:
        order = channel_places(table.name, names, reading.channels)
        values, names = values[..., order], [names[i] for i in order]
        places = np.full(variable.max() + len(columns), -1)
        places[order] = np.arange(len(order))
        cells = {name: (step, places[channel]) for name, (_, channel) in cells.items()}
    channels = tuple(names) if table.named else None
    series = Series(values, lengths, table.name, targets, labels_steps, channels, distinct, times)
    rows = (sample, step) if of_day is None else None
    accounts = dict.fromkeys(empty, "empty")
    accounts |= {str(inputs.column_of(table, name)): "channel" for name in cells}
    cells = {name: place for name, place in cells.items() if name in table.columns}
    origin = TableOrigin(table, roles, sample, cells, rows, cadence if own_columns else None, local)
    return Source(series, reading, origin, rows, accounts)


def _in_place(
    columns: dict[str, np.ndarray], sample: np.ndarray, step: np.ndarray, shape: tuple[int, ...]
) -> Values | None:
    """The table's own memory, if it has a row for each step, in order."""
    in_order = np.array_equal(sample * shape[1] + step, np.arange(shape[0] * shape[1]))
    view = views.side_by_side(list(columns.values())) if in_order else None
    return None if view is None else view.reshape(shape)


def _placed(
    columns: dict[str, np.ndarray],
    sample: np.ndarray,
    cells: Cells,
    shape: tuple[int, ...],
    reading: Reading,
) -> Values:
    single = reading.in_place and all(column.dtype == np.float32 for column in columns.values())
    values = np.full(shape, np.nan, np.float32 if single else float)
    for name, (step, channel) in cells.items():
        column, at = columns[name], (sample, step, channel)
        if reading.duplicates == "mean":
            cell = np.ravel_multi_index(at, shape)
            coded = np.isin(column, codes.among(column) if reading.finds_codes(name) else [])
            means = pd.Series(column).mask(coded).groupby(cell).transform("mean").to_numpy()
            column = np.where(np.isnan(means), column, means)
        values[at] = column
    return values


def _one_per_sample(table: Table, roles: Roles, targets: np.ndarray, sample: np.ndarray) -> bool:
    """Refuses a label that seems a slip, which would otherwise turn the task into another."""
    rows = np.flatnonzero(labels.is_known(targets))
    cells = pd.DataFrame(targets[rows])
    if not sample.max() or cells.assign(s=sample[rows]).drop_duplicates()["s"].is_unique:
        return bool(sample.max())
    for column, (_, own) in zip(roles.targets, cells.items(), strict=True):
        known = rows[own.notna()]
        slips = known[labels.strays(pd.factorize(own.dropna())[0], sample[known])]
        table.require_all(column, ~np.isin(np.arange(len(table)), slips), STRAY)
    return False


def _laid_out(
    targets: np.ndarray, where: tuple[np.ndarray, ...], shape: tuple[int, ...]
) -> np.ndarray:
    known, real = labels.is_known(targets), targets.dtype.kind == "f"
    laid_out = np.full((*shape[: len(where)], *targets.shape[1:]), np.nan if real else None)
    laid_out[tuple(index[known] for index in where)] = targets[known]
    return laid_out
