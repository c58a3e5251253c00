"""New tables, in any format, with text that stays text."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.data import text
from tst_jax.data.series import Series
from tst_jax.data.tables.delimited import NO_DELIMITER, DelimitedFile
from tst_jax.data.tables.layouts import TableOrigin
from tst_jax.data.tables.sources import PARQUET, WORKBOOKS

DELIMITED = (".csv", ".tsv", ".txt", ".dat")
SUFFIXES = (*DELIMITED, *WORKBOOKS, *PARQUET)
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def as_text(cell: Any) -> Any:
    """Puts an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky and not _NUMBER.fullmatch(cell.strip()) else cell


def frame_bytes(frame: pd.DataFrame, path: Path, like: Series | None = None) -> bytes:
    """The frame in the format of `path`; if that is text, in the dialect of `like`'s file."""
    suffix, buffer = text.named_suffix(path), io.BytesIO()
    if suffix in PARQUET:
        frame.rename(columns=str).to_parquet(buffer)
    elif suffix in WORKBOOKS:
        zoned = {
            name: column.astype(str)
            for name, column in frame.items()
            if isinstance(column.dtype, pd.DatetimeTZDtype)
        }
        with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
            frame.assign(**zoned).to_excel(writer, index=False)
            for row in writer.book.active.iter_rows():
                for cell in row:
                    if cell.data_type == "f":
                        cell.data_type = "s"
    else:
        home = like.origin.table.home if like and isinstance(like.origin, TableOrigin) else None
        own = (
            home
            if isinstance(home, DelimitedFile) and home.delimiter not in (NO_DELIMITER, " ")
            else None
        )
        safe = frame.apply(
            lambda column: column if column.dtype.kind in "fiubM" else column.map(as_text)
        ).rename(columns=as_text)
        delimiter = "\t" if suffix == ".tsv" else own.delimiter if own else ","
        decimal = like.reading.decimal if own and like and like.reading.decimal else "."
        content = safe.to_csv(sep=delimiter, decimal=decimal, index=False, lineterminator="\n")
        return text.pack(path, own.text.encode(content) if own else content.encode())
    return buffer.getvalue()


def key_columns(series: Series, sample: np.ndarray, times: np.ndarray | None) -> dict[str, Any]:
    """The id and time columns for some rows, named and spelled as in the source."""
    if not isinstance(series.origin, TableOrigin) or series.rows is None:
        return {"id": series.sample_ids[sample]} | ({} if times is None else {"time": times})
    roles = series.origin.roles
    columns = {roles.id: series.sample_ids[sample]} if roles.id else {}
    return columns | (roles.clock.spell(times) if roles.clock and times is not None else {})
