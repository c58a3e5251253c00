"""Settling whether a row is a step or a sample, and where a sample's cells belong."""

import logging
from pathlib import Path

import numpy as np

from tst_jax.errors import listing
from tst_jax.io.schema import Schema
from tst_jax.io.source import channel_places
from tst_jax.io.tables import inputs, opening, wide
from tst_jax.io.tables.roles import Roles, chosen_channels, without_static
from tst_jax.io.tables.table import Table

log = logging.getLogger(__name__)


def of_the_archive(table: Table, schema: Schema) -> Schema:
    """Settles the layout of a table without a header, whose rows may be labelled samples."""
    length, channels = schema.expected or (0, 1)
    if table.named or channels > 1:
        return schema
    may_be_ucr = opening.may_be_ucr(Path(table.name), schema)
    if not (may_be_ucr or schema.layout == "rows"):
        return schema
    target = schema.target_column
    if len(table.columns) == length:  # a model's steps, and no label
        target = ()
    elif may_be_ucr and target is None and not schema.labels:
        target = ("0",)
        log.info(
            "%s has no header, so column 0 is taken as the target. Name another with "
            "data.target_column, or a file of labels with data.labels.",
            table.name,
        )
    return schema.replace(layout="rows", target_column=target)


def find_layout(table: Table, roles: Roles, steps: wide.Steps | None, schema: Schema) -> str:
    """Returns "long" or "rows"."""
    if schema.window:
        return "long"
    repeated_ids = roles.ids and table.codes(*roles.ids).max() + 1 < len(table)
    if repeated_ids or (roles.clock and not roles.ids):
        labelled = roles.targets and not schema.needs.continuous
        if not (steps and labelled and table.named) or len(steps.columns) < 4:
            return "long"
        samples = steps.certain or (not roles.clock and _rows_are_samples(table, roles))
        return _noted(table, "rows" if samples else "long")
    if steps and steps.in_order:
        return "rows"
    if schema.expected:
        return "long" if len(roles.measurements) == schema.expected[1] else "rows"
    if schema.needs.continuous or not (roles.targets or roles.ids or schema.supervised):
        return "long"
    return _noted(table, "rows") if table.named and not (steps or roles.ids) else "rows"


def _noted(table: Table, layout: str) -> str:
    note = "a time step per row. If that is wrong, pass --config.data.layout=rows."
    if layout == "rows":
        note = (
            "a sample per row. If that is wrong, pass --config.data.layout=long. If a column tells "
            "recordings apart, name it in --config.data.id_column instead."
        )
    log.info("%s is read with %s", table.name, note)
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


def with_samples(table: Table, schema: Schema, roles: Roles, steps: wide.Steps | None) -> Schema:
    """Settles the step and channel of each column, where a row is a sample."""
    names = None
    asked = without_static(schema).channels
    by_name = asked and (not schema.expected or all(map(table.find, asked)))
    if steps is None or (steps.in_order and by_name):
        # The columns are the steps of one channel. A later file may have other dates.
        chosen = chosen_channels(table, roles, schema)
        # Words are no steps: their column is taken as it is, and then refused for its cells.
        grid = [list(dict.fromkeys(inputs.column_of(table, name) or name for name in chosen))]
        schema = schema.replace(channels=tuple(grid[0]) if table.named else None)
    else:
        found = list(steps.grid)
        if len(found) > 1:
            found = [found[i] for i in channel_places(table.name, found, asked or found)]
            names = tuple(found)
        grid = [steps.grid[name] for name in found]
        schema = schema.replace(channels=tuple(steps.columns)) if steps.in_order else schema
        of_steps = set(steps.columns)
        others = [column for column in roles.measurements if column not in of_steps]
        schema = schema.with_role("not one of the steps", others)
        if others and not schema.expected:
            log.warning("%s: %s is no step, and is not used.", table.name, listing(others))
    cells = {c: (step, i) for i, run in enumerate(grid) for step, c in enumerate(run) if c}
    return schema.with_role("channel", cells).replace(cells=cells, names=names, axis=None)
