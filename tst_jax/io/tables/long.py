"""Settling what a long table holds: its channels, labels and time axis."""

import itertools
import logging

import numpy as np
import pandas as pd

from tst_jax.errors import InputError, listing
from tst_jax.io.schema import Schema
from tst_jax.io.source import channel_places
from tst_jax.io.tables import building, ids, inputs, rows, wide
from tst_jax.io.tables.roles import (
    VALUE_NAME,
    Roles,
    chosen_channels,
    without_static,
)
from tst_jax.io.tables.table import Table
from tst_jax.io.targets import STRAY
from tst_jax.series import folded, labels, marked
from tst_jax.series.time import ticks

log = logging.getLogger(__name__)

MOST_STATES = 12  # values of a channel, for it to be taken for a state
STEPS_PER_ID = 10  # fewer could not show how the ids depend on each other
MOST_CHANNELS = 1000  # that ids are suggested to become


def with_steps(table: Table, schema: Schema, roles: Roles) -> Schema:
    """Settles the channels, labels and time axis, where a row is a step or a day."""
    wanted = without_static(schema).channels
    dated = roles.times is not None and roles.times.dtype.kind == "M"
    unfolds = dated and wanted in (None, ("value",)) and not roles.targets
    minutes = wide.times_of_day(roles.measurements) if unfolds else None
    schema = schema.replace(inputs=tuple(roles.measurements), cells={})
    if minutes is not None:
        log.info("%s has a day per row, which is read as one channel.", table.name)
        cells = zip(schema.inputs, minutes.tolist(), strict=True)
        schema = schema.replace(names=("value",), cells={c: (minute, 0) for c, minute in cells})
    elif roles.variable:
        schema = _with_variables(table, schema, wanted)
    else:
        chosen = chosen_channels(table, roles, schema)
        empty = [c for c in chosen if c in table.columns and np.isnan(table.readings(c)).all()]
        if table.named and len(empty) < len(chosen) and not (wanted or schema.expected):
            chosen = tuple(name for name in chosen if name not in empty)
            schema = schema.with_role("empty", empty)
        schema = schema.replace(inputs=chosen, names=chosen if table.named else None)
        schema = _with_sparse(table, schema)
    schema = schema.with_role("channel", [inputs.column_of(table, x) for x in schema.inputs])
    if schema.labels_steps is None:
        schema = schema.replace(labels_steps=_labels_steps(table, schema))
    if not schema.clock:
        if schema.step:
            raise InputError(f"{table.name} has no time for data.step. Set data.time_column.")
        return schema.replace(axis=None)
    records, _, zone = rows.records_of(table, schema)
    if schema.expected or not schema.axis:
        schema = schema.replace(axis=rows.find_axis(table.name, records, zone, schema))
    if not schema.expected:
        _suggest_variables(table, schema, records)
    return schema.replace(states=schema.states or _states(table, schema))


def _with_variables(table: Table, schema: Schema, wanted: tuple[str, ...] | None) -> Schema:
    """Settles the channels of a table whose rows name their variable. A model's may be absent."""
    if len(schema.inputs) > 1 and not all("/" in name for name in wanted or ()):
        raise InputError(
            f"{table.name} has the numbers {listing(schema.inputs)}, and the channels "
            f"{listing(wanted or ())} go with one. Name that column value."
        )
    by_column = (building.variable_channels(table, schema, column) for column in schema.inputs)
    present = [name for names in zip(*by_column, strict=True) for name in names]
    if wanted:
        absent = [name for name in wanted if folded(name) not in map(folded, present)]
        if not schema.expected or len(absent) == len(wanted):
            channel_places(table.name, present, wanted)
        elif absent:
            log.info("%s has no row of %s, which count as missing.", table.name, listing(absent))
        return schema.replace(names=wanted)
    static = {folded(name.partition("=")[0]) for name in schema.static_columns}
    keys = list(filter(ids.ID_NAME.fullmatch, present))
    names = tuple(name for name in present if folded(name) not in static and name not in keys)
    return schema.with_role("an id", keys).replace(names=names)


def _with_sparse(table: Table, schema: Schema) -> Schema:
    """Notes the channels that only some of many files have."""
    lacking = {}
    for part in () if schema.expected else table.parts:
        if absent := [name for name in schema.inputs if not inputs.column_of(part, name)]:
            lacking[part.name] = absent
    if not lacking:
        return schema
    which = listing((f"{name} ({listing(absent, 3)})" for name, absent in lacking.items()), 3)
    log.warning("Some files lack channels that others have, which count as missing: %s.", which)
    return schema.replace(sparse=tuple(dict.fromkeys(itertools.chain(*lacking.values()))))


def _labels_steps(table: Table, schema: Schema) -> bool:
    """Returns whether each step has a label. One that seems a slip is refused."""
    targets = building.row_targets(table, schema)
    if targets is None or schema.window:
        return targets is not None
    sample = rows.series_numbers(table, schema)
    if schema.expected or not sample.any():
        return not (schema.by_file or (schema.expected and schema.id_column != ""))
    mixed = False
    by_column = targets.reshape(len(table), -1).T
    for column, cells in zip(schema.having("label"), by_column, strict=True):
        known = np.flatnonzero(labels.is_known(cells))
        codes = pd.factorize(cells[known])[0]
        if (pd.Series(codes).groupby(sample[known]).nunique() > 1).any():
            slips = known[labels.strays(codes, sample[known])]
            table.require_all(column, ~marked(slips, len(table)), STRAY)
            mixed = True
    return mixed


def _states(table: Table, schema: Schema) -> tuple[str, ...]:
    """Returns the channels of which a step takes the last reading, and not the mean."""
    if not (schema.axis and schema.axis.binned) or schema.cells:
        return ()
    names = schema.names or schema.inputs
    declared = {folded(name): kind for name, _, kind in (x.rpartition("=") for x in schema.kinds)}
    full = building.with_statics(table, schema)
    columns = dict(zip(schema.inputs, inputs.read(full, schema.inputs), strict=True))
    by_channel: dict[int, pd.Series] = {}
    for column, readings in columns.items():
        channel = building.row_channels(table, schema, names, column)
        by_channel |= dict(iter(pd.Series(readings).groupby(np.broadcast_to(channel, len(table)))))

    def is_state(number: int) -> bool:
        """Counts have few values too, but seldom stay where they are."""
        readings = by_channel[number].dropna()
        distinct = readings.nunique()
        steady = distinct <= MOST_STATES and (readings.diff() == 0).mean() > 0.8
        guess = "state" if distinct <= 2 or (steady and not (readings % 1).any()) else "plain"
        return declared.get(folded(names[number]), guess) != "plain"

    return tuple(names[number] for number in by_channel if number >= 0 and is_state(number))


def _suggest_variables(table: Table, schema: Schema, records: rows.Records) -> None:
    """Says that ids which share their times could be the channels of one series.

    The key is not set unasked, because a model whose channels are ids takes no other ids.
    """
    id_columns = schema.having("id")
    count = records.sample.max() + 1
    channels = len(schema.inputs)
    suitable = len(id_columns) == 1 and not schema.having("variable")
    if not (suitable and 1 < count <= MOST_CHANNELS / channels):
        return
    lone = channels == 1 and VALUE_NAME.fullmatch(schema.inputs[0])
    moments = len(pd.unique(ticks(records.times)))
    # Steps that only count are shared by unrelated samples too.
    dated = records.times.dtype.kind == "M"
    needed = 2 if lone or (channels == 1 and dated) else STEPS_PER_ID * count
    shared = len(records.row) / moments >= max(1.5, count / 4) and moments >= needed
    if shared and (schema.needs.fills or lone):
        remedy = f"pass {ids.flag('variable_column', *id_columns)}"
        log.log(
            logging.WARNING if schema.needs.fills and channels == 1 else logging.INFO,
            "%s has %d series that share their times, one for each %s, and each is read without "
            "the others. For a model of just these, in which they help each other as channels, %s",
            table.name, count, *id_columns,
            "give each its own columns (DataFrame.pivot)" if schema.channels else remedy,
        )  # fmt: skip
