"""Opening DataFrames and Parquet files."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from tst_jax.errors import InputError
from tst_jax.io import limits
from tst_jax.io.schema import Schema
from tst_jax.io.tables.numbers import Numbers
from tst_jax.io.tables.table import Table, column_names
from tst_jax.io.text import NoRows

PIECE_CELLS = 2**20
_KEPT_TYPES = (
    types.is_integer, types.is_floating, types.is_boolean, types.is_decimal,
    types.is_timestamp, types.is_date, types.is_duration,
)  # fmt: skip


@dataclass(frozen=True)
class Frame:
    """A DataFrame or Series, and the same with any meaningful index as leading columns."""

    original: Any
    flat: pd.DataFrame

    def like_original(self, flat: pd.DataFrame) -> Any:
        """An edited copy of `flat` with the original's index, column names and type."""
        original = pd.DataFrame(self.original)
        levels = self.flat.shape[1] - original.shape[1]
        out = flat.iloc[:, levels:]
        if len(flat) == len(original):
            out = out.set_axis(original.index)
        elif levels:
            out = flat.set_index(list(flat.columns[:levels])).rename_axis(original.index.names)
        if out.shape[1] > original.shape[1]:
            return out
        out = out.set_axis(original.columns, axis=1)
        return out.iloc[:, 0].rename(self.original.name) if self.original.ndim == 1 else out


def in_many_blocks() -> warnings.catch_warnings:
    """pandas advises joining a frame's columns into one block, which would copy them all."""
    return warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning)


def frame_table(name: str, source: Any, schema: Schema) -> Table:
    """Returns the table of a DataFrame or Series. An index is a column unless it only counts."""
    frame = source.to_frame() if source.ndim == 1 else source
    if not frame.size:
        raise NoRows(f"{name} is empty. Give it a row per time step, and a column per channel.")
    index = frame.index
    has_own_name = index.name is not None and index.name not in frame.columns
    timed = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    meaningful = index.nlevels > 1 or has_own_name or timed
    named = not all(isinstance(column, int | np.integer) for column in frame.columns)
    with in_many_blocks():
        flat = frame.reset_index(drop=not meaningful, allow_duplicates=True)
    places = column_names(name, dict(enumerate(map(str, flat.columns))))
    columns = dict(zip(places, (_cells(cells) for _, cells in flat.items()), strict=True))
    lines = 1 + np.arange(len(flat))
    return Table(name, columns, named, lines, schema, Frame(source, flat), places)


def _cells(column: pd.Series) -> pa.Array | Numbers:
    """Returns numbers and times in their own type, and all else as text."""
    if column.dtype in (np.float32, np.float64):
        return column.to_numpy()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    with contextlib.suppress(pa.ArrowException, OverflowError):
        cells = _arrow(column)
        if any(is_kind(cells.type) for is_kind in _KEPT_TYPES):
            return cells
    words = _arrow(column.astype("string[pyarrow]")).cast("string")
    return pc.utf8_trim_whitespace(words.fill_null(""))


def _arrow(column: pd.Series) -> pa.Array:
    cells = pa.array(column)
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def open_parquet(path: Path, schema: Schema) -> Table:
    with _parquet(path) as file:
        meta = file.metadata
        cells = meta.num_rows * meta.num_columns
        declared = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        # Floats are held once, as an array's are, so the limit on cells is theirs.
        floats = meta.num_rows * sum(map(types.is_floating, file.schema_arrow.types))
        limits.check_cells(str(path), cells)
        limits.check_unpacked(str(path), max(8 * cells, declared - floats) - 8 * floats)
        frame = file.read(use_threads=False).to_pandas(self_destruct=True)
    pa.default_memory_pool().release_unused()  # or the table would go on being held twice
    return frame_table(str(path), frame, schema)


def parquet_pieces(path: Path, schema: Schema) -> Iterator[Callable[[], Table]]:
    """Yields a function for each piece of a Parquet file of any length."""

    def opened(before: int, rows: pa.RecordBatch) -> Table:
        table = frame_table(str(path), rows.to_pandas(), schema)
        table.lines += before
        return table

    with _parquet(path) as file:
        total = file.metadata.num_rows
        count = math.ceil(total * file.metadata.num_columns / PIECE_CELLS)
        before = 0
        for batch in file.iter_batches(math.ceil(total / count), use_threads=False):
            yield functools.partial(opened, before, batch)
            before += len(batch)


@contextlib.contextmanager
def _parquet(path: Path) -> Iterator[Any]:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            if not (file.metadata.num_rows and file.metadata.num_columns):
                raise NoRows(f"{path} has no rows of data. Check that it was saved completely.")
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{path} is cut off, damaged or not Parquet ({str(error)[:80]}). Save or copy it again."
        ) from None
