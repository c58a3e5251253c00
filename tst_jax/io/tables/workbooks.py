"""Opening Excel workbooks."""

import collections
import datetime
import logging
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tst_jax.errors import InputError, listing, suggestion
from tst_jax.io.schema import Schema
from tst_jax.io.tables import grid
from tst_jax.io.tables.header import is_value
from tst_jax.io.tables.inputs import column_of
from tst_jax.io.tables.table import Table
from tst_jax.io.text import check_archive

log = logging.getLogger(__name__)

DAY = datetime.timedelta(days=1)
RECALCULATE = "Open it in a spreadsheet and save it, which stores their values."

Place = tuple[int, int]  # a cell's row, from 1, and its column, from 0


@dataclass
class Sheet:
    path: Path
    title: str
    formulas: set[Place] = field(default_factory=set)
    header = grid.Header()
    delimiter = None


def open_workbook(path: Path, schema: Schema) -> Table:
    check_archive(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles that openpyxl does not know
            home, rows, uncomputed = _read_sheet(path, schema)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML parser raises
        raise InputError(
            f"{path} is damaged or not a workbook ({str(error)[:80]}). Save it again."
        ) from None
    if 2 * len(uncomputed) > sum(cell is not None for row in rows for cell in row) + len(
        uncomputed
    ):
        raise InputError(f"{path} has mostly formulas without a stored value. {RECALCULATE}")
    cells = pa.array(_records(rows or [()]), pa.list_(pa.string()))
    lines = 1 + np.arange(len(cells))
    home.header = grid.header_of(str(path), cells, lines, schema)
    table = grid.to_table(str(path), cells, lines, home.header, schema, home)
    _check_formulas(table, uncomputed)
    return table


def _read_sheet(path: Path, schema: Schema) -> tuple[Sheet, list[tuple], set[Place]]:
    """Returns the sheet, its values, and the formulas whose value it does not store."""
    import openpyxl

    def cells(sheet: Any) -> Iterator[tuple]:
        sheet.reset_dimensions()  # programs record these wrongly
        return sheet.iter_rows()

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        home, rows, blank = Sheet(path, _chosen_sheet(path, book, schema).title), [], set[Place]()
        for line, row in enumerate(cells(book[home.title]), 1):
            rows.append(tuple(cell.value for cell in row))
            # The type tells a formula that gave empty text from one that was never worked out.
            blank |= {
                (line, i) for i, x in enumerate(row) if x.value is None and x.data_type == "n"
            }
        book = openpyxl.load_workbook(file, read_only=True)
        for line, row in enumerate(cells(book[home.title]) if _has_formulas(path) else (), 1):
            home.formulas |= {(line, i) for i, cell in enumerate(row) if cell.data_type == "f"}
    return home, rows, home.formulas & blank


def _has_formulas(path: Path) -> bool:
    """Far quicker than parsing the cells a second time."""
    with zipfile.ZipFile(path) as archive:
        sheets = (name for name in archive.namelist() if "sheet" in name.lower())
        return any(re.search(rb"[<:]f[ />]", archive.read(name)) for name in sheets)


def _check_formulas(table: Table, uncomputed: set[Place]) -> None:
    """A few count as gaps. A column of them would be lost, unless the model does without it."""
    schema, lines = table.schema, set(table.lines.tolist())
    counts = collections.Counter(place for line, place in uncomputed if line in lines)
    keys = schema.channels, schema.target_column, schema.known_columns, schema.time_column
    asked = {column_of(table, name) for names in keys for name in names or ()}
    for column, place in table.places.items():
        if not counts[place] or (schema.channels and table.named and column not in asked):
            continue
        formulas = f"{counts[place]:,} formula{'s' * (counts[place] > 1)} without a stored value"
        if counts[place] > np.count_nonzero(table.is_filled(column)):
            raise InputError(f"{table.name}: column {column!r} has {formulas}. {RECALCULATE}")
        log.warning(
            "%s: column %r has %s, read as missing. %s", table.name, column, formulas, RECALCULATE
        )


def _chosen_sheet(path: Path, book: Any, schema: Schema) -> Any:
    if schema.sheet in book.sheetnames:
        return book[schema.sheet]
    filled = list(filter(_has_numbers, book.worksheets))
    if schema.sheet and not schema.expected:
        raise InputError(
            f"{path} has no sheet {schema.sheet!r}. {suggestion(schema.sheet, book.sheetnames)}"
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


def _records(rows: list[tuple]) -> Iterator[list[str]]:
    """Beside dates, durations of over a day are no time of day. They are numbers of days."""
    dated = any(isinstance(cell, datetime.date) for row in rows[:200] for cell in row)
    durations = (x for row in rows for x in enumerate(row) if isinstance(x[1], datetime.timedelta))
    amounts = {place for place, cell in durations if cell > DAY} if dated else set()
    for row in rows:
        cells = list(row) or [None]
        for place in amounts.intersection(range(len(row))):
            if isinstance(row[place], datetime.timedelta):
                cells[place] /= DAY
        yield list(map(_as_text, cells))


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta) and cell >= DAY:
        hours, _, rest = str(cell % DAY).partition(":")
        return f"{24 * cell.days + int(hours)}:{rest}"
    if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(cell)):
        return f"{cell!r}0"  # 1.234 must not be taken for a thousand
    return "" if cell is None else str(cell)
