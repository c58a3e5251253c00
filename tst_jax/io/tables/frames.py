"""Opening DataFrames and Parquet files."""

import contextlib
import functools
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
from tst_jax.io.tables.table import Table, column_names
from tst_jax.io.text import NoRows
from tst_jax.series import CHUNK_CELLS

PIECE_CELLS = 2**20
_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))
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
    columns = {
        column: _cells(cells) for column, (_, cells) in zip(places, flat.items(), strict=True)
    }
    return Table(
        name, columns, named, 1 + np.arange(len(flat)), schema, Frame(source, flat), places
    )


def _is_float(kind: Any) -> bool:
    return isinstance(kind, np.dtype) and kind in _FLOATS


def _cells(column: pd.Series) -> pa.Array | np.ndarray:
    return column.to_numpy() if _is_float(column.dtype) else _arrow(column)


def _arrow(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    try:
        cells = pa.array(column)
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    except (pa.ArrowException, OverflowError):
        cells = None
    if cells is not None and any(is_kind(cells.type) for is_kind in _KEPT_TYPES):
        return cells
    if cells is None or cells.type not in (pa.string(), pa.large_string()):
        words = [None if cell is None or cell is pd.NA else str(cell) for cell in column]
        cells = pa.array(words, pa.string())
    return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))


def open_parquet(path: Path, schema: Schema) -> Table:
    import pyarrow.parquet as pq

    with _damage_explained(path):
        file = pq.ParquetFile(path)
        meta, rows = file.metadata, _count_rows(path, file)
        cells = rows * meta.num_columns
        declared = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        # Floats are held once, as an array's are, so the limit on cells is theirs.
        floats = rows * sum(types.is_floating(field.type) for field in file.schema_arrow)
        limits.check_cells(str(path), cells)
        limits.check_unpacked(str(path), max(8 * cells, declared - floats) - 8 * floats)
        frame = _large_frame(path, file) if floats > CHUNK_CELLS else file.read().to_pandas()
    return frame_table(str(path), frame, schema)


def parquet_pieces(path: Path, schema: Schema) -> Iterator[Callable[[], Table]]:
    """Yields a function for each piece of a Parquet file of any length."""
    import pyarrow.parquet as pq

    def opened(before: int, rows: pa.RecordBatch) -> Table:
        table = frame_table(str(path), rows.to_pandas(), schema)
        table.lines += before
        return table

    with _damage_explained(path):
        file = pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
        total = _count_rows(path, file)
        count = -(-total * file.metadata.num_columns // PIECE_CELLS)
        before = 0
        for batch in file.iter_batches(-(-total // count), use_threads=False):
            yield functools.partial(opened, before, batch)
            before += len(batch)


def _count_rows(path: Path, file: Any) -> int:
    if not (file.metadata.num_rows and file.metadata.num_columns):
        raise NoRows(f"{path} has no rows of data. Check that it was saved completely.")
    return file.metadata.num_rows


@contextlib.contextmanager
def _damage_explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{path} is cut off, damaged or not Parquet ({str(error)[:80]}). Save or copy it again."
        ) from None


def _large_frame(path: Path, file: Any) -> pd.DataFrame:
    """Floats go into their block a few columns at a time, where `to_pandas` holds them twice."""
    schema, rows = file.schema_arrow, file.metadata.num_rows
    empty = schema.empty_table().to_pandas()
    index = (schema.pandas_metadata or {}).get("index_columns", ())
    fields = [name for name in schema.names if name not in index]
    column_names(str(path), dict(enumerate(fields)))  # refuses two of one name
    kinds = dict(zip(fields, empty.dtypes, strict=True))
    others = [name for name, kind in kinds.items() if not _is_float(kind)]
    rest = file.read(others, use_pandas_metadata=True).to_pandas()
    columns = {name: rest.iloc[:, i].array for i, name in enumerate(others)}
    for kind in _FLOATS:
        names = [name for name in fields if name not in others and kinds[name] == kind]
        block, together = np.empty((len(names), rows), kind), max(1, CHUNK_CELLS // rows)
        columns |= dict(zip(names, block, strict=True))
        for first in range(0, len(names), together):
            part = file.read(names[first : first + together])
            for name in part.column_names:
                columns[name][:] = part[name].to_numpy()
    frame = pd.DataFrame({name: columns[name] for name in fields}, rest.index, copy=False)
    frame.columns = empty.columns
    return frame
