"""Opening tables: delimited text, workbooks, Parquet files, DataFrames and sktime's panels."""

import dataclasses
import datetime
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.data import limits
from tst_jax.data.series import Reading, Series, padded
from tst_jax.data.tables.delimited import open_delimited
from tst_jax.data.tables.grid import to_table
from tst_jax.data.tables.header import is_value
from tst_jax.data.tables.layouts import to_series
from tst_jax.data.tables.table import Table, column_names
from tst_jax.data.text import check_archive
from tst_jax.errors import InputError, listing, suggestion

WORKBOOKS = (".xlsx", ".xlsm")
PARQUET = (".parquet", ".pq")


@dataclass
class Sheet:
    path: Path
    title: str
    header_line: int | None = None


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


def read_table(path: Path, suffix: str, reading: Reading) -> Series:
    # The UCR archive's files: no header, a row per sample, the label first.
    may_be_ucr = (
        suffix in (".tsv", ".txt")
        and not (reading.per_step or reading.window or reading.id_column)
        and reading.layout != "long"
    )
    table = open_table(
        path, suffix, dataclasses.replace(reading, layout="rows") if may_be_ucr else reading
    )
    if not table.named and (reading.layout == "rows" or may_be_ucr):
        labelled = ("0",) if may_be_ucr and reading.target_column is None else reading.target_column
        length, channels = reading.expected or (0, 1)
        if channels == 1:
            reading = dataclasses.replace(
                reading,
                layout="rows",
                target_column=() if len(table.columns) == length else labelled,
            )
    return to_series(table, reading)


def open_table(path: Path, suffix: str, reading: Reading) -> Table:
    if suffix in (".xls", ".ods", ".json", ".h5", ".hdf5", ".mat", ".feather"):
        raise InputError(
            f"{path}: {suffix} files are not read. Save it as CSV, .xlsx, Parquet or .npz."
        )
    if suffix in WORKBOOKS:
        return _open_workbook(path, reading)
    return _open_parquet(path) if suffix in PARQUET else open_delimited(path, reading)


def read_frame(source: Any, reading: Reading) -> Series:
    if isinstance(source, list | tuple):
        parts = [read_frame(frame, dataclasses.replace(reading, layout="long")) for frame in source]
        return stacked("the list", parts, reading).replace(from_object=parts)
    frame = source.to_frame() if source.ndim == 1 else source
    if not frame.size:
        raise InputError(
            "The DataFrame is empty. Give it a row per time step, and a column per channel."
        )
    if isinstance(frame.iat[0, 0], pd.Series | np.ndarray):  # sktime's nested form
        rows = [
            pd.DataFrame({name: pd.Series(cell) for name, cell in row.items()})
            for _, row in frame.iterrows()
        ]
        return read_frame(rows, reading).replace(ids=frame.index.to_numpy())
    table = _frame_table("the DataFrame", source)
    if frame.index.nlevels > 1:  # sktime's panels: (instance, time)
        *instance, time = list(table.columns)[: frame.index.nlevels]
        if len(instance) > 1:
            raise InputError("The DataFrame's index has more than two levels. Make it (id, time).")
        reading = dataclasses.replace(
            reading, layout="long", id_column=instance[0], time_column=(time,)
        )
    return to_series(table, reading)


def stacked(name: str, parts: list[Series], reading: Reading) -> Series:
    """Single series as the samples of one, with their channels in the first one's order."""
    first, samples = parts[0], []
    for i, part in enumerate(parts):
        order = {channel.casefold(): place for place, channel in enumerate(part.channel_names)}
        wanted = [channel.casefold() for channel in first.channel_names]
        if len(part) > 1 or set(order) != set(wanted):
            raise InputError(
                f"Sample {i} of {name} ({part.name}) should be one series with the channels "
                f"{listing(first.channel_names)}, but is {len(part)} with "
                f"{listing(part.channel_names)}. Make them alike, or choose with data.channels."
            )
        samples.append(part.values[0][:, [order[channel] for channel in wanted]])
    return padded(name, samples).replace(
        channels=first.channels, reading=reading, ignored=first.ignored
    )


def _frame_table(name: str, source: Any) -> Table:
    frame = source.to_frame() if source.ndim == 1 else source
    index = frame.index
    meaningful = (
        index.nlevels > 1
        or (index.name is not None and index.name not in frame.columns)
        or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    )
    named = not all(isinstance(column, int | np.integer) for column in frame.columns)
    flat = frame.reset_index(drop=not meaningful, allow_duplicates=True)
    names = column_names(name, [str(column) for column in flat.columns])
    columns = {own: _arrow(flat.iloc[:, i]) for i, own in enumerate(names)}
    places = {own: i for i, own in enumerate(names)}
    return Table(name, columns, places, named, np.arange(1, len(flat) + 1), Frame(source, flat))


def _arrow(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    try:
        cells = pa.array(
            column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
        )
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    except (pa.ArrowException, OverflowError):
        cells = None
    kinds = (
        pa.types.is_integer,
        pa.types.is_floating,
        pa.types.is_boolean,
        pa.types.is_timestamp,
        pa.types.is_date,
        pa.types.is_decimal,
    )
    if cells is not None and any(is_kind(cells.type) for is_kind in kinds):
        return cells
    if cells is None or cells.type not in (pa.string(), pa.large_string()):
        cells = pa.array(
            [None if cell is None or cell is pd.NA else str(cell) for cell in column], pa.string()
        )
    return pc.utf8_trim_whitespace(cells.cast(pa.string()).fill_null(""))


def _open_parquet(path: Path) -> Table:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(path)
        meta = file.metadata
        limits.check_unpacked(
            str(path),
            max(
                8 * meta.num_rows * meta.num_columns,
                sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups)),
            ),
        )
        frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{path} is cut off, damaged or not Parquet ({str(error)[:80]}). Save or copy it again."
        ) from None
    if not frame.size:
        raise InputError(f"{path} has no rows of data. Check that it was saved completely.")
    return _frame_table(str(path), frame)


def _open_workbook(path: Path, reading: Reading) -> Table:
    import openpyxl

    check_archive(path)
    try:
        # It warns of styles that it does not know.
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet = _chosen_sheet(path, book, reading)
            sheet.reset_dimensions()  # programs record these wrongly
            home = Sheet(path, sheet.title)
            records = (
                (line, [_as_text(cell) for cell in row]) for line, row in enumerate(sheet.values, 1)
            )
            table, home.header_line = to_table(str(path), records, reading, home, None)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML parser raises
        raise InputError(
            f"{path} is damaged or not a workbook ({str(error)[:80]}). Save it again."
        ) from None
    return table


def _chosen_sheet(path: Path, book: Any, reading: Reading) -> Any:
    if reading.sheet in book.sheetnames:
        return book[reading.sheet]
    filled = list(filter(_has_numbers, book.worksheets))
    if reading.sheet and not reading.expected:
        raise InputError(
            f"{path} has no sheet {reading.sheet!r}. {suggestion(reading.sheet, book.sheetnames)}"
        )
    if len(filled) > 1:
        raise InputError(
            f"{path} has the sheets {listing(sheet.title for sheet in filled)}. "
            "Choose one with data.sheet."
        )
    return (filled or book.worksheets)[0]


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=50, values_only=True)
    return sum(any(is_value(_as_text(cell)) for cell in row) for row in rows) > 1


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat()
    if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(cell)):
        return f"{cell!r}0"  # 1.234 must not be taken for a thousand
    return "" if cell is None else str(cell)
