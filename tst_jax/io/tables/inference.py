"""The first step of reading: settling all that the user has left open. Every guess starts here."""

import numpy as np

from tst_jax.io.schema import Schema
from tst_jax.io.tables import building, ids, inputs, layouts, long, rows, times, wide
from tst_jax.io.tables.roles import Roles, assign_roles, check_flags, warn_of_losses, without_static
from tst_jax.io.tables.table import Table


def infer_schema(table: Table, overrides: Schema) -> Schema:
    """Returns how a table is to be read.

    Args:
        table: Of a file, a folder or frames.
        overrides: The user's settings, or the schema of a model. What they settle is kept.

    Returns:
        A schema that leaves nothing open for `to_series`.
    """
    table = table.dense
    schema = layouts.of_the_archive(table, overrides)
    check_flags(table, schema)
    roles = assign_roles(table, without_static(schema))
    steps = wide.find_steps(roles.measurements, table.named)
    layout = schema.layout or layouts.find_layout(table, roles, steps, without_static(schema))
    schema = schema.replace(layout=layout)
    settled = roles.ids or roles.variable or table.parts or schema.id_column == ""
    if layout == "long" and not settled:
        pool = [column for column, reason in roles.left_out.items() if reason in ("text", "an id")]
        roles.ids = ids.taking_turns(table, schema, roles.times, pool, roles.measurements)
    labelled = bool(schema.supervised or (not schema.task and (roles.targets or schema.labels)))
    schema = _with_roles(table, schema, roles, labelled)
    schema = _with_group(table, schema, roles, labelled)
    keys = schema.having("id", "group")
    roles.measurements = [c for c in roles.measurements if c not in keys] or roles.measurements
    if layout == "rows":
        schema = layouts.with_samples(table, schema, roles, steps)
    else:
        schema = long.with_steps(table, schema, roles)
    schema = _with_static(table, schema)
    if not overrides.channels:
        warn_of_losses(table, roles, schema)
    return schema.replace(
        decimal=table.decimal(schema.having("channel")) or schema.decimal,
        day_first=times.day_first(table, schema),
    )


def _with_roles(table: Table, schema: Schema, roles: Roles, labelled: bool) -> Schema:
    """Settles every column's role, or why it has none. The channels are still to be chosen."""
    found = roles.ids
    roles.ids, by_file = ids.by_file(table, schema, found, roles.times, labelled)
    label = "a label, unused in this task" if schema.needs.continuous else "label"
    by_role = {
        "an id": found,
        "not among the channels": roles.measurements,
        "time": roles.clock,
        "quality": [flag for _, flag in table.flags],
        "id": roles.ids,
        label: roles.targets,
        "variable": roles.variable,
    }
    columns = dict.fromkeys(table.columns, "not the value of a variable") | roles.left_out
    columns |= {column: role for role, own in by_role.items() for column in own}
    # The key may instead name columns in a file of labels, or the channels to be forecast.
    targets = () if schema.labels or schema.needs.forecasts else roles.targets
    return schema.replace(
        id_column=",".join(roles.ids) or schema.id_column,
        variable_column="".join(roles.variable) or schema.variable_column,
        time_column=tuple(roles.clock) if roles.clock and not table.named else schema.time_column,
        target_column=targets or schema.target_column,
        clock=roles.clock,
        columns=columns,
        by_file=by_file,
    )


def _with_group(table: Table, schema: Schema, roles: Roles, labelled: bool) -> Schema:
    """Settles the column that says whose each recording of labelled training data is."""
    if schema.expected or schema.group_column == "" or not (schema.group_column or labelled):
        return schema
    if not schema.group_column:
        group = _likely_group(table, schema, roles)
    elif schema.labels:  # in whose file it may stand
        group = table.find(schema.group_column)
    else:
        group = table.require(schema.group_column, "data.group_column names")
    schema = schema.with_role("group", {group} - {*roles.ids})
    return schema.replace(group_column=group or schema.group_column)


def _likely_group(table: Table, schema: Schema, roles: Roles) -> str | None:
    asked = (*(schema.channels or ()), *schema.static_columns)
    taken = {*roles.targets, *roles.variable, *(inputs.column_of(table, name) for name in asked)}
    if len(roles.measurements) == 1:
        taken.update(roles.measurements)
    if schema.layout == "rows":
        return ids.find_group(table, np.arange(len(table)), taken)
    if len(roles.ids) == 1:  # no series is split anyway
        taken.update(roles.ids)
    return ids.find_group(table, rows.series_numbers(table, schema), taken)


def _with_static(table: Table, schema: Schema) -> Schema:
    full = building.with_statics(table, schema)
    static = inputs.expanded(full, schema.static_columns, schema, "data.static_columns names")
    schema = schema.with_role("static", [inputs.column_of(full, name) for name in static])
    return schema.replace(static_columns=static, names=schema.names and (*schema.names, *static))
