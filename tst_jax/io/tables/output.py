"""New tables, in any format, with text that stays text."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
import pyarrow as pa

from tst_jax.errors import InputError
from tst_jax.io import text
from tst_jax.io.finding import PARQUET, WORKBOOKS
from tst_jax.io.source import Content, text_content

GROUP_CELLS = 2**23  # of a row group in Parquet
SHEET_ROWS, SHEET_COLUMNS = 2**20, 2**14
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # which XML cannot hold
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def as_text(cell: Any) -> Any:
    """Puts an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky and not _NUMBER.fullmatch(cell.strip()) else cell


def frame_content(
    frame: pd.DataFrame, path: Path, dialect: text.Dialect = text.Dialect()
) -> Content:
    """The frame in the format of `path`."""
    suffix = text.named_suffix(path)
    if suffix in PARQUET:
        return lambda file: _write_parquet(frame.rename(columns=str), file)
    if suffix in WORKBOOKS:
        require_room(path, *frame.shape)
        return lambda file: _write_workbook(frame, file)
    safe = _with_text(frame, as_text)
    delimiter = "\t" if suffix == ".tsv" else dialect.delimiter
    content = safe.to_csv(sep=delimiter, decimal=dialect.decimal, index=False, lineterminator="\n")
    return text_content(path, [dialect.encode(content)])


def require_room(path: Path, rows: int, columns: int = 0) -> None:
    """Refuses a new table that its format cannot hold."""
    suffix = text.named_suffix(path)
    if suffix == ".xlsm":
        raise InputError(f"{path} would be a workbook with macros, and has none. Use .xlsx.")
    if suffix in WORKBOOKS and (rows >= SHEET_ROWS or columns > SHEET_COLUMNS):
        size = f"{rows:,} rows" if rows >= SHEET_ROWS else f"{columns:,} columns"
        raise InputError(
            f"{path} would have {size}, and a sheet holds {SHEET_ROWS - 1:,} rows of "
            f"{SHEET_COLUMNS:,} columns. Use .csv or .parquet."
        )


def escaped(cell: Any) -> Any:
    """Writes control characters as a workbook does, such as _x0007_."""
    return _CONTROL.sub(lambda x: f"_x{ord(x[0]):04X}_", cell) if isinstance(cell, str) else cell


def _with_text(frame: pd.DataFrame, spell: Callable[[Any], Any]) -> pd.DataFrame:
    spelt = frame.apply(lambda cells: cells if cells.dtype.kind in "fiubM" else cells.map(spell))
    return spelt.rename(columns=spell)


def _write_parquet(frame: pd.DataFrame, file: BinaryIO) -> None:
    """A row group at a time, since Arrow copies what it converts."""
    import pyarrow.parquet as pq

    schema = pa.Schema.from_pandas(frame)
    rows = 1 + GROUP_CELLS // frame.shape[1]
    with pq.ParquetWriter(file, schema) as writer:
        for start in range(0, len(frame), rows):
            writer.write_table(pa.Table.from_pandas(frame.iloc[start : start + rows], schema))


def _write_workbook(frame: pd.DataFrame, file: BinaryIO) -> None:
    zoned = frame.select_dtypes("datetimetz").columns  # Excel has no time zones
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        _with_text(frame.astype(dict.fromkeys(zoned, str)), escaped).to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in "fe":  # text that looks like a formula, or like #N/A
                    cell.data_type = "s"
