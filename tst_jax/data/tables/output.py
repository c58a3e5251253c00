"""New tables, in any format, with text that stays text."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.data import text
from tst_jax.data.series import Series
from tst_jax.data.tables.delimited import NO_DELIMITER, DelimitedFile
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
    suffix = text.named_suffix(path)
    if suffix in PARQUET:
        return frame.rename(columns=str).to_parquet()
    if suffix in WORKBOOKS:
        return _workbook_bytes(frame)
    delimiter, decimal = ",", "."
    encode: Callable[[str], bytes] = str.encode
    home = like.from_table.table.home if like and like.from_table else None
    if like and isinstance(home, DelimitedFile) and home.delimiter not in (NO_DELIMITER, " "):
        delimiter, decimal, encode = home.delimiter, like.reading.decimal or ".", home.text.encode
    safe = frame.apply(lambda cells: cells if cells.dtype.kind in "fiubM" else cells.map(as_text))
    content = safe.rename(columns=as_text).to_csv(
        sep="\t" if suffix == ".tsv" else delimiter,
        decimal=decimal,
        index=False,
        lineterminator="\n",
    )
    return text.pack(path, encode(content))


def _workbook_bytes(frame: pd.DataFrame) -> bytes:
    zoned = frame.select_dtypes("datetimetz").columns  # Excel has no time zones
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        frame.astype(dict.fromkeys(zoned, str)).to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type == "f":
                    cell.data_type = "s"
    return buffer.getvalue()


def key_columns(series: Series, sample: np.ndarray, times: np.ndarray | None) -> dict[str, Any]:
    """The id and time columns for some rows, named and spelled as in the source."""
    if series.from_table is None or series.rows is None:
        return {"id": series.sample_ids[sample]} | ({} if times is None else {"time": times})
    roles = series.from_table.roles
    columns = {roles.id: series.sample_ids[sample]} if roles.id else {}
    return columns | (roles.clock.spell(times) if roles.clock and times is not None else {})
