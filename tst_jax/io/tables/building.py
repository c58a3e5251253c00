"""The second step of reading: from a table and its schema to a `Series`, without a guess."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.errors import listing
from tst_jax.io import codes, limits, targets
from tst_jax.io.schema import Schema
from tst_jax.io.source import Source, channel_places
from tst_jax.io.tables import inputs, rows
from tst_jax.io.tables.filling import TableOrigin
from tst_jax.io.tables.table import Table
from tst_jax.series import Series, Values, folded, labels, marked

log = logging.getLogger(__name__)

STRAYS = "Rows whose times are unlike all the others' are %s: %s."
ONE_VALUE = "set data.id_column, since this column takes one value per series"


def to_series(table: Table, schema: Schema) -> Source:
    """Returns the series that a table holds.

    Args:
        table: Of a file, a folder or frames.
        schema: What `infer_schema` has settled for it, or for a sample of it.

    Returns:
        The series, with the way back to the table's own rows.
    """
    keyed = set(schema.columns.values()) - {"channel", "empty", "not among the channels"}
    if keyed or schema.layout == "rows":  # otherwise an empty row is a step with nothing measured
        table = table.dense
    return _of_rows(table, schema) if schema.layout == "rows" else _of_steps(table, schema)


def with_statics(table: Table, schema: Schema) -> Table:
    """Returns the table with a column for each static variable."""
    variable = schema.having("variable")
    if not (variable and schema.static_columns):
        return table
    return inputs.with_static_variables(table, *variable, schema.inputs[0], *schema.static_columns)


def row_targets(table: Table, schema: Schema) -> np.ndarray | None:
    """Returns each row's label, or its targets."""
    columns = schema.having("label")
    if not columns or schema.labels:
        return None
    real = schema.needs.labels == "numbers"
    cells = [
        table.readings(c) if real and table.is_numeric(c) else table.labels(c) for c in columns
    ]
    return targets.plain(cells[0] if len(cells) == 1 else np.stack(cells, 1), schema, table.name)


def _of_rows(table: Table, schema: Schema) -> Source:
    """Returns a sample for each row."""
    length, channels = np.max(list(schema.cells.values()), axis=0) + 1
    values = limits.blank(table.name, len(table), length, channels)
    for column, (step, channel) in schema.cells.items():
        values[:, step, channel] = table.readings(column)
    sample = np.arange(len(table))
    ids = rows.series_ids(table, schema, sample)
    lengths = np.full(len(table), length)
    series = Series(values, lengths, table.name, row_targets(table, schema), ids=ids)
    series = series if schema.needs.fills else series.without_padding()
    origin = TableOrigin(table, schema, sample, dict(schema.cells))
    return _completed(table, Source(series, schema, origin), sample)


def _of_steps(table: Table, schema: Schema) -> Source:
    """Returns series whose rows each hold a step of all channels, or of one, or a day of one."""
    records, spelling, _ = rows.records_of(table, schema)
    owners = None
    if (strays := rows.strays(records, schema)).any():
        odd = np.unique(records.row[strays])
        per_row = schema.expected and (schema.needs.fills or schema.labels_steps)
        fate = "answered on their own" if per_row else "left out"
        log.warning(STRAYS, fate, listing(map(table.where, odd), 3))
        if per_row:
            owners = records.sample
            records = rows.set_apart(records, np.isin(records.row, odd))
        else:
            table = table.with_rows(~marked(odd, len(table)))
            records, spelling, _ = rows.records_of(table, schema)
    full = with_statics(table, schema)
    columns = inputs.read(full, schema.inputs)
    names = [name for name in schema.names or schema.inputs if name not in schema.static_columns]
    channels = [row_channels(table, schema, names, column) for column in schema.inputs]
    if schema.cells:
        columns, channels = [np.concatenate(columns)], [0]
    placement = rows.placed(table.name, records, schema, len(names) + len(schema.static_columns))
    given = row_targets(table, schema)
    if placement.repeats.any() and schema.duplicates == "refuse" and not schema.step:
        contents = columns + [table.labels(column) for column in schema.having("label")]
        rows.require_alike(table, schema, records, placement, contents)

    at = records.sample, placement.step
    shape = len(placement.lengths), int(placement.lengths.max())
    cells = np.ravel_multi_index(at, shape)
    if schema.having("variable") or not np.array_equal(cells, np.arange(np.prod(shape))):
        values = _values(schema, names, columns, channels, cells, placement.order, shape)
    else:  # a row for each step, in order
        values = _side_by_side(table, schema, columns).reshape(*shape, -1)
    if given is not None:
        given = _labels(table, schema, given, cells, placement.order, shape)
    firsts = np.unique(records.sample, return_index=True)[1]
    ids = rows.series_ids(table, schema, firsts)
    series = Series(
        values,
        placement.lengths,
        table.name,
        given,
        bool(schema.labels_steps),
        ids=owners[firsts] if ids is None and owners is not None else ids,
        times=placement.times,
        axis=placement.axis,
        utc_offsets=placement.offsets,
        spelling=spelling,
    )
    sample = records.sample[: len(table)]
    places = [(placement.step, channel) for channel in channels]
    if schema.cells:
        places = [(steps, 0) for steps in placement.step.reshape(-1, len(table))]
    holders = {c: x for c, x in zip(schema.inputs, places, strict=True) if c in table.columns}
    origin = TableOrigin(table, schema, sample, holders, None if schema.cells else at)
    return _completed(full, Source(series, schema, origin, origin.rows), sample)


def variable_channels(table: Table, schema: Schema, column: str) -> list[str]:
    """Returns the name of each variable's channel, for one of the columns of values."""
    (variable,) = schema.having("variable")
    table.require_all(variable, table.is_filled(variable), "names no variable.")
    ending = f"/{column}" if len(schema.inputs) > 1 else ""
    return [f"{name}{ending}" for name in pd.unique(table.labels(variable))]


def row_channels(table: Table, schema: Schema, names: Sequence[str], column: str) -> Any:
    """Returns the channel of one of the inputs; or each row's, with -1 if its variable is none."""
    if not schema.having("variable"):
        return schema.inputs.index(column)
    present = variable_channels(table, schema, column)
    known = [i for i, name in enumerate(names) if folded(name) in map(folded, present)]
    places = np.full(len(present), -1)
    places[channel_places(table.name, present, [names[i] for i in known])] = known
    return places[table.codes(*schema.having("variable"))]


def _side_by_side(table: Table, schema: Schema, columns: list[np.ndarray]) -> np.ndarray:
    """Returns the columns as one array. That is a frame's own memory, if they are unchanged."""
    pairs = zip(schema.inputs, columns, strict=False)
    if schema.in_place and all(table.columns.get(name) is column for name, column in pairs):
        return table.home.flat.iloc[:, [table.places[name] for name in schema.inputs]].to_numpy()
    return np.stack(columns, axis=1)


def _values(
    schema: Schema,
    names: Sequence[str],
    columns: list[np.ndarray],
    channels: list[Any],
    cells: np.ndarray,
    order: np.ndarray,
    shape: tuple[int, int],
) -> Values:
    """Returns the readings on their steps.

    Args:
        schema: The table's.
        names: Of the channels.
        columns: The readings of each record.
        channels: That of each column, or of each of its records.
        cells: Each record's step, counted through all the series.
        order: That of the records in time.
        shape: The series, and their steps.
    """
    single = all(column.dtype == np.float32 for column in columns)
    values = np.full((shape[0] * shape[1], len(names)), np.nan, np.float32 if single else float)
    shared = (np.diff(cells[order]) == 0).any()
    for column, channel in zip(columns, channels, strict=True):
        if not (shared or np.ndim(channel)):
            values[cells, channel] = column
            continue
        groups = pd.Series(order).groupby(np.broadcast_to(channel, len(cells))[order])
        for number, chosen in ((number, x.to_numpy()) for number, x in groups if number >= 0):
            readings = schema.without_codes(column[chosen], names[number])
            steps, pooled = _pooled(schema, names[number], cells[chosen], readings)
            values[steps, number] = pooled
    return values.reshape(*shape, -1)


def _pooled(schema: Schema, name: str, cells: np.ndarray, readings: np.ndarray) -> tuple:
    """Returns each step that has readings, and their mean; or for a state, the last of them."""
    if (np.diff(cells) > 0).all():
        return cells, readings
    coded = np.isin(readings, codes.among(readings) if schema.finds_codes(name) else [])
    by_step = pd.Series(readings).mask(coded).groupby(cells)
    pooled = by_step.last() if name in schema.states else by_step.mean()
    # A code stays where it is all that a step has, and is then known for one as any other is.
    pooled = pooled.fillna(pd.Series(readings).groupby(cells).last())
    return pooled.index, pooled.to_numpy()


def _labels(
    table: Table,
    schema: Schema,
    given: np.ndarray,
    cells: np.ndarray,
    order: np.ndarray,
    shape: tuple,
) -> np.ndarray:
    """Returns the label of each step, which is its last row's, or the one of each series."""
    if not schema.labels_steps:
        remedy = "set data.window to learn a label at every step"
        pairs = zip(schema.having("label"), given.reshape(len(given), -1).T, strict=True)
        each = [inputs.per_series(table, *pair, cells // shape[1], remedy) for pair in pairs]
        return np.stack(each, axis=1).reshape(-1, *given.shape[1:])
    known = order[labels.is_known(given)[order]]
    unknown = np.nan if given.dtype.kind == "f" else None
    laid_out = np.full((np.prod(shape), *given.shape[1:]), unknown)
    laid_out[cells[known]] = given[known]
    return laid_out.reshape(*shape, *given.shape[1:])


def _completed(table: Table, source: Source, sample: np.ndarray) -> Source:
    """Adds the channels' names, the static inputs as level channels, and the groups."""
    schema = source.schema
    series = source.series
    if schema.static_columns:
        pairs = zip(schema.static_columns, inputs.read(table, schema.static_columns), strict=True)
        each = np.stack([inputs.per_series(table, *pair, sample, ONE_VALUE) for pair in pairs], 1)
        real = np.arange(series.values.shape[1])[:, None] < series.lengths[:, None, None]
        levels = np.where(real, each[:, None], np.nan)
        series = series.replace(values=np.dstack([series.values, levels]))
    source = source.replace(series=series.replace(channels=schema.names))
    column = schema.group_column and table.find(schema.group_column)
    if schema.expected or not column:
        return source
    return source.grouped(inputs.per_series(table, column, table.labels(column), sample, ONE_VALUE))
