"""A table of labels that stands apart from the samples."""

import re
from pathlib import Path

import numpy as np

from tst_jax.errors import InputError, listing
from tst_jax.io import targets
from tst_jax.io.reading import Reading
from tst_jax.io.source import Source
from tst_jax.io.tables import groups, output
from tst_jax.io.tables.ids import has_id_name
from tst_jax.io.tables.roles import LABEL_NAMES
from tst_jax.io.tables.sources import open_table
from tst_jax.io.tables.table import Table
from tst_jax.io.text import inner_suffix
from tst_jax.series import Series, composed

SUFFIXES = (*output.SUFFIXES, ".npy")
_ENDING = re.compile(rf"(?i)({'|'.join(map(re.escape, SUFFIXES))})(\.gz|\.zip)?$|\.zip$")


def stem(name: str) -> str:
    return _ENDING.sub("", name.replace("\\", "/"))


def with_labels(path: Path, source: Source, reading: Reading) -> Source:
    """Returns the source with each sample's label, and any group. A column of ids says whose."""
    table = open_table(path, inner_suffix(path), reading.replace(layout=None))
    series = source.series
    key, places = _key(table, series)
    others = [c for c in table.columns if c != key and not c.startswith("Unnamed: ")]
    columns = _label_columns(table, others, reading)
    group = table.find(reading.group_column) if reading.group_column else None
    if reading.group_column is None and reading.supervised:
        group = groups.find(table, np.arange(len(table)), [key, *columns])
    if group and key and series.groups is None and not reading.expected:
        source = source.grouped(targets.taken(table.labels(group), places))
        source = source.replace(columns=source.columns | {group: "group"})
    real = reading.needs.labels == "numbers"
    given = np.stack([table.numbers(c) if real else table.labels(c) for c in columns], axis=1)
    if key is None:
        if table.named and len(table) == len(series) - 1 and columns[0] in given[:, 0]:
            given = np.concatenate([[columns], given])  # words, of which the first was no header
        elif len(table) == 1 and not table.named:
            given = given.T
    else:
        given = targets.taken(given, places)
    return source.labelled(given[:, 0] if given.shape[1] == 1 else given)


def _key(table: Table, series: Series) -> tuple[str | None, np.ndarray]:
    """The column that names the samples, if one does, and each sample's row."""
    rows = np.full(len(series), -1)
    if series.ids is None or len(table.columns) == 1:
        return None, rows
    ids = [composed(str(name)) for name in series.ids]
    samples = {Path(name).name: i for i, name in enumerate(ids)}
    samples |= {name: i for i, name in enumerate(ids)}
    names = {c: [stem(composed(str(x))) for x in table.labels(c)] for c in table.columns}
    key = max(names, key=lambda column: len(set(names[column]) & set(samples)))
    if not set(names[key]) & set(samples):
        raise InputError(
            f"No column of {table.name} names the samples of {series.name} ({listing(ids, 3)}). "
            "Add one, or keep only the labels, in the samples' order."
        )
    for row, name in enumerate(names[key]):
        if name == "None":
            continue
        if name not in samples or rows[samples[name]] >= 0:
            problem = "listed twice" if name in samples else f"no sample of {series.name}"
            raise table.refuse(row, key, f"{name!r} is {problem}. Correct or remove that row.")
        rows[samples[name]] = row
    return key, rows


def _label_columns(table: Table, others: list[str], reading: Reading) -> list[str]:
    if reading.target_column and (not reading.expected or table.find(reading.target_column[0])):
        return [table.require(name, "data.target_column names") for name in reading.target_column]
    others = [column for column in others if not has_id_name(column)] or others
    likely = [column for column in others if column.lower() in (*LABEL_NAMES, "y")]
    several = len(table) == 1 or reading.needs.labels == "numbers"
    if len(others) == 1 or (several and not table.named):
        return others
    if not likely:
        raise InputError(
            f"{table.name} has the columns {listing(table.columns)}. "
            "Name that of the labels with data.target_column."
        )
    return likely[:1]
