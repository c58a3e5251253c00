"""Opening Excel workbooks."""

import datetime
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tst_jax.errors import InputError, listing, suggestion
from tst_jax.formats.reading import Reading
from tst_jax.formats.tables.grid import to_table
from tst_jax.formats.tables.header import is_value
from tst_jax.formats.tables.spool import Spool
from tst_jax.formats.tables.table import Table
from tst_jax.formats.text import check_archive

WORKBOOKS = (".xlsx", ".xlsm")


@dataclass
class Sheet:
    path: Path
    title: str
    header_line: int | None = None
    delimiter = None
    spool = Spool()  # a workbook is small enough for memory


def open_workbook(path: Path, reading: Reading) -> Table:
    import openpyxl

    check_archive(path)
    try:
        # It warns of styles that it does not know.
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet = _chosen_sheet(path, book, reading)
            sheet.reset_dimensions()  # programs record these wrongly
            records = enumerate((list(map(_as_text, row)) for row in sheet.values), 1)
            return to_table(str(path), records, reading, Sheet(path, sheet.title))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML parser raises
        raise InputError(
            f"{path} is damaged or not a workbook ({str(error)[:80]}). Save it again."
        ) from None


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
