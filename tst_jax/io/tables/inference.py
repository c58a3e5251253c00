"""The first step of reading: settling all that the user has left open. Every guess starts here."""

import itertools
import logging
from pathlib import Path

import numpy as np
import pandas as pd

from tst_jax.errors import InputError, listing
from tst_jax.io.schema import Schema
from tst_jax.io.source import channel_places
from tst_jax.io.tables import building, ids, inputs, opening, rows, times, wide
from tst_jax.io.tables.roles import VALUE_NAME, Roles, assign_roles, check_flags, warn_of_losses
from tst_jax.io.tables.table import Table
from tst_jax.io.targets import STRAY
from tst_jax.series import folded, labels
from tst_jax.series.time import ticks

log = logging.getLogger(__name__)

MOST_STATES = 12  # values of a channel, for it to be taken for a state
STEPS_PER_ID = 10  # fewer could not show how the ids depend on each other
MOST_CHANNELS = 1000  # that ids are suggested to become


def infer_schema(table: Table, overrides: Schema) -> Schema:
    """Returns how a table is to be read.

    Args:
        table: Of a file, a folder or frames.
        overrides: The user's settings, or the schema of a model. What they settle is kept.

    Returns:
        A schema that leaves nothing open for `to_series`.
    """
    table = table.dense
    schema = _of_the_archive(table, overrides)
    check_flags(table, schema)
    roles = assign_roles(table, _without_static(schema))
    steps = wide.find_steps(roles.measurements, table.named)
    layout = schema.layout or _layout(table, roles, steps, _without_static(schema))
    if layout == "long" and not (
        roles.ids or roles.variable or table.parts or schema.id_column == ""
    ):
        pool = [column for column, reason in roles.left_out.items() if reason in ("text", "an id")]
        roles.ids = ids.taking_turns(table, schema, roles.times, pool, roles.measurements)
    labelled = bool(schema.supervised or (not schema.task and (roles.targets or schema.labels)))
    found = roles.ids
    roles.ids, by_file = ids.by_file(
        table, schema.replace(layout=layout), found, roles.times, labelled
    )
    schema = schema.replace(
        layout=layout,
        id_column=",".join(roles.ids) or schema.id_column,
        variable_column="".join(roles.variable) or schema.variable_column,
        time_column=tuple(roles.clock) if roles.clock and not table.named else schema.time_column,
        target_column=(not schema.labels and roles.targets) or schema.target_column,
        clock=roles.clock,
        columns=_columns(table, schema, roles, found),
        by_file=by_file,
    )
    schema = _with_group(table, schema, roles, labelled)
    roles.measurements = [
        c for c in roles.measurements if schema.columns[c] == "not among the channels"
    ] or roles.measurements
    if layout == "rows":
        schema = _with_samples(table, schema, roles, steps)
    else:
        schema = _with_steps(table, schema, roles)
    schema = _with_static(table, schema)
    if not overrides.channels:
        warn_of_losses(table, roles, schema)
    day_first = times.day_first(table, schema.clock)
    return schema.replace(
        decimal=table.decimal(schema.having("channel")) or schema.decimal,
        day_first=schema.day_first if day_first is None else day_first,
    )


def _of_the_archive(table: Table, schema: Schema) -> Schema:
    """Settles the layout of a table without a header, whose rows may be labelled samples."""
    length, channels = schema.expected or (0, 1)
    may_be_ucr = not table.named and opening.may_be_ucr(Path(table.name), schema)
    if table.named or channels > 1 or not (schema.layout == "rows" or may_be_ucr):
        return schema
    target = schema.target_column
    if may_be_ucr and target is None and not schema.labels:
        target = ("0",)
        log.info(
            "%s has no header, so column 0 is taken as the target. Name another with "
            "data.target_column, or a file of labels with data.labels.",
            table.name,
        )
    return schema.replace(
        layout="rows", target_column=() if len(table.columns) == length else target
    )


def _without_static(schema: Schema) -> Schema:
    """Returns a model's schema without its static channels, which come last."""
    static = schema.static_columns
    return schema.replace(
        channels=tuple(name for name in schema.channels or () if name not in static) or None,
        expected=schema.expected and (schema.expected[0], schema.expected[1] - len(static)),
    )


def _columns(table: Table, schema: Schema, roles: Roles, found: ids.Names) -> dict[str, str]:
    """Returns every column's role, or why it has none. The channels are still to be chosen."""
    known = (
        dict.fromkeys(found, "an id")
        | roles.left_out
        | dict.fromkeys(roles.measurements, "not among the channels")
        | dict.fromkeys(roles.clock, "time")
        | {flag: "quality" for _, flag in table.flags}
        | dict.fromkeys(roles.ids, "id")
        | dict.fromkeys(
            roles.targets, "a label, unused in this task" if schema.needs.continuous else "label"
        )
        | dict.fromkeys(roles.variable, "variable")
    )
    return {column: known.get(column, "not the value of a variable") for column in table.columns}


def _with_roles(schema: Schema, role: str, columns: object) -> Schema:
    return schema.replace(columns={**schema.columns, **dict.fromkeys(columns, role)})  # type: ignore[call-overload]


def _layout(table: Table, roles: Roles, steps: wide.Steps | None, schema: Schema) -> str:
    repeated_ids = roles.ids and table.codes(*roles.ids).max() + 1 < len(table)
    if repeated_ids or (roles.clock and not roles.ids):
        labelled = roles.targets and not (schema.window or schema.needs.continuous)
        if not (steps and labelled and table.named) or len(steps.columns) < 4:
            return "long"
        samples = steps.certain or (not roles.clock and _rows_are_samples(table, roles))
        return _noted(table, "rows" if samples else "long")
    if schema.window:
        return "long"
    if steps and steps.in_order:
        return "rows"
    if schema.expected:
        return "long" if len(roles.measurements) == schema.expected[1] else "rows"
    if schema.needs.continuous or not (roles.targets or roles.ids or schema.supervised):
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
    """Decides where ids repeat and the columns are numbered, which could be steps or channels."""
    owners = table.codes(*roles.ids)
    kinds = table.codes(*roles.ids, *roles.targets)
    if kinds.max() == owners.max():  # a label for each id
        return False
    changes = np.diff(kinds)[np.diff(owners) == 0] != 0
    flickers = changes.mean() > 0.25 and 4 * (table.codes(roles.targets[0]).max() + 1) < len(table)
    values = np.stack(list(map(table.numbers, roles.measurements)), axis=1)
    return bool(flickers or wide.runs_along_rows(values))


def _with_group(table: Table, schema: Schema, roles: Roles, labelled: bool) -> Schema:
    """Settles the column that says whose each recording of labelled training data is."""
    if schema.expected or schema.group_column == "":
        return schema
    if schema.group_column:
        # It may also stand in the file of labels.
        group = (
            table.find(schema.group_column)
            if schema.labels
            else table.require(schema.group_column, "data.group_column names")
        )
    else:
        asked = (*(schema.channels or ()), *schema.static_columns)
        taken = {*roles.targets, *roles.variable, *(inputs.column_of(table, x) for x in asked)}
        taken |= {*roles.measurements} if len(roles.measurements) == 1 else set()
        sample = np.arange(len(table))
        if schema.layout == "long":
            sample = rows.series_numbers(table, schema)
            taken |= {*roles.ids} if len(roles.ids) == 1 else set()  # no series is split anyway
        group = ids.find_group(table, sample, taken) if labelled else None
    if not group:
        return schema
    return _with_roles(schema, "group", {group} - {*roles.ids}).replace(group_column=group)


def _chosen(table: Table, roles: Roles, schema: Schema) -> tuple[str, ...]:
    """Returns the channels' columns: by name if both sides have names, and else by position."""
    wanted = _without_static(schema).channels or ()
    by_number = all(name.isdecimal() and not table.find(name) for name in wanted)
    names = list(roles.measurements if not table.named or by_number else wanted)
    if not schema.expected:
        forecast = schema.target_column if schema.needs.forecasts else None
        names += table.named_by("target_column", forecast) or ()
        names += table.named_by("known_columns", schema.known_columns) or ()
    wanted_by = "the model takes" if schema.expected else "data.channels names"
    chosen = inputs.expanded(table, names, schema, wanted_by)
    for column in {*chosen} & {*roles.targets}:
        raise InputError(
            f"{column!r} is both a channel and the target, which would give the answer away. "
            "Remove it from data.channels."
        )
    return chosen


def _with_samples(table: Table, schema: Schema, roles: Roles, steps: wide.Steps | None) -> Schema:
    """Settles the step and channel of each column, where a row is a sample."""
    names = None
    asked = _without_static(schema).channels
    if steps is None or (
        steps.in_order and asked and (not schema.expected or all(map(table.find, asked)))
    ):
        # The columns are the steps of one channel. A later file may have other dates.
        grid = [list(_chosen(table, roles, schema))]
        schema = schema.replace(channels=tuple(grid[0]) if table.named else None)
    else:
        found = list(steps.grid)
        if len(found) > 1:
            found = [found[i] for i in channel_places(table.name, found, asked or found)]
            names = tuple(found)
        grid = [steps.grid[name] for name in found]
        schema = schema.replace(channels=tuple(steps.columns)) if steps.in_order else schema
        others = [column for column in roles.measurements if column not in set(steps.columns)]
        schema = _with_roles(schema, "not one of the steps", others)
        if others and not schema.expected:
            log.warning("%s: %s is no step, and is not used.", table.name, listing(others))
    cells = {c: (step, i) for i, run in enumerate(grid) for step, c in enumerate(run) if c}
    return _with_roles(schema, "channel", cells).replace(cells=cells, names=names, axis=None)


def _with_steps(table: Table, schema: Schema, roles: Roles) -> Schema:
    """Settles the channels, labels and time axis, where a row is a step or a day."""
    wanted = _without_static(schema).channels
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
        chosen = _chosen(table, roles, schema)
        empty = [c for c in chosen if c in table.columns and np.isnan(table.readings(c)).all()]
        if table.named and len(empty) < len(chosen) and not (wanted or schema.expected):
            chosen = tuple(name for name in chosen if name not in empty)
            schema = _with_roles(schema, "empty", empty)
        schema = _with_sparse(
            table, schema.replace(inputs=chosen, names=chosen if table.named else None)
        )
    schema = _with_roles(
        schema, "channel", filter(None, (inputs.column_of(table, x) for x in schema.inputs))
    )
    if schema.labels_steps is None:
        schema = schema.replace(labels_steps=_labels_steps(table, schema))
    if not schema.clock:
        if schema.step:
            raise InputError(
                f"{table.name} has no time for data.step. Name it in data.time_column."
            )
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
    return _with_roles(schema, "an id", keys).replace(names=names)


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
    """Returns whether each step has a label. One that seems a slip is refused, as it would decide."""
    targets = building.row_targets(table, schema)
    if targets is None or schema.window:
        return targets is not None
    sample = rows.series_numbers(table, schema)
    if schema.expected or not sample.any():
        return not (schema.by_file or (schema.expected and schema.id_column != ""))
    mixed = False
    for column, cells in zip(
        schema.having("label"), targets.reshape(len(table), -1).T, strict=True
    ):
        known = np.flatnonzero(labels.is_known(cells))
        codes = pd.factorize(cells[known])[0]
        if (pd.Series(codes).groupby(sample[known]).nunique() > 1).any():
            slips = known[labels.strays(codes, sample[known])]
            table.require_all(column, ~np.isin(np.arange(len(table)), slips), STRAY)
            mixed = True
    return mixed


def _states(table: Table, schema: Schema) -> tuple[str, ...]:
    """Returns the channels of which a step takes the last reading, and not the mean."""
    if not (schema.axis and schema.axis.pooled) or schema.cells:
        return ()
    names = schema.names or schema.inputs
    declared = {folded(name): kind for name, _, kind in (x.rpartition("=") for x in schema.kinds)}
    full = building.with_statics(table, schema)
    columns = dict(zip(schema.inputs, inputs.read(full, schema.inputs), strict=True))
    by_channel = {}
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


def _with_static(table: Table, schema: Schema) -> Schema:
    full = building.with_statics(table, schema)
    static = inputs.expanded(full, schema.static_columns, schema, "data.static_columns names")
    schema = _with_roles(schema, "static", [inputs.column_of(full, name) for name in static])
    return schema.replace(static_columns=static, names=schema.names and (*schema.names, *static))


def _suggest_variables(table: Table, schema: Schema, records: rows.Records) -> None:
    """Says that ids which share their times could be the channels of one series.

    The key is not set unasked, because a model whose channels are ids takes no other ids.
    """
    id_columns = schema.having("id")
    count = records.sample.max() + 1
    channels = len(schema.inputs)
    if (
        len(id_columns) != 1
        or schema.having("variable")
        or not 1 < count <= MOST_CHANNELS / channels
    ):
        return
    lone = channels == 1 and VALUE_NAME.fullmatch(schema.inputs[0])
    moments = len(pd.unique(ticks(records.times)))
    # Steps that only count are shared by unrelated samples too.
    needed = (
        2 if lone or (channels == 1 and records.times.dtype.kind == "M") else STEPS_PER_ID * count
    )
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
