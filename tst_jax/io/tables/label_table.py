"""A table of labels that stands apart from the samples."""

import logging
from pathlib import Path

import numpy as np

from tst_jax.errors import InputError, listing
from tst_jax.io.finding import stem
from tst_jax.io.schema import Schema
from tst_jax.io.source import Source
from tst_jax.io.tables import ids
from tst_jax.io.tables.opening import open_table
from tst_jax.io.tables.roles import LABEL_NAMES
from tst_jax.io.tables.table import Table
from tst_jax.series import Series, composed, labels

log = logging.getLogger(__name__)


def open_labels(schema: Schema) -> Table:
    """Returns the file of labels, which must have any columns that are named for it."""
    table = open_table(Path(str(schema.labels)), schema.replace(layout="long"))
    table.named_by("target_column", schema.target_column)
    return table


def with_labels(table: Table, source: Source) -> Source:
    """Returns the source with each sample's label, and any group. A column of ids says whose."""
    series = source.series
    schema = source.schema
    key, places = _key(table, series)
    others = [c for c in table.columns if c != key and not c.startswith("Unnamed: ")]
    columns = _label_columns(table, others, schema)
    group = table.find(schema.group_column) if schema.group_column else None
    if schema.group_column is None and schema.supervised:
        group = ids.find_group(table, np.arange(len(table)), [key, *columns])
    if group and key and series.groups is None and not schema.expected:
        source = source.grouped(labels.taken(table.labels(group), places))
        source = source.replace(schema=schema.replace(columns={**schema.columns, group: "group"}))
    real = schema.needs.labels == "numbers"
    given = np.stack([table.numbers(c) if real else table.labels(c) for c in columns], axis=1)
    if key is not None:
        given = labels.taken(given, places)
    elif table.named and len(table) == len(series) - 1 and columns[0] in given[:, 0]:
        given = np.concatenate([[columns], given])  # words, of which the first was no header
    elif len(table) == 1 and not table.named:
        given = given.T
    return source.labelled(given[:, 0] if given.shape[1] == 1 else given)


def _key(table: Table, series: Series) -> tuple[str | None, np.ndarray]:
    """Returns the column that names the samples, if one does, and each sample's row."""
    rows = np.full(len(series), -1)
    if series.ids is None or len(table.columns) == 1:
        return None, rows
    own = [composed(str(name)) for name in series.ids]
    samples = {Path(name).name: i for i, name in enumerate(own)}
    samples |= {name: i for i, name in enumerate(own)}
    names = {c: [stem(composed(str(x))) for x in table.labels(c)] for c in table.columns}
    key = max(names, key=lambda column: len(samples.keys() & names[column]))
    if not samples.keys() & names[key]:
        raise InputError(
            f"No column of {table.name} names the samples of {series.name} ({listing(own, 3)}). "
            "Add one, or keep only the labels, in the samples' order."
        )
    for row, name in enumerate(names[key]):
        if name in samples and rows[samples[name]] >= 0:
            raise table.refuse(row, key, f"{name!r} is listed twice. Correct or remove that row.")
        if name in samples:
            rows[samples[name]] = row
    others = [name for name in names[key] if name not in samples and name != "None"]
    if others and (rows < 0).any():  # which may be slips of the pen
        log.warning(
            "%s has no label for %s, and has labels for %s, which %s lacks.",
            table.name, listing(series.ids[rows < 0], 3), listing(others, 3), series.name,
        )  # fmt: skip
    return key, rows


def _label_columns(table: Table, others: list[str], schema: Schema) -> list[str]:
    if schema.target_column and (not schema.expected or table.find(schema.target_column[0])):
        return [table.require(name, "data.target_column names") for name in schema.target_column]
    others = [column for column in others if not ids.ID_NAME.fullmatch(column)] or others
    likely = [column for column in others if column.lower() in (*LABEL_NAMES, "y")]
    several = len(table) == 1 or schema.needs.labels == "numbers"
    if len(others) == 1 or (several and not table.named):
        return others
    if not likely:
        raise InputError(
            f"{table.name} has the columns {listing(table.columns)}. "
            "Name that of the labels with data.target_column."
        )
    return likely[:1]
