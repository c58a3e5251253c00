"""Labels that stand apart from the samples: in a table, an array's file, or folders' names."""

import logging
from pathlib import Path

import numpy as np

from tst_jax.errors import InputError, listing
from tst_jax.io import arrays
from tst_jax.io.finding import Found, stem
from tst_jax.io.schema import Schema
from tst_jax.io.source import ARRAYS, Source, existing_copy
from tst_jax.io.tables import ids
from tst_jax.io.tables.opening import open_table
from tst_jax.io.tables.roles import LABEL_NAMES
from tst_jax.io.tables.table import Table
from tst_jax.io.text import inner_suffix
from tst_jax.series import Series, composed, labels

log = logging.getLogger(__name__)

Opened = Table | np.ndarray | None


def with_labels_opened(schema: Schema, found: Found | None) -> tuple[Schema, Opened]:
    """Opens any file of labels, before time is spent on the series.

    Args:
        schema: The user's settings, or a model's.
        found: The files of series, if there are many.

    Returns:
        The schema with that file, and its table or array.
    """
    name = found.labels if found else schema.labels
    if not name:
        return schema, None
    path = existing_copy(name)
    schema = schema.replace(labels=str(path))
    if inner_suffix(path) in ARRAYS:
        return schema, np.array(arrays.load(path, "y")["y"])
    table = open_table(path, schema.replace(layout="long"))
    table.named_by("target_column", schema.target_column)
    # Beside the files' names stands the label. A column of that name in the files is no channel.
    *keys, last = table.columns
    is_label = len(keys) == 1 and last != "file" and not ids.ID_NAME.fullmatch(last)
    if found and table.named and is_label:
        schema = schema.replace(target_column=schema.target_column or (last,))
    return schema, table


def with_outer_labels(source: Source, given: Opened, found: Found | None) -> Source:
    """Returns the source with the labels of a file; or else with those that its folders name."""
    if isinstance(given, Table):
        return _from_table(source, given)
    if given is not None:
        return source.labelled(given)
    series, schema = source.series, source.schema
    wanted = schema.by_file and series.targets is None and not schema.needs.continuous
    names = series.sample_ids
    if not (wanted and found and found.in_folders and set(names) <= set(found.names.values())):
        return source
    classes = labels.in_one_form(np.array([Path(name).parent.name for name in names], object))
    if not all(classes) or (len(set(classes)) == 1 and not schema.expected):
        return source
    log.info("%s: the labels are its folders' names, %s.", series.name, listing(np.unique(classes)))
    if "=" in classes[0]:
        key = classes[0].partition("=")[0]
        log.warning("If each folder holds one series, pass %s.", ids.flag("id_column", key))
    return source.labelled(classes)


def _from_table(source: Source, table: Table) -> Source:
    """Returns the source with each sample's label, and any group. A column of ids says whose."""
    series, schema = source.series, source.schema
    key, places = _key(table, series)
    columns = _label_columns(table, key, schema)
    group = table.find(schema.group_column) if schema.group_column else None
    if schema.group_column is None and schema.supervised:
        group = ids.find_group(table, np.arange(len(table)), [key, *columns])
    if group and key and series.groups is None and not schema.expected:
        source = source.grouped(labels.taken(table.labels(group), places))
        source = source.replace(schema=schema.replace(columns={**schema.columns, group: "group"}))
    read = table.numbers if schema.needs.labels == "numbers" else table.labels
    given = np.stack(list(map(read, columns)), axis=1)
    if key:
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
    others = []
    for row, name in enumerate(names[key]):
        if name not in samples:
            others += [name] if name != "None" else []
        elif rows[samples[name]] < 0:
            rows[samples[name]] = row
        else:
            raise table.refuse(row, key, f"{name!r} is listed twice. Correct or remove that row.")
    if rows.max() < 0:
        raise InputError(
            f"No column of {table.name} names the samples of {series.name} ({listing(own, 3)}). "
            "Add one, or keep only the labels, in the samples' order."
        )
    if others and (rows < 0).any():  # which may be slips of the pen
        log.warning(
            "%s has no label for %s, and has labels for %s, which %s lacks.",
            table.name, listing(series.ids[rows < 0], 3), listing(others, 3), series.name,
        )  # fmt: skip
    return key, rows


def _label_columns(table: Table, key: str | None, schema: Schema) -> list[str]:
    """Returns the columns that are named for the labels, or else the only or likeliest ones."""
    if schema.target_column and (not schema.expected or table.find(schema.target_column[0])):
        return [table.require(name, "data.target_column names") for name in schema.target_column]
    others = [c for c in table.columns if c != key and not c.startswith("Unnamed: ")]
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
