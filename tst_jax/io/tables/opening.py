"""Opening whatever holds a table: a file of any format, many files, frames, or sktime's panels."""

import contextlib
import csv
import functools
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from tst_jax.errors import InputError, listing
from tst_jax.io import arrays, panel_syntax, text
from tst_jax.io.finding import PARQUET, WORKBOOKS
from tst_jax.io.schema import Schema
from tst_jax.io.tables import delimited, frames, grid
from tst_jax.io.tables.header import Header
from tst_jax.io.tables.table import Table
from tst_jax.io.tables.workbooks import open_workbook

log = logging.getLogger(__name__)

NOTICE_SECONDS = 1
UNREAD = (".xls", ".ods", ".json", ".h5", ".hdf5", ".mat", ".feather")


def may_be_ucr(path: Path, schema: Schema) -> bool:
    """Returns whether a file may be the UCR archive's: no header, and a labelled sample per row."""
    long = schema.needs.continuous or schema.window or schema.id_column or schema.remaining_life
    suits = path.is_file() and text.inner_suffix(path) in (".tsv", ".txt")
    return suits and not long and schema.layout != "long"


def open_table(path: Path, schema: Schema, like: Table | None = None) -> Table:
    """Returns all of a file. If it begins as `like` does, its dialect is not looked for again."""
    suffix = text.inner_suffix(path)
    if suffix in PARQUET:
        return frames.open_parquet(path, schema)
    text.require_small(path)
    openers = pieces(path, schema, like)
    first = next(openers)()
    others = []
    for opener in openers:
        with contextlib.suppress(text.NoRows):  # a stretch of empty rows
            others.append(opener())
    return Table.joined(first.name, [first, *others]).replace(home=first.home) if others else first


def pieces(path: Path, schema: Schema, like: Table | None = None) -> Iterator[Callable[[], Table]]:
    """Returns a function for each piece of a file. Text and Parquet may have any length."""
    suffix = text.inner_suffix(path)
    if suffix in UNREAD:
        raise InputError(
            f"{path}: {suffix} files are not read. Save it as CSV, .xlsx, Parquet or .npz."
        )
    if suffix in PARQUET:
        return frames.parquet_pieces(path, schema)
    if suffix in (*WORKBOOKS, ".npy"):
        whole = _open_matrix if suffix == ".npy" else open_workbook
        return iter([functools.partial(whole, path, schema)])
    ragged = schema.replace(layout="rows") if may_be_ucr(path, schema) else schema
    return delimited.pieces(path, ragged, like and like.home)


def _open_matrix(path: Path, schema: Schema) -> Table:
    """Returns an array of (time, channels), as a file among many is."""
    series = arrays.read_numpy(path, Schema(layout="long")).series
    if len(series) > 1:
        raise InputError(f"{path} should be one series of (time, channels). Or `tst-jax pack` it.")
    return frames.frame_table(str(path), pd.DataFrame(series.values[0]), schema)


def open_files(
    name: str,
    ids: Mapping[Path, str],
    schema: Schema,
    check: Callable[[Table], object] = lambda _: None,
) -> Table:
    """Returns the table of many files. Those without any row are passed over.

    Args:
        name: What messages call them.
        ids: Each file's, for a series that has no other.
        schema: The user's settings.
        check: Is given the files so far whenever progress is shown, to find a mistake early.
    """
    tables: dict[str, Table] = {}
    empty = []
    latest = None
    shown = time.monotonic()
    pause = NOTICE_SECONDS
    for count, (path, own_id) in enumerate(ids.items(), 1):
        try:
            tables[own_id] = latest = open_table(path, schema, latest)
        except text.NoRows:
            empty.append(path)
        if tables and time.monotonic() > shown + pause:
            log.info("Reading files: %s of %s", f"{count:,}", f"{len(ids):,}")
            check(among_many(name, tables))
            shown = time.monotonic()
            pause *= 4
    if empty:
        log.warning("Passed over, since there is no row of data: %s.", listing(empty, 5))
    if not tables:
        raise text.NoRows(f"{name} has no rows of data. Check that it was copied completely.")
    return among_many(name, tables)


def among_many(name: str, tables: Mapping[str, Table]) -> Table:
    """Returns the table of some files by their ids, with any column that their folders name."""
    parts = list(map(_with_partition, tables.values()))
    return Table.of_parts(name, parts, np.array(list(tables), object))


def _with_partition(table: Table) -> Table:
    """Adds the id column, if it stands in a folder's name, as in `machine=7/day1.csv`."""
    key = table.schema.id_column
    if not key or table.find(key):
        return table
    for folder in reversed(Path(table.name).absolute().parent.parts):
        if folder.startswith(f"{key}="):
            cells = pa.repeat(unquote(folder.partition("=")[2]), len(table))
            return table.replace(columns={key: cells} | table.columns)
    return table


def open_arff(path: Path, own: text.Text, header: panel_syntax.Header, schema: Schema) -> Table:
    """Returns a flat ARFF, which is a table below the names of its columns."""
    lines = text.split_lines(own.content)
    below = range(header.first_line, len(lines))
    numbers = [i for i in below if lines[i].strip()[:1] not in ("", "%")]
    records = (panel_syntax.WEIGHT.sub("", lines[i]) for i in numbers)
    rows = [next(csv.reader([x], quotechar="'" if "'" in x else '"')) for x in records]
    home = delimited.DelimitedFile(path, own, ",", Header(list(header.names)))
    cells = pa.array(rows, pa.list_(pa.string()))
    return grid.to_table(cells, 1 + np.array(numbers, int), schema, home, ",")


def open_frames(source: Any, schema: Schema) -> tuple[Table, Schema]:
    """Returns the table of a frame, a list of frames, or a panel; and what its form settles."""
    ids = None
    items = source
    if getattr(source, "ndim", 0) == 2 and source.size and np.ndim(source.iat[0, 0]) == 1:
        ids = source.index.to_numpy()  # sktime's nested form has a series in each cell
        rows = (row.items() for _, row in source.iterrows())
        items = [pd.DataFrame({name: pd.Series(x) for name, x in row}) for row in rows]
    if isinstance(items, list | tuple):
        parts = [
            frames.frame_table(f"item {i} of the list", x, schema) for i, x in enumerate(items)
        ]
        table = Table.of_parts("the list", parts, ids).replace(home=source)
        return table, schema.replace(layout="long")
    table = frames.frame_table("the DataFrame", source, schema)
    if source.index.nlevels > 1:  # sktime's panels: (instance, time)
        *instance, times = list(table.columns)[: source.index.nlevels]
        schema = schema.replace(layout="long", id_column=",".join(instance), time_column=(times,))
    return table, schema
